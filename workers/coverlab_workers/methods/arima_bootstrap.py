"""Bootstraps of a seasonal ARIMA model."""

import math
from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from coverlab_workers.arrays import Floats
from coverlab_workers.data.history import History
from coverlab_workers.kernels import arma_forecast
from coverlab_workers.kernels.resampling import resample
from coverlab_workers.methods.base import check_resamples, resample_keys, warm_up_series
from coverlab_workers.methods.box_jenkins import BoxJenkins
from coverlab_workers.methods.forecast import Forecast, sample_limits
from coverlab_workers.models import arima_refits
from coverlab_workers.models.arima import ArimaFit
from coverlab_workers.spec import Paths


class ArimaBootstrap(BoxJenkins):
    """A seasonal ARIMA model is refitted to each resample, and continues the observed series.

    Accounts for future shocks of any distribution, for the finite past, and for the error in the coefficients and
    the mean. It does not account for the choice of orders, differencing or power.

    Parameters
    ----------
    resamples : int, default 1000
    order, seasonal_order, estimator, constant, spread, period, transform, power, by_source, label
        As for `BoxJenkins`.
    regressors, covariates, input_lags
        These belong to `BoxJenkins` alone, and are refused.

    References
    ----------
    Pascual, Romo and Ruiz (2004).

    Examples
    --------
    >>> import numpy as np
    >>> import coverlab as cl
    >>> walk = np.random.default_rng(1).normal(size=60).cumsum()
    >>> cl.methods.ArimaBootstrap(order=(0, 1, 1), resamples=199).predict(walk, horizon=2).paths.shape
    (199, 2)
    """

    type = "arima-bootstrap"
    takes_regressors = takes_covariates = False
    # The name, in `details`, of the count of refits that cannot be trusted.
    doubts: ClassVar[str] = "unconverged_refits"

    resamples: Paths = 1000

    def check(self, horizon: int, levels: Sequence[float]) -> None:
        check_resamples(self.resamples, horizon, levels)
        super().check(horizon, levels)

    def warm_up(self) -> None:
        type(self)(order=(0, 1, 1), resamples=39).predict(warm_up_series())

    def _forecast(self, history: History, horizon: int, levels: Floats, rng: np.random.Generator) -> Forecast:
        fit = self._fit(history.values)
        n = fit.differences.size
        residuals, scales = self._standardise(fit.residuals * math.sqrt(n / (n - sum(fit.orders))), horizon)
        past_key, future_key = resample_keys(rng)
        values, means, doubtful = self._refit(fit, residuals, past_key)
        shocks = resample(residuals, future_key, 0, np.empty(horizon * self.resamples)).reshape(horizon, -1)
        ahead = arma_forecast.continue_series(values, means, fit.shape, fit.differences, shocks * scales[:, None])
        paths = fit.differencing.undo(history.values, ahead)
        lower, upper = sample_limits(paths, levels)
        point, details = fit.forecast(horizon)[0], {**self._details(fit), self.doubts: doubtful}
        return Forecast(point=point, lower=lower, upper=upper, levels=levels, details=details, paths=paths.T)

    def _refit(self, fit: ArimaFit, residuals: Floats, key: np.uint64) -> arima_refits.Refits:
        return arima_refits.by_search(fit, self.estimator, residuals, self.resamples, key)


class KreissFranke(ArimaBootstrap):
    """The ARMA bootstrap in which a refit is one linear step from the first estimate, with no search.

    Accounts for the same as `ArimaBootstrap`.

    Parameters
    ----------
    resamples, order, seasonal_order, estimator, constant, spread, period, transform, power, by_source, ...
        As for `ArimaBootstrap`.

    References
    ----------
    Kreiss and Franke (1992), with least squares as the M-estimator.

    Examples
    --------
    >>> import numpy as np
    >>> import coverlab as cl
    >>> series = np.random.default_rng(1).normal(size=60)
    >>> cl.methods.KreissFranke(order=(1, 0, 1)).predict(series, horizon=2).paths.shape
    (1000, 2)
    """

    type = "kreiss-franke"
    doubts = "explosive_refits"

    def _refit(self, fit: ArimaFit, residuals: Floats, key: np.uint64) -> arima_refits.Refits:
        return arima_refits.by_one_step(fit, residuals, self.resamples, key)
