"""Exponential smoothing: least squares for the weights and the first state, and forecasts with their errors."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np

from coverlab_workers.arrays import Floats
from coverlab_workers.display import card
from coverlab_workers.errors import InputError, SeriesError
from coverlab_workers.kernels.filters import autoregress
from coverlab_workers.kernels.smoothing import ALPHA, BETA, GAMMA, LEVEL, PHI, SEASONS, SLOPE, smooth
from coverlab_workers.models import seasons

if TYPE_CHECKING:
    import pandas as pd

Trend = Literal["none", "linear", "damped"]
Seasonal = Literal["none", "additive", "multiplicative"]

POSITIONS: dict[str, Any] = {
    "level_weight": ALPHA,
    "slope_weight": BETA,
    "season_weight": GAMMA,
    "damping": PHI,
    "initial_level": LEVEL,
    "initial_slope": SLOPE,
    "initial_seasons": slice(SEASONS, None),
}
# Past this period, the first seasons are those of a classical decomposition.
_MAX_SEARCHED_PERIOD = 24
_STARTS = np.array([(a, b, g) for a in (0.05, 0.2, 0.5, 0.9) for b in (0.01, 0.2) for g in (0.02, 0.4)]).T


class Form(NamedTuple):
    trend: Trend
    seasonal: Seasonal

    def terms(self) -> list[str]:
        """The names of its parameters."""
        absent = {"none": ("slope", "damping"), "linear": ("damping",), "damped": ()}[self.trend]
        absent += ("season",) if self.seasonal == "none" else ()
        return [name for name in POSITIONS if not any(word in name for word in absent)]


@dataclass(frozen=True)
class SmoothingFit:
    """Exponential smoothing of one series, on the scale where it was fitted.

    Attributes
    ----------
    trend, seasonal : str
        The form, whether given or chosen.
    parameters : dict
        The weights and the first state, under the names of the method's arguments.
    fitted : ndarray
        The one-step forecasts.
    sse, aicc : float
    sigma : float
        The size of a one-step error: relative, if the season is multiplicative.
    """

    trend: Trend
    seasonal: Seasonal
    series: Floats = field(repr=False)
    fitted: Floats = field(repr=False)
    first: Floats = field(repr=False)
    last: Floats = field(repr=False)
    estimated: int = field(repr=False)

    def _repr_html_(self) -> str:
        facts = {key: getattr(self, key) for key in ("trend", "seasonal", "sigma", "aicc")}
        values = {name: np.array2string(np.array(x), precision=4) for name, x in self.parameters.items()}
        return card("Exponential smoothing", facts, {"value": values})

    @property
    def parameters(self) -> dict[str, Any]:
        return {name: self.first[POSITIONS[name]].tolist() for name in Form(self.trend, self.seasonal).terms()}

    @property
    def sse(self) -> float:
        return float(np.nansum(np.square(self.series - self.fitted)))

    @property
    def residuals(self) -> Floats:
        errors = (self.series - self.fitted) / (self.fitted if self.seasonal == "multiplicative" else 1)
        return errors[~np.isnan(self.series)]

    @property
    def sigma(self) -> float:
        return math.sqrt(np.square(self.residuals).sum() / (self.residuals.size - self.estimated))

    @property
    def aicc(self) -> float:
        n, k = self.residuals.size, self.estimated + 1
        sizes = self.fitted[~np.isnan(self.series)] if self.seasonal == "multiplicative" else np.ones(1)
        if not (sizes > 0).all():
            return math.inf
        variance = max(np.square(self.residuals).mean(), 1e-300)
        return n * (math.log(2 * math.pi * variance) + 1) + 2 * np.log(sizes).sum() + 2 * k * n / (n - k - 1)

    def tracking(self, weight: float = 0.1) -> "pd.DataFrame":
        """Signals that the forecasts have begun to err on one side, for each time.

        `cusum` is the sum of the errors over their smoothed size `mad` (Brown 1959), and `smoothed` is their smoothed
        mean over the same (Trigg 1964). At a weight of 0.1, chance takes `smoothed` past 0.55 one time in 20.
        """
        import pandas as pd

        if not 0 < weight <= 1:
            raise InputError(f"weight: must be above 0 and at most 1, not {weight}.")
        seen = np.flatnonzero(~np.isnan(self.series))
        errors = (self.series - self.fitted)[seen]
        both = np.vstack([[0.0, np.abs(errors).mean()], weight * np.column_stack([errors, np.abs(errors)])])
        autoregress(both, np.array([1.0 - weight]), 1, 0)
        mean, mad = both[1:].T
        columns = {"error": errors, "mad": mad, "cusum": np.abs(errors.cumsum()) / mad, "smoothed": mean / mad}
        return pd.DataFrame(columns, pd.Index(seen + 1, name="t"))

    def responses(self, count: int) -> Floats:
        """The effects of an additive shock, at lags 0 to count - 1."""
        through_level, through_season = self._effects(count)
        return through_level + through_season

    def forecast(self, horizon: int) -> tuple[Floats, Floats]:
        """The forecasts and their standard errors, with the estimates taken as true."""
        # Shocks that fell in a gap at the end are as unknown as future ones.
        unseen = int(np.isnan(self.series[::-1]).argmin())
        steps, last = np.arange(1, horizon + 1), self.last
        trend = last[LEVEL] + last[SLOPE] * np.cumsum(last[PHI] ** steps)
        season = last[SEASONS + (self.series.size + steps - 1) % (last.size - SEASONS)]
        if self.seasonal != "multiplicative":
            return trend + season, self.sigma * np.sqrt(np.square(self.responses(unseen + horizon)).cumsum())[unseen:]
        # To first order, a relative shock moves the level and the season in proportion to their size at the time.
        level, own = self._effects(unseen + horizon)
        size = np.pad(trend, (unseen, 0), mode="edge")
        variance = np.convolve(size**2, level**2)[: size.size] + size**2 * np.square(own).cumsum()
        variance += 2 * size * np.convolve(size, level * own)[: size.size]
        return trend * season, self.sigma * np.abs(season) * np.sqrt(variance[unseen:])

    def _effects(self, count: int) -> tuple[Floats, Floats]:
        alpha, beta, gamma, phi = self.first[:LEVEL]
        lags = np.arange(1, count)
        seasonal = (lags % (self.first.size - SEASONS) == 0) * gamma * (1 - alpha)
        return np.append(1.0, alpha * (1 + beta * np.cumsum(phi**lags))), np.append(0.0, seasonal)


def fit_smoothing(series: Floats, form: Form, period: int, given: Mapping[str, Any]) -> SmoothingFit:
    """`given` has the parameters that are not to be estimated."""
    multiplicative, period = form.seasonal == "multiplicative", period if form.seasonal != "none" else 1
    seen, rows = ~np.isnan(series), np.arange(SEASONS + period)
    free = np.array([row for name in form.terms() if name not in given for row in np.ravel(rows[POSITIONS[name]])], int)
    # The level and the seasons can trade a constant, so one of those is not counted.
    estimated = free.size - (LEVEL in free and SEASONS in free)
    if seen.sum() < (needed := max(estimated + 4, 2 * period * (SEASONS in free))):
        raise SeriesError(f"the series is too short: it has {seen.sum()} values, and this form needs {needed}")
    free = free[free < SEASONS] if period > _MAX_SEARCHED_PERIOD else free

    # On a standard scale the search behaves alike in any units.
    centre = 0.0 if multiplicative else series[seen].mean()
    size = np.abs(series[seen] - centre).mean()
    shift, scale = np.zeros(rows.size), np.ones(rows.size)
    shift[LEVEL], scale[LEVEL : SEASONS if multiplicative else None] = centre, size
    y = (series - centre) / size
    starts = _starts(y, form, period)
    for name, value in given.items():
        starts[POSITIONS[name]] = np.expand_dims((value - shift[POSITIONS[name]]) / scale[POSITIONS[name]], -1)

    def errors(points: Floats) -> Floats:
        return (y[:, None] - smooth(y, points.copy(), multiplicative))[seen]

    with np.errstate(all="ignore"):
        order = np.argsort(np.square(errors(starts)).sum(axis=0), kind="stable")
        other = order[np.argmax(np.abs(starts[ALPHA, order] - starts[ALPHA, order[0]]) > 0.2)]
        found = [_levenberg_marquardt(errors, starts[:, each], free) for each in dict.fromkeys([order[0], other])]
    first = shift + scale * min(found, key=lambda result: result[1])[0]
    last = first[:, None].copy()
    fitted = smooth(series, last, multiplicative)[:, 0]
    return SmoothingFit(*form, series, fitted, first, last[:, 0], estimated)


def _starts(y: Floats, form: Form, period: int) -> Floats:
    multiplicative, filled = form.seasonal == "multiplicative", seasons.bridge(y)
    starts = np.zeros((SEASONS + period, _STARTS.shape[1]))
    starts[:PHI] = _STARTS * np.array([[1], [form.trend != "none"], [period > 1]])
    starts[PHI] = 0.95 if form.trend == "damped" else 1.0
    if 1 < period <= y.size // 2:
        starts[SEASONS:] = seasons.indices(filled, period, multiplicative)[:, None]
        cycle = np.resize(starts[SEASONS:, 0], y.size)
        filled = filled / cycle if multiplicative else filled - cycle
    early = filled[: max(10, period)]
    times = np.arange(1, early.size + 1) - (early.size + 1) / 2
    starts[SLOPE] = 0.0 if form.trend == "none" else times @ early / (times @ times)
    starts[LEVEL] = early.mean() - starts[SLOPE] * (early.size + 1) / 2
    return starts


def _levenberg_marquardt(errors: Callable[[Floats], Floats], start: Floats, free: Any) -> tuple[Floats, float]:
    """Levenberg and Marquardt's search, within the bounds. One call of `errors` gives a point and its slopes."""
    lower, upper = np.full(start.size, -np.inf), np.full(start.size, np.inf)
    lower[:LEVEL], upper[:LEVEL] = (0, 0, 0, 0.8), (1, 1, 1, 0.98)
    lower, upper = lower[free], upper[free]
    nudges = np.zeros((start.size, free.size + 1))
    nudges[free, np.arange(1, free.size + 1)] = 1e-7
    best, least, candidate, damping = start, math.inf, start, 1e-2
    for _ in range(200):
        table = errors(candidate[:, None] + nudges)
        table[:, 1:] = (table[:, 1:] - table[:, :1]) / 1e-7
        products = table.T @ table
        if np.isfinite(products).all() and products[0, 0] < least:
            gain, least = 1 - products[0, 0] / least, products[0, 0]
            best, slope, curvature, damping = candidate, products[0, 1:], products[1:, 1:], max(damping / 5, 1e-9)
            if gain < 1e-8 or not free.size:
                break
        elif (damping := damping * 8) > 1e6 or least == math.inf:
            break
        moving = ~(((best[free] <= lower) & (slope > 0)) | ((best[free] >= upper) & (slope < 0)))
        diagonal = damping * (curvature.diagonal() + 1e-3 * least + 1e-30) + ~moving
        step = np.linalg.solve(curvature * np.outer(moving, moving) + np.diag(diagonal), slope * moving)
        candidate = best.copy()
        candidate[free] = np.minimum(np.maximum(best[free] - step, lower), upper)
    return best, least
