"""Tables that look like something else: remarks beside times, times in several columns, and no times at all."""

import numpy as np
import pandas as pd
import pytest

import coverlab as cl
from tests.tables.helpers import QUIET, command, cures, expect, read, rising, table

pytestmark = QUIET

YEARS = pd.date_range("2001", periods=14, freq="YS")
MONTHS = pd.date_range("2016-01", periods=24, freq="MS")
WEEKS = pd.date_range("2020-11-02", periods=20, freq="7D")
DAYS = pd.date_range("2021-11-20", periods=30)
HOURS = pd.date_range("2021-05-30 01:00", periods=48, freq="h")
HOUR = pd.Timedelta(hours=1)

FORMS = {
    "dates of revision": ("year;updated", YEARS, lambda t: f"{t.year};2024-03-{2025 - t.year}"),
    "dates of release": ("period;released", MONTHS, lambda t: f"{t:%Y%m};{t + pd.Timedelta(days=75):%Y-%m}-12"),
    "a provisional year": ("year", YEARS, lambda t: f"{t.year}" + " (provisional)" * (t.year == 2014)),
    "fiscal years as digits": ("p", YEARS, lambda t: f"{t.year}{(t.year + 1) % 100:02}"),
    "qualified names": ("site_no;year_nu;month_nu", MONTHS, lambda t: f"0164;{t.year};{t.month}"),
    "ISO weeks": ("ISO_YEAR;ISO_WEEK", WEEKS, lambda t: "{};{}".format(*t.isocalendar())),
    "Dutch months": ("Perioden", MONTHS, lambda t: f"{t:%YMM%m}"),
    "hours ending": ("Date;Hr_End", HOURS, lambda t: f"{t - HOUR:%Y-%m-%d};{(t - HOUR).hour + 1}"),
    "marked hours": ("Date;Hour", HOURS, lambda t: f"{t - HOUR:%Y-%m-%d};HE{(t - HOUR).hour + 1:02}"),
    "spans of hours": ("Date;Time", HOURS, lambda t: f"{t:%Y-%m-%d;%H:%M}-{t + HOUR:%H:%M}"),
    "spans of times": ("Time (CET)", HOURS, lambda t: f"{t:%d.%m.%Y %H:%M} - {t + HOUR:%d.%m.%Y %H:%M}"),
    "named zones": ("time", HOURS, lambda t: f"{t:%m/%d/%Y %I %p} EDT"),
}


@pytest.mark.parametrize("form", FORMS)
def test_forms(form):
    header, times, written = FORMS[form]
    text = table(header, list(map(written, times)), newest_first=True)
    expect(read(text), times[0], times.freq, rising(len(times)))


def test_a_day_goes_with_its_own_clock():
    cells = [f"{t - 6 * HOUR:%Y-%m-%d;%H:%M};{t:%Y-%m-%d;%H:%M}" for t in HOURS]
    expect(read(table("Date Local;Time Local;Date GMT;Time GMT", cells), time="Date GMT"), HOURS[0], "h", rising(48))


@pytest.mark.parametrize(("first", "hours"), [("2021-03-27", 23), ("2021-10-30", 25)])
def test_a_day_that_counts_23_or_25_hours(first, hours):
    days = zip(pd.date_range(first, periods=3), (24, hours, 24), strict=True)
    text = table("date;hour", [f"{day:%Y-%m-%d};{k + 1}" for day, count in days for k in range(count)])
    assert read(text).tolist() == rising(48 + hours).tolist()
    assert read(text, every="day", aggregate="last").tolist() == rising(48 + hours)[[23, 23 + hours, -1]].tolist()


def test_opening_hours_with_one_offset_stay_local():
    times = [day + k * HOUR for day in pd.bdate_range("2023-05-01", periods=15) for k in range(9, 16)]
    assert list(read(table("time", [f"{t:%Y-%m-%dT%H:%M}+10:00" for t in times])).index) == times


@pytest.mark.parametrize(
    ("header", "cells", "message"),
    [
        ("year;month", [f"{t.year + (t.month > 9)};{t:%B}" for t in MONTHS], "as in a fiscal year"),
        ("year;month", [f"{t.year}-{t.year - 1999};{t:%B}" for t in MONTHS], "'month' seems to hold the rest"),
        ("year", [f"{t.year}" + " (BE)" * (t.year == 2014) for t in YEARS], "line 15"),
        ("date", [f"{t:%d.%m.}" for t in DAYS], "'date'"),
        ("date", [f"{t:%m%d}" for t in DAYS], "'date'"),
        ("time", [f"{t:%H:%M}" for t in HOURS[:12]], "--time none"),
        ("when", [f"{k} days ago" for k in range(1, 20)], "--time none"),
        ("when", [f"{t.year - 2015}-{t:%b}" for t in MONTHS], "--time none"),
    ],
)
def test_times_that_would_be_misread_are_refused(header, cells, message):
    with pytest.raises(cl.InputError, match=message):
        read(table(header, cells))


