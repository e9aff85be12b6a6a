"""Regressions, differences and shifts: their numbers against statsmodels and CDO, and their way to the reader."""

import html
import shutil
import subprocess
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import xarray as xr
from scipy import stats

import coverlab as cl
from coverlab import steps
from tests.analysis.grids import analyse, anomalies, close, noise, result
from tests.helpers import coverlab, slow_on, write

pytestmark = pytest.mark.filterwarnings("ignore::coverlab_workers.errors.Note")
MONTHS = np.arange(72)
# It begins a year before the grid, and has a seasonal cycle.
NINO = pd.Series(
    np.random.default_rng(2).normal(size=96) + 3 * np.cos(np.pi * np.arange(96) / 6),
    pd.date_range("1999-01", periods=96, freq="MS", name="date"),
    name="sst",
)


def pair():
    """Cloud that follows the temperature in the first row of cells, and that drops in June 2003 in the first column."""
    grid = noise()
    heat = grid["cloud"].copy(data=np.random.default_rng(1).normal(280, 1, grid["cloud"].shape))
    heat[5, 1] = np.nan
    grid["cloud"][:, 0] += 2 * (heat[:, 0] - 280)
    grid["cloud"][41:, :, 0] -= 9
    return grid.assign(heat=heat.assign_attrs(units="K"))


GRID = pair()


def notes_of(client, data, *given):
    with warnings.catch_warnings(record=True, action="always") as notes:
        run = client.submit(cl.Analysis(name="a", data=data, steps=list(given))).wait()
    return run, "\n".join(str(note.message) for note in notes)


def ols(y, *terms):
    return sm.OLS(np.asarray(y), sm.add_constant(np.column_stack(terms)), missing="drop").fit()


def test_a_joint_fit_equals_statsmodels(client):
    NINO.to_csv("nino.csv")
    index = {"path": "nino.csv", "anomaly": True, "lag": 2}
    step = steps.Regression(on=["heat", index], trend=True, shifts="2003-06", interval="least-squares", level=0.9)
    found = result(client, GRID, "anomaly", step)
    assert not [name for name in found if name.startswith("heat") or "correlation" in name]
    lagged = NINO.shift(2)["2000":"2005"]
    lagged -= lagged.groupby(lagged.index.month).transform("mean")
    cloud, heat = anomalies(GRID["cloud"]), anomalies(GRID["heat"])
    for i, j in np.ndindex(3, 4):
        fit = ols(cloud[:, i, j], heat[:, i, j], lagged, MONTHS / 120, MONTHS >= 41)
        for k, term in enumerate(("heat", "nino", "trend", "shift_2003_06"), start=1):
            own = [found[f"cloud_{term}{suffix}"][i, j] for suffix in ("", "_lower", "_upper", "_p_value")]
            close(own, [fit.params[k], *fit.conf_int(0.1)[k], fit.pvalues[k]])
        close(found["cloud_r_squared"][i, j], fit.rsquared)
    units = [found[f"cloud_{name}"].units for name in ("heat_lower", "nino", "trend", "shift_2003_06", "r_squared")]
    assert units == ["%/(K)", "%", "%/(10 year)", "%", "1"]


