"""What a method is given."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np

from coverlab_workers.arrays import Floats

Future = Callable[[int, np.random.Generator], Floats]
"""Given a count and a generator: that many continuations of one series, a row each."""


@dataclass(frozen=True)
class History:
    """An observed series up to its origin, with NaN for gaps. Nothing later of it is in here.

    `regressors` are known in advance, so each runs on over the horizon. `covariates` end at the origin.
    `cases` are from before the series, by variable and by steps from their response.
    `steps` are the horizons that are wanted, if not all are: a method may leave the others NaN.
    `future` is the true process, where that is known. Only the oracle may use it.
    """

    values: Floats
    future: Future | None = None
    regressors: Mapping[str, Floats] = field(default_factory=dict)
    covariates: Mapping[str, Floats] = field(default_factory=dict)
    cases: Mapping[tuple[str, int], Floats] = field(default_factory=dict)
    steps: tuple[int, ...] | None = None

    def until(self, known: int) -> "History":
        """As it stood when only that many values were known."""
        lost = self.values.size - known
        regressors, covariates = (
            {name: values[: values.size - lost].copy() for name, values in each.items()}
            for each in (self.regressors, self.covariates)
        )
        return History(self.values[:known].copy(), None, regressors, covariates, self.cases, self.steps)
