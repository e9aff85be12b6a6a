"""What every simulated process has in common."""

from abc import abstractmethod
from typing import ClassVar

import numpy as np

from coverlab_workers.arrays import Floats
from coverlab_workers.data.history import Future, History
from coverlab_workers.spec import Component, Period


class Process(Component):
    """A source of series whose futures can be drawn at will. A new process implements `simulate`."""

    # Whether it has two series, and the names of the variables that it has beside them.
    joint: ClassVar[bool] = False
    inputs: ClassVar[tuple[str, ...]] = ()

    period: Period = 1

    def check(self) -> None:
        """Raise `InputError` if its arguments are valid as a base for `vary`, but cannot be run as they are."""

    # True values, for inference studies. None is for what the process lacks, or does not know.

    def mean(self) -> float | None:
        return None

    def autocovariances(self, count: int) -> Floats | None:
        """The first `count` autocovariances, from lag 0."""
        return None

    def conditional_mean(self, last: float) -> float | None:
        """The mean of the next value, given the last one alone."""
        return None

    def history(
        self, n: int, horizon: int, rng: np.random.Generator, regressors: tuple[str, ...], covariates: tuple[str, ...]
    ) -> History:
        """A draw for a method that takes those of its `inputs`."""
        return History(*self.simulate(n, horizon, rng))

    @abstractmethod
    def simulate(self, n: int, horizon: int, rng: np.random.Generator) -> tuple[Floats, Future]:
        """A series of `n` values, and a function `future(count, rng)` that continues it `count` times.

        The futures have the shape (count, horizon). They share the series' past shocks, and take fresh ones
        from the generator that `future` is given.
        """
