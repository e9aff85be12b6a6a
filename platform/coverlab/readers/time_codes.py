"""From a grid's time values to dates: counts since a date, digits such as YYYYMM, decimal years, and text."""

import re
from contextlib import suppress
from datetime import timedelta
from typing import Any

import cftime
import numpy as np
import pandas as pd
import xarray as xr

from coverlab.readers import time_units, years
from coverlab.readers.cf_attributes import packing, text
from coverlab_workers.arrays import Floats, Ints
from coverlab_workers.data.calendars import DAY
from coverlab_workers.data.packing import unpack
from coverlab_workers.data.timeaxis import to_seconds
from coverlab_workers.errors import InputError, note

_CURE = "Give them units, as in 'days since 2000-1-1' or 'YYYYMM'."
_SPELLINGS = {
    "%Y|ccyy": "yyyy",
    "%j|doy|jjj": "ddd",
    "%m|%M|(?<=hh)(mi|mn|nn)": "mm",
    "%d": "dd",
    "%H": "hh",
    "%S": "ss",
}
_FORM = re.compile(r"yyyy(?:[-/:_ t.]?(?:ddd|mm|dd|hh|ss))+")
_TEXT = re.compile(r"(\d{4})[-/](\d\d?)(?:[-/](\d\d?)(?:[T_ ](\d\d?)(?:[:_](\d\d)(?:[:_](\d\d)(?:\.0*)?)?)?)?)?")
_LONGEST, _ORDINAL = "yyyymmddhhmmss", "yyyydddhhmmss"
_JULIAN_DAY_OF_2000 = 2_451_545
_BEFORE = re.compile(r"\b(k?yr?bp|bp|b2k|before|ago)\b")


def is_cf_time(variable: xr.DataArray) -> bool:
    if variable.dtype.kind == "O" and variable.size:
        return isinstance(variable.values.flat[0], cftime.datetime)
    return variable.dtype.kind == "M" or time_units.find(variable) is not None


def is_dated(variable: xr.DataArray) -> bool:
    """Whether its attributes or its digits show that it holds dates."""
    if is_cf_time(variable) or _declared_form(variable):
        return True
    with suppress(ValueError):
        values, form = _numbers(variable.values)
        return bool(form or _guessed_form(values, time_units.calendar(variable)))
    return False


def are_years(variable: xr.DataArray) -> bool:
    description = _description(variable)
    if variable.dtype.kind not in "fiu" or not variable.size or _BEFORE.search(description):
        return False
    is_declared = bool(re.search(r"(?<!of )\b(decimal_?)?(years?|yrs?|yyyy)\b", description))
    return is_declared or years.all_likely(variable.values)


