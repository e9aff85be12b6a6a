"""An option is obeyed to the letter or refused, and the options that a refusal advises work."""

import numpy as np
import pandas as pd
import pytest

import coverlab as cl
from tests.tables.helpers import QUIET, command, cures, expect, read, rising, table

pytestmark = QUIET

DAYS = pd.date_range("2003-01-01", periods=400)
MONTHS = pd.date_range("2021-01", periods=24, freq="MS")
HOURS = pd.date_range("2021-01-31 20:00", periods=60, freq="h")


@pytest.mark.parametrize(
    ("header", "times", "form", "listed"),
    [
        ("YR;MX;DY", DAYS, "%Y;%m;%d", "YR,MX,DY"),
        ("c;b;a", DAYS, "%d;%m;%Y", "a,b,c"),
        ("day;month;year", DAYS, "%d;%m;%Y", "day,month,year"),
        ("a;b", DAYS, "%Y;%j", "a,b"),
        ("a;b", MONTHS, "%y;%b", "a,b"),
        ("when;x", HOURS, "%Y-%m-%d;%H", "when,x"),
        ("date;hour", DAYS + pd.Timedelta(hours=9), "%Y-%m-%d;%H", "date,hour"),
        ("YR;MO;DY;HR;MN;S", pd.date_range("2021", periods=200, freq="30s"), "%y;%m;%d;%H;%M;%S", "YR,MO,DY,HR,MN,S"),
    ],
)
def test_every_listed_column_is_its_part_of_the_time(header, times, form, listed):
    found = read(table(header, times.strftime(form), newest_first=True), time=listed)
    expect(found, times[0], times[1] - times[0] if times is not MONTHS else "MS", rising(times.size))


def test_a_single_named_column_is_the_whole_time_if_repeats_are_settled():
    text = table("year;month", MONTHS.strftime("%Y;%m"))
    expect(read(text, time="year"), "2021", "MS", rising(24))
    np.testing.assert_allclose(read(text, time="year", repeats="sum"), rising(24).reshape(2, 12).sum(axis=1))


@pytest.mark.parametrize(
    ("header", "form", "options", "message"),
    [
        ("year;month;hour", "%Y;%m;%d", {"time": "year,month,hour"}, "'hour' stands where the day belongs"),
        ("year;week;x", "%G;%V;%u", {"time": "year,week,x"}, "'x' cannot follow year, week"),
        ("a;b;c", "%d;%m;%Y", {"time": "a,b,c"}, "'c' holds the years"),
        ("date;x", "%Y-%m-%d 06:00;%m", {"time": "date,x"}, "'x' cannot follow date"),
        ("date", "%Y-%m-%d", {"time": "date,date"}, "twice"),
        ("date", "%Y-%m-%d", {"time": "date", "series": "date"}, "ids and for the time"),
        ("date", "%Y-%m-%d", {"dates": "months"}, "not written as months.*--every month"),
        ("date", "%Y-%m-%d", {"dates": "unix"}, "not written as unix"),
        ("date", "%d/%m/%Y", {"dates": "ymd"}, "not a time with the year first"),
        ("date", "%Y-%m-%d", {"dates": "dmy", "time": "none"}, "no column is read as time"),
        ("date", "%Y-%m-%d", {"header": 500}, "no rows of data under line 500"),
    ],
)
def test_an_option_that_cannot_be_obeyed_is_refused(header, form, options, message):
    with pytest.raises(cl.InputError, match=message):
        read(table(header, DAYS.strftime(form)), **options)


@pytest.mark.parametrize("dates", ["months", "dmy"])
def test_a_form_of_dates_that_comes_to_the_same_is_accepted(dates):
    expect(read(table("date", MONTHS), dates=dates), "2021", "MS", rising(24))


@pytest.mark.parametrize(
    ("name", "option"),
    [("a.parquet", {"header": 3}), ("a.parquet", {"sheet": "x"}), ("a.xlsx", {"separator": ";"})],
)
def test_an_option_for_another_format_is_refused(name, option):
    frame = pd.DataFrame({"date": MONTHS, "v": rising(24)})
    (frame.to_parquet if name.endswith("parquet") else frame.to_excel)(name, index=False)
    with pytest.raises(cl.InputError, match=f"`{next(iter(option))}` has no meaning"):
        cl.read(name, **option)


def test_a_second_value_for_where_does_not_replace_the_first():
    assert "two values" in cures("id,t,v\nA,1,1\nB,1,2\n", "--where", "id=A", "--where", "id=B")[0]


def test_what_options_leave_out_is_named():
    text = table("id;date", [f"{name};{time:%Y-%m}" for name in "AB" for time in MONTHS])
    _, notes = command(text, "read", "--where", "id=B", "--since", "2021-04")
    assert "id is not 'B': line 2 to 25" in notes
    assert "before 2021-04 are left out (3 of them)" in notes


SALES = table("date", MONTHS.strftime("%Y-%m"))
OTHER = "".join(f"{time:%Y-%m};{k}\n" for k, time in enumerate(MONTHS))
RUSSIAN = "январь февраль март апрель май июнь июль август сентябрь октябрь ноябрь декабрь".split()  # noqa: SIM905
BESIDE = "date,a,,when,b\n" + "".join(f"{2000 + k}-01-01,1.5,,{t:%Y-%m-%d},{k}\n" for k, t in enumerate(MONTHS))


@pytest.mark.parametrize(
    ("content", "given", "cause", "results"),
    [
        (SALES + "\ndate;volume\n" + OTHER, [], "second table starts at line 27", [rising(24), range(24)]),
        (SALES + "\nIn euros\ndate;sales\n" + OTHER, [], "second table starts at line 28", [rising(24), range(24)]),
        (SALES.replace(";", ":"), [], "not divided into cells", [rising(24)]),
        (SALES, ["--separator", ","], "not divided into cells", [rising(24)]),
        (table("YR;MX;DY", DAYS.strftime("%Y;%m;%d")), [], "if it holds quarters, months", [rising(400)]),
        (table("YR;MO;DX", DAYS.strftime("%Y;%m;%d")), [], "if it holds quarters, months", [rising(400)]),
        (BESIDE, ["--column", "b"], "could be in date, when", [range(24)]),
        (
            table("Дата", [f"{RUSSIAN[time.month - 1]} {time.year}" for time in MONTHS]).encode("koi8_r"),
            [],
            "another encoding",
            [rising(24)],
        ),
    ],
    ids=["two tables", "two titles", "colons", "wrong separator", "month", "day", "side by side", "code page"],
)
def test_a_refusal_names_its_cause_and_advice_that_works(content, given, cause, results):
    message, offered = cures(content, *given)
    assert cause in message
    for flags, values in zip(offered[-len(results) :], results, strict=True):
        np.testing.assert_array_equal(command(content, "read", *given, *flags)[0]["value"], values)
