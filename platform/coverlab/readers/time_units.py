"""Times that are counted from a date, in CF's spelling or in those of other programs."""

import re
from datetime import datetime

import xarray as xr

from coverlab.readers.cf_attributes import text

_COUNT = re.compile(r"([a-z_ ]+?)\s+(?:since|after|from|ref)\s+(?=[a-z]*\W*\d)(.+)")
_UNIT = re.compile(r"(calendar[ _]|common_)?(months?|mons?|years?|yrs?|weeks?|days?|hours?|minutes?|seconds?)")
_YEAR_FIRST = re.compile(r"([-+]?\d{1,5})(?:\.0+\b|[-/.](\d\d?)(?:[-/.](\d\d?))?)?(?![/\d])(.*)")
_DIGITS = re.compile(r"(\d{4})(\d\d)(\d\d)?(?!\d)(.*)")
_YEAR_LAST = re.compile(r"(?:(\d\d?)[-/. ])?(\d\d?|[a-z]{3})[a-z]*[-/. ](\d{4})(?!\d)(.*)")
_CALENDARS = {
    "360": "360_day", "360days": "360_day", "365": "365_day", "365days": "365_day", "366": "366_day",
    "366days": "366_day", "no_leap": "noleap", "": "standard",
}  # fmt: skip


def calendar(variable: xr.DataArray) -> str:
    """By its CF name."""
    given = text(variable, "calendar")
    return _CALENDARS.get(given.replace("_days", "days"), given)


def find(variable: xr.DataArray) -> tuple[str, str] | None:
    """The unit and the text of the date that it counts from, if the variable names them."""
    units, origin = text(variable, "units"), text(variable, "time_origin")
    if found := re.fullmatch(r"(.+?)\s+since\s+(.+)", units):
        return found[1], found[2]
    if origin and _UNIT.fullmatch(units):  # as Ferret writes them
        return units, origin
    found = _COUNT.fullmatch(units)
    if not found and (not units or _UNIT.fullmatch(units)) and variable.dims == (variable.name,):
        found = _COUNT.search(re.sub(r"^time( in)?\W*|\)$", "", text(variable, "long_name")))
    return (found[1], found[2]) if found and _UNIT.fullmatch(found[1]) else None


def origin(date: str) -> tuple[int, int, int, str]:
    """The year, the month, the day, and the text of the time of day."""
    if found := _YEAR_LAST.fullmatch(date):
        day, month, year, clock = found.groups()
        if month.isalpha():
            month = str(datetime.strptime(month, "%b").month)
        elif day and int(day) != int(month):
            raise ValueError("their first date must begin with its year, as in 2000-12-31")
    elif found := _YEAR_FIRST.fullmatch(date) or _DIGITS.fullmatch(date):
        year, month, day, clock = found.groups()
    else:
        raise ValueError("their first date must be written as 2000-12-31")
    if not 1 <= int(month or 1) <= 12:
        raise ValueError(f"there is no month {month}")
    return int(year), int(month or 1), int(day or 1), clock.upper().lstrip("T_ ")
