"""CF grids in their many forms. xarray, or the grid before it was disguised, says what is right."""

from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import coverlab as cl
from tests.engine.grids import GRID, PLAIN, curvilinear, noted, read, saved, series, timed
from tests.helpers import synthetic_grid, write


def stamped_at_the_end():
    edges = np.arange(31) * 30
    dataset = timed(edges[1:], "days since 2000-1-1", calendar="360_day", bounds="edges")
    return dataset.assign(edges=(("time", "two"), np.column_stack([edges[:-1], edges[1:]])))


SAME = {
    "360 days": lambda: timed(15 + 30 * np.arange(30.0), "days since 2000-01-01", calendar="360_day"),
    "no leap": lambda: GRID.convert_calendar("noleap"),
    "julian": lambda: GRID.convert_calendar("julian"),
    "months since": lambda: timed(np.arange(30.0) + 1, "months since 1999-12-1 0"),
    "mid-months since": lambda: timed(np.arange(30, dtype="f4") + 480.5, "months since 1960-01-01", calendar="360"),
    "stamped at the end": stamped_at_the_end,
    "descending": lambda: GRID.isel(lat=slice(None, None, -1), time=slice(None, None, -1)),
    "about Greenwich": lambda: GRID.assign_coords(lon=[-10.0, 0, 10, 20]),
    "in two pieces": lambda: GRID.sortby("lon"),
    "transposed": lambda: GRID.transpose("lon", "time", "lat").expand_dims(height=[2.0]),
    "named by units": lambda: GRID.rename(lat="y", lon="x", time="t").assign_coords(
        y=("y", GRID["lat"].values, {"units": "degree_N"}), x=("x", GRID["lon"].values, {"units": "degrees_E"})
    ),
    "with other variables": lambda: GRID.assign(wind=GRID["cloud"].expand_dims(level=2), mask=GRID["cloud"][0]),
}


@pytest.mark.parametrize("form", SAME)
def test_one_grid_in_many_forms(form):
    expected = read(values=GRID)
    for data in ({"path": saved(SAME[form]())}, {"values": SAME[form]()}):
        found = cl.Data(**data)._panels()
        assert (list(found), series(found["cloud"]), found["cloud"].axis) == (
            ["cloud"],
            series(expected),
            expected.axis,
        )
        np.testing.assert_allclose(read(**data, reduce="mean").values, read(values=GRID, reduce="mean").values)


def test_several_files():
    for name, times in {"b": range(12), "a": range(13, 30)}.items():
        saved(GRID.isel(time=times), f"parts/{name}.nc")
    saved(GRID.isel(time=12), "parts/one moment.nc")
    saved(GRID.rename(cloud="rain"), "parts/rain.nc")
    write("parts/README", "")
    listed = ["parts/one moment.nc", "parts/a.nc", Path("parts/b.nc")]
    assert {read(path=path).key for path in ("parts", "parts/*.nc", listed)} == {read(values=GRID).key}
    assert list(cl.Data(path="parts")._panels()) == ["cloud", "rain"]
    assert np.isnan(read(path=listed[1:]).values[12])
    study = write("parts/s.toml", 'name = "s"\n[data]\npath = ["a.nc", "[bo]*.nc"]\n[[method]]\ntype = "sieve"')
    assert cl.load_study(study)._scenarios()[0].panel.key == read(values=GRID).key


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda later: GRID.isel(time=range(11, 30)), "2000-12-01 appears twice, in a.nc and b.nc"),
        (lambda later: later.assign_coords(lat=[11.0, 40, 70]), "different grids in a.nc and b.nc"),
        (lambda later: later.convert_calendar("noleap"), "different calendars"),
        (lambda later: later.assign(cloud=later["cloud"].assign_attrs(units="K")), "but in K in b.nc"),
        (lambda later: timed([1.5, 2.5], "steps"), "b.nc: its times are neither"),
        (lambda later: timed([1, 2], "days since then"), "are not valid dates"),
    ],
)
def test_files_that_do_not_fit_together(change, message):
    paths = [saved(GRID.isel(time=range(12))), saved(change(GRID.isel(time=range(12, 30))), "b.nc")]
    with pytest.raises(cl.InputError, match=message):
        read(path=paths)


@pytest.mark.parametrize(
    ("dtype", "code", "attributes"),
    [
        ("f4", -9.96921e36, {"missing_value": -9.96921e36}),
        ("f8", -1, {"missing_value": [-1.0, -2.0]}),
        ("f4", 9.969209968386869e36, {}),
        ("f4", 101, {"valid_range": np.float32([0, 100])}),
        ("i2", 501, {"scale_factor": np.float32(0.1), "add_offset": np.float32(50), "valid_max": np.int16(500)}),
        ("i2", 501, {"scale_factor": 0.1, "add_offset": 50.0, "valid_range": np.float32([0, 100])}),
    ],
)
def test_missing_values_however_they_are_marked(dtype, code, attributes):
    packed = ((GRID["cloud"] - 50) * 10).round() if dtype == "i2" else GRID["cloud"].copy()
    packed[3, 0, 0] = code
    packed.astype(dtype).to_netcdf("a.nc", encoding={"cloud": {"_FillValue": None}})
    with netCDF4.Dataset("a.nc", "a") as file:
        file["cloud"].setncatts(attributes)
    expected = PLAIN.copy()
    expected[0, 3] = np.nan
    np.testing.assert_allclose(read(path="a.nc").values, expected.ravel(), rtol=1e-7 if dtype == "f4" else 0)
    if dtype == "i2":
        with xr.open_dataset("a.nc") as scaled:
            np.testing.assert_allclose(read(values=scaled).values, expected.ravel(), rtol=1e-6)


