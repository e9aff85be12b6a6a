"""The calibrated sieve."""

import math
from collections.abc import Sequence
from typing import Literal, Self

import numpy as np

from coverlab_workers.arrays import Floats
from coverlab_workers.data.history import History
from coverlab_workers.methods import transfer
from coverlab_workers.methods.autoregressive import Autoregressive, Differences
from coverlab_workers.methods.base import check_resamples, resample_keys, warm_up_series
from coverlab_workers.methods.forecast import Forecast, require_inexact_fit, sample_limits
from coverlab_workers.methods.inputs import Inputs, Names
from coverlab_workers.models.averaged_autoregression import AveragedAutoregression
from coverlab_workers.models.shocks import quantiles
from coverlab_workers.spec import Paths

_FUTURES = 8


class CalibratedSieve(Autoregressive):
    """A sieve bootstrap of the studentised forecast error, made to cover at its level on short series.

    Accounts for future shocks of any distribution, and for the error in the orders, the coefficients, the mean and
    the variance. It does not account for the choice of differencing or power, nor for the error in a seasonal spread.

    Parameters
    ----------
    resamples : int, default 500
        How many series are refitted. Each is given 8 futures.
    d, seasonal_d : {0, 1, 2, "auto"}, default "auto"
        How often to difference.
    spread : {"constant", "seasonal"}, optional
        By default seasonal, if there is a period.
    regressors, covariates, constant, period, transform, power, by_source, label
        As for `Sieve`.

    References
    ----------
    The method is coverlab's own. It builds on Burg (1975), Kilian (1998) and Pan and Politis (2016).

    Examples
    --------
    >>> import numpy as np
    >>> import coverlab as cl
    >>> series = np.random.default_rng(1).normal(size=50)
    >>> cl.methods.CalibratedSieve().predict(series, horizon=3, seed=1).paths.shape
    (4000, 3)
    """

    type = "calibrated-sieve"
    takes_regressors = takes_covariates = True

    resamples: Paths = 500
    d: Differences = "auto"
    seasonal_d: Differences = "auto"
    spread: Literal["constant", "seasonal"] | None = None  # type: ignore[assignment]
    regressors: Names = ()
    covariates: Names = ()

    def for_period(self, period: int) -> Self:
        period = self.period or period
        spread = self.spread or ("seasonal" if period > 1 else "constant")
        return self.model_copy(update={"period": period, "spread": spread})

    def check(self, horizon: int, levels: Sequence[float]) -> None:
        check_resamples(self.resamples, horizon, levels, _FUTURES)
        super().check(horizon, levels)

    def warm_up(self) -> None:
        super().warm_up()
        if self.regressors or self.covariates:
            CalibratedSieve(resamples=39).predict(series := warm_up_series(), covariates=series[::-1])

    def _forecast(self, history: History, horizon: int, levels: Floats, rng: np.random.Generator) -> Forecast:
        def forecast(series: Floats, inputs: Inputs) -> Forecast:
            if not inputs.labels:
                return self._without_inputs(series, horizon, levels, rng)
            fitted = transfer.fit(self, series, inputs, reluctant=True)
            return transfer.studentised(fitted, self.resamples, _FUTURES, levels, rng)

        return forecast(history.values, transfer.with_paths(history, horizon, forecast))

    def _without_inputs(self, series: Floats, horizon: int, levels: Floats, rng: np.random.Generator) -> Forecast:
        count = self.resamples
        differencing, details = self._differencing(series, reluctant=True)
        orders, seasonal_orders = self._candidates(series.size, differencing.lost)
        w = differencing.apply_for_fit(series)
        model = AveragedAutoregression(orders[-1], seasonal_orders[-1], self._period, self._has_mean(differencing))
        estimates = model.fit(w)
        fit = model.coefficients(estimates)
        residuals, scales = self._standardise(fit.residuals(w), horizon)
        require_inexact_fit(residuals, series)
        shocks, non_normal = quantiles(residuals, count * _FUTURES)

        # Take the bias-corrected model as the truth, and find the method's errors on resamples of it.
        pilot_key, key = resample_keys(rng)
        truth = model.unbiased(estimates, shocks, w.size, pilot_key)
        resampled = model.refit(truth.resamples(shocks, w.size, count, key), count)
        refits = model.coefficients(resampled)
        from_own_end = truth.repeated(count).expect(resampled.ends, horizon) - refits.expect(resampled.ends, horizon)
        from_observed_end = truth.expect(w - fit.mean, horizon) - refits.expect(w - fit.mean, horizon)
        # Errors from a resample's own end keep their link to its scale. They are resized to those at the observed end.
        misses = differencing.accumulate(from_own_end)
        misses *= _root_mean_square(differencing.accumulate(from_observed_end)) / _root_mean_square(misses)
        # Every horizon gets each quantile once, which leaves little to chance.
        future = truth.colour(rng.permuted(np.tile(shocks, (horizon, 1)), axis=1) * scales[:, None])
        errors = _total_error(differencing.accumulate(future), misses, non_normal)

        # Studentise. Quantiles that follow the residuals allow for their own error, so there less of it is needed.
        gains = [np.square(differencing.accumulate(each.responses(horizon))).cumsum(axis=0) for each in (refits, fit)]
        sigmas = np.maximum(resampled.sigma / residuals.std(), 1e-3)
        errors /= (_shrink(np.sqrt(gains[0] / gains[1]), non_normal / 2) * _shrink(sigmas, non_normal))[:, None]

        point = differencing.undo(series, fit.expect(w, horizon))
        paths = point + errors.reshape(horizon, -1)
        lower, upper = sample_limits(paths, levels)
        details["non_normal"] = non_normal
        return Forecast(point=point[:, 0], lower=lower, upper=upper, levels=levels, details=details, paths=paths.T)


def _root_mean_square(misses: Floats) -> Floats:
    return np.sqrt(np.square(misses).mean(axis=1, keepdims=True)) + 1e-300


def _shrink(scales: Floats, share: float) -> Floats:
    """Shrink the resamples' scales by that share towards their geometric mean."""
    logs = np.log(scales)
    return np.exp(logs - share * (logs - logs.mean(axis=-1, keepdims=True)))


def _total_error(future: Floats, misses: Floats, share: float) -> Floats:
    """The future's part of the error plus the estimates' part, by horizon, future and resample.

    Residuals are shocks blurred by estimation error, so adding that again would blur a sharp edge twice. A `share`
    of it widens the future's part instead, which keeps the variance and spares the shape.
    """
    centre = misses.mean(axis=1, keepdims=True)
    future *= np.sqrt(1 + share * misses.var(axis=1, keepdims=True) / future.var(axis=1, keepdims=True))
    return future.reshape(len(future), _FUTURES, -1) + (centre + (misses - centre) * math.sqrt(1 - share))[:, None]
