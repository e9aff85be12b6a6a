"""Aggregating series to longer periods."""

import numpy as np
import pandas as pd

from coverlab.readers.request import TableOptions
from coverlab.readers.tables.table import option
from coverlab_workers import limits
from coverlab_workers.data.calendars import DAY, WEEK
from coverlab_workers.data.timeaxis import TimeAxis, regularise
from coverlab_workers.errors import InputError, note

# Weeks begin on Monday, as 5 January 1970 did.
_PERIODS = {
    "hour": TimeAxis("second", 0, 3600),
    "day": TimeAxis("second", 0, DAY),
    "week": TimeAxis("second", 4 * DAY, WEEK),
    "month": TimeAxis("month", 0, 1),
    "quarter": TimeAxis("month", 0, 3),
    "year": TimeAxis("month", 0, 12),
}


def aggregate(
    name: str, rows: pd.DataFrame, options: TableOptions, *, hour_ending: bool
) -> tuple[TimeAxis, pd.DataFrame]:
    """`rows` has `id`, `time`, `value`, and `local`: the time before any clock change was undone.

    In the result, `time` is a position on the axis.
    """
    assert options.every is not None
    times, period, how = pd.Index(rows["time"]), _PERIODS[options.every], options.aggregate or "mean"
    if not isinstance(times, pd.DatetimeIndex):
        raise InputError("`every` needs dates, and the times are plain numbers. Remove it.")
    local = pd.DatetimeIndex(times if options.every == "hour" else rows["local"]).tz_localize(None)
    # A value that is stamped 24:00 belongs to the day that ends then.
    ending = np.timedelta64(int(hour_ending), "s")
    moments = local.to_numpy().astype("datetime64[s]") - ending
    numbers = period.before(moments)
    numbers -= period.times(numbers) > moments
    if np.ptp(numbers) >= limits.LENGTH:
        raise InputError(f"the times span more than {limits.LENGTH:,} {options.every}s. Check for a mistyped one.")
    rows = rows.assign(period=numbers).sort_values("time", kind="stable")
    found = rows.groupby(["id", "period"])["value"].agg([how, "count"]).reset_index()
    least = options.complete if options.complete is not None else 1.0 if how == "sum" else 0.75
    whole = found["count"] > 0
    try:
        own = regularise(times)[0]
    except InputError:
        note(f"the times are irregular, so each {options.every} is the {how} of whatever values it has.")
    else:
        # A day on which the clocks change has 23 or 25 hours.
        order = np.argsort(moments, kind="stable")
        shifts = (times.tz_localize(None) - local).to_numpy().astype("timedelta64[s]")[order]
        edges = period.times(found["period"].to_numpy() + np.array([[0], [1]]))
        edges += ending + shifts[np.searchsorted(moments[order], edges).clip(max=shifts.size - 1)]
        due = np.diff(own.before(edges), axis=0)[0]
        step = np.diff(own.times(np.arange(len(own.slots) + 6))).min()
        if len(times) > 1 and step > 1.15 * np.diff(period.times(np.arange(2)))[0]:
            raise InputError(f"every = {options.every!r} is finer than the data. Choose a longer period.")
        short = whole & (found["count"] < least * due - 1e-9)
        left = f" {short.sum():,} with fewer are left empty; to keep them, give {option('complete', '0')}."
        note(
            f"{name!r}: each {options.every} is the {how} of at least {least:.0%} of its values."
            + left * bool(short.any())
        )
        whole &= ~short
    axis = TimeAxis(period.unit, int(period.first + numbers.min() * period.step), period.step)
    return axis, pd.DataFrame(
        {"id": found["id"], "time": found["period"] - numbers.min(), "value": found[how].where(whole)}
    )
