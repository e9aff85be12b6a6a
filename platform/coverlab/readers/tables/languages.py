"""The words of dates, and the names of time columns. Most are from the Unicode CLDR, through Babel.

All words are folded. Loading every language takes a third of a second, so English is tried first.
"""

import re
from collections.abc import Collection
from dataclasses import dataclass, field
from functools import cache, lru_cache

from coverlab.readers.tables.words import fold

_LOCALES = (
    "en es es_PE pt fr de de_AT it nl sv da nb fi pl cs sk hu ro bg ru uk el tr id ms vi th hi bn ta ur ar ar_SY fa he "
    "ja zh zh_Hant ko ca hr sr sr_Latn sl lt lv et sw fil"
)
# A word is what lies between digits, spaces and punctuation. `\w` would cut Indic words at their vowel signs.
WORD = re.compile(r"[^\s\d!-/:-@\[-`{-~’–—°॰\u05f3،、]+")

# What the CLDR does not have: abbreviations, and the marks of East Asian dates.
_UNITS = {
    "halves": "h s sem semester semestre half halbjahr hj hy 半年",
    "quarters": "q qtr trim kw 季",
    "months": "m mm 月 月份 月期 월",
    "weeks": "w wk ww cw kw s se sem 周 週 주차",
}
FILLERS = frozenset(fold("st nd rd th er e eme o a of del p fy cy y yr f 第 제 年 年度 日 号 년 일").split())
_ROLES = {
    "date": "date fecha data datum datetime timestamp time tiempo tempo temps zeit period periodo periode zeitraum ds "
    "t ts epoch dato tarih tanggal ngay дата период время تاريخ "
    "日期 时间 時間 日付 日時 年月 年月日 时点 時点 날짜 일자 일시 시점 기간",
    "year": "year years yr yyyy yy ano anio agno annee fy fiscalyear 年 年份 年度 년 연도 년도",
    "half": "half semester semestre halbjahr",
    "quarter": "quarter qtr trimestre trim 季度 四半期 분기",
    "month": "month mnth mth mon mo mm mn mes 月 月份 월",
    "week": "week wk semana kw epiweek",
    "day": "day dd dy dia 日 일",
    "yearday": "doy jday yday dayofyear",
    "hour": "hour hr hh he hora hourending 時 时 시",
    "minute": "minute min mi minuto",
}
_ROLE_OF = {word: role for role, names in _ROLES.items() for word in fold(names).split()}
# These leave the meaning as it is, in names such as ISO_WEEK, year_nu and Hr_End.
_QUALIFIERS = frozenset(fold("iso mmwr epi calendar opr nu no nr num number code end ending").split())
_ENDINGS = {"date": "date", "week": "week", "quarter": "quarter", "yymm": "month", "yyww": "week", "yyqq": "quarter"}
# From the role of a column to the kind of period that it counts.
_PLURALS = {"half": "halves", "quarter": "quarters", "month": "months", "week": "weeks"}


