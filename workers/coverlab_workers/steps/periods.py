"""Dividing times into days, months, seasons, years, or some months of each year."""

import math
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator, WithJsonSchema

from coverlab_workers.arrays import Bools, Floats, Ints
from coverlab_workers.data.calendars import DAY
from coverlab_workers.data.grids import GREGORIAN, Times
from coverlab_workers.data.timeaxis import TimeAxis
from coverlab_workers.errors import InputError
from coverlab_workers.spec import as_tuple

MONTH_NAMES = (
    "January", "February", "March", "April", "May", "June",
    "July", "August", "September", "October", "November", "December",
)  # fmt: skip
INITIALS = "".join(name[0] for name in MONTH_NAMES)


def _as_months(given: Any) -> tuple[int, ...]:
    """Give the numbers of some consecutive months, from their initials or their numbers."""
    if isinstance(given, str) and 2 <= len(given) <= 12 and given.upper() in 2 * INITIALS:
        return _run_of_months((2 * INITIALS).index(given.upper()) + 1, len(given))
    months = as_tuple(given)
    if not 1 <= len(months) <= 12 or not all(type(month) is int and 1 <= month <= 12 for month in months):
        shown = list(given) if isinstance(given, tuple) else given
        raise InputError(f'must be initials, such as "JJA", or numbers, such as [11, 12, 1]; not {shown!r:.60}.')
    if months != _run_of_months(months[0], len(months)):
        raise InputError(f"must follow one another in the order of time, as [12, 1, 2] do; not {list(months)}.")
    return months


Months = Annotated[
    tuple[int, ...], BeforeValidator(_as_months), WithJsonSchema({"type": ["string", "integer", "array"]})
]


def _run_of_months(first: int, count: int) -> tuple[int, ...]:
    return tuple((first + later - 1) % 12 + 1 for later in range(count))


def months_in_words(months: tuple[int, ...]) -> str:
    """Name some consecutive months, as "JJA" or "July"."""
    if len(months) == 1:
        return MONTH_NAMES[months[0] - 1]
    return "".join(INITIALS[month - 1] for month in months)


@dataclass(frozen=True)
class Period:
    """A kind of period: so many `months`, beginning `lead` months before January. A day has no months.

    If it `is_yearly` there is one a year. Otherwise each begins where the last one ends.
    """

    name: str
    months: int
    lead: int = 0
    is_yearly: bool = False

    @property
    def spacing(self) -> int:
        """The months from the start of one period to that of the next."""
        return 12 if self.is_yearly else self.months

    def fits(self, times: Times) -> bool:
        """Tell whether each time step lies within one period."""
        axis = times.axis
        if axis.unit != "month":
            return times.step_seconds <= max(28 * self.months, 1) * DAY
        divides = self.months > 0 and math.gcd(self.months, self.spacing) % axis.step == 0
        return divides and (not times.are_periods or (axis.first + self.lead) % axis.step == 0)

    def steps(self, times: Times) -> int:
        """Give a number of time steps that is enough to reach from one period to the next."""
        if times.axis.unit == "month":
            return self.spacing
        return math.ceil(max(31 * self.spacing, 1) * DAY / times.step_seconds)

    def numbers(self, times: Times) -> Ints:
        """Give the period that last began at each time, counted from 1970."""
        if not self.months:
            return times.seconds() // DAY
        return self._months_since_1970(times) // self.spacing

    def holds(self, times: Times) -> Bools:
        """Tell which times lie in a period, and not between two."""
        if not self.is_yearly:
            return np.ones(times.length, bool)
        return self._months_since_1970(times) % self.spacing < self.months

    def times(self, first: int, count: int, calendar: str) -> Times:
        """Give the times of so many periods, from the one that has the number `first`."""
        if self.months:
            axis = TimeAxis("month", first * self.spacing - self.lead, self.spacing)
        else:
            axis = TimeAxis("second", first * DAY, DAY, None if calendar == GREGORIAN else calendar)
        return Times(axis, 0, count, calendar, months=self.months if self.months < self.spacing else None)

    def _months_since_1970(self, times: Times) -> Ints:
        years, months, *_ = times.fields
        return 12 * (years - 1970) + months - 1 + self.lead


PERIODS = {
    period.name: period
    for period in (Period("day", 0), Period("month", 1), Period("season", 3, lead=1), Period("year", 12))
}


@dataclass(frozen=True)
class Periods:
    """The `times` of some periods, and the length that is `needed` in each.

    For each old time step, `numbers` has the position of its period, and `lengths` has its length in the same unit.
    That is 0 for a step that lies between two periods.
    """

    times: Times
    needed: Floats
    numbers: Ints
    lengths: Floats


@lru_cache(maxsize=8)
def divide(times: Times, period: Period, share: float) -> Periods:
    """Divide times into periods, and leave out those at the ends that have less than that share of their length."""
    if not period.fits(times):
        misfit = f"the time steps do not fit into {period.name}"
        if period.is_yearly:
            raise InputError(f"months: {misfit}. Choose other months, or finer data.")
        raise InputError(f"every: {misfit}s. Choose a longer period, or finer data.")
    # The axis runs on for a period at each end, which shows how long the first and the last really are.
    margin = period.steps(times)
    wider = replace(times, first=times.first - margin, length=times.length + 2 * margin)
    numbers = period.numbers(wider)
    earliest = int(numbers[0])
    numbers = numbers - earliest
    lengths = _lengths(wider) * period.holds(wider)
    whole: Any = np.bincount(numbers, lengths)
    if times.axis.unit == "month" and not times.are_periods:  # each step counts whole in the period of its date
        whole = np.full(whole.size, period.months / times.axis.step)
        lengths = np.sign(lengths)
    elif times.axis.unit == "month":  # the axis may leave out some months of every year
        # Three months of twelve are a quarter, even if they are the long ones.
        leeway = 0.99 if share < 1 else 1.0
        whole = _lengths(period.times(earliest, whole.size, times.calendar)) * leeway
    unit = max(np.gcd.reduce(lengths), 1)
    needed = np.maximum(share * whole / unit, 0.5)
    numbers = numbers[margin:-margin]
    weights = lengths[margin:-margin] / unit
    enough = np.flatnonzero(np.bincount(numbers, weights, needed.size) >= needed)
    if not enough.size:
        raise InputError(f"the data cover no {period.name} well enough. Lower `complete`, or choose a shorter period.")
    first, stop = int(enough[0]), int(enough[-1]) + 1
    new_times = period.times(earliest + first, stop - first, times.calendar)
    return Periods(new_times, needed[first:stop], numbers - first, weights)


def _lengths(times: Times) -> Ints:
    """Give the seconds in each time step."""
    return times.seconds(ends=True) - times.seconds()
