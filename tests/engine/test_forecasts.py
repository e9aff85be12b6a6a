"""The study kind `forecast`."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import coverlab as cl
from tests.helpers import coverlab, synthetic_grid, write

SIEVE = cl.methods.Sieve(resamples=99)


def test_the_view_has_each_cell_with_its_closed_form_limits(client):
    grid = synthetic_grid()
    grid["cloud"][:, 0, 0] = np.nan
    study = cl.ForecastStudy(name="f", data=grid, methods="seasonal-naive", horizons=[1, 13], levels=[0.8, 0.95])
    run = client.submit(study, block_size=5).wait()
    found = client.query("select * from forecasts")
    columns = "study source series latitude longitude method time horizon level point lower upper filled probability"
    assert " ".join(found) == columns
    assert (len(found), run.failures()["series"].tolist()) == (11 * 4, [])
    for row in found.itertuples():
        past = grid["cloud"].sel(lat=row.latitude, lon=row.longitude).values
        half = stats.norm.ppf((1 + row.level) / 2) * np.sqrt(
            np.mean((past[12:] - past[:-12]) ** 2) * (1 + row.horizon // 12)
        )
        assert (row.lower, row.point, row.upper) == pytest.approx(past[-12] + np.array([-half, 0, half]))
        assert row.time == {1: "2005-01-01", 13: "2006-01-01"}[row.horizon]
    assert client.submit(study).wait().status()["replicates_computed"] == 0
    pd.testing.assert_frame_equal(client.query("select * from forecasts"), found)
    assert client.query("select * from results").empty
    with pytest.raises(cl.InputError, match="run a backtest"):
        run.compare("seasonal-naive", "seasonal-naive")


def test_a_forecast_is_what_a_later_backtest_scores(client):
    grid, common = synthetic_grid(), {"methods": SIEVE, "horizons": 3, "window": 50}
    ahead = client.submit(cl.ForecastStudy(name="f", data=grid.isel(time=slice(-3)), **common)).wait()
    back = client.submit(cl.BacktestStudy(name="b", data=grid, **common)).wait()
    np.testing.assert_array_equal(ahead.summary()["upper"], back.replicates()["upper"].values.ravel())
    np.testing.assert_array_equal(ahead.replay(4)["upper"], back.replay(4)["upper"])


def test_a_grid_is_exported_as_cf_netcdf_and_as_a_table(client, on_cluster):
    grid = synthetic_grid()
    grid["cloud"].attrs["units"] = "%"
    grid.to_netcdf("grid.nc")
    text = 'name = "f"\nkind = "forecast"\nhorizons = 12\n[data]\npath = "grid.nc"\n[[method]]\ntype = "seasonal-naive"'
    done = coverlab("run", write("f.toml", text))
    assert (done.returncode, len(done.stdout.splitlines()), "first 120 of 144" in done.stderr) == (0, 121, True)
    for path in ("f.nc", "f.csv", "f.parquet"):
        assert coverlab("export", "f", "-o", path).returncode == 0
    drawn = cl.figures.map(client.run("f"), horizon=1).axes[0].collections[0].get_array()
    np.testing.assert_allclose(np.sort(drawn.compressed()), np.sort(grid["cloud"][-12].values.ravel()))
    table = client.query("select * from forecasts")
    np.testing.assert_array_equal(pd.read_csv("f.csv", float_precision="round_trip")["lower"], table["lower"])
    np.testing.assert_array_equal(pd.read_parquet("f.parquet")["upper"], table["upper"])
    with xr.open_dataset("f.nc") as found:
        assert found["point"].dims == ("source", "method", "level", "time", "latitude", "longitude")
        assert (found["upper"].attrs["units"], found["latitude"].attrs["units"]) == ("%", "degrees_north")
        assert found["longitude"].values.tolist() == [-10, 0, 10, 20]
        assert found.indexes["time"].tolist() == list(pd.date_range("2005-01", periods=12, freq="MS"))
        np.testing.assert_array_equal(found["point"].squeeze(), grid["cloud"][-12:])


def test_series_that_end_apart_have_their_own_times(client):
    rng = np.random.default_rng(0)
    parts = [pd.DataFrame({"id": name, "t": range(n), "y": rng.normal(size=n)}) for name, n in (("a", 30), ("b", 40))]
    data = cl.Data(values=pd.concat(parts), series="id")
    run = client.submit(cl.ForecastStudy(name="f", data=data, methods=SIEVE, horizons=2)).wait()
    assert run.summary()["time"].tolist() == ["30", "31", "40", "41"]
    run.export("f.nc", "forecasts")
    with xr.open_dataset("f.nc") as found:
        assert found["time"].sel(series="b").values.tolist() == [[40, 41]]
    with pytest.raises(cl.InputError, match="no grid cells"):
        run.map()
