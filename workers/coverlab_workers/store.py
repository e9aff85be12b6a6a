"""The Zarr store: every replicate, and copies of the data that studies read.

    conditions/<key>/   an array for each measure, chunked along `replicate`
    data/<key>/         one panel, never changed
    cubes/<key>/        one version of an ISCCP cube, never changed
    pieces/<key>/       what an ingestion has read, until its cube is whole
    locks/              empty files, by which writers take turns

The store does not know what is finished; the catalogue's ledger does.
"""

import math
import uuid
from dataclasses import asdict, dataclass
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import zarr
from filelock import BaseFileLock, FileLock

from coverlab_workers.arrays import Floats
from coverlab_workers.conditions import MISSING, STATUS, Condition, Rows
from coverlab_workers.errors import InputError, RunError
from coverlab_workers.streams import digest

if TYPE_CHECKING:
    from coverlab_workers.panel import Panel

FORMAT = 1
_PAGE = 262_144
_GROUPS = ("conditions", "data", "cubes")
# Zarr warns of a folder that is none of its own, so each of these is an empty array.
_FOLDERS = ("locks", "pieces")
_PANEL_DIMENSIONS = {
    "values": ("value",),
    "offsets": ("edge",),
    "firsts": ("series",),
    "cells": ("series", "cell_property"),
    "field": ("cell", "layer", "time"),
    "field_cells": ("cell", "cell_property"),
}
# What Zarr and its codecs raise for a chunk or a header that is cut short or overwritten.
_DAMAGED = (RuntimeError, ValueError)


