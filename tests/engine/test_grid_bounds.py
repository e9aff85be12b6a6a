"""Bounds of times and of cells, and values that were never written. All the files are synthetic."""

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import coverlab as cl
from tests.analysis.grids import close, result
from tests.engine.grids import EAST, GRID, NORTH, PLAIN, cure, curvilinear, noted, read, saved, timed

SPACED = GRID.assign_coords(lon=[-10.0, 0, 10, 20])


def labels(panel):
    return panel.axis.labels(panel.firsts[0] + np.arange(panel.offsets[1]))


def bounded(stamps, edges, units="hours since 2000-01-01", method="sum", **attributes):
    dataset = timed(stamps, units, bounds="span", **attributes).assign(span=(("time", "two"), edges))
    return dataset.assign(cloud=dataset["cloud"].assign_attrs(cell_methods=f"area: mean time: {method}"))


@pytest.mark.parametrize(
    ("written", "first"),
    [
        *((each, "2000-01-01T06:00:00") for each in ("01-01 06", "1-1 6", "01-01T06Z", "01-01 06 UTC", "01-01 0600")),
        *((each, "2000-01-01T06:30:00") for each in ("01-01 6:30", "01-01 063000", "01-01 06h30", "01-01 6.5")),
        ("01-01 00:00:00 -6:00", "2000-01-01T06:00:00"),
        ("01-01 00:00 UTC-6", "2000-01-01T06:00:00"),
        ("01-01 12:00:00+0530", "2000-01-01T06:30:00"),
        ("01-01 6:00 PM", "2000-01-01T18:00:00"),
        ("01-01 00:00:0.0", "2000-01-01"),
        ("01-01 00:00:00 0:00", "2000-01-01"),
    ],
)
def test_the_time_of_day_that_a_count_starts_from(written, first):
    panel, notes = noted(values=timed(np.arange(30), f"hours since 2000-{written}"))
    assert (labels(panel)[0], notes) == (first, "")


def test_a_time_of_day_that_is_not_understood_is_named():
    assert labels(read(values=timed([0, 1], "hours since 2000010106")))[0] == "2000-01-01T06:00:00"
    assert "'est' in the units" in noted(values=timed([0, 1], "hours since 2000-01-01 06:00 EST"))[1]
    with pytest.raises(cl.InputError, match="no time of day 25:00"):
        read(values=timed([0, 1], "hours since 2000-01-01 25:00"))


@pytest.mark.parametrize("calendar", ["standard", "360_day"])
@pytest.mark.parametrize(("hours", "first"), [(1, 0), (6, 0), (24, 6)])
def test_sums_that_are_dated_at_their_end_belong_to_their_period(calendar, hours, first):
    edges = first + hours * (np.arange(20)[:, None] + [0, 1])
    expected = labels(read(values=timed(edges[:, 0], "hours since 2000-01-01", calendar=calendar)))
    for scale, unit in ((1, "hours"), (np.float32(1 / 24), "days")):
        dataset = bounded(scale * edges[:, 1], scale * edges, f"{unit} since 2000-01-01", calendar=calendar)
        assert labels(read(path=saved(dataset))) == expected


def test_instants_and_running_totals_keep_their_dates():
    ends = 6 * np.arange(1, 21)
    for dataset in (bounded(ends, np.c_[ends - 6, ends], method="point"), bounded(ends, np.c_[0 * ends, ends])):
        assert labels(read(values=dataset))[0] == "2000-01-01T06:00:00"
    assert labels(read(values=bounded(4 * ends - 0.25, 4 * np.c_[ends - 6, ends])))[0] == "2000-01-01T23:45:00"


def test_the_rain_of_an_evening_falls_on_its_own_day(client):
    edges = 3 * (np.arange(24)[:, None] + [0, 1])
    dataset = bounded(edges[:, 1], edges)
    dataset["cloud"] = dataset["cloud"].copy(data=np.zeros((24, 3, 4)) + (edges[:, 1] == 24)[:, None, None])
    daily = cl.steps.Aggregate(every="day", statistic="sum")
    assert result(client, saved(dataset), daily)["cloud"][:, 0, 0].values.tolist() == [1, 0, 0]
    del dataset["span"], dataset["time"].attrs["bounds"]
    with pytest.warns(UserWarning, match="the last of each day counts in the next"):
        client.submit(cl.Analysis(name="b", data=dataset, steps=[daily])).wait()


