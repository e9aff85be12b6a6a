"""From short time steps to days, months, seasons or years."""

import math
from dataclasses import replace
from functools import lru_cache
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from coverlab_workers.arrays import Floats, Ints
from coverlab_workers.data.calendars import DAY
from coverlab_workers.data.fields import ratio
from coverlab_workers.data.grids import GREGORIAN, Times
from coverlab_workers.data.timeaxis import TimeAxis
from coverlab_workers.errors import InputError
from coverlab_workers.steps.base import CellStep, Tile, Variable, by_group

# The months in each period, and by how many it begins before January.
_MONTHS = {"month": (1, 0), "season": (3, 1), "year": (12, 0)}


class Aggregate(CellStep):
    """Each day's, month's, season's or year's mean, with every step weighted by its length in the data's calendar.

    A period is dated by its start, so the winter of 2000 is dated 1999-12-01.

    Parameters
    ----------
    every : {"day", "month", "season", "year"}
        The seasons are DJF, MAM, JJA and SON.
    statistic : {"mean", "sum", "min", "max"}, default "mean"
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
        times = _periods(given.calendar_times(), self.every, self._share)[0]
        return replace(
            given, long_name=f"{self.statistic} by {self.every} of {given.long_name}", times=times, removed=None
        )

    def advice(self, given: Variable) -> str | None:
        if given.calendar_times().are_periods:
            return None
        return "the data do not say which months each step covers, so each counts equally in the period of its date."

    def apply(self, tile: Tile) -> Floats:
        times, groups, lengths, needed = _periods(tile.variable.calendar_times(), self.every, self._share)
        inside = slice(*np.searchsorted(groups, [0, times.length]))
        values, groups, lengths = tile.values[:, inside], groups[inside], lengths[inside]
        covered = by_group(~np.isnan(values) * lengths, groups, times.length, "sum")
        if self.statistic == "mean":
            found = ratio(by_group(values * lengths, groups, times.length, "nansum"), covered)
        else:
            found = by_group(values, groups, times.length, f"nan{self.statistic}")
        return np.where(covered >= needed, found, np.nan)

    @property
    def _share(self) -> float:
        return self.complete if self.complete is not None else 1.0 if self.statistic == "sum" else 0.75


@lru_cache(maxsize=8)
def _periods(times: Times, every: str, share: float) -> tuple[Times, Ints, Floats, Floats]:
    """The new times; each old step's period and length, in the shortest's units; and the length that a period needs."""
    axis, (months, lead) = times.axis, _MONTHS.get(every, (0, 0))
    seconds = DAY if axis.unit == "month" else times.step_seconds
    if axis.unit == "month":
        fits = months % axis.step == 0 < months and (not times.are_periods or (axis.first + lead) % axis.step == 0)
    else:
        fits = seconds <= max(28 * months, 1) * DAY
    if not fits:
        raise InputError(f"every: the time steps do not fit into {every}s. Choose a longer period, or finer data.")
    # The axis runs on for a period at each end, which shows how long the first and the last really are.
    margin = months if axis.unit == "month" else math.ceil(max(31 * months, 1) * DAY / seconds)
    wider = replace(times, first=times.first - margin, length=times.length + 2 * margin)
    starts, (years, month, *_) = wider.seconds(), wider.fields
    periods = (12 * (years - 1970) + month - 1 + lead) // months if months else starts // DAY
    lengths, numbers, own = wider.seconds(ends=True) - starts, periods - periods[0], slice(margin, -margin)
    whole = np.bincount(numbers, lengths)
    if axis.unit == "month":  # the axis may leave out some months of every year
        each = Times(TimeAxis("month", int(periods[0]) * months - lead, months), 0, whole.size, times.calendar)
        # Three months of twelve are a quarter, even if they are the long ones.
        whole = (each.seconds(ends=True) - each.seconds()) * (0.99 if share < 1 else 1)
        if not times.are_periods:  # each step counts whole in the period of its date
            whole, lengths = np.full(whole.size, months / axis.step), np.ones_like(lengths)
    unit = np.gcd.reduce(lengths)
    lengths, needed = lengths / unit, np.maximum(share * whole / unit, 0.5)
    if not (enough := np.flatnonzero(np.bincount(numbers[own], lengths[own], needed.size) >= needed)).size:
        raise InputError(f"the data cover no {every} well enough. Lower `complete`, or choose a shorter period.")
    first, last = int(enough[0]), int(enough[-1])
    begins = int(periods[0]) + first
    calendar = None if times.calendar == GREGORIAN else times.calendar
    new = (
        TimeAxis("month", begins * months - lead, months) if months else TimeAxis("second", begins * DAY, DAY, calendar)
    )
    return Times(new, 0, last + 1 - first, times.calendar), numbers[own] - first, lengths[own], needed[first : last + 1]
