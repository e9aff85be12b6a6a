"""Polynomials that are fitted to the visits near a place, over as wide a window as one fits."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import chdtrc

from coverlab.searches.space import Space
from coverlab.searches.strategy import Visit
from coverlab_workers.arrays import Floats, Ints

# A measure that never varies is taken to have an error of this share of its size.
_ROUNDING = 1e-12
_SINGULAR = 1e-10
# Each window has this share of the points of the one before.
_SHRINKING = 0.8
# A fit has at least this many more points than terms, or it would pass through a jump as well.
_SPARE_POINTS = 4


@dataclass(frozen=True)
class Readings:
    """The usable visits, as arrays. `spreads` are the variances of single replicates."""

    visits: list[Visit]
    places: Floats
    estimates: Floats
    counts: Floats
    spreads: Floats
    shares_numbers: bool

    @classmethod
    def of(cls, space: Space, visits: Sequence[Visit], *, shares_numbers: bool) -> Self:
        usable = sorted((visit for visit in visits if visit.is_usable), key=lambda visit: visit.point)
        estimates = np.array([visit.estimate for visit in usable], float)
        counts = np.array([visit.count for visit in usable], float)
        spreads = np.array([visit.mcse**2 * visit.count for visit in usable], float)
        floor = (_ROUNDING * estimates) ** 2 + 1e-200
        places = space.places(visit.point for visit in usable)
        return cls(usable, places, estimates, counts, np.maximum(spreads, floor), shares_numbers)

    @property
    def errors(self) -> Floats:
        return np.sqrt(self.spreads / self.counts)

    def variance(self, loadings: Floats, rows: Ints | slice = slice(None)) -> Floats:
        """Give the variances of sums of independent errors of size 1, with a row of `loadings` for each sum.

        Points that share random numbers may be correlated in all their common replicates. The larger variance counts.
        """
        independent = np.square(loadings).sum(axis=-1)
        if not self.shares_numbers:
            return independent
        counts = self.counts[rows]
        correlation = np.sqrt(np.minimum.outer(counts, counts) / np.maximum.outer(counts, counts))
        return np.maximum(independent, (loadings @ correlation * loadings).sum(axis=-1))


@dataclass(frozen=True)
class Polynomial:
    """A fit to some `rows` of the readings, each weighted by its replicates.

    `solver` turns their estimates into the coefficients, and `misfit` is the chi-squared of their residuals.
    """

    readings: Readings
    rows: Ints
    centre: Floats
    radius: float
    degree: int
    solver: Floats
    misfit: float
    terms: int

    @property
    def p_value(self) -> float:
        """That of the test that the polynomial fits."""
        return float(chdtrc(self.rows.size - self.terms, self.misfit))

    @property
    def low(self) -> Floats:
        return self.readings.places[self.rows].min(axis=0)

    @property
    def high(self) -> Floats:
        return self.readings.places[self.rows].max(axis=0)

    def at(self, places: Floats) -> Floats:
        return self._terms(places) @ (self.solver @ self.readings.estimates[self.rows])

    def error_at(self, places: Floats) -> Floats:
        loadings = self._terms(places) @ self.solver * self.readings.errors[self.rows]
        return np.sqrt(self.readings.variance(loadings, self.rows))

    def _terms(self, places: Floats) -> Floats:
        return _terms((places - self.centre) / self.radius, self.degree)


def polynomials(readings: Readings, centre: Floats, degree: int, reach: float = np.inf) -> Iterator[Polynomial]:
    """Fit the points within `reach` of a place, and then ever fewer, for as long as a fit can be tested."""
    distances = np.linalg.norm(readings.places - centre, axis=1)
    order = np.argsort(distances, kind="stable")
    fewest = _terms(centre[None], degree).size + _SPARE_POINTS
    count = max(int((distances <= reach).sum()), fewest)
    while fewest <= count <= order.size:
        yield _fit(readings, order[:count], centre, float(distances[order[count - 1]]), degree)
        count = max(int(_SHRINKING * count), min(fewest, count - 1))


def _fit(readings: Readings, rows: Ints, centre: Floats, radius: float, degree: int) -> Polynomial:
    terms = _terms((readings.places[rows] - centre) / radius, degree)
    roots = np.sqrt(readings.counts[rows])
    weighted = terms * roots[:, None]
    solver = np.linalg.pinv(weighted, rtol=_SINGULAR) * roots
    estimates = readings.estimates[rows]
    misfit = np.square((estimates - terms @ (solver @ estimates)) / readings.errors[rows]).sum()
    rank = int(np.linalg.matrix_rank(weighted, rtol=_SINGULAR))
    return Polynomial(readings, rows, centre, radius, degree, solver, float(misfit), rank)


def _terms(places: Floats, degree: int) -> Floats:
    """Give a column for the constant, and for each product of up to `degree` factors."""
    columns = [np.ones(len(places)), *places.T]
    return np.column_stack(list(map(math.prod, itertools.combinations_with_replacement(columns, degree))))
