import gzip
from pathlib import Path

import numpy as np
import pytest

import coverlab as cl
from tests.helpers import synthetic_grid, write


def read(**data):
    return cl.Data(**data)._panels()


def test_bad_files():
    write("clouds.csv", clean := "time,value\n2020-01,1.5\n")
    Path("image.csv").write_bytes(bytes(range(256)))
    Path("broken.xlsx").write_bytes(b"PK\x03\x04 and no more")
    Path("short.csv.gz").write_bytes(gzip.compress(clean.encode())[:-9])
    write("page.nc", "<html>")
    with open("huge.csv", "wb") as file:
        file.truncate(2 * 10**9)
    for form in ("NETCDF3_CLASSIC", "NETCDF4"):
        synthetic_grid().to_netcdf("whole.nc", format=form, engine="netcdf4")
        Path(f"{form}.nc").write_bytes(Path("whole.nc").read_bytes()[:3000])
    Path("folder").mkdir()
    for path, message in {
        "cloud.csv": "no file cloud.csv. Did you mean 'clouds.csv'",
        "image.csv": "is not text",
        "broken.xlsx": "damaged",
        "short.csv.gz": "cut short",
        "page.nc": "cannot be read as netCDF",
        "NETCDF4.nc": "cannot be read as netCDF",
        "NETCDF3_CLASSIC.nc": "cut short",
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
