"""Many series in one file, the layouts of agencies, and the cures that refusals offer."""

import io
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import coverlab as cl
from tests.helpers import coverlab
from tests.tables.helpers import QUIET, command, cures, expect, read, rising, table

pytestmark = QUIET

MONTHS = pd.date_range("2021-01", periods=24, freq="MS")
WIDE = pd.DataFrame({name: rising(24) + 1000 * k for k, name in enumerate(["north", "south", "east"])}, MONTHS)
LONG = WIDE.rename_axis("date").melt(var_name="region", ignore_index=False)


def _across(names):
    return WIDE.set_axis(names).T.to_csv(index_label="region")


MANY = {
    "in columns": WIDE.to_csv(index_label="date"),
    "stacked": LONG.to_csv(),
    "interleaved": LONG.sort_index(ascending=False, kind="stable").to_csv(),
    "in rows, by month": _across(MONTHS.strftime("%Y-%m")),
    "in rows, newest first": WIDE[::-1].set_axis(MONTHS[::-1].strftime("%b %Y")).T.to_csv(index_label="region"),
    "in rows, by year": _across([f"{year}年" for year in range(2000, 2024)]),
    "in rows, as the World Bank's": _across([f"{year} [YR{year}]" for year in range(2000, 2024)]),
    "in rows, by step": _across([f"V{k}" for k in range(2, 26)]),
    "in rows, by day": _across([f"d_{k}" for k in range(1, 25)]),
    "in rows, with no header": WIDE.T.to_csv(header=False),
    "Monash": "@relation r\n@attribute series_name string\n@attribute start_timestamp date\n@frequency monthly\n@data\n"
    + "".join(f"{name}:2021-01-01 00-00-00:{','.join(map(str, WIDE[name]))}\n" for name in WIDE),
}


@pytest.mark.parametrize("layout", MANY)
def test_every_series_is_forecast_from_its_own_past(layout):
    options = ["--series", "--horizon", "2", "--method", "seasonal-naive", "--period", "1"]
    found, _ = command(MANY[layout], "forecast", *options)
    assert found.columns[0] == "series"
    assert found.groupby("series")["point"].agg(list).to_dict() == {name: [WIDE[name].iloc[-1]] * 2 for name in WIDE}


@pytest.mark.parametrize("layout", MANY)
def test_asking_for_one_of_many_series_offers_cures_that_work(layout):
    _, offered = cures(MANY[layout])
    assert {flags[0] for flags in offered} - {"--series"}
    for flags in offered:
        found, _ = command(MANY[layout], "read", *flags)
        assert found["value"][:24].tolist() == WIDE["north"].tolist()


def test_series_of_different_lengths_each_end_in_their_own_time():
    found, _ = command(LONG[:-4].to_csv(), "forecast", "--series", "region", "--horizon", "1", "--method", "sieve")
    assert dict(found[["series", "time"]].values) == {
        "north": "2023-01-01",
        "south": "2023-01-01",
        "east": "2022-09-01",
    }


def test_a_series_that_fails_is_named_and_spares_the_others():
    found, notes = command(LONG[:-23].to_csv(), "forecast", "--series", "--horizon", "1", "--method", "sieve")
    assert found["series"].tolist() == ["north", "south"]
    assert "east failed" in notes


def test_a_numeric_id_that_tells_series_apart_is_named():
    rows = [f"{time:%m/%d/%Y},60371103,{poc},{value + poc}" for poc in (1, 3) for time, value in WIDE["north"].items()]
    text = "\n".join(["Date,Site ID,POC,ozone", *rows])
    message, (one, every) = cures(text, "--dates", "mdy")
    assert "'POC'" in message
    assert "--repeats" not in message
    assert command(text, "read", "--dates", "mdy", *one)[0]["value"].tolist() == (WIDE["north"] + 1).tolist()
    assert command(text, "read", "--dates", "mdy", *every)[0]["series"].unique().tolist() == ["1", "3"]


def test_years_quarters_and_months_in_one_column():
    years, quarters = ["2021,1", "2022,2"], [f"{year} Q{k},{k}" for year in (2021, 2022) for k in (1, 2, 3, 4)]
    months = [f"{time:%Y %b},{value}".upper() for time, value in WIDE["north"].items()]
    text = "\n".join(['"Title","Prices"', '"CDID","X1"', '"Release date","14-02-2023"', *years, *quarters, *months])
    expect(read(text), "2021-01", "MS", rising(24))
    expect(read(text, dates="quarters"), "2021-01", "QS", [1, 2, 3, 4] * 2)
    expect(read(text, dates="years"), "2021", "YS", [1, 2])


def test_a_row_of_widths_under_the_header():
    rows = [f"USGS\t0123\t2020-02-{day}\t{day * 2}\tA" for day in range(10, 20)]
    text = "\n".join(["# Flow", "agency_cd\tsite_no\tdatetime\tflow\tflow_cd", "5s\t15s\t20d\t14n\t10s", *rows])
    expect(read(text), "2020-02-10", "D", range(20, 40, 2))


