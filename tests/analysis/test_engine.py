"""An analysis has the guarantees of the engine, and its result serves other studies."""

import html
import json
import shutil
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import coverlab as cl
from coverlab import steps
from tests.analysis.grids import analyse, anomalies, close, noise, result
from tests.helpers import coverlab, slow_on, write

pytestmark = pytest.mark.filterwarnings("ignore::coverlab_workers.errors.Note")
GRID = noise()


def smooth(series):
    if series.name == "30N 10E":
        raise ValueError("not this one")
    return series.rolling(3).mean().dropna()


def describe(series, rng):
    if series.attrs["latitude"] == 0:
        warnings.warn("on the equator", RuntimeWarning, stacklevel=1)
    return {"Mean (%)": series.mean(), "year": series.idxmax().year, "draw": rng.random()}


@pytest.mark.slow
@pytest.mark.parametrize(
    "given",
    [
        [steps.Aggregate(every="season"), steps.Anomaly(standardise=True), steps.Trend(resamples=99)],
        [steps.Anomaly(), steps.Regression(trend=True, shifts=["2002-05", "2004"], resamples=99)],
        [steps.Difference(a=[2000, 2002], b=[2004, 2005], resamples=99)],
        [steps.RegressOut(box=[0, 90, 0, 30]), steps.Coarsen(degrees=(60, 20))],
    ],
)
def test_a_cell_has_the_same_bits_in_any_block_and_alone(client, dask_client, given):
    run = analyse(client, GRID, *given)
    with cl.Client("other", scheduler=dask_client) as other:
        xr.testing.assert_equal(result(other, GRID, *given, block_size=5), run.dataset())
    method = ", ".join(each.type for each in given)
    stored = run.replicates(source="cloud", method=method).isel(replicate=1).compute()
    for name, values in client.run("a").replay(1, method=method).items():
        np.testing.assert_array_equal(values, stored[name])


@pytest.mark.slow
def test_a_cells_interval_does_not_depend_on_the_box_or_the_format(client):
    whole = result(client, GRID, "anomaly", "trend")["cloud_upper"]
    GRID.assign_coords(lon=[-10.0, 0, 10, 20]).transpose("lon", "time", "lat").to_netcdf("a.nc")
    part = result(client, {"path": "a.nc", "box": [20, 70, -15, 5]}, "anomaly", "trend")["cloud_upper"]
    np.testing.assert_array_equal(part, whole[:2, :2])


@pytest.mark.parametrize("catalogue", slow_on("sqlite"), indirect=True)
def test_a_failure_is_of_one_cell_and_an_empty_cell_is_none(catalogue, client):
    grid = GRID.copy(deep=True)
    grid["cloud"][:, 0, 0], grid["cloud"][2:, 0, 1] = np.nan, np.nan
    run = analyse(client, grid, smooth, steps.Trend(interval="least-squares"))
    failures = run.failures().set_index("series")
    assert failures["message"].to_dict() == {"30N 10E": "not this one"}
    assert failures["latitude"].item() == 30
    with pytest.raises(ValueError, match="not this one"):
        run.replay(failures["replicate"].item())
    assert run.summary()["series"].nunique() == 9

    run = analyse(client, grid, "trend")
    assert run.failures()["series"].tolist() == ["60N 0E"]
    rows = client.query("SELECT * FROM analysis_results")
    assert list(rows) == ["study", "source", "series", "latitude", "longitude", "measure", "value"]
    assert rows["measure"].tolist() == ["trend", "lower", "upper", "p_value", "significant"] * 10
    maps = run.dataset().compute(scheduler="synchronous")
    for row in rows.itertuples():
        assert maps[f"cloud_{row.measure}"].sel(lat=row.latitude, lon=row.longitude) == row.value

    run = analyse(client, GRID, smooth, "zonal-mean")
    assert "the cell 30N 10E failed in an earlier step" in run.failures().set_index("series").loc["30N", "message"]
    close(run.dataset()["cloud"].sel(latitude=60), GRID["cloud"].sel(lat=60).rolling(time=3).mean().mean("lon"))
    assert client.query("SELECT * FROM analysis_results").empty


@pytest.mark.slow
def test_the_users_numbers(client):
    run = analyse(client, GRID, describe)
    close(run.dataset()["cloud_Mean (%)"], GRID["cloud"].mean("time"))
    close(run.summary().query("measure == 'year'")["value"], GRID["cloud"].idxmax("time").dt.year.values.ravel())
    assert np.unique(run.dataset()["cloud_draw"]).size == 12
    assert run.warnings()[["category", "count"]].values.tolist() == [["RuntimeWarning", 4]]
    run.export("a.nc")
    assert "Mean (%)" in run.report().read_text()
    titles = {each.get_title("left").split("\n")[0] for each in cl.figures.map(run).axes}
    assert titles > {"describe of cloud: year", "describe of cloud: draw"}


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ([describe, "trend"], "a dict must be the last step"),
        ([lambda series: series.resample("YE").mean()], "other dates than it got"),
        ([lambda series: series.mean()], "must give a series, an array of 72 values, or a dict"),
        ([lambda series: series if series.name == "0N 0E" else {"a": 1}], "series for some cells of cloud, and dicts"),
        ([lambda series: series * np.nan], "no cell has a result for cloud"),
    ],
)
def test_a_function_that_gives_the_wrong_thing_fails_the_study(client, given, message):
    with pytest.raises(cl.RunError, match=message):
        analyse(client, GRID.isel(lat=[2], lon=[0, 1]), *given)


