import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import coverlab as cl
from tests.helpers import ROOT, bits, naive, synthetic_grid

m = cl.methods
SIEVE = m.Sieve(resamples=99)


def backtest(client, data, methods=(SIEVE,), name="b", block_size=None, **options):
    return client.submit(
        cl.BacktestStudy(name=name, data=data, methods=methods, **options), block_size=block_size
    ).wait()


def extent(series, horizon, levels, rng):
    """Tells what it saw: the first and last values, of the array and of any memory behind it."""
    whole = series if series.base is None else series.base
    return whole.min(), whole.max()


@pytest.mark.parametrize("window", [None, 10])
def test_a_method_sees_its_window_and_nothing_past_its_origin(client, window):
    series = pd.Series(np.arange(100.0), pd.period_range("2000-01", periods=100, freq="M"))
    run = backtest(client, series, [extent], horizons=[1, 4], origins=5, step=3, window=window)
    stored = run.replicates(method="extent").squeeze()
    last = np.array([95, 92, 89, 86, 83])
    assert (last == stored["upper"].values.T).all()
    assert ((last - 9 if window else 0) == stored["lower"].values.T).all()
    assert ([last + 1, last + 4] == stored["observed"].values.T).all()
    assert list(stored["origin"].values) == list(series.index[last].to_timestamp())
    assert run.summary()["n"].fillna(0).tolist() == [window or 0] * 2


def test_scores_and_errors_against_a_plain_loop(client):
    values = np.random.default_rng(0).normal(size=200).cumsum()
    run = backtest(client, {"values": list(values), "period": 4}, [naive], horizons=2, levels=0.8, origins=30, step=2)
    rows = []
    for known in range(198, 138, -2):
        lower, upper = (limit[1, 0] for limit in naive(values[:known], 2, np.array([0.8]), None))
        y = values[known + 1]
        score = upper - lower + 10 * (max(lower - y, 0) + max(y - upper, 0))
        rows.append([lower <= y <= upper, score, score / np.abs(values[4:known] - values[: known - 4]).mean()])
    found = run.summary().iloc[1]
    np.testing.assert_allclose(
        found[["coverage", "interval_score", "scaled_interval_score"]].astype(float), np.mean(rows, 0)
    )
    assert found["coverage_mcse"] == pytest.approx(np.std(rows, axis=0, ddof=1)[0] / np.sqrt(30))


def test_later_data_a_wider_box_and_another_format_move_no_forecast(client):
    grid = synthetic_grid()
    grid.isel(time=slice(57)).to_netcdf("early.nc")
    other = grid.assign_coords(lon=[-10.0, 0, 10, 20]).isel(lat=slice(None, None, -1))
    other.transpose("lon", "time", "lat").to_zarr("late.zarr", consolidated=False)
    early = backtest(client, {"path": "early.nc", "box": [0, 50, -15, 5]}, name="early", horizons=3)
    late = backtest(client, "late.zarr", name="late", horizons=3, origins=2, step=3)
    a, b = (run.replicates()["upper"].squeeze().set_index(replicate=["series", "origin"]) for run in (early, late))
    assert sorted(a["series"].values) == ["10N 0E", "10N 10W", "40N 0E", "40N 10W"]
    assert np.array_equal(a, b.sel(replicate=list(a["replicate"].values)))


def test_identity_is_the_content_and_more_origins_only_add_draws(client, dask_client):
    grid = synthetic_grid()
    grid.to_netcdf("a.nc")
    shutil.copy("a.nc", "b.nc")
    backtest(client, "a.nc", origins=4, block_size=10)
    run = backtest(client, "b.nc", origins=9)
    assert run.status()["replicates_computed"] == 12 * 5
    by_series = client.query("select * from series_results")
    with cl.Client("fresh", scheduler=dask_client) as fresh:
        assert bits(run) == bits(backtest(fresh, "a.nc", origins=9))
        assert by_series.equals(fresh.query("select * from series_results"))
    grid["cloud"][0, 0, 0] += 1
    grid.to_netcdf("b.nc")
    assert backtest(client, "b.nc", origins=9).status()["replicates_computed"] == 12 * 9


def test_workers_and_replays_read_the_stores_copy(client, tmp_path):
    synthetic_grid().to_netcdf("a.nc")
    run = client.submit(cl.BacktestStudy(name="b", data="a.nc", methods=SIEVE))
    (tmp_path / "a.nc").unlink()
    stored = run.wait().replicates()["lower"].squeeze()
    assert client.run("b").replay(7)["lower"].item() == stored[7].values


