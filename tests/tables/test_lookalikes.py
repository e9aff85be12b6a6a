"""Names, rows and blocks that look like something else, and tables that share a file."""

import numpy as np
import pandas as pd
import pytest

import coverlab as cl
from tests.tables.helpers import QUIET, command, cures, expect, read, rising, table

pytestmark = QUIET

MONTHS = pd.date_range("2021-01", periods=24, freq="MS")
VALUES = rising(24)


def lines(header, row):
    """`row` is formatted with each month `t`, its number `k` and its value `v`."""
    return header + "\n" + "".join(row.format(t=t, k=k, v=VALUES[k]) + "\n" for k, t in enumerate(MONTHS))


PLAIN = lines("date,v", "{t:%Y%m},{v}")
TABLES = {
    "age bands": lines("Year,Month,0-14,15-64,65-74,85+,v", "{t:%Y,%m},1.{k},2.{k},3.{k},4.{k},{v}"),
    "bands that overlap": lines("t,15-24,15-64,25-54,v", "{t:%Y%m},1.{k},2.{k},3.{k},{v}"),
    "codes as names": lines("Year,Month,10-11,12-01,03-07,v", "{t:%Y,%m},1.{k},2.{k},3.{k},{v}"),
    "values like quarters": lines("date,id,a,b,c,v", "{t:%Y-%m-%d},west,19{k:02}1,18317,19826,{v}"),
    "a name that means day": lines("Year,Month,Tag,v", "{t:%Y,%m},500.{k},{v}"),
    "short rows": lines('"date","v","unit","zone"', '"{t:%d.%m.%Y} 00:00 - {t:%d.%m.%Y} 01:00","{v}","EUR"'),
    "yearly table below": PLAIN + "\nBy year\ndate,v\n2021,1.5\n2022,2.5\n",
    "yearly table above": "year,mean\n2021,1.5\n2022,2.5\n\n" + PLAIN,
    "yearly rows under a title": PLAIN + "\nBy year\n2021,1.5\n2022,2.5\n",
    "a table of the station": "lat,lon,height\n52.1,5.2,3\n\n" + PLAIN,
    "pages": PLAIN.replace("202201", "\nPage 2\ndate,v\n202201"),
    "a remark in two cells": PLAIN.replace("202201", "\nNote:,new meter\n202201"),
    "pages titled by year": PLAIN.replace("202201", "\n2022\ndate,v\n202201"),
    "side table": ",,,up,1.2%,20\n,,,down,3%,16\n"
    + lines("date,v,,,,", "{t:%Y-%m},{v},,,,").replace(",,,,\n2021-02", ",,0.5,7,\n2021-02"),
    "side table with no padding": PLAIN.replace("\n202102", ",,mean,3.5\n202102"),
    "longer side table": lines("date,v,,k,n", "{t:%Y-%m},{v},,{k},1.{k}") + ",,,30,4\n,,,31,5\n",
    "words at the side": lines("date,v,,,,,", "{t:%Y-%m},{v},,,,,").replace(",,,,,\n2021-02", ",,a,b,c,d\n2021-02"),
}


@pytest.mark.parametrize("name", TABLES)
def test_the_series_is_read_whole(name):
    options = {"dates": "dmy"} if name == "short rows" else {}
    expect(read(TABLES[name], "v", **options), "2021", "MS", VALUES)


def test_the_table_that_is_left_out_can_be_read():
    text = TABLES["yearly table below"]
    assert "give --header 28" in command(text, "read")[1]
    expect(read(text, header=28), "2021", "YS", [1.5, 2.5])


def test_columns_that_change_places_are_not_joined():
    text = lines("date,v,w", "{t:%Y-%m},{v},0").replace("2022-01", "date,w,v\n2022-01")
    assert "second table starts at line 14" in cures(text, "--column", "v")[0]


WIDE = "region,2019,2020,2021\nA,1,2,3\nB,4,5,6\n"


@pytest.mark.parametrize("second", ["region,2016,2017,2018\nC,7,8,9\n", "\nPrices\nregion,2019,2020,2021\nA,7,8,9\n"])
def test_a_second_header_of_dates_begins_a_table(second):
    _, offered = cures(WIDE + second, "--series")
    found = [command(WIDE + second, "read", "--series", *flags)[0]["value"].tolist() for flags in offered]
    assert found == [[1, 2, 3, 4, 5, 6], [7, 8, 9]]


def test_a_repeated_header_of_dates_is_no_series():
    found, _ = command(WIDE + "region,2019,2020,2021\nC,7,8,9\n", "read", "--series")
    assert found["series"].unique().tolist() == ["A", "B", "C"]


def test_names_that_spell_a_part_of_the_time_are_series():
    found, notes = command(lines("date,A1000002R,Dan,Month", "{t:%Y-%m},{k},{v},{t.month}"), "read", "--series")
    assert found["series"].unique().tolist() == ["A1000002R", "Dan"]
    assert "parts of the time: 'Month'" in notes


def test_rows_that_are_left_out_of_a_wide_table_are_named():
    _, notes = command("name,code,2019,2020,2021\nA,a,1,2,3\nB,b,,,\n# C,c,4,5,6\n", "read", "--series")
    assert all(part in notes for part in ("names the series: 'code'", "data: line 3 to 4"))


def test_a_header_of_spreadsheet_days():
    days = ",".join(map(str, (MONTHS - pd.Timestamp("1899-12-30")).days))
    expect(read(f"region,{days}\nnorth,{','.join(map(str, VALUES))}\n"), "2021", "MS", VALUES)


@pytest.mark.parametrize(
    ("encoding", "name", "form"),
    [
        ("gbk", "销量", "{t.year}年{t.month}月"),
        ("big5", "銷售額", "{t.year}年{t.month}月"),
        ("cp932", "売上高", "{t.year}年{t.month}月"),
        ("cp949", "판매량", "{t.year}년 {t.month}월"),
    ],
)
def test_east_asian_code_pages(encoding, name, form):
    found = read(lines(f"date,{name}", form + ",{v}").encode(encoding))
    expect(found, "2021", "MS", VALUES)
    assert found.name == name


@pytest.mark.parametrize(("zone", "step"), [("Europe/Berlin", "h"), ("America/New_York", "30min")])
@pytest.mark.parametrize("order", [1, -1])
def test_an_empty_row_for_the_hour_that_the_clocks_skip(zone, step, order):
    times = pd.date_range("2022-03-10", "2022-11-10", freq=step, tz=zone).tz_localize(None)
    series = pd.Series(rising(times.size), times)
    skipped = pd.date_range(times[0], times[-1], freq=step).difference(times)
    at = np.argmax(times > skipped[0])
    rows = pd.concat([series.iloc[:at], pd.Series(np.nan, skipped), series.iloc[at:]])[::order]
    np.testing.assert_array_equal(read(rows.rename("v").to_csv(index_label="time")), series)


def test_years_to_2300_and_days_of_the_2020s():
    assert read(table("year", range(1850, 2301))).index[-1] == pd.Timestamp("2300")
    expect(read(table("date", MONTHS.strftime("%y%m%d"))), "2021", "MS", VALUES)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (lines("date,v", "{t:%Y-%m},{k} kg"), "line 2, column 'v', '0 kg' is not one"),
        (PLAIN.replace("\n202103", ",3.5\n202103"), "line 3 has 3 fields.*Give every column a name"),
        ("name,2019-01,2019-02,2019-13,2019-04\nA,1,2,3,4\n", "in the header: '2019-13'"),
    ],
)
def test_a_refusal_names_the_cell(text, message):
    with pytest.raises(cl.InputError, match=message):
        read(text)