def test_unread_dates_in_the_header_are_no_series():
    assert "across" in cures("state,POP2019,POP2020,POP2021\nA,1,2,3\nB,7,5,6\n", "--column", "POP2021")[0]


@pytest.mark.parametrize(
    ("name", "cells"),
    [
        ("remark", [{3: "pump 2 off", 9: "rain 5 mm", 20: "new probe"}.get(k, "") for k in range(40)]),
        ("machine", [f"M{k}" for k in np.random.default_rng(0).integers(1, 5, 40)]),
        ("order id", range(100_001, 100_041)),
    ],
)
def test_remarks_categories_and_ids_are_no_times(name, cells):
    assert read(table(name, cells), "sales").tolist() == rising(40).tolist()


@pytest.mark.parametrize(
    ("text", "column", "values"),
    [
        ("when,v\nWeek 1,100.5\nWeek 2,110.5\nWeek 3,120.5\n", None, [100.5, 110.5, 120.5]),
        ("Price,Close,High\nTicker,A,A\nDate,,\n2020-01,1,5\n2020-02,2,6\n", "Close", [1, 2]),
        (";;Index;Rate\n;;2020=100;in (%)\n2020;Mai;1,5;7\n2020;Juni;2,5;8\n", "Index", [1.5, 2.5]),
        ("FECHA (YYMMDD);HORA (HHMM);\n" + "".join(f"210330;0{k}00;;{k};;\n" for k in (1, 2, 3)), None, [1, 2, 3]),
        ("年,1月,2月,3月\n2020,1.5,2.5,3.5\n", None, [1.5, 2.5, 3.5]),
        ("id,Week 1,Week 2,Week 3\n101,1,2,3\n102,4,5,6\n", "102", [4, 5, 6]),
        ("id,name,2018,2019,2020\n71,North,1,2,3\n72,South,4,5,6\n", "South", [4, 5, 6]),
        ("2001,2002,2003,2004,2005,2006\n1,2,3,4,5,7\n", None, [1, 2, 3, 4, 5, 7]),
        ("t;v\n1;- 3.6\n2;[x]\n3;\u20102.5\n", None, [-3.6, np.nan, -2.5]),
    ],
)
def test_layouts(text, column, values):
    np.testing.assert_array_equal(read(text, column), values)


def test_a_series_that_begins_with_a_word_is_no_title():
    text = "id,2017,2018,2019,2020\nA,x,2,3,4\nB,5,6,7,8\nC,5,6,7,8\n"
    assert read(text, "A", missing="x").tolist() == [2, 3, 4]


def test_an_hour_that_is_absent_twice_is_a_gap():
    assert read(table("time", HOURS.delete([7, 31]))).isna().sum() == 2


def test_shuffled_halves_are_not_taken_in_order():
    cells = np.random.default_rng(0).permutation([f"{1999 + k // 2}{1 + k % 2}" for k in range(1, 50)])
    with pytest.raises(cl.InputError, match="'p' may hold the times"):
        read(table("p", cells), "sales")


def test_a_short_table_with_many_notes():
    rows = [f"{2020 + k} " + "".join(f"{12 * k + j:5}" for j in range(12)) for k in range(2)]
    notes = ["Divide by 100 to get degrees.", "Example -- Table Value : 40", "change : 0.40 deg-C or 0.72 deg-F"]
    text = "\n".join(["Year " + "".join(f"{t:  %b}" for t in MONTHS[:12]), *rows, "", *notes])
    expect(read(text), "2020", "MS", np.arange(24))


def test_parts_with_unknown_names_can_be_listed():
    text = table("a;b", [f"{t.year};{t.month}" for t in MONTHS], newest_first=True)
    assert command(text, "read", *cures(text)[1][-1])[0]["value"].tolist() == rising(24).tolist()


@pytest.mark.parametrize(
    ("header", "cells", "given", "names"),
    [
        ("shop;item;t", [f"{s};{i};{k}" for s in "AB" for i in "x" + s for k in (1, 2, 3)], "shop", 4),
        ("shop;date", [f"{'AB'[t.year - 2016]};{t:%Y-%m}" for t in MONTHS], "", 2),
    ],
)
def test_the_cure_tells_all_series_apart(header, cells, given, names):
    text = table(header, cells)
    assert command(text, "read", *cures(text, f"--series={given}")[1][-1])[0]["series"].nunique() == names


def test_numbered_ids_beside_numbered_steps():
    found, _ = command(table("id;t", [f"N{1402 + s};{k}" for s in range(3) for k in range(1, 9)]), "read", "--series")
    assert found["series"].unique().tolist() == ["N1402", "N1403", "N1404"]


def test_a_series_with_only_another_frequency_is_named():
    cells = [f"A;{t:%Y-%m}" for t in MONTHS] + [f"B;2016-Q{k}" for k in range(1, 5)]
    found, notes = command(table("place;time", cells), "read", "--series", "place")
    assert set(found["series"]) == {"A"}
    assert "left out: B" in notes
