"""A gridded variable, and the series that are made from it: one for each cell, or the mean of them all."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from coverlab_workers.arrays import Bools, Floats
from coverlab_workers.data.geography import Cells
from coverlab_workers.errors import InputError

VALUES_AT_ONCE = 1_000_000
Block = tuple[Any, Any, Floats]
"""Some cells, some times, and their values by cell, layer and time."""


@dataclass(frozen=True, eq=False)
class Field:
    """`values` is by cell, layer and time, with NaN for gaps. The layers are hours of the day, to be averaged.

    It is an array, or anything that has a shape and gives an array for a slice of cells. If some cells are masked,
    `kept` flags the others.
    """

    values: Any
    cells: Cells
    kept: Bools | None = None

    def __getitem__(self, span: slice) -> Floats:
        values = self.values[span]
        return values if self.kept is None else np.where(self.kept[span, None, None], values, np.nan)

    def canonical(self) -> "Field":
        """In memory, and with the bytes that a hash should see."""
        return Field(canonical_nan(np.array(self[:], order="C")), self.cells)

    def mean(self) -> Floats:
        """The mean of the cells and layers that are present, each weighted by its cell's area."""
        areas = self.cells.areas if self.kept is None else np.where(self.kept, self.cells.areas, 0)
        shares = getattr(self.values, "shares", None)
        return _area_mean(self._blocks(), replace(self.cells, areas=areas), self.values.shape[1:], shares)[0]

    def _blocks(self) -> Iterator[Block]:
        if hasattr(self.values, "blocks"):  # files are read in their own order
            return self.values.blocks()
        count, layers, times = self.values.shape
        size = max(1, VALUES_AT_ONCE // (layers * times))
        spans = (slice(start, start + size) for start in range(0, count, size))
        return ((span, slice(None), self.values[span]) for span in spans)


class CellSeries:
    """The series of a field's cells, end to end, as the `values` of a panel. They are read a tile at a time."""

    def __init__(self, field: Field) -> None:
        self.field, (count, layers, self._length) = field, field.values.shape
        self.shape, self.dtype = (count * self._length,), np.dtype(float)
        self._width = max(1, VALUES_AT_ONCE // (layers * self._length))

    def __getitem__(self, span: slice) -> Floats:
        start, stop, _ = span.indices(self.shape[0])
        size = self._width * self._length
        firsts = range(start // size * size, max(stop, start + 1), size)
        parts = (_tile(self.field, first // self._length, self._width) for first in firsts)
        return np.concatenate(
            [each[max(start - first, 0) : stop - first] for each, first in zip(parts, firsts, strict=True)]
        )


@lru_cache(maxsize=2)
def _tile(field: Field, first: int, width: int) -> Floats:
    return canonical_nan(layer_mean(field[first : first + width]).ravel())


def canonical_nan(values: Floats) -> Floats:
    """NaN has many bit patterns, and a hash should see one."""
    values[np.isnan(values)] = np.nan
    return values


class Filled:
    """The first `known` times of a field, with each layer's gaps kriged from that part alone.

    Each series comes with the share of it, at each time, that was filled.
    """

    def __init__(self, field: Field, known: int, period: int, neighbours: int) -> None:
        from coverlab_workers.data.kriging import GapFiller

        self._values, self._cells = field.values[:][:, :, :known], field.cells
        self._layers = [GapFiller(layer, field.cells, period, neighbours) for layer in self._values.swapaxes(0, 1)]

    def cell(self, index: int) -> tuple[Floats, Floats]:
        filled = self._filled(index)
        observed, present = ((~np.isnan(each)).sum(axis=0) for each in (self._values[index], filled))
        return layer_mean(filled), ratio(present - observed, present)

    @cached_property
    def mean(self) -> tuple[Floats, Floats]:
        cells, shape, all_of = self._cells, self._values.shape[1:], slice(None)
        mean, present = _area_mean((([i], all_of, self._filled(i)[None]) for i in range(len(cells))), cells, shape)
        return mean, ratio(present - _area_mean(Field(self._values, cells)._blocks(), cells, shape)[1], present)

    def _filled(self, index: int) -> Floats:
        return np.array([layer.series(index) for layer in self._layers])


def layer_mean(values: Floats) -> Floats:
    return ratio(np.nansum(values, axis=-2), (~np.isnan(values)).sum(axis=-2))


def _area_mean(
    blocks: Iterable[Block], cells: Cells, shape: tuple[int, ...], shares: Any = None
) -> tuple[Floats, Floats]:
    """The mean, and the weight behind it. Cells are added one by one, so that no bit depends on the blocks.

    If the cells are means themselves, `shares` has the part of each one's area that had values, laid out as those are.
    """
    total, weight = np.zeros(shape), np.zeros(shape)
    for which, times, values in blocks:
        present, areas = ~np.isnan(values), cells.areas[which]
        # An ocean's areas are masked over land, where there is nothing to weight.
        if (odd := ~(areas >= 0) & present.any(axis=(1, 2))).any():
            place = cells.take(np.arange(len(cells))[which][odd][:1]).names()[0]
            raise InputError(f"there are values at {place}, but no area there. Give the areas of all the cells.")
        weights = np.nan_to_num(areas)[:, None, None]
        if shares is not None:
            weights = weights * usual_where_unknown(shares[which])
        for sums, terms in ((total, np.where(present, values, 0)), (weight, present.astype(float))):
            terms *= weights
            terms[0] += sums[:, times]
            sums[:, times] = np.cumsum(terms, axis=0, out=terms)[-1]
    return ratio(total.sum(axis=0), weight.sum(axis=0)), weight.sum(axis=0)


def usual_where_unknown(shares: Floats) -> Floats:
    """Fill the gaps in the shares of cells that had values, by cell and time, with each cell's mean or else with 1.

    A mean can have a value and no share, if a later step has filled its gaps.
    """
    known = ~np.isnan(shares)
    usual = ratio(np.nansum(np.ascontiguousarray(shares), axis=-1, keepdims=True), known.sum(axis=-1, keepdims=True))
    return np.where(known, shares, np.nan_to_num(usual, nan=1))


def ratio(numerator: Any, denominator: Any) -> Floats:
    """NaN where there is nothing to divide by."""
    return np.divide(numerator, denominator, out=np.full(numerator.shape, np.nan), where=denominator > 0)
