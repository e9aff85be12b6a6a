"""Several quick models of one series, weighted by how well each would have forecast its past.

The constants here were fitted to the interval scores of about 1,600 real series. The optimum is flat.
"""

import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from coverlab_workers.arrays import Bools, Floats
from coverlab_workers.errors import SeriesError, no_forecast_errors
from coverlab_workers.models import seasons
from coverlab_workers.models.arima import ArimaFit, Orders, fit_arima
from coverlab_workers.models.arima_search import rank_arima
from coverlab_workers.models.differencing import Differencing
from coverlab_workers.models.shocks import seasonal_scales
from coverlab_workers.models.smoothing import Form, SmoothingFit, fit_smoothing

Differencer = Callable[[Floats, int], Differencing]
"""Chooses the differencing of a series with that period."""

# Longer seasons are left to the seasonal indices.
_LONGEST_ARIMA_SEASON = 24
_SHARPNESS = 1.5
# In its own sample, a model that wanders looks better beside one that returns than it will prove to be.
_PRIOR = {"stationary": 0.6}
_DISAGREEMENT = 1.5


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


@dataclass(frozen=True)
class Combination:
    """`error` is the standard error. `past` has the errors in the sample, by steps ahead, standardised."""

    point: Floats
    error: Floats
    past: Floats
    weights: dict[str, float]


def combine(series: Floats, seen: Bools, period: int, horizon: int, differencer: Differencer) -> Combination:
    """`seen` tells the observed values from the filled ones."""
    members, index_variance = _members(series, period, horizon, differencer)
    count = min(member.residuals.size for member in members.values())
    steps = max(1, min(horizon, count // 2, 200))
    # A filled value, and the one after it, are too easy to forecast.
    usable = (seen & np.append(True, seen[:-1]))[-count:]
    too_few = usable.sum() < min(8, count / 2)
    usable = np.ones(count, bool) if too_few else usable
    past = np.array([member.past_errors(count, steps) for member in members.values()])
    past[:, :, ~usable] = np.nan
    past[:, :, np.flatnonzero(usable)[-1]] = np.nan_to_num(past[:, :, np.flatnonzero(usable)[-1]])
    squares = np.maximum(np.nanmean(past**2, axis=2), 1e-300)

    loss = np.log(squares).mean(axis=1) + [each.parameters / each.residuals.size for each in members.values()]
    weights = np.exp([_PRIOR.get(name, 0.0) for name in members] - _SHARPNESS * (loss - loss.min()))
    weights /= weights.sum()
    points = np.array([member.point for member in members.values()])
    errors = np.array([member.error for member in members.values()])
    if not seen.all():
        overall = [np.mean(member.residuals[-count:] ** 2) for member in members.values()]
        errors *= np.sqrt(1 / seen.mean() if too_few else squares[:, :1] / np.array(overall)[:, None])
    point, own = weights @ points, weights @ errors
    error = np.sqrt(own**2 + _DISAGREEMENT * weights @ np.square(points - point) + index_variance)

    # The size of the latest errors persists in part, and the non-stationary models go out of date.
    recency = 0.92 ** np.arange(usable.sum())[::-1]
    lately = np.square(past[:, 0, usable]) @ recency / recency.sum() / squares[:, 0]
    error *= np.exp(weights @ np.log(np.maximum(lately, 0.05)) / 6)
    named = dict(zip(members, weights.tolist(), strict=True))
    error *= np.sqrt(1 + 0.8 * (1 - named.get("stationary", 0)) ** 2 * np.arange(1, horizon + 1) / series.size)
    standard = np.tensordot(weights, past, 1) / own[:steps, None]

    # Each shock has the size of its season, and its share of an error is how much the variance grew by that step.
    # On real series a few years overstate how sizes differ, so the difference counts more as the years add up.
    scales = seasonal_scales(standard[0], period, horizon) ** (count / (count + 15 * period))
    shares = np.maximum(np.diff(own**2, prepend=0), 0)
    error *= np.sqrt(np.convolve(shares, scales[count:] ** 2)[:horizon] / shares.cumsum())
    mixed = [shares[0] / own[step] ** 2 * (scales[:count] ** 2 - 1) + 1 for step in range(steps)]
    standard /= np.sqrt(mixed)
    return Combination(point, error, standard, named)


def _members(series: Floats, period: int, horizon: int, differencer: Differencer) -> tuple[dict[str, Member], float]:
    """The models that can be fitted, and the variance of the seasonal indices."""
    indices, index_variance = seasons.shrunk_indices(series, period)
    cycle = np.resize(indices, series.size + horizon)
    adjusted, ahead = series - cycle[: series.size], cycle[series.size :]

    def smoothing(fit: SmoothingFit) -> Member:
        point, error = fit.forecast(horizon)
        return Member(point + ahead, error, fit.residuals, fit.responses(horizon), fit.estimated)

    def arima(fit: ArimaFit, season: Floats | float) -> Member:
        (point, error), n, k = fit.forecast(horizon), fit.differences.size, sum(fit.orders)
        return Member(point + season, error * math.sqrt(n / (n - k)), fit.residuals, fit.responses(horizon), k)

    def theta() -> Member:
        """Simple smoothing with half the slope of the trend line (Hyndman and Billah 2003)."""
        fit = fit_smoothing(adjusted, Form("none", "none"), 1, {})
        weight, slope = max(fit.parameters["level_weight"], 1e-3), np.polyfit(range(series.size), adjusted, 1)[0]
        simple, lag = smoothing(fit), (1 - (1 - weight) ** series.size) / weight
        return replace(simple, point=simple.point + slope / 2 * (np.arange(horizon) + lag))

    def searched(values: Floats, period: int) -> ArimaFit:
        return rank_arima(values, differencer(values, period), None, "ml")[0]

    level, airline = Differencing(0, 0, 1), Differencing(1, 1, period)
    makers: dict[str, Callable[[], Member]] = {
        "theta": theta,
        "damped": lambda: smoothing(fit_smoothing(adjusted, Form("damped", "none"), 1, {})),
        "arima": lambda: arima(searched(adjusted, 1), ahead),
        "stationary": lambda: arima(fit_arima(adjusted, level, Orders(1, 1, 0, 0, True), "ml"), ahead),
    }
    if 1 < period <= _LONGEST_ARIMA_SEASON:
        makers["seasonal_arima"] = lambda: arima(searched(series, period), 0.0)
        makers["airline"] = lambda: arima(fit_arima(series, airline, Orders(0, 1, 0, 1, False), "ml"), 0.0)
    members = {}
    for name, make in makers.items():
        with contextlib.suppress(SeriesError):
            member = make()
            if np.isfinite(member.point + member.error).all() and member.error[0] > 1e-12 * np.abs(series).max():
                members[name] = member
    if not members:
        raise no_forecast_errors("the series repeats exactly")
    return members, index_variance