@pytest.mark.parametrize("gap", [20, slice(-4, None)], ids=["in the past", "over the origin"])
def test_failed_cells_are_counted_and_named_and_missing_futures_are_not_scored(client, gap):
    grid = synthetic_grid(lons=np.arange(0.0, 120, 10))
    cloud = grid["cloud"]
    cloud[:, :2] = np.nan  # these are left out, though they are the first 24 replicates
    cloud[gap, 2, 0] = cloud[-1, 2, 1] = np.nan
    cloud[:, 2, 2] = 7
    cloud[:30, 2, 3] = np.nan
    run = backtest(client, grid, horizons=2)
    summary, failures = run.summary(), run.failures().set_index("series")
    assert summary[["replicates", "failures"]].values.tolist() == [[10, 2], [9, 2]]
    assert summary["coverage_mcse"].isna().all()
    assert failures.loc["70N 0E", ["latitude", "longitude", "origin"]].tolist() == [70, 0, "2004-10-01"]
    for cell, reason in {"70N 0E": "gaps", "70N 20E": "constant"}.items():
        assert reason in failures.loc[cell, "message"]

    cells = run.map().squeeze()
    assert cells["coverage"].dims == ("latitude", "longitude")
    assert cells["observations"].sel(latitude=70).values[:4].tolist() == [0, 1, 0, 2]
    assert int(cells["failures"].sum()) == 2
    expected = run.replicates()["length"].squeeze().mean("horizon").values.reshape(3, 12)
    np.testing.assert_allclose(cells["length"], expected)
    for what, ending in [("series", "nc"), ("series", "csv"), ("replicates", "nc"), ("replicates", "parquet")]:
        run.export(f"{what}.{ending}", what)
    with xr.open_dataset("series.nc") as saved:
        assert saved["length"].squeeze().equals(cells["length"])
    assert len(pd.read_parquet("replicates.parquet")) == 36 * 2


def test_a_table_of_unrelated_series_is_clustered_by_series(client):
    rng = np.random.default_rng(0)
    parts = [pd.DataFrame({"id": f"s{i:02}", "t": range(30 + i), "y": rng.normal(size=30 + i)}) for i in range(12)]
    pd.concat(parts).sample(frac=1, random_state=0).to_csv("many.csv", index=False)
    data = {"path": "many.csv", "series": "id"}
    run = backtest(client, data, [naive, SIEVE], origins=3)
    means = client.query("select length from series_results where method = 'naive'")["length"]
    assert run.summary().loc[0, "length_mcse"] == pytest.approx(means.std() / np.sqrt(12))
    assert run.replicates()["observed"].values.ravel()[:12].tolist() == [part["y"].iloc[-1] for part in parts]
    assert run.compare("naive", "sieve")["mcse"].notna().all()
    run.export("series.nc", "series")
    related = backtest(client, data, [naive], origins=3, cluster="origin")
    assert related.status()["replicates_computed"] == 0
    assert related.summary()["length_mcse"].isna().all()


def test_a_series_that_no_origin_can_fit_ends_the_run_with_the_reason(client):
    with pytest.raises(cl.RunError, match="needs positive values"):
        backtest(client, list(range(-5, 40)), [m.Sieve(transform="log")], origins=3)


@pytest.mark.slow
def test_the_real_cloud_grid(client, real_data):
    shutil.copy(real_data / "isccp/dataexpo2006_nasa.nc", ".")
    run = client.submit(shutil.copy(ROOT / "studies/isccp-clouds.toml", ".")).wait()
    table = client.query(
        "select source, min(replicates) as cells, max(failures) as failures, avg(coverage) as coverage "
        "from results group by source, method"
    )
    assert table[["cells", "failures"]].values.tolist() == [[576, 0]] * 3 + [[572, 4]] * 3 + [[576, 0]] * 3
    assert run.failures()["message"].str.contains("gaps").all()

    with xr.open_dataset("dataexpo2006_nasa.nc") as grid:
        values = grid["cloudhigh"].values.astype(float)
    half = 1.959963984540054 * np.sqrt(np.mean((values[12:60] - values[:48]) ** 2, axis=0))
    expected = (np.abs(values[60:] - values[48:60]) <= half).mean(axis=0)
    found = run.map(source="cloudhigh", method="seasonal-naive")["coverage"].sel(level=0.95)
    np.testing.assert_allclose(found, expected)
