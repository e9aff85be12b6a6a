"""The store's copies of the data that studies read."""

import math
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from coverlab_workers.arrays import Floats
from coverlab_workers.data.fields import Field
from coverlab_workers.data.geography import Cells
from coverlab_workers.data.panel import Panel
from coverlab_workers.data.timeaxis import TimeAxis
from coverlab_workers.errors import RunError
from coverlab_workers.storage.paths import StorePath
from coverlab_workers.storage.zarr_metadata import DAMAGED, attributes, open_array, write_array, write_group

_PAGE = 262_144
_DIMENSIONS = {
    "values": ("value",),
    "offsets": ("edge",),
    "firsts": ("series",),
    "cells": ("series", "cell_property"),
    "field": ("cell", "layer", "time"),
    "field_cells": ("cell", "cell_property"),
}


def put(group: StorePath, panel: Panel) -> None:
    """Copy the panel in, unless an intact copy is here. The header is written last, and marks it as complete."""
    arrays = panel.arrays()
    if attributes(group) and all(_is_stored(group / name, values) for name, values in arrays.items()):
        return
    for name, values in arrays.items():
        rows = max(1, _PAGE // math.prod(values.shape[1:]))
        write_array(group / name, values, _DIMENSIONS[name], (rows, *values.shape[1:]))
    header = {"names": panel.names, "axis": panel.axis.to_json(), "units": panel.units, "arrays": list(arrays)}
    write_group(group, header)


def _is_stored(path: StorePath, values: Any) -> bool:
    try:
        stored = open_array(path)
        pages = (slice(i, i + stored.chunks[0]) for i in range(0, len(values), stored.chunks[0]))
        return all(np.array_equal(stored[page], values[page], equal_nan=True) for page in pages)
    except DAMAGED:
        return False


def read_checked(group: StorePath, key: str) -> Panel | None:
    """The panel in memory, unless it is damaged: its key is its checksum."""
    try:
        lazy = opened.__wrapped__(group)
        field = lazy.field and Field(lazy.field.values[:], lazy.field.cells)
        panel = replace(lazy, values=lazy.values[0 : int(lazy.offsets[-1])], field=field)
    except _Unreadable:
        return None
    return panel if panel.key == key else None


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
        self._array = array
        self._page: tuple[int, Floats] = (0, np.empty(0))

    def __getitem__(self, span: slice) -> Floats:
        start, values = self._page
        if not start <= span.start <= span.stop <= start + values.size:
            start = span.start // _PAGE * _PAGE
            try:
                values = self._array[start : -(-span.stop // _PAGE) * _PAGE]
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
