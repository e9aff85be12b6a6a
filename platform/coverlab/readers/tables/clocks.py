"""Times of day, and the hour that a clock change repeats or skips."""

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from coverlab.readers.tables import words
from coverlab.readers.tables.table import first, matches, place, spread, text
from coverlab_workers.arrays import Bools, Ints
from coverlab_workers.data.calendars import DAY
from coverlab_workers.errors import InputError, note

_CLOCK = re.compile(
    r"(\d\d?)(?:[:h.-]?(\d\d))?(?:[:.]?(\d\d(?:[.,]\d+)?))?h? ?(?:([ap])\.? ?m\.?)? ?"
    rf"{words.ZONE}? ?(?:([-+]) ?(\d\d):?(\d\d)?)?"
)
WHOLE = r"(?:he? ?)?\d{1,4}(?:\.0*)?"
_EAST_ASIAN = {
    r"(\d\d?) ?[時时点시] ?(\d)[分분]": r"\1:0\2",
    r"(\d\d?) ?[時时点시] ?(\d\d)[分분]?": r"\1:\2",
    r"(\d\d?) ?[時时点시]$": r"\1:00",
    r"(:\d\d) ?(\d\d)[秒초]": r"\1:\2",
    r"(?:午前|上午|오전) ?(.*)": r" \1 am",
    r"(?:午後|下午|오후) ?(.*)": r" \1 pm",
    r"([日일)])(\d\d?:)": r"\1 \2",
}
# Each puts a line break between a day and its time.
_SPLITS = {
    # A span is dated by its start.
    rf"(:\d\d)(?: \(\w+\))? ?[-–] \d+[-/.]\d+[-/.]\d+[ t]{words.CLOCK}(?: \([\w/]+\))?$": r"\1",
    r"^(\d{8})[t _]?(\d{2,6}z?)$": "\\1\n\\2",
    r"(-\d\d)t(\d{2,6}z?)$": "\\1\n\\2",
    r"^(\d+[-/.]\d+[-/.]\d+)[t _]+(\d\d)[-_](\d\d)[-_](\d\d)$": "\\1\n\\2:\\3:\\4",
    r"^(\d+[-/.]\d+[-/.]\d+)[ _:]+(\d\d?|\d{4}|\d\d[-.]\d\d)$": "\\1\n\\2",
    r"(\D\d{4}):(\d\d:\d\d:\d\d)$": "\\1\n\\2",
    rf"(\d)t({words.CLOCK})$": "\\1\n\\2",
    rf"[ ,_]+({words.CLOCK})(?: uhr)?$": "\n\\1",
}
# One for each rule by which clocks change, or once did.
_ZONES = (
    "Europe/Berlin Europe/London Europe/Athens Europe/Moscow America/New_York America/Mexico_City America/Havana "
    "America/Santiago America/Sao_Paulo America/Asuncion Australia/Sydney Pacific/Auckland Asia/Jerusalem Asia/Beirut "
    "Asia/Tehran Africa/Cairo Africa/Casablanca"
)


class Clock(NamedTuple):
    """For each row, the seconds since the local midnight, or -1 if they cannot be read; and the offset from UTC."""

    seconds: Ints
    offsets: Ints

    @property
    def runs_to_24(self) -> bool:
        return bool(self.seconds.max() == DAY and self.seconds.min() > 0)


def with_colons(cells: Any) -> Any:
    """In small letters, and with East Asian times of day written as 13:30."""
    cells = pc.utf8_lower(cells)
    for pattern, replacement in _EAST_ASIAN.items() if not pc.all(pc.string_is_ascii(cells)).as_py() else ():
        cells = pc.replace_substring_regex(cells, pattern, replacement)
    return cells


def split(cells: Any) -> tuple[Any, Any]:
    """The days, and their times of day, which may be empty."""
    coded = cells.dictionary_encode() if len(cells) > 2000 > len(cells[:4000].unique()) else None
    cells = with_colons(coded.dictionary if coded else cells)
    some = spread(cells, 2000)
    for i, (pattern, replacement) in enumerate(_SPLITS.items(), start=1):
        if i == len(_SPLITS) or pc.any(pc.match_substring_regex(some, pattern)).as_py():
            cells = pc.replace_substring_regex(cells, pattern, replacement)
    halves = pc.split_pattern(pc.binary_join_element_wise(cells, "", "\n"), "\n")
    halves = halves.take(coded.indices) if coded else halves
    return pc.list_element(halves, 0), pc.list_element(halves, 1)


def parse(cells: Any) -> Clock:
    coded, found = cells.dictionary_encode(), []
    for clock in coded.dictionary.to_pylist():
        match = _CLOCK.fullmatch(re.sub(r"^(\d{3})\b", r"0\1", clock.strip()) or "0")
        hour, minute, second, half, sign, hours, minutes = match.groups("0") if match else ("99", *"000000")
        seconds = round(3600 * int(hour) + 60 * int(minute) + float(second.replace(",", ".")))
        sound = seconds <= (13 * 3600 - 1 if half != "0" else DAY) and int(minute) < 60
        seconds = seconds if half == "0" else seconds % 43_200 + 43_200 * (half == "p")
        found.append((seconds if sound else -1, (3600 * int(hours) + 60 * int(minutes)) * (-1 if sign == "-" else 1)))
    starts, offsets = np.array(found).T
    # In 13:00-14:00, what looks like an offset is the end of the span.
    spans = np.unique(offsets).size > 2 and np.ptp((starts + offsets) % DAY) <= 60
    return Clock(starts[rows := coded.indices.to_numpy()], offsets[rows] * (not spans))


