"""Finding the columns that hold a table's times, or making sure that none does."""

import contextlib
import itertools
import re
import unicodedata
from collections.abc import Iterator

import numpy as np
import pandas as pd

from coverlab.readers import years
from coverlab.readers.request import Request, TableOptions
from coverlab.readers.tables import cells, forms, named_times, parts, repeats, words
from coverlab.readers.tables.languages import mentions, month_numbers, role
from coverlab.readers.tables.numbers import holds_numbers
from coverlab.readers.tables.readings import Reading, choose, require_no_strays
from coverlab.readers.tables.table import find_all, option, sample, share, text, western
from coverlab_workers.arrays import Floats, Ints
from coverlab_workers.errors import InputError, listed, note

_DAYS = rf"{years.PATTERN}(0[1-9]|1[0-2])([0-2]\d|3[01])(\d\d){{0,3}}"
# Times stand near the left edge of a table, or else at its right.
_SEARCHED = 100


def find_times(frame: pd.DataFrame, request: Request, ids: Ints, *, spare: bool) -> Reading | None:
    """None if the rows are to be taken in order.

    `ids` tells the series apart. `spare` says that the frame need not keep a column for the values.
    """
    named, options = request.time, request.table
    found: Reading | None
    if named and named.lower() == "none" and named not in frame:
        found = None
    elif named:
        found = _named(frame, find_all(named, list(frame)), ids, options)
    else:
        frame = frame.iloc[:, np.r_[:_SEARCHED, -_SEARCHED:0]] if frame.shape[1] > 2 * _SEARCHED else frame
        found = _search(frame, ids, options.dates, spare)
        if found is None or found.form == "numbers":
            rest = frame.drop(columns=list(found.columns if found else ()))
            labels = repeats.labels(rest, found.index, spare=spare) if found and not ids.any() else []
            harmless = [name for name in labels if _has_runs(rest[name])]
            if found and role(found.columns[0]):  # beside a count that is named for time, a mere season is no time
                harmless += [name for name in rest if not share(rest[name], r".*[\pN年月].*")]
            _require_no_other_times(rest.drop(columns=harmless), spare)
    named_times.require_form(frame, found, options.dates)
    if found:
        if not (options.dates or request.bounded):
            require_no_strays(frame[found.columns[0]], found)
        if found.form != "numbers" and found.distinct.size and not years.all_likely(year := found.distinct[-1].year):
            note(f"{year} is taken for a Gregorian year. If it is not, convert the dates, since the leap days differ.")
        together = len(found.columns) > 1 and not frame.attrs.get("stacked")
        for each in (*found.notes, *[f"the time is put together from {', '.join(found.columns)}."] * together):
            note(each)
    return found


def _named(frame: pd.DataFrame, names: list[str], ids: Ints, options: TableOptions) -> Reading:
    """Other columns complete a single one only if its times repeat, and no option says what to do about that."""
    if len(names) > 1:
        return named_times.from_columns(frame[names], options.dates)
    is_whole = options.repeats or not pd.MultiIndex.from_arrays([ids, frame[names[0]]]).duplicated().any()
    return _read(frame[names] if is_whole and not frame.attrs.get("stacked") else frame, names[0], ids, options.dates)


def _read(frame: pd.DataFrame, lead: str, ids: Ints, asked: str | None) -> Reading:
    column = frame[lead]
    if parts.is_year(column) and asked not in ("numbers", "spreadsheet") and role(lead) != "month":
        readings = parts.from_year(column, frame.drop(columns=lead), ids)
        if len(readings[0].columns) == 1 and role(lead) != "year":  # 1912, 2001, 2002 may be months
            readings += [each for each in forms.readings(column, asked) if each.setting in ("months", "weeks")]
    else:
        readings = forms.readings(column, asked)
    return parts.with_clock(choose(column, readings, asked), frame, ids)


