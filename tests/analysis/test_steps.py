"""Each step against plain xarray, SciPy or a closed form."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import coverlab as cl
from coverlab import steps
from coverlab_workers.data.grids import Times
from coverlab_workers.data.timeaxis import regularise
from tests.analysis.grids import analyse, anomalies, close, noise, result

GRID = noise()


@pytest.fixture(autouse=True)
def _xarray_alone():
    with xr.set_options(use_flox=False):
        yield


def test_climatologies_and_anomalies_lie_on_the_grid_of_the_data(client):
    found = result(client, GRID, steps.Anomaly(baseline=[2001, "2004-12"]))
    expected = anomalies(GRID["cloud"], slice("2001", "2004"))
    close(found["cloud"], expected)
    assert all(np.array_equal(found[name], GRID[name]) for name in ("time", "lat", "lon"))
    scores = result(client, GRID, steps.Anomaly(baseline=[2001, 2004], standardise=True))["cloud"]
    close(scores, expected / expected.sel(time=slice("2001", "2004")).std("time", ddof=1))

    run = analyse(client, GRID, steps.Climatology(by="season"))
    expected = GRID["cloud"].groupby("time.season").mean()
    close(run.dataset()["cloud"], expected.sel(season=["DJF", "MAM", "JJA", "SON"]))
    close(
        run.summary().query("series == '30N 10W' and measure == 'JJA'")["value"],
        expected.sel(season="JJA", lat=30, lon=350),
    )


def test_days_keep_their_dates_across_leap_years(client):
    daily = noise(1500, freq="D", lats=[5], lons=[5], gaps=0)
    day = daily["time"].dt.strftime("%m-%d")
    close(result(client, daily, "anomaly")["cloud"], daily["cloud"].groupby(day) - daily["cloud"].groupby(day).mean())


@pytest.mark.parametrize("calendar", ["standard", "noleap", "360_day"])
def test_aggregates_are_weighted_by_length(client, calendar):
    grid = noise(50, calendar, start="2000-02-01", gaps=0.15)
    cloud, days = grid["cloud"], grid["time"].dt.days_in_month
    for every, rule, kept, least in (("year", "YS", slice(0, 4), 9), ("season", "QS-DEC", slice(1, -1), 3)):
        mean = (cloud * days).resample(time=rule).sum() / (cloud.notnull() * days).resample(time=rule).sum()
        expected = mean.where(cloud.resample(time=rule).count() >= least).isel(time=kept)
        found = result(client, grid, steps.Aggregate(every=every))["cloud"]
        close(found, expected)
        assert np.array_equal(found["time"], expected["time"])
    assert found["time"].dt.month.values[:4].tolist() == [3, 6, 9, 12]


def test_opening_hours_are_steps_of_an_hour(client):
    grid = noise(24 * 731, freq="h", lats=[5], lons=[5], gaps=0)
    grid = grid.sel(time=grid["time"].dt.hour.isin(range(9, 17)))
    found = result(client, grid, steps.Aggregate(every="year"))["cloud"]
    close(found, grid["cloud"].resample(time="YS").mean())
    times = Times(regularise(grid.indexes["time"])[0], 0, 20)
    assert set(times.seconds(ends=True) - times.seconds()) == {3600}


def test_sums_need_every_step(client):
    grid = noise(4 * 75, "360_day", start="2000-01-30 03:00", freq="6h", gaps=0.002)
    for every, rule, steps_in_it, kept in (("day", "D", 4, slice(None)), ("month", "MS", 120, slice(1, 3))):
        expected = grid["cloud"].resample(time=rule).sum(min_count=steps_in_it).isel(time=kept)
        found = result(client, grid, steps.Aggregate(every=every, statistic="sum"))["cloud"]
        close(found, expected)
        assert np.array_equal(found["time"], expected["time"])


def test_means_are_weighted_by_area(client):
    grid = noise(lats=(65, 55, 45, 35), lons=(345, 355, 5, 15))
    cloud, weights = grid["cloud"], np.cos(np.radians(grid["lat"]))
    close(result(client, grid, "regional-mean")["cloud"], cloud.weighted(weights).mean(("lat", "lon")))
    part = cloud.sel(lat=[55, 45], lon=[355, 5])
    close(
        result(client, grid, steps.RegionalMean(box=[40, 60, -10, 10]))["cloud"],
        part.weighted(weights).mean(("lat", "lon")),
    )
    close(result(client, grid, "zonal-mean")["cloud"], cloud.mean("lon").sortby("lat"))
    totals = [(each * weights).coarsen(lat=2, lon=2).sum().values[:, ::-1] for each in (cloud, cloud.notnull())]
    found = result(client, grid, steps.Coarsen(degrees=20))["cloud"]
    close(found, totals[0] / totals[1])
    assert (found["latitude"].values.tolist(), found["longitude"].values.tolist()) == ([40, 60], [-10, 10])


def test_a_sum_is_missing_where_a_part_is(client):
    grid = GRID.assign(rain=GRID["cloud"].roll(time=1), wind=GRID["cloud"].assign_attrs(units="m/s"))
    found = result(client, grid, steps.Sum(variables=["cloud", "rain"], into="wet", keep=False))
    assert list(found.drop_vars("time_bounds")) == ["wind", "wet"]
    close(found["wet"], grid["cloud"] + grid["rain"])


@pytest.mark.parametrize("interval", ["least-squares", "effective-size"])
def test_trends_by_formula(client, interval):
    grid = noise(gaps=0.05 * (interval == "least-squares"))
    grid["cloud"] += np.arange(72)[:, None, None] * np.linspace(0, 0.03, 4)
    found, departures = (
        result(client, grid, "anomaly", steps.Trend(interval=interval, level=0.9)),
        anomalies(grid["cloud"]),
    )
    for i, j in np.ndindex(3, 4):
        y = departures.values[:, i, j]
        x, y = np.flatnonzero(~np.isnan(y)) / 120, y[~np.isnan(y)]
        fit = stats.linregress(x, y)
        residuals = y - fit.intercept - fit.slope * x
        r = residuals[1:] @ residuals[:-1] / (residuals @ residuals) * (interval == "effective-size")
        freedom = y.size * (1 - r) / (1 + r) - 2
        law = stats.t(freedom, fit.slope, fit.stderr * np.sqrt((y.size - 2) / freedom))
        own = [found[f"cloud_{name}"][i, j] for name in ("trend", "lower", "upper", "p_value")]
        close(own, [fit.slope, *law.interval(0.9), 2 * min(law.cdf(0), law.sf(0))])
    close(
        found["cloud_significant"].values.ravel(),
        stats.false_discovery_control(found["cloud_p_value"], axis=None) <= 0.1,
    )
    assert 0 < found["cloud_significant"].sum() < 12


@pytest.mark.parametrize(
    ("times", "a_decade"),
    [
        (xr.date_range("2000-01-01", periods=30, freq="D", calendar="360_day", use_cftime=True), 3600),
        (pd.date_range("2000-01-01", periods=30, freq="12h"), 7305),
        (pd.date_range("2000-01-01", periods=30, freq="QS"), 40),
        (np.arange(1950, 1980), 10),
    ],
)
def test_a_trend_is_by_the_decade(client, times, a_decade):
    grid = noise(30, lats=[0], lons=[0, 1], gaps=0).assign_coords(time=times)
    grid["cloud"][:, 0] = np.column_stack([np.arange(30), np.full(30, 0.1)])
    found = result(client, grid, "trend")
    close(found["cloud_trend"], [[a_decade, 0]])
    close(found["cloud_significant"], [[1, 0]])


def test_regressing_out_a_planted_jump(client):
    """A jump that all cells share looks like a trend. Removing it also removes part of a real trend."""
    grid = noise(240, lats=np.arange(-20, 21, 5), lons=np.arange(0, 41, 5))
    jump, years = np.arange(240) >= 120, np.arange(240) / 120
    grid["cloud"] += 3 * jump[:, None, None] * np.linspace(0.5, 1.5, 9)
    grid["cloud"][:, 0, 0] += 10 * years
    pd.DataFrame({"date": grid["time"], "jump": 1 * jump}).to_csv("jump.csv", index=False)
    assert result(client, grid, "anomaly", "trend")["cloud_significant"].mean() > 0.5  # most of the map
    for step in (steps.RegressOut(path="jump.csv"), steps.RegressOut(box=[-15, 20, 0, 40])):
        found = result(client, grid, "anomaly", step, "trend")
        assert found["cloud_significant"].sum() <= 2  # the real trend at most, and a rare false discovery
        assert abs(found["cloud_trend"][0, 0] - 10 * (1 - np.corrcoef(jump, years)[0, 1] ** 2)) < 0.5

    departures = anomalies(grid["cloud"])
    scores = (departures / departures.std("time", ddof=1)).sel(lat=slice(-15, 20))
    x = np.column_stack([np.ones(240), jump, scores.weighted(np.cos(np.radians(grid["lat"]))).mean(("lat", "lon"))])
    found = result(client, grid, "anomaly", steps.RegressOut(path="jump.csv", box=[-15, 20, 0, 40]))["cloud"][:, 2, 3]
    known = departures[:, 2, 3].notnull().values
    y = departures.values[known, 2, 3]
    close(found[known], y - x[known] @ np.linalg.lstsq(x[known], y)[0])
    assert found[~known].isnull().all()


@pytest.mark.parametrize(
    ("data", "given", "message"),
    [
        (GRID, ["trend", "anomaly"], r"step 2 \(anomaly\): cloud no longer has a time axis"),
        (GRID, ["trend", "zonal-mean"], "cannot be averaged. Move this step before"),
        (GRID.rename(cloud="month"), ["climatology"], "has the name of a coordinate"),
        (GRID, ["zonal-mean", steps.RegionalMean(box=[0, 40, 0, 90])], "means over longitude already"),
        (GRID, ["anomoly"], "Did you mean 'anomaly'"),
        (GRID, [], "needs from 1 to 30 steps"),
        (GRID, [steps.Anomaly(baseline=[1991, 2020])], "within the data, which run from 2000-01-01 to 2005-12-01"),
        (GRID, [steps.Anomaly(baseline=[2003, 2001])], "must be two dates"),
        (GRID, [steps.Aggregate(every="day")], "do not fit into days"),
        (GRID, [steps.Aggregate(every="season"), steps.Aggregate(every="year")], "do not fit into years"),
        (GRID, [steps.Coarsen(degrees=5)], "a box cannot be smaller"),
        (GRID, [{"type": "trend", "level": 95}], "Did you mean 0.95"),
        (GRID, [{"type": "trend", "level": 0.999, "resamples": 99}], "needs at least 999"),
        (GRID, [steps.Sum(variables=["cloud", "clod"])], "no variable 'clod'"),
        (
            GRID.assign(b=GRID["cloud"].assign_attrs(units="K")),
            [steps.Sum(variables=["cloud", "b"])],
            "differ in their units",
        ),
        (GRID.isel(time=range(14)), ["anomaly"], "occur only once"),
        (GRID.assign_coords(time=range(72)), ["trend"], "plain numbers"),
        ({"values": GRID, "fill": "kriging"}, ["trend"], "takes no `fill`"),
        ({"example": "elnino"}, ["zonal-mean"], "means over cells.* are for grids"),
        (GRID, [lambda series, width: series], "nothing gives its argument 'width'"),
    ],
)
def test_what_cannot_work_is_refused_before_anything_is_stored(client, tmp_path, data, given, message):
    with pytest.raises(cl.InputError, match=message):
        analyse(client, data, *given)
    assert not list(tmp_path.glob("*/store.zarr/data/*/"))


def test_a_month_that_is_nearly_always_absent_leaves_its_periods_incomplete(client):
    grid = noise(120, gaps=0, lats=[0], lons=[0])
    grid = grid.isel(time=(grid["time"].dt.month != 6) | (grid["time"].dt.year == 2009))
    found = result(client, grid, steps.Aggregate(every="year", statistic="sum"))["cloud"]
    assert found["time"].dt.year.values.tolist() == [2009]
    close(found.squeeze(), grid["cloud"].sel(time="2009").sum())


@pytest.mark.parametrize(("rule", "seasons"), [("QS-DEC", ["DJF", "MAM", "JJA", "SON"]), ("QS", [1, 4, 7, 10])])
def test_means_over_seasons_are_dated_by_their_bounds(client, rule, seasons):
    edges, grid = pd.date_range("1999-12", periods=17, freq=rule), noise(16, gaps=0)
    stamped = grid.assign_coords(time=edges[:-1] + pd.Timedelta(days=45))
    bounded = stamped.assign(time_bnds=(("time", "edge"), np.column_stack([edges[:-1], edges[1:]])))
    bounded["time"].encoding["units"] = "days since 2000-01-01"
    bounded["time"].attrs["bounds"] = "time_bnds"
    bounded.to_netcdf("a.nc")
    for data in ("a.nc", bounded):
        np.testing.assert_array_equal(result(client, data, "anomaly")["time_bounds"], bounded["time_bnds"])
    assert analyse(client, "a.nc", "climatology").summary()["measure"].tolist()[:4] == list(map(str, seasons))
    assert "time_bounds" not in result(client, stamped, "anomaly")
    close(result(client, stamped, steps.Aggregate(every="year"))["cloud"], grid["cloud"].coarsen(time=4).mean())


def test_a_mean_of_masked_means_is_right_and_so_is_that_of_their_export(client):
    grid = noise(3, gaps=0, lats=np.arange(-75, 90, 30), lons=np.arange(15, 360, 30))
    data = {"values": grid.assign(lsm=(grid["cloud"][0] > 50).drop_vars("time") * 1.0), "mask": "land"}
    expected = result(client, data, "regional-mean")["cloud"]
    analyse(client, data, steps.Coarsen(degrees=45), name="coarse").export("coarse.nc")
    for later in ({"cube": "coarse"}, "coarse.nc"):
        close(result(client, later, "regional-mean")["cloud"], expected)


def test_means_over_years_keep_their_model_calendar(client):
    edges = xr.date_range("2000", periods=5, freq="YS", calendar="360_day", use_cftime=True)
    grid = noise(4, gaps=0).assign_coords(time=edges[:-1].shift(180, "D"))
    grid["time_bnds"] = ("time", "edge"), np.column_stack([edges[:-1], edges[1:]])
    grid.to_netcdf("a.nc")
    for data in ("a.nc", grid):
        np.testing.assert_array_equal(result(client, data, "anomaly")["time"], edges[:-1])


def test_a_raw_index_does_not_put_the_seasons_back(client):
    """The data are a seasonal cycle plus twice the index, so nothing is left of them."""
    grid = noise(240, gaps=0, lats=[0], lons=[0])
    index = 3 * np.cos(np.pi * np.arange(240) / 6) + np.random.default_rng(1).normal(size=240)
    grid["cloud"][:, 0, 0] = 2 * index + np.arange(240) % 12
    table = pd.DataFrame({"date": grid["time"], "index": index, "cycle": np.arange(240) % 12})
    table.to_csv("index.csv", index=False)
    step = steps.RegressOut(path="index.csv", variables="index")
    for earlier in ([steps.Anomaly(baseline=[2003, 2012])], ["anomaly", steps.Aggregate(every="month")]):
        with pytest.warns(UserWarning, match="index has a seasonal cycle"):
            run = client.submit(cl.Analysis(name="a", data=grid, steps=[*earlier, step])).wait()
        close(run.dataset()["cloud"], 0)
    with pytest.raises(cl.InputError, match="cycle is only a seasonal cycle"):
        analyse(client, grid, "anomaly", steps.RegressOut(path="index.csv"))
