"""Dates and clock times, as people and agencies write them."""

import contextlib
import datetime
import re
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from coverlab.readers.tables import words
from coverlab.readers.tables.table import first, matches, option, place, tell, text
from coverlab_workers.arrays import Floats
from coverlab_workers.errors import InputError
from coverlab_workers.timeaxis import regularise

Times = Any
"""An array of `datetime64[s]`."""

_ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
_CLOCK = re.compile(
    r"(\d\d?)(?:[:h.]?(\d\d))?(?:[:.]?(\d\d(?:[.,]\d+)?))?h? ?(?:([ap])\.? ?m\.?)? ?(?:z|utc|gmt)? ?"
    r"(?:([-+])(\d\d):?(\d\d)?)?"
)
_FILLER = re.compile(rf"^{words.WEEKDAY}\b|\b(?:del?|of)\b|(?<=\d)(?:st|nd|rd|th|o|°)\b|{words.MARK}$")
_NONE = (np.nan,) * 3


def parse(column: pd.Series, order: str | None) -> Times:
    """A column of dates, with or without clock times. Each distinct text is read once."""
    cells = text(column)
    if matches(cells, r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d)?)?").all():
        with contextlib.suppress(pa.ArrowInvalid):
            return pc.cast(cells, pa.timestamp("s")).to_numpy()
    cut = pc.utf8_lower(cells)
    for pattern in (r"^(\d{8})t?(\d{2,6}z?)$", r"(-\d\d)t(\d{2,6}z?)$", rf"()[t ,_]+({words.CLOCK})$"):
        cut = pc.replace_substring_regex(cut, pattern, "\\1\n\\2")
    halves = pc.split_pattern(pc.binary_join_element_wise(cut, "", "\n"), "\n")
    days, clock = pc.list_element(halves, 0).dictionary_encode(), clocks(column, pc.list_element(halves, 1))
    tokens = [re.findall(r"\d+|[a-z]+", _FILLER.sub("", words.fold(day))) for day in days.dictionary.to_pylist()]
    if not order and len({parts[-1] for parts in tokens if parts}) == 1 < len(tokens) and _lacks_year(tokens[0]):
        raise InputError(f"{column.name!r} has days such as {cells[0].as_py()!r}, and no year. Add the years.")
    readings = {
        each: np.array([_read(parts, each) for parts in tokens], float)[days.indices.to_numpy()].T
        for each in ([order] if order else _ORDERS)
    }
    times = {each: compose(*parts) for each, parts in readings.items()}
    bad = min((np.isnat(each) for each in times.values()), key=np.count_nonzero)
    if bad.any():
        how = f" with the {_ORDERS[order]}" if order else ""
        raise InputError(
            f"{place(column, bad)}: {first(text(column), bad)!r} is not a time{how}. Correct it, or write it as the "
            "others are, or as 2020-01-31."
        )
    valid = {each: found + clock for each, found in times.items() if not np.isnat(found).any()}
    order = _choose(column, valid)
    if order != "ymd" and any(not np.array_equal(times[order], other) for other in times.values()):
        monthly = all(len(parts) == 2 for parts in tokens)
        tell(f"dates such as {first(text(column), ~bad)!r} are read with the {_ORDERS['mdy' if monthly else order]}.")
    if (readings[order][0] < 100).any():
        years = valid[order].astype("datetime64[Y]")
        tell(f"years of two digits are read as {years.min()} to {years.max()}.")
    return valid[order]


def clocks(column: pd.Series, cells: Any) -> Any:
    """The time since midnight, in UTC if offsets are given. But local midnights are days, whatever the offset."""
    coded, found = cells.dictionary_encode(), []
    for clock in coded.dictionary.to_pylist():
        match = _CLOCK.fullmatch(re.sub(r"^(\d{3})\b", r"0\1", clock.lower()) or "0")
        hour, minute, second, half, sign, hours, minutes = match.groups("0") if match else ("99", *"000000")
        seconds = round(3600 * int(hour) + 60 * int(minute) + float(second.replace(",", ".")))
        sound = seconds <= (46_799 if half != "0" else 86_400) and int(minute) < 60
        seconds = seconds if half == "0" else seconds % 43_200 + 43_200 * (half == "p")
        found.append((seconds if sound else -1, (3600 * int(hours) + 60 * int(minutes)) * (-1 if sign == "-" else 1)))
    local, offsets = np.array(found)[coded.indices.to_numpy()].T
    if (local < 0).any():
        raise InputError(f"{place(column, local < 0)}: {first(text(column), local < 0)!r} is not a time. Correct it.")
    if local.any() and offsets.any():
        tell("the times have offsets, and are converted to UTC.")
    return (local - offsets * local.any()).astype("timedelta64[s]")


