"""The sieve bootstraps of a series that has inputs."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from coverlab_workers.arrays import Floats
from coverlab_workers.data.history import History
from coverlab_workers.errors import SeriesError, no_forecast_errors
from coverlab_workers.kernels.resampling import resample
from coverlab_workers.methods.autoregressive import Autoregressive
from coverlab_workers.methods.base import resample_keys
from coverlab_workers.methods.forecast import Forecast, require_inexact_fit, sample_limits
from coverlab_workers.methods.inputs import Inputs, about_covariate
from coverlab_workers.models.autoregression import Criterion
from coverlab_workers.models.differencing import Differencing
from coverlab_workers.models.shocks import quantiles
from coverlab_workers.models.transfer import Estimates, TransferModel

_VALUES_PER_TERM = 3


class Fitted(NamedTuple):
    """`inputs` are differenced. `residuals` and `scales` are as a method standardises them."""

    series: Floats
    differencing: Differencing
    inputs: Inputs
    model: TransferModel
    fit: Estimates
    residuals: Floats
    scales: Floats
    details: dict[str, Any]

    def forecast(self, ahead: Floats, refits: Estimates, levels: Floats) -> Forecast:
        """From paths of the next differences."""
        paths = self.differencing.undo(self.series, ahead)
        point = self.differencing.undo(self.series, self.model.extend(self.fit, self.inputs.expected[:, :, None]))
        lower, upper = sample_limits(paths, levels)
        details = self.details | {"explosive_refits": int(refits.noise.explosive.sum())}
        return Forecast(point=point[:, 0], lower=lower, upper=upper, levels=levels, details=details, paths=paths.T)


def with_paths(history: History, horizon: int, forecast: Callable[[Floats, Inputs], Forecast]) -> Inputs:
    """Each covariate is forecast from its own past and the inputs before it, so their paths move together."""
    inputs = Inputs.known(history, horizon)
    for name, values in history.covariates.items():
        with about_covariate(name, values):
            found = forecast(values, inputs)
        assert found.paths is not None
        inputs = inputs.joined(name, values, found.point, found.paths.T)
    return inputs


def fit(
    method: Autoregressive,
    series: Floats,
    inputs: Inputs,
    orders: tuple[int | None, int | None] = (None, None),
    criterion: Criterion = "aicc",
    *,
    reluctant: bool = False,
) -> Fitted:
    """The inputs are differenced as the series is."""
    is_chosen = "auto" in (method.d, method.seasonal_d)
    if is_chosen:
        require_inexact_fit(left := inputs.unexplained(series), series)
    differencing, details = method._differencing(left if is_chosen else series, reluctant=reluctant)
    plain, seasonal = method._candidates(series.size, differencing.lost, *orders)
    w, has_mean = differencing.apply_for_fit(series), method._has_mean(differencing)
    if w.size < _VALUES_PER_TERM * (len(inputs.labels) + has_mean):
        raise SeriesError(f"the series is too short for {len(inputs.labels)} inputs. Use fewer, or give more data")
    inputs.require_separable(differencing, has_mean)
    inputs = inputs.differenced(differencing)
    model = TransferModel(w, inputs.past, method._period, has_mean)
    p, seasonal_p = model.choose(*_affordable(model, w.size, method._period, plain, seasonal), criterion)
    found = model.fit(p, seasonal_p)
    residuals, scales = method._standardise(model.residuals(found), inputs.expected.shape[1])
    if residuals @ residuals < 1e-16 * residuals.size:  # normal equations keep only half of the digits
        raise no_forecast_errors("the model fits the series exactly")
    # The fit has made the residuals smaller than the shocks.
    residuals = residuals * np.sqrt(residuals.size / (residuals.size - model.terms(p) - seasonal_p))
    details |= {"p": p, **({"seasonal_p": seasonal_p} if method._period > 1 else {})}
    details["explosive_fit"] = bool(found.noise.explosive[0])
    return Fitted(series, differencing, inputs, model, found, residuals, scales, details)


def _affordable(
    model: TransferModel, n: int, period: int, plain: Sequence[int], seasonal: Sequence[int]
) -> tuple[Sequence[int], Sequence[int]]:
    def fits(p: int, seasonal_p: int) -> bool:
        return _VALUES_PER_TERM * (model.terms(p) + seasonal_p) <= n - p - seasonal_p * period

    # A season is of little use without room for a lag or two beside it.
    seasonal = [each for each in seasonal if fits(plain[:3][-1], each)] or seasonal[:1]
    if not (plain := [each for each in plain if fits(each, seasonal[-1])]):
        raise SeriesError("the series is too short for these orders and inputs. Lower the orders, or use fewer inputs")
    return plain, seasonal


def plain(fitted: Fitted, count: int, refit: bool, levels: Floats, rng: np.random.Generator) -> Forecast:
    """Each refit continues the observed series, with its own shocks and its own path of the covariates."""
    model, horizon, (past_key, future_key) = fitted.model, fitted.scales.size, resample_keys(rng)
    refits = model.refit(fitted.fit, fitted.residuals, count, past_key) if refit else _tiled(model, fitted.fit, count)
    shocks = resample(fitted.residuals, future_key, 0, np.empty(horizon * count)).reshape(horizon, -1)
    return fitted.forecast(model.extend(refits, fitted.inputs.paths, shocks * fitted.scales[:, None]), refits, levels)


def studentised(fitted: Fitted, count: int, futures: int, levels: Floats, rng: np.random.Generator) -> Forecast:
    """Take the fit as the truth, and add to its forecast the errors that the refits make, each in its own scale."""
    model, fit, horizon, paths = fitted.model, fitted.fit, fitted.scales.size, fitted.inputs.paths
    shocks, non_normal = quantiles(fitted.residuals, count * futures)
    refits = model.refit(fit, shocks, count, resample_keys(rng)[0])
    expected = model.extend(_tiled(model, fit, count * futures), paths)
    future = fit.noise.colour(rng.permuted(np.tile(shocks, (horizon, 1)), axis=1) * fitted.scales[:, None])
    errors = expected + model.scale * future - model.extend(_tiled(model, refits, futures), paths)
    sizes = [
        sigma * np.sqrt(np.square(fitted.differencing.accumulate(each.noise.responses(horizon))).cumsum(axis=0))
        for each, sigma in ((fit, shocks.std()), (refits, np.maximum(refits.sigma, 1e-3 * shocks.std())))
    ]
    errors = fitted.differencing.accumulate(errors) * np.tile(sizes[0] / sizes[1], futures)
    errors = fitted.differencing.apply(np.vstack([np.zeros((fitted.differencing.lost, errors.shape[1])), errors]))
    fitted.details["non_normal"] = non_normal
    return fitted.forecast(expected + errors, refits, levels)


def _tiled(model: TransferModel, estimates: Estimates, times: int) -> Estimates:
    return model.unpack(np.tile(estimates.values, times), len(estimates.noise.ar))
