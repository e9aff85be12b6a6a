"""Cut, packed and ill-declared netCDF files, threads, and GRIB files that ecCodes writes here."""

import gzip
import subprocess
import sys
from itertools import pairwise
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import coverlab as cl
from coverlab_workers.data.netcdf import require_whole
from tests.engine.grids import GRID, cure, read, saved
from tests.helpers import write


@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA"])
@pytest.mark.parametrize("records", [0, 1, 2])
@pytest.mark.parametrize("dtype", ["i1", "i2", "f8"])
def test_a_classic_file_is_refused_exactly_when_it_has_lost_data(form, records, dtype):
    path, last = Path("a.nc"), np.array(77, ">" + dtype).tobytes()
    with netCDF4.Dataset(path, "w", format=form) as file:
        file.title, file.numbers = "odd", np.int16([1, 2, 3])
        file.createDimension("time", None if records else 5)
        file.createDimension("x", 3)
        file.createVariable("scalar", "f4")[:] = 1
        for name in "ab"[: records or 2]:
            file.createVariable(name, dtype, ("time", "x"))[:] = np.full((5, 3), 77)
    content = path.read_bytes()
    end = content.rindex(last) + len(last)
    for size in (len(content), end):
        path.write_bytes(content[:size])
        require_whole(path)
    for size in (end - 1, *range(4, end, 13)):
        path.write_bytes(content[:size])
        with pytest.raises(cl.InputError, match="cut short"):
            read("a", path=path)


def test_a_cut_file_is_refused_after_xarray_has_opened_it():
    path = Path(saved(GRID, format="NETCDF3_CLASSIC"))
    path.write_bytes(path.read_bytes()[:-2])
    with xr.open_dataset(path) as opened, pytest.raises(cl.InputError, match="cut short"):
        read(values=opened["cloud"])


@pytest.mark.parametrize("code", [-999, -99.9, 9999, 1e20, -9.99e33])
def test_a_missing_code_that_is_not_declared(code):
    gappy = GRID.astype("f4").where(GRID["time.month"] != 3)
    saved(gappy.fillna(code))
    with pytest.raises(cl.InputError, match="looks like a code") as error:
        read(path="a.nc")
    assert read(path="a.nc", **cure(error.value)).key == read(values=gappy).key
    assert read(path="a.nc", missing="none").values[2] == np.float32(code)


def test_a_value_among_the_others_is_no_code():
    pressures = GRID - GRID["cloud"].max().item() + 999
    assert read(values=pressures).values.max() == pytest.approx(999)
    assert read(values=0 * GRID + 999).values.max() == 999


def test_a_grid_in_a_group():
    saved(xr.Dataset(coords={"time": GRID["time"]}))
    saved(GRID.drop_vars("time"), group="Grid", mode="a")
    assert read(path="a.nc").key == read(values=GRID).key
    saved(GRID, group="Night", mode="a")
    with pytest.raises(cl.InputError, match="several groups: /Grid, /Night"):
        read(path="a.nc")


def test_a_packed_grid_is_refused_with_the_cause():
    Path("a.nc.gz").write_bytes(gzip.compress(Path(saved(GRID)).read_bytes()))
    with pytest.raises(cl.InputError, match="compressed with gzip"):
        read(path="a.nc.gz")


