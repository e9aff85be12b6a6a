"""Autoregressions with two regimes."""

from functools import cached_property
from typing import Annotated, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from coverlab_workers.arrays import Floats
from coverlab_workers.data.history import Future
from coverlab_workers.errors import InputError
from coverlab_workers.kernels.nonlinear import two_regimes
from coverlab_workers.processes.distributions import ShockDriven
from coverlab_workers.spec import Positive, as_tuple

Weights = Annotated[tuple[float, ...], Field(min_length=1, max_length=50), BeforeValidator(as_tuple)]
_BURN_IN = 1000


class ThresholdAr(ShockDriven):
    """An autoregression whose coefficients depend on which side of a threshold a past value lies (Tong 1983).

    Parameters
    ----------
    below, above : float or sequence of float
        The coefficients where the value `delay` steps back is at or below the threshold, and above it.
    threshold : float, default 0
    delay : int, default 1
    sigma, errors, df, period, label
        As for `Arima`.

    Examples
    --------
    >>> import coverlab as cl
    >>> cl.processes.ThresholdAr(below=[-0.7], above=[0.5]).conditional_mean(-2.0)
    1.4
    """

    type = "threshold-ar"

    below: Weights
    above: Weights
    threshold: float = 0.0
    delay: Annotated[int, Field(ge=1, le=50)] = 1
    sigma: Positive = 1.0

    @model_validator(mode="after")
    def _is_stable(self) -> Self:
        if self._order == 1:  # Petruccelli and Woolford (1984)
            stable = max(self.below[0], self.above[0], self.below[0] * self.above[0]) < 1
        else:
            # No rule is known, so it is started far out and left without shocks.
            starts = 1e6 * (1 + abs(self.threshold)) * np.random.default_rng(0).normal(size=(self._order, 32))
            stable = np.abs(self._run(starts, np.zeros((_BURN_IN, 32)))[-1]).max() < np.abs(starts).max() / 100
        if not stable:
            raise InputError("with these coefficients the process explodes or wanders. Make them smaller.")
        return self

    def warm_up(self) -> None:
        self.simulate(2, 1, np.random.default_rng(0))

    def simulate(self, n: int, horizon: int, rng: np.random.Generator) -> tuple[Floats, Future]:
        path = self._run(np.zeros((self._order, 1)), self.sigma * self._shocks(rng, (_BURN_IN + n, 1)))

        def future(count: int, rng: np.random.Generator) -> Floats:
            start = path[-self._order :].repeat(count, axis=1)
            return self._run(start, self.sigma * self._shocks(rng, (horizon, count))).T

        return path[-n:, 0].copy(), future

    def conditional_mean(self, last: float) -> float | None:
        return float(self._run(np.array([[last]], float), np.zeros((1, 1)))[0, 0]) if self._order == 1 else None

    @cached_property
    def _order(self) -> int:
        return max(len(self.below), len(self.above), self.delay)

    def _width(self) -> float:
        return 0.0

    def _run(self, start: Floats, shocks: Floats) -> Floats:
        x = np.concatenate([start, shocks])
        below, above = (
            np.pad(np.array(each, float), (0, self._order - len(each))) for each in (self.below, self.above)
        )
        two_regimes(x, self._order, below, above, self.delay, float(self.threshold), self._width())
        return x[self._order :]


class SmoothAr(ThresholdAr):
    """The logistic smooth-transition autoregression (Teräsvirta 1994).

    The share of `above` in the coefficients is 1 / (1 + exp(-(x - threshold) / width)), for the value x `delay` back.

    Parameters
    ----------
    width : float, default 0.5
    below, above, threshold, delay, sigma, errors, df, period, label
        As for `ThresholdAr`.

    Examples
    --------
    >>> import coverlab as cl
    >>> cl.processes.SmoothAr(below=0.0, above=0.5, threshold=1.0).conditional_mean(1.0)
    0.25
    """

    type = "smooth-ar"

    width: Positive = 0.5

    def _width(self) -> float:
        return float(self.width)
