"""The seasonal cycle, and departures from it."""

import datetime
from dataclasses import replace
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BeforeValidator, Field

from coverlab_workers.arrays import Floats, Ints
from coverlab_workers.data.calendars import DAY
from coverlab_workers.data.fields import ratio
from coverlab_workers.data.grids import Times
from coverlab_workers.data.timeaxis import span
from coverlab_workers.errors import InputError
from coverlab_workers.steps.base import CellStep, Step, Tile
from coverlab_workers.steps.nodes import Node
from coverlab_workers.steps.spans import span_in_words
from coverlab_workers.steps.variables import Attributes, Seasons, Variable

_NAMES = ("DJF", "MAM", "JJA", "SON")


def season_numbers(times: Times, by: str) -> Ints:
    """Give the number of each time's season, among those that occur."""
    return np.unique(_codes(times, by), return_inverse=True)[1]


def usual_division(times: Times) -> str:
    """Give the finest division into seasons that the time step allows."""
    if times.axis.unit == "month":
        first_month = times.fields[1, 0]
        return "season" if times.axis.step == 3 and times.are_periods and first_month % 3 == 0 else "month"
    if times.step_seconds < DAY:
        return "day-hour"
    return "day" if times.step_seconds == DAY else "month"


def seasonal_means(values: Floats, times: Times, seasons: Seasons) -> Floats:
    """Compute each row's mean in each season of the baseline."""
    numbers = season_numbers(times, seasons.by)
    in_baseline = numbers[seasons.start : seasons.stop]
    occurring, sizes = np.unique(in_baseline, return_counts=True)
    means = np.full((len(values), numbers.max() + 1), np.nan)
    if occurring.size:
        # One copy of the values, in the order of their seasons, serves for both sums.
        ordered = values.take(seasons.start + np.argsort(in_baseline, kind="stable"), axis=1)
        missing = np.isnan(ordered)
        np.copyto(ordered, 0, where=missing)
        starts = sizes.cumsum() - sizes
        counts = sizes - np.add.reduceat(missing, starts, axis=1, dtype=np.int32)
        means[:, occurring] = ratio(np.add.reduceat(ordered, starts, axis=1), counts)
    return means


