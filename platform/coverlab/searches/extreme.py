"""The search for the point at which a measure is lowest, or highest.

It begins with points all over the space. Each later round gives more replicates to the best of them, and tries new
points nearby. That needs no smoothness. Where a quadratic does fit around the best point, most new points go around
its bottom instead. The last round estimates the measure at the point found, from another seed.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import minimize
from scipy.special import chdtrc

from coverlab.searches.fitting import Polynomial, Readings, polynomials
from coverlab.searches.space import Point
from coverlab.searches.strategy import LEAST_FOR_POINT, Answer, Request, Strategy, Visit
from coverlab_workers.arrays import Floats

# The first round has as many points as can each have this many replicates, within these bounds.
_FOR_FIRST_POINT = 40
_FEWEST_POINTS, _MOST_POINTS = 5, 256
# Each later round keeps this share of as many points, and then half as many each time.
_KEPT = 0.125
_FEWEST_KEPT = 3
# A point's variance is drawn towards that of all points, which counts for this many replicates.
_POOLED_REPLICATES = 50
# A quadratic is followed if its p-value is above this. The points differ if theirs is below the other.
_FITS = 0.05
_DIFFER = 0.001
# The point that the quadratic favours is passed over if it is this many standard errors worse than the best.
_AGAINST = 2.5
# A value is on the edge within this share of the range.
_EDGE = 0.01


@dataclass(frozen=True, kw_only=True)
class Extreme(Strategy):
    shares = (0.25, 0.15, 0.15, 0.15, 0.15, 0.15)

    is_lowest: bool

    def most_points(self) -> int:
        later = sum(self._kept(number) + _FEWEST_KEPT + 1 for number in range(1, len(self.shares) - 1))
        return len(self.first_points()) + later + 1

    def curve(self, visits: Sequence[Visit]) -> Polynomial | None:
        readings = self._readings(visits)
        fit = _quadratic(readings)
        return fit and replace(fit, readings=replace(readings, estimates=readings.estimates * self._sign))

    @property
    def _sign(self) -> int:
        return 1 if self.is_lowest else -1

    @property
    def _spacing(self) -> float:
        """About how far apart the points of the first round are."""
        return len(self.first_points()) ** (-1 / len(self.space.factors))

    def _choice(self, visits: Sequence[Visit]) -> Point:
        """Choose among the points visited: by the quadratic, unless a point's own replicates speak against it."""
        readings = self._readings(visits)
        best = _best(readings)
        if fit := _quadratic(readings):
            latest = max(visit.request.round for visit in readings.visits)
            rows = [row for row in fit.rows if readings.visits[row].request.round == latest] or [best]
            row = rows[np.argmin(fit.at(readings.places[rows]))]
            excess = readings.estimates[row] - readings.estimates[best]
            if excess < _AGAINST * math.hypot(readings.errors[row], readings.errors[best]):
                return readings.visits[row].point
        return readings.visits[best].point

    def _readings(self, visits: Sequence[Visit]) -> Readings:
        """Give the readings, with their signs such that the lowest is sought."""
        readings = Readings.of(self.space, visits, shares_numbers=self.shares_numbers)
        # A share that has had no miss yet has a standard error of 0.
        weights = readings.counts / (readings.counts + _POOLED_REPLICATES)
        spreads = weights * readings.spreads + (1 - weights) * readings.spreads.mean()
        return replace(readings, estimates=readings.estimates * self._sign, spreads=spreads)

    def _spread(self, amount: int) -> list[Point]:
        """Give the corners, if there is room for them, and then the start of the sequence of Sobol (1967)."""
        count = min(max(amount // _FOR_FIRST_POINT, _FEWEST_POINTS), _MOST_POINTS)
        corners = list(itertools.product((0.0, 1.0), repeat=len(self.space.factors)))
        places = [*(corners if 2 * len(corners) < count else []), *self._sobol(1, count)]
        return [self.space.nearest(place) for place in places[:count]]

    def _sobol(self, start: int, count: int) -> Floats:
        from scipy.stats import qmc  # which takes a second, and a crossing does not need it

        sequence = qmc.Sobol(len(self.space.factors), scramble=False)
        return sequence.random_base2((start + count).bit_length())[start : start + count]

    def _kept(self, number: int) -> int:
        return max(_FEWEST_KEPT, int(_KEPT * len(self.first_points()) / 2 ** (number - 1)))

    def _requests(self, number: int, visits: Sequence[Visit], amount: int) -> list[Request]:
        if number < len(self.shares) - 1:
            return super()._requests(number, visits, amount)
        return [Request(self._choice(visits), amount, number, is_fresh=True)]

    def _weights(self, number: int, visits: Sequence[Visit], amount: int) -> Mapping[Point, float]:
        readings = self._readings(visits)
        count = min(self._kept(number), amount // (2 * LEAST_FOR_POINT))
        best = np.argsort(readings.estimates, kind="stable")[:count]
        # From -1 to 1, and others in each round.
        offsets = 2 * self._sobol(number * _MOST_POINTS, count) - 1
        places = readings.places[best[np.arange(count) // 3]] + offsets * self._spacing / number
        if fit := _quadratic(readings):
            bottom = _bottom(fit)
            around = bottom - offsets * fit.radius / math.sqrt(bottom.size)
            places = np.vstack([bottom, around, places[:_FEWEST_KEPT]])
        weights: dict[Point, float] = defaultdict(float)
        for point in (*(readings.visits[row].point for row in best), *map(self.space.nearest, places)):
            weights[point] += 1.0
        return weights

    def _answer(self, visits: Sequence[Visit]) -> Answer:
        fresh = next(visit for visit in visits if visit.request.is_fresh)
        others = [visit for visit in visits if visit is not fresh]
        notes = [*self._flatness(others), *self._edges(fresh.point)]
        notes += self._failure_notes(others, self._near(visits, fresh.point))
        if not fresh.is_usable:
            place = self.space.shown(fresh.point)
            return Answer((f"At the point found, {place}, too few fresh replicates gave the {self.measure}.", *notes))
        return Answer(tuple(notes), fresh.point, fresh.estimate, fresh.mcse)

    def _near(self, visits: Sequence[Visit], point: Point) -> list[Visit]:
        offsets = self.space.places(visit.point for visit in visits) - self.space.places([point])
        return [visits[row] for row in np.flatnonzero(np.abs(offsets).max(axis=1) <= self._spacing).tolist()]

    def _flatness(self, visits: Sequence[Visit]) -> list[str]:
        readings = self._readings(visits)
        mean = np.average(readings.estimates, weights=readings.errors**-2)
        misfit = np.square((readings.estimates - mean) / readings.errors).sum()
        p_values = [chdtrc(readings.counts.size - 1, misfit)]
        # A gentle slope shows sooner in a fit to all the points than in their scatter.
        for fit in itertools.islice(polynomials(readings, readings.places[0], 2), 1):
            p_values.append(chdtrc(fit.terms - 1, max(misfit - fit.misfit, 0)))
        if min(p_values) < _DIFFER:
            return []
        return [
            f"The {self.measure} does not clearly differ between the points visited: it is too flat, for this budget, "
            "to say that this point is better than others."
        ]

    def _edges(self, point: Point) -> list[str]:
        pairs = zip(self.space.factors, self.space.places([point])[0], strict=True)
        names = [factor.name for factor, place in pairs if min(place, 1 - place) <= _EDGE]
        if not names:
            return []
        return [
            f"The point is on the edge of the range of {' and of '.join(names)}, and the {self.measure} may be "
            f"{'lower' if self.is_lowest else 'higher'} beyond it."
        ]


def _best(readings: Readings) -> int:
    """Find the best reading. Among those that are about equal, the most precise is the least likely to be luck."""
    return int(np.argmin(readings.estimates + readings.errors))


def _quadratic(readings: Readings) -> Polynomial | None:
    """Give the widest quadratic that fits around the best reading."""
    return next(
        (fit for fit in polynomials(readings, readings.places[_best(readings)], 2) if fit.p_value > _FITS), None
    )


def _bottom(fit: Polynomial) -> Floats:
    """Go down the quadratic from its centre, as far as its window allows."""
    start = fit.at(fit.centre[None])[0]
    scale = np.ptp(fit.readings.estimates[fit.rows]) or 1.0
    bounds = list(zip(fit.low, fit.high, strict=True))
    return minimize(lambda place: (fit.at(place[None])[0] - start) / scale, fit.centre, bounds=bounds).x
