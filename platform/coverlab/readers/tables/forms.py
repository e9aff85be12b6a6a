"""Every way in which one column could be read as times."""

import contextlib
import itertools
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from coverlab.readers import years
from coverlab.readers.tables import clocks, dates, languages
from coverlab.readers.tables.dates import FORMS, NO_DATE, Written
from coverlab.readers.tables.readings import NAMED, POSSIBLE, RARE, USUAL, Reading
from coverlab.readers.tables.table import matches, option, place, spread, western
from coverlab_workers.arrays import Bools, Floats
from coverlab_workers.errors import InputError

ORDERS = ("dmy", "mdy", "ymd")
PERIODS = {"week": "weeks", "month": "months", "quarter": "quarters", "half": "halves", "year": "years"}
# The number that a spreadsheet gives to 1 January 1970.
_SPREADSHEET_1970 = 25_569
_PLAIN = r"-?\d{1,19}(?:[.,]\d*)?"


def readings(column: pd.Series, asked: str | None) -> list[Reading]:
    name = str(column.name)
    if column.dtype.kind == "M" or isinstance(column.dtype, pd.PeriodDtype):
        index = pd.Index(column)
        if index.hasnans:
            raise InputError(f"{place(column, index.isna())}: the time is missing.")
        return [Reading(index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index, (name,))]
    cells = western(column)
    if matches(cells, r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d)?)?").all():
        with contextlib.suppress(pa.ArrowInvalid):
            return [Reading(pd.DatetimeIndex(pc.cast(cells, pa.timestamp("s")).to_numpy()), (name,))]
    if matches(spread(cells, 200), r"\d\d?:\d\d(:\d\d)?").all():
        return []
    if (plain := matches(cells, _PLAIN)).mean() <= 0.9:
        return list(_written(name, cells, asked, digits_only=False))
    counts = list(_counts(name, cells, plain, asked))
    return [*_written(name, _restored(cells), asked, digits_only=True), *counts]


def _restored(cells: Any) -> Any:
    """With the zeros that a spreadsheet drops from 010203 and from 2020.10."""
    cells = pc.replace_substring_regex(cells, r"^(\d+)\.0*$", r"\1")
    if matches(cells, r"\d{4}\.0\d").any():
        return pc.replace_substring_regex(cells, r"^(\d{4}\.1)$", r"\10")
    for width, shortened in ((6, r"\d{3,6}"), (8, r"\d{7,8}")):
        if matches(cells, rf"\d{{{width}}}").any() and not matches(cells, rf"{years.PATTERN}\d\d?(\d\d)?").all():
            cells = pc.if_else(matches(cells, shortened), pc.utf8_lpad(cells, width, "0"), cells)
    return cells


