"""From short time steps to days, months, seasons or years."""

import math
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from coverlab_workers.arrays import Floats, Ints
from coverlab_workers.data.calendars import DAY
from coverlab_workers.data.fields import ratio
from coverlab_workers.data.grids import GREGORIAN, Times
from coverlab_workers.data.timeaxis import TimeAxis
from coverlab_workers.errors import InputError
from coverlab_workers.steps.base import CellStep, Step, Tile, by_group
from coverlab_workers.steps.nodes import Node
from coverlab_workers.steps.units import Rate
from coverlab_workers.steps.variables import Attributes, Variable

_CF_METHODS = {"mean": "mean", "sum": "sum", "min": "minimum", "max": "maximum"}


class Aggregate(CellStep):
    """Each day's, month's, season's or year's mean, with every step weighted by its length in the data's calendar.

    A period is dated by its start, so the winter of 2000 is dated 1999-12-01.

    Parameters
    ----------
    every : {"day", "month", "season", "year"}
        The seasons are DJF, MAM, JJA and SON.
    statistic : {"mean", "sum", "min", "max"}, default "mean"
        A sum adds the values as they are. That of a rate gets the units of an amount, so mm/day by day gives mm.
    complete : float, optional
        The share of its length that a period must have values for, or else it is missing. By default 0.75, or 1 for
        a sum. Periods at the ends that the data cover less than this are left out.

    Examples
    --------
    >>> import coverlab as cl
    >>> step = cl.steps.Aggregate(every="year")
    """

    type = "aggregate"

    every: Literal["day", "month", "season", "year"]
    statistic: Literal["mean", "sum", "min", "max"] = "mean"
    complete: Annotated[float, Field(ge=0, le=1)] | None = None

    def describe(self, given: Variable) -> Variable:
        periods = _periods(given.calendar_times(), self.every, self._share)
        return replace(given.called(f"{self.statistic} by {self.every}"), times=periods.times, removed=None)

    def apply(self, tile: Tile) -> Floats:
        periods = _periods(tile.variable.calendar_times(), self.every, self._share)
        count = periods.times.length
        inside = slice(*np.searchsorted(periods.numbers, [0, count]))
        values = tile.values[:, inside]
        numbers = periods.numbers[inside]
        lengths = periods.lengths[inside]
        covered = by_group(~np.isnan(values) * lengths, numbers, count, "sum")
        if self.statistic == "mean":
            statistics = ratio(by_group(values * lengths, numbers, count, "nansum"), covered)
        else:
            statistics = by_group(values, numbers, count, f"nan{self.statistic}")
        return np.where(covered >= periods.needed, statistics, np.nan)

    def annotate(self, node: Node, given: Attributes) -> Attributes:
        if rate := self._summed_rate(given):
            given = replace(given, units=rate.summed(node.inputs[0].variable.calendar_times()))
        return given.after(f"time: {_CF_METHODS[self.statistic]}")

    def advice(self, given: Node) -> list[str]:
        times = given.variable.calendar_times()
        advice = []
        if not times.are_periods:
            advice.append(
                "the data do not say which months each step covers, so each counts equally in the period of its date."
            )
        rate = self._summed_rate(given.attributes)
        if rate and rate.summed(times) != rate.amount:
            rates = (
                f"{given.variable.name} is a rate in {given.attributes.units}, and a sum adds the rates as they are."
            )
            cure = f"Multiply it by {rate.factor(times):.8g} for the amount in {rate.amount}."
            if rate.is_uneven(times):
                cure += " That is not exact, as months differ in length; the mean times the period's length is."
            advice.append(f"{rates} {cure}")
        return advice

    def for_shares(self) -> Step:
        return Aggregate(every=self.every, complete=self._share)

    def _summed_rate(self, given: Attributes) -> Rate | None:
        return Rate.of(given.units) if self.statistic == "sum" else None

    @property
    def _share(self) -> float:
        """The share of its length that a period needs."""
        if self.complete is not None:
            return self.complete
        return 1.0 if self.statistic == "sum" else 0.75


