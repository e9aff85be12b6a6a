"""Placing dates on a regular axis, which gives the seasonal period and shows the gaps."""

import re
from bisect import bisect_left, bisect_right
from collections import Counter
from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace
from typing import Any

import cftime
import numpy as np
import pandas as pd

from coverlab_workers import limits
from coverlab_workers.arrays import Ints
from coverlab_workers.data.calendars import BUSINESS_DAYS, DAY, WEEK, YEAR, find_slots, snap
from coverlab_workers.errors import InputError, note

ISO_DATE = r"\d{4}-\d\d(-\d\d([T ]\d\d.*)?)?"
SECONDS = "seconds since 1970-01-01"


@dataclass(frozen=True)
class TimeAxis:
    """Times `first`, `first + step`, ..., counted in months, business days, seconds or plain numbers.

    `calendar` is given for seconds that NumPy's dates cannot stand for, as in a climate model's year of 360 days.

    Where some times never occur, `slots` has the seconds of the week or the months of the year that do, and `first`
    counts only those. `exceptions` are times outside the pattern that did occur, such as a working Saturday.
    """

    unit: str
    first: int
    step: int
    calendar: str | None = None
    slots: tuple[int, ...] = ()
    exceptions: tuple[int, ...] = ()

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> "TimeAxis":
        return replace(axis := cls(**fields), slots=tuple(axis.slots), exceptions=tuple(axis.exceptions))

    def to_json(self) -> dict[str, Any]:
        """Stored keys hash this, so an axis without a pattern does not mention one."""
        return {key: value for key, value in asdict(self).items() if value != ()}

    @property
    def period(self) -> int:
        """Steps in the natural cycle: the year for months and weeks, the week for days, or else the day.

        With opening hours it is the day if all open days are equally long, and otherwise the week.
        """
        if self.slots:
            a_day = set(Counter(slot // DAY for slot in self.slots).values())
            period = max(a_day) if len(a_day) == 1 < max(a_day) else len(self.slots)
            return period if period <= limits.PERIOD else 1
        if self.unit == "second" and self.step >= DAY:
            return 1 if self.calendar else {DAY: 7, WEEK: 52}.get(self.step, 1)
        cycle = {"month": YEAR, "business day": 5, "second": DAY, "number": 1}[self.unit]
        return cycle // self.step if cycle % self.step == 0 and cycle // self.step <= limits.PERIOD else 1

    def times(self, positions: Ints) -> Any:
        """The times at these positions. A month is its first day."""
        ticks = self.first + self.step * positions
        if self.calendar:
            return cftime.num2date(ticks, SECONDS, self.calendar)
        if self.unit == "number":
            return ticks
        if self._pattern.size:
            exceptions = np.array(self.exceptions, np.int64)
            passed = np.searchsorted(places := self._count(exceptions), ticks)
            cycles, slots = np.divmod(ticks - passed, self._pattern.size)
            usual = cycles * self._cycle + self._pattern[slots]
            ticks = np.where(np.isin(ticks, places), np.append(exceptions, 0)[passed], usual)
        return ticks.astype(self.dtype).astype("datetime64[s]")

    def before(self, moments: Any) -> Ints:
        """How many of its times come before each of these dates, were it to run on both ways from position 0."""
        return -((self.first - self._count(moments.astype(self.dtype).astype(np.int64))) // self.step)

    @property
    def exceptional_times(self) -> Any:
        return np.array(self.exceptions).astype(self.dtype)

    @property
    def dtype(self) -> str:
        return "datetime64[M]" if self.unit == "month" else "datetime64[s]"

    @property
    def _cycle(self) -> int:
        return YEAR if self.unit == "month" else WEEK

    @property
    def _pattern(self) -> Ints:
        return np.array(BUSINESS_DAYS if self.unit == "business day" else self.slots, np.int64)

    def _count(self, ticks: Ints) -> Ints:
        """Seconds or months since 1970, less those that do not occur."""
        if not self._pattern.size:
            return ticks
        cycles, within = np.divmod(ticks, self._cycle)
        usual = cycles * self._pattern.size + np.searchsorted(self._pattern, within)
        return usual + np.searchsorted(self.exceptions, ticks)

    def label(self, position: int) -> str:
        """One time as text: an ISO date, with the hour if that is not midnight."""
        return self.labels(np.array([position]))[0]

    def labels(self, positions: Ints) -> list[str]:
        return [str(time).replace(" ", "T").removesuffix("T00:00:00") for time in self.times(positions)]


def to_seconds(dates: Any, calendar: str) -> Ints:
    """cftime's dates as whole seconds since 1970."""
    return np.round(cftime.date2num(dates, SECONDS, calendar)).astype(np.int64)


def regularise(times: pd.Index) -> tuple[TimeAxis, Ints]:
    """The regular axis that `times` (dates or whole numbers, in any order) lie on, and their positions."""
    if times.hasnans:
        raise InputError("some times are missing or impossible. Give every value its time.")
    if isinstance(times, pd.PeriodIndex):
        times = times.to_timestamp()
    for unit, ticks in _counts(times):
        if found := _fit(unit, ticks, getattr(times, "calendar", None) if unit == "second" else None):
            break
    else:
        ticks = next(_counts(times))[1]
        closest = np.argmin(np.diff(known := _distinct(ticks)))
        pair = [times[np.argmax(ticks == known[closest + i])] for i in (0, 1)]
        raise InputError(
            f"the times are not evenly spaced: {pair[0]} and {pair[1]} are the closest, and the others do "
            "not keep that step. Resample the data to a regular step."
        )
    axis, positions = found
    if positions.max() >= limits.LENGTH:
        raise InputError(
            f"the times from {times.min()} to {times.max()} span {positions.max() + 1:,} steps, and the limit "
            f"is {limits.LENGTH:,}. Check for a mistyped time, or aggregate the data."
        )
    return axis, positions


def _fit(unit: str, ticks: Ints, calendar: str | None) -> tuple[TimeAxis, Ints] | None:
    known = _distinct(ticks)
    steps = np.diff(known)
    step = int(steps.min()) if steps.size else 1
    slots = find_slots(known, unit) if steps.size and unit != "number" and not calendar else None
    if unit == "second" and step == DAY and not calendar and not (steps % DAY).any():
        weekdays = known % WEEK - known % DAY
        if slots is None:
            business = steps.size >= 10 and bool(np.isin(weekdays, BUSINESS_DAYS).all())
        else:
            business = tuple(slots - slots % DAY) == BUSINESS_DAYS
        if business:
            unit, slots, ticks, known = "business day", np.array(BUSINESS_DAYS), ticks // DAY * DAY, known // DAY * DAY
    if slots is not None:
        axis = TimeAxis(unit, 0, 1, None, () if unit == "business day" else tuple(slots.tolist()))
        axis = replace(axis, exceptions=tuple(known[~np.isin(known % axis._cycle, slots)].tolist()))
        counts = axis._count(ticks)
        return replace(axis, first=int(counts.min())), counts - counts.min()
    # One stray time must not pass for a finer axis that is nearly all gaps.
    if (steps % step).any() or (steps == step).sum() < 0.25 * steps.size:
        return None
    return TimeAxis(unit, int(known[0]), step, calendar), (ticks - known[0]) // step


def _distinct(ticks: Ints) -> Ints:
    """In order. `np.unique` hashes, which is ten times slower on times that are nearly sorted."""
    ordered = np.sort(ticks)
    return ordered[np.append(True, ordered[1:] != ordered[:-1])]


def _counts(times: Any) -> Iterator[tuple[str, Ints]]:
    """Ways to count the times, from the most exact. A month is the same month in every calendar."""
    if calendar := getattr(times, "calendar", None):
        seconds = to_seconds(times.to_numpy(), calendar)
    elif isinstance(times, pd.DatetimeIndex):
        if times.tz is not None:
            # Days and months follow the local calendar; hours must not jump when the clocks change.
            local = times.tz_localize(None)
            times = local if (local - local.normalize()).nunique() == 1 else times.tz_convert(None)
        times = times.round("s")
        seconds = times.to_numpy().astype("datetime64[s]").astype(np.int64)
    else:
        yield "number", times.to_numpy(np.int64)
        return
    steps = np.diff(_distinct(seconds))
    if steps.size and steps.min() >= 20 * DAY:
        months, spread = np.asarray(YEAR * (times.year - 1970) + times.month - 1, np.int64), np.ptp(times.day)
        if steps.min() >= 28 * DAY and spread <= 3 and not (steps.size > 1 and (steps == 28 * DAY).all()):
            yield "month", months
        yield "second", seconds
        if spread <= 10:  # such as the last business day, or the third Friday
            yield "month", months
    else:
        yield "second", seconds
    if not calendar and (snapped := snap(seconds)) is not None:
        yield "second", snapped


def span(
    name: str, axis: TimeAxis, start: int, stop: int, since: str | None, until: str | None, *, quietly: bool = False
) -> tuple[int, int]:
    """The part of those positions that lies between two times.

    Both ends are inside, each as far as it is written: until 2004 takes in December.
    """

    def in_full(position: int) -> str:
        label = axis.label(position)
        return label if "T" in label else f"{label}T00:00:00"

    def place(find: Any, bound: str) -> int:
        """The position of a bound, which may be one past the last value."""
        if axis.unit != "number":
            if not re.fullmatch(rf"\d{{4}}|{ISO_DATE}", bound):
                raise InputError(f"the times of {name} are dates, and {bound!r} is not. Write it as 2004-12.")
            return start + int(find(range(start, stop + 1), bound, key=lambda at: in_full(at)[: len(bound)]))
        if not re.fullmatch(r"-?\d+", bound):
            raise InputError(f"the times of {name} are whole numbers, and {bound!r} is not.")
        return start + int(find(range(start, stop + 1), int(bound), key=lambda at: int(axis.label(at))))

    low = start if since is None else place(bisect_left, since)
    high = stop if until is None else place(bisect_right, until)
    if low >= min(high, stop):
        whole = f"{axis.label(start)} to {axis.label(stop - 1)}"
        raise InputError(f"{name} runs from {whole}, so `since` and `until` leave nothing.")
    if high > stop and not quietly:
        note(f"the data end at {axis.label(stop - 1)}, short of {until}.")
    return low, min(high, stop)