def decode(values: Any, coordinate: xr.DataArray) -> pd.Index:
    """Dates or whole numbers, of the coordinate or of its bounds. Whole years stay numbers."""
    if values.dtype.kind == "M":
        return pd.DatetimeIndex(values)
    if isinstance(values.flat[0], cftime.datetime):
        return _index(values)
    name, calendar, single = coordinate.name, time_units.calendar(coordinate), values.dtype == np.float32
    if values.dtype.kind in "fiu":
        values = _unpacked(values, coordinate)
    try:
        values, form = _numbers(values)
    except ValueError as error:
        raise InputError(f"the times in {name} are not all dates or numbers: {error}. Correct or drop those.") from None
    try:
        if not form and (count := time_units.find(coordinate)):
            return _from_counts(values, *count, calendar)
        if not form and "julian" in _description(coordinate) and values.min() > 2e6:
            return _from_counts(values - _JULIAN_DAY_OF_2000, "days", "2000-01-01 12:00", calendar)
        if not (form := form or _declared_form(coordinate)) and (form := _guessed_form(values, calendar)):
            note(f"the times in {name} are read as {form.upper()}, by their digits alone.")
        if form:
            # Single precision cannot hold every day, and turns the first of a month into its day 0.
            if single and values.max() > 2**24 and np.unique(values // 100).size < values.size:
                raise ValueError("they are stored in single precision, which has lost their last digits")
            return _from_digits(values, form, calendar)
    except (ValueError, OverflowError, TypeError) as error:
        units = form.upper() if form else str(coordinate.attrs.get("units"))
        cause = str(error).split(". ")[0].rstrip(".")
        raise InputError(f"its times, in {units!r} of the {calendar} calendar, are not valid dates: {cause}.") from None
    if (values == values.round()).all():
        if _BEFORE.search(_description(coordinate)) and values.min() >= 0:
            note(f"the times in {name} count back from the present, and are given a minus sign.")
            values = -values
        return pd.Index(values.astype(np.int64))
    if not are_years(coordinate) or not 1 <= values.min() <= values.max() <= 9999:
        raise InputError(f"its times are neither dates nor whole numbers. {_CURE}")
    note(f"the times in {name} are read as decimal years, where 2000.0 is 2000-01-01.")
    return _decimal_years(values, calendar)


def _unpacked(values: Any, coordinate: xr.DataArray) -> Floats:
    """A count may run through its own fill value, such as 0 or -999, so that is missing only if it stands apart."""
    attributes = packing(coordinate)
    masked = unpack(values, attributes)
    plain = unpack(values, {key: attributes[key] for key in ("scale_factor", "add_offset") if key in attributes})
    steps = np.abs(np.diff(plain))
    return plain if steps.size > 1 and 0 < steps.max() < 1.5 * steps.min() else masked


def _description(variable: xr.DataArray) -> str:
    return f"{text(variable, 'units')} {text(variable, 'long_name')} {variable.name}".lower()


def require_plain(numbers: Ints, steps: int) -> None:
    """Refuse whole numbers, on an axis of that many steps, whose gaps show them to be dates in some code."""
    ordered = np.unique(numbers)
    gaps, digits = np.diff(ordered), len(str(ordered[0]))
    leading = ordered // 10 ** max(digits - 4, 0)
    turns = np.diff(leading) > 0
    coded = digits > 4 and years.all_likely(leading) and turns.any() and (gaps[turns] > gaps.min()).all()
    if coded or 2 * ordered.size < steps:
        raise InputError(
            f"its times, from {ordered[0]} to {ordered[-1]}, would leave {steps - ordered.size:,} of {steps:,} steps "
            f"missing if they were plain numbers. They may be dates in a code that is not known. {_CURE}"
        )
    if not years.all_likely(ordered):
        note(f"the times from {ordered[0]} to {ordered[-1]} are not dates, and are read as plain steps. {_CURE}")


def _numbers(values: Any) -> tuple[Any, str | None]:
    """Text dates come as digits, with their form."""
    if values.dtype.kind in "SUO":
        words = [(each.decode() if isinstance(each, bytes) else str(each)).strip("\0 ") for each in values.flat]
        dates = [_TEXT.fullmatch(re.sub(r" ?(Z|UTC|\+00:?00)$", "", word)) for word in words]
        if dates and all(dates):
            digits = ["".join(part.zfill(2) for part in date.groups() if part) for date in filter(None, dates)]
            width = max(map(len, digits))
            return np.array([int(each.ljust(width, "0")) for each in digits]), _LONGEST[:width]
        for word, date in zip(words, dates, strict=True):
            if not date and not re.fullmatch(r"\d+(\.\d*)?", word):
                raise ValueError(f"one is {word!r:.40}")
        values = np.array(words, float)
    if values.dtype.kind not in "fiu":
        raise ValueError(f"they are of the type {values.dtype}")
    if not np.isfinite(values).all():
        raise ValueError("some are missing")
    return values, None


def _declared_form(variable: xr.DataArray) -> str | None:
    """Such as "yyyymmdd" or "yyyymmdd.hh", however it is spelt."""
    hints = [*map(variable.attrs.get, ("units", "long_name", "format")), variable.name]
    description = re.sub(r"(?<!%)[A-Z]", lambda letter: letter[0].lower(), " | ".join(map(str, hints)))
    for spelling, usual in _SPELLINGS.items():
        description = re.sub(spelling, usual, description)
    found = _FORM.search(re.sub(r"(?<=dd)\.d+", "", description))
    return re.sub("[-/:_ t]", "", found[0]) if found else None


def _guessed_form(values: Any, calendar: str) -> str | None:
    digits = len(str(int(values.max())))
    form = _ORDINAL[:7] if digits == 7 else _LONGEST[:digits]
    hundredths = 100 * (values % 1)
    if digits == 4 and np.allclose(hundredths, hundredths.round(), atol=0.02) and np.ptp(hundredths) > 10.5:
        form = "yyyy.mm"
    if len(form) in (6, 7, 8, 10, 12, 14) and years.all_likely(values // 10 ** (digits - 4)):
        with suppress(ValueError):
            _from_digits(values, form, calendar)
            return form
    return None


def _from_counts(values: Floats, unit: str, origin: str, calendar: str) -> pd.Index:
    year, month, day, clock = time_units.origin(origin)
    if found := re.search(r"(month|^mon)|year|yr", unit):
        # CF's month is a twelfth of a year, but files that count in months mean those of the calendar.
        months = values * (1 if found[1] else 12) + (day - 1) / 31 + 1e-3
        return _months(np.floor(months) + 12 * year + month - 1)
    if unit.startswith("week"):
        values, unit = 7 * values, "days"
    if year == 0 and calendar in ("standard", "gregorian", "julian"):
        raise ValueError("that calendar has no year 0, so give them the calendar proleptic_gregorian or noleap")
    times = _index(cftime.num2date(values, f"{unit} since {year}-{month}-{day}", calendar) + clock)
    return _round_to_clock(times) if (values % 1).any() else times


def _round_to_clock(times: pd.Index) -> pd.Index:
    """Hours that are stored as fractions of a day, to a few digits, miss the clock by seconds or minutes."""
    if not isinstance(times, pd.DatetimeIndex) or (steps := np.diff(np.unique(times))).size < 2:
        return times
    if (steps % steps.min()).any():
        for unit in (timedelta(hours=1), timedelta(minutes=10), timedelta(minutes=1)):
            if (abs((rounded := times.round(unit)) - times) < unit / 10).all() and rounded.is_unique:
                return rounded
    return times


def _from_digits(values: Any, form: str, calendar: str) -> pd.Index:
    """A fraction is of the last field, unless the form gives its digits a meaning."""
    numbers = values.astype(float)
    if "." in form:
        numbers, form = np.round(numbers * 10 ** len(form.partition(".")[2])), form.replace(".", "")
    ordinal = "ddd" in form
    if not (_ORDINAL if ordinal else _LONGEST).startswith(form):
        raise ValueError("the fields must run from the year down")
    rest, fraction = np.divmod(numbers, 1)
    fields: list[Floats] = []
    for width in reversed([len(each) for each in re.findall("ddd|..", form[4:])]):
        rest, field = np.divmod(rest, 10**width)
        fields.insert(0, field)
    if form == "yyyymm" or (form == "yyyymmdd" and not fields[1].any()):
        if (odd := (fields[0] < 1) | (fields[0] > 12)).any():
            raise ValueError(f"{values[odd][0]:.0f} has no such month")
        return _months(12 * rest + fields[0] - 1)
    days, clock = fields[: 2 - ordinal], fields[2 - ordinal :]
    if any((field > most).any() for field, most in zip(clock, (24, 59, 59), strict=False)):
        raise ValueError("some have no such time of day")
    lengths = (DAY, 3600, 60, 1)
    seconds = fraction * lengths[len(clock)] + sum(x * size for x, size in zip(clock, lengths[1:], strict=False))
    dates = []
    for year, *day, second in np.column_stack([rest, *days, seconds.round()]).astype(np.int64).tolist():
        month, of_month = (1, 1) if ordinal else day
        date = cftime.datetime(year, month, of_month, calendar=calendar)
        if ordinal and (date := date + timedelta(day[0] - 1)).year != year:
            raise ValueError(f"{year} has no day {day[0]}")
        dates.append(date + timedelta(seconds=second))
    return _index(np.array(dates))


def _decimal_years(values: Floats, calendar: str) -> pd.Index:
    """They mark the start or the middle of a step, to a few decimals. A quarter of a step absorbs the rounding."""
    months = 12 * np.median(np.diff(np.unique(values))) if np.ptp(values) else 1
    if months > 0.8:
        return _months(np.floor(12 * values + 0.25))
    unit, dates = timedelta(days=1) if months > 0.025 else timedelta(hours=1), []
    for year in values.tolist():
        start, stop = (cftime.datetime(int(year) + later, 1, 1, calendar=calendar) for later in (0, 1))
        dates.append(start + unit * int(year % 1 * ((stop - start) / unit) + 0.25))
    return _index(np.array(dates))


def _months(count: Floats) -> pd.Index:
    """Counted from January of the year 0."""
    return pd.DatetimeIndex((count.astype(np.int64) - 12 * 1970).astype("datetime64[M]").astype("datetime64[s]"))


def _index(dates: Any) -> pd.Index:
    """NumPy's dates wherever they say the same."""
    calendar = dates[0].calendar
    if calendar == "proleptic_gregorian" or (calendar == "standard" and dates.min().year > 1582):
        return pd.DatetimeIndex(to_seconds(dates, calendar).astype("datetime64[s]"))
    return xr.CFTimeIndex(dates)
