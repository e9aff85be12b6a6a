"""From short time steps to days, months, seasons or years."""

from dataclasses import replace
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from coverlab_workers.arrays import Floats
from coverlab_workers.data.fields import ratio
from coverlab_workers.errors import InputError
from coverlab_workers.steps.base import CellStep, Step, Tile, by_group
from coverlab_workers.steps.nodes import Node
from coverlab_workers.steps.periods import PERIODS, Months, Period, divide, months_in_words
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
    months : str or list of int, optional
        With every = "year": use only these consecutive months, as in "JJA" or [11, 12, 1].
    statistic : {"mean", "sum", "min", "max"}, default "mean"
        A sum adds the values as they are. That of a rate gets the units of an amount, so mm/day by day gives mm.
    complete : float, optional
        The share of its length that a period must have values for, or else it is missing. By default 0.75, or 1 for
        a sum. Periods at the ends that the data cover less than this are left out.

    Examples
    --------
    >>> import coverlab as cl
    >>> step = cl.steps.Aggregate(every="year", months="JJA")
    """

    type = "aggregate"

    every: Literal["day", "month", "season", "year"]
    months: Months | None = None
    statistic: Literal["mean", "sum", "min", "max"] = "mean"
    complete: Annotated[float, Field(ge=0, le=1)] | None = None

    @model_validator(mode="after")
    def _has_months_only_by_year(self) -> Self:
        if self.months and self.every != "year":
            raise InputError('`months` gives one value a year. Write every = "year".')
        return self

    def describe(self, given: Variable) -> Variable:
        periods = divide(given.calendar_times(), self._period, self._share)
        words = f"{self._period.name} {self.statistic}" if self.months else f"{self.statistic} by {self.every}"
        return replace(given.called(words), times=periods.times, removed=None)

    def apply(self, tile: Tile) -> Floats:
        periods = divide(tile.variable.calendar_times(), self._period, self._share)
        count = periods.times.length
        inside = slice(*np.searchsorted(periods.numbers, [0, count]))
        numbers = periods.numbers[inside]
        lengths = periods.lengths[inside]
        values = np.where(lengths > 0, tile.values[:, inside], np.nan)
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
        return Aggregate(every=self.every, months=self.months, complete=self._share)

    def _summed_rate(self, given: Attributes) -> Rate | None:
        return Rate.of(given.units) if self.statistic == "sum" else None

    @property
    def _period(self) -> Period:
        if not self.months:
            return PERIODS[self.every]
        return Period(months_in_words(self.months), len(self.months), lead=1 - self.months[0], is_yearly=True)

    @property
    def _share(self) -> float:
        """The share of its length that a period needs."""
        if self.complete is not None:
            return self.complete
        return 1.0 if self.statistic == "sum" else 0.75