@dataclass
class Vocabulary:
    """`months` has a table for each language. `units` has the kinds of period that a word such as "q" may mark."""

    months: list[dict[str, int]] = field(default_factory=list)
    any_month: set[str] = field(default_factory=set)
    weekdays: set[str] = field(default_factory=set)
    fillers: set[str] = field(default_factory=lambda: set(FILLERS))
    units: dict[str, frozenset[str]] = field(default_factory=dict)
    roles: dict[str, str] = field(default_factory=dict)

    def knows(self, word: str) -> bool:
        return any(word in known for known in (self.any_month, self.weekdays, self.fillers, self.units))

    def add_unit(self, unit: str, names: Collection[str]) -> None:
        self.units |= {name: self.units.get(name, frozenset()) | {unit} for name in names}

    def add_language(self, code: str) -> None:
        from babel import Locale
        from babel.units import format_unit

        locale, months = Locale.parse(code), {}
        forms = [(use, width) for use in ("format", "stand-alone") for width in ("wide", "abbreviated")]
        for use, width in forms:
            for number, name in locale.months[use][width].items():
                if re.search(r"\d", name):
                    self.add_unit("months", split(name))
                else:
                    months["".join(split(re.sub("^d(e |’)", "", name)))] = number
            self.weekdays |= {word for name in locale.days[use][width].values() for word in split(name)}
            quarters = [set(split(name)) for name in locale.quarters[use][width].values()]
            self.add_unit(
                "quarters", [word for word in set.intersection(*quarters) if len(word) > 1 or width != "wide"]
            )
        if code == "he":  # "in" is joined to the month
            months |= {f"ב{name}": number for name, number in months.items()}
        if code in ("en", "es", "es_PE", "pt"):
            months |= {name[:length]: number for name, number in months.items() for length in (3, 4)}
        self.months.append(months)
        self.any_month |= months.keys()
        self.fillers |= set(split(re.sub("'([^']*)'|[a-zA-Z]", r" \1 ", locale.date_formats["long"].pattern)))
        self.fillers |= set(split(locale.quarters["format"]["wide"][1])) - self.units.keys()
        for role in ("year", "quarter", "month", "week", "day", "hour", "minute"):
            if len(name := split(format_unit(1, f"duration-{role}", locale=locale))) == 1:
                self.roles.setdefault(name[0], role)
                if role in _PLURALS:
                    self.add_unit(_PLURALS[role], name)
                elif role == "year":
                    self.fillers.add(name[0])


def split(text: str) -> list[str]:
    return WORD.findall(fold(text))


@cache
def _load(locales: str) -> Vocabulary:
    found = Vocabulary()
    for unit, names in _UNITS.items():
        found.add_unit(unit, fold(names).split())
    for code in locales.split():
        found.add_language(code)
    return found


def vocabulary(words: Collection[str]) -> Vocabulary:
    """One that knows these words, if any does."""
    english = _load("en")
    return english if all(map(english.knows, words)) else _load(_LOCALES)


def month_numbers(words: Collection[str]) -> dict[str, int]:
    """Those of the words that name months, in the language that has most of them: "listopad" depends on that.

    Beside six known names, an unknown word may be short for another, as "mrz" is for "marz".
    """
    distinct = set(words)
    languages = sorted(vocabulary(distinct).months, key=lambda names: -len(distinct & names.keys()))
    found = {word: names[word] for names in reversed(languages) for word in distinct & names.keys()}
    for word in distinct - found.keys() if len(found) >= 6 else ():
        alike = {number for name, number in languages[0].items() if _abbreviates(*sorted((word, name), key=len))}
        if len(alike := alike - set(found.values())) == 1:
            found[word] = alike.pop()
    return found


def _abbreviates(short: str, long: str) -> bool:
    letters = iter(long)
    return len(short) > 2 and short[0] == long[0] and all(letter in letters for letter in short)


@lru_cache(maxsize=4096)
def role(name: str) -> str | None:
    """The part of a time that a column's whole name stands for, if any."""
    stem = re.sub(r"[(\[].*|utc(?:[-+][\d:]+)?", "", fold(name))
    # A name with digits in it is a code, whose letters may spell anything.
    parts = [] if re.search(r"\d", stem) or name[-1:].isdigit() else WORD.findall(stem)
    bare, core = "".join(parts), _ROLE_OF.get("".join(part for part in parts if part not in _QUALIFIERS))
    if core and core != "date":
        return core
    if re.fullmatch("dec(imal)?(date|year)|fecha.*|date(and|of).*|(yy)+(mm(dd(hh)?)?|ww|qq?)|year(month|week)", bare):
        return "date"
    plain = bare in ("", "value", "column", "y")
    return _ROLE_OF.get(bare) or (None if plain else _load(_LOCALES).roles.get(bare))


def mentions(name: str) -> set[str]:
    """The parts of a time that any word of a column's name stands for, as in "trade_date" or "WeekNo"."""
    parts = re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name))
    marks = {each for word, each in _ROLE_OF.items() if word > "\u1100" and len(word) > 1 and word in fold(name)}
    ending = {each for end, each in _ENDINGS.items() if fold(name).endswith(end)}
    return (
        {each for part in (name, *parts) if (len(part) > 2 or part == name) and (each := role(part))} | marks | ending
    )