@dataclass(frozen=True)
class _Period:
    """A kind of period: so many `months`, beginning `lead` months before January. A day has no months."""

    months: int
    lead: int = 0

    def fits(self, times: Times) -> bool:
        """Tell whether each time step lies within one period."""
        axis = times.axis
        if axis.unit != "month":
            return times.step_seconds <= max(28 * self.months, 1) * DAY
        divides = self.months > 0 and self.months % axis.step == 0
        return divides and (not times.are_periods or (axis.first + self.lead) % axis.step == 0)

    def steps(self, times: Times) -> int:
        """Give a number of time steps that is enough to span one period."""
        if times.axis.unit == "month":
            return self.months
        return math.ceil(max(31 * self.months, 1) * DAY / times.step_seconds)

    def numbers(self, times: Times) -> Ints:
        """Give the period of each time, counted from 1970."""
        if not self.months:
            return times.seconds() // DAY
        years, months, *_ = times.fields
        return (12 * (years - 1970) + months - 1 + self.lead) // self.months

    def times(self, first: int, count: int, calendar: str) -> Times:
        """Give the times of so many periods, from the one that has the number `first`."""
        if self.months:
            axis = TimeAxis("month", first * self.months - self.lead, self.months)
        else:
            axis = TimeAxis("second", first * DAY, DAY, None if calendar == GREGORIAN else calendar)
        return Times(axis, 0, count, calendar)


_PERIODS = {"day": _Period(0), "month": _Period(1), "season": _Period(3, lead=1), "year": _Period(12)}


@dataclass(frozen=True)
class _Periods:
    """The `times` of some periods, and the length that is `needed` in each.

    For each old time step, `numbers` has the position of its period, and `lengths` has its length in the same unit.
    """

    times: Times
    needed: Floats
    numbers: Ints
    lengths: Floats


@lru_cache(maxsize=8)
def _periods(times: Times, every: str, share: float) -> _Periods:
    """Divide times into periods, and leave out those at the ends that have less than that share of their length."""
    period = _PERIODS[every]
    if not period.fits(times):
        raise InputError(f"every: the time steps do not fit into {every}s. Choose a longer period, or finer data.")
    # The axis runs on for a period at each end, which shows how long the first and the last really are.
    margin = period.steps(times)
    wider = replace(times, first=times.first - margin, length=times.length + 2 * margin)
    numbers = period.numbers(wider)
    earliest = int(numbers[0])
    numbers = numbers - earliest
    lengths = _lengths(wider)
    whole: Any = np.bincount(numbers, lengths)
    if times.axis.unit == "month" and not times.are_periods:  # each step counts whole in the period of its date
        whole = np.full(whole.size, period.months / times.axis.step)
        lengths = np.ones_like(lengths)
    elif times.axis.unit == "month":  # the axis may leave out some months of every year
        # Three months of twelve are a quarter, even if they are the long ones.
        leeway = 0.99 if share < 1 else 1.0
        whole = _lengths(period.times(earliest, whole.size, times.calendar)) * leeway
    unit = np.gcd.reduce(lengths)
    needed = np.maximum(share * whole / unit, 0.5)
    numbers = numbers[margin:-margin]
    weights = lengths[margin:-margin] / unit
    enough = np.flatnonzero(np.bincount(numbers, weights, needed.size) >= needed)
    if not enough.size:
        raise InputError(f"the data cover no {every} well enough. Lower `complete`, or choose a shorter period.")
    first, stop = int(enough[0]), int(enough[-1]) + 1
    new_times = period.times(earliest + first, stop - first, times.calendar)
    return _Periods(new_times, needed[first:stop], numbers - first, weights)


def _lengths(times: Times) -> Ints:
    """Give the seconds in each time step."""
    return times.seconds(ends=True) - times.seconds()