def _search(frame: pd.DataFrame, ids: Ints, asked: str | None, spare: bool) -> Reading | None:
    """Evident dates come first, then columns that are named for time, then codes that happen to be dates."""
    clock = r"\d\d?[:h].*"
    if dated := [name for name in frame if holds_dates(frame[name]) and share(frame[name], clock) < 0.9]:
        dated = [name for name in dated if share(frame[name], words.CLOCK) < 0.9] or dated[:1]
        varied = [name for name in dated if sample(frame[name]).nunique() > 1]
        called = [name for name in varied if role(name) == "date"] or list(filter(role, varied)) or varied
        # Dates after an empty column begin a table that stands beside the first.
        called += [name for name in varied if name in frame.attrs.get("after gaps", ()) and name not in called]
        if len(called) > 1:
            cure = option("time", *called[:4])
            raise InputError(f"the time could be in {listed(called, 20)}. Name one with {cure}.")
        # A date that never changes is that of the file's release, unless a clock goes with it.
        if (found := _read(frame, (called or dated)[0], ids, asked)).distinct.size > 1 or len(frame) == 1:
            return _unless_outdone(found, frame, ids, asked)
    if frame.shape[1] + spare < 2:
        return None
    readings, refusal = [], None
    for name, is_sure in _candidates(frame, spare):
        try:
            reading = _read(frame, name, ids, asked)
        except InputError as error:
            refusal = refusal or (error if is_sure else None)
            continue
        is_calendar = reading.form != "numbers" and reading.distinct.size > 5
        if is_sure or (is_calendar and years.all_likely(reading.distinct[-1].year) and reading.filled > 0.6):
            readings.append(reading)
    calendars = [each for each in readings if each.form != "numbers"]
    if refusal and not calendars:
        raise refusal
    if calendars:
        # A year gives way to a column that also has the month, but not to one that merely looks like years.
        finer = [each for each in calendars if each is calendars[0] or each.form != "years"]
        return max(finer, key=lambda each: each.distinct.size)
    if readings:
        return readings[0]
    return _read(frame, frame.columns[0], ids, "numbers") if _is_counter(frame.iloc[:, 0]) else None


def _unless_outdone(found: Reading, frame: pd.DataFrame, ids: Ints, asked: str | None) -> Reading:
    """Dates under a name such as "updated" give way to a column that is named for time, if that does as well."""
    lead = found.columns[0]
    for name in (name for name in frame if not role(lead) and role(name) in ("year", "date") and len(name) > 1):
        with contextlib.suppress(InputError):
            rival = _read(frame.drop(columns=lead), name, ids, asked)
            own, other = ((each.distinct.size, each.filled) for each in (found, rival))
            same_order = np.array_equal(*(each.index.argsort(kind="stable") for each in (found, rival)))
            doubtful = not same_order or re.search("releas|publi|updat|revis|modif|chang", lead.lower())
            if rival.form != "numbers" and (other > own or (other == own and doubtful)):
                return rival
    return found


def holds_dates(column: pd.Series) -> bool:
    if column.dtype.kind == "M" or isinstance(column.dtype, pd.PeriodDtype):
        return True
    if column.dtype.kind in "fiub":
        return False
    kinds = cells.kinds_of(text(sample(column, 300)))
    return bool(np.sum(kinds == cells.DATE) > np.sum(kinds != cells.EMPTY) / 2)


def _candidates(frame: pd.DataFrame, spare: bool) -> Iterator[tuple[str, bool]]:
    """Each with whether it is sure to hold times, or must first prove regular."""
    named = [
        name
        for part in ("year", "date", "quarter", "half", "month", "day", "week")
        for name in frame
        if role(name) == part
    ]
    # T is as often a temperature.
    yield from ((name, True) for name in named if name != "T" or is_ordered(frame[name]))
    numeric = [
        name for j, name in enumerate(frame) if holds_numbers(frame[name]) and (j or not _is_counter(frame[name]))
    ]
    for j, name in enumerate(frame):
        if name in named or not holds_numbers(frame[name]):
            continue
        leads = j < min(2, frame.shape[1] + spare - 1)
        column, is_spare = frame[name], len(numeric) + spare > 1
        periods = leads and share(column, rf"{years.PATTERN}(0[1-9]|1[0-2]|[.,]\d+)?") > 0.9 and is_ordered(column)
        if periods or (share(column, _DAYS) == 1 and (leads or is_spare)):
            yield name, True
        elif is_spare and share(column, r"\d{4,}([.,]\d*)?") > 0.9 and (mentions(name) or is_ordered(column)):
            yield name, False


def leading_numbers(column: pd.Series) -> Floats:
    """Give its first values as numbers, or NaN, which is enough to tell what it holds."""
    return pd.to_numeric(
        pd.Series(western(column.head(2000)).to_pylist()).str.replace(",", "."), errors="coerce"
    ).to_numpy(float)


def is_ordered(column: pd.Series) -> bool:
    """Whether it runs one way, but for new series that start again."""
    steps = np.diff(leading_numbers(column))
    return bool(min(np.sum(steps > 0), np.sum(steps < 0)) <= 0.1 * np.sum(np.abs(steps) > 0))


def _is_counter(column: pd.Series) -> bool:
    head = text(column.head(50)).to_pylist()
    return len(head) > 2 and head in ([str(k + start) for k in range(len(head))] for start in (0, 1))


