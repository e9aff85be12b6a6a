"""The search for the value of one factor at which a measure crosses a goal.

It begins with a grid. While the crossing is only bracketed, it spreads points over the bracket. Once a cubic fits, it
spends nearly all on three points around that curve's crossing.
"""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from coverlab.searches.fitting import Polynomial, Readings
from coverlab.searches.location import Z_95, Location, locate
from coverlab.searches.sides import CLEAR, LIKELY, Bracket, Sides, Stretch
from coverlab.searches.space import Factor, Point
from coverlab.searches.strategy import LEAST_FOR_POINT, Answer, Strategy, Visit

# Each of these grids has the points of those before. The finest is taken whose points can have this many replicates.
_GRIDS = (5, 9, 17, 33)
_FOR_GRID_POINT = 30
_IN_BRACKET = 7
# The outer two of the three points lie this many of the answer's final standard errors from it, and no further than
# this share of the range.
_ARM = 7.0
_LONGEST_ARM = 0.12
# Up to this share of a round is for points far from the crossing that are not yet likely to be on their proper side.
_FOR_DOUBTS = 0.2
# A score that is barely clear may not be so after the next round.
_TO_SPARE = 0.5
# A search that has met no crossing ends after this round, if no point is within this many errors of the goal.
_LAST_TO_EXPLORE = 2
_FAR_FROM_GOAL = 5.0
# Limits that span more of the range than this place nothing.
_WIDEST_LIMITS = 0.6
# A share with no miss yet has a standard error of 0. So its variance is as if it had this many more at the goal.
_ADDED_REPLICATES = 10
# Few replicates of a skewed measure seem to vary too little, so they borrow from this many points on each side.
_NEIGHBOURS = 2
_BORROWED_REPLICATES = 100