def _codes(times: Times, by: str) -> Ints:
    """Give each time's season as a number that sorts in the order of the year, such as 1231 for a day."""
    _, months, days, seconds = times.fields
    hours = seconds // 3600
    dates = 100 * months + days
    codes = {"month": months, "season": months % 12 // 3, "day": dates, "hour": hours, "day-hour": 100 * dates + hours}
    return codes[by]


def _label(code: int, by: str) -> int | str:
    if by == "season":
        return _NAMES[code]
    if by == "day":
        return f"{code // 100:02}-{code % 100:02}"
    if by == "day-hour":
        return f"{_label(code // 100, 'day')}T{code % 100:02}"
    return code


def _as_text(given: Any) -> Any:
    if isinstance(given, datetime.date):
        return given.isoformat()
    return str(given) if type(given) is int else given


Time = Annotated[str, BeforeValidator(_as_text)]
Span = Annotated[tuple[Time, ...], Field(min_length=2, max_length=2)]
"""A first and a last time, as in ["1991", "2020-12"]."""


def positions(times: Times, ends: tuple[str, ...], key: str) -> tuple[int, int]:
    """Give the start and the stop of a span among some times. An error names it by its `key`."""
    since, until = ends
    outside = InputError(
        f'{key}: {since} to {until} must be two dates, such as ["1991", "2020-12"], within the data, which run from '
        f"{times.label(0)} to {times.label(-1)}."
    )
    end = times.first + times.length
    try:
        # One step more at each end shows whether the span reaches beyond the data.
        start, stop = span("", times.axis, times.first - 1, end + 1, since, until, quietly=True)
    except InputError:
        raise outside from None
    if start < times.first or stop > end:
        raise outside
    return start - times.first, stop - times.first


class _Seasonal(CellStep):
    baseline: Span | None = None
    by: Literal["month", "season", "day", "hour", "day-hour"] | None = None

    def _seasons(self, times: Times) -> Seasons:
        start, stop = positions(times, self.baseline, "baseline") if self.baseline else (0, times.length)
        return Seasons(self.by or usual_division(times), start, stop)


class Climatology(_Seasonal):
    """Each cell's mean in each season, over the values that are present. The result has no time axis.

    Parameters
    ----------
    baseline : (first, last), optional
        The period to average over, as in ["1991", "2020"]. Both ends are inside. By default all times.
    by : {"month", "season", "day", "hour", "day-hour"}, optional
        What counts as one season: a calendar month, DJF and so on, a day of the year, an hour of the day, or an hour
        of the year. By default the finest that the time step allows.

    Examples
    --------
    >>> import coverlab as cl
    >>> step = cl.steps.Climatology(baseline=["1991", "2020"], by="season")
    """

    type = "climatology"

    def describe(self, given: Variable) -> Variable:
        times = given.calendar_times()
        by = self._seasons(times).by
        labels = tuple(_label(code, by) for code in np.unique(_codes(times, by)).tolist())
        return given.called("climatology").without_times(by.replace("-", "_"), labels)

    def apply(self, tile: Tile) -> Floats:
        times = tile.variable.calendar_times()
        return seasonal_means(tile.values, times, self._seasons(times))

    def period(self, given: Variable) -> str:
        times = given.calendar_times()
        seasons = self._seasons(times)
        return span_in_words(times, seasons.start, seasons.stop)

    def annotate(self, node: Node, given: Attributes) -> Attributes:
        return given.after(f"{node.variable.dimension}: mean")

    def for_shares(self) -> Step:
        return self


class Anomaly(_Seasonal):
    """Each value less its cell's climatology.

    Parameters
    ----------
    baseline : (first, last), optional
    by : {"month", "season", "day", "hour", "day-hour"}, optional
        Both as for `Climatology`.
    standardise : bool, default False
        Also divide by the standard deviation of the cell's anomalies in the baseline.

    Examples
    --------
    >>> import coverlab as cl
    >>> step = cl.steps.Anomaly(baseline=["1984", "2003"])
    """

    type = "anomaly"

    standardise: bool = False

    def describe(self, given: Variable) -> Variable:
        times = given.calendar_times()
        seasons = self._seasons(times)
        if np.median(np.bincount(season_numbers(times, seasons.by))) < 2:
            raise InputError(
                f"most seasons (by {seasons.by}) occur only once in {given.name}, so its anomalies would be zero. Give "
                'a coarser `by`, such as "hour" or "month", or more data.'
            )
        if self.standardise:
            return replace(given.called("standardised anomaly"), units="1", removed=seasons)
        return replace(given.called("anomaly"), removed=seasons)

    def apply(self, tile: Tile) -> Floats:
        times = tile.variable.calendar_times()
        seasons = self._seasons(times)
        means = seasonal_means(tile.values, times, seasons)
        cycle = means.take(season_numbers(times, seasons.by), axis=1)
        anomalies = np.subtract(tile.values, cycle, out=cycle)
        if not self.standardise:
            return anomalies
        baseline = np.ascontiguousarray(anomalies[:, seasons.start : seasons.stop])
        counts = (~np.isnan(baseline)).sum(axis=1)
        spread = np.sqrt(ratio(np.nansum(baseline**2, axis=1), counts - 1.0))
        # The anomalies of a constant series are only rounding errors.
        varies = spread > 1e-12 * np.fmax.reduce(np.abs(means), axis=1)
        return ratio(anomalies, np.where(varies, spread, 0)[:, None])

    def annotate(self, node: Node, given: Attributes) -> Attributes:
        return replace(given, units="1") if self.standardise else given
