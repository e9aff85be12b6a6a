"""What every simulated process has in common."""

from abc import abstractmethod

import numpy as np

from coverlab_workers.arrays import Floats
from coverlab_workers.data.history import Future
from coverlab_workers.spec import Component, Period


class Process(Component):
    """A source of series whose futures can be drawn at will. A new process implements `simulate`."""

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

    @abstractmethod
    def simulate(self, n: int, horizon: int, rng: np.random.Generator) -> tuple[Floats, Future]:
        """A series of `n` values, and a function `future(count, rng)` that continues it `count` times.

        The futures have the shape (count, horizon). They share the series' past shocks, and take fresh ones
        from the generator that `future` is given.
        """
