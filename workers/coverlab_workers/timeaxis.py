"""Placing dates on a regular axis, which gives the seasonal period and shows the gaps."""

from dataclasses import dataclass
from typing import Any

import cftime
import numpy as np
import pandas as pd

from coverlab_workers import limits
from coverlab_workers.arrays import Ints
from coverlab_workers.errors import InputError

ISO_DATE = r"\d{4}-\d\d(-\d\d([T ]\d\d.*)?)?"
_DAY = 86_400
_SECONDS = "seconds since 1970-01-01"


@dataclass(frozen=True)
class TimeAxis:
    """Times `first`, `first + step`, ..., counted in months, business days, seconds or plain numbers.

    `calendar` is given for seconds that NumPy's dates cannot stand for, as in a climate model's year of 360 days.
    """

    unit: str
    first: int
    step: int
    calendar: str | None = None

    @property
    def period(self) -> int:
        """Steps in the natural cycle: the year for months and weeks, the week for days, or else the day."""
        if self.unit == "second" and self.step >= _DAY:
            return 1 if self.calendar else {_DAY: 7, 7 * _DAY: 52}.get(self.step, 1)
        cycle = {"month": 12, "business day": 5, "second": _DAY, "number": 1}[self.unit]
        return cycle // self.step if cycle % self.step == 0 and cycle // self.step <= limits.PERIOD else 1

    def times(self, positions: Ints) -> Any:
        """The times at these positions. A month is its first day."""
        ticks = self.first + self.step * positions
        if self.calendar:
            return cftime.num2date(ticks, _SECONDS, self.calendar)
        if self.unit == "business day":
            return np.busday_offset(np.datetime64("1970-01-01"), ticks).astype("datetime64[s]")
        if self.unit == "number":
            return ticks
        return ticks.astype("datetime64[M]" if self.unit == "month" else "datetime64[s]").astype("datetime64[s]")

    def label(self, position: int) -> str:
        """One time as text: an ISO date, with the hour if that is not midnight."""
        return self.labels(np.array([position]))[0]

    def labels(self, positions: Ints) -> list[str]:
        return [str(time).replace(" ", "T").removesuffix("T00:00:00") for time in self.times(positions)]


def regularise(times: pd.Index) -> tuple[TimeAxis, Ints]:
    """The regular axis that `times` (dates or whole numbers, in any order) lie on, and their positions."""
    if times.hasnans:
        raise InputError("some times are missing or impossible. Give every value its time.")
    if isinstance(times, pd.PeriodIndex):
        times = times.to_timestamp()
    if calendar := getattr(times, "calendar", None):
        unit, ticks = _count_in_calendar(times, calendar)
    else:
        unit, ticks = _count(times) if isinstance(times, pd.DatetimeIndex) else ("number", times.to_numpy(np.int64))
    known = _distinct(ticks)
    steps = np.diff(known)
    axis = TimeAxis(unit, int(known[0]), int(steps.min()) if steps.size else 1, calendar if unit == "second" else None)
    positions = (ticks - axis.first) // axis.step
    # One stray time must not pass for a finer axis that is nearly all gaps.
    if (steps % axis.step).any() or (steps == axis.step).sum() < 0.25 * steps.size:
        closest = np.argmin(steps)
        pair = [times[np.argmax(ticks == known[closest + i])] for i in (0, 1)]
        raise InputError(
            f"the times are not evenly spaced: {pair[0]} and {pair[1]} are the closest, and the others do "
            "not keep that step. Resample the data to a regular step."
        )
    if positions.max() >= limits.LENGTH:
        raise InputError(
            f"the times from {times.min()} to {times.max()} span {positions.max() + 1:,} steps, and the limit "
            f"is {limits.LENGTH:,}. Check for a mistyped time, or aggregate the data."
        )
    return axis, positions


def _distinct(ticks: Ints) -> Ints:
    """In order. `np.unique` hashes, which is ten times slower on times that are nearly sorted."""
    ordered = np.sort(ticks)
    return ordered[np.append(True, ordered[1:] != ordered[:-1])]


def _count_in_calendar(times: Any, calendar: str) -> tuple[str, Ints]:
    """A month is the same month in every calendar."""
    seconds = np.round(cftime.date2num(times.to_numpy(), _SECONDS, calendar)).astype(np.int64)
    if _are_months(np.diff(_distinct(seconds)), times.day):
        return "month", 12 * (times.year - 1970) + times.month - 1
    return "second", seconds


def _are_months(steps: Ints, days: Any) -> bool:
    long = steps.size > 0 and steps.min() >= 28 * _DAY
    return long and days.max() - days.min() <= 3 and not (steps.size > 1 and (steps == 28 * _DAY).all())


def _count(times: pd.DatetimeIndex) -> tuple[str, Ints]:
    if times.tz is not None:
        # Days and months follow the local calendar; hours must not jump when the clocks change.
        local = times.tz_localize(None)
        times = local if (local - local.normalize()).nunique() == 1 else times.tz_convert(None)
    moments = times.round("s").to_numpy().astype("datetime64[s]")
    seconds = moments.astype(np.int64)
    steps = np.diff(_distinct(seconds))
    if _are_months(steps, times.day):
        return "month", moments.astype("datetime64[M]").astype(np.int64)
    if steps.size >= 10 and steps.min() == _DAY and not (steps % _DAY).any() and times.day_of_week.max() < 5:
        return "business day", np.busday_count("1970-01-01", moments.astype("datetime64[D]"))
    return "second", seconds