@pytest.mark.parametrize("calendar", ["proleptic_gregorian", "standard"])
@pytest.mark.parametrize("year", [1, 1600, 2290])
def test_bounds_in_any_year(client, year, calendar):
    months = xr.date_range(f"{year:04}-01-01", periods=13, freq="MS", calendar=calendar, use_cftime=True)
    days = np.array([(each - months[0]).days for each in months])
    edges = np.c_[days[:-1], days[1:]]
    dataset = bounded(edges[:, 1], edges, f"days since {year}-1-1", calendar=calendar)
    assert labels(read(path=saved(dataset)))[::11] == [f"{year:04}-01-01", f"{year:04}-12-01"]
    yearly = result(client, "a.nc", cl.steps.Aggregate(every="year"))["cloud"]
    close(yearly[0], np.average(dataset["cloud"], axis=0, weights=np.diff(days)))


def test_files_may_overlap_and_differ_outside_the_span():
    later = GRID.isel(time=slice(24, None))
    paths = [
        saved(GRID.isel(time=slice(25))),
        saved(later.assign(cloud=later["cloud"].assign_attrs(units="1")), "b.nc"),
    ]
    until = str(GRID["time"].dt.strftime("%Y-%m").values[23])
    assert read(path=paths, until=until).key == read(values=GRID, until=until).key
    saved(later, "b.nc")
    with pytest.raises(cl.InputError, match="appears twice, in a.nc and b.nc"):
        read(path=paths, since=until)


def partly_written(kind):
    """The value is 50, and the third to the fifth day were never written."""
    with netCDF4.Dataset("a.nc", "w") as file:
        for name, units in (("time", {"units": "days since 2000-1-1"}), ("lat", NORTH), ("lon", EAST)):
            file.createDimension(name, 8)
            file.createVariable(name, "f8", name).setncatts(units)
            file[name][:] = 10 + np.arange(8)
        file.createVariable("cloud", kind, ("time", "lat", "lon")).scale_factor = 0.5
        file["cloud"][:2] = file["cloud"][5:] = 50
    return np.tile([50, 50, np.nan, np.nan, np.nan, 50, 50, 50], 64)


@pytest.mark.parametrize("kind", ["i2", "u2", "i4", "u4", "i8", "u8"])
def test_what_was_never_written_is_missing(kind):
    expected = partly_written(kind)
    np.testing.assert_array_equal(read(path="a.nc").values, expected)
    with xr.open_dataset("a.nc") as scaled:
        np.testing.assert_array_equal(read(values=scaled).values, expected)


@pytest.mark.parametrize("kind", ["i1", "u1"])
def test_bytes_that_may_be_unwritten_are_refused_and_the_cure_works(kind):
    expected = partly_written(kind)
    with pytest.raises(cl.InputError, match="looks like a code") as error:
        read(path="a.nc")
    code = cure(error.value)["missing"]
    for written in (code, code.replace(".", ",")):
        np.testing.assert_array_equal(read(path="a.nc", missing=written).values, expected)


def test_bytes_may_use_their_whole_range():
    values = np.linspace(0, 255, 360).astype("u1").reshape(30, 3, 4)
    assert read(values=GRID.assign(cloud=GRID["cloud"].copy(data=values))).values.max() == 255


