"""Finding a table's times: in one column, or split over several."""

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from coverlab.readers.tables import dates, words
from coverlab.readers.tables.table import find, first, matches, option, place, sample, tell, text
from coverlab_workers.arrays import Floats, Ints
from coverlab_workers.errors import InputError, listed

_YEAR = r"(1\d|2[01])\d\d"
_COMPACT = r"(1[6-9]|2[01])\d\d(0[1-9]|1[0-2])(([0-2]\d|3[01])(\d\d){0,3})?"
_WHOLE = r"-?\d{1,15}(\.0*)?"
_MONTH = f"({'|'.join(words.MONTHS)}|março)\\.?"
_RANGES = {"quarter": (1, 4), "month": (1, 12), "week": (1, 53), "day": (1, 31), "yearday": (1, 366)}
_RANGES |= {"hour": (0, 2400), "minute": (0, 59)}


class Times(NamedTuple):
    """Dates or whole numbers, with NaT for a day that the calendar lacks; and the columns that they are from."""

    index: pd.Index
    columns: list[str]


def find_times(frame: pd.DataFrame, named: str | None, ids: Ints, order: str | None) -> Times | None:
    """`named` may list several columns, with commas. `ids` tells the series apart. None if there are no times."""
    if named:
        several = named not in frame and "," in named
        frame_names = [find("column", name.strip(), list(frame)) for name in (named.split(",") if several else [named])]
        lead, frame = frame_names[0], frame[frame_names] if several else frame
    elif (lead := _lead(frame)) is None:  # type: ignore[assignment]
        return None
    column, rest = frame[lead], frame.drop(columns=lead)
    if column.dtype.kind == "M" or isinstance(column.dtype, pd.PeriodDtype):
        index = pd.Index(column)
        if index.hasnans:
            raise InputError(f"{place(column, index.isna())}: the time is missing.")
        found = Times(index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index, [lead])
    elif _is_clocked_by_machine(column):
        return Times(_elapsed(column), [lead])
    elif _is_year(column):
        found = _from_parts(column, rest, ids)
    elif _share(column, _WHOLE) > 0.5 and _share(column, _COMPACT) < 0.9 and not _is_compact_day(column):
        return Times(pd.Index(_integers(column, "time", -np.inf, np.inf).astype(np.int64)), [lead])
    elif _share(column, r"\d{4}[.,]\d{1,}") > 0.5 and _share(column, r"\d{4}\.(0[1-9]|1[012])") < 1:
        return Times(_decimal_years(column), [lead])
    else:
        found = Times(pd.DatetimeIndex(dates.parse(column, order)), [lead])
    return _with_clock(found, rest.drop(columns=found.columns[1:]), ids)


def _share(column: pd.Series, pattern: str) -> float:
    """Of the cells that are not empty."""
    cells = text(sample(column))
    return float(matches(cells, pattern).sum() / max(1, (~matches(cells, "")).sum()))


def _lead(frame: pd.DataFrame) -> str | None:
    """The column with the dates, or else the years, or else the count. By its content, and then by its name."""
    names = list(frame)
    roles = {name: words.role(name) for name in names}
    texts = [name for name in names if frame[name].dtype.kind not in "fiub"]
    dated = [
        n for n in texts if frame[n].dtype.kind == "M" or _share(frame[n], words.DATE) - _share(frame[n], _WHOLE) > 0.5
    ]
    dated += [name for name in texts if isinstance(frame[name].dtype, pd.PeriodDtype) and name not in dated]
    if dated:
        dated = [name for name in dated if _share(frame[name], words.CLOCK) < 0.9] or dated[:1]
        varied = [name for name in dated if sample(frame[name]).nunique() > 1] or dated
        called = [name for name in varied if roles[name]] or varied
        if len(called) > 1:
            raise InputError(f"the time could be in {listed(called, 20)}. Name one with {option('time', called[0])}.")
        return called[0]
    for role in ("year", "date", "month", "day", "week"):
        for name in names:
            # T is as often a temperature.
            if roles[name] == role and len(names) > 1 and (name != "T" or _is_ordered(frame[name], _WHOLE)):
                return name
    for name in names[: min(2, len(names) - 1)]:
        days = _share(frame[name], _COMPACT) == _share(frame[name], r"\d{8,}") == 1
        if days or _is_ordered(frame[name], rf"{_COMPACT}|{_YEAR}([.,]\d+)?"):
            return name
    return names[0] if len(names) > 1 and _is_count(frame[names[0]]) else None


