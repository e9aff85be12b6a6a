"""Reading a variable of a grid a piece at a time, so that no process holds all of it.

Files mostly come by time, and studies read by cell. A slab follows the file's own chunks, and is quick to read. A tile
has all the times of some cells, and is put together from slabs.
"""

import hashlib
import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import xarray as xr

from coverlab_workers.arrays import Floats, Ints
from coverlab_workers.data import missing_codes, netcdf
from coverlab_workers.data.grid_files import GridFile
from coverlab_workers.data.packing import unpack, unwritten
from coverlab_workers.errors import InputError, note

VALUES_PER_SLAB = 3_000_000


@dataclass(frozen=True, eq=False)
class Places:
    """Where a file has each cell: `flat` counts through the dimensions of space, of which a plain series has none.

    `flat` has a column for each cell. Any further rows name copies of it that fill its gaps, with -1 for none.
    """

    sizes: dict[str, int]
    flat: Ints

    @cached_property
    def digest(self) -> bytes:
        return hashlib.sha256(repr(self.sizes).encode() + self.flat.tobytes()).digest()

    def positions(self, flat: Ints) -> tuple[Ints, ...]:
        return np.unravel_index(flat, tuple(self.sizes.values())) if self.sizes else ()


@dataclass(frozen=True)
class Slab:
    """Some of a part's records, and some of its cells in order."""

    records: slice
    cells: Ints


@dataclass(frozen=True, eq=False)
class Part:
    """What one file, or one dataset in memory, has of a variable.

    `select` has the position to take along some further dimensions, and `reductions` the way to combine the others.
    `records` are positions along `time`, and `targets` are theirs among the times of the whole variable.
    `revision` counts the corrections to how its values are unpacked.
    """

    origin: GridFile | xr.Dataset
    dataset: int
    name: str
    time: str
    select: dict[str, int]
    reductions: dict[str, str]
    missing: tuple[Any, ...] | None
    chunks: dict[str, int]
    places: Places
    records: Ints
    targets: Ints
    revision: int = 0

    def slabs(self, *, in_order: bool = False) -> list[Slab]:
        """With `in_order`, the cells of each time come in their order."""
        chunks = tuple(self.chunks.get(each, 1) for each in (self.time, *self.places.sizes))
        length, groups = _division(self.places, chunks, self.records.size, in_order)
        return [Slab(slice(t, t + length), cells) for t in range(0, self.records.size, length) for cells in groups]

    def read(self, slab: Slab) -> Floats:
        """By cell and record."""
        records, (own, *copies) = self.records[slab.records], self.places.flat[:, slab.cells]
        with self._variable() as variable:
            values = self._combined(variable, records, own, list(self.reductions.items()))
            for flat in (each for each in copies if each.max() >= 0):
                rows = np.flatnonzero(flat >= 0)
                copy = self._combined(variable, records, flat[rows], list(self.reductions.items()))
                values[rows] = np.where(np.isnan(values[rows]), copy, values[rows])
        return values

    @contextmanager
    def _variable(self) -> Iterator[xr.Variable]:
        if isinstance(self.origin, GridFile):
            with self.origin.opened() as datasets, self.origin.reading():
                yield datasets[self.dataset].variables[self.name].isel(self.select, missing_dims="ignore")
        else:
            with netcdf.LOCK:  # its values may still be in a file
                yield self.origin.variables[self.name].isel(self.select, missing_dims="ignore")

    def _combined(self, variable: xr.Variable, records: Ints, flat: Ints, reductions: list[tuple[str, str]]) -> Floats:
        if not reductions:
            return self._load(variable, records, flat)
        *earlier, (dimension, how) = reductions
        count = variable.sizes[dimension]
        layers = (self._combined(variable.isel({dimension: i}), records, flat, earlier) for i in range(count))
        return _combine(self.name, dimension, how, layers)

    def _load(self, variable: xr.Variable, records: Ints, flat: Ints) -> Floats:
        """It reads the rectangle around the cells, since netCDF would read a list of columns one by one."""
        where = dict(zip(self.places.sizes, self.places.positions(flat), strict=True)) | {self.time: records}
        index = {
            name: slice(where[name].min(), where[name].max() + 1) if name in where else 0 for name in variable.dims
        }
        block = variable.isel(index).compute().set_dims(list(where)).values  # a file of one moment has no time
        *space, times = (each - each.min() for each in where.values())
        block = block if np.array_equal(times, np.arange(times.size)) else block[..., times]
        rows = block.reshape(-1, times.size)
        if space and not np.array_equal(chosen := np.ravel_multi_index(space, block.shape[:-1]), np.arange(len(rows))):
            rows = rows[chosen]
        values = unpack(rows, _attributes(variable))
        _mask_what_xarray_scaled(values, variable.encoding)
        if self.missing is None and rows.dtype.itemsize == 1:
            missing_codes.refuse_unwritten_bytes(self.name, rows, values, unwritten(rows.dtype, variable.attrs))
        if np.isinf(values).any():
            raise InputError(f"{self.name} has infinite values. Mark them as missing.")
        missing_codes.mask(self.name, values, self.missing)
        return values


