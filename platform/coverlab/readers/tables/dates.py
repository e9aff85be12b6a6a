"""One written date or period: its parts, and what it means in each form that it may have."""

import datetime
import re
import unicodedata
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from coverlab.readers import years
from coverlab.readers.tables import languages, words
from coverlab_workers.arrays import Floats

Date = tuple[float, float, float]
"""Year, month and day. The year may have two digits."""

NO_DATE = (np.nan, np.nan, np.nan)
_ROMAN = dict(zip("i ii iii iv v vi vii viii ix x xi xii".split(), range(1, 13), strict=True))  # noqa: SIM905
_REWRITES = {
    rf"(?<=\d){words.MARK}$| ?\[.*\]$|(?<=^\d{{4}})\.0+$": "",
    r"^(\d{4}-\d\d-\d\d)(?:/| - | to )\d{4}-\d\d-\d\d$": r"\1",  # a span is dated by its start
    r" ?\(?\b(?:prov|prel|revis|estim)[a-z]*\.?\)?$|jj00$": "",
    "=": "z",  # 2020=100 is the base of an index
    r"^x(?=\d)": "",  # R's way to make a name of a date
    r"^([iv]+)(?=\d)": r"\1z",  # V10 is a name, and has no Roman numeral
    r"(?<=\d)o(?=\d)": "z",  # a mistyped zero, and not the ordinal mark of "1o de enero"
    r"(?<![\d.,/ -])\.(?=[^\d ])|第": "",
    words.fold("上半年|上半期|上期|상반기"): "h1",
    words.fold("下半年|下半期|下期|하반기"): "h2",
}
_TOKEN = re.compile(rf"\d+|{languages.WORD.pattern}")
_HAN = re.compile("[〇零一二三四五六七八九十]+")


class Written(NamedTuple):
    """The numbers of a cell, in order; the month that it names, or 0; and the kinds of period that its words mark.

    `word_first` says that the name or mark stands before the numbers.
    """

    numbers: tuple[str, ...] = ()
    month: int = 0
    units: frozenset[str] = frozenset()
    word_first: bool = False


def analyse(cells: Sequence[str]) -> list[Written]:
    """A cell with a word that is no part of any date has no numbers. The cells show their language together."""
    tokens = list(map(_tokens, cells))
    names = {token for each in tokens for token in each if not token.isdigit()}
    known = languages.vocabulary(names - _ROMAN.keys()) if names else languages.Vocabulary()
    names |= {"".join(run.split()) for each in tokens if names for run in re.findall(r"\D+", " ".join(each))}
    months = languages.month_numbers({name for name in names if len(name) > 1} - _ROMAN.keys()) if names else {}
    return [_written(each, known, months) for each in tokens]


def _tokens(cell: str) -> list[str]:
    cell = words.fold(cell)
    if not re.fullmatch(r"\d+[-/.]\d+[-/.]\d+", cell):
        for pattern, replacement in _REWRITES.items():
            cell = re.sub(pattern, replacement, cell)
        cell = _HAN.sub(_arabic, cell)
    return _TOKEN.findall(cell)


def _arabic(numeral: re.Match[str]) -> str:
    digits = ["".join(str(int(unicodedata.numeric(c))) for c in part) for part in numeral.group().split("十")]
    return digits[0] if len(digits) == 1 else (digits[0] or "1") + (digits[1] or "0")


def _written(tokens: list[str], known: languages.Vocabulary, months: dict[str, int]) -> Written:
    for i in range(len(tokens) - 1):  # some months have names of two words
        if "".join(tokens[i : i + 2]) in months:
            tokens = [*tokens[:i], "".join(tokens[i : i + 2]), *tokens[i + 2 :]]
    numbers, named, units, word_first = list[str](), list[str](), frozenset[str](), False
    for token in tokens:
        if token.isdigit() or token in _ROMAN:
            numbers.append(str(_ROMAN.get(token, token)))
        elif token in months or (token in known.units and token not in languages.FILLERS):
            named += [token] * (token in months)
            units |= frozenset() if token in months else known.units[token]
            word_first |= not numbers
        elif token not in known.fillers and not (token in known.weekdays and len(tokens) > 3):
            return Written()
    # "Mar" is also a Tuesday.
    if named and named[0] in known.weekdays and len(named) + len(numbers) > 3:
        named = named[1:]
    if len(named) == 2 and len(numbers) == 1 and months[named[0]] < months[named[1]]:  # as in Apr-Jun 2020
        named = named[:1]
    if len(named) > 1 or any(len(number) > 8 for number in numbers):
        return Written()
    return Written(tuple(numbers), months[named[0]] if named else 0, units, word_first)


def is_date(cell: Written) -> bool:
    """Whether a cell that is no plain number is a date or a period in some form."""
    return any(form(cell) is not NO_DATE for form in FORMS.values())


def _year(cell: Written) -> Date:
    lone = len(cell.numbers) == 1 and not cell.month and not cell.units
    return (int(cell.numbers[0]), 1, 1) if lone and re.fullmatch(words.POSSIBLE_YEAR, cell.numbers[0]) else NO_DATE


def _fiscal_year(cell: Written) -> Date:
    parts = cell.numbers
    if len(parts) == 1 and len(parts[0]) in (6, 8):
        parts = (parts[0][:4], parts[0][4:])
    if len(parts) != 2 or cell.month or cell.units or len(parts[0]) not in (2, 4) or len(parts[1]) not in (2, 4):
        return NO_DATE
    return (int(parts[0]), 1, 1) if (int(parts[0]) + 1) % 10 ** len(parts[1]) == int(parts[1]) else NO_DATE