def _is_ordered(column: pd.Series, pattern: str) -> bool:
    """Whether it is of that pattern and, but for new series that start again, runs one way."""
    if _share(column, pattern) < 0.9:
        return False
    steps = np.diff(pd.to_numeric(pd.Series(text(column.head(2000)).to_pylist()), errors="coerce").to_numpy())
    return bool(min(np.sum(steps > 0), np.sum(steps < 0)) <= 0.1 * np.sum(np.abs(steps) > 0))


def _is_count(column: pd.Series) -> bool:
    head = text(column.head(50)).to_pylist()
    return len(head) > 2 and head in ([str(k + start) for k in range(len(head))] for start in (0, 1))


def _is_year(column: pd.Series) -> bool:
    if words.role(str(column.name)) == "year" and _share(column, r"\d\d") == 1:
        return True
    return len(str(column.name)) > 1 and _share(column, rf"{_YEAR}(\.0*)?{words.MARK}?") > 0.9


def _is_compact_day(column: pd.Series) -> bool:
    return words.role(str(column.name)) == "date" and _share(column, r"[0-3]\d[0-3]\d(19|20)\d\d") == 1


def _integers(column: pd.Series, what: str, low: float, high: float) -> Floats:
    coded = text(column).dictionary_encode()

    def read(cell: str) -> float:
        cell = words.fold(cell).rstrip(".")
        found = re.fullmatch(rf"[qtmw]?(-?\d{{1,15}})(?:\.0*)?{words.MARK}?", cell)
        named = words.MONTHS if what == "month" else {"i": 1, "ii": 2, "iii": 3, "iv": 4} if what == "quarter" else {}
        return int(found.group(1)) if found else named.get(cell, np.nan)

    values = np.array(list(map(read, coded.dictionary.to_pylist())), float)[coded.indices.to_numpy()]
    if what == "year" and (empty := matches(text(column), "")).any():
        values = np.where(empty, pd.Series(values).ffill(), values)
        tell("an empty year is taken to be the one above it.")
    if (bad := ~((values >= low) & (values <= high))).any():
        raise InputError(f"{place(column, bad)}: {first(text(column), bad)!r} is not a {what}. Correct it.")
    return values


def _floats(column: pd.Series) -> Floats:
    found = pd.to_numeric(pd.Series(text(column).to_pylist()).str.replace(",", "."), errors="coerce").to_numpy(float)
    if (bad := ~np.isfinite(found)).any():
        raise InputError(f"{place(column, bad)}: {first(text(column), bad)!r} is not a time. Correct it.")
    return found


def _is_clocked_by_machine(column: pd.Series) -> bool:
    """Whether a column that is named for dates holds a spreadsheet's days, or Unix times."""
    named = words.role(str(column.name)) == "date" and len(str(column.name)) > 1
    return named and _share(column, r"[1-7]\d{4}([.,]\d+)?|(1[0-8]\d{8}|[3-9]\d{8})(\d{3})?") > 0.99


def _elapsed(column: pd.Series) -> pd.Index:
    numbers = _floats(column)
    if numbers.max() < 100_000:
        tell(f"the numbers of {column.name!r} are read as a spreadsheet's days, which count from 1900.")
        seconds = 60 * np.round(1440 * (numbers - 25_569))
    else:
        tell(f"the numbers of {column.name!r} are read as Unix times.")
        seconds = np.round(numbers / (1000 if numbers.max() > 1e10 else 1))
    return pd.DatetimeIndex(seconds.astype("datetime64[s]"))


