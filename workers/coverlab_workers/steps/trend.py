"""Linear trends, with intervals that allow for autocorrelation."""

import math
from dataclasses import replace
from typing import Annotated, Any, Literal, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import AfterValidator, Field, model_validator
from scipy import special

from coverlab_workers.arrays import Floats, Ints
from coverlab_workers.data.calendars import DAY
from coverlab_workers.data.geography import Cells
from coverlab_workers.data.grids import Times
from coverlab_workers.data.timeaxis import TimeAxis
from coverlab_workers.errors import InputError
from coverlab_workers.experiments.outputs import Estimate
from coverlab_workers.hashing import digest
from coverlab_workers.spec import Paths, check_levels
from coverlab_workers.steps.base import CellStep, Tile, fail
from coverlab_workers.steps.nodes import Node
from coverlab_workers.steps.seasons import Anomaly, season_numbers
from coverlab_workers.steps.variables import Effect, Variable

MEASURES = ("trend", "lower", "upper", "p_value")
# A series with fewer times than this is refused, and one with fewer than `_FEW` gets advice.
_FEWEST = 4
_FEW = 60
_FEWEST_PAIRS = 3
_STATISTICS_AT_ONCE = 1_000_000
_NO_NEIGHBOURS = 'the cell has too few values in a row to show their dependence. Try interval = "least-squares"'


class _Fit(NamedTuple):
    """The least-squares lines of some cells. `correlations` are those of so many `pairs` of neighbouring residuals."""

    slopes: Floats
    errors: Floats
    counts: Floats
    correlations: Floats
    pairs: Floats