@pytest.mark.parametrize("axis", ["lat", "lon"])
@pytest.mark.parametrize(
    "spoil",
    [
        lambda edges: 0 * edges,
        lambda edges: np.nan * edges,
        lambda edges: edges[::-1],
        lambda edges: np.radians(edges),
        lambda edges: edges * (np.arange(len(edges)) > 0)[:, None],
        lambda edges: edges.mean(axis=1, keepdims=True) + 0 * edges,
    ],
)
def test_bounds_that_do_not_enclose_their_cells_are_set_aside(axis, spoil):
    grid = SPACED.assign(edges=((axis, "two"), spoil(SPACED[axis].values[:, None] + [-2.0, 3])))
    grid = grid.assign_coords({axis: grid[axis].assign_attrs(bounds="edges")})
    panel, notes = noted(path=saved(grid), reduce="mean")
    np.testing.assert_array_equal(panel.values, read(values=SPACED, reduce="mean").values)
    assert "edges do not enclose" in notes


def test_areas_of_zero_are_set_aside():
    panel, notes = noted(values=GRID.assign(cell_area=(("lat", "lon"), np.zeros((3, 4)))), reduce="mean")
    np.testing.assert_array_equal(panel.values, read(values=GRID, reduce="mean").values)
    assert "all zero or missing" in notes


def cornered(north, east, is_named):
    grid = curvilinear()
    for name, own, units, offsets in ((north, "lat", NORTH, [-1, -1, 1, 1]), (east, "lon", EAST, [-1, 1, 1, -1])):
        grid[name] = (("y", "x", "corner"), grid[own].values[..., None] + np.array(offsets) / 10, units)
        grid = grid.assign_coords({own: grid[own].assign_attrs({"bounds": name} if is_named else {})})
    return grid


@pytest.mark.parametrize("names", [("vertices_latitude", "vertices_longitude"), ("lat_b", "lon_b"), ("yc", "xc")])
def test_corners_with_units_are_neither_data_nor_coordinates(client, names):
    grid = cornered(*names, is_named=True)
    expected = np.average(PLAIN, axis=0, weights=np.cos(np.radians(grid["lat"].values.ravel())))
    joined = xr.concat([grid.isel(time=slice(9)), grid.isel(time=slice(9, None))], "time", data_vars="all")
    for data in (saved(grid), joined):
        close(result(client, data, "regional-mean")["cloud"], expected, 1e-6)
    unnamed = saved(cornered(*names, is_named=False), "b.nc")
    assert noted(path=unnamed)[1] == ""
    assert result(client, unnamed, "anomaly")["cloud"].shape == (30, 3, 4)


def test_corners_of_zero_give_no_areas():
    grid = cornered("yc", "xc", is_named=True)
    with pytest.raises(cl.InputError, match="no areas"):
        read(values=grid.assign(yc=0 * grid["yc"], xc=0 * grid["xc"]), reduce="mean")


def test_rotated_axes_in_name_only_do_not_give_the_areas():
    """A polar stereographic grid, whose areas are in proportion to (1 + sin(latitude)) squared."""
    y, x = np.meshgrid(0.3 + 0.02 * np.arange(30), 0.02 * np.arange(6), indexing="ij")
    lats = np.pi / 2 - 2 * np.arctan(np.hypot(x, y) / 2)
    places = {"lat": (("rlat", "rlon"), np.degrees(lats), NORTH), "rlat": np.arange(30.0), "rlon": np.arange(6.0)}
    places |= {"lon": (("rlat", "rlon"), np.degrees(np.arctan2(y, x)), EAST), "time": pd.date_range("2000", periods=1)}
    panel, notes = noted(values=xr.Dataset({"cloud": (("time", "rlat", "rlon"), y[None])}, places), reduce="mean")
    assert panel.values.item() == pytest.approx(np.average(y, weights=(1 + np.sin(lats)) ** 2), rel=1e-5)
    assert "spacing of its cells" in notes


def test_real_ocean_grids(client, real_data):
    (tripolar,), (thinned,) = (real_data.glob(f"gridded/{name}_Omon_*.nc") for name in ("zos", "tos"))
    assert result(client, tripolar, "regional-mean")["zos"].item() == pytest.approx(-0.0097, abs=1e-4)
    with xr.open_dataset(thinned) as original:
        close(result(client, thinned, "climatology")["tos"], original["tos"].astype(float).groupby("time.month").mean())
