"""What a method is given."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from coverlab_workers.arrays import Floats

Future = Callable[[int, np.random.Generator], Floats]
"""Given a count and a generator: that many continuations of one series, a row each. A pair has a last axis of two."""

SECOND = "\0second"
"""Among a history's `variables`, the key of the other series of a pair. No name of a covariate can be the same."""


@dataclass(frozen=True)
class History:
    """An observed series up to its origin, with NaN for gaps. Nothing later of it is in here.

    `regressors` are known in advance, so each runs on over the horizon. `covariates` end at the origin.
    `cases` are from before the series, by variable and by steps from their response.
    `steps` are the horizons that are wanted, if not all are: a method may leave the others NaN.
    `threshold` is the value whose exceedance will be asked for, if any will.
    `second` is the other series of a pair, and `names` are those of the two.
    `stored` is a forecast from a file: for each step its point, its lower limits and its upper ones.
    `future` is the true process, where that is known. Only the oracle may use it.
    """

    values: Floats
    future: Future | None = None
    regressors: Mapping[str, Floats] = field(default_factory=dict)
    covariates: Mapping[str, Floats] = field(default_factory=dict)
    cases: Mapping[tuple[str, int], Floats] = field(default_factory=dict)
    steps: tuple[int, ...] | None = None
    threshold: float | None = None
    second: Floats | None = None
    names: tuple[str, ...] = ("the series",)
    stored: Floats | None = None

    def variables(self) -> dict[str, Floats]:
        """All that ends at the origin. The series itself has an empty key."""
        return {**self.covariates, "": self.values} | ({} if self.second is None else {SECOND: self.second})

    def name(self, key: str) -> str:
        """What a message calls one of those."""
        return {"": self.names[0], SECOND: self.names[-1]}.get(key, key)

    def until(self, known: int) -> "History":
        """As it stood when only that many values were known."""
        lost = self.values.size - known
        regressors, covariates = (
            {name: values[: values.size - lost].copy() for name, values in each.items()}
            for each in (self.regressors, self.covariates)
        )
        values, second = self.values[:known].copy(), None if self.second is None else self.second[:known].copy()
        return replace(self, values=values, future=None, regressors=regressors, covariates=covariates, second=second)
