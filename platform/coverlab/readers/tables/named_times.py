"""The options `time` and `dates`, which are obeyed to the letter or refused."""

import pandas as pd

from coverlab.readers import years
from coverlab.readers.tables import forms, parts
from coverlab.readers.tables.languages import role
from coverlab.readers.tables.readings import Reading, choose
from coverlab.readers.tables.table import option, share, text
from coverlab_workers.data.calendars import WEEK
from coverlab_workers.errors import InputError, note

# From the year down. A name such as "date" or "time" may stand for any part.
_RANKS = {"year": 0, **dict.fromkeys(parts.UNITS, 1), "day": 2, "date": 2, "hour": 3, "minute": 4}
_CLOCK = ("hour", "minute", "second")
_STEPS = {
    **dict.fromkeys(("years", "fiscal-years", "decimal-years"), ("month", 12)),
    "halves": ("month", 6),
    "quarters": ("month", 3),
    "months": ("month", 1),
    "weeks": ("second", WEEK),
}


def from_columns(frame: pd.DataFrame, asked: str | None) -> Reading:
    """Put the time together from every column of the frame, in their order unless all their names give another."""
    names = list(frame)
    ranks = [_RANKS.get(role(name) or "") for name in names]
    if None not in ranks and len(set(ranks)) == len(ranks):
        names.sort(key=lambda name: _RANKS[role(name) or ""])
    lead, *rest = (frame[name] for name in names)
    if share(lead, r"\d\d?") == 1 and (late := [column for column in rest[:2] if share(column, years.PATTERN) == 1]):
        raise _misplaced(late[0], "holds the years, and is not listed first")
    if _holds_years(lead):
        within = rest.pop(0)
        units = _units(within, is_last=not rest)
        day = rest.pop(0) if rest and units == ["months"] else None
        if day is not None:
            _require_part(day, "day")
        found = choose(lead, parts.periods(lead, within, units, day), asked)
    else:
        found = choose(lead, forms.readings(lead, asked), asked)
    if not rest:
        return found
    has_room = parts.has_days(found) and (found.distinct == found.distinct.normalize()).all()
    if extra := (rest[len(_CLOCK) :] if has_room else rest):
        before = names[: names.index(extra[0].name)]
        raise _misplaced(extra[0], f"cannot follow {', '.join(before)}")
    for column, part in zip(rest, _CLOCK, strict=False):
        _require_part(column, part)
    return parts.add_clock(found, frame[names[-len(rest) :]])


def _holds_years(column: pd.Series) -> bool:
    name = str(column.name)
    unnamed = not role(name) and name.lower() not in parts.INITIALS.values()
    return parts.is_year(column) or (unnamed and share(column, r"\d\d(\d\d)?") == 1)


def _units(column: pd.Series, *, is_last: bool) -> list[str]:
    """Give the kinds of period that the column after the year may count."""
    name = str(column.name)
    part = role(name) or {initial: part for part, initial in parts.INITIALS.items()}.get(name.lower())
    if part in parts.UNITS:
        return [parts.UNITS[part]]
    if units := parts.written_units(column)[0]:
        return units
    if part == "day" or share(column, r"\d{3}") > 0:
        return ["year-days"]
    _require_part(column, "month")
    return parts.UNNAMED_UNITS if is_last else ["months"]


def _require_part(column: pd.Series, part: str) -> None:
    """Refuse a column whose name says that it is another part than its place does."""
    named = role(str(column.name))
    if named not in (None, "date", part) and not (part == "minute" and str(column.name).lower() in ("mm", "mn")):
        raise _misplaced(column, f"stands where the {part} belongs")


def _misplaced(column: pd.Series, fault: str) -> InputError:
    return InputError(
        f"time: {column.name!r} {fault}. List one column for each part, from the year down: the year, month, day, "
        "hour, minute and second; or a year and its half, quarter, week or day; or a date and its time of day."
    )


def require_form(frame: pd.DataFrame, found: Reading | None, asked: str | None) -> None:
    """Refuse a value of `dates` that the reading of the times has not followed, unless it comes to the same."""
    if asked is None or (found and found.setting == asked):
        return
    if found is None:
        raise InputError("`dates` says how times are written, and no column is read as time. Remove it, or add `time`.")
    example = " ".join(text(frame[name].head(1))[0].as_py() for name in found.columns)
    if asked in forms.ORDERS and found.form not in ("numbers", "spreadsheet", "unix"):
        note(f"`dates` is not needed, since times such as {example!r} show their own order.")
    elif isinstance(found.placed, InputError) or (found.placed[0].unit, found.placed[0].step) != _STEPS.get(asked):
        period = asked.removesuffix("s")
        cure = "Remove it."
        if period in ("week", "month", "quarter", "year") and found.form != "numbers":
            cure = f"Remove it. To aggregate the values, give {option('every', period)}."
        raise InputError(f"dates: times such as {example!r} are not written as {asked}. {cure}")
