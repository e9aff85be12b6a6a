"""Which stretches of a curve lie above a goal and which below it, with no assumption about its shape."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from coverlab.searches.fitting import Readings
from coverlab_workers.arrays import Floats

# A stretch is likely, or clearly, on one side at this many standard errors. Both allow for trying all stretches.
LIKELY, CLEAR = 2.5, 3.5
# No single reading outweighs many others by more than this.
_LARGEST_SCORE = 30.0


@dataclass(frozen=True)
class Stretch:
    """The readings from `first` to `last`, which together lie on one side of the goal."""

    first: int
    last: int
    is_above: bool


@dataclass(frozen=True)
class Bracket:
    """A curve that only `rises`, or only falls, crosses the goal between the readings `first` and `last`."""

    first: int
    last: int
    rises: bool


@dataclass(frozen=True)
class Sides:
    """`scores[i, j]` says by how many standard errors the readings from i to j are above the goal. It is 0 if j < i."""

    scores: Floats

    @classmethod
    def of(cls, readings: Readings, goal: float, least_spread: float) -> Self:
        """Score the stretches. A replicate is taken to have at least the variance `least_spread`."""
        # A standard error from few replicates is itself uncertain.
        spreads = np.maximum(readings.spreads * (1 + 4 / readings.counts), least_spread)
        singly = (readings.estimates - goal) / np.sqrt(spreads / readings.counts)
        rows = np.arange(singly.size)
        first, last = np.triu_indices(singly.size)
        loadings = np.sqrt(readings.counts) * ((rows >= first[:, None]) & (rows <= last[:, None]))
        scores = np.zeros((singly.size, singly.size))
        scores[first, last] = loadings @ singly.clip(-_LARGEST_SCORE, _LARGEST_SCORE)
        scores[first, last] /= np.sqrt(readings.variance(loadings))
        return cls(scores)

    @property
    def singly(self) -> Floats:
        """The score of each reading alone."""
        return np.diag(self.scores)

    def alternating(self, threshold: float) -> list[Stretch]:
        """Find as many stretches as there are that lie on alternate sides of the goal, from the lower end on."""
        stretches: list[Stretch] = []
        for last in range(len(self.scores)):
            start = stretches[-1].last + 1 if stretches else 0
            scores = self.scores[start : last + 1, last]
            if stretches:
                scores = np.where((scores > 0) == stretches[-1].is_above, 0, scores)
            best = int(np.argmax(np.abs(scores)))
            if abs(scores[best]) > threshold:
                stretches.append(Stretch(start + best, last, bool(scores[best] > 0)))
        return stretches

    def bracket(self) -> Bracket | None:
        """Bracket the crossing, if the curve is likely to have one and not likely to have more."""
        stretches = self.alternating(LIKELY)
        if len(stretches) != 2:
            return None
        rises = stretches[1].is_above
        scores = self.scores if rises else -self.scores
        first = int(np.nonzero(scores < -LIKELY)[0].max())
        last = int(np.nonzero(scores > LIKELY)[1].min())
        return Bracket(first, last, rises) if first < last else Bracket(stretches[0].first, stretches[1].last, rises)