def _counts(name: str, cells: Any, plain: Bools, asked: str | None) -> Iterator[Reading]:
    """Times that are counted from some origin."""
    cells = pc.if_else(plain, cells, cells[int(plain.argmax())])
    numbers = pc.cast(pc.replace_substring(cells, ",", "."), "double").to_numpy()
    low, high, unread = numbers.min(), numbers.max(), None if plain.all() else ~plain
    dated = "date" in languages.mentions(name) and len(name) > 1

    def reading(form: str, seconds: Floats) -> Reading:
        index = pd.DatetimeIndex(seconds.astype(np.int64).astype("datetime64[s]"))
        return Reading(index, (name,), form, POSSIBLE, form == "unix" or low >= 25_000, unread)

    if high < 1e15 and (numbers == numbers.round()).all():
        named_for_dates = languages.mentions(name) and name not in ("t", "T")
        weight = RARE - 1 if named_for_dates else USUAL + 1 if high < 10_000 and len(name) == 1 else POSSIBLE
        yield Reading(pd.Index(numbers.astype(np.int64)), (name,), "numbers", weight, False, unread)
    elif 1000 <= low <= high < 3000 and (steps := np.diff(np.unique(numbers))).size:
        for each_year in (k for k in (1, 2, 4, 12) if abs(steps.min() * k - 1) < 0.1):
            months = np.floor(numbers * each_year + 0.1).astype(np.int64) * (12 // each_year) - 12 * 1970
            index = pd.DatetimeIndex(months.astype("datetime64[M]").astype("datetime64[s]"))
            yield Reading(index, (name,), "decimal-years", USUAL, True, unread)
    if (dated and 10_000 <= low <= high < 80_000) or (asked == "spreadsheet" and 0 < low <= high < 1e6):
        yield reading("spreadsheet", 60 * np.round(1440 * (numbers - _SPREADSHEET_1970)))
    for scale in (1, 1e3, 1e6, 1e9):
        recent = dated and 3e8 <= low / scale <= high / scale < 1.9e9
        if recent or (asked == "unix" and max(-low, high) / scale < 1e10):
            yield reading("unix", np.round(numbers / scale))
            break


def _written(name: str, cells: Any, asked: str | None, *, digits_only: bool) -> Iterator[Reading]:
    """Dates and periods. Each distinct day is read once, and only in the forms that fit some of a sample."""
    days, hours = clocks.split(cells)
    some = dates.analyse(spread(days, 200).to_pylist())
    least = len(some) / 2 if digits_only else 0
    forms = [form for form, read in FORMS.items() if sum(read(each) is not NO_DATE for each in some) > least]
    if digits_only and "ymd" in forms and asked not in PERIODS.values() and matches(days, r"2[1-9]\d{4}").all():
        forms = [form for form in forms if form in ORDERS]  # 220131 is a day of 2022, and no week of 2201
    if not forms:
        return
    coded, clock = days.dictionary_encode(), clocks.parse(hours)
    written, rows = dates.analyse(coded.dictionary.to_pylist()), coded.indices.to_numpy()
    others, notes = (np.zeros(len(written), bool), ()) if digits_only else _other_frequencies(name, written, asked)
    example = cells[int(others[rows].argmin())].as_py()
    if asked != "months":
        _require_years(name, example, written)
    if asked in ORDERS and set(forms) & set(ORDERS):
        forms.append(asked)
    for form in dict.fromkeys(forms):
        parts = np.array([NO_DATE if other else FORMS[form](each) for each, other in zip(written, others, strict=True)])
        if form in ORDERS and not digits_only:  # among days, 2020-06 is the first of June
            for k in np.flatnonzero(np.isnan(parts[:, 0]) & ~others):
                parts[k] = FORMS["months"](written[k])
        if digits_only and form == "years" and len(name) == 1 and name.isascii() and asked != form:
            continue
        local = dates.compose(*parts.T)[rows] + clock.seconds.astype("timedelta64[s]")
        unread = (np.isnat(local) & ~others[rows]) | (clock.seconds < 0)
        weight, literal = _weight(form, name, list(itertools.compress(written[:2000], ~others)) or written, digits_only)
        if "weeks" in form and weight < USUAL and asked != "weeks" and len("".join(written[rows[0]].numbers)) <= 4:
            continue  # 18.11 is far likelier a day with no year
        if form == "ymd" and (parts[:, 0] < 100).all() and len({*map(tuple, parts[:, 1:].tolist())}) == 1 < len(parts):
            weight = RARE - 1  # nobody writes the same day of every year as 15/02/20, 16/02/20
        reading = Reading(pd.DatetimeIndex(local), (name,), form, weight, literal, unread if unread.any() else None)
        said = list(notes)
        if form in ("fiscal-years", "weeks from Sunday") or not literal or _hides_its_order(form, written[rows[0]]):
            said.append(f"times such as {example!r} are read {reading.meaning}.")
        if (parts[:, 0] < 100).any() and not unread.any():
            said.append(two_digit_note(reading.index))
        skipped = others[rows] if others.any() else None
        yield with_offsets(replace(reading, skipped=skipped, notes=tuple(said)), clock)


def two_digit_note(index: pd.Index) -> str:
    span = dict.fromkeys(str(time.year) for time in (index.min(), index.max()))
    return f"years of two digits are read as {' to '.join(span)}."


def with_offsets(local: Reading, clock: clocks.Clock) -> Reading:
    """In UTC; but days and opening hours follow the local clock."""
    local = replace(local, hour_ending=clock.runs_to_24)
    if not clock.offsets.any() or not clock.seconds.any() or local.unread is not None:
        return local
    universal = replace(local, index=local.index - clock.offsets.astype("timedelta64[s]"))
    if local.distinct.size == universal.distinct.size and _is_local(local, universal, bool(np.ptp(clock.offsets))):
        return replace(local, notes=(*local.notes, "the times have offsets, and are kept in local time."))
    return replace(universal, notes=(*local.notes, "the times have offsets, and are converted to UTC."))


def _is_local(local: Reading, universal: Reading, clocks_change: bool) -> bool:
    same_hour = (local.distinct - local.distinct.normalize()).nunique() == 1
    opening_hours = not isinstance(local.placed, InputError) and bool(local.placed[0].slots)
    return clocks_change if same_hour else opening_hours or local.filled > universal.filled


def _hides_its_order(form: str, cell: Written) -> bool:
    return (
        form in ("dmy", "mdy")
        and len(cell.numbers[0] if cell.numbers else "") != 4
        and not re.fullmatch(rf"{years.PATTERN}[01]\d{{3}}", "".join(cell.numbers[:1]))
        and not cell.month
    )


def _weight(form: str, name: str, cells: list[Written], digits_only: bool) -> tuple[int, bool]:
    """How usual it is to write such cells in that form, and whether that is their plain meaning."""
    mentioned = {PERIODS.get(each, each) for each in languages.mentions(name)}
    widths = {len(each.numbers[0]) for each in cells if len(each.numbers) == 1 and not each.month}
    marked = any(each.month or each.units for each in cells)
    padded = any(re.fullmatch(rf"({years.PATTERN})?0\d", number) for each in cells for number in each.numbers)
    if form in ORDERS:
        spelled = re.sub(r"(.)\1+", r"\1", "".join(re.findall("yy|mm|dd", name.lower())))
        if widths != {6}:
            return USUAL + NAMED * (spelled == form), True
        weight = (POSSIBLE if mentioned & {"date", "day"} else RARE) - (form != "ymd")
        return weight + (NAMED + 2) * (spelled == form), False
    if form == "years":
        return USUAL + 1, any(re.fullmatch(years.PATTERN, number) for each in cells for number in each.numbers)
    if form in ("fiscal-years", "year-days"):
        return USUAL, not digits_only
    if form == "months":
        weight, literal = (USUAL, True) if widths <= {6} else (RARE, False)
    elif "weeks" in form:
        weight, literal = USUAL if marked else RARE, marked
    else:
        weight, literal = POSSIBLE if padded and not marked else USUAL, marked
    return weight - (form == "weeks from Sunday") + NAMED * (form.split()[0] in mentioned), literal


def _other_frequencies(name: str, cells: list[Written], asked: str | None) -> tuple[Bools, tuple[str, ...]]:
    """Which cells to leave out, where a column has years, quarters and months together; and a note."""

    def frequency(cell: Written) -> str:
        if len(cell.numbers) + bool(cell.month) == 3:
            return "days"
        fits = [unit for unit in PERIODS.values() if FORMS[unit](cell) is not NO_DATE]
        if cell.month or cell.units:
            return fits[0] if len(fits) == 1 else ""
        return "years" if "years" in fits else "months" if "months" in fits else ""

    kinds = list(map(frequency, cells))
    counts = Counter(kinds)
    daily = counts["days"] > 20 * counts["months"] and counts["days"] > 300 * counts["years"]
    present = [unit for unit in ("days", *PERIODS.values()) if counts[unit] and (unit != "days" or daily)]
    kept = asked if asked in present else next((unit for unit in present if counts[unit] >= 3), None)
    if len(present) < 2 or kept is None or (counts["days"] and not daily):
        return np.zeros(len(cells), bool), ()
    others = [unit for unit in present if unit != kept and (asked == kept or present.index(unit) > present.index(kept))]
    message = (
        f"{name!r} also has {' and '.join(others)}, which are left out: only the {kept} are read. For the others, "
        f"give {option('dates', *others or [kept])}."
    )
    return np.isin(kinds, others), (message,) * bool(others)


def _require_years(name: str, example: str, cells: list[Written]) -> None:
    """Days such as 01-Jan, 02-Jan would pass for the months of many years, but their number moves and not the month."""
    found = [dates.year_and_number(each, "months") for each in cells[:400] if len(each.numbers) + bool(each.month) == 2]
    if len(found) < 2 or not all(each and 1 <= each[0] <= 31 for each in found):
        return
    months = np.array([each[1] for each in found if each])
    if (np.diff(months) == 0).mean() > 0.5 and not (np.ptp(months) == 0 and cells[0].word_first):
        raise InputError(
            f"{name!r} has days such as {example!r}, and no year. Add the years; or, if the rows are oldest "
            f"first, give {option('time', 'none')}. Only if those are months and years, give "
            f"{option('dates', 'months')}."
        )