def year_and_number(cell: Written, unit: str) -> tuple[int, int] | None:
    """The year, and the number within it of a half, a quarter, a month, a week or a day."""
    parts = cell.numbers
    if cell.month:
        named = unit == "months" and len(parts) == 1 and len(parts[0]) in (2, 4)
        return (int(parts[0]), cell.month) if named else None
    if cell.units and unit not in cell.units:
        return None
    if len(parts) == 1:
        digits, widths = parts[0], {"halves": (5,), "year-days": (7,)}.get(unit, (5, 6))
        if len(digits) == 4 and unit in ("months", "weeks") and not cell.units:
            return int(digits[:2]), int(digits[2:])
        is_code = len(digits) in widths and re.match(years.PATTERN, digits)
        return (int(digits[:4]), int(digits[4:])) if is_code else None
    if len(parts) == 3 and unit == "quarters" and parts[2] == "4" and len(parts[0]) == 4:
        parts = parts[:2]  # Korea writes 2020 1/4
    if len(parts) != 2:
        return None
    if len(parts[0]) != len(parts[1]):
        year, number = sorted(parts, key=len, reverse=True)
    else:
        year, number = parts if cell.units and not cell.word_first else parts[::-1]
    sound = len(year) in (2, 4) and (len(number) == 3 if unit == "year-days" else len(number) < 3)
    return (int(year), int(number)) if sound else None


def period_start(unit: str, year: int, number: int, *, from_sunday: bool = False) -> Date:
    """Week 1 is the one that holds 4 January, both for ISO and for epidemiologists, whose weeks run from Sunday."""
    if months := {"halves": 6, "quarters": 3, "months": 1}.get(unit):
        return (year, months * (number - 1) + 1, 1) if 1 <= number * months <= 12 else NO_DATE
    if not (1 <= number <= 366 and 0 <= year < 9999):
        return NO_DATE
    year = year if year >= 100 else year + (2000 if year < 40 else 1900)
    if unit == "weeks":
        anchor = datetime.date(year, 1, 4)
        day = anchor + datetime.timedelta(7 * (number - 1) - (anchor.weekday() + from_sunday) % 7)
        inside = (day + datetime.timedelta(3)).year == year
    else:
        inside = (day := datetime.date(year, 1, 1) + datetime.timedelta(number - 1)).year == year
    return (day.year, day.month, day.day) if inside else NO_DATE


def _period(unit: str, cell: Written, *, from_sunday: bool = False) -> Date:
    found = year_and_number(cell, unit)
    return period_start(unit, *found, from_sunday=from_sunday) if found else NO_DATE


def _day(order: str, cell: Written) -> Date:
    """The order matters only where the parts do not show it."""
    parts = cell.numbers
    if cell.units - {"months"} and len(parts) + bool(cell.month) < 3:
        return NO_DATE
    if len(parts) == 1 and not cell.month and len(digits := parts[0]) in (6, 8):
        year_first = len(digits) == 8 and re.match(years.PATTERN, digits) and digits[4:6] <= "12"
        parts = (digits[:4], digits[4:6], digits[6:]) if year_first else (digits[:2], digits[2:4], digits[4:])
    if len(parts) + bool(cell.month) != 3:
        return NO_DATE
    if order == "ymd" and len(parts[-1]) == 4 and not cell.month and not cell.units:
        return NO_DATE
    marked = "months" in cell.units and not cell.word_first and len(parts[-1]) < 4
    if len(parts[0]) == 4 or marked or (order == "ymd" and len(parts[-1]) < 4 and not (cell.month and cell.word_first)):
        year, *others = parts
    else:
        year, others = parts[-1], list(parts[:-1] if order == "mdy" and "months" not in cell.units else parts[-2::-1])
    month, day = (cell.month, int(others[0])) if cell.month else map(int, others)
    return (int(year), month, day) if len(year) in (2, 4) and 1 <= month <= 12 and 1 <= day <= 31 else NO_DATE


# By the value of the option `dates` that asks for it; weeks have two.
FORMS: dict[str, Callable[[Written], Date]] = {
    **{order: partial(_day, order) for order in ("dmy", "mdy", "ymd")},
    **{unit: partial(_period, unit) for unit in ("months", "quarters", "halves", "weeks", "year-days")},
    "weeks from Sunday": partial(_period, "weeks", from_sunday=True),
    "years": _year,
    "fiscal-years": _fiscal_year,
}


def compose(year_numbers: Floats, months: Floats, days: Floats) -> Any:
    """An array of `datetime64[s]`, with NaT where there is no such date."""
    sound = (months >= 1) & (months <= 12) & (days >= 1) & (year_numbers >= 0) & (year_numbers < 10_000)
    year, month, day = (np.where(sound, part, 1).astype(np.int64) for part in (year_numbers, months, days))
    if (short := sound & (year < 100)).any():
        # They are taken to lie close together, and to end between 1940 and 2039.
        seen = np.unique(year[short])
        last = seen[np.diff(seen, append=seen[0] + 100).argmax()]
        year = np.where(short, last + (2000 if last < 40 else 1900) - (last - year) % 100, year)
    start = (12 * (year - 1970) + month - 1).astype("datetime64[M]")
    found = (start.astype("datetime64[D]") + (day - 1)).astype("datetime64[s]")
    return np.where(sound & (found.astype("datetime64[M]") == start), found, np.datetime64("NaT"))