def test_a_repeated_last_column_counts_once():
    grid = synthetic_grid(lons=(0.0, 120.0, 240.0))
    closed = xr.concat([grid, grid.isel(lon=[0]).assign_coords(lon=[360.0])], "lon")
    assert read(values=closed, reduce="mean").key == read(values=grid, reduce="mean").key


def test_bounds_give_the_areas():
    grid = GRID.isel(lat=[0, 1], lon=[0, 1])
    grid = grid.assign(
        lat_edges=(("lat", "two"), [[0, 30], [30, 90]]), lon_edges=(("lon", "two"), [[325, 355], [355, 5]])
    )
    grid["lat"].attrs, grid["lon"].attrs = {"bounds": "lat_edges"}, {"bounds": "lon_edges"}
    expected = np.average(grid["cloud"].mean("lat"), axis=1, weights=[3, 1])
    np.testing.assert_allclose(read(values=grid, reduce="mean").values, expected)


def test_a_curvilinear_grid(client):
    grid, lat = curvilinear(), np.repeat([[10.0], [40], [70]], 4, axis=1)
    assert series(read(path=saved(grid), box=[39, 41, 5, 15])) == {"40.1N 10.4E": PLAIN[6].tolist()}
    with pytest.raises(cl.InputError, match="no areas"):
        read(values=grid, reduce="mean")
    grid["size"], grid["cloud"].attrs["cell_measures"] = (("y", "x"), lat), "area: size"
    np.testing.assert_allclose(read(values=grid, reduce="mean").values, np.average(PLAIN, axis=0, weights=lat.ravel()))
    found = client.submit(cl.ForecastStudy(name="f", data=grid, methods="seasonal-naive")).wait().map()
    np.testing.assert_array_equal(found["point"].squeeze(), PLAIN[:, -12])
    np.testing.assert_allclose(found["latitude"], grid["lat"].values.ravel())


def test_days_of_a_model_calendar_keep_their_dates(client):
    daily = timed(np.arange(29, 59), "days since 2001-01-01", calendar="360_day")
    run = client.submit(cl.ForecastStudy(name="f", data=saved(daily), methods="seasonal-naive", horizons=2)).wait()
    assert run.summary()["time"].unique().tolist() == ["2001-02-30", "2001-03-01"]
    run.export("f.nc")
    run.export("r.nc", "replicates")
    with xr.open_dataset("f.nc") as found:
        assert (found["time"].dt.calendar, found["time"].dt.day.values.tolist()) == ("360_day", [30, 1])


@pytest.mark.parametrize(
    ("span", "first", "count"),
    [
        ({"until": "2000"}, "2000-01-01", 12),
        ({"since": "2000-03", "until": pd.Timestamp("2001-01-15").date()}, "2000-03-01", 11),
        ({"since": 2002}, "2002-01-01", 6),
    ],
)
def test_a_span_of_time(span, first, count):
    panel = read(values=GRID, fill="kriging", **span)
    start = panel.firsts[0]
    assert panel.axis.label(start) == first
    np.testing.assert_array_equal(panel.values.reshape(12, count), PLAIN[:, start : start + count])
    np.testing.assert_array_equal(panel.field.values.ravel(), panel.values)


@pytest.mark.parametrize("midnight", ["2020-01-02", "2020-01-02 00:00", "2020-01-02T00", "2020-01-02T00:00:00"])
def test_a_span_takes_in_the_midnight_at_which_it_begins(midnight):
    hourly = pd.Series(np.arange(72.0), pd.date_range("2020-01-01", periods=72, freq="h"), name="y")
    panel = read("y", values=hourly, since=midnight, until="2020-01-03 00:00")
    assert panel.values.tolist() == list(range(24, 49))


def test_spans_of_tables_and_bad_spans():
    table = pd.DataFrame({"id": [*"aaabbc"], "t": [8, 9, 10, 10, 11, 12], "y": range(6)})
    panel = read("y", values=table, series="id", since=9, until=10)
    assert (panel.values.tolist(), panel.offsets.tolist()) == ([1, 2, 3], [0, 2, 3, 3])
    assert "end at 2002-06-01, short of 2002" in noted(values=GRID, until="2002")[1]
    for span, message in [({"since": "2003"}, "leave nothing"), ({"until": "12/2001"}, "Write it as 2004-12")]:
        with pytest.raises(cl.InputError, match=message):
            read(values=GRID, **span)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("pattern", "variable", "box", "following"),
    [
        ("clt.nc", "clt", [0, 10, -10, 10], "1989-01-01"),
        ("gpcc*.nc", "precip", [0, 10, -5, 5], "2016-02-01"),
        ("tas_*.nc", "tas", None, "2055-12-01"),
        ("tas_*200512*.nc", "tas", None, "2030-12-01"),
    ],
)
def test_real_grids(real_data, client, pattern, variable, box, following):
    data = cl.Data(path=real_data / "gridded" / pattern, box=box)
    run = client.submit(cl.ForecastStudy(name="f", data=data, methods="seasonal-naive")).wait()
    found = run.summary()
    assert (set(found["source"]), set(found["time"])) == ({variable}, {following})
    with xr.open_dataset(max((real_data / "gridded").glob(pattern)), decode_times=False) as file:
        field = file[variable][-12]
        assert run.failures().empty
        expected = [
            field.sel(dict(zip(field.dims, place, strict=True))) for place in found[["latitude", "longitude"]].values
        ]
    np.testing.assert_array_equal(found["point"], expected)
    assert client.submit(cl.BacktestStudy(name="b", data=data, methods="sieve")).wait().summary()["replicates"][0]