def _decimal_years(column: pd.Series) -> pd.Index:
    years = _floats(column)
    steps = np.diff(np.unique(years))
    each_year = next((k for k in (1, 2, 4, 12) if steps.size and abs(steps.min() * k - 1) < 0.1), None)
    if each_year is None:
        raise InputError(f"{column.name!r} holds decimal years that are neither months nor quarters. Give dates.")
    tell(f"{column.name!r} is read as decimal years, {each_year} to the year.")
    months = np.floor(years * each_year + 0.1).astype(np.int64) * (12 // each_year) - 12 * 1970
    return pd.DatetimeIndex(months.astype("datetime64[M]").astype("datetime64[s]"))


def _repeats(ids: Ints, *parts: Any) -> bool:
    return bool(pd.DataFrame(dict(enumerate((ids, *parts)))).duplicated().mean() > 0.2)


def _from_parts(year: pd.Series, rest: pd.DataFrame, ids: Ints) -> Times:
    """Parts are known by their names. Where they have none, each next column is one while times still repeat."""
    parts, used = {"year": _integers(year, "year", 0, 9999)}, [str(year.name)]
    for role, (low, high) in _RANGES.items():
        settled = {"quarter": "month" in map(words.role, rest), "day": "month" not in parts}
        settled |= dict.fromkeys(("week", "yearday"), "month" in parts)
        settled |= {"hour": not parts.keys() & {"day", "yearday"}, "minute": "hour" not in parts}
        free = [name for name in rest if name not in used]
        called = [n for n in free if words.role(n) == role or (role == "minute" and words.role(n) == "month")]
        called = called or [n for n in free if role == "yearday" and words.role(n) == "day"]
        called = called or [name for name in free if role == "month" and _share(rest[name], _MONTH) > 0.5]
        bare = [name for name in free[:1] if name.startswith("column ") and _share(rest[name], r"\d\d?") == 1]
        needed = _repeats(ids, *parts.values())
        if not called and needed and role in ("month", "day", "hour", "minute") and len(free) > 1:
            called = bare
        # In a table of years, "mm" is rain, and in one of days "min" is a temperature.
        sure = bool(called) and role in ("month", "day", "quarter") and len(called[0]) > 2
        if called and not settled.get(role) and (needed or sure):
            if role == "hour" and _share(rest[called[0]], _WHOLE) < 1:
                break
            parts[role] = _integers(rest[called[0]], role, low, high)
            used.append(called[0])
    ones = np.ones(len(year))
    months = parts.get("month", 3 * parts.get("quarter", ones) - 2)
    if used[1:] == [name for name in used[1:] if name.startswith("column ")] != [] and set(months) == {1, 2, 3, 4}:
        months = 3 * months - 2
    times = dates.compose(parts["year"], months, parts.get("day", ones))
    days = parts.get("yearday", ones) - 1
    if "week" in parts:  # ISO's week 1 holds 4 January
        days = 7 * parts["week"] - 4 - pd.DatetimeIndex(times + np.timedelta64(3, "D")).day_of_week.to_numpy()
    seconds = 86_400 * days + _seconds(parts.get("hour", 0 * ones)) + 60 * parts.get("minute", 0)
    if len(used) > 1 and not rest.attrs.get("stacked"):
        tell(f"the time is put together from {', '.join(used)}.")
    return Times(pd.DatetimeIndex(times + seconds.astype("timedelta64[s]")), used)


def _seconds(hours: Floats) -> Floats:
    """Past 24, they are written as 1330."""
    return 3600 * hours if hours.max() <= 24 else 3600 * (hours // 100) + 60 * (hours % 100)


def _with_clock(found: Times, rest: pd.DataFrame, ids: Ints) -> Times:
    """Where days repeat, another column may hold the time of day."""
    if not _repeats(ids, found.index):
        return found
    for name in rest:
        if _share(rest[name], rf"{words.CLOCK}|\d{{4}} ?utc") > 0.9:
            clock = dates.clocks(rest[name], text(rest[name]))
        elif words.role(name) in ("hour", "date") and len(name) > 1 and _share(rest[name], r"\d{1,4}") > 0.9:
            clock = _seconds(_integers(rest[name], "hour", 0, 2400)).astype("timedelta64[s]")
        else:
            continue
        tell(f"the time of day is taken from {name!r}.")
        return Times(found.index + clock, [*found.columns, name])
    return found