def compose(years: Floats, months: Floats, days: Floats) -> Times:
    """NaT where there is no such date."""
    sound = (months >= 1) & (months <= 12) & (days >= 1) & (years >= 0) & (years < 10_000)
    year, month, day = (np.where(sound, part, 1).astype(np.int64) for part in (years, months, days))
    if (short := sound & (year < 100)).any():
        # They are taken to lie close together, and to end between 1940 and 2039.
        seen = np.unique(year[short])
        last = seen[np.diff(seen, append=seen[0] + 100).argmax()]
        year = np.where(short, last + (2000 if last < 40 else 1900) - (last - year) % 100, year)
    start = (12 * (year - 1970) + month - 1).astype("datetime64[M]")
    found = (start.astype("datetime64[D]") + (day - 1)).astype("datetime64[s]")
    return np.where(sound & (found.astype("datetime64[M]") == start), found, np.datetime64("NaT"))


def _read(parts: list[str], order: str) -> tuple[float, ...]:
    """Year, month and day. The order matters only where the parts do not show it."""
    if len(parts) == 1 and len(digits := parts[0]) in (4, 6, 8):
        plain = len(digits) < 8 or ("15" <= digits[:2] <= "21" and digits[4:6] <= "12")
        parts = [digits[:4], digits[4:6] or "1", digits[6:] or "1"] if plain else [digits[:2], digits[2:4], digits[4:]]
    numbers, names = [part for part in parts if part.isdigit()], [part for part in parts if not part.isdigit()]
    if len(names) > 1 or any(len(number) > 4 for number in numbers):
        return _NONE
    values = list(map(int, numbers))
    year_first = bool(numbers) and (len(numbers[0]) == 4 or (order == "ymd" and len(numbers[-1]) < 4))
    if names and names[0] in words.MONTHS and len(values) in (1, 2):
        year, day = (
            (values[0], 1) if len(values) == 1 else values if year_first and parts[0].isdigit() else values[::-1]
        )
        return year, words.MONTHS[names[0]], day
    if len(values) == 3 and not names:
        a, b, c = values
        return (a, b, c) if year_first else (c, a, b) if order == "mdy" else (c, b, a)
    if len(values) != 2:
        return _NONE
    year, within = values if year_first else values[::-1]
    if names and names[0] in ("q", "t", "trim", "trimestre"):
        year, within = values if len(numbers[1]) == 1 else values[::-1]
        return year, 3 * within - 2, 1
    with contextlib.suppress(ValueError):
        if names == ["w"]:
            return datetime.date.fromisocalendar(year, within, 1).timetuple()[:3]
        if not names and len(numbers[1]) == 3:
            return datetime.datetime.strptime(f"{year} {within}", "%Y %j").timetuple()[:3]
    return (year, within, 1) if names in ([], ["m"]) else _NONE


def _lacks_year(parts: list[str]) -> bool:
    return len(parts) == 2 and len(parts[0]) < 3 and parts[1] in words.MONTHS


def _choose(column: pd.Series, readings: dict[str, Times]) -> str:
    """The only valid order, or the only one that gives a regular series."""
    distinct: dict[str, Times] = {}
    for order, times in readings.items():
        if not any(np.array_equal(times, other) for other in distinct.values()):
            distinct[order] = times
    # Nobody writes the same day of every year as 15/02/20, 16/02/20.
    if len(distinct) > 1 and "ymd" in distinct and pd.DatetimeIndex(distinct["ymd"]).strftime("%m%d").nunique() == 1:
        del distinct["ymd"]
    if len(distinct) == 1:
        return next(iter(distinct))
    shares = {order: _share_filled(times) for order, times in distinct.items()}
    best, second = sorted(shares, key=lambda order: -shares[order])[:2]
    if shares[best] > 2 * shares[second] or shares[best] == 1 > shares[second]:
        return best
    differ = distinct[best] != distinct[second]
    a, b = (distinct[order][differ.argmax()].astype("datetime64[D]") for order in (best, second))
    raise InputError(
        f"{place(column, differ)}: {first(text(column), differ)!r} could be {a} ({_ORDERS[best]}) or {b} "
        f"({_ORDERS[second]}). Say which with {option('dates', best, second)}."
    )


def _share_filled(times: Times) -> float:
    try:
        positions = regularise(pd.DatetimeIndex(times).unique())[1]
    except InputError:
        return 0.0
    return positions.size / (positions.max() + 1)
