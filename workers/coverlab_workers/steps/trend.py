"""Linear trends, with intervals that allow for autocorrelation."""

import math
from dataclasses import replace
from typing import Annotated, Literal, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import AfterValidator, Field, model_validator
from scipy import special

from coverlab_workers.arrays import Bools, Floats, Ints
from coverlab_workers.data.calendars import DAY
from coverlab_workers.data.geography import Cells
from coverlab_workers.data.grids import Times
from coverlab_workers.data.timeaxis import TimeAxis
from coverlab_workers.errors import InputError, SomeFailed
from coverlab_workers.experiments.outputs import Estimate
from coverlab_workers.hashing import digest
from coverlab_workers.spec import Paths, check_levels
from coverlab_workers.steps.base import CellStep, Tile, Variable
from coverlab_workers.steps.seasons import Anomaly, seasons

MEASURES = ("trend", "lower", "upper", "p_value")
_DAYS_A_YEAR = {"360_day": 360, "noleap": 365, "365_day": 365, "all_leap": 366, "366_day": 366}
# A series with fewer times than the first is refused, and one with fewer than the second gets advice.
_FEWEST, _FEW = 4, 60
_STATISTICS_AT_ONCE = 1_000_000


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

    def describe(self, given: Variable) -> Variable:
        if (length := given.calendar_times().length) < _FEWEST:
            raise InputError(f"a trend needs at least {_FEWEST} times, and {given.name} has {length}.")
        return Variable(given.name, given.units, given.long_name, None, "measure", MEASURES)

    def advice(self, given: Variable) -> str | None:
        times = given.calendar_times()
        if not given.removed and np.unique(times.fields[1]).size > 1:
            return "the seasonal cycle is still in the series, and distorts a trend. Put an anomaly step before it."
        if times.length < _FEW and self.interval != "least-squares":
            return f"with only {times.length} times, the intervals of trends fall short if autocorrelation is strong."
        return None

    def estimate(self, values: ArrayLike, *, monthly: bool = False, rng: np.random.Generator | None = None) -> Estimate:
        """The trend a step of one evenly spaced series with NaN for gaps, as an experiment's method gives it.

        If it is `monthly`, it is that of its anomalies.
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

        values, one = np.arange(8.0)[None] ** 2, np.zeros(8, np.int64)
        trend.least_squares(values, values[0])
        if self.interval == "sieve":
            trend.sieve(values, values[0], one, one == 0, one, np.zeros((1, 19)))

    def apply(self, tile: Tile) -> Floats:
        from coverlab_workers.kernels import trend

        values, times = np.ascontiguousarray(tile.values), decades(tile.variable.calendar_times())
        slopes, errors, counts, correlations = trend.least_squares(values, times).T
        _fail((counts > 0) & (counts < _FEWEST), f"a trend needs at least {_FEWEST} values, and the cell has fewer")
        if self.interval == "sieve":
            size = max(1, _STATISTICS_AT_ONCE // self.resamples)
            spans = [slice(first, first + size) for first in range(0, len(values), size)]
            reach, p_values = np.hstack([self._sieve(tile, values, times, slopes, span) for span in spans])
            cause = 'the cell has too few values in a row to show their dependence. Try interval = "least-squares"'
            _fail((counts > 0) & np.isnan(reach) & (errors > 0), cause)
        else:
            correlations = correlations.clip(-0.999, 1) if self.interval == "effective-size" else 0
            freedom = np.maximum(counts * (1 - correlations) / (1 + correlations) - 2, 0)
            known, which = np.unique(freedom, return_inverse=True)
            with np.errstate(divide="ignore", invalid="ignore"):
                scaled = errors * np.sqrt((counts - 2) / freedom)
                reach = np.where(freedom > 0.01, special.stdtrit(known, (1 + self.level) / 2)[which] * scaled, np.inf)
                p_values = np.where(freedom > 0.01, 2 * special.stdtr(freedom, -np.abs(slopes) / scaled), 1)
        reach, p_values = np.where(errors == 0, 0, reach), np.where(errors == 0, slopes == 0, p_values)
        return np.column_stack([slopes, slopes - reach, slopes + reach, np.where(counts > 0, p_values, np.nan)])

    @property
    def _rank(self) -> int:
        """Which of the sorted resamples gives the limits, counting from 1."""
        return math.ceil(self.level * (self.resamples + 1) - 1e-9)

    def _sieve(self, tile: Tile, values: Floats, times: Floats, slopes: Floats, span: slice) -> Floats:
        """The half-widths and the p-values of some cells."""
        from coverlab_workers.kernels import trend

        numbers, baseline = np.zeros(times.size, np.int64), np.ones(times.size, bool)
        if tile.variable.removed:
            by, start, stop = tile.variable.removed
            numbers, baseline[:start], baseline[stop:] = seasons(tile.variable.calendar_times(), by)[0], False, False
        statistics = np.zeros((len(values[span]), self.resamples))
        errors = trend.sieve(values[span], times, numbers, baseline, _keys(tile)[span], statistics)
        statistics.sort(axis=1)
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            observed = np.abs(slopes[span]) / errors
            beyond = (statistics >= observed[:, None]).sum(axis=1)
            # A map of many cells needs p-values below one in `resamples`. Past the largest resample they follow a
            # Pareto tail through the top twentieth (Hill 1975), which errs on the high side.
            top = max(5, self.resamples // 20)
            logs = np.log(statistics[:, -top - 1 :])
            mean_excess = (logs[:, 1:] - logs[:, :1]).mean(axis=1)
            tail = top / self.resamples * np.exp((logs[:, 0] - np.log(observed)) / mean_excess)
        p_values = (1 + beyond) / (1 + self.resamples)
        return np.array([statistics[:, self._rank - 1] * errors, np.where(beyond, p_values, np.fmin(p_values, tail))])


def decades(times: Times) -> Floats:
    """Since the first. All months count as equally long, as they do in CDO."""
    if times.axis.unit == "month":
        months = 12 * times.fields[0] + times.fields[1]
        return (months - months[0]) / 120
    days = (times.seconds() - times.seconds()[0]) / DAY
    return days / (10 * _DAYS_A_YEAR.get(times.calendar, 365.25))


def threshold(p_values: Floats, level: float) -> float:
    """The largest p-value that is significant at a false discovery rate of 1 - `level`; or -1 if none is."""
    known = np.sort(p_values[~np.isnan(p_values)])
    return float(known[known * known.size <= (1 - level + 1e-12) * np.arange(1, known.size + 1)].max(initial=-1))


def _keys(tile: Tile) -> Ints:
    """Each cell's random stream follows from the seed, the variable and its place, so a wider box changes nothing."""
    lats, lons = (
        np.nan_to_num(np.round(1e6 * x), nan=1e9).astype(np.int64)
        for x in (tile.cells.latitudes, tile.cells.longitudes)
    )
    return int(digest([tile.seed, tile.variable.name])[:15], 16) ^ (lats * 2**30 + lons % 360_000_000)


def _fail(rows: Bools, cause: str) -> None:
    if rows.any():
        raise SomeFailed(dict.fromkeys(np.flatnonzero(rows).tolist(), cause))
