"""The terms of a fit that follow from the times alone: a trend, and shifts in level."""

import re
from dataclasses import dataclass
from typing import Annotated

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field

from coverlab_workers.arrays import Floats
from coverlab_workers.data.calendars import DAY
from coverlab_workers.data.fields import ratio
from coverlab_workers.data.grids import Times
from coverlab_workers.data.timeaxis import span
from coverlab_workers.errors import InputError
from coverlab_workers.spec import as_tuple, distinct
from coverlab_workers.steps.seasons import Time, season_numbers, seasonal_means
from coverlab_workers.steps.variables import Variable

TREND = "trend"
MAX_TERMS = 100
_MUCH_OF_A_TREND = 0.05
_DATE = re.compile(r"\d{4}(-(0[1-9]|1[0-2])(-(0[1-9]|[12]\d|3[01])(T\d\d(:\d\d){0,2})?)?)?")

Shifts = Annotated[tuple[Time, ...], Field(max_length=MAX_TERMS), BeforeValidator(as_tuple), AfterValidator(distinct)]
"""The first time of each new level, as in ["1998-06"]."""


@dataclass(frozen=True)
class Term:
    """A regressor. Its `values` have a row for each cell of a tile, or else one row for them all."""

    name: str
    values: Floats
    is_line: bool = False


def dates_or_numbers(variable: Variable) -> Times:
    """Give a variable's times as dates, or else as the plain numbers that they are."""
    try:
        return variable.calendar_times()
    except InputError:
        return variable.require_times()


def decades(times: Times) -> Floats:
    """Give each time in decades since the first. All months count as equally long, as they do in CDO."""
    if times.axis.unit == "month":
        years, months, *_ = times.fields
        months = 12 * years + months
        return (months - months[0]) / 120
    days = (times.seconds() - times.seconds()[0]) / DAY
    return days / (10 * times.days_a_year)


def trend_term(times: Times) -> Term:
    """Give the term whose coefficient is the change a decade, or a step if the times are plain numbers."""
    elapsed = np.arange(float(times.length)) if times.axis.unit == "number" else decades(times)
    return Term(TREND, elapsed[None], is_line=True)


def shift_name(shift: str) -> str:
    """Give the name of the term of a shift, such as shift_1998_06."""
    return "shift_" + "".join(character if character.isdigit() else "_" for character in shift)


def shift_terms(times: Times, shifts: tuple[str, ...]) -> list[Term]:
    """Give a term for each shift, which is 0 before it and 1 from then on."""
    positions = np.arange(times.length)
    starts = shift_starts(times, shifts)
    return [Term(shift_name(shift), (positions >= start).astype(float)[None]) for shift, start in starts.items()]


def shift_starts(times: Times, shifts: tuple[str, ...]) -> dict[str, int]:
    """Find the position of the first time that is not before each shift. Each level must have some times."""
    starts: dict[str, int] = {}
    for shift in shifts:
        start = _first_from(times, shift)
        if start == 0:
            example = "a number" if times.axis.unit == "number" else 'a date such as "1998-06"'
            raise InputError(
                f"shifts: {shift!r} must be {example}, with data on both sides of it. The data run from "
                f"{times.label(0)} to {times.label(-1)}."
            )
        twins = [other for other, position in starts.items() if position == start]
        if twins:
            raise InputError(f"shifts: {twins[0]} and {shift} both begin at {times.label(start)}. Keep one.")
        starts[shift] = start
    return starts


def shift_advice(times: Times, shifts: tuple[str, ...]) -> list[str]:
    """Name the shifts that fall between two times, where a value may have some of each level."""
    return [
        f"the shift of {shift} falls between two times of the data, and counts from the later, {times.label(start)}."
        for shift, start in shift_starts(times, shifts).items()
        if not f"{times.label(start)}T00:00:00".startswith(shift)
    ]


def advice_on_anomalies(variable: Variable, shifts: tuple[str, ...]) -> list[str]:
    """Say how much of a trend went with the seasonal means, if that is much. It is found by fitting a pure line."""
    if variable.removed is None:
        return []
    times = variable.calendar_times()
    line = decades(times)
    means = seasonal_means(line[None], times, variable.removed)[0]
    cycle = np.nan_to_num(means[season_numbers(times, variable.removed.by)])
    within = line - level_means(line, tuple(shift_starts(times, shifts).values()))
    lost = within @ cycle / (within @ within)
    if not abs(lost) >= _MUCH_OF_A_TREND:
        return []
    return [
        f"the seasonal means take part of a trend with them. With so few years{' between the shifts' * bool(shifts)}, "
        f"the trend comes out about {abs(lost):.0%} too {'small' if lost > 0 else 'large'}, and its interval does not "
        "allow for that."
    ]


def level_means(values: Floats, starts: tuple[int, ...]) -> Floats:
    """Give each time the mean of the values that lie between the same two shifts, which start at those positions."""
    levels = np.searchsorted(sorted(starts), np.arange(values.size), side="right")
    return ratio(np.bincount(levels, np.nan_to_num(values)), np.bincount(levels, ~np.isnan(values)))[levels]


def _first_from(times: Times, moment: str) -> int:
    """Find the position of the first time that is not before that moment. It is 0 if there is no such time."""
    if times.axis.unit != "number" and not _DATE.fullmatch(moment):
        return 0
    try:
        start, _ = span("", times.axis, times.first, times.first + times.length, moment, None, quietly=True)
    except InputError:
        return 0
    return start - times.first
