"""The sieve bootstrap."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from coverlab_workers.arrays import Floats
from coverlab_workers.data.history import History
from coverlab_workers.errors import InputError
from coverlab_workers.methods import transfer
from coverlab_workers.methods.autoregressive import Bootstrap, Fitted
from coverlab_workers.methods.base import warm_up_series
from coverlab_workers.methods.forecast import Forecast
from coverlab_workers.methods.inputs import Inputs, Names
from coverlab_workers.models.autoregression import Coefficients, Estimator


class Sieve(Bootstrap):
    """The sieve bootstrap: approximate the series by an autoregression, and resample its residuals.

    Accounts for future shocks of any distribution and, with `refit`, for the error in the coefficients. It
    does not account for the choice of orders, differencing or power, nor for the error in the mean of a
    series that is not differenced.

    Parameters
    ----------
    resamples : int, default 1000
    refit : bool, default True
        Estimate the coefficients again in each resample. False is the conditional bootstrap of Cao (1997).
    estimator : {"yule-walker", "least-squares"}, optional
        By default Yule-Walker, or least squares if the sieve is seasonal or has inputs.
    criterion : {"aicc", "aic", "bic"}
        Chooses the orders.
    order, seasonal_order : int, optional
        Fix an autoregressive order instead.
    d, seasonal_d : {0, 1, 2, "auto"}, default 0
        How often to difference.
    constant : bool, optional
        Whether the differenced series has a mean. By default it has, unless it is differenced twice or more.
    regressors : str or list of str, optional
        Other variables that drive the series, and whose future is known.
    covariates : str or list of str, optional
        Likewise, but their future is not known. It is forecast in each resample.
    spread : {"constant", "seasonal"}
        Whether the shocks are larger in some seasons than in others.
    period : int, optional
        By default that of the dates or the process. Above 1 the sieve is seasonal; 1 makes it plain.
    transform : {"none", "log", "box-cox"}
    power : float, optional
        The Box-Cox power. By default it is chosen from the series.
    by_source : dict, optional
        In a study: other values of these parameters for some sources, as {source: {parameter: value}}.
    label : str, optional

    References
    ----------
    Quispe Vargas (2006), section 4.3.

    Examples
    --------
    >>> import numpy as np
    >>> import coverlab as cl
    >>> series = np.random.default_rng(1).normal(size=100)
    >>> forecast = cl.methods.Sieve().predict(series, horizon=3, levels=[0.8, 0.95], seed=1)
    >>> forecast.lower.shape, forecast.paths.shape
    ((3, 2), (1000, 3))
    """

    type = "sieve"
    takes_regressors = takes_covariates = True

    refit: bool = True
    regressors: Names = ()
    covariates: Names = ()

    def check(self, horizon: int, levels: Sequence[float]) -> None:
        super().check(horizon, levels)
        if self.estimator == "yule-walker" and (self.regressors or self.covariates):
            raise InputError("a sieve with inputs is fitted by least squares. Remove `estimator`.")

    def warm_up(self) -> None:
        super().warm_up()
        if self.regressors or self.covariates:
            Sieve(resamples=39).predict(series := warm_up_series(), covariates=series[::-1])

    def _forecast(self, history: History, horizon: int, levels: Floats, rng: np.random.Generator) -> Forecast:
        def forecast(series: Floats, inputs: Inputs, orders: Any = (None, None)) -> Forecast:
            fitted = transfer.fit(self, series, inputs, orders, self.criterion)
            return transfer.plain(fitted, self.resamples, self.refit, levels, rng)

        if not (history.regressors or history.covariates):
            return super()._forecast(history, horizon, levels, rng)
        inputs = transfer.with_paths(history, horizon, forecast)
        return forecast(history.values, inputs, (self.order, self.seasonal_order))

    def _default_estimator(self, period: int) -> Estimator:
        return "least-squares" if period > 1 or self.regressors or self.covariates else "yule-walker"

    def _continue(self, fitted: Fitted, shocks: Floats, key: np.uint64) -> tuple[Floats, Coefficients]:
        w, fit = fitted.differences, fitted.fit
        if not self.refit:
            fits = fit.repeated(self.resamples)
        else:
            resamples = fit.resamples(fitted.residuals, w.size, self.resamples, key)
            fits = fitted.model.refit(fit, resamples, self.resamples)[0]
            # The published algorithm keeps the observed mean. But the mean of differences is a drift, whose
            # error grows with the horizon, so there each resample keeps its own.
            if not fitted.differencing.times:
                fits.mean.fill(fit.mean[0])
        return fits.extend(w, shocks), fits
