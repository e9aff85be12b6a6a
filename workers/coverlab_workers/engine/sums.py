"""Sums of floats with no rounding, so that they do not depend on how the terms were grouped.

A float is a whole number times a power of two. Python's integers hold the sums of such numbers exactly.
"""

import math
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
        integers, shift = _as_integers(np.where(present, values[order], 0.0))
        return cls(
            distinct,
            np.add.reduceat(present.astype(np.int64), starts),
            np.add.reduceat(integers, starts),
            np.add.reduceat(integers * integers, starts) if squares else None,
            shift,
        )

    def __add__(self, other: "Sums") -> "Sums":
        groups = np.union1d(self.groups, other.groups)
        shift = max(self.shift, other.shift)
        shape = (groups.size, *self.counts.shape[1:])
        counts = np.zeros(shape, np.int64)
        totals = np.zeros(shape, object)
        squares = None if self.squares is None else np.zeros(shape, object)
        for part in (self, other):
            rows = np.searchsorted(groups, part.groups)
            counts[rows] += part.counts
            totals[rows] += part.totals << (shift - part.shift)
            if squares is not None and part.squares is not None:
                squares[rows] += part.squares << 2 * (shift - part.shift)
        return Sums(groups, counts, totals, squares, shift)

    def select(self, groups: Ints) -> "Sums":
        """Keep some of the groups, without their squares."""
        rows = np.searchsorted(self.groups, groups)
        return Sums(groups, self.counts[rows], self.totals[rows], None, self.shift)

    def means(self) -> Floats:
        """Give the mean of each group."""
        return _divide(self.totals, self.counts.astype(object) << self.shift)

    def mean(self) -> Floats:
        """Give the mean of all groups together."""
        return _divide(self.totals.sum(axis=0), self.counts.sum(axis=0).astype(object) << self.shift)

    def standard_error(self) -> Floats:
        """Give the standard error of `mean`, if the values are independent."""
        assert self.squares is not None
        n = self.counts.sum(axis=0).astype(object)
        total = self.totals.sum(axis=0)
        return np.sqrt(_divide(n * self.squares.sum(axis=0) - total * total, n * n * (n - 1) << 2 * self.shift))


def _divide(numerator: Exact, denominator: Exact) -> Floats:
    """Divide with one rounding. The result is NaN where the denominator is zero."""
    empty = denominator == 0
    return np.where(empty, np.nan, (numerator / np.where(empty, 1, denominator)).astype(float))


@dataclass(frozen=True, slots=True)
class Sum:
    """Of one column of values: their `count`, their sum times 2^shift, and their squares' sum times 4^shift."""

    count: int
    total: int
    squares: int
    shift: int

    @classmethod
    def of(cls, values: Floats) -> "Sum":
        """Add up values, of which none is NaN. Flags, and their differences, are simply counted."""
        if np.array_equal(values, np.sign(values)):
            return cls(values.size, int(values.sum()), int(np.count_nonzero(values)), 0)
        integers, shift = _as_integers(values)
        return cls(values.size, integers.sum(), int(integers @ integers), shift)

    def __add__(self, other: "Sum") -> "Sum":
        coarse, fine = (self, other) if self.shift < other.shift else (other, self)
        more = fine.shift - coarse.shift
        total = fine.total + (coarse.total << more)
        squares = fine.squares + (coarse.squares << 2 * more)
        return Sum(self.count + other.count, total, squares, fine.shift)

    def mean(self) -> float:
        return self.total / (self.count << self.shift)

    def standard_error(self) -> float:
        """Give that of the mean, if the values are independent. One value has none."""
        n = self.count
        if n == 1:
            return math.nan
        return math.sqrt((n * self.squares - self.total**2) / (n * n * (n - 1) << 2 * self.shift))


def _as_integers(values: Floats) -> tuple[Exact, int]:
    """Give the values times 2^shift, which makes them all whole, and that shift."""
    fractions, exponents = np.frexp(values)
    shift = max(0, 53 - int(exponents.min()))
    return np.ldexp(fractions, 53).astype(np.int64).astype(object) << (exponents + shift - 53).astype(object), shift
