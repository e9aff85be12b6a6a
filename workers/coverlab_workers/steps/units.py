"""The units of a sum of rates."""

import re
from dataclasses import dataclass

from coverlab_workers.data.calendars import DAY
from coverlab_workers.data.grids import Times

_MONTH = 365.25 * DAY / 12
_SECONDS = {
    "s|secs?|seconds?": 1,
    "mins?|minutes?": 60,
    "h|hrs?|hours?": 3600,
    "d|days?": DAY,
    "mo|mon|mth|months?": _MONTH,
    "a|yrs?|years?": 12 * _MONTH,
}
# The ways to write "per unit of time": mm/day, mm per day, mm day-1, mm.day^-1 and kg/(m2 s).
_PER = (r" ?/ ?(?:{})\b(?![-^*\d])", r" per (?:{})\b", r"[ .*](?:{})(?:\^|\*\*)?-1\b", r"[ .*](?:{})(?=\)$)")


@dataclass(frozen=True)
class Rate:
    """A unit such as mm/day: that `amount` in so many `seconds`."""

    amount: str
    seconds: float

    @classmethod
    def of(cls, units: str | None) -> "Rate | None":
        """Parse units, or give None if they are not those of a rate."""
        if not units or not re.search("/|-1| per ", units):
            return None
        for names, seconds in _SECONDS.items():
            for form in _PER:
                amount, count = re.subn(form.format(names), "", units)
                if count == 1:
                    return cls(amount.strip(), seconds)
        return None

    def factor(self, times: Times) -> float:
        """Give the number by which a value is multiplied to give the amount in one time step, on average."""
        if times.axis.unit != "month":
            return times.step_seconds / self.seconds
        is_by_month = self.seconds >= _MONTH
        month = _MONTH if is_by_month else times.days_a_year * DAY / 12
        return times.axis.step * month / self.seconds

    def is_uneven(self, times: Times) -> bool:
        """Tell whether the factor differs from step to step, as it does for a daily rate in each month."""
        return (times.axis.unit == "month") != (self.seconds >= _MONTH) and times.calendar != "360_day"

    def summed(self, times: Times) -> str:
        """Give the units of a plain sum over those times, such as "mm" or "86400 kg m-2"."""
        factor = f"{self.factor(times):.8g}"
        return self.amount if factor == "1" else f"{factor} {self.amount}"
