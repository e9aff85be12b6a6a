"""The quick models that `auto` combines."""

import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from coverlab_workers.arrays import Floats
from coverlab_workers.diagnostics.stationarity import choose_differencing
from coverlab_workers.errors import SeriesError, no_forecast_errors
from coverlab_workers.kernels.filters import autoregress
from coverlab_workers.models.arima import ArimaFit, Differenced, Orders, fit_arima
from coverlab_workers.models.arima_search import rank_arima
from coverlab_workers.models.differencing import Differencing
from coverlab_workers.models.smoothing import Form, SmoothingFit, fit_smoothing

# Longer seasons are left to the seasonal indices and the autoregression.
_LONGEST_ARIMA_SEASON = 24
# On more values a seasonal search would take seconds, and they can carry a generous model without one.
_LONGEST_SEARCH = 400


@dataclass(frozen=True)
class Member:
    """`residuals` end where the series does. `responses` are the effects of a shock, by lag."""

    point: Floats
    error: Floats
    residuals: Floats
    responses: Floats
    parameters: int

    def past_errors(self, count: int, steps: int) -> Floats:
        """Its errors on the last `count` values, from 1 to `steps` steps ahead. NaN before its first residual."""
        padded = np.append(np.full(steps - 1, np.nan), self.residuals)[-count - steps + 1 :]
        lagged = np.lib.stride_tricks.sliding_window_view(padded, count)[::-1]
        return (lagged * self.responses[:steps, None]).cumsum(axis=0)


def fit_members(series: Floats, season: Floats, period: int) -> dict[str, Member]:
    """Those that can be fitted. `season` has the seasonal indices, over the series and the horizon."""
    n, horizon = series.size, season.size - series.size
    adjusted, ahead = series - season[:n], season[n:]

    def smoothing(fit: SmoothingFit) -> Member:
        point, error = fit.forecast(horizon)
        return Member(point + ahead, error, fit.residuals, fit.responses(horizon), fit.estimated)

    def arima(fit: ArimaFit, season: Floats | float) -> Member:
        (point, error), m, k = fit.forecast(horizon), fit.differences.size, sum(fit.orders)
        return Member(point + season, error * math.sqrt(m / (m - k)), fit.residuals, fit.responses(horizon), k)

    def theta() -> Member:
        """Simple smoothing with half the slope of the trend line (Hyndman and Billah 2003)."""
        fit = fit_smoothing(adjusted, Form("none", "none"), 1, {})
        weight, slope = max(fit.parameters["level_weight"], 1e-3), np.polyfit(range(n), adjusted, 1)[0]
        simple, lag = smoothing(fit), (1 - (1 - weight) ** n) / weight
        return replace(simple, point=simple.point + slope / 2 * (np.arange(horizon) + lag))

    def searched(values: Floats, period: int) -> ArimaFit:
        return rank_arima(values, choose_differencing(values, period), None, "ml")[0]

    def given(values: Floats, d: int, seasonal_d: int, orders: Orders) -> ArimaFit:
        return fit_arima(values, Differencing(d, seasonal_d, period if seasonal_d else 1), orders, "ml")

    def seasonal() -> ArimaFit:
        if n <= _LONGEST_SEARCH:
            return searched(series, period)
        return Differenced(series, Differencing(0, 1, period)).fit(Orders(2, 1, 1, 1, False), "ml", np.zeros(5))

    makers: dict[str, Callable[[], Member]] = {
        "theta": theta,
        "damped": lambda: smoothing(fit_smoothing(adjusted, Form("damped", "none"), 1, {})),
        "drift": lambda: arima(given(adjusted, 1, 0, Orders(0, 1, 0, 0, True)), ahead),
        "arima": lambda: arima(searched(adjusted, 1), ahead),
        "stationary": lambda: arima(given(adjusted, 0, 0, Orders(1, 1, 0, 0, True)), ahead),
    }
    if 1 < period <= _LONGEST_ARIMA_SEASON:
        makers["seasonal_arima"] = lambda: arima(seasonal(), 0.0)
        makers["airline"] = lambda: arima(given(series, 1, 1, Orders(0, 1, 0, 1, False)), 0.0)
    if period > 1 and n >= max(200, 4 * period):
        makers["lags"] = lambda: _autoregression(adjusted, ahead, period)
    members = {}
    for name, make in makers.items():
        with contextlib.suppress(SeriesError):
            member = make()
            if np.isfinite(member.point + member.error).all() and member.error[0] > 1e-12 * np.abs(series).max():
                members[name] = member
    if not members:
        raise no_forecast_errors("the series repeats exactly")
    return members


def _autoregression(adjusted: Floats, ahead: Floats, period: int) -> Member:
    """By least squares, on the latest values and on those around the same time of up to seven earlier cycles."""
    n, horizon = adjusted.size, ahead.size
    cycles = np.arange(min(7, n // (4 * period)) + 1)
    lags = np.unique([1, 2, 3, 4, period - 1, period + 2, *(period * cycles[1:]), *(period * cycles + 1)])
    centred = adjusted - adjusted.mean()
    x, y = centred[np.arange(lags[-1], n)[:, None] - lags], centred[lags[-1] :]
    weights = np.zeros(lags[-1])
    weights[lags - 1] = np.linalg.lstsq(x, y, rcond=1e-8)[0]
    residuals = y - x @ weights[lags - 1]
    path, responses = np.append(centred, np.zeros(horizon))[:, None], np.eye(horizon, 1)
    autoregress(path, weights, 1, n)
    autoregress(responses, weights, 1, 0)
    if not np.abs(responses).max() < 20:
        raise SeriesError("the autoregression is explosive")
    variance = residuals @ residuals / (y.size - lags.size)
    error = np.sqrt(variance * np.square(responses).cumsum())
    return Member(path[n:, 0] + adjusted.mean() + ahead, error, residuals, responses[:, 0], lags.size)