@dataclass(frozen=True)
class Store:
    path: Path

    def identity(self) -> str | None:
        """What tells this store from any other; None if there is none here yet."""
        attributes = self._attributes("")
        if attributes.get("coverlab_format", FORMAT) > FORMAT:
            raise InputError(f"the store {self.path} was written by a newer coverlab. Upgrade coverlab.")
        return attributes.get("coverlab_id")

    def create(self) -> str:
        """Make the store unless it exists, and return its identity."""
        if self.path.is_dir() and not self.identity():
            ours = (*_GROUPS, *_FOLDERS, "zarr.")
            if any(not entry.name.startswith(ours) for entry in self.path.iterdir()):
                raise InputError(f"{self.path} holds other files. Give the store a new or empty folder.")
        with self._lock("layout", ""):
            if not (identity := self.identity()):
                identity = uuid.uuid4().hex
                for name in _GROUPS:
                    self._write_group(name, {})
                for name in _FOLDERS:
                    zarr.open_array(self.path / name, mode="a", shape=0, dtype="i1", dimension_names=["nothing"])
                self._write_group("", {"coverlab_format": FORMAT, "coverlab_id": identity})
        return identity

    # Replicates

    def folder(self, key: str) -> Path:
        return self.path / "conditions" / key

    def chunk_size(self, key: str) -> int | None:
        return self._attributes(f"conditions/{key}").get("chunk")

    def settle_chunk_size(self, condition: Condition, proposed: int) -> int:
        """The condition's chunk size: `proposed`, unless another run chose first."""
        with self._lock("layout", condition.key):
            if settled := self.chunk_size(condition.key):
                return settled
            group = f"conditions/{condition.key}"
            for name, values in condition.coordinates().items():
                self._write_array(f"{group}/{name}", np.array(values), (name,))
            self._write_group(group, {"chunk": proposed, "arrays": [], "definition": condition.definition()})
        return proposed

    def names(self, key: str) -> list[str]:
        """Of a condition's arrays."""
        return self._attributes(f"conditions/{key}").get("arrays", [])

    def arrays(self, key: str, names: list[str] | None = None) -> dict[str, Any]:
        """A condition's Zarr arrays, or those named, to read."""
        names = names or self.names(key)
        return {name: zarr.open_array(self.folder(key) / name, mode="r", zarr_format=3) for name in names}

    def read(self, key: str, start: int, stop: int) -> Rows:
        """Those replicates; nothing if their chunks cannot be decoded."""
        try:
            return {name: array[start:stop] for name, array in self.arrays(key).items()}
        except (*_DAMAGED, FileNotFoundError):
            return {}

    def write(self, condition: Condition, chunk: int, start: int, rows: Rows, size: int) -> None:
        """Write the first rows of one chunk, in arrays at least `size` long.

        Zarr replaces a chunk atomically, and keeps the rows past these. So a run that wants fewer replicates
        never takes away what another wrote, provided that they take turns.
        """
        stop = start + len(rows[STATUS])
        with self._lock("chunk", f"{condition.key} {start}"):
            for name, array in self._arrays_for(condition, chunk, rows, max(size, stop)).items():
                values = rows.get(name, array.fill_value)
                try:
                    array[start:stop] = values
                except _DAMAGED:
                    first = (start // array.chunks[0], *[0] * (array.ndim - 1))
                    (self.folder(condition.key) / name / array.metadata.encode_chunk_key(first)).unlink()
                    array[start:stop] = values

    def _arrays_for(self, condition: Condition, chunk: int, rows: Rows, size: int) -> dict[str, Any]:
        group, dimensions = f"conditions/{condition.key}", condition.measures()
        arrays = {}
        with self._lock("layout", condition.key):
            attributes = self._attributes(group)
            for name in attributes["arrays"]:
                try:
                    arrays[name] = zarr.open_array(self.path / group / name, mode="r+", zarr_format=3)
                except (*_DAMAGED, FileNotFoundError):
                    continue
            size = max([size, *(array.shape[0] for array in arrays.values())])
            for array in arrays.values():
                if array.shape[0] < size:
                    array.resize((size, *array.shape[1:]))
            for name in [name for name in rows if name not in arrays]:
                arrays[name] = zarr.create_array(
                    self.path / group / name,
                    shape=(size, *rows[name].shape[1:]),
                    chunks=(chunk, *rows[name].shape[1:]),
                    dtype=rows[name].dtype,
                    fill_value=MISSING if name == STATUS else np.nan,
                    dimension_names=("replicate", *dimensions.get(name, ())),
                    attributes=_STATUS_FLAGS if name == STATUS else None,
                    overwrite=True,
                )
            if sorted(arrays) != attributes["arrays"]:
                self._write_group(group, {**attributes, "arrays": sorted(arrays)})
        return arrays

    # Data

    def put_panel(self, panel: "Panel") -> None:
        """Copy the panel in, unless a sound copy is here. The header goes last, and marks it whole."""
        group, arrays = f"data/{panel.key}", panel.arrays()
        with self._lock("layout", panel.key):
            if self._attributes(group) and all(self._holds(f"{group}/{name}", arrays[name]) for name in arrays):
                return
            for name, values in arrays.items():
                rows = max(1, _PAGE // math.prod(values.shape[1:]))
                self._write_array(f"{group}/{name}", values, _PANEL_DIMENSIONS[name], (rows, *values.shape[1:]))
            header = {"names": panel.names, "axis": asdict(panel.axis), "units": panel.units, "arrays": list(arrays)}
            self._write_group(group, header)

    def _holds(self, name: str, values: Any) -> bool:
        try:
            stored = zarr.open_array(self.path / name, mode="r")
            pages = (slice(i, i + stored.chunks[0]) for i in range(0, len(values), stored.chunks[0]))
            return all(np.array_equal(stored[page], values[page], equal_nan=True) for page in pages)
        except (*_DAMAGED, FileNotFoundError):
            return False

    def panel(self, key: str) -> "Panel":
        return _open_panel(self, key)

    # Files

    def _attributes(self, group: str) -> dict[str, Any]:
        try:
            return dict(zarr.open_group(self.path / group, mode="r", zarr_format=3, use_consolidated=False).attrs)
        except (*_DAMAGED, FileNotFoundError, NotADirectoryError):
            return {}

    def _write_group(self, group: str, attributes: dict[str, Any]) -> None:
        if not self._attributes(group):
            (self.path / group / "zarr.json").unlink(missing_ok=True)  # it may be damaged
        zarr.open_group(self.path / group, mode="a", zarr_format=3).update_attributes(attributes)

    def _write_array(self, name: str, values: Any, dimensions: tuple[str, ...], chunks: Any = "auto") -> None:
        zarr.create_array(self.path / name, data=values, dimension_names=dimensions, chunks=chunks, overwrite=True)

    def _lock(self, kind: str, subject: str) -> BaseFileLock:
        """Subjects share 256 locks of each kind. The system frees a lock if its holder dies."""
        return FileLock(self.path / "locks" / f"{kind}-{digest(subject)[:2]}")


_STATUS_FLAGS: dict[str, Any] = {"flag_values": [0, 1, 2], "flag_meanings": "missing scored failed"}


@lru_cache(maxsize=32)
def _open_panel(store: Store, key: str) -> "Panel":
    from coverlab_workers.fields import Field
    from coverlab_workers.geography import Cells
    from coverlab_workers.panel import Panel
    from coverlab_workers.timeaxis import TimeAxis

    try:
        group: Any = zarr.open_group(store.path / "data" / key, mode="r", zarr_format=3, use_consolidated=False)
        held = group.attrs["arrays"]
        return Panel(
            names=group.attrs["names"],
            values=_Pages(group["values"]),
            offsets=group["offsets"][:],
            firsts=group["firsts"][:],
            axis=TimeAxis(**group.attrs["axis"]),
            cells=Cells.of(group["cells"][:]) if "cells" in held else None,
            field=Field(_Whole(group["field"]), Cells.of(group["field_cells"][:])) if "field" in held else None,
            units=group.attrs["units"],
        )
    except (*_DAMAGED, OSError, KeyError) as error:
        raise _unreadable(error) from error


class _Pages:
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
            except (*_DAMAGED, OSError) as error:
                raise _unreadable(error) from error
            self._page = (start, values)
        return values[span.start - start : span.stop - start]


class _Whole:
    """An array that is read when it is first wanted, and then kept."""

    def __init__(self, array: Any) -> None:
        self._array, self.shape = array, array.shape

    def __getitem__(self, span: slice) -> Floats:
        try:
            self._array = self._array[:]
        except (*_DAMAGED, OSError) as error:
            raise _unreadable(error) from error
        return self._array[span]


def _unreadable(error: Exception) -> RunError:
    return RunError(f"the store's copy of the data cannot be read ({error}). Run the study again to restore it.")
