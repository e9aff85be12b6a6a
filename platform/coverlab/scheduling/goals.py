"""How many replicates a scenario is to have."""

import itertools
import math
from collections.abc import Callable

from coverlab_workers.engine.conditions import GIVE_UP_AFTER
from coverlab_workers.engine.summaries import Totals

_ROUNDS = (200, 250, 300, 400, 500, 600, 800, 1000, 1250, 1500)


def next_count(after: int) -> int:
    """Give the end of the next round. These are fixed, so that neither workers nor blocks can move the stop."""
    counts = (step * 10**power for power in itertools.count() for step in _ROUNDS)
    return next(count for count in counts if count > after)


class Goal:
    """All of `cap` replicates, unless the scenario gives up or is precise enough sooner.

    With `needed`, which says how many would reach the target precision, the scenario is taken in rounds.

    Attributes
    ----------
    count : int
        The end of the present round.
    """

    def __init__(self, cap: int, needed: Callable[[Totals], float] | None, *, has_given_up: bool) -> None:
        self.count = min(next_count(0), cap) if needed else cap
        self.has_given_up = has_given_up
        self._cap = cap
        self._needed = needed
        self._estimate = cap

    @property
    def end(self) -> int:
        """The replicates to have for now."""
        return min(GIVE_UP_AFTER, self.count) if self.has_given_up else self.count

    @property
    def planned(self) -> int:
        """The replicates to have in all. Before a precision is reached, that is an estimate."""
        return self.end if self.has_given_up else max(self.count, self._estimate)

    def end_round(self, totals: Totals) -> None:
        """Begin another round, if these totals of the whole of this one are not precise enough."""
        if self._needed is None or self.has_given_up:
            return
        self._estimate = math.ceil(min(self._needed(totals), self._cap))
        if self._estimate > self.count:
            self.count = min(next_count(self.count), self._cap)
