"""Sums of floats with no rounding, so that they do not depend on how the terms were grouped.

A float is a whole number times a power of two. Python's integers hold the sums of such numbers exactly.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from coverlab_workers.arrays import Floats, Ints

Exact = NDArray[Any]


@dataclass(frozen=True)
class Sums:
    """For each group: how many values were not NaN, their sum times 2^shift, and perhaps their squares' sum."""

    groups: Ints
    counts: Ints
    totals: Exact
    squares: Exact | None
    shift: int

    @classmethod
    def of(cls, values: Floats, groups: Ints, *, squares: bool = False) -> "Sums":
        """Add up the rows of `values` by group."""
        order = np.argsort(groups, kind="stable")
        distinct, starts = np.unique(groups[order], return_index=True)
        present = ~np.isnan(values[order])
        fractions, exponents = np.frexp(np.where(present, values[order], 0.0))
        shift = max(0, 53 - int(exponents.min()))
        integers = np.ldexp(fractions, 53).astype(np.int64).astype(object) << (exponents + shift - 53).astype(object)
        return cls(
            distinct,
            np.add.reduceat(present.astype(np.int64), starts),
            np.add.reduceat(integers, starts),
            np.add.reduceat(integers * integers, starts) if squares else None,
            shift,
        )

    @classmethod
    def of_column(cls, values: Floats) -> "Sums":
        """One group of one column, with its squares. Flags, and their differences, are simply counted."""
        group = np.zeros(1, np.int64)
        if not ((values == 0) | (np.abs(values) == 1)).all():
            return cls.of(values[:, None], group.repeat(values.size), squares=True)
        totals, squares = (np.array([[int(each.sum())]], object) for each in (values, np.abs(values)))
        return cls(group, np.array([[values.size]]), totals, squares, 0)

    def __add__(self, other: "Sums") -> "Sums":
        groups, shift = np.union1d(self.groups, other.groups), max(self.shift, other.shift)
        shape = (groups.size, *self.counts.shape[1:])
        counts, totals = np.zeros(shape, np.int64), np.zeros(shape, object)
        squares = None if self.squares is None else np.zeros(shape, object)
        for part in (self, other):
            rows = np.searchsorted(groups, part.groups)
            counts[rows] += part.counts
            totals[rows] += part.totals << (shift - part.shift)
            if squares is not None and part.squares is not None:
                squares[rows] += part.squares << 2 * (shift - part.shift)
        return Sums(groups, counts, totals, squares, shift)

    def select(self, groups: Ints) -> "Sums":
        """Some of the groups, without their squares."""
        rows = np.searchsorted(self.groups, groups)
        return Sums(groups, self.counts[rows], self.totals[rows], None, self.shift)

    def means(self) -> Floats:
        """The mean of each group."""
        return _divide(self.totals, self.counts.astype(object) << self.shift)

    def mean(self) -> Floats:
        """The mean of all groups together."""
        return _divide(self.totals.sum(axis=0), self.counts.sum(axis=0).astype(object) << self.shift)

    def standard_error(self) -> Floats:
        """The standard error of `mean`, if the values are independent."""
        assert self.squares is not None
        n, total = self.counts.sum(axis=0).astype(object), self.totals.sum(axis=0)
        return np.sqrt(_divide(n * self.squares.sum(axis=0) - total * total, n * n * (n - 1) << 2 * self.shift))


def _divide(numerator: Exact, denominator: Exact) -> Floats:
    """Correctly rounded, and NaN where the denominator is zero."""
    empty = denominator == 0
    return np.where(empty, np.nan, (numerator / np.where(empty, 1, denominator)).astype(float))
