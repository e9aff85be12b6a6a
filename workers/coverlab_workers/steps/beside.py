"""Other data, put on the times of a study's own. The planner makes this step from the key `beside`."""

from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from coverlab_workers.arrays import Floats, Ints
from coverlab_workers.data.calendars import DAY
from coverlab_workers.data.grids import Times
from coverlab_workers.errors import InputError
from coverlab_workers.steps.base import Step
from coverlab_workers.steps.nodes import Node
from coverlab_workers.steps.variables import Variable

_CURE = "Give both one step, with `aggregate` in an analysis of its own, and name that analysis as the `cube`."


class Beside(Step):
    """The values at those `times`, which are missing where the input has no such time."""

    type = "beside"

    times: dict[str, Any]

    def describe(self, given: Variable) -> Variable:
        """The baseline of any anomalies was among other times, so it is not known among these."""
        return replace(given, times=Times.from_json(self.times), removed=None)

    def compute(self, node: Node, cells: Ints, seed: int) -> Floats:
        (source,) = node.inputs
        positions = matching(node.variable, source.variable)
        return np.where(positions >= 0, source.read(cells, seed).take(positions, axis=1), np.nan)

    def for_shares(self) -> Step:
        return self


@lru_cache(maxsize=8)
def matching(ours: Variable, theirs: Variable) -> Ints:
    """Give the position of each of our times among theirs, or -1. Raises `InputError` if their steps differ.

    A month is the same month in every calendar, and a day is the day with the same date, whatever its hour.
    """
    wanted, offered = ours.require_times(), theirs.require_times()
    if not wanted.axis.unit == offered.axis.unit == "number":
        wanted, offered = ours.calendar_times(), theirs.calendar_times()
    steps = [_step_in_words(times) for times in (offered, wanted) if _has_step(times)]
    if len(set(steps)) > 1:
        raise InputError(f"{theirs.name} has a value {steps[0]}, and the data have one {steps[1]}. {_CURE}")
    example = offered if _has_step(offered) else wanted
    is_by_month = example.axis.unit == "month" or not steps
    if not is_by_month and (wanted.calendar == "360_day") != (offered.calendar == "360_day"):
        raise InputError(
            "the days of a 360-day calendar match those of no other. Take the monthly means of each, with `aggregate` "
            "in an analysis of its own, and name that analysis as the `cube`."
        )
    seconds = 31 * DAY if is_by_month else DAY if example.step_seconds >= DAY else 1
    return pd.Index(_codes(offered, seconds)).get_indexer(_codes(wanted, seconds))


def _has_step(times: Times) -> bool:
    """Tell whether the time step is known. A file with one date does not show it."""
    return times.length > 1 or (times.axis.unit, times.axis.step) != ("second", 1)


def _step_in_words(times: Times) -> str:
    if times.axis.unit in ("month", "number"):
        count, unit = times.axis.step, "month" if times.axis.unit == "month" else "unit"
    else:
        sizes = {"day": DAY, "hour": 3600, "minute": 60, "second": 1}
        unit = next(name for name, size in sizes.items() if times.step_seconds % size == 0)
        count = times.step_seconds // sizes[unit]
    every = f"every {unit}" if count == 1 else f"every {count:,} {unit}s"
    return f"for {times.months} of {every}" if times.months else every


def _codes(times: Times, seconds: int) -> Ints:
    """Number the times alike in every calendar, to a precision of so many seconds. A month counts as 31 days."""
    if times.axis.unit == "number":
        return times.dates()
    years, months, days, clock = times.fields
    return ((31 * (12 * years + months) + days - 1) * DAY + clock) // seconds
