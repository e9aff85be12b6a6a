"""What a method returns, and the usual ways to find its limits."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import numpy as np

from coverlab_workers.arrays import Floats
from coverlab_workers.display import card
from coverlab_workers.errors import CoverlabError, no_forecast_errors
from coverlab_workers.kernels.resampling import tails

if TYPE_CHECKING:
    import pandas as pd


class InvalidForecast(CoverlabError):
    """A method returned limits that cannot be scored."""


@dataclass(frozen=True, kw_only=True, eq=False)
class Forecast:
    """Point forecasts and prediction limits.

    Attributes
    ----------
    point : ndarray of shape (horizon,)
        NaN if the method gives limits only.
    lower, upper : ndarray of shape (horizon, len(levels))
        NaN if the method gives a probability only.
    levels : ndarray
    details : mapping
        What the method chose or met, such as orders and convergence. Studies store the numbers among them.
    notes : tuple of str
        What it decided about this series, in words. `predict` also gives each as a warning of the class `Note`.
    paths : ndarray of shape (resamples, horizon), or None
        Sample paths, from the methods that have them.
    times : pandas.Index or None
        The dates of the forecasts, if the series had dates. `forecast` gives numbers if it had none.
    law : callable or None
        What `exceedance` uses, from the methods that have a predictive distribution and no paths.
    """

    point: Floats
    lower: Floats
    upper: Floats
    levels: Floats
    details: Mapping[str, Any] = field(default_factory=dict)
    notes: tuple[str, ...] = field(default=(), repr=False)
    paths: Floats | None = field(default=None, repr=False)
    times: pd.Index | None = field(default=None, repr=False)
    law: Callable[[float], Floats] | None = field(default=None, repr=False)

    def _repr_html_(self) -> str:
        return card("Forecast", {name: x for name, x in self.details.items() if np.isscalar(x)}, self.to_frame())

    def exceedance(self, threshold: float) -> Floats:
        """The probability of a value above `threshold`, by horizon. NaN if the method gives limits only."""
        if self.paths is not None:
            return np.mean(np.asarray(self.paths) > threshold, axis=0)
        return np.full(self.point.size, np.nan) if self.law is None else np.asarray(self.law(threshold), float)

    def to_frame(self) -> pd.DataFrame:
        """A row for each horizon and level: `time` (if dated), `horizon, level, point, lower, upper`."""
        import pandas as pd

        horizon, count = self.lower.shape
        columns = {
            "horizon": np.arange(1, horizon + 1).repeat(count),
            "level": np.tile(self.levels, horizon),
            "point": self.point.repeat(count),
            "lower": self.lower.ravel(),
            "upper": self.upper.ravel(),
        }
        return pd.DataFrame(columns if self.times is None else {"time": self.times.repeat(count), **columns})


class Probability(Forecast):
    """A forecast that has its `exceedance` alone. Its point and its limits are NaN."""

    @classmethod
    def of(cls, law: Callable[[float], Floats], horizon: int, levels: Floats, **details: Any) -> Probability:
        lower, upper = np.full((2, horizon, levels.size), np.nan)
        return cls(point=np.full(horizon, np.nan), lower=lower, upper=upper, levels=levels, details=details, law=law)


def within(forecast: Forecast, low: float, high: float) -> Forecast:
    """With whatever lies beyond a bound moved to it."""

    def law(threshold: float) -> Floats:
        inside = low <= threshold < high
        return forecast.exceedance(threshold) if inside else np.full(forecast.point.size, float(threshold < low))

    parts = {name: getattr(forecast, name) for name in ("point", "lower", "upper", "paths")}
    moved: dict[str, Any] = {name: np.clip(values, low, high) for name, values in parts.items() if values is not None}
    return replace(forecast, **moved, law=forecast.law and law)


def check_limits(forecast: Forecast, steps: tuple[int, ...] | None = None) -> Forecast:
    """Refuse limits that are not finite or are crossed, at the horizons `steps` or else at every one."""
    if isinstance(forecast, Probability):
        return forecast
    ends = zip(forecast.lower.ravel().tolist(), forecast.upper.ravel().tolist(), strict=True)
    if all(-math.inf < lower <= upper < math.inf for lower, upper in ends):  # on so few, far quicker than NumPy
        return forecast
    rows = np.arange(len(forecast.lower)) if steps is None else np.array(steps) - 1
    lower, upper = forecast.lower[rows], forecast.upper[rows]
    for bad, cause in (
        (~(np.isfinite(lower) & np.isfinite(upper)), "a limit is NaN or infinite"),
        (lower > upper, "the limits are crossed (lower above upper)"),
    ):
        if bad.any():
            h, level = np.argwhere(bad)[0]
            raise InvalidForecast(
                f"{cause} at horizon {rows[h] + 1}, level {forecast.levels[level]:g}: "
                f"[{lower[h, level]:g}, {upper[h, level]:g}]"
            )
    return forecast


def symmetric(point: Floats, error: Floats, levels: Floats, df: float = math.inf, **details: Any) -> Forecast:
    """A forecast with normal limits from these standard errors, or with Student's if `df` is given."""
    if df == math.inf:
        half = np.outer(error, [NormalDist().inv_cdf(0.5 + level / 2) for level in levels])
    else:
        from scipy.special import stdtrit

        half = np.outer(error, stdtrit(df, 0.5 + levels / 2))
    limits: dict[str, Any] = {"lower": point[:, None] - half, "upper": point[:, None] + half}
    return Forecast(point=point, **limits, levels=levels, details=details, law=partial(_above, point, error, df))


def _above(point: Floats, error: Floats, df: float, threshold: float) -> Floats:
    from scipy.special import ndtr, stdtr

    return ndtr((point - threshold) / error) if df == math.inf else stdtr(df, (point - threshold) / error)


def require_inexact_fit(residuals: Floats, series: Floats) -> None:
    if not np.nanmax(np.abs(residuals)) > 1e-13 * np.nanmax(np.abs(series)):
        raise no_forecast_errors("the model fits the series exactly")


def sample_limits(paths: Floats, levels: Floats) -> tuple[Floats, Floats]:
    """Equal-tailed limits of each row, with the k-th of B values at probability k / (B + 1).

    That is the chance that one more value falls below it, so the limits hold their level for small B too.
    """
    ordered = np.array(paths, float, order="C")
    ordered.sort()  # NumPy's vector sort beats its selection
    return tails(ordered, np.array(levels, float))