@lru_cache(maxsize=8)
def _division(places: Places, chunks: tuple[int, ...], records: int, in_order: bool) -> tuple[int, list[Ints]]:
    """The records of a slab, and each slab's cells. A slab is a block of whole chunks, unless one is too large."""
    positions = places.positions(places.flat[0])
    extents = [records, *(int(np.ptp(each)) + 1 for each in positions)]
    shape = [
        extent if in_order and axis > 1 else min(chunk, extent)
        for axis, (chunk, extent) in enumerate(zip(chunks, extents, strict=True))
    ]
    for axis in range(len(shape)):
        shape[axis] = min(shape[axis], max(1, VALUES_PER_SLAB * shape[axis] // math.prod(shape)))
    for axis in reversed(range(len(shape))):
        shape[axis] = min(extents[axis], shape[axis] * max(1, VALUES_PER_SLAB // math.prod(shape)))
    # A GRIB message is decoded whole, however few of its cells are wanted.
    if chunks[0] == 1:
        shape[0] = min(shape[0], max(1, 4 * VALUES_PER_SLAB // math.prod(chunks)))
    blocks = np.zeros(places.flat.shape[1], np.int64)
    for each, size, extent, total in zip(positions, shape[1:], extents[1:], places.sizes.values(), strict=True):
        blocks = blocks * total + (each // size if size < extent else 0)
    # A cell that is read from a copy elsewhere breaks the order of the blocks, but not that of the cells.
    order = np.arange(blocks.size) if in_order else np.argsort(blocks, kind="stable")
    return shape[0], np.split(order, np.flatnonzero(np.diff(blocks[order])) + 1)


@dataclass(frozen=True, eq=False)
class FileValues:
    """One variable by cell, layer and time, as the `values` of a field. `dtype` holds them without loss."""

    parts: list[Part]
    shape: tuple[int, int, int]
    dtype: str

    def __getitem__(self, span: slice) -> Floats:
        start, stop, _ = span.indices(self.shape[0])
        values = np.full((stop - start, *self.shape[1:]), np.nan)
        for part in self.parts:
            for slab in part.slabs():
                if (cells := slab.cells[slice(*np.searchsorted(slab.cells, [start, stop]))]).size:
                    values[cells[:, None] - start, 0, part.targets[slab.records]] = part.read(Slab(slab.records, cells))
        return values

    def blocks(self) -> Iterator[tuple[Ints, Ints, Floats]]:
        """One pass over the files: some cells, some times, and their values. Each time's cells come in order."""
        for part in self.parts:
            for slab in part.slabs(in_order=True):
                yield slab.cells, part.targets[slab.records], part.read(slab)[:, None]


def _combine(name: str, dimension: str, how: str, layers: Iterator[Floats]) -> Floats:
    """One layer is in memory at a time. A mean is of those present, and a sum needs them all."""
    total = next(layers)
    count, size = (~np.isnan(total)).astype(np.int32), 1
    for layer in layers:
        present = ~np.isnan(layer)
        total = np.where(count == 0, layer, total if how == "first-valid" else total + np.where(present, layer, 0))
        count, size = count + present, size + 1
    if how == "first-valid":
        return total
    if ((count > 0) & (count < size)).any():
        outcome = "is missing there" if how == "sum" else "is of the others there"
        note(f"{name} lacks some values along {dimension}, and the {how} {outcome}.")
    return np.where(count == size, total, np.nan) if how == "sum" else total / np.maximum(count, 1)


def _mask_what_xarray_scaled(values: Floats, encoding: dict[Any, Any]) -> None:
    """Mask what was never written. xarray scales netCDF's default fill value as if it were data."""
    stored, scale = np.dtype(encoding.get("dtype", float)), encoding.get("scale_factor", 1)
    is_scaled = stored.kind in "iu" and ("scale_factor" in encoding or "add_offset" in encoding)
    if is_scaled and stored.itemsize > 1 and (default := unwritten(stored, encoding)) is not None:
        packed = (values - float(encoding.get("add_offset", 0))) / float(scale)
        values[np.isclose(packed, float(default), rtol=1e-6, atol=0.4)] = np.nan


def _attributes(variable: xr.Variable) -> dict[str, Any]:
    """Where xarray has already scaled the values, it has left the valid range in packed units."""
    attributes, encoding = dict(variable.attrs), variable.encoding
    if "scale_factor" in encoding or "add_offset" in encoding:
        scale, offset = encoding.get("scale_factor", 1), encoding.get("add_offset", 0)
        for key, margin in (("valid_min", -0.5), ("valid_max", 0.5), ("valid_range", np.array([-0.5, 0.5]))):
            if np.asarray(attributes.get(key)).dtype.kind in "iu" and scale > 0:
                attributes[key] = (attributes[key] + margin) * float(scale) + float(offset)
    return {str(key): value for key, value in attributes.items()}
