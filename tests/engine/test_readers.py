import gzip
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import coverlab as cl
from tests.helpers import synthetic_grid, write

CLEAN = "time,value\n2020-01,1.5\n2020-02,0.1\n2020-04,-3e2\n"


def read(**data):
    return cl.Data(**data)._panels()


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.encode(),
        CLEAN.replace("\n", "\r\n").encode("utf-8-sig"),
        CLEAN.replace(",", "\t").encode("utf-16"),
        gzip.compress(CLEAN.encode(), mtime=0),
        b"value; Date\n-300;2020-04-30\n\nNA;2020-03-31\n0.1;2020-02-29\n 1.5 ;2020-01-31\n;\n",
        b"month,value\n202001,1.5\n202002,0.1\n202003,\n202004,-300\n202005,\n",
    ],
)
def test_one_series_in_many_forms(content):
    Path("a.csv").write_bytes(content)
    panel = read(path="a.csv")["value"]
    np.testing.assert_array_equal(panel.values, [1.5, 0.1, np.nan, -300])
    assert (panel.axis.period, panel.axis.label(0)) == (12, "2020-01-01")


def test_csv_parquet_and_objects_have_the_same_content():
    frame = pd.DataFrame({"a": np.random.default_rng(0).normal(size=30)}, pd.date_range("2020-01-01", periods=30))
    frame.to_csv("a.csv", index_label="day")
    frame.to_csv("unnamed.csv")
    frame.to_parquet("a.parquet")
    given = [{"path": "a.csv"}, {"path": "unnamed.csv"}, {"path": Path("a.parquet")}]
    given += [{"values": each} for each in (frame, frame["a"], frame.rename_axis("time").to_xarray())]
    assert len({read(**data)["a"].key for data in given}) == 1


def test_a_blank_line_in_a_single_column_is_a_gap():
    np.testing.assert_array_equal(read(path=write("a.csv", "y\n1\n\n3\n"))["y"].values, [1, np.nan, 3])


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (CLEAN, {"variables": "valeu"}, "Did you mean 'value'"),
        (CLEAN, {"time": "tiem"}, "Did you mean 'time'"),
        (CLEAN, {"box": [0, 1, 0, 1]}, "for grids"),
        (CLEAN + "2020-05,1,5\n", {}, "line 5 has 3 fields"),
        (CLEAN + "2020-05,12*\n", {}, r"line 5, column 'value': '12\*' is not a finite number"),
        (CLEAN + "2020-05,1e999\n", {}, "not a finite number"),
        (CLEAN + "2020-13,1\n", {}, "line 5, column 'time': '2020-13' is not a time"),
        (CLEAN + ",1\n", {}, "line 5.*is not a time"),
        (CLEAN + "2020-02,1\n", {}, "line 5.*appears twice.*`series`"),
        (CLEAN + "2020-05,1\n2020-06,1\n2020-06-02,1\n", {}, "not evenly spaced"),
        (CLEAN + '2020-05,"1\n', {}, "not valid CSV"),
        ("time,value\n01/02/2020,1\n01/03/2020,2\n", {}, "ISO dates"),
        ("fecha,value\n01/02/2020,1\n01/03/2020,2\n", {}, "ISO dates"),
        ("time;value\n2020-01;1,5\n2020-02;2,5\n", {}, "decimal point"),
        ("year,month,value\n2020,1,1\n2020,2,2\n", {}, "year, month"),
        ("time,a,a\n1,2,3\n", {}, "two columns are named 'a'"),
        ("2020-01,1.5\n2020-02,2\n", {}, "Add a header"),
        ("t,y\n1,1\n2,1\n3,1\n99999999999,1\n", {}, "the limit"),
        ("time,value\n", {}, "no rows"),
        ("", {}, "no rows"),
    ],
)
def test_bad_tables(text, options, message):
    with pytest.raises(cl.InputError, match=f"a.csv: .*{message}"):
        read(path=write("a.csv", text), **options)


def test_bad_files():
    write("clouds.csv", CLEAN)
    Path("latin.csv").write_bytes("time,año\n1,2\n".encode("latin-1"))
    Path("short.csv.gz").write_bytes(gzip.compress(CLEAN.encode())[:-9])
    write("page.nc", "<html>")
    with open("huge.csv", "wb") as file:
        file.truncate(2 * 10**9)
    for form in ("NETCDF3_CLASSIC", "NETCDF4"):
        synthetic_grid().to_netcdf("whole.nc", format=form, engine="netcdf4")
        Path(f"{form}.nc").write_bytes(Path("whole.nc").read_bytes()[:3000])
    Path("folder").mkdir()
    for path, message in {
        "cloud.csv": "no file cloud.csv. Did you mean 'clouds.csv'",
        "latin.csv": "line 1, is not UTF-8",
        "short.csv.gz": "cut short",
        "page.nc": "cannot be read as netCDF",
        "NETCDF4.nc": "cannot be read as netCDF",
        "NETCDF3_CLASSIC.nc": "cut short|appears twice",
        "folder": "cannot be read as a Zarr group",
        "huge.csv": "too large",
    }.items():
        with pytest.raises(cl.InputError, match=message):
            read(path=path)


@pytest.mark.parametrize(
    ("box", "expected"),
    [
        ([10, 10, -10, 0], ["10N 10W", "10N 0E"]),
        ([0, 39.9, 350, 5], ["10N 10W", "10N 0E"]),
        ([60, 90, 15, -5], ["70N 10W", "70N 20E"]),
        ([60, 90, -180, 180], ["70N 10W", "70N 0E", "70N 10E", "70N 20E"]),
    ],
)
def test_a_box_holds_the_cells_whose_centres_it_holds(box, expected):
    assert read(values=synthetic_grid(), box=box)["cloud"].names == expected


def test_the_mean_is_weighted_by_area_and_ignores_missing_cells():
    grid = synthetic_grid()
    grid["cloud"][5, 0] = grid["cloud"][6] = np.nan
    expected = grid["cloud"].weighted(np.cos(np.radians(grid["lat"]))).mean(["lat", "lon"])
    np.testing.assert_allclose(read(values=grid, reduce="mean")["cloud"].values, expected)


def test_a_missing_month_of_a_grid_is_a_gap():
    values = read(values=synthetic_grid().drop_isel(time=3), reduce="mean")["cloud"].values
    assert (values.size, list(np.flatnonzero(np.isnan(values)))) == (60, [3])


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (None, {"box": [11, 12, 1, 2]}, "holds no cell.*nearest is at latitude 10, longitude 0"),
        (None, {"box": [25, 15, 0, 1]}, "south <= north"),
        (None, {"variables": ["clouds"]}, "Did you mean 'cloud'"),
        (lambda grid: grid.expand_dims(height=2), {}, "dimension 'height' of size 2"),
        (lambda grid: grid.isel(time=[0, 1, 1, 2]), {}, "appears twice"),
    ],
)
def test_bad_grids(change, options, message):
    with pytest.raises(cl.InputError, match=message):
        read(values=synthetic_grid().pipe(change or (lambda grid: grid)), **options)


def test_the_example_is_sixty_one_years_of_months():
    panel = read(example="elnino")["temperature"]
    assert (panel.values.size, panel.values[0], panel.axis.label(731)) == (732, 23.11, "2010-12-01")
