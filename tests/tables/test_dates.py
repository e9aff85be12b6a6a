"""Dates in many languages and codes, and the rule that row order is time only if nothing else might be."""

import numpy as np
import pandas as pd
import pytest
from babel.dates import format_date, format_skeleton
from hypothesis import given, settings
from hypothesis import strategies as st

import coverlab as cl
from tests.tables.helpers import QUIET, command, cures, expect, read, rising, table

pytestmark = QUIET

LANGUAGES = (
    "en de fr es pt it nl sv da nb fi pl cs sk hu ro bg ru uk el tr id vi hi bn ar he ja zh zh_Hant ko ca hr sr lt sw"
)
MONTHS = pd.date_range("2016-05", periods=30, freq="MS")
QUARTERS = pd.date_range("2011-04", periods=26, freq="QS")
HALVES = pd.date_range("2005-07", periods=21, freq="6MS")
WEEKS = pd.date_range("2019-10-07", periods=70, freq="7D")
DAYS = pd.date_range("2011-12-10", periods=45)
HOURS = pd.date_range("2021-12-30 01:00", periods=72, freq="h")
ROMAN = ["I", "II", "III", "IV", "V", "VI", "VII", "VIII", "IX", "X", "XI", "XII"]
YEARS = pd.date_range("1994", periods=14, freq="YS")


def same(series, times):
    assert list(series.index) == list(times)
    np.testing.assert_array_equal(series, rising(len(times)))


@pytest.mark.slow
@pytest.mark.parametrize("language", LANGUAGES.split())
def test_dates_as_each_language_writes_them(language):
    for times, cells in (
        (MONTHS, [format_skeleton("yMMM", each, locale=language) for each in MONTHS]),
        (MONTHS, [format_skeleton("yMMMM", each, locale=language) for each in MONTHS]),
        (MONTHS, [format_date(each, "y;LLLL", locale=language) for each in MONTHS]),
        (DAYS, [format_date(each, "long", locale=language) for each in DAYS]),
    ):
        same(read(table("a;b" if ";" in cells[0] else "a", cells, newest_first=True)), times)


@pytest.mark.parametrize("language", ["de", "es", "fr", "pl", "ru", "tr", "fi", "ja", "zh", "ko"])
def test_quarters_as_each_language_writes_them(language):
    same(read(table("a", [format_skeleton("yQQQ", each, locale=language) for each in QUARTERS])), QUARTERS)


def _week(time):
    return time.isocalendar()


def _ending(time):
    start = time - pd.Timedelta(hours=1)
    return start, start.hour + 1


def _full_width(text):
    return "".join(chr(ord(c) + 0xFEE0) if c.isascii() else c for c in text)