def test_a_result_is_the_cube_of_later_studies(client):
    grid = noise(calendar="noleap")
    analyse(client, grid, "anomaly", name="departures")
    later = result(client, {"cube": "departures"}, "trend")
    xr.testing.assert_equal(later, result(client, grid, "anomaly", "trend"))
    part = {"cube": "departures", "box": [20, 70, 0, 15], "since": "2001"}
    expected = anomalies(grid["cloud"])[12:, :2, 1:3]
    close(result(client, part, steps.Aggregate(every="month"))["cloud"], expected)
    close(client.cube("departures", regular=True)["cloud"], anomalies(grid["cloud"]))
    close(client.series("departures", box=[-1, 1, -1, 1])["cloud"], anomalies(grid["cloud"])[:, 2, 1])

    analyse(client, noise(gaps=0), "anomaly", name="departures")
    forecasts = client.submit(cl.ForecastStudy(name="f", data=part, methods=["seasonal-naive"])).wait().summary()
    close(forecasts["point"], anomalies(noise(gaps=0)["cloud"])[-12, :2, 1:3].values.ravel())
    analyse(client, grid, "trend")
    with pytest.raises(cl.InputError, match="has no time axis"):
        analyse(client, {"cube": "a"}, "trend", name="b")


def test_lost_values_are_an_error_and_are_made_again(client):
    expected = result(client, GRID, "anomaly")
    next(Path("coverlab-data/store.zarr/conditions").glob("*/value/*0")).unlink()
    with pytest.raises(cl.RunError, match="damaged"):
        client.run("a").dataset().compute(scheduler="synchronous")
    with pytest.raises(cl.RunError, match="damaged"):
        analyse(client, {"cube": "a"}, "trend", name="b")
    shutil.rmtree(next(Path("coverlab-data/store.zarr/data").glob("*/cloud/c")))
    assert set(client.verify("a")["what"]) == {"block", "data"}
    xr.testing.assert_equal(result(client, GRID, "anomaly"), expected)
    assert client.verify("a").empty


@pytest.mark.slow
def test_a_study_file_is_planned_queued_exported_and_repeated_from_its_report(on_cluster, processes):
    Path("work").mkdir()
    GRID.assign(keep=GRID["cloud"][0].fillna(1) * 0 + (GRID["lat"] > 0)).to_netcdf("work/a.nc")
    write("work/own_steps.py", "def scaled(series, by):\n    return by * series")
    pd.DataFrame({"date": GRID["time"], "x": np.cos(np.arange(72))}).to_csv("work/x.csv", index=False)
    text = """
        name = "a"
        kind = "analysis"
        data = { path = "a.nc", mask = "keep" }
        step = [
            { type = "python", function = "own_steps:scaled", arguments = { by = 2 }, units = "%" },
            { type = "anomaly" },
            { type = "regress-out", path = "x.csv", box = [0, 90, 0, 30] },
            { type = "trend", resamples = 99 },
        ]"""
    path = write("work/a.toml", text)
    assert "3 conditions" in coverlab("run", path, "--dry-run").stderr
    assert not Path("coverlab-data/store.zarr").exists()
    assert coverlab("submit", path).returncode == 0
    processes.service()
    with cl.Client() as client:
        run = client.run("a").wait(120)
        run.export("a.nc")
        page = run.report().read_text()
    with xr.open_dataset("a.nc") as found:
        assert found["cloud_trend"].notnull().sum("lon").values.tolist() == [4, 4, 0]
        assert found["cloud_trend"].attrs["units"] == "%/(10 year)"
        assert json.loads(found.attrs["coverlab_data"])["files"][0][0].endswith("a.nc")
        assert json.loads(found.attrs["coverlab_specification"])["steps"][-1]["resamples"] == 99
    assert all(f"<h3>{title}</h3>" in page for title in ("Trends", "Zonal means", "Regional series"))
    assert "could not be drawn" not in page
    again = html.unescape(page.partition('<pre id="study-file">')[2].partition("</pre>")[0])
    with cl.Client() as client:
        assert client.submit(write("again.toml", again)).wait().status()["replicates_computed"] == 0
    assert "p_value" in coverlab("replay", "a", "--method", "scaled, anomaly, regress-out, trend").stdout


def test_zonal_means_can_be_forecast(client):
    analyse(client, noise(gaps=0), "zonal-mean", name="zones")
    data = {"cube": "zones", "box": [20, 70, -180, 180]}
    run = client.submit(cl.ForecastStudy(name="f", data=data, methods=["seasonal-naive"])).wait()
    assert run.dataset()["series"].values.tolist() == ["30N", "60N"]
    assert "Maps of" not in run.report().read_text()


def test_stations_keep_their_names_and_any_name_can_be_exported(client):
    places = {"station": ["A", "Bé"], "lat": ("station", [1.0, 7.0]), "lon": ("station", [5.0, 9.0])}
    stations = xr.Dataset(
        {"rain": (("time", "station"), GRID["cloud"].values[:, 0, :2])}, {"time": GRID["time"], **places}
    )
    analyse(client, stations, lambda series: {"mm/day": series.mean()}).export("a.nc")
    close(xr.load_dataset("a.nc")["rain_mm_per_day"].sel(station="Bé"), GRID["cloud"][:, 0, 1].mean())
