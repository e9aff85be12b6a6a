"""What all searches share: rounds that divide a budget, and the visits that they make."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar

from coverlab.searches.space import Point, Space

if TYPE_CHECKING:
    from coverlab.searches.fitting import Polynomial

# A round gives a point at least this many replicates, and is put off until it has enough for a few points.
LEAST_FOR_POINT = 10
LEAST_FOR_ROUND = 50
LEAST_BUDGET = 2 * LEAST_FOR_ROUND
# With fewer results than this, a point's standard error says nothing.
_LEAST_RESULTS = 5
# Failures are common if they are this share of the replicates.
_COMMON_FAILURES = 0.05


@dataclass(frozen=True)
class Request:
    """A point is to have `replicates` in all, once that `round` has ended. Fresh ones come from another seed."""

    point: Point
    replicates: int
    round: int
    is_fresh: bool = False


@dataclass(frozen=True)
class Visit:
    """The latest request for a point, and its results. Of the replicates `tried`, `count` gave the measure."""

    request: Request
    tried: int
    count: int
    estimate: float = math.nan
    mcse: float = math.nan

    @property
    def point(self) -> Point:
        return self.request.point

    @property
    def is_usable(self) -> bool:
        return self.count >= _LEAST_RESULTS and math.isfinite(self.estimate) and math.isfinite(self.mcse)


@dataclass(frozen=True)
class Answer:
    """What a search has found. It has no `point` if it has found nothing, and its `notes` then say why.

    A crossing has limits, and says whether the measure `rises` with the factor there.
    """

    notes: tuple[str, ...] = ()
    point: Point | None = None
    estimate: float | None = None
    mcse: float | None = None
    lower: float | None = None
    upper: float | None = None
    rises: bool | None = None


@dataclass(frozen=True, kw_only=True)
class Strategy(ABC):
    """A way to spend a `budget` of replicates in a `space`. It keeps no state: it is given all the visits each time.

    Attributes
    ----------
    measure : str
        The measure's name, for messages.
    shares_numbers : bool
        Whether the points have the same random numbers, so that their errors may be correlated.
    is_allowed : function
        Tells whether a point can be visited.
    """

    # The part of the budget that each round spends.
    shares: ClassVar[tuple[float, ...]]

    space: Space
    budget: int
    measure: str = "measure"
    shares_numbers: bool = False
    is_allowed: Callable[[Point], bool] = lambda point: True

    def next_round(self, visits: Sequence[Visit]) -> list[Request]:
        """Give the requests that follow these visits. With none, the search has ended."""
        spent = sum(visit.request.replicates for visit in visits)
        if visits and not any(visit.is_usable for visit in visits):
            return []
        for number in range(max((visit.request.round + 1 for visit in visits), default=0), len(self.shares)):
            amount = self._spent_by(number) - spent
            is_last = number == len(self.shares) - 1
            if amount >= (LEAST_FOR_POINT if is_last else LEAST_FOR_ROUND):
                if requests := self._requests(number, visits, amount):
                    return requests
                if not visits:
                    break
        return []

    def first_points(self) -> list[Point]:
        """Give the points of the first round, with those that are not allowed."""
        return list(dict.fromkeys(self._spread(self._spent_by(0))))

    def answer(self, visits: Sequence[Visit]) -> Answer:
        """Say what the visits of all the rounds show."""
        if any(visit.is_usable for visit in visits):
            return self._answer(visits)
        return Answer((f"At no point did enough replicates give the {self.measure}.",))

    @abstractmethod
    def most_points(self) -> int:
        """Say how many points it visits at most."""

    @abstractmethod
    def curve(self, visits: Sequence[Visit]) -> "Polynomial | None":
        """Give the fit near the answer, if there is one."""

    @abstractmethod
    def _spread(self, amount: int) -> list[Point]:
        """Give points all over the space, as many as suit that amount of replicates."""

    @abstractmethod
    def _weights(self, number: int, visits: Sequence[Visit], amount: int) -> Mapping[Point, float]:
        """Say in what proportions a round after the first divides its replicates."""

    @abstractmethod
    def _answer(self, visits: Sequence[Visit]) -> Answer: ...

    def _spent_by(self, number: int) -> int:
        """Say how much may have been spent once that round has ended."""
        return max(LEAST_FOR_ROUND, round(self.budget * math.fsum(self.shares[: number + 1])))

    def _requests(self, number: int, visits: Sequence[Visit], amount: int) -> list[Request]:
        weights = self._weights(number, visits, amount) if visits else dict.fromkeys(self.first_points(), 1.0)
        hopeless = {visit.point for visit in visits if not visit.count}
        open_to = {
            point: weight for point, weight in weights.items() if point not in hopeless and self.is_allowed(point)
        }
        before = {visit.point: visit.request.replicates for visit in visits}
        return [Request(point, before.get(point, 0) + more, number) for point, more in _divide(amount, open_to).items()]

    def _failure_notes(self, visits: Sequence[Visit], near: Sequence[Visit]) -> list[str]:
        """Say if failures were common among the visits `near` the answer, or if any point had nothing else."""
        notes = []
        tried = sum(visit.tried for visit in near)
        failed = tried - sum(visit.count for visit in near)
        if tried and failed >= _COMMON_FAILURES * tried:
            notes.append(
                f"Failures were common near the answer: {failed / tried:.0%} of the replicates there gave no "
                f"{self.measure}. The answer holds only for the others."
            )
        if hopeless := [visit for visit in visits if not visit.count]:
            beside = [visit for visit in near if not visit.count]
            example = self.space.shown((beside or hopeless)[0].point) + " next to the answer" * bool(beside)
            notes.append(
                f"At {len(hopeless):,} of {len(visits):,} points, such as {example}, every replicate failed or gave "
                f"no {self.measure}."
            )
        return notes


def _divide(amount: int, weights: Mapping[Point, float]) -> dict[Point, int]:
    """Divide replicates in those proportions. The lightest points are left out until each of the others has enough."""
    kept = sorted(weights, key=lambda point: -weights[point])
    while kept and amount * weights[kept[-1]] < LEAST_FOR_POINT * math.fsum(weights[point] for point in kept) - 1e-9:
        kept.pop()
    if not kept:
        return {}
    total = math.fsum(weights[point] for point in kept)
    counts = {point: int(amount * weights[point] / total + 1e-9) for point in sorted(kept)}
    counts[kept[0]] += amount - sum(counts.values())
    return counts
