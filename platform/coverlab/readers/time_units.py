"""Times that are counted from a date, in CF's spelling or in those of other programs."""

import re
from datetime import datetime, timedelta

import xarray as xr

from coverlab.readers.cf_attributes import text
from coverlab_workers.errors import note

_COUNT = re.compile(r"([a-z_ ]+?)\s+(?:since|after|from|ref)\s+(?=[a-z]*\W*\d)(.+)")
_UNIT = re.compile(r"(calendar[ _]|common_)?(months?|mons?|years?|yrs?|weeks?|days?|hours?|minutes?|seconds?)")
_YEAR_FIRST = re.compile(r"([-+]?\d{1,5})(?:\.0+\b|[-/.](\d\d?)(?:[-/.](\d\d?))?)?(?![/\d])(.*)")
_DIGITS = re.compile(r"(\d{4})(\d\d)(?:(\d\d)|(?!\d))(.*)")
_YEAR_LAST = re.compile(r"(?:(\d\d?)[-/. ])?(\d\d?|[a-z]{3})[a-z]*[-/. ](\d{4})(?!\d)(.*)")
# A time of day such as 06, 0630, 6:30:15.5 or 6 pm; then a zone such as Z, UTC or -6:00; then anything else.
_CLOCK = re.compile(
    r"[t_,: ]*(?:(?P<hour>\d\d?)(?:[:_h]?(?P<minute>\d\d?)(?:[:_]?(?P<second>\d\d?(?:\.\d*)?))?|(?P<part>\.\d*))?)?"
    r"h? *(?P<half>[ap]m\b)? *\(?(?:z\b|utc?|gmt)?\)? *"
    r"(?:(?P<sign>[-+]?)(?P<zone_hours>\d\d?)(?::?(?P<zone_minutes>\d\d))?)? *(?P<rest>.*)"
)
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


def origin(date: str) -> tuple[int, int, int, timedelta]:
    """Parse the date that times count from into its year, its month, its day, and the time since midnight in UTC."""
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
    return int(year), int(month or 1), int(day or 1), _time_of_day(clock)


def _time_of_day(clock: str) -> timedelta:
    """Parse a time and its zone. cftime would silently skip an hour with no minutes, and a zone of one digit."""
    found = _CLOCK.fullmatch(clock)
    if found is None or re.search(r"\d", found["rest"]):
        raise ValueError("the time of their first date must be written as 06:00:00")
    hour, minute, second = (float(found[name] or 0) for name in ("hour", "minute", "second"))
    if hour > 24 or minute >= 60 or second >= 61:
        raise ValueError(f"there is no time of day {clock.strip()}")
    if found["half"]:
        hour = hour % 12 + (12 if found["half"] == "pm" else 0)
    if found["rest"]:
        note(f"{found['rest']!r} in the units of the times is ignored, and the times are taken as they are written.")
    local = timedelta(hours=hour + float("0" + (found["part"] or "")), minutes=minute, seconds=second)
    zone = timedelta(hours=int(found["zone_hours"] or 0), minutes=int(found["zone_minutes"] or 0))
    return local + zone if found["sign"] == "-" else local - zone
