"""One series, written in the ways that people and agencies write it."""

import datetime
import gzip
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import coverlab as cl
from tests.helpers import write
from tests.tables.helpers import QUIET, expect, read

pytestmark = QUIET

CLEAN = "time,value\n2019-11,1.5\n2019-12,0.1\n2020-02,-300\n"
VALUES = [1.5, 0.1, np.nan, -300]


FORMS = {
    "clean": CLEAN,
    "bom and crlf": CLEAN.replace("\n", "\r\n").encode("utf-8-sig"),
    "old mac": CLEAN.replace("\n", "\r"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "unsorted": "value; Date\n-300;2020-02-29\n\nNA;2020-01-31\n0.1;2019-12-31\n 1.5 ;2019-11-30\n;\n",
    "compact": "month,value\n201911,1.5\n201912,0.1\n202001,\n202002,-300\n202003,\n",
    "titles": "Rain at Morelia, 2019 to 2020\nStation,12\n\nDATE,Rain\n,(mm)\n"
    + CLEAN[11:]
    + "\nTotal,-298.4\nSource: SMN 2021\n",
    "dated metadata": "Start;2019-11-01\nHeight;923,5\nid;date;rain\nA;2019-11;1,5\nA;2019-12;,1\nA;2020-02;-300\n",
    "comments": "# made, somehow\n# time,value\n2019-11,1.5\n# a gap\n2019-12,0.1\n2020-02,-300\n",
    "no header": CLEAN[11:],
    "header twice": "time,value\n2019-11,1.5\n2019-12,0.1\ntime,value\n2020-02,-300\n",
    "subtotal": "time,value\n2019-11,1.5\n2019-12,0.1\nTotal 2019,1.6\n2020-02,-300\n",
    "spanish": "mes;año base\nnov-19;1,5\nDIC-19;0,1\nene-20; - \nfeb-20;-300\n".encode("latin-1"),
    "portuguese": "mês\tv\nnovembro de 2019\t1,5\ndezembro de 2019\t0,1\nfevereiro de 2020\t−300\n",
    "english": 'when,v\n"Nov 1, 2019",1.5\n"December 1st, 2019",0.1\nSat 1 Feb 2020,-300\n',
    "day first": "fecha;v\n01/11/2019;1,5\n01/12/2019;0,1\n01/02/2020;-300\n",
    "month first": "date|v\n11/1/19|1.5\n12/1/19|0.1\n2/1/20|-300\n",
    "month and year": "p,v\n11/2019,1.5\n12/2019,0.1\n02/2020,-300\n",
    "statistical": "p,v\n2019M11,1.5\n2019M12,0.1\n2020M02,-300\n",
    "split": "Año,Mes,v\n2019,Noviembre,1.5\n,Diciembre,0.1\n2020,Febrero,-300\n",
    "split backwards": "day,month,year,v\n1,11,2019,1.5\n1,12,2019,0.1\n1,2,2020,-300\n",
    "decimal years": "year,v\n2019.875,1.5\n2019.958,0.1\n2020.125,-300\n",
    "serials": "date,v\n43770,1.5\n43800,0.1\n43862,-300\n",
    "spaced": "Site 12\n yyyy mm v\n     degC\n 2019 11  1.5*\n 2019 12  0.1\n 2020  1  ---\n 2020  2 -300 Prov\n",
    "touching": "year  Jan  Feb  Nov  Dec\n2019-99.9-99.9  1.5  0.1\n2020-99.9-300.0\n",
    "spaced names": "time value\nNov 2019 1.5\nDec 2019 0.1\nFeb 2020 -300\n",
    "marks and codes": "time,value\n2019-11,1.5 E\n2019-12,0.1(p)\n2020-01,-9999\n2020-02,-300\n",
    "declared code": "# -400 is missing\ntime,value\n2019-11,1.5\n2019-12,0.1\n2020-01,-400\n2020-02,-300\n",
    "repeated alike": CLEAN + "2019-12,0.1\n2019-11,\n",
    "year by month": "Index\nYear,Jan,Feb,Mar,Apr,May,Jun,Jul,Aug,Sep,Oct,Nov,Dec,Mean\n2019"
    + "," * 11
    + "1.5,0.1,9\n2020,***,-300\n",
    "month by year": "Mes;2018;2019;2020\nEne;;;\nFeb;;;-300\nMar;;;\nNov;;1,5;\nDic;;0,1;\n",
    "dates as columns": "Title\nname,code,2019-11,2019-12,2020-01,2020-02\nrain,R,1.5,0.1,..,-300\n",
    "row numbers": '"","time","y"\n"1","Nov 2019",1.5\n"2","Dec 2019",0.1\n"3","Feb 2020",-300\n',
}


@pytest.mark.parametrize("form", FORMS)
def test_forms(form):
    expect(read(FORMS[form]), "2019-11", "MS", VALUES)


@pytest.mark.parametrize(
    ("text", "first", "frequency"),
    [
        ("d;h;v\n31/12/2019;23.00.00;1\n01/01/2020;00.00.00;2\n01/01/2020;01.00.00;3", "2019-12-31 23:00", "h"),
        (
            "Data;Hora UTC;v\n2019/12/31;2200 UTC;1\n2019/12/31;2300 UTC;2\n2020/01/01;0000 UTC;3",
            "2019-12-31 22:00",
            "h",
        ),
        ("date,hour,v\n2019-12-31,23,1\n2019-12-31,24,2\n2020-01-01,1,3", "2019-12-31 23:00", "h"),
        ("t,v\n12/31/2019 11:00 PM,1\n1/1/2020 12:00 AM,2\n1/1/2020 1:00 AM,3", "2019-12-31 23:00", "h"),
        ("t,v\n2020-03-29T01:00+01:00,1\n2020-03-29T03:00+02:00,2\n2020-03-29T02:00Z,3", "2020-03-29", "h"),
        ("t,v\n2020-03-28T00:00+01:00,1\n2020-03-29T00:00+01:00,2\n2020-03-30T00:00+02:00,3", "2020-03-28", "D"),
        ("t,v\n2019123123,1\n2020010100,2\n2020010101,3", "2019-12-31 23:00", "h"),
        ("2019-12-31 23:50 1\n2019-12-31 23:55 2\n2020-01-01 00:00 3", "2019-12-31 23:50", "5min"),
        ("YY MM DD hh mm v\n2019 12 31 23 40 1\n2019 12 31 23 50 2\n2020 01 01 00 00 3", "2019-12-31 23:40", "10min"),
        ("timestamp,v\n1577833200,1\n1577836800,2\n1577840400,3", "2019-12-31 23:00", "h"),
        ("date,v\n43830.958333,1\n43831,2\n43831.041667,3", "2019-12-31 23:00", "h"),
        ("YEAR,DOY,v\n2020,365,1\n2020,366,2\n2021,1,3", "2020-12-30", "D"),
        ("d,v\n30DEC2019,1\n31DEC2019,2\n01JAN2020,3", "2019-12-30", "D"),
        ("d,v\n30.12.99,1\n31.12.99,2\n01.01.00,3", "1999-12-30", "D"),
        (
            "year,month,1,2,3" + "".join(f",{k}" for k in range(4, 32)) + "\n2019,2" + "," * 27 + "1,2,,,\n2019,3,3",
            "2019-02-27",
            "D",
        ),
        ("w,v\n2020-W52,1\n2020-W53,2\n2021-W01,3", "2020-12-21", "7D"),
        ("year,week,v\n2020,52,1\n2020,53,2\n2021,1,3", "2020-12-21", "7D"),
        ("q,v\n2019 Q3,1\n2019-Q4,2\n1T2020,3", "2019-07", "QS"),
        ("año;trimestre;v\n2019;III;1\n2019;IV;2\n2020;I;3", "2019-07", "QS"),
        ("year,Q1,Q2,Q3,Q4\n2019,,,1,2\n2020,3,,,", "2019-07", "QS"),
        ("Country,Code,2018,2019,2020\nChile,CHL,1,2,3", "2018", "YS"),
        ("year,mm\n2018,1\n2019,2\n2020,3", "2018", "YS"),
    ],
)
def test_times(text, first, frequency):
    expect(read(text), first, frequency, [1, 2, 3])


@pytest.mark.parametrize(
    ("cells", "options", "values"),
    [
        (["1.234,5", "12", "-0,5"], {}, [1234.5, 12, -0.5]),
        (["1,234.5", "1,234", "$2"], {}, [1234.5, 1234, 2]),
        (["1,234,567", "1,234", "7"], {}, [1234567, 1234, 7]),
        (["1 234,5", "1'000", "5,5 %"], {}, [1234.5, 1000, 5.5]),
        (["1,234", "0,567", "2"], {}, [1.234, 0.567, 2]),
        (["1,234", "2,567", "3"], {"decimal": ","}, [1.234, 2.567, 3]),
        (["1,234", "2,567", "3"], {"decimal": "."}, [1234, 2567, 3]),
        (["1", "-9999", "3"], {"missing": "none"}, [1, -9999, 3]),
        (["1", "T", "0", "3"], {"missing": ["T", 0]}, [1, np.nan, np.nan, 3]),
        (["990", "999", "1020", "9999", "1001"], {}, [990, 999, 1020, np.nan, 1001]),
        (["40", "99", "99", "99", "45"], {}, [40, 99, 99, 99, 45]),
        (["-80", "-99", "120", "-200", "3"], {}, [-80, -99, 120, -200, 3]),
        (["2", "-200", "-200", "-200", "-1.5"], {}, [2, np.nan, np.nan, np.nan, -1.5]),
    ],
)
def test_numbers(cells, options, values):
    text = "t;v\n" + "".join(f"{t};{cell}\n" for t, cell in enumerate(cells))
    np.testing.assert_array_equal(read(text, **options), values)


def test_another_column_can_show_the_decimal_mark():
    assert read("t;a;b\n1;1.234;0,5\n2;987;0,7\n", "a").tolist() == [1234, 987]


@pytest.mark.parametrize(
    ("text", "values"),
    [("y\n1\n\n3\n", [1, np.nan, 3]), ("y\n1,5\n2,25\n", [1.5, 2.25]), ("7\nNA\n5\n", [7, np.nan, 5])],
)
def test_one_column(text, values):
    np.testing.assert_array_equal(read(text), values)


def test_a_hole_in_spaced_text_is_placed_by_position():
    text = (
        "year  max temp   rain\n2018      10.5   31.0\n2019              2.5\n2020       9.0\n2021       8.0    4.0\n"
    )
    np.testing.assert_array_equal(read(text, "max temp"), [10.5, np.nan, 9, 8])
    np.testing.assert_array_equal(read(text, "RAIN"), [31, 2.5, np.nan, 4])


@pytest.mark.parametrize("encoding", ["cp1252", "cp850", "mac_roman", "utf-32"])
def test_names_survive_their_encoding(encoding):
    assert (
        read("año,precipitación,ação\n2019,1,2\n2020,3,4\n".encode(encoding), "Precipitacion").name == "precipitación"
    )


def test_a_study_file_may_have_any_encoding_and_line_ends():
    text = 'name = "año"\nn\xa0= [50]\n[[process]]\ntype = "arima"\n[[method]]\ntype = "sieve"\n'
    for encoding, end in (("cp1252", "\r\n"), ("utf-16", "\r"), ("utf-8-sig", "\n")):
        Path("s.toml").write_bytes(text.replace("\n", end).encode(encoding))
        assert cl.load_study("s.toml").name == "año"


def test_workbooks():
    book = openpyxl.Workbook()
    book.active.append(["Notes only"])
    sheet = book.create_sheet("Data")
    for row in (["A title"], [], ["Periodo", "Index"]):
        sheet.append(row)
    for month, value in ((1, 1.234), (2, 987), (3, "s/d"), (4, 0.1 + 0.7)):
        sheet.append([datetime.datetime(2020, month, 1), value])
    book.save("a.xlsx")
    expect(cl.read("a.xlsx"), "2020-01", "MS", [1.234, 987, np.nan, 0.1 + 0.7])
    book.copy_worksheet(sheet)["B4"] = 5
    book.save("a.xlsx")
    with pytest.raises(cl.InputError, match="several sheets.*--sheet Data"):
        cl.read("a.xlsx")
    assert [cl.read("a.xlsx", sheet=which).iloc[0] for which in ("data", 3)] == [1.234, 5]


def test_csv_parquet_and_objects_have_the_same_content():
    frame = pd.DataFrame({"a": np.random.default_rng(0).normal(size=30)}, pd.date_range("2020-01-01", periods=30))
    frame.to_csv("a.csv", index_label="day")
    frame.to_csv("unnamed.csv")
    frame.to_parquet("a.parquet")
    given = [{"path": "a.csv"}, {"path": "unnamed.csv"}, {"path": Path("a.parquet")}]
    given += [{"values": each} for each in (frame, frame["a"], frame.rename_axis("time").to_xarray())]
    assert len({cl.Data(**data)._panels()["a"].key for data in given}) == 1


@given(
    st.integers(0, 10**6),
    st.sampled_from(["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%d %b %Y", "%B %d %Y", "%Y%m%d", "%Y/%m/%d"]),
    st.sampled_from([(",", "."), (";", ","), ("\t", ","), (";", "."), ("|", ".")]),
    st.sampled_from(["D", "7D", "MS"]),
    st.integers(3, 40),
)
def test_a_written_series_is_read_back_or_refused_but_never_misread(seed, form, marks, frequency, count):
    rng = np.random.default_rng(seed)
    times = pd.date_range(pd.Timestamp("1985") + pd.Timedelta(days=rng.integers(12_000)), periods=count, freq=frequency)
    series = pd.Series((rng.normal(size=count) * 10.0 ** rng.integers(4)).round(2), times, name="v")
    text = series.sample(frac=1, random_state=seed).to_csv(sep=marks[0], decimal=marks[1], date_format=form)
    try:
        found = read("A title\n" + text + "\nThe end\n")
    except cl.InputError as error:
        if "--dates" not in str(error):
            raise
        found = read(text, dates="mdy" if form.startswith("%m") else "dmy")
    expect(found, times[0], frequency, series)


def test_repeats_and_rows_can_be_chosen():
    text = "site,t,v\nA,1,1\nA,2,2\nB,1,5\nB,2,8\n"
    found = {how: read(text, repeats=how).tolist() for how in ("first", "last", "mean", "sum")}
    assert found == {"first": [1, 2], "last": [5, 8], "mean": [3, 5], "sum": [6, 10]}
    assert read(text, where={"Site": "b"}).tolist() == [5, 8]


@pytest.mark.parametrize(("every", "rule"), [("day", "D"), ("week", "W-MON"), ("month", "MS"), ("quarter", "QS")])
@pytest.mark.parametrize(("how", "least"), [("mean", 0.75), ("sum", 1), ("max", 0.75)])
def test_aggregation_is_that_of_pandas_on_periods_that_are_full_enough(every, rule, how, least):
    times = pd.date_range("2019-02-20 06:00", "2020-03-29", freq="6h")
    series = pd.Series(np.random.default_rng(0).normal(size=times.size), times, name="v")
    series["2019-08-05 12:00":"2019-08-20"] = np.nan
    groups = series.reindex(pd.date_range("2018", "2021", freq="6h")).resample(rule, label="left", closed="left")
    expected = groups.agg(how).where(groups.count() >= least * groups.size())
    expected = expected[expected.first_valid_index() : expected.last_valid_index()]
    found = read(series.to_csv(), every=every, aggregate=how)
    np.testing.assert_allclose(found, expected)
    assert list(found.index) == list(expected.index)


def test_irregular_times_can_be_aggregated():
    text = "t,v\n2020-01-03 10:07,1\n2020-01-09 11:00,2\n2020-01-29 03:13,6\n2020-03-02 00:00,5\n"
    expect(read(text, every="month"), "2020-01", "MS", [3, np.nan, 5])


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (CLEAN, {"column": "valeu"}, "Did you mean 'value'"),
        (CLEAN, {"time": "tiem"}, "Did you mean 'time'"),
        (CLEAN, {"box": [0, 1, 0, 1]}, "for grids"),
        (CLEAN, {"every": "day"}, "finer than the data"),
        (CLEAN, {"header": 9}, "no rows"),
        (CLEAN + "2020-05,1,5\n", {}, "line 5 has 3 fields"),
        (CLEAN + "2020-05,<0.1\n", {}, "line 5, column 'value': '<0.1' is not a number, but a limit.*--censored half"),
        (CLEAN + "2020-05,2k\n", {}, "'2k' is not a number"),
        (CLEAN + "2020-05,1e999\n", {}, "not a finite number"),
        (CLEAN + '2020-05,"1,5"\n', {}, "'1,5' is not a number with a decimal point.*--decimal ,"),
        (CLEAN + "2020-13,1\n", {}, "line 5, column 'time': '2020-13' is not a time"),
        (CLEAN + "2O20-03,1\n", {}, "line 5.*is not a time"),
        (CLEAN + "soon,1\n2020-04,1\n", {}, "line 5.*is not a time"),
        (CLEAN + ",1\n", {}, "line 5.*is not a time"),
        (CLEAN + "2020-02,1\n", {}, "line 5.*appears twice.*line 4.*--repeats first"),
        (CLEAN + "2020-05,1\n2020-06,1\n2020-06-02,1\n", {}, "not evenly spaced.*--every"),
        (CLEAN + '2020-05,"1\n2020-06,1\n', {}, "line 5 is not valid CSV"),
        (
            "time,value\n01/02/2020,1\n01/03/2020,2\n01/04/2020,2\n",
            {},
            "could be 2020-02-01.*--dates dmy or --dates mdy",
        ),
        ("time,value\n13/02/2020,1\n14/02/2020,2\n", {"dates": "mdy"}, "not a time with the month first"),
        ("t;v\n1;1,234\n2;987\n", {}, "'1,234' could have decimals or thousands.*--decimal"),
        ("t;v\n1;1.234\n2;987\n", {}, "--decimal"),
        ("site,t,v\nA,1,1\nB,1,2\n", {}, "--where 'site=A'"),
        ("year,month,day,v\n2019,2,28,1\n2019,2,30,2\n", {}, "line 3.*no such day"),
        ("start,end,v\n2020-01,2020-02,1\n2020-02,2020-03,2\n", {}, "start, end.*--time"),
        ("time,a,b\n1,2,3\n2,3,4\n", {}, "'a', 'b'.*--column a"),
        ("1 10 20\n2 300\n3 10000 20\n", {}, "line 2 has 2 of 3 values"),
        ("month,v\nJan,1\nFeb,2\nMar,3\n", {}, "not a time"),
        ("day,v\n01-Jan,1\n02-Jan,2\n03-Jan,3\n", {}, "no year"),
        ("year,Oct,Nov,Dec,Jan\n2019,1,2,3,4\n2020,5,6,7,8\n", {}, "several series"),
        ("t,y\n1,1\n2,1\n3,1\n99999999999,1\n", {}, "the limit"),
        ("time,value\n", {}, "no rows"),
        ("", {}, "no rows"),
    ],
)
def test_what_is_wrong_or_ambiguous_is_refused_with_its_cure(text, options, message):
    with pytest.raises(cl.InputError, match=f"a.csv.*{message}"):
        read(text, **options)


def test_what_is_assumed_is_said():
    with pytest.warns(UserWarning) as caught:  # noqa: PT030
        read("Título\nf;v\n15/02/20;-99,9\n14/02/20;2,5*\n13/02/20;1\n16/02/20;3\n".encode("cp1252"))
    said = " ".join(str(each.message) for each in caught)
    parts = ["cp1252", "semicolons", "line 1", "day first", "two digits", "order of time", "'2,5*'", "comma", "-99.9"]
    assert [part for part in (*parts, "every day", "1 of them missing") if part not in said] == []


def test_too_many_rows_are_refused():
    with pytest.raises(cl.InputError, match="10,000,000 rows"):
        cl.read(write("long.csv", "1\n" * 10_000_002))
