"""When each forecast was made, and what time it is for."""

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from coverlab.readers.forecasts.roles import advice
from coverlab.readers.tables import forms
from coverlab.readers.tables.readings import choose
from coverlab.readers.tables.table import option, place
from coverlab_workers.arrays import Ints
from coverlab_workers.data.timeaxis import ISO_DATE, TimeAxis, regularise
from coverlab_workers.errors import InputError, note


class Clock(NamedTuple):
    """In seconds or steps: the `start` up to which each forecast's series was known, and the time that it is for.

    Both are None if the forecasts have no times. If `is_assumed`, they have no horizon, and are taken to be one step.
    """

    start: Ints | None = None
    target: Ints | None = None
    is_assumed: bool = True


def parse(written: pd.Series, form: str | None) -> pd.Index:
    """Distinct labels as dates or as whole numbers. `form` is the option `dates`."""
    if written.dtype.kind == "M" or written.empty:
        return pd.Index(written)
    if not form and written.str.fullmatch(r"-?\d{1,7}(\.0*)?").all():
        # Codes such as 202301 stay numbers, since the forecasts and their truth might else be read in two ways.
        counts = pd.Index(written.astype(float).astype(np.int64))
        days = _spreadsheet_days(counts)
        are_months = days is not None and days.size > 2 and (days.is_month_start.all() or days.is_month_end.all())
        return _as_days(counts, written.name) if are_months or "date" in str(written.name).lower() else counts
    if written.str.fullmatch(ISO_DATE).all():
        moments = pd.DatetimeIndex(pd.to_datetime(written, format="ISO8601", errors="coerce", utc=True))
        if moments.hasnans:
            raise InputError(
                f"{place(written, moments.isna())}: {written[moments.isna()].iloc[0]!r} is no date. Correct it."
            )
        return in_seconds(moments)
    try:
        found = choose(written, forms.readings(written, form), form).index
    except InputError as error:
        if "--time none" not in str(error):
            raise
        # That cure is for a series, whose rows can stand for its times.
        cause = re.split(r"(?<=\.) (?=[A-Z])", str(error))[0]
        raise InputError(
            f"{cause} Write times as 2020-01-31; or, if the column has none, give {advice(series=str(written.name))}."
        ) from None
    return in_seconds(found) if found.dtype.kind == "M" else found


def are_read(written: pd.Series) -> bool:
    """Whether nearly all of these labels fit one form of date. Bands of age, such as 5-17, only look like dates."""
    try:
        readings = forms.readings(written, None)
    except InputError:  # they are days without a year, which reading them will say
        return True
    return any(each.unread is None or each.unread.mean() <= 0.1 for each in readings)


def order_of(labels: list[str]) -> str | None:
    """The order of day, month and year in the dates of several columns, which may show it better than one does."""
    written = pd.Series(sorted(set(labels)), dtype=object, name="date").rename_axis("row")
    written = written[written.str.match(r"\d\d?[-/. ]\w+[-/. ]\d")]
    try:
        form = choose(written, forms.readings(written, None), None).form if written.size else None
    except InputError:
        return None
    return form if form in forms.ORDERS else None


def like(column: pd.Series, other: pd.Series) -> pd.Series:
    """Numbers that meet another column's dates are a spreadsheet's days, if they can be."""
    if column.cat.categories.dtype.kind == "i" and other.cat.categories.dtype.kind == "M":
        return relabel(column, _as_days(column.cat.categories, column.name))
    return column


def _as_days(counts: pd.Index, name: Any) -> pd.Index:
    if (days := _spreadsheet_days(counts)) is None:
        return counts
    note(f"the numbers in {name!r} are read as a spreadsheet's days, so that {counts[0]} is {days[0]:%Y-%m-%d}.")
    return days


def _spreadsheet_days(counts: pd.Index) -> pd.Index | None:
    readings = forms.readings(pd.Series(counts.astype(str), name="date"), None)
    return next((in_seconds(each.index) for each in readings if each.form == "spreadsheet" and each.literal), None)


def in_seconds(moments: pd.Index) -> pd.Index:
    """Dates with an offset become those of UTC."""
    return (moments.tz_convert(None) if moments.tz else moments).as_unit("s")


def relabel(column: pd.Series, labels: pd.Index) -> pd.Series:
    """With these labels for its categories, merged where they are equal, and in order."""
    codes, distinct = pd.factorize(labels, sort=True)
    if np.array_equal(codes, np.arange(codes.size)):
        return column.cat.rename_categories(distinct)
    moved = np.append(codes, -1).astype(column.array.codes.dtype)[column.array.codes]
    return pd.Series(pd.Categorical.from_codes(moved, distinct, validate=False), column.index, name=column.name)


def ticks(column: pd.Series) -> Ints:
    """A categorical column of dates or numbers, as seconds or whole numbers."""
    labels = column.cat.categories
    numbers = labels.asi8 if labels.dtype.kind == "M" else np.round(labels.to_numpy()).astype(np.int64)
    return numbers[column.array.codes]


def clock(keys: pd.DataFrame, origin: str | None, time: str | None, horizon: str | None) -> Clock:
    steps = ticks(keys[horizon]) if horizon and keys[horizon].cat.categories.dtype.kind in "if" else None
    if origin and time:
        # A nowcast's origin comes after its target, which was still unknown then.
        codes, target = keys[origin].array.codes, ticks(keys[time])
        start = ticks(keys[origin])
        if (target <= start).any():
            first = np.full(codes.max() + 1, target.max())
            np.minimum.at(first, codes, target)
            start = np.minimum(start, first[codes] - 1)
        return Clock(start, target, False)
    if not (name := origin or time):
        return Clock()
    places = positions(keys[name].cat.categories)[keys[name].array.codes]
    ahead = 1 if steps is None else steps + max(0, 1 - steps.min())
    return Clock(*((places, places + ahead) if origin else (places - ahead, places)), steps is None)


def positions(labels: pd.Index, others: pd.Index | None = None) -> Ints:
    """Of each of the `others`, or else of the labels: the last step of the labels' axis that is not after it."""
    wanted: Any = labels if others is None else others
    try:
        axis, places = regularise(labels)
    except InputError:
        return np.searchsorted(labels, wanted, side="right") - 1
    return places if others is None else on_axis(axis, others)


def on_axis(axis: TimeAxis, labels: pd.Index) -> Ints:
    """The last of its positions that is not after each label."""
    if axis.unit == "number":
        return (labels.to_numpy().astype(np.int64) - axis.first) // axis.step
    return axis.before(labels.to_numpy().astype(axis.dtype) + 1) - 1


def horizons(origin: pd.Series, time: pd.Series) -> pd.Series:
    """In steps of the times that are forecast."""
    targets, origins = time.cat.categories, origin.cat.categories
    if (targets.dtype.kind == "M") != (origins.dtype.kind == "M"):
        raise InputError(
            f"only one of {origin.name!r} and {time.name!r} holds dates. Say how the other's numbers are dates, as "
            f"with {option('dates', 'spreadsheet', 'years')}; or give {advice(scenario=str(origin.name))}."
        )
    # A single time that is forecast shows no step by itself.
    axis = targets.union(origins) if targets.size < 3 or origins[1:].isin(targets).all() else targets
    steps = positions(axis, targets)[time.array.codes] - positions(axis, origins)[origin.array.codes]
    codes, labels = pd.factorize(steps, sort=True)
    return pd.Series(pd.Categorical.from_codes(codes, labels, validate=False), time.index)