def of_column(column: pd.Series, cells: Any, days: pd.DatetimeIndex) -> Clock:
    """From a column of its own. Whole numbers are hours; or, if they reach 100, hours and minutes, as 1330 is."""
    if matches(cells, WHOLE).all():
        cells = pc.replace_substring_regex(cells, r"^\D+|\..*", "")
        numbers = pc.cast(cells, "int64").to_numpy()
        if (hours := _counted_hours(days, numbers)) is not None:
            return Clock(3600 * hours, np.zeros_like(hours))
        cells = pc.utf8_lpad(cells, 4 if numbers.max() >= 100 else 2, "0")
    clock = parse(with_colons(cells))
    if (bad := (clock.seconds < 0) | pc.equal(cells, "").to_numpy(zero_copy_only=False)).any():
        cure = "Correct it."
        if first(cells, bad) == "25":
            cure = "If the clocks went back that day, number its hours as the clock showed them, with one hour twice."
        raise InputError(f"{place(column, bad)}: {first(text(column), bad)!r} is not a time of day. {cure}")
    return clock


def _counted_hours(days: pd.DatetimeIndex, numbers: Ints) -> Ints | None:
    """The hours as the clock showed them, where a day on which it changed counts them from 1 to 23 or to 25."""
    if numbers.min() != 1 or numbers.max() not in (24, 25) or days.hasnans or days.tz is not None:
        return None
    counts = pd.Series(numbers).groupby(days).max()
    beside_25 = np.abs(np.diff(numbers))[(numbers[1:] == 25) | (numbers[:-1] == 25)]
    if (counts.iloc[:-1] == 24).all() or not np.isin(beside_25, (0, 1, 24)).all():
        return None
    for zone in _ZONES.split():
        starts, ends = (
            (counts.index + pd.Timedelta(days=k)).tz_localize(zone, ambiguous="NaT", nonexistent="NaT") for k in (0, 1)
        )
        lengths = ((ends - starts) / pd.Timedelta(hours=1)).to_numpy()
        if (lengths != 24).any() and np.where(lengths == 24, counts <= 24, counts == lengths).all():
            return (days.tz_localize(zone) + (numbers - 1).astype("timedelta64[h]")).hour.to_numpy(np.int64) + 1
    return None


def undo_changes(times: pd.DatetimeIndex, ids: Ints, empty: Bools, *, hour_ending: bool) -> pd.DatetimeIndex:
    """The times on a clock that never changes, and agrees with the last of them; or as they are, if it never did.

    The evidence is an hour that some country repeated or skipped, and that the rows repeat or skip. A skipped hour
    may still have a row, if that is `empty` of values. Its time becomes NaT.
    """
    if times.tz is not None or times.hasnans or len(times) < 3:
        return times
    seconds = times.as_unit("s").asi8 - hour_ending
    steps = np.diff(seconds)[np.diff(ids) == 0] if (np.diff(ids) == 0).mean() > 0.5 else np.diff(seconds)
    step = int(np.median(np.abs(steps[steps != 0]))) if steps.any() else DAY
    if step > 3600:
        return times
    rows = pd.DataFrame({"id": ids, "time": seconds})
    newest_first = np.sum(steps < 0) > np.sum(steps > 0)
    again = rows.duplicated(keep="last" if newest_first else "first").to_numpy()
    known = np.sort(seconds)
    skipped = known[:-1][np.diff(known) == step + 3600] + step
    in_order = min(np.sum(steps < 0), np.sum(steps > 0)) <= 0.1 * steps.size
    if again.mean() > 0.25 or (again.any() and not in_order):
        return times
    clues = pd.DatetimeIndex((seconds[again] if again.any() else skipped).astype("datetime64[s]"))
    for zone in _ZONES.split() if clues.size else ():
        if not clues.tz_localize(zone, ambiguous="NaT", nonexistent="NaT").hasnans:
            continue
        wall = pd.DatetimeIndex(seconds.astype("datetime64[s]"))
        zoned = wall.tz_localize(zone, ambiguous=~again, nonexistent="NaT")
        # An hour that should come twice and does not shows that someone has already evened out the clock.
        if (zoned.isna() & ~empty).any() or (not again.any() and wall.tz_localize(zone, ambiguous="NaT").hasnans):
            continue
        offsets = wall - zoned.tz_convert(None)
        shifts = offsets[zoned.argmax()] - offsets
        if (moved := abs(shifts) > pd.Timedelta(0)).any():
            day = wall[moved].max().date()
            note(
                f"the clocks change, last on {day}, so earlier times are moved by an hour where needed to agree with "
                "the latest. Every value is kept."
            )
            return times + shifts
    return times