def _has_runs(column: pd.Series) -> bool:
    """Whether it seldom changes, as the ids of stacked series do."""
    head = text(column.head(400)).to_pylist()
    return 2 * len(list(itertools.groupby(head))) <= len(head)


def _require_no_other_times(frame: pd.DataFrame, spare: bool) -> None:
    """The order of the rows, or their count, is time only if nothing else might be."""
    numeric = [name for name in frame if holds_numbers(frame[name])]
    months = month_numbers(list(map(words.fold, numeric))) if len(numeric) > 2 else {}
    period = re.compile(rf"(?<!\d){years.PATTERN}(?!\d)|^Q[1-4] \(")
    across = [name for name in numeric if words.fold(name) in months or period.search(name)]
    if len(across) >= max(3 - spare, len(numeric) / 2) and frame.columns[0] not in numeric:
        raise InputError(
            f"time may run across the columns, but {across[0]!r} cannot be read as a date. Write each in one cell, as "
            f"2020-01. Only if each column is a series, oldest first, give {option('time', 'none')}."
        )
    for name in frame:
        column = frame[name]
        if (len(numeric) + spare > 1 and _may_count_time(column)) if name in numeric else may_name_time(column):
            head = [cell for cell in western(column.head(2000)).to_pylist() if cell]
            keys = [[int(each) for each in re.findall(r"\d{1,18}", cell)] for cell in (head[0], head[-1])]
            falls = all(keys) and max(keys[0]) > max(keys[1])
            order = "They seem to run backwards, so reverse them first" if falls else "Check that they are oldest first"
            raise InputError(
                f"{name!r} may hold the times, but {head[0]!r} cannot be read as a date. Write them as 2020-01-31. "
                f"Or take the rows in their order, with {option('time', 'none')}. {order}."
            )


def may_name_time(column: pd.Series) -> bool:
    """Whether text has numerals of any script that do more than count the rows, or goes round as months do."""
    head = [cell for cell in western(column.head(400)).to_pylist() if cell]
    if len(set(head)) < min(3, len(column)) or len(head) < 2:
        return False
    numerals = [re.findall(r"\d{1,18}", cell) for cell in head]
    # Remarks are rare or of many shapes, as random ids are; and categories follow each other in any order.
    unlike = 2 * len(head) < min(400, len(column)) or len(set(map(len, numerals))) > 3
    if unlike or len(set(itertools.pairwise(head))) > 2 * len(set(head)):
        return bool(mentions(str(column.name))) or share(column, f".*{years.PATTERN}.*") > 0.5
    alike = len({re.sub(r"\d+", "", cell) for cell in head}) == 1 and all(len(each) == 1 for each in numerals)
    if alike and set(np.diff([int(each[0]) for each in numerals])) <= {0, 1}:
        return (int(numerals[0][0]) > 1 and not _is_id(column)) or " ago" in head[0]
    if np.mean([any(unicodedata.numeric(c, -1) >= 0 for c in cell) for cell in head]) > 0.5:
        return True
    cycles = any(len(set(head[:k])) == k < len(head) and head[k:] == head[:-k] for k in (4, 5, 7, 12))
    return cycles or bool(mentions(str(column.name))) or (len(set(head)) == len(head) <= 12 and min(map(len, head)) > 2)


def _may_count_time(column: pd.Series) -> bool:
    """Whether numbers keep a step, as codes and counts of days do, and do more than count the rows."""
    numbers = leading_numbers(column)
    known = np.unique(numbers[np.isfinite(numbers)])
    steps = np.diff(known)
    if steps.size and years.all_likely(known) and (steps == 1).all():  # years, in any order
        return True
    if known.size < 4 or known[0] < 0:
        return False
    if known.size > 7 and share(column, rf"{years.PATTERN}[.,0]?[1-4]") == 1:  # halves or quarters, in any order
        return True
    even = np.mean(np.abs(steps - np.median(steps)) <= 0.12 * np.median(steps)) >= 0.6
    forwards = bool((np.diff(numbers) >= 0).all())
    if "date" in mentions(str(column.name)) and known[0] >= 10_000:
        return True
    counts_rows = forwards and (known[0] < years.FIRST or _is_id(column))
    return bool(even and (known.size == numbers.size or is_ordered(column)) and not counts_rows)


def _is_id(column: pd.Series) -> bool:
    name = str(column.name)
    return bool(re.search(r"(?i)(^|[ _])(id|no\.?|number|sample|batch|lot|order)$", name)) and not mentions(name)