@pytest.mark.parametrize("catalogue", slow_on("sqlite"), indirect=True)
def test_each_term_has_its_own_discoveries_everywhere_and_a_collinear_cell_fails_alone(catalogue, client):
    grid = GRID.copy(deep=True)
    grid["heat"][:, 2, 1] = 275
    grid["heat"][:, 2, 2] = (280 + MONTHS // 12 * 0.1 + (MONTHS % 12) / 120).astype("f4")
    grid["cloud"][:41, 2, 3] = np.nan
    grid["cloud"][:, 1, 3] = np.nan
    run = analyse(client, grid, steps.Regression(on="heat", trend=True, shifts=["2003-06"], resamples=199))
    causes = run.failures().set_index("series")["message"].str.split(",").str[0]
    assert causes.to_dict() == {
        "0N 0E": "heat does not vary at the times that have values",
        "0N 10E": "trend is collinear with heat",
        "0N 20E": "shift_2003_06 does not vary at the times that have values",
    }
    maps = run.dataset().compute(scheduler="synchronous")
    rows = client.query("SELECT * FROM analysis_results")
    measures = [term + end for term in ("heat", "trend", "shift_2003_06") for end in _ENDS]
    assert rows["measure"].tolist() == [*measures, "r_squared"] * 8
    for row in rows.itertuples():
        assert maps[f"cloud_{row.measure}"].sel(lat=row.latitude, lon=row.longitude) == row.value
    for term in ("heat", "trend", "shift_2003_06"):
        p_values, marked = (rows.loc[rows["measure"] == term + end, "value"] for end in _ENDS[3:])
        close(marked, stats.false_discovery_control(p_values) <= 0.05)
    assert maps["cloud_heat_significant"][0].all()


_ENDS = ("", "_lower", "_upper", "_p_value", "_significant")


def test_a_trend_with_shifts_is_that_of_the_joint_fit_and_regress_out_says_so(client):
    """Regressing out a jump at mid-record leaves a quarter of the trend."""
    grid = noise(240, gaps=0, lats=np.arange(5), lons=np.arange(8))
    months = np.arange(240)[:, None, None]
    grid["cloud"][:] = months / 120 + 5 * (months >= 120) + np.random.default_rng(1).normal(size=(240, 5, 8))
    found = result(client, grid, steps.Trend(shifts=2010, resamples=199))
    close(
        found["cloud_trend"][1, 2], ols(grid["cloud"][:, 1, 2], months.ravel() / 120, months.ravel() >= 120).params[1]
    )
    assert ((found["cloud_lower"] < 1) & (found["cloud_upper"] > 1)).sum() >= 34  # 38 expected, with an error of 1.4
    joint = result(client, grid, steps.Regression(trend=True, shifts=2010, resamples=199))
    np.testing.assert_array_equal(joint["cloud_trend_upper"], found["cloud_upper"])

    pd.DataFrame({"date": grid["time"], "new": 1 * (months.ravel() >= 120)}).to_csv("jump.csv", index=False)
    run, notes = notes_of(client, grid, steps.RegressOut(path="jump.csv"), "anomaly", steps.Trend(resamples=19))
    assert 'give `trend` the key shifts = ["2010-01"]' in notes
    assert 'shifts = ["2010-01"]' in run.dataset().comment


@pytest.mark.parametrize(("a", "b"), [((2000, 2001), ("2003-06", 2005)), ((2002, 2005), (2000, 2003))])
def test_a_difference_is_that_of_the_means(client, a, b):
    grid = GRID[["cloud"]].copy(deep=True)
    grid["cloud"][:48, 2, 3] = np.nan
    run = analyse(client, grid, steps.Difference(a=a, b=b, interval="least-squares"))
    assert run.failures()["message"].str.startswith("the cell has no value in the period").tolist() == [True]
    found = run.dataset().compute(scheduler="synchronous")
    first, second = (grid["cloud"].sel(time=slice(*map(str, period))) for period in (a, b))
    close(found["cloud_difference"], second.mean("time") - first.mean("time"))
    assert run.summary()["measure"].tolist()[:5] == ["difference", "lower", "upper", "p_value", "significant"]
    if a == (2000, 2001):
        test = stats.ttest_ind(second[:, 1, 0], first[:, 1, 0], nan_policy="omit")
        own = [found[f"cloud_{name}"][1, 0] for name in ("lower", "upper", "p_value")]
        close(own, [*test.confidence_interval(), test.pvalue])


def test_an_index_can_be_aggregated_as_the_data_were_or_be_given_by_year(client):
    NINO.to_csv("nino.csv")
    yearly = steps.Aggregate(every="year")
    found = result(
        client, GRID[["cloud"]], yearly, steps.Regression(on={"path": "nino.csv", "aggregate": True, "lag": 3})
    )
    lagged = NINO.shift(3)["2000":"2005"]
    means = (lagged * lagged.index.days_in_month).resample("YS").sum() / [366, 365, 365, 365, 366, 365]
    cloud = result(client, GRID[["cloud"]], yearly)["cloud"][:, 0, 1]
    close(found["cloud_nino"][0, 1], ols(cloud, means).params[1])
    close(found["cloud_correlation"][0, 1], np.corrcoef(cloud, means)[0, 1])
    pd.DataFrame({"year": range(2000, 2006), "sst": means.values}).to_csv("years.csv", index=False)
    run, notes = notes_of(client, GRID[["cloud"]], yearly, steps.Regression(on={"path": "years.csv", "name": "nino"}))
    close(run.dataset()["cloud_nino"], found["cloud_nino"])
    assert "6 values are too few for a regression" in notes


def test_what_an_index_lacks_is_noted(client):
    NINO["2000":].drop(pd.Timestamp("2002-03")).to_csv("nino.csv")
    step = steps.Regression(of="cloud", on={"path": "nino.csv", "lag": 2}, interval="least-squares")
    run, notes = notes_of(client, GRID, "anomaly", step)
    assert "the index nino is missing for 3 of the 72 times" in notes
    assert "the index nino has a seasonal cycle" in notes
    assert "nino has a seasonal cycle" in run.dataset().comment


def on(*terms, **keys):
    return {"type": "regression", "on": list(terms), **keys}


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ([on()], "needs a term"),
        ([on("haet")], "Did you mean 'heat'"),
        ([on("nino.csv")], 'write { path = "nino.csv" }'),
        ([on(3)], "must be the name of a variable, or an index"),
        ([on("heat", of="heat")], "cannot explain itself"),
        ([on("heat", "cloud")], "none is left to explain"),
        ([on("heat", "heat")], "two measures called 'heat'"),
        ([on("heat", {"path": "nino.csv", "name": "heat_lower"})], "two measures called 'heat_lower'"),
        ([on({"path": "nino.csv", "name": "trend"}, trend=True)], "two measures called 'trend'"),
        ([on({"path": "nino.csv", "name": "correlation"})], "two measures called 'correlation'"),
        ([on({"path": "nino.csv", "lags": 1})], "Did you mean 'lag'"),
        ([on({"path": "absent.csv"})], "the index absent: .*absent.csv"),
        ([on({"path": "two.csv"})], "two.csv has several series: a, b. Choose one with `variable`"),
        ([on({"path": "two.csv", "variable": "b"})], "the index b: it does not vary"),
        ([on({"path": "short.csv"})], 'the index short: it does not cover the record.*until = "2004-12-01"'),
        ([on({"path": "nino.csv", "lag": 200})], "the index nino: it does not cover the record"),
        ([on({"path": "daily.csv", "name": "mjo"})], "the index mjo: .* has another time step"),
        ([steps.Aggregate(every="season"), on({"path": "nino.csv"})], "another time step.*aggregate = true"),
        ([{"type": "trend", "shifts": ["2000-01"]}], "with data on both sides"),
        ([{"type": "trend", "shifts": ["2006"]}], "with data on both sides"),
        ([{"type": "trend", "shifts": ["June"]}], "'June' must be a date"),
        ([{"type": "trend", "shifts": ["2003-13"]}], "'2003-13' must be a date"),
        ([{"type": "trend", "shifts": ["2003", "2003-01"]}], "both begin at 2003-01-01"),
        ([steps.Aggregate(every="year"), steps.Trend(shifts=[2001, 2002, 2003])], "3 shifts needs at least 7 times"),
        ([{"type": "difference", "a": [1990, 2001], "b": [2002, 2005]}], "a: 1990 to 2001 must be two dates"),
        ([{"type": "difference", "a": [2000, 2001], "b": ["2000-01", "2001-12"]}], "the same period"),
    ],
)
def test_what_cannot_be_fitted_is_refused(client, given, message):
    NINO.to_csv("nino.csv")
    NINO[:"2004"].to_csv("short.csv")
    pd.DataFrame({"a": NINO, "b": 1}).to_csv("two.csv")
    NINO.set_axis(pd.date_range("2000", periods=96, name="date")).to_csv("daily.csv")
    with pytest.raises(cl.InputError, match=message):
        analyse(client, GRID, *given)


