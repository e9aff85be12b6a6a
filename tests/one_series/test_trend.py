"""The trend of one series, with no cluster and as an analysis."""

import io
import os
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import coverlab as cl
from tests.analysis.grids import analyse, close
from tests.helpers import coverlab

pytestmark = pytest.mark.filterwarnings("ignore::coverlab_workers.errors.Note")
VALUES = np.random.default_rng(1).normal(size=144) + 0.01 * np.arange(144)
MONTHS = pd.date_range("1990-01", periods=144, freq="MS", name="date")
SERIES = pd.Series(VALUES + 9 * np.cos(np.pi * np.arange(144) / 6), MONTHS, name="heat").drop(MONTHS[30:33])


def with_notes(series, **options):
    with warnings.catch_warnings(record=True, action="always") as notes:
        frame = cl.trend(series, **options)
    return frame.iloc[0], " ".join(str(note.message) for note in notes)


def test_a_dated_series_loses_its_seasons_and_has_a_trend_a_decade():
    row, notes = with_notes(SERIES.sample(frac=1, random_state=1), interval="least-squares")
    departures = SERIES - SERIES.groupby(SERIES.index.month).transform("mean")
    line = stats.linregress(MONTHS.get_indexer(SERIES.index) / 120, departures)
    assert list(row.index) == ["trend", "lower", "upper", "p_value", "significant"]
    close(row[["trend", "p_value", "significant"]], [line.slope, line.pvalue, 1])
    assert "the mean of each calendar month is taken out first. the trend is the change a decade." in notes


@pytest.mark.parametrize(
    ("series", "per", "said"),
    [
        (VALUES.tolist(), 1, "a step"),
        (pd.Series(VALUES, range(0, 720, 5)), 1, "a step"),
        (pd.Series(VALUES, range(1850, 1994)), 10, "a decade"),
        (pd.Series(VALUES, pd.period_range("1850", periods=144, freq="Y")), 10, "a decade"),
        (pd.Series(VALUES, pd.date_range("2000", periods=144)), 3652.5, "annual cycle is still in it"),
        (xr.DataArray(VALUES, {"time": xr.date_range("2000", periods=144, calendar="360_day")}), 3600, "a decade"),
    ],
)
def test_any_form_of_series(series, per, said):
    row, notes = with_notes(series)
    close(row["trend"], per * np.polyfit(np.arange(144), VALUES, 1)[0])
    assert said in notes
    assert "taken out" not in notes


def test_years_that_are_skipped_are_gaps_and_few_values_are_called_too_few():
    years = [1990, 1991, 1992, 1993, 1997, 1998]
    row, notes = with_notes(pd.Series(VALUES[:6], years))
    close(row["trend"], 10 * np.polyfit(years, VALUES[:6], 1)[0])
    assert "6 values are too few for a trend" in notes


@pytest.mark.parametrize(("months", "shifts", "lost"), [(36, [], 11), (144, [1992, 1994, 1996, 1998, 2000], 25)])
def test_the_part_of_a_trend_that_goes_with_the_seasons_is_named(months, shifts, lost):
    row, notes = with_notes(pd.Series(np.arange(months) / 120, MONTHS[:months]), shifts=shifts)
    assert round(100 * (1 - row["trend"])) == lost
    assert f"comes out about {lost}% too small" in notes


@pytest.mark.parametrize(
    ("series", "options", "message"),
    [
        ([1, 2, 4], {}, "needs at least 4 values, and the series has fewer"),
        ([1, 2, np.inf, 4, 5], {}, "finite"),
        ([], {}, "empty"),
        (pd.Series([1, 2, 3, 5, 4], [1, 2, 2, 3, 4]), {}, "one value for each"),
        (VALUES, {"shifts": ["1998-06"]}, "must be a number"),
        (SERIES, {"level": 95}, "Did you mean 0.95"),
    ],
)
def test_what_has_no_trend_is_refused(series, options, message):
    with pytest.raises(cl.InputError, match=message):
        cl.trend(series, **options)


def test_the_command_and_an_analysis_give_the_same_bits(client):
    table = pd.DataFrame({"heat": SERIES, "late": SERIES["1993":] ** 2})
    table.to_csv("a.csv")
    table.rename_axis("time").to_xarray().to_netcdf("station.nc")
    done = coverlab("trend", "a.csv", "--series", "--shifts", "1996-03")
    assert "heat, late: the trend is the change a decade" in done.stderr
    printed = pd.read_csv(io.StringIO(done.stdout), index_col="series", float_precision="round_trip")
    expected = cl.trend(SERIES, shifts="1996-03").iloc[0]
    close(printed.loc["heat"][:4], expected[:4])
    for data in ("a.csv", "station.nc", SERIES):
        run = analyse(client, data, "anomaly", cl.steps.Trend(shifts="1996-03"))
        np.testing.assert_array_equal(run.summary().query("source == 'heat'")["value"], expected)
    assert run.dataset()["heat_trend"].ndim == 0
    with pytest.raises(cl.InputError, match="means over cells.* are for grids"):
        analyse(client, "a.csv", "zonal-mean")


def test_each_series_of_a_long_table_is_a_variable(client):
    rows = pd.concat({"north": SERIES, "south": -SERIES["1992":]}, names=["station"]).reset_index()
    rows.to_csv("long.csv", index=False)
    data = {"path": "long.csv", "series": "station", "since": "1991"}
    found = analyse(client, data, cl.steps.Climatology(by="season")).dataset()
    close(found["north"].sel(season="SON"), SERIES["1991":].loc[lambda x: x.index.month.isin([9, 10, 11])].mean())
    assert (found["south"].sel(season="DJF") < 0).all()


@pytest.mark.slow
@pytest.mark.skipif("COVERLAB_TEST_DATA" not in os.environ, reason="needs COVERLAB_TEST_DATA")
@pytest.mark.parametrize(
    ("file", "column"), [("messy/GLB.Ts+dSST.csv", None), ("gridded/Boulder.temp.1897-2014.nc", "temp")]
)
def test_real_records(client, file, column):
    path = Path(os.environ["COVERLAB_TEST_DATA"], file)
    series = cl.read(path, column)
    departures = (series - series.groupby(series.index.month).transform("mean")).to_numpy()
    known = np.flatnonzero(~np.isnan(departures))
    run = analyse(client, {"path": path, "variables": column}, "anomaly", "trend")
    close(run.summary()["value"][0], 120 * np.polyfit(known, departures[known], 1)[0])
    close(run.summary()["value"], cl.trend(series).iloc[0])
    assert "<h3>Series</h3>" in run.report().read_text()