@pytest.mark.slow
def test_threads_may_read_at_once():
    """In a process of its own, since the fault was a crash of the interpreter."""
    paths = [saved(GRID + i, f"{i}.nc") for i in range(4)]
    code = f"""if True:
        import coverlab as cl, concurrent.futures as futures
        keys = futures.ThreadPoolExecutor(4).map(lambda x: cl.Data(path=x)._panels()["cloud"].key, {paths} * 25)
        print(*keys)"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert done.stdout.split() == [read(path=path).key for path in paths] * 25


def grib(path, messages, sample="regular_ll_sfc_grib2"):
    """Each message is an hour of 2020 and any other keys. Its six values are its valid hour, plus 100 for each cell."""
    eccodes = pytest.importorskip("eccodes")
    geometry = {"Ni": 3, "Nj": 2, "iDirectionIncrementInDegrees": 10, "jDirectionIncrementInDegrees": 40}
    for end, lat, lon in (("First", 60, 0), ("Last", 20, 20)):
        geometry |= {f"latitudeOf{end}GridPointInDegrees": lat, f"longitudeOf{end}GridPointInDegrees": lon}
    Path(path).parent.mkdir(exist_ok=True)
    with open(path, "wb") as file:
        for hour, keys in messages:
            start = pd.Timestamp("2020") + pd.Timedelta(hours=hour)
            when = {"dataDate": int(f"{start:%Y%m%d}"), "dataTime": 100 * start.hour}
            handle = eccodes.codes_grib_new_from_samples(sample)
            for key, value in (geometry | when | {"bitsPerValue": 16} | keys).items():
                eccodes.codes_set(handle, key, value)
            eccodes.codes_set_values(handle, hour + keys.get("step", 0) + keys.get("level", 0) + 100.0 * np.arange(6))
            eccodes.codes_write(handle, file)
            eccodes.codes_release(handle)
    return path


def first_cell(panel):
    return panel.axis.label(0), panel.values[: panel.offsets[1]].tolist()


@pytest.mark.parametrize("edition", [1, 2])
def test_grib_files_folders_and_patterns(edition):
    for name, hours in (("a.grb", (0, 6)), ("b", (12,)), ("c.GRIB2", (18, 24))):
        grib(f"in/{name}", [(hour, {"paramId": 130}) for hour in hours], f"regular_ll_sfc_grib{edition}")
    write("in/a.grb.923a8.idx", "")
    for path in ("in", "in/*"):
        panel = read("t", path=path)
        assert first_cell(panel) == ("2020-01-01", [0, 6, 12, 18, 24])
        assert (panel.names[4], panel.values[20]) == ("20N 10E", 400)
    assert len(list(Path("in").iterdir())) == 4


def test_grib_forecasts_are_dated_by_their_valid_time():
    following = [(hour, {"step": step}) for hour in (0, 12, 24) for step in (6, 12)][1:-1]
    assert first_cell(read("t", path=grib("a.grib", following))) == ("2020-01-01T12:00:00", [12, 18, 24, 30])
    one = [(0, {"step": step}) for step in (24, 48, 72)]
    assert first_cell(read("t", path=grib("a.grib", one))) == ("2020-01-02", [24, 48, 72])
    grib("a.grib", [(hour, {"step": step}) for hour in (0, 24) for step in (24, 48)])
    with pytest.raises(cl.InputError, match="dimension 'step'") as error:
        read("t", path="a.grib")
    assert first_cell(read("t", path="a.grib", **cure(error.value))) == ("2020-01-02", [24, 48])


@pytest.mark.parametrize("step", ["D", "MS"])
def test_grib_means_are_dated_by_their_period(step):
    hours = ((edges := pd.date_range("2020", periods=15, freq=step)) - edges[0]) // pd.Timedelta("1h")
    mean = {"productDefinitionTemplateNumber": 8, "typeOfStatisticalProcessing": 0}
    grib("a.grib", [(start, mean | {"stepRange": f"0-{stop - start}"}) for start, stop in pairwise(hours.tolist())])
    (panel,) = cl.Data(path="a.grib")._panels().values()
    assert first_cell(panel) == ("2020-01-01", hours[:-1].tolist())


def test_grib_that_runs_down_the_columns():
    panel = read("t", path=grib("a.grib", [(0, {"jPointsAreConsecutive": 1})]))
    assert (panel.names[:2], panel.values.tolist()) == (["60N 0E", "60N 10E"], [0, 200, 400, 100, 300, 500])


def test_grib_with_several_hypercubes():
    levels = [{}, *({"typeOfLevel": "isobaricInhPa", "level": level} for level in (500, 850))]
    grib("a.grib", [(hour, keys) for hour in (0, 6) for keys in levels])
    panels = cl.Data(path="a.grib", select={"isobaricInhPa": 500})._panels()
    assert {name: first_cell(each)[1] for name, each in panels.items()} == {
        "t_surface": [0, 6],
        "t_isobaricInhPa": [500, 506],
    }


def test_a_rotated_grib_is_weighted_by_its_own_latitude():
    grib("a.grib", [(0, {"latitudeOfSouthernPoleInDegrees": -40})], "rotated_ll_sfc_grib2")
    expected = np.average([100, 400], weights=np.cos(np.radians([60, 20])))
    np.testing.assert_allclose(read("t", path="a.grib", reduce="mean").values, expected)


def test_bad_grib(monkeypatch):
    whole = Path(grib("a.grib", [(0, {}), (6, {})])).read_bytes()
    for content, message in (
        (whole[:-9], "cannot be read as GRIB"),
        (b"<html>", "as GRIB"),
        (whole * 2, "hide another"),
    ):
        Path("b.grib").write_bytes(content)
        with pytest.raises(cl.InputError, match=message):
            read("t", path="b.grib")
    monkeypatch.setitem(sys.modules, "cfgrib", None)
    with pytest.raises(cl.InputError, match="Install coverlab's extra grib"):
        read("t", path="a.grib")


def test_era5(real_data):
    eccodes, path = pytest.importorskip("eccodes"), real_data / "gridded/era5-2mt-2019-03-uk.grib"
    panel = read("t2m", path=path)
    assert (panel.names[0], panel.axis.label(743), panel.axis.period) == ("58N 10W", "2019-03-31T23:00:00", 24)
    with path.open("rb") as file:
        np.testing.assert_allclose(
            panel.values[::744], eccodes.codes_get_values(eccodes.codes_grib_new_from_file(file))
        )