# A name, the column names, the true times, and how one is written.
CODES = [
    ("month last", "p", MONTHS, lambda t: f"{t:%Y %b}"),
    ("month last, short year", "p", MONTHS, lambda t: f"{t:%y-%b}"),
    ("month last, run together", "p", MONTHS, lambda t: f"{t:%Y%b}".upper()),
    ("month first, short year", "p", MONTHS, lambda t: f"{t:%b-%y}"),
    ("Japanese", "年月", MONTHS, lambda t: f"{t.year}年{t.month}月"),
    ("full-width", "年月", MONTHS, lambda t: _full_width(f"{t.year}年{t.month}月")),
    ("Korean", "시점", MONTHS, lambda t: f"{t.year}. {t.month:02}"),
    ("a spreadsheet's 2016.1", "시점", MONTHS, lambda t: float(f"{t:%Y.%m}")),
    ("YYMM", "YYMM", MONTHS, lambda t: f"{t:%y%m}"),
    ("MMYYYY", "period", MONTHS, lambda t: f"{t:%m%Y}"),
    ("Stata's months", "p", MONTHS, lambda t: f"{t.year}m{t.month}"),
    ("labour statistics", "Year;Period", MONTHS, lambda t: f"{t.year};M{t:%m}"),
    ("initials", "y;m", MONTHS, lambda t: f"{t.year};{t.month}"),
    ("Roman months", "p", MONTHS, lambda t: f"{ROMAN[t.month - 1]}.{t.year}"),
    ("quarter digits", "p", QUARTERS, lambda t: f"{t.year}{t.quarter}"),
    ("padded quarter digits", "p", QUARTERS, lambda t: f"{t.year}0{t.quarter}"),
    ("quarter after a dash", "p", QUARTERS, lambda t: f"{t.year}-{t.quarter}"),
    ("padded quarter after a dash", "period", QUARTERS, lambda t: f"{t.year}-0{t.quarter}"),
    ("quarter after a point", "p", QUARTERS, lambda t: f"{t.year}.{t.quarter}"),
    ("quarter after a colon", "p", QUARTERS, lambda t: f"{t.year}:{t.quarter}"),
    ("quarter first", "p", QUARTERS, lambda t: f"{t.quarter}/{t.year}"),
    ("bankers' quarters", "p", QUARTERS, lambda t: f"{t.quarter}Q{t:%y}"),
    ("Nordic quarters", "tid", QUARTERS, lambda t: f"{t.year}K{t.quarter}"),
    ("Chinese quarters", "时间", QUARTERS, lambda t: f"{t.year}年第{'一二三四'[t.quarter - 1]}季度"),
    ("spans of months", "p", QUARTERS, lambda t: f"{t:%b}-{t + pd.DateOffset(months=2):%b %Y}"),
    ("half digits", "p", HALVES, lambda t: f"{t.year}{1 + t.month // 7}"),
    ("marked halves", "p", HALVES, lambda t: f"{t.year}-H{1 + t.month // 7}"),
    ("semesters", "p", HALVES, lambda t: f"{t.year}S{1 + t.month // 7}"),
    ("week digits", "p", WEEKS, lambda t: f"{_week(t).year}{_week(t).week:02}"),
    ("week after a dash", "p", WEEKS, lambda t: f"{_week(t).year}-{_week(t).week:02}"),
    ("German weeks", "p", WEEKS, lambda t: f"KW {_week(t).week}/{_week(t).year}"),
    ("short week digits", "YYWW", WEEKS, lambda t: f"{_week(t).year % 100}{_week(t).week:02}"),
    ("fiscal years", "p", YEARS, lambda t: f"{t.year}-{(t.year + 1) % 100:02}"),
    ("fiscal years with a slash", "Year", YEARS, lambda t: f"{t.year}/{(t.year + 1) % 100:02}"),
    ("long fiscal years", "p", YEARS, lambda t: f"{t.year}–{t.year + 1}"),
    ("short fiscal years", "season", YEARS, lambda t: f"{t:%y}/{(t.year + 1) % 100:02}"),
    ("marked fiscal years", "p", YEARS, lambda t: f"FY{t.year}"),
    ("fiscal years as digits", "FY", YEARS, lambda t: f"{t.year}{(t.year + 1) % 100:02}"),
    ("YYMMDD", "date", DAYS, lambda t: f"{t:%y%m%d}"),
    ("DDMMYY", "date", DAYS, lambda t: f"{t:%d%m%y}"),
    ("MMDDYYYY without its zero", "date", DAYS, lambda t: int(f"{t:%m%d%Y}")),
    ("days of the year", "p", DAYS, lambda t: f"{t:%Y%j}"),
    ("Japanese days", "日付", DAYS, lambda t: f"{t.year}年{t.month}月{t.day}日({'月火水木金土日'[t.weekday()]})"),
    ("hours to 24", "date;hour", HOURS, lambda t: "{:%Y-%m-%d};{}".format(*_ending(t))),
    ("clocks to 24:00", "p", HOURS, lambda t: "{:%d/%m/%Y} {:02}:00".format(*_ending(t))),
    ("digits to hour 24", "MESS_DATUM", HOURS, lambda t: "{:%Y%m%d}{:02}".format(*_ending(t))),
    ("YYMMDD and HHMM", "FECHA (YYMMDD);HORA (HHMM)", HOURS, lambda t: f"{t:%y%m%d;%H%M}"),
    ("dashed clock", "p", HOURS, lambda t: f"{t:%Y-%m-%d %H-%M-%S}"),
]


@pytest.mark.slow
@pytest.mark.parametrize(("header", "times", "written"), [pytest.param(*rest, id=name) for name, *rest in CODES])
def test_period_codes(header, times, written):
    cells = list(map(written, times))
    same(read(table(header, cells)), times)
    same(read(table(header, cells, newest_first=True)), times)


