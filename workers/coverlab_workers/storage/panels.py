"""The store's copies of the data that studies read."""

from functools import lru_cache
from typing import Any

import numpy as np

from coverlab_workers.arrays import Floats
from coverlab_workers.data.fields import Field
from coverlab_workers.data.geography import Cells
from coverlab_workers.data.panel import Panel
from coverlab_workers.data.timeaxis import TimeAxis
from coverlab_workers.errors import RunError
from coverlab_workers.storage import bundles
from coverlab_workers.storage.paths import StorePath
from coverlab_workers.storage.zarr_metadata import DAMAGED, attributes, open_array

_DIMENSIONS = {
    "values": ("value",),
    "offsets": ("edge",),
    "firsts": ("series",),
    "cells": ("series", "cell_property"),
    "field": ("cell", "layer", "time"),
    "field_cells": ("cell", "cell_property"),
}


def put(group: StorePath, panel: Panel) -> None:
    header = {"names": panel.names, "axis": panel.axis.to_json(), "units": panel.units}
    bundles.put(group, header, panel.arrays(), _DIMENSIONS)


def is_intact(group: StorePath, key: str) -> bool:
    """A panel's key is its checksum."""
    try:
        return opened.__wrapped__(group).key == key
    except _Unreadable:
        return False


@lru_cache(maxsize=32)
def opened(group: StorePath) -> Panel:
    """The stored panel, whose values are read only when they are used."""
    header = attributes(group)
    try:
        held = {name: open_array(group / name) for name in header["arrays"]}
        return Panel(
            names=header["names"],
            values=_PagedArray(held["values"]),
            offsets=held["offsets"][:],
            firsts=held["firsts"][:],
            axis=TimeAxis.from_json(header["axis"]),
            cells=Cells.of(held["cells"][:]) if "cells" in held else None,
            field=Field(_LazyArray(held["field"]), Cells.of(held["field_cells"][:])) if "field" in held else None,
            units=header["units"],
        )
    except (*DAMAGED, KeyError) as error:
        raise _unreadable(error) from error


class _PagedArray:
    """Slices of a long array. Neighbouring series are read in turn, so the last page is kept."""

    def __init__(self, array: Any) -> None:
        self._array, self.shape = array, array.shape
        self._page: tuple[int, Floats] = (0, np.empty(0))

    def __getitem__(self, span: slice) -> Floats:
        start, values = self._page
        if not start <= span.start <= span.stop <= start + values.size:
            start = span.start // bundles.PAGE * bundles.PAGE
            try:
                values = self._array[start : -(-span.stop // bundles.PAGE) * bundles.PAGE]
            except DAMAGED as error:
                raise _unreadable(error) from error
            self._page = (start, values)
        return values[span.start - start : span.stop - start]


class _LazyArray:
    """An array that is read when it is first wanted, and then kept."""

    def __init__(self, array: Any) -> None:
        self._array, self.shape = array, array.shape

    def __getitem__(self, span: slice) -> Floats:
        try:
            self._array = self._array[:]
        except DAMAGED as error:
            raise _unreadable(error) from error
        return self._array[span]


class _Unreadable(RunError):
    """The copy is damaged, as opposed to the store being out of reach."""


def _unreadable(error: Exception) -> RunError:
    return _Unreadable(f"the store's copy of the data cannot be read ({error}). Run the study again to restore it.")
