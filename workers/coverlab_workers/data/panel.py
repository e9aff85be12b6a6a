"""Real data as the engine holds them."""

import hashlib
import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from coverlab_workers.arrays import Bools, Floats, Ints
from coverlab_workers.data.fields import VALUES_AT_ONCE, Field, canonical_nan
from coverlab_workers.data.geography import Cells
from coverlab_workers.data.timeaxis import TimeAxis
from coverlab_workers.hashing import digest


@dataclass(frozen=True, eq=False)
class Panel:
    """The series of one variable, end to end, with NaN for gaps.

    Series i is `values[offsets[i]:offsets[i + 1]]`, and begins at position `firsts[i]` of `axis`. `values`
    is an array, or anything that gives one for a slice. `cells` is given if each series is one. `field` is what
    the series were made from, and is kept only if gaps are to be filled.
    """

    names: list[str]
    values: Any
    offsets: Ints
    firsts: Ints
    axis: TimeAxis
    cells: Cells | None = None
    field: Field | None = None
    units: str | None = None

    @classmethod
    def of(
        cls,
        series: dict[str, tuple[int, Floats]],
        axis: TimeAxis,
        cells: Cells | None = None,
        field: Field | None = None,
        units: str | None = None,
    ) -> "Panel":
        """From the first position and the values of each named series."""
        firsts, parts = zip(*series.values(), strict=True)
        offsets = np.cumsum([0, *(part.size for part in parts)])
        values = canonical_nan(np.concatenate(parts, dtype=float))
        return cls(list(series), values, offsets, np.array(firsts), axis, cells, field and field.canonical(), units)

    def arrays(self) -> dict[str, Any]:
        """All its numbers."""
        arrays = {"values": self.values, "offsets": self.offsets, "firsts": self.firsts}
        if self.cells:
            arrays["cells"] = self.cells.table()
        if self.field:
            arrays |= {"field": self.field.values, "field_cells": self.field.cells.table()}
        return arrays

    @cached_property
    def key(self) -> str:
        """A hash of the content, whatever file it came from."""
        content = hashlib.sha256()
        for array in self.arrays().values():
            for page in pages(array):
                content.update(np.ascontiguousarray(array[page]).data)
        return digest([self.names, self.axis.to_json(), self.units, content.hexdigest()])

    def fits_beside(self, other: "Panel") -> bool:
        """Whether it has the other's step of time, and its series or else one for them all."""
        alike = replace(self.axis, first=other.axis.first) == other.axis
        in_step = alike and (self.axis.first - other.axis.first) % self.axis.step == 0
        return in_step and (self.names == other.names or (len(self.names) == 1 and not self.cells))

    def beside(self, other: "Panel", index: int, start: int, stop: int) -> Floats:
        """Its values for one of the other's series, at those positions of the other's axis. NaN where it has none."""
        own = index if len(self.names) > 1 else 0
        first = self.firsts[own] + (self.axis.first - other.axis.first) // self.axis.step
        offset, size = self.offsets[own], self.offsets[own + 1] - self.offsets[own]
        low, high = max(start, first), min(stop, first + size)
        values = np.full(stop - start, np.nan)
        if low < high:
            values[low - start : high - start] = self.values[int(offset + low - first) : int(offset + high - first)]
        return values

    @cached_property
    def empty(self) -> Bools:
        """Which series are cells with no data at all, such as the land in a grid of the ocean."""
        if not self.cells:
            return np.zeros(len(self.names), bool)
        length = int(self.offsets[1])  # all cells have the same times
        spans = pages(self.values, max(1, VALUES_AT_ONCE // length) * length)
        return np.concatenate([np.isnan(self.values[span]).reshape(-1, length).all(axis=1) for span in spans])

    def describe(self, index: int) -> dict[str, Any]:
        cells = self.cells
        centre = (cells.latitudes[index].item(), cells.longitudes[index].item()) if cells else (None, None)
        latitude, longitude = (None if x is None or math.isnan(x) else x for x in centre)
        return {"series": self.names[index], "latitude": latitude, "longitude": longitude}


def pages(array: Any, rows: int | None = None) -> list[slice]:
    """Slices along the first axis, each small enough to hold in memory."""
    rows = rows or max(1, VALUES_AT_ONCE // math.prod(array.shape[1:]))
    return [slice(start, min(start + rows, array.shape[0])) for start in range(0, array.shape[0], rows)]
