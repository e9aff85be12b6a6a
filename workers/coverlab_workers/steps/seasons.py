"""The seasonal cycle, and departures from it."""

import datetime
from dataclasses import replace
from typing import Annotated, Any, Literal

import numpy as np
import xarray as xr
from pydantic import BeforeValidator, Field

from coverlab_workers.arrays import Floats, Ints
from coverlab_workers.data.calendars import DAY
from coverlab_workers.data.fields import ratio
from coverlab_workers.data.grids import Times
from coverlab_workers.data.timeaxis import span
from coverlab_workers.errors import InputError
from coverlab_workers.steps.base import CellStep, Tile, Variable, by_group

_SEASONS = ("DJF", "MAM", "JJA", "SON")


def seasons(times: Times, by: str) -> tuple[Ints, tuple[Any, ...]]:
    """The number of each time's season, and the seasons' labels."""
    _, months, days, seconds = times.fields
    in_year = 100 * months + days
    codes = {"month": months, "season": months % 12 // 3, "day": in_year, "hour": seconds // 3600}
    known, numbers = np.unique(codes[by] if by in codes else 100 * in_year + seconds // 3600, return_inverse=True)
    label = {
        "season": _SEASONS.__getitem__,
        "day": lambda code: f"{code // 100:02}-{code % 100:02}",
        "day-hour": lambda code: f"{code // 10_000:02}-{code // 100 % 100:02}T{code % 100:02}",
    }.get(by, int)
    return numbers, tuple(map(label, known.tolist()))


def _as_text(given: Any) -> Any:
    return given.isoformat() if isinstance(given, datetime.date) else str(given) if type(given) is int else given


class _Seasonal(CellStep):
    baseline: (
        Annotated[tuple[Annotated[str, BeforeValidator(_as_text)], ...], Field(min_length=2, max_length=2)] | None
    ) = None
    by: Literal["month", "season", "day", "hour", "day-hour"] | None = None

    def _division(self, given: Variable) -> tuple[str, int, int]:
        """What the seasons are, and the positions of the baseline."""
        times = given.calendar_times()
        axis, first = times.axis, times.first
        if axis.unit == "month":
            usual = "season" if axis.step == 3 and times.are_periods and times.fields[1, 0] % 3 == 0 else "month"
        else:
            usual = "day-hour" if times.step_seconds < DAY else "day" if times.step_seconds == DAY else "month"
        if self.baseline is None:
            return self.by or usual, 0, times.length
        since, until = self.baseline
        try:
            # One step more at each end shows whether the baseline reaches beyond the data.
            start, stop = span("", axis, first - 1, first + times.length + 1, since, until, quietly=True)
        except InputError:
            start, stop = first - 1, first
        if start < first or stop > first + times.length:
            raise InputError(
                f'baseline: {since} to {until} must be two dates, such as ["1991", "2020-12"], within the data, which '
                f"run from {times.label(0)} to {times.label(-1)}."
            )
        return self.by or usual, start - first, stop - first

    def _means(self, tile: Tile) -> tuple[Floats, Ints]:
        by, start, stop = self._division(tile.variable)
        numbers, labels = seasons(tile.variable.calendar_times(), by)
        return by_group(tile.values[:, start:stop], numbers[start:stop], len(labels), "nanmean"), numbers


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
        by = self._division(given)[0]
        labels, about = seasons(given.calendar_times(), by)[1], f"climatology of {given.long_name}"
        return Variable(given.name, given.units, about, None, by.replace("-", "_"), labels, averaged=given.averaged)

    def apply(self, tile: Tile) -> Floats:
        return self._means(tile)[0]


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
        removed = self._division(given)
        if np.median(np.bincount(seasons(given.calendar_times(), removed[0])[0])) < 2:
            raise InputError(
                f"most seasons (by {removed[0]}) occur only once in {given.name}, so its anomalies would be zero. Give "
                'a coarser `by`, such as "hour" or "month", or more data.'
            )
        about = f"{'standardised ' * self.standardise}anomaly of {given.long_name}"
        return replace(given, units="1" if self.standardise else given.units, long_name=about, removed=removed)

    def apply(self, tile: Tile) -> Floats:
        means, numbers = self._means(tile)
        anomalies = tile.values - means.take(numbers, axis=1)
        if not self.standardise:
            return anomalies
        within = xr.DataArray(
            np.ascontiguousarray(anomalies[:, slice(*self._division(tile.variable)[1:])]), dims=("cell", "time")
        )
        spread = np.sqrt(ratio((within**2).sum("time").values, within.count("time").values - 1.0))
        # The anomalies of a constant series are only rounding errors.
        varies = spread > 1e-12 * np.fmax.reduce(np.abs(means), axis=1)
        return ratio(anomalies, np.where(varies, spread, 0)[:, None])