def test_codes_and_populations_under_the_names():
    rows = [f"2020-04-{day},{day},{2 * day}" for day in range(10, 20)]
    text = "\n".join(["Comuna,Arica,Putre", "Codigo,15101,15201", "Poblacion,247552,2515", *rows])
    expect(read(text, "Putre"), "2020-04-10", "D", range(20, 40, 2))


def test_stars_that_run_together():
    names = "".join(f"{time:%b}".rjust(5) for time in MONTHS[:12])
    text = f"Year{names}  Year\n2019{'   -7' * 12}  2019\n2020   12   13{'*****' * 10}  2020\n"
    expect(read(text), "2019-01", "MS", [-7] * 12 + [12, 13])


def test_flags_after_values():
    text = "freq,unit,geo\\TIME_PERIOD\t2019 \t2020 \t2021 \t2022 \n"
    text += "A,PC,AT\t1.5 \t2.5 b\t: c\t4 ep\nA,PC,BE\t: \t7 \t8 d\t9 \n"
    expect(read(text, where={"geo": "AT"}), "2019", "YS", [1.5, 2.5, np.nan, 4])
    expect(read(text, "BE"), "2020", "YS", [7, 8, 9])


def test_ghcn_daily():
    def line(month, element, values):
        return f"USC000123452021{month:02}{element}" + "".join(f"{value:5}  7" for value in values) + "\n"

    february, march = [*range(-10, 18), *[-9999] * 3], list(range(1000, 1031))
    text = line(2, "TMIN", february) + line(2, "PRCP", [0] * 28 + [-9999] * 3) + line(3, "TMIN", march)
    expect(read(text, "TMIN"), "2021-02-01", "D", february[:28] + march)
    assert np.isnan(read(text.replace("1005  7", "1005 I7"), "TMIN")["2021-03-06"])


def _zipped(**files):
    with zipfile.ZipFile(content := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in files.items():
            archive.writestr(name.replace("_", "."), text)
    return content.getvalue()


def test_a_zip_is_read_if_it_holds_one_table():
    expect(read(_zipped(README_txt="About 2 things", a_csv=table("t", MONTHS))), "2021", "MS", rising(24))
    several = _zipped(a_csv=table("t", MONTHS), b_csv=table("t", MONTHS[:5]))
    with pytest.raises(cl.InputError, match="2 files.*--sheet a.csv"):
        read(several)
    expect(read(several, sheet="b.csv"), "2021", "MS", rising(5))
    with pytest.raises(cl.InputError, match="damaged"):
        read(several[:-30])


@pytest.mark.parametrize("cell", ["(3.6)", "3.6-", "($3.60)", "▲3.6", "－３．６", "−3.6", "-٣٫٦"])  # noqa: RUF001
def test_ways_to_write_a_negative_number(cell):
    assert read(f"t;v\n1;1.5\n2;{cell}\n3;２\n").tolist() == [1.5, -3.6, 2]  # noqa: RUF001


DAYS = "2020-01-13,{}\n2020-01-14,{}\n2020-01-15,{}\n"


@pytest.mark.parametrize(
    ("text", "results"),
    [
        ("d,v\n" + DAYS.format(4, "<1", 2), [[4, 0.5, 2], [4, 0, 2], [4, 1, 2]]),
        ("d,v\n" + DAYS.format(4, "calm", 2), [[4, np.nan, 2]]),
        ("d,v\n" + DAYS.format('"1,250"', '"2,500"', 3), [[1.25, 2.5, 3], [1250, 2500, 3]]),
        ("d,v\n2020-01-13,3\n" + DAYS.format(1, 5, 7), [[3, 5, 7], [1, 5, 7], [2, 5, 7], [4, 5, 7]]),
        ("d,v\n01/02/2020,1\n01/03/2020,2\n01/04/2020,3\n", [[1, 2, 3]] * 2),
        ("from,to,v\n2020-01,2020-02,1\n2020-02,2020-03,2\n", [[1, 2]] * 2),
        ("d,v\n2020-01-01 10:07,1\n2020-01-02 11:00,2\n2020-01-02 23:13,6\n", [[1, 4], [3]]),
    ],
)
def test_each_cure_gives_the_right_series(text, results):
    _, offered = cures(text)
    assert len(offered) == len(results)
    for flags, values in zip(offered, results, strict=True):
        np.testing.assert_array_equal(command(text, "read", *flags)[0]["value"], values)


@pytest.mark.parametrize("separator", [",", "\t", " "])
def test_too_many_columns_are_refused(separator):
    Path("a.csv").write_text((separator.join(map(str, range(200_000))) + "\n") * 3)
    done = coverlab("read", "a.csv")
    assert done.returncode == 2
    assert "50,000 columns" in done.stderr


@pytest.mark.parametrize(
    "options", [{"path": "x" * 5000}, {"path": "a.csv", "encoding": "a\0"}, {"values": [1, 10**400, 2]}]
)
def test_absurd_options_are_refused_clearly(options):
    Path("a.csv").write_text("1\n2\n")
    with pytest.raises(cl.InputError):
        cl.Data(**options)._panels()
