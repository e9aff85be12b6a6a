"""How long the rest of a stage will take."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass

from coverlab.scheduling.work import Progress, Work

# What a block costs beside its replicates.
SECONDS_PER_BLOCK = 0.02


@dataclass
class _Method:
    """A method's `missing` replicates, and the `seconds` that those which were `timed` took."""

    missing: int = 0
    timed: int = 0
    seconds: float = 0.0


class TimeLeft:
    """Estimates from the cost so far of each method, since methods differ far more than sources do.

    Attributes
    ----------
    replicates : int
        How many are missing.
    """

    def __init__(self, works: Iterable[Work]) -> None:
        self.replicates = 0
        self._methods: defaultdict[str, _Method] = defaultdict(_Method)
        # Sums over the methods that have been timed. A study may have too many to add up for each task.
        self._timed_methods = 0
        self._costs = 0.0
        self._replicates_with_cost = 0
        self._seconds_with_cost = 0.0
        for work in works:
            done = work.blocks.replicates_done
            self._add(work.scenario.method, work.missing, done, done * (work.stored.seconds_each() or 0.0))

    def update(self, progress: Progress) -> None:
        result = progress.result
        if result:
            seconds = result.seconds + SECONDS_PER_BLOCK if result.computed else 0.0
            self._add(progress.work.scenario.method, -progress.settled, len(result.computed), seconds)

    def seconds(self, threads: int) -> float | None:
        """Give the time on that many threads, or None if nothing has been timed yet."""
        if not self._timed_methods:
            return None
        usual = self._costs / self._timed_methods
        seconds = self._seconds_with_cost + usual * (self.replicates - self._replicates_with_cost)
        return max(0.0, seconds / threads) if self.replicates else 0.0

    def _add(self, name: str, missing: int, timed: int, seconds: float) -> None:
        method = self._methods[name]
        self._count(method, -1)
        method.missing += missing
        method.timed += timed
        method.seconds += seconds
        self._count(method, +1)
        self.replicates += missing

    def _count(self, method: _Method, sign: int) -> None:
        """Add a method to the sums, or take it out of them."""
        if method.timed:
            cost = method.seconds / method.timed
            self._timed_methods += sign
            self._costs += sign * cost
            self._replicates_with_cost += sign * method.missing
            self._seconds_with_cost += sign * method.missing * cost
