"""`regrid` and `beside` conserve area means. All the data are synthetic."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import coverlab as cl
from coverlab import steps
from coverlab_workers.data.geography import Cells
from coverlab_workers.data.overlaps import overlaps
from coverlab_workers.data.rectangles import Axes, rectangles
from coverlab_workers.errors import Note
from coverlab_workers.isccp.grids import equal_area
from coverlab_workers.steps.beside import matching
from tests.analysis.grids import analyse, close, noise, result, variable_at

GLOBE = noise(6, gaps=0.2, lats=np.arange(80, -90, -20), lons=np.arange(0, 360, 30))
OTHER = noise(9, "360_day", "1999-11-16", "30D", 0.3, np.arange(-75, 90, 30), np.arange(-160, 180, 40))


def extents(lats, lons, bounds=(None, None)):
    lats, lons = np.array(lats, float), np.array(lons, float)
    cells = Cells(lats.repeat(lons.size), np.tile(lons, lats.size), np.ones(lats.size * lons.size))
    return rectangles(cells, Axes.of(xr.Variable("y", lats), xr.Variable("x", lons), bounds))


def by_brute_force(cloud, lats, lons):
    """Copy the values into squares of 5 degrees, which divide the cells of both grids, and average those."""
    y, x = np.arange(-87.5, 90, 5), np.arange(2.5, 360, 5)

    def nearest(places, centres):
        return np.abs((places[:, None] - np.asarray(centres) + 180) % 360 - 180).argmin(axis=1)

    squares = cloud.values[:, nearest(y, cloud["lat"])][:, :, nearest(x, cloud["lon"])]
    rows = np.eye(len(lats))[nearest(y, lats)] * np.cos(np.radians(y))[:, None]
    columns = np.eye(len(lons))[nearest(x, lons)]
    with np.errstate(invalid="ignore"):
        return (rows.T @ np.nan_to_num(squares) @ columns) / (rows.T @ ~np.isnan(squares) @ columns)


def area_mean(cloud):
    return cloud.weighted(np.cos(np.radians(cloud["lat"]))).mean(("lat", "lon"))


@given(*[st.tuples(st.integers(2, 25), st.integers(2, 40), st.floats(-360, 360), st.sampled_from([1, -1]))] * 2)
def test_two_global_grids_share_out_each_others_cells(one, other):
    grids = [
        extents(np.linspace(-90, 90, rows)[::way], (west + np.arange(columns) * 360 / columns)[::way])
        for rows, columns, west, way in (one, other)
    ]
    shared = overlaps(*grids)
    close(np.bincount(shared.sources, shared.of_source), 1, 1e-8)
    close(np.bincount(shared.targets, shared.of_target), 1, 1e-8)


def test_the_extents_of_cells():
    across = extents([10, 0], [350, 355, 0, 5])
    assert (across.longitudes.lengths.tolist(), across.latitudes.lows[0]) == ([5] * 8, 5)
    bounded = extents([0], [0, 90], (np.array([[30, -10]]), np.array([[350, 20], [20, 120]])))
    assert (bounded.latitudes.lows[0], bounded.longitudes.lengths.tolist()) == (-10, [30, 100])
    assert extents([0], [0, 90]) is None
    for step in (2.5, 1.0):
        cells = equal_area(step)
        for known in (cells, Cells(cells.latitudes, cells.longitudes.round(2), cells.areas)):
            close(rectangles(known, None).areas / 720, cells.areas / cells.areas.sum(), 1e-14)
    assert rectangles(Cells(np.array([1.0, 2, 4]), np.array([5.0, 7, 6]), np.ones(3)), None) is None


def test_the_equal_area_cells_at_the_pole():
    """The H series has 3, 9 and 16 cells in its first zones, so columns of half a degree divide them all."""
    values = np.random.default_rng(0).normal(size=28)
    zones = [zone.repeat(720 // zone.size) for zone in np.split(values, [3, 12])]
    heights = np.diff(np.sin(np.radians([-90, -89, -88, -87.5])))
    expected = np.average(zones, axis=0, weights=heights).reshape(144, 5).mean(axis=1)
    target = extents([-88.75, -86.25], np.arange(1.25, 360, 2.5)).take(np.arange(144))
    shared = overlaps(rectangles(equal_area(1.0), None), target)
    close(np.bincount(shared.targets, shared.of_target * values[shared.sources]), expected)


def test_edges_that_differ_by_rounding_share_nothing():
    centres = 300.05 + np.arange(50) / 10
    shared = overlaps(extents([0, 1], centres.astype("f4")), extents([0, 1], centres))
    np.testing.assert_array_equal(shared.sources, shared.targets)
    close(shared.of_source, 1)


def test_regridding_with_gaps(client):
    found = result(client, GLOBE, steps.Regrid(degrees=(30, 45)))["cloud"]
    assert (found["latitude"][0], found["longitude"][0], found.units) == (-75, 22.5, "%")
    close(found, by_brute_force(GLOBE["cloud"], found["latitude"], found["longitude"]))
    close(result(client, GLOBE, steps.Regrid(degrees=(7, 50)), "regional-mean")["cloud"], area_mean(GLOBE["cloud"]))

    OTHER.drop_vars(["cloud", "time"]).to_netcdf("coordinates.nc")
    found = result(client, GLOBE, steps.Regrid(like="coordinates.nc"))["cloud"]
    close(found, by_brute_force(GLOBE["cloud"], OTHER["lat"], OTHER["lon"]))
    np.testing.assert_array_equal(found["lon"], OTHER["lon"])


def test_a_row_cut_from_a_grid_keeps_its_height_and_stays_in_one_piece(client):
    found = result(client, {"values": GLOBE, "box": [15, 25, -40, 10]}, steps.Regrid(degrees=(10, 15)))["cloud"]
    assert found["longitude"].values.tolist() == [-37.5, -22.5, -7.5, 7.5]
    close(found, GLOBE["cloud"].sel(lat=[20, 20], lon=[330, 330, 0, 0]))


def test_other_data_come_to_this_grid_and_these_months(client):
    data = cl.Data(values=GLOBE, beside={"model": {"values": OTHER.isel(time=slice(7))}})
    with pytest.warns(Note, match="model runs from 1999-11-01 to 2000-05-01.* missing at 1 of their 6 times"):
        run = client.submit(cl.Analysis(name="a", data=data, steps=[steps.Aggregate(every="month")])).wait()
    found = run.dataset()["model_cloud"].compute(scheduler="synchronous")
    close(found[:5], by_brute_force(OTHER["cloud"][2:7], GLOBE["lat"], GLOBE["lon"]))
    assert found[5].isnull().all()
    close(result(client, data, "regional-mean")["model_cloud"][:5], area_mean(OTHER["cloud"][2:7]))


def test_the_same_cells_keep_their_bits_and_a_series_serves_them_all(client):
    turned = GLOBE.assign_coords(lon=(GLOBE["lon"] + 180) % 360 - 180).sortby(["lat", "lon"])
    index = pd.Series(np.arange(12.0), pd.date_range("1999-10", periods=12, freq="MS"), name="index")
    beside = {"copy": turned, "an": index, "all": {"values": GLOBE, "reduce": "mean"}}
    data = {"values": GLOBE, "mask": "ocean", "beside": beside}
    found = result(client, data, steps.Derive(formula="copy_cloud - cloud", into="bias"))
    np.testing.assert_array_equal(found["bias"], 0 * found["cloud"])
    close(found["an_index"].sel(lat=0, lon=180), np.arange(3, 9))
    close(found["all_cloud"].sel(lat=0, lon=180), area_mean(GLOBE["cloud"]))
    assert found[["an_index", "copy_cloud"]].sel(lat=20, lon=30).to_array().isnull().all()  # the Sahara


def times(start, periods, freq, calendar="standard"):
    dates = xr.date_range(start, periods=periods, freq=freq, calendar=calendar, use_cftime=calendar != "standard")
    return variable_at(dates)


def test_times_are_matched_by_their_dates():
    days = times("2000-02-27", 4, "D")
    assert matching(days, times("2000-02-26 12:00", 9, "D", "noleap")).tolist() == [1, 2, -1, 3]
    assert matching(times("2000-01-01", 3, "6h"), times("2000-01-01 06:00", 3, "6h")).tolist() == [-1, 0, 1]
    assert matching(times("2000-03-16", 1, "D"), times("2000-01-01", 5, "MS", "360_day")).tolist() == [2]
    assert matching(variable_at(pd.Index([2001, 2002])), times("2000-01-01", 3, "YS")).tolist() == [1, 2]
    with pytest.raises(cl.InputError, match="360-day calendar"):
        matching(days, times("2000-01-01", 99, "D", "360_day"))
    with pytest.raises(cl.InputError, match="a value every day, and the data have one every month"):
        matching(times("2000-01-01", 3, "MS"), days)


STATIONS = GLOBE.isel(lat=("station", [1, 3, 4]), lon=("station", [5, 2, 7]))


def test_cells_that_are_no_rectangles_are_matched_by_their_places(client):
    found = result(client, {"values": STATIONS, "beside": {"b": STATIONS.isel(station=[2, 0, 1])}}, "statistics")
    np.testing.assert_array_equal(found["b_cloud_mean"], found["cloud_mean"])


@pytest.mark.parametrize(
    ("data", "step", "message"),
    [
        (GLOBE, {"type": "regrid"}, "give either"),
        (GLOBE, steps.Regrid(degrees=0.01), "the limit is 2,000,000"),
        (GLOBE, steps.Regrid(like="nowhere.nc"), "like: there is no file"),
        (STATIONS, steps.Regrid(degrees=5), "Use the step `coarsen`"),
        ({"values": GLOBE, "reduce": "mean"}, steps.Regrid(degrees=5), "averaged over longitude already"),
        ({"values": GLOBE, "beside": {"b": STATIONS}}, "statistics", "beside, b: the two grids differ, and its cells"),
        ({"values": GLOBE, "beside": {"b": noise(start="1990-01-01")}}, "statistics", "no time in common"),
        ({"values": noise(), "beside": {"b": noise(lons=[90, 99])}}, "statistics", "does not overlap"),
        ({"values": GLOBE, "beside": {"path": "b.nc"}}, "statistics", "must give each source a name"),
        ({"values": GLOBE, "beside": {"b": {"pth": "b.nc"}}}, "statistics", "beside: b: unknown key 'pth'"),
        ({"values": GLOBE.assign(b_cloud=GLOBE["cloud"]), "beside": {"b": GLOBE}}, "statistics", "b_cloud already"),
    ],
)
def test_what_cannot_work_is_refused_before_anything_is_stored(client, tmp_path, data, step, message):
    with pytest.raises(cl.InputError, match=message):
        analyse(client, data, step)
    assert not list(tmp_path.glob("*/store.zarr/data/*/"))


def test_only_an_analysis_takes_other_data(client):
    with pytest.raises(cl.InputError, match="`beside` is for analyses"):
        client.submit(cl.BacktestStudy(name="b", data={"values": GLOBE, "beside": {"b": GLOBE}}, methods="sieve"))