@pytest.mark.slow
def test_a_study_file_reaches_the_terminal_and_the_report_and_is_repeated_from_that(on_cluster):
    write("work/a.toml", STUDY_FILE)
    GRID.to_netcdf("work/a.nc")
    NINO.to_csv("work/nino.csv")
    lines = [line.split() for line in coverlab("run", "work/a.toml").stdout.splitlines()]
    assert lines[0] == ["source", "series", "term", "estimate", "lower", "upper", "p_value", "significant"]
    assert [line[3] for line in lines[1:4]] == ["heat", "nino", "shift_2003_06"]
    with cl.Client() as client:
        page = client.run("a").report().read_text()
        assert all(f"<h3>{title}</h3>" in page for title in ("Slopes on heat", "Slopes on nino", "Shifts of 2003-06"))
        assert "% per K" in page
        assert "4 of them are significant: 4 positive and 0 negative" in page
        assert "could not be drawn" not in page
        again = html.unescape(page.partition('<pre id="study-file">')[2].partition("</pre>")[0])
        shutil.copy("work/nino.csv", "moved.csv")
        again = again.replace("work/nino.csv", "moved.csv")
        assert client.submit(write("again.toml", again)).wait().status()["replicates_computed"] == 0


STUDY_FILE = """
name = "a"
kind = "analysis"
data = { path = "a.nc" }
[[step]]
type = "anomaly"
[[step]]
type = "regression"
on = ["heat", { path = "nino.csv", name = "nino", anomaly = true }]
shifts = ["2003-06"]
level = 0.99
"""


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("cdo"), reason="needs cdo")
def test_the_correlation_equals_that_of_cdo(client):
    for name in GRID:
        GRID[[name]].to_netcdf(f"{name}.nc", encoding={name: {"_FillValue": -999.0}}, format="NETCDF3_CLASSIC")
    subprocess.run(["cdo", "-s", "-b", "F64", "timcor", "cloud.nc", "heat.nc", "cdo.nc"], check=True)
    found = result(client, GRID, steps.Regression(on="heat", interval="least-squares"))
    close(found["cloud_correlation"], xr.load_dataset("cdo.nc")["cloud"].squeeze(), 1e-7)
