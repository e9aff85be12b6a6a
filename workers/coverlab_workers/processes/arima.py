"""The seasonal ARIMA process."""

import math
from functools import cached_property
from typing import Annotated, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from coverlab_workers import limits
from coverlab_workers.arrays import Floats
from coverlab_workers.data.history import Future
from coverlab_workers.errors import InputError
from coverlab_workers.models.differencing import Differencing
from coverlab_workers.models.polynomials import drive, multiply, persistence
from coverlab_workers.processes.stresses import Stressed
from coverlab_workers.spec import Positive, as_tuple

Weights = Annotated[tuple[float, ...], Field(max_length=200), BeforeValidator(as_tuple)]
Differences = Annotated[int, Field(ge=0, le=2)]


class Arima(Stressed):
    """An ARIMA process, plain or seasonal.

    With w the series after `d` plain and `seasonal_d` seasonal differences, and s the period,

        (1 - sum ar_j B^j) (1 - sum seasonal_ar_j B^js) w = constant
            + (1 + sum ma_j B^j) (1 + sum seasonal_ma_j B^js) sigma e.

    w starts in its stationary state, and an integrated series starts from zero.

    Parameters
    ----------
    ar, ma, seasonal_ar, seasonal_ma : sequence of float
        With the signs of R and statsmodels. Both AR factors must be stationary.
    d, seasonal_d : {0, 1, 2}
    period : int, default 1
        Also the default period of the methods that are tried on it.
    constant : float, default 0
    sigma : float, default 1
        The standard deviation of the shocks.
    log : bool, default False
        The model is that of the series' logarithm.
    errors : {"normal", "t", "exponential", "chi2", "uniform", "contaminated"}
        The law of e, scaled to mean 0 and variance 1.
    df : float, optional
        The degrees of freedom of "t". Where `errors` is varied, the other laws ignore it.
    garch : (alpha, beta), optional
        GARCH(1, 1) shocks: their variance is 1 - alpha - beta + alpha e^2 + beta times its last value.
    seasonal_sigma : sequence of float, optional
        A factor on `sigma` for each season. The first observed value is in the first season.
    outliers : float, default 0
        The chance that a value, observed or future, is moved up or down. It leaves no trace on later values.
    outlier_size : float, default 5
        By how many times `sigma`.
    label : str, optional

    Examples
    --------
    >>> import numpy as np
    >>> import coverlab as cl
    >>> rng = np.random.default_rng(1)
    >>> series, future = cl.processes.Arima(ma=[-0.3, 0.7]).simulate(100, 3, rng)
    >>> series.shape, future(500, rng).shape
    ((100,), (500, 3))
    """

    type = "arima"

    ar: Weights = ()
    ma: Weights = ()
    d: Differences = 0
    seasonal_ar: Weights = ()
    seasonal_ma: Weights = ()
    seasonal_d: Differences = 0
    constant: float = 0.0
    sigma: Positive = 1.0
    log: bool = False

    @model_validator(mode="after")
    def _is_well_posed(self) -> Self:
        if self.period == 1 and (self.seasonal_ar or self.seasonal_ma or self.seasonal_d):
            raise InputError("seasonal terms need a period above 1. Add one: period = 12.")
        for key, cure in (("ar", "d"), ("seasonal_ar", "seasonal_d")):
            weights = getattr(self, key)
            if (root := persistence(weights)) >= 1 - 1e-7:
                raise InputError(
                    f"{key} = {list(weights)} is not stationary: it has a root of modulus {1 / root:.4g}, and "
                    f"all must be above 1. Make the coefficients smaller; for a unit root, use {cure} = 1."
                )
        if self._burn_in > limits.LENGTH:
            raise InputError(
                f"the process is so near to a unit root that it would need {self._burn_in:,} values to become "
                "stationary. Make the coefficients smaller, or use d or seasonal_d."
            )
        return self

    def warm_up(self) -> None:
        Arima(garch=(0.1, 0.1)).simulate(2, 1, np.random.default_rng(0))

    def simulate(self, n: int, horizon: int, rng: np.random.Generator) -> tuple[Floats, Future]:
        # The process is linear: a future is the path that no further shock would give, plus the response
        # to its own shocks.
        past, variance = self._stressed(rng, -self._burn_in, self._burn_in + n, np.ones(1))
        quiet = np.concatenate([past, np.zeros((horizon, 1))])
        path = self._integrate(self._filter(quiet)[self._burn_in :] + self._mean)

        def future(count: int, rng: np.random.Generator) -> Floats:
            response = self._integrate(self._filter(self._stressed(rng, n, horizon, variance.repeat(count))[0]))
            return self._observe(path[n:] + response, rng).T

        return self._observe(path[:n, 0].copy(), rng), future

    def mean(self) -> float | None:
        return None if self.d or self.seasonal_d or self.log else self._mean

    def autocovariances(self, count: int) -> Floats | None:
        if self.mean() is None or self.seasonal_sigma:
            return None
        impulse = np.zeros((2 * self._burn_in + count + 1, 1))
        impulse[0] = 1.0
        responses = self._filter(impulse)[:, 0]
        found = np.array([responses[lag:] @ responses[: responses.size - lag] for lag in range(count)])
        found[0] += self.outliers * (self.outlier_size * self.sigma) ** 2
        return found

    def conditional_mean(self, last: float) -> float | None:
        """It is linear for an AR(1), and for any Gaussian process."""
        markov = len(self.ar) <= 1 and not (self.ma or self.seasonal_ar or self.seasonal_ma)
        covariances = self.autocovariances(2)
        if covariances is None or self.outliers or not (markov or (self.errors == "normal" and not self.garch)):
            return None
        return self._mean + float(covariances[1] / covariances[0]) * (last - self._mean)

    @property
    def _mean(self) -> float:
        return self.constant / ((1 - sum(self.ar)) * (1 - sum(self.seasonal_ar)))

    @cached_property
    def _burn_in(self) -> int:
        """Long enough for the start to leave less than 1e-8 of itself."""
        length = len(self.ma) + len(self.seasonal_ma) * self.period + self._garch_burn_in
        for weights, stride in ((self.ar, 1), (self.seasonal_ar, self.period)):
            if root := persistence(weights):
                length += stride * (len(weights) + math.ceil(math.log(1e-8) / math.log(root)))
        return length

    def _filter(self, shocks: Floats) -> Floats:
        ma_side = self.sigma * multiply(self.ma, self.seasonal_ma, self.period)
        return drive(shocks, ma_side, np.array(self.ar, float), np.array(self.seasonal_ar, float), self.period)

    def _integrate(self, w: Floats) -> Floats:
        return Differencing(self.d, self.seasonal_d, self.period).accumulate(w)

    def _observe(self, x: Floats, rng: np.random.Generator) -> Floats:
        x = x + self.sigma * self._outliers(rng, x.shape) if self.outliers else x
        return np.exp(x) if self.log else x