@pytest.mark.slow
@settings(max_examples=60)
@given(st.sampled_from(CODES), st.integers(0, 10**6), st.sampled_from(["oldest", "newest", "any"]), st.booleans())
def test_a_series_in_any_form_and_order_is_right_or_refused(code, seed, first, counted):
    (_, header, usual, written), rng = code, np.random.default_rng(seed)
    count = int(rng.integers(14, 80))
    times = pd.date_range(usual[0] - int(rng.integers(20)) * usual.freq, periods=count, freq=usual.freq)
    times = times[:30] if usual is YEARS else times[:50] if usual is HALVES else times
    values = rising(len(times))
    values[1 + rng.choice(len(times) - 2, rng.integers(3))] = np.nan
    rows = [f"{written(time)};{value}" for time, value in zip(times, values, strict=True) if not np.isnan(value)]
    rows = {"oldest": rows, "newest": rows[::-1], "any": list(rng.permutation(rows))}[first]
    lines = [f"{k - 1 if k else ''};" * counted + row for k, row in enumerate([f"{header};sales", *rows])]
    try:
        found = read("\n".join(lines), "sales")
    except cl.InputError as error:
        assert "--" in str(error) or "Correct it" in str(error)  # noqa: PT017
        return
    assert list(found.index) == list(times)
    np.testing.assert_array_equal(found, values)


UNREADABLE = {
    "Japanese eras": [f"令和{t.year - 2015}年{t.month}月" for t in MONTHS],
    "Amharic": [format_skeleton("yMMMM", t, locale="am") for t in MONTHS],
    "Georgian": [format_skeleton("yMMMM", t, locale="ka") for t in MONTHS],
    "months without years": [format_date(t, "LLLL", locale="hy") for t in MONTHS],
    "Taiwan's years": [f"{t.year - 1911}年{t.month:02}月" for t in MONTHS],
    "seasons": [f"{['Winter', 'Spring', 'Summer', 'Autumn'][t.quarter - 1]} {t.year}" for t in QUARTERS],
    "a firm's periods": [f"FY{t:%y}-PER{t:%m}" for t in MONTHS],
    "Julian days": [t.to_julian_date() for t in DAYS],
    "ticks": [f"/Date({t.value // 10**6})/" for t in DAYS],
}


@pytest.mark.parametrize("counted", [False, True])
@pytest.mark.parametrize("form", UNREADABLE)
def test_row_order_is_never_time_beside_a_column_that_may_be(form, counted):
    rows = table("when", UNREADABLE[form], newest_first=True).splitlines()
    text = "\n".join(f"{k - 1 if k else ''};" * counted + row for k, row in enumerate(rows))
    message, _ = cures(text, "--column", "sales")
    assert "'when'" in message
    assert "--time none" in message
    found, _ = command(text, "read", "--column", "sales", "--time", "none")
    assert found["value"].tolist() == rising(len(rows) - 1)[::-1].tolist()


@pytest.mark.parametrize("era", [-621, 543])
def test_years_of_another_era_keep_their_order_with_a_note(era):
    found, notes = command(table("when", [f"{t.year + era}/{t:%m}/15" for t in MONTHS], newest_first=True), "read")
    assert found["value"].tolist() == rising(30).tolist()
    assert "Gregorian" in notes


def test_a_count_that_is_named_for_time_may_have_seasons_beside_it():
    seasons = ["summer", "autumn", "winter", "spring"] * 5
    assert read(table("t;season", [f"{t};{name}" for t, name in enumerate(seasons, 1)])).tolist() == rising(20).tolist()


def test_row_order_is_time_beside_columns_that_cannot_be():
    text = "site,quality,sales\n" + "".join(f"A1,{'good' if k % 3 else 'poor'},{v}\n" for k, v in enumerate(rising(20)))
    assert read(text).tolist() == rising(20).tolist()


@pytest.mark.parametrize(
    "cells",
    [
        [f"{t:%Y-%m}" for t in pd.date_range("2003-02", periods=9, freq="13MS")],
        [310_001 + k**2 for k in range(20)],
    ],
)
def test_an_odd_step_or_a_series_of_gaps_is_no_result(cells):
    with pytest.raises(cl.InputError, match="'period'"):
        read(table("period", cells))


def test_a_mistyped_year_is_named_and_can_be_left_out():
    text = table("date", [f"{t:%Y-%m-%d}" for t in DAYS]).replace("2012-01-23", "2021-01-23")
    message, (flags,) = cures(text)
    assert "line 46" in message
    assert command(text, "read", *flags)[0]["value"].tolist() == rising(44).tolist()


def test_the_name_of_the_column_settles_a_tie():
    cells = [f"2021{k:02}" for k in range(1, 13)]
    expect(read(table("week", cells)), "2021-01-04", "7D", rising(12))
    expect(read(table("month", cells)), "2021-01", "MS", rising(12))