@dataclass(frozen=True, kw_only=True)
class Crossing(Strategy):
    """If the measure is a share, each replicate has that many `trials`, which set a floor under its variance."""

    shares = (0.06, 0.06, 0.08, 0.15, 0.25, 0.40)

    goal: float
    trials: int | None = None

    @property
    def factor(self) -> Factor:
        return self.space.factors[0]

    def most_points(self) -> int:
        return len(self.first_points()) + _IN_BRACKET * (len(self.shares) - 1)

    def curve(self, visits: Sequence[Visit]) -> Polynomial | None:
        readings = self._readings(visits)
        bracket = self._sides(readings).bracket()
        return locate(readings, self.goal, bracket).fit if bracket else None

    def _readings(self, visits: Sequence[Visit]) -> Readings:
        readings = Readings.of(self.space, visits, shares_numbers=self.shares_numbers)
        counts = readings.counts
        if self.trials:
            shares = (counts * readings.estimates + _ADDED_REPLICATES * self.goal) / (counts + _ADDED_REPLICATES)
            least = shares * (1 - shares) / self.trials
        else:
            rows = np.arange(counts.size)
            nearby = counts * (np.abs(rows[:, None] - rows) <= _NEIGHBOURS)
            borrowed = nearby @ readings.spreads / nearby.sum(axis=1)
            least = (counts * readings.spreads + _BORROWED_REPLICATES * borrowed) / (counts + _BORROWED_REPLICATES)
        return replace(readings, spreads=np.maximum(readings.spreads, least))

    def _sides(self, readings: Readings) -> Sides:
        return Sides.of(readings, self.goal, self.goal * (1 - self.goal) / self.trials if self.trials else 0.0)

    def _spread(self, amount: int) -> list[Point]:
        count = max(size for size in _GRIDS if size <= max(_GRIDS[0], amount // _FOR_GRID_POINT))
        return [self.space.nearest([place]) for place in np.linspace(0, 1, count)]

    def _weights(self, number: int, visits: Sequence[Visit], amount: int) -> Mapping[Point, float]:
        readings = self._readings(visits)
        sides = self._sides(readings)
        if len(sides.alternating(CLEAR)) > 2:
            return {}
        bracket = sides.bracket()
        if not bracket:
            return self._exploring(number, visits, readings, sides)
        location = locate(readings, self.goal, bracket)
        weights = self._around(location, readings) if location.fit else self._between(location, amount)
        doubtful = _doubtful(readings, sides, bracket, location)
        for point in doubtful:
            weights[point] += _FOR_DOUBTS / (1 - _FOR_DOUBTS) / max(len(doubtful), 4)
        # There is no answer unless the curve is clearly on both sides of the goal, which shows soonest at the ends.
        for row, sign in ((0, -1), (-1, 1)) if bracket.rises else ((0, 1), (-1, -1)):
            if (sign * sides.scores).max() < CLEAR + _TO_SPARE:
                weights[readings.visits[row].point] += _FOR_DOUBTS
        return weights

    def _between(self, location: Location, amount: int) -> defaultdict[Point, float]:
        """Spread points evenly between the limits."""
        weights = defaultdict[Point, float](float)
        count = min(_IN_BRACKET, amount // LEAST_FOR_POINT)
        for place in np.linspace(location.lower, location.upper, count + 2)[1:-1]:
            weights[self.space.nearest([place])] += 1 / count
        return weights

    def _around(self, location: Location, readings: Readings) -> defaultdict[Point, float]:
        """Choose a point at the crossing, and two that fix the slope. A visited one serves if it is near enough."""
        places = readings.places[:, 0]
        error_now = (location.upper - location.lower) / (2 * Z_95)
        spread = float(np.interp(location.place, places, readings.spreads))
        error_at_end = error_now * min(1.0, math.sqrt(spread / self.budget) / location.error)
        arm = min(max(_ARM * error_at_end, error_now), _LONGEST_ARM)
        # With shared random numbers, the outer points add little to what the middle one knows.
        outer = 0.1 if self.shares_numbers else 0.3
        weights = defaultdict[Point, float](float)
        for side, weight in ((0, 1 - 2 * outer), (-1, outer), (1, outer)):
            place = location.place + side * arm
            is_near = np.abs(places - place) < arm / 4
            if is_near.any():
                point = readings.visits[np.argmax(is_near * readings.counts)].point
            elif self.factor.is_whole and side:
                point = ((math.floor if side < 0 else math.ceil)(self.factor.value(place)),)
            else:
                point = self.space.nearest([place])
            weights[point] += weight
        return weights

    def _exploring(self, number: int, visits: Sequence[Visit], readings: Readings, sides: Sides) -> dict[Point, float]:
        """Look again wherever the side is not settled, and around the point that comes nearest to the goal."""
        is_unsettled = np.abs(sides.singly) < _FAR_FROM_GOAL
        if number > _LAST_TO_EXPLORE and not is_unsettled.any():
            return {}
        weights = {readings.visits[row].point: 1.0 for row in np.flatnonzero(is_unsettled)}
        nearest = readings.places[np.argmin(np.abs(readings.estimates - self.goal)), 0]
        known = self.space.places([*self.first_points(), *(visit.point for visit in visits)])[:, 0]
        for neighbour in (known[known < nearest].max(initial=0), known[known > nearest].min(initial=1)):
            for share in (1 / 3, 2 / 3):
                weights[self.space.nearest([nearest + share * (neighbour - nearest)])] = 1.0
        # A curve that only rises or only falls goes furthest at the ends.
        for row in (0, -1):
            if is_unsettled[row]:
                weights[readings.visits[row].point] = float(len(weights))
        return weights

    def _answer(self, visits: Sequence[Visit]) -> Answer:
        readings = self._readings(visits)
        sides = self._sides(readings)
        bracket = sides.bracket()
        if bracket and len(sides.alternating(CLEAR)) == 2:
            answer = self._crossing(readings, bracket)
        else:
            answer = Answer((self._why_none(readings, sides),))
        return replace(answer, notes=(*answer.notes, *self._failure_notes(visits, _near(visits, answer))))

    def _crossing(self, readings: Readings, bracket: Bracket) -> Answer:
        location = locate(readings, self.goal, bracket)
        value, lower, upper = map(self.factor.value, (location.place, location.lower, location.upper))
        is_one_step = self.factor.is_whole and upper - lower < 1.5
        if location.upper - location.lower > _WIDEST_LIMITS and not is_one_step:
            return Answer(
                (self._too_flat(f"it could be anywhere from {self.factor.name} = {lower:.4g} to {upper:.4g}"),)
            )
        return Answer((), (value,), self.goal, location.error, lower, upper, bracket.rises)

    def _why_none(self, readings: Readings, sides: Sides) -> str:
        """Explain a curve that is not clearly first on one side of the goal and then on the other."""
        for threshold, verb in ((CLEAR, "crosses"), (LIKELY, "seems to cross")):
            if len(stretches := sides.alternating(threshold)) > 2:
                first, second, third = (self._side(readings, sides, stretch) for stretch in stretches[:3])
                return (
                    f"The {self.measure} {verb} {self.goal:g} more than once: it is {first}, {second} and {third}. "
                    "Narrow the range to the crossing that you want."
                )
        if not (stretches := sides.alternating(CLEAR)):
            return self._too_flat(f"the {self.measure} is nowhere clearly above or below it")
        side, other = ("above", "below") if stretches[0].is_above else ("below", "above")
        margins = sides.singly * (1 if stretches[0].is_above else -1)
        if margins.min() > Z_95:
            nearest = readings.visits[np.argmin(np.abs(readings.estimates - self.goal))]
            return (
                f"The {self.measure} is {side} {self.goal:g} at every point visited, so that value is not reached in "
                f"the range. The nearest is {nearest.estimate:.3g}, at {self.space.shown(nearest.point)}."
            )
        reached = readings.visits[np.argmin(margins)]
        return (
            f"The {self.measure} is {reached.estimate:.3g} (MCSE {reached.mcse:.2g}) at "
            f"{self.space.shown(reached.point)}, but nowhere clearly {other} {self.goal:g}. Either that value is not "
            "reached in the range, or the curve is too flat to place it. Widen the range, or raise `replicates`."
        )

    def _side(self, readings: Readings, sides: Sides, stretch: Stretch) -> str:
        scores = sides.singly[stretch.first : stretch.last + 1]
        clearest = readings.visits[stretch.first + np.argmax(scores if stretch.is_above else -scores)]
        return f"{'above' if stretch.is_above else 'below'} at {self.space.shown(clearest.point)}"

    def _too_flat(self, evidence: str) -> str:
        return (
            f"The curve is too flat, for this budget, to place where it crosses {self.goal:g}: {evidence}. Widen the "
            "range, or raise `replicates`."
        )


def _doubtful(readings: Readings, sides: Sides, bracket: Bracket, location: Location) -> list[Point]:
    """Name the points, away from the crossing, at which the curve might cross again."""
    offsets = readings.places[:, 0] - location.place
    proper_side = np.where((offsets > 0) == bracket.rises, 1, -1)
    is_doubtful = (np.abs(offsets) > 1.25 * _LONGEST_ARM) & (proper_side * sides.singly < LIKELY)
    return [readings.visits[row].point for row in np.flatnonzero(is_doubtful)]


def _near(visits: Sequence[Visit], answer: Answer) -> list[Visit]:
    """Give the visits within an answer's limits, and the next one on each side."""
    if answer.lower is None or answer.upper is None:
        return []
    values = [visit.point[0] for visit in visits]
    low = max((value for value in values if value <= answer.lower), default=answer.lower)
    high = min((value for value in values if value >= answer.upper), default=answer.upper)
    return [visit for visit in visits if low <= visit.point[0] <= high]
