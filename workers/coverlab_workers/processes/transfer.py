"""A series that is driven by an input."""

from functools import cached_property
from typing import TYPE_CHECKING, Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from coverlab_workers.arrays import Floats
from coverlab_workers.data.history import Future, History
from coverlab_workers.errors import InputError
from coverlab_workers.models.polynomials import drive
from coverlab_workers.processes.arima import Arima, Weights
from coverlab_workers.processes.distributions import ShockDriven
from coverlab_workers.spec import Positive

if TYPE_CHECKING:
    import pandas as pd


class TransferFunction(ShockDriven):
    """A series that follows an input named x, plus ARMA noise. The input is an independent ARMA process.

        y = (sum weights_j B^j) / (1 - sum decay_j B^j) B^delay x + noise

    A method with `regressors = "x"` is told the input's future, and is scored on futures that all share it. For any
    other method, each future has an input of its own.

    Parameters
    ----------
    weights : sequence of float, default 1
        From lag 0.
    decay : sequence of float
        From lag 1. It must be stationary.
    delay : int, default 0
    ar, ma, sigma
        As for `Arima`. They are those of the noise.
    input_ar, input_ma : sequence of float
        The same for the input.
    input_sigma : float, default 1
    errors, df, period, label
        As for `Lsar`.

    References
    ----------
    Box and Jenkins (1976), chapter 10.

    Examples
    --------
    >>> import numpy as np
    >>> import coverlab as cl
    >>> process = cl.processes.TransferFunction(weights=[2, 1], decay=0.6, delay=1, input_ar=0.7)
    >>> list(process.sample(100, np.random.default_rng(1)))
    ['y', 'x']
    """

    type = "transfer-function"
    inputs = ("x",)

    weights: Annotated[Weights, Field(min_length=1)] = (1.0,)
    decay: Weights = ()
    delay: Annotated[int, Field(ge=0, le=1000)] = 0
    ar: Weights = ()
    ma: Weights = ()
    sigma: Positive = 1.0
    input_ar: Weights = ()
    input_ma: Weights = ()
    input_sigma: Positive = 1.0

    @model_validator(mode="after")
    def _is_stationary(self) -> Self:
        for key in ("ar", "input_ar", "decay"):
            try:
                Arima(ar=getattr(self, key))
            except InputError:
                raise InputError(
                    f"{key} = {list(getattr(self, key))} is not stationary, or too nearly so. Make it smaller."
                ) from None
        return self

    def warm_up(self) -> None:
        Arima().warm_up()

    def sample(self, n: int, rng: np.random.Generator) -> "pd.DataFrame":
        """A table of `n` values of the series, y, and of its input, x."""
        import pandas as pd

        history = self.history(n, 1, rng, (), self.inputs)
        return pd.DataFrame({"y": history.values, **history.covariates})

    def simulate(self, n: int, horizon: int, rng: np.random.Generator) -> tuple[Floats, Future]:
        history = self.history(n, horizon, rng, (), ())
        assert history.future is not None
        return history.values, history.future

    def history(
        self, n: int, horizon: int, rng: np.random.Generator, regressors: tuple[str, ...], covariates: tuple[str, ...]
    ) -> History:
        noise_process, input_process, burn_in = self._parts
        noise, noise_ahead = noise_process.simulate(n, horizon, rng)
        x, x_ahead = input_process.simulate(burn_in + n, horizon, rng)
        known = x_ahead(1, rng)
        quiet = self._respond(np.append(x, np.zeros(horizon))[:, None])[burn_in:, 0]

        def future(count: int, rng: np.random.Generator) -> Floats:
            paths = quiet[n:] + noise_ahead(count, rng)
            return paths + self._respond((known if regressors else x_ahead(count, rng)).T.copy()).T

        given = dict.fromkeys(regressors, np.append(x[burn_in:], known)), dict.fromkeys(covariates, x[burn_in:])
        return History(quiet[:n] + noise, future, *given)

    def mean(self) -> float:
        return 0.0

    def _respond(self, x: Floats) -> Floats:
        return drive(x, np.append(np.zeros(self.delay), self.weights), np.array(self.decay, float), np.empty(0), 1)

    @cached_property
    def _parts(self) -> tuple[Arima, Arima, int]:
        """The noise, the input, and for how long the input acts."""
        noise = Arima(ar=self.ar, ma=self.ma, sigma=self.sigma, errors=self.errors, df=self.df)
        driver = Arima(ar=self.input_ar, ma=self.input_ma, sigma=self.input_sigma, errors=self.errors, df=self.df)
        return noise, driver, self.delay + len(self.weights) + Arima(ar=self.decay)._burn_in
