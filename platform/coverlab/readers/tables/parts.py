"""Times that are split over several columns: a year and its parts, or a day and its clock."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from coverlab.readers.tables import clocks, dates, forms, words
from coverlab.readers.tables.languages import role
from coverlab.readers.tables.readings import USUAL, Reading
from coverlab.readers.tables.table import first, lines, matches, place, share, spread, text, western
from coverlab.readers.years import all_likely
from coverlab_workers.arrays import Floats, Ints
from coverlab_workers.errors import InputError

UNITS = {"month": "months", "quarter": "quarters", "half": "halves", "week": "weeks", "yearday": "year-days"}
UNNAMED_UNITS = ["months", "quarters", "halves", "weeks"]
INITIALS = {part: part[0] for part in ("quarter", "month", "week", "day", "hour")}
_TOTALS = rf"{words.SUMMARY}|m13|q05|s03"


def is_year(column: pd.Series) -> bool:
    name = str(column.name)
    if role(name) == "year" and share(column, r"(fy ?)?\d\d") == 1:
        return True
    # Under a single letter, 1500, 1501, ... are steps. Years show themselves by repeating.
    named = len(name) > 1 or not name.isascii() or (name.lower() != "t" and column.head(100).duplicated().mean() > 0.4)
    return named and share(column, rf"{words.POSSIBLE_YEAR}(\.0*|[年년])?{words.MARK}?") > 0.9


def from_year(year: pd.Series, rest: pd.DataFrame, ids: Ints) -> list[Reading]:
    """Parts are known by their names or words. Where they have neither, the next column is one if years repeat."""
    years = _years(year)
    name, units = _within_year(rest, needed=_repeats(ids, years))
    if name is None:
        januaries = pd.DatetimeIndex(dates.compose(years, *np.ones((2, years.size))))
        notes = _assumptions(year, januaries)
        return [Reading(januaries, (str(year.name),), "years", literal=all_likely(years.max()), notes=notes)]
    day = None
    if "months" in units:
        day = _next(rest.drop(columns=name), "day", needed=_repeats(ids, years, _numbers(rest[name])))
    return periods(year, rest[name], units, rest[day] if day else None)


def periods(year: pd.Series, within: pd.Series, units: list[str], day: pd.Series | None) -> list[Reading]:
    """Read a year and a number within it as each of those kinds of period, or as a month if there is a day."""
    years, numbers, skipped = _years(year), _numbers(within), matches(text(within), _TOTALS)
    _require_calendar_years(year[~skipped], str(within.name), years[~skipped], numbers[~skipped])
    used = tuple(str(column.name) for column in (year, within, day) if column is not None)
    notes: tuple[str, ...] = ()
    if skipped.any():
        notes = (f"the totals in {within.name!r} are left out: {lines(within.index[skipped])}.",)
    days = np.zeros(years.size)
    if day is not None:
        days, units = _numbers(day) - 1, ["months"]
        _require(day, "day", skipped | ((days >= 0) & (days < 31)))
    codes, pairs = pd.factorize(1000 * years + np.where(numbers < 1000, numbers, 0))
    found, fits = [], []
    for form in (*units, *["weeks from Sunday"] * ("weeks" in units)):
        unit, sunday = form.split()[0], form == "weeks from Sunday"
        starts = [dates.period_start(unit, *divmod(int(each), 1000), from_sunday=sunday) for each in pairs]
        y, m, d = np.array(starts, float)[codes].T
        fits.append(skipped | ~np.isnan(y))
        if fits[-1].all():
            index = pd.DatetimeIndex(dates.compose(y, m, d + days))
            weight = USUAL - sunday - (len(units) > 1 and unit == "weeks")
            totals = skipped if skipped.any() else None
            found.append(Reading(index, used, form, weight, skipped=totals, notes=(*_assumptions(year, index), *notes)))
    if not found:
        part = next(part for part, unit in UNITS.items() if unit == units[0])
        _require(within, part.replace("yearday", "day of the year"), fits[0])
    return found


def _years(year: pd.Series) -> Floats:
    """Give the year of each row, where an empty cell repeats the one above."""
    written, empty = _numbers(year), matches(text(year), "")
    years = pd.Series(written).ffill().to_numpy()
    _require(year, "year", (years <= 9999) & (empty | ~np.isnan(written)))
    return years


def _assumptions(year: pd.Series, index: pd.DatetimeIndex) -> tuple[str, ...]:
    notes = []
    if matches(text(year), "").any():
        notes.append("an empty year is taken to be the one above it.")
    if share(year, r"\D*\d\d?") > 0:
        notes.append(forms.two_digit_note(index))
    return tuple(notes)


def _require_calendar_years(year: pd.Series, name: str, years: Floats, numbers: Floats) -> None:
    """Sorting would scramble the rows of a fiscal year that runs from October to September."""
    steps, turns = np.diff(numbers), np.diff(years)
    for way in (1, -1):
        wraps = (turns == 0) & (way * steps < -1) & (np.minimum(numbers[1:], numbers[:-1]) == 1)
        if wraps.any() and np.sum(steps == way) > 0.8 * np.count_nonzero(steps) > 8:
            stacked = _repeats(np.zeros(years.size, np.int64), years, numbers)
            if not stacked or ((turns == way) & (steps == way)).any():
                raise InputError(
                    f"{place(year, np.append(False, wraps))}: {name!r} starts again and the year stays the same, as in "
                    "a fiscal year. Write the calendar year of each row."
                )


def _within_year(rest: pd.DataFrame, needed: bool) -> tuple[str | None, list[str]]:
    """The column that divides the year, and the kinds of period that it may count."""
    for part, unit in UNITS.items():
        if name := _next(rest, part, needed=needed, bare=False):
            return name, [unit]
    for name in list(rest)[:20]:
        units, is_sure = written_units(rest[name])
        if units and (needed or is_sure):
            return name, units
    if needed and (name := _next(rest, "day", needed=True, bare=False)):
        return name, ["year-days"]
    name = _next(rest, "date", needed=True) if needed else None
    counts = name and not np.isnan(_numbers(rest[name].head(1))).any()
    return (name, UNNAMED_UNITS) if counts else (None, [])


def written_units(column: pd.Series) -> tuple[list[str], bool]:
    """Tell the kinds of period that its words mark, as Q1 does, and whether they are the names of months."""
    if column.dtype.kind in "fiub" or share(column, words.NUMBER) >= 0.5:
        return [], False
    cells = dates.analyse(spread(western(column), 100).to_pylist())
    if np.mean([bool(each.month) and not each.numbers for each in cells]) > 0.5:
        return ["months"], True
    marked = [each.units for each in cells if len(each.numbers) == 1 and each.units]
    return (sorted(marked[0]) if 2 * len(marked) > len(cells) else []), False


def _next(rest: pd.DataFrame, part: str, *, needed: bool, bare: bool = True) -> str | None:
    """The column that is named for that part; or the first, if it has no name and holds small whole numbers."""
    for name in rest:
        # In a table of years, "mm" is rain, and in one of days "min" is a temperature.
        sure = part in ("month", "day", "quarter", "half") and (len(name) > 2 or not name.isascii())
        short = name.lower().startswith("mm") if part == "minute" else name.lower() == INITIALS.get(part)
        # "Tag" and "Dan" are days in some languages, but not if they hold other numbers.
        if (role(name) == part or short) and (needed or (sure and not _holds_amounts(rest[name]))):
            return name
    nameless = rest.shape[1] > 1 and rest.columns[0].startswith("column ")
    return rest.columns[0] if bare and needed and nameless and share(rest.iloc[:, 0], r"\d\d?") == 1 else None


def _holds_amounts(column: pd.Series) -> bool:
    return share(column, words.NUMBER) - share(column, r"\d\d?(\.0)?") > 0.5


def has_days(found: Reading) -> bool:
    """Tell whether a reading names single days, to which a time of day can be added."""
    return found.form in (*forms.ORDERS, "year-days", "spreadsheet") or len(found.columns) > 2


def with_clock(found: Reading, frame: pd.DataFrame, ids: Ints) -> Reading:
    """Where days repeat, other columns may hold the time of day."""
    rest = frame.drop(columns=list(found.columns))
    if not has_days(found) or not _repeats(ids, found.index):
        return found
    # A clock is likeliest to follow its day, which matters where there are both local times and UTC.
    after = list(frame).index(found.columns[0])
    for name in (*rest.columns[after:], *rest.columns[:after]):
        named = role(name) in ("hour", "date") and (len(name) > 1 or not name.isascii())
        bare = len(found.columns) > 2 and name == _next(rest, "hour", needed=True)
        written = rf"{words.CLOCK}|\d{{4}} ?utc|\d\d-\d\d-\d\d|\d\d? ?[時时点시].*|(午[前後]|[上下]午|오[전후]).*"
        if share(rest[name], written) > 0.9 or ((named or bare) and share(rest[name], clocks.WHOLE) > 0.9):
            break
    else:
        return found
    minute = _next(rest.drop(columns=name), "minute", needed=_repeats(ids, found.index, rest[name].array))
    return add_clock(found, rest[[name, minute] if minute else [name]])


def add_clock(found: Reading, columns: pd.DataFrame) -> Reading:
    """Add the time of day in the first column. Any further ones hold its minutes and its seconds."""
    hour, *finer = (column for _, column in columns.items())
    clock = clocks.of_column(hour, western(hour), found.index)
    for column, (part, length) in zip(finer, (("minute", 60), ("second", 1)), strict=False):
        counts = _numbers(column)
        _require(column, part, counts < 60)
        clock = clock._replace(seconds=clock.seconds + length * counts.astype(np.int64))
    index = found.index + clock.seconds.astype("timedelta64[s]")
    return forms.with_offsets(replace(found, index=index, columns=(*found.columns, *columns)), clock)


def _numbers(column: pd.Series) -> Floats:
    """The one number of each cell, however it is written; or NaN."""
    coded = western(column).dictionary_encode()
    texts = [each.removesuffix(".0") for each in coded.dictionary.to_pylist()]
    found = [
        each.month if each.month and not each.numbers else int(each.numbers[0]) if len(each.numbers) == 1 else np.nan
        for each in dates.analyse([each if not each.startswith("-") else "?" for each in texts])
    ]
    return np.array(found, float)[coded.indices.to_numpy()]


def _require(column: pd.Series, what: str, sound: Any) -> None:
    if not sound.all():
        raise InputError(f"{place(column, ~sound)}: {first(text(column), ~sound)!r} is not a {what}. Correct it.")


def _repeats(ids: Ints, *parts: Any) -> bool:
    return bool(pd.DataFrame(dict(enumerate((ids, *parts)))).duplicated().mean() > 0.2)
