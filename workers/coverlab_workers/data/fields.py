"""A gridded variable, and the series that are made from it: one for each cell, or the mean of them all."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from coverlab_workers.arrays import Floats
from coverlab_workers.data.geography import Cells

_VALUES_AT_ONCE = 8_000_000


@dataclass(frozen=True, eq=False)
class Field:
    """`values` is by cell, layer and time, with NaN for gaps. The layers are hours of the day, to be averaged.

    It is an array, or anything that has a shape and gives an array for a slice of cells.
    """

    values: Any
    cells: Cells

    def by_cell(self) -> Floats:
        return np.concatenate([_layer_mean(slab) for slab in self._slabs()])

    def mean(self) -> Floats:
        """The mean of the cells and layers that are present, each weighted by its cell's area."""
        return _area_mean((cell for slab in self._slabs() for cell in slab), self.cells.areas)[0]

    def _slabs(self) -> Iterator[Floats]:
        cells, layers, times = self.values.shape
        size = max(1, _VALUES_AT_ONCE // (layers * times))
        return (self.values[start : start + size] for start in range(0, cells, size))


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
        return _layer_mean(filled), _ratio(present - observed, present)

    @cached_property
    def mean(self) -> tuple[Floats, Floats]:
        mean, present = _area_mean(map(self._filled, range(len(self._cells))), self._cells.areas)
        return mean, _ratio(present - _area_mean(self._values, self._cells.areas)[1], present)

    def _filled(self, index: int) -> Floats:
        return np.array([layer.series(index) for layer in self._layers])


def _layer_mean(values: Floats) -> Floats:
    return _ratio(np.nansum(values, axis=-2), (~np.isnan(values)).sum(axis=-2))


def _area_mean(cells: Iterable[Floats], areas: Floats) -> tuple[Floats, Floats]:
    """The mean, and the weight behind it. Cell by cell, so that no time's bits depend on the record's length."""
    total: Any = 0.0
    weight: Any = 0.0
    for layers, area in zip(cells, areas.tolist(), strict=True):
        present = ~np.isnan(layers)
        total, weight = total + area * np.where(present, layers, 0), weight + area * present
    return _ratio(total.sum(axis=0), weight.sum(axis=0)), weight.sum(axis=0)


def _ratio(numerator: Any, denominator: Any) -> Floats:
    return np.divide(numerator, denominator, out=np.full(numerator.shape, np.nan), where=denominator > 0)
