"""Conformal limits: a method's point forecast, plus or minus a quantile of its errors from earlier origins."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from coverlab_workers.arrays import Floats
from coverlab_workers.data.history import History
from coverlab_workers.errors import SeriesError
from coverlab_workers.methods.forecast import Forecast, InvalidForecast, Probability

_DEFAULT_ORIGINS = 100
# How far one hit or miss moves an adaptive level.
RATE = 0.02


def around(forecast: Callable[[History], Forecast], history: History, origins: int | None, adaptive: bool) -> Forecast:
    """`forecast` is run from the latest `origins` for which the whole horizon is known, and from those after."""
    if isinstance(now := forecast(history), Probability):
        raise InvalidForecast("a probability has no point forecast to put conformal limits around. Remove `conformal`")
    point, series, levels = _centre(now), history.values, now.levels
    n, horizon = series.size, point.size
    fewest = math.ceil(levels.max() / (1 - levels.max()) - 1e-9)
    origins = origins or max(fewest, min(_DEFAULT_ORIGINS, (n - horizon) // 2))
    truth = np.append(series, np.full(horizon, np.nan))
    misses, cause, rows = [], "", np.array(history.steps or range(1, horizon + 1)) - 1
    for known in range(max(1, n - horizon - origins + 1), n):
        try:
            then = _centre(forecast(history.until(known)))
        except SeriesError as error:
            then, cause = np.full(horizon, np.nan), f" (from {known} values, {error})"
        misses.append(np.abs(truth[known : known + horizon] - then))
    by_horizon = [column[~np.isnan(column)] for column in np.reshape(misses, (-1, horizon)).T[rows]]
    if (count := min(map(len, by_horizon))) < fewest:
        raise SeriesError(
            f"the series is too short: a conformal interval at level {levels.max():g} needs {fewest} past errors at "
            f"each horizon, and there are {count}{cause}. Give more data, or lower the level or the horizon"
        )
    radius = np.full((horizon, levels.size), np.nan)
    radius[rows] = np.array(
        [
            _radius(errors, np.array([_adapted(errors, h, level) for level in levels]) if adaptive else levels)
            for h, errors in zip(rows + 1, by_horizon, strict=True)
        ]
    )
    # Each level adapts by itself, and they might cross.
    order = np.argsort(levels)
    radius[:, order] = np.maximum.accumulate(radius[:, order], axis=1)
    limits = {"lower": point[:, None] - radius, "upper": point[:, None] + radius}
    details = {**now.details, "calibration": count}
    return replace(now, point=point, **limits, details=details, notes=(), paths=None, law=None)


def _centre(forecast: Forecast) -> Floats:
    middle = (forecast.lower + forecast.upper)[:, forecast.levels.argmin()] / 2
    return np.where(np.isnan(forecast.point), middle, forecast.point)


def _radius(errors: Floats, levels: Floats) -> Floats:
    """The smallest bound that holds a new exchangeable error with that probability, or else the largest error."""
    ranks = np.ceil((errors.size + 1) * levels - 1e-9).astype(np.int64)
    return np.sort(errors)[np.clip(ranks, 1, errors.size) - 1]


def _adapted(errors: Floats, horizon: int, level: float) -> float:
    """The level to ask for, raised by each past miss and lowered by each hit (Gibbs and Candès 2021).

    A forecast could use only the errors, hits and misses of `horizon` origins before it.
    """
    asked = np.full(errors.size + horizon, level)
    for t in range(horizon, errors.size):
        seen, excess_miss = errors[: t - horizon + 1], 0.0
        if seen.size * (1 - level) >= level - 1e-9:
            excess_miss = (errors[t] > _radius(seen, asked[t : t + 1])[0]) - (1 - level)
        asked[t + horizon] = asked[t + horizon - 1] + RATE * excess_miss
    return float(asked[-1])