class Trend(CellStep):
    """Each cell's least-squares `trend` a decade, with its `lower` and `upper` limit, `p_value` and `significant`.

    `significant` is 1 for the cells that the procedure of Benjamini and Hochberg selects over the whole map, at a false
    discovery rate of 1 - `level`.

    Parameters
    ----------
    level : float, default 0.95
    interval : {"sieve", "effective-size", "least-squares"}
        A studentised autoregressive bootstrap; the effective sample size of Santer et al. (2000); or the usual
        interval, which is too short wherever the series is autocorrelated.
    resamples : int, default 999
        For the sieve.

    References
    ----------
    Bühlmann, P. (1997). Sieve bootstrap for time series. Bernoulli 3, 123-148. Santer, B. D. et al. (2000). Statistical
    significance of trends and trend differences in layer-average atmospheric temperature time series. Journal of
    Geophysical Research 105, 7337-7356. Wilks, D. S. (2016). "The stippling shows statistically significant grid
    points". Bulletin of the American Meteorological Society 97, 2263-2273.

    Examples
    --------
    >>> import coverlab as cl
    >>> round(cl.steps.Trend(level=0.9).estimate([1, 3, 2, 5, 4, 6, 8, 7]).estimate, 2)
    0.93
    """

    type = "trend"

    level: Annotated[float, AfterValidator(lambda level: check_levels((level,))[0])] = 0.95
    interval: Literal["sieve", "effective-size", "least-squares"] = "sieve"
    resamples: Annotated[Paths, Field(ge=19)] = 999

    @model_validator(mode="after")
    def _has_enough_resamples(self) -> Self:
        if self.interval == "sieve" and self._rank > self.resamples:
            fewest = math.ceil(self.level / (1 - self.level) - 1e-9)
            raise InputError(f"resamples: the level {self.level} needs at least {fewest:,}.")
        return self

    def identity(self) -> dict[str, Any]:
        """The effective size has had a correction that the other intervals did not need."""
        return super().identity() | {"algorithm": self.algorithm + (self.interval == "effective-size")}

    def describe(self, given: Variable) -> Variable:
        length = given.calendar_times().length
        if length < _FEWEST:
            raise InputError(f"a trend needs at least {_FEWEST} times, and {given.name} has {length}.")
        return given.as_measures(MEASURES)

    def effects(self, variable: Variable) -> tuple[Effect, ...]:
        trend, lower, upper, p_value = MEASURES
        return (Effect(trend, lower, upper, p_value, "significant", "trend", self.level, self.interval, is_slope=True),)

    def advice(self, given: Node) -> list[str]:
        times = given.variable.calendar_times()
        months = times.fields[1]
        if not given.lacks_annual_cycle and np.unique(months).size > 1:
            return ["the seasonal cycle is still in the series, and distorts a trend. Put an anomaly step before it."]
        if times.length < _FEW and self.interval != "least-squares":
            return [f"with only {times.length} times, the intervals of trends fall short if autocorrelation is strong."]
        return []

    def cautions(self) -> list[str]:
        if self.interval == "least-squares":
            return ["least-squares intervals ignore autocorrelation, so they are likely to be too short."]
        return []

    def estimate(self, values: ArrayLike, *, monthly: bool = False, rng: np.random.Generator | None = None) -> Estimate:
        """Estimate the trend a step of one evenly spaced series with NaN for gaps, as a method of an experiment.

        If it is `monthly`, the trend is that of its anomalies.
        """
        series = np.array(values, float)
        if series.ndim != 1 or np.isinf(series).any() or np.isnan(series).all():
            raise InputError("values must be one series of finite numbers, with NaN for gaps.")
        variable = Variable("series", None, "series", Times(TimeAxis("month", 0, 1), 0, series.size))
        seed = int(rng.integers(2**62)) if rng else 0
        tile = Tile(variable, series[None], [], Cells.of(np.zeros((1, 3))), seed)
        if monthly:
            tile = replace(tile, variable=Anomaly().describe(variable), values=Anomaly().apply(tile))
        trend, lower, upper, p_value = self.apply(tile)[0].tolist()
        return Estimate(trend / 120, lower=lower / 120, upper=upper / 120, p_value=p_value)

    def warm_up(self) -> None:
        from coverlab_workers.kernels import trend

        values = np.arange(8.0)[None] ** 2
        zeros = np.zeros(8, np.int64)
        trend.least_squares(values, values[0])
        if self.interval == "sieve":
            trend.sieve(values, values[0], zeros, zeros == 0, zeros, np.zeros((1, 19)))

    def apply(self, tile: Tile) -> Floats:
        from coverlab_workers.kernels import trend

        values = np.ascontiguousarray(tile.values)
        times = decades(tile.variable.calendar_times())
        fit = _Fit(*trend.least_squares(values, times).T)
        has_values = fit.counts > 0
        fail(has_values & (fit.counts < _FEWEST), f"a trend needs at least {_FEWEST} values, and the cell has fewer")
        if self.interval == "sieve":
            size = max(1, _STATISTICS_AT_ONCE // self.resamples)
            batches = [slice(first, first + size) for first in range(0, len(values), size)]
            reach, p_values = np.hstack([self._sieve(tile, values, times, fit.slopes, rows) for rows in batches])
            fail(np.isnan(reach) & (fit.errors > 0), _NO_NEIGHBOURS)
        elif self.interval == "effective-size":
            fail((fit.pairs < _FEWEST_PAIRS) & (fit.errors > 0), _NO_NEIGHBOURS)
            reach, p_values = self._student(fit, fit.correlations.clip(-0.999, 1))
        else:
            reach, p_values = self._student(fit, 0)
        is_exact = fit.errors == 0
        reach = np.where(is_exact, 0, reach)
        p_values = np.where(is_exact, fit.slopes == 0, p_values)
        p_values = np.where(has_values, p_values, np.nan)
        return np.column_stack([fit.slopes, fit.slopes - reach, fit.slopes + reach, p_values])

    @property
    def _rank(self) -> int:
        """Which of the sorted resamples gives the limits, counting from 1."""
        return math.ceil(self.level * (self.resamples + 1) - 1e-9)

    def _student(self, fit: _Fit, correlations: Floats | int) -> tuple[Floats, Floats]:
        """Compute half-widths and p-values from Student's t, with the sample sizes that those correlations leave."""
        freedom = np.maximum(fit.counts * (1 - correlations) / (1 + correlations) - 2, 0)
        distinct, positions = np.unique(freedom, return_inverse=True)
        with np.errstate(divide="ignore", invalid="ignore"):
            errors = fit.errors * np.sqrt((fit.counts - 2) / freedom)
            reach = special.stdtrit(distinct, (1 + self.level) / 2)[positions] * errors
            p_values = 2 * special.stdtr(freedom, -np.abs(fit.slopes) / errors)
        has_freedom = freedom > 0.01
        return np.where(has_freedom, reach, np.inf), np.where(has_freedom, p_values, 1)

    def _sieve(self, tile: Tile, values: Floats, times: Floats, slopes: Floats, rows: slice) -> Floats:
        """Compute the half-widths and the p-values of some rows of a tile by the bootstrap."""
        from coverlab_workers.kernels import trend

        numbers = np.zeros(times.size, np.int64)
        baseline = np.ones(times.size, bool)
        if seasons := tile.variable.removed:
            numbers = season_numbers(tile.variable.calendar_times(), seasons.by)
            baseline[: seasons.start] = False
            baseline[seasons.stop :] = False
        statistics = np.zeros((len(values[rows]), self.resamples))
        errors = trend.sieve(values[rows], times, numbers, baseline, _stream_keys(tile)[rows], statistics)
        statistics.sort(axis=1)
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            p_values = _p_values(np.abs(slopes[rows]) / errors, statistics)
        return np.array([statistics[:, self._rank - 1] * errors, p_values])


def _p_values(observed: Floats, statistics: Floats) -> Floats:
    """Compute the p-value of each observed statistic, from its row of sorted resamples.

    A map of many cells needs p-values below one in the number of resamples. Past the largest resample they follow a
    Pareto tail through the top twentieth (Hill 1975), which errs on the high side.
    """
    resamples = statistics.shape[1]
    beyond = (statistics >= observed[:, None]).sum(axis=1)
    counted = (1 + beyond) / (1 + resamples)
    top = max(5, resamples // 20)
    logs = np.log(statistics[:, -top - 1 :])
    mean_excess = (logs[:, 1:] - logs[:, :1]).mean(axis=1)
    tail = top / resamples * np.exp((logs[:, 0] - np.log(observed)) / mean_excess)
    return np.where(beyond, counted, np.fmin(counted, tail))


def decades(times: Times) -> Floats:
    """Give each time in decades since the first. All months count as equally long, as they do in CDO."""
    if times.axis.unit == "month":
        years, months, *_ = times.fields
        months = 12 * years + months
        return (months - months[0]) / 120
    days = (times.seconds() - times.seconds()[0]) / DAY
    return days / (10 * times.days_a_year)


def threshold(p_values: Floats, level: float) -> float:
    """Find the largest p-value that is significant at a false discovery rate of 1 - `level`, or -1 if none is."""
    ordered = np.sort(p_values[~np.isnan(p_values)])
    ranks = np.arange(1, ordered.size + 1)
    passes = ordered * ordered.size <= (1 - level + 1e-12) * ranks
    return float(ordered[passes].max(initial=-1))


def _stream_keys(tile: Tile) -> Ints:
    """Give each cell a stream by the seed, the variable and its place, so that a wider box changes nothing."""
    latitudes = _microdegrees(tile.cells.latitudes)
    longitudes = _microdegrees(tile.cells.longitudes) % 360_000_000
    return int(digest([tile.seed, tile.variable.name])[:15], 16) ^ (latitudes * 2**30 + longitudes)


def _microdegrees(degrees: Floats) -> Ints:
    return np.nan_to_num(np.round(1e6 * degrees), nan=1e9).astype(np.int64)
