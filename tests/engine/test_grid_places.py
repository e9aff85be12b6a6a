"""Places, halos and areas. xarray's weighted mean and the area of the sphere say what is right."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import coverlab as cl
from tests.engine.grids import EAST, GRID, NORTH, PLAIN, curvilinear, noted, read, saved, series
from tests.helpers import synthetic_grid

WEIGHTS = np.arange(1.0, 13).reshape(3, 4)


def mean(**data):
    return read(**data, reduce="mean").values


def weighted(weights):
    return np.average(PLAIN, axis=0, weights=np.ravel(weights))


@pytest.mark.parametrize(("units", "dtype"), [("radian", "f8"), ("Radians", "f4"), ("rad", "f8")])
def test_radians_and_their_bounds(units, dtype):
    grid = GRID.assign(edges=(("lat", "two"), np.radians([[0, 30], [30, 50], [50, 90]])))
    grid = grid.assign_coords(
        {x: (x, np.radians(GRID[x].values).astype(dtype), {"units": units}) for x in ("lat", "lon")}
    )
    grid["lat"].attrs["bounds"] = "edges"
    assert series(read(path=saved(grid))) == series(read(values=GRID))
    np.testing.assert_allclose(mean(path="a.nc"), weighted(np.diff(np.sin(np.radians([0, 30, 50, 90]))).repeat(4)))


def test_small_angles_with_no_units():
    with pytest.raises(cl.InputError, match="small enough to be radians"):
        read(values=GRID.assign_coords(lat=np.radians(GRID["lat"].values), lon=np.radians(GRID["lon"].values)))
    panel, notes = noted(values=GRID.assign_coords(lat=[0.25, 0.5, 0.75], lon=[1, 2, 3, 4]))
    assert (panel.names[0], "read as degrees" in notes) == ("0.25N 1E", True)


def test_the_attribute_coordinates_chooses_the_places():
    own = curvilinear().reset_coords().rename(lat="TLAT", lon="TLONG")
    others = {name: (("y", "x"), own[x].values + 1, own[x].attrs) for name, x in (("ULAT", "TLAT"), ("ULONG", "TLONG"))}
    both = xr.Dataset(others).merge(own)
    with pytest.raises(cl.InputError, match="both ULAT and TLAT could be the latitude of cloud"):
        read(path=saved(both))
    both["cloud"].attrs["coordinates"] = "TLONG TLAT"
    with xr.open_dataset(saved(both)) as decoded:
        keys = {read(path="a.nc").key, read(values=decoded).key, read(values=decoded["cloud"]).key}
    assert keys == {read(values=curvilinear()).key}
    assert "so ULAT is used" in noted(values=both.drop_vars(["TLAT", "TLONG"]))[1]


@pytest.mark.slow
@given(
    west=st.integers(0, 2),
    east=st.integers(0, 2),
    rows=st.lists(st.integers(0, 2), max_size=2),
    forms=st.sets(st.sampled_from(["unwrapped", "meshed", "radians", "masked", "flipped", "digits"])),
    order=st.permutations(["time", "y", "x"]),
)
def test_a_globe_in_random_disguises(west, east, rows, forms, order):
    globe = synthetic_grid(months=14, lats=(-50.0, 0.0, 50.0), lons=(0.1, 120.1, 240.1))
    columns, rows = np.arange(-west, 3 + east), np.array([0, 1, 2, *rows])
    values = globe["cloud"].values[:, rows][:, :, columns % 3]
    if "masked" in forms:
        values[:, :, :west] = values[:, 3:] = np.nan
    lats = xr.Variable("y", globe["lat"].values[rows], NORTH)
    lons = xr.Variable("x", globe["lon"].values[columns % 3] + 360 * (columns // 3) * ("unwrapped" in forms), EAST)
    if "meshed" in forms:
        lats, lons = (each.set_dims({"y": rows.size, "x": columns.size}) for each in (lats, lons))
    if "radians" in forms:
        lats, lons = (xr.Variable(x.dims, np.radians(x.values), {"units": "radian"}) for x in (lats, lons))
    time = np.array(globe["time"].dt.strftime("%Y%m"), int) if "digits" in forms else globe["time"]
    grid = xr.Dataset({"cloud": (("time", "y", "x"), values)}, {"time": time, "lat": lats, "lon": lons})
    grid = grid.isel(y=slice(None, None, -1 if "flipped" in forms else 1)).transpose(*order)
    (panel, notes), expected = noted(values=grid), read(values=globe)
    assert (series(panel), panel.axis) == (series(expected), expected.axis)
    assert ("counted once" in notes) == (values[0].size > 9)
    independent = globe["cloud"].weighted(np.cos(np.radians(globe["lat"]))).mean(["lat", "lon"])
    np.testing.assert_allclose(mean(values=grid), independent)


def test_a_north_fold_and_copies_that_differ():
    grid = curvilinear(cell_measures="area: size").assign(size=(("y", "x"), WEIGHTS))
    folded = xr.concat([grid, grid.isel(y=[2], x=slice(None, None, -1))], "y")
    assert read(values=folded).key == read(values=grid).key
    np.testing.assert_allclose(mean(values=folded), weighted(WEIGHTS))
    folded["cloud"][5, 3, 0] += 1
    with pytest.raises(cl.InputError, match="at 70.2N 20.7E their values differ"):
        read(values=folded)
    assert len(read(values=folded, box=[0, 60, 0, 360]).names) == 8


def test_a_closing_column_with_its_own_values_is_dropped_with_a_note():
    grid = synthetic_grid(lons=(0.0, 120.0, 240.0, 360.0))
    panel, notes = noted(values=grid)
    assert (panel.key, "values differ" in notes) == (read(values=grid.isel(lon=range(3))).key, True)


@pytest.mark.parametrize("regular", [True, False])
@pytest.mark.parametrize("attributes", [{"cell_measures": "area: areacello volume: volcello"}, {}])
def test_areas_from_a_second_file(regular, attributes):
    grid = GRID.assign(cloud=GRID["cloud"].assign_attrs(attributes)) if regular else curvilinear(**attributes)
    areas = grid["cloud"].isel(time=0, drop=True).copy(data=WEIGHTS).drop_attrs(deep=False).to_dataset(name="areacello")
    paths = [saved(grid), saved(areas.transpose(*list(grid["cloud"].dims)[:0:-1]), "b.nc")]
    for order in (paths, paths[::-1]):
        panel, notes = noted(path=order, reduce="mean")
        np.testing.assert_allclose(panel.values, weighted(WEIGHTS))
        assert "areas in areacello" in notes
    assert read(path=paths).key == read(path=paths[0]).key
    if attributes:
        saved(areas.assign_coords(lat=areas["lat"] + 1), "b.nc")
        with pytest.raises(cl.InputError, match="areacello is on another grid"):
            mean(path=paths)


def test_areas_may_be_masked_only_where_the_values_are():
    grid = curvilinear(cell_measures="area: size").assign(size=(("y", "x"), np.where(WEIGHTS > 1, WEIGHTS, np.nan)))
    with pytest.raises(cl.InputError, match="no area there"):
        mean(values=grid)
    grid["cloud"][:, 0, 0] = np.nan
    np.testing.assert_allclose(mean(values=grid), weighted(WEIGHTS * (WEIGHTS > 1)))


def test_a_rotated_grid_is_weighted_by_its_own_latitude():
    axes = {"y": ("y", [-20.0, 0, 20], {"standard_name": "grid_latitude"}), "rlon": ("x", [0.0, 5, 10, 15])}
    panel, notes = noted(values=curvilinear(cell_measures="area: absent").assign_coords(axes), reduce="mean")
    np.testing.assert_allclose(panel.values, weighted(np.cos(np.radians([-20, 0, 20])).repeat(4)))
    assert "rotated latitude" in notes


def test_a_rotated_grid_with_only_its_pole():
    """CORDEX's European domain. Its rotated origin is at 50.75 N, 18 E, and its first cell at 21.99 N, 10.06 W."""
    pole = ((), 0, {"grid_north_pole_latitude": 39.25, "grid_north_pole_longitude": -162.0})
    grid = GRID.isel(lat=[0, 1], lon=[0, 1]).assign(pole=pole)
    grid["cloud"].attrs["grid_mapping"] = "pole"
    assert "are read as true coordinates" in noted(values=grid)[1]
    grid = grid.rename(lat="rlat", lon="rlon")
    grid = grid.assign_coords(rlat=("rlat", [-23.375, 0], NORTH), rlon=("rlon", [-28.375, 0], EAST))
    panel = read(path=saved(grid))
    np.testing.assert_allclose(panel.cells.table()[[0, 3], :2], [[21.99, -10.06], [50.75, 18]], atol=0.005)
    assert series(read(path="a.nc", box=[50, 51, 17, 19])) == {"50.75N 18E": PLAIN[5].tolist()}


def test_a_projected_grid_is_weighted_by_its_scale_factor():
    """On a polar stereographic map, areas on the sphere are in proportion to (1 + sin(latitude)) squared."""
    y, x = np.meshgrid(0.5 + 0.02 * np.arange(3), 0.3 + 0.02 * np.arange(4), indexing="ij")
    lats = np.pi / 2 - 2 * np.arctan(np.hypot(x, y) / 2)
    grid = curvilinear().assign_coords(
        lat=(("y", "x"), np.degrees(lats), NORTH),
        lon=(("y", "x"), np.degrees(np.arctan2(y, x)), EAST),
        y=("y", y[:, 0], {"standard_name": "projection_y_coordinate"}),
    )
    grid["cloud"][:] = np.eye(30, 12).reshape(30, 3, 4)
    areas = (1 + np.sin(lats.ravel())) ** 2
    np.testing.assert_allclose(mean(values=grid)[:12], areas / areas.sum(), rtol=0.02**2)


@pytest.mark.parametrize(("area", "latitude"), [("area", "lat"), ("areaCell", "latCell"), ("TAREA", "TLAT")])
def test_areas_under_the_names_of_models(area, latitude):
    grid = curvilinear().rename(lat=latitude).assign({"UAREA": (("y", "x"), 1 / WEIGHTS), area: (("y", "x"), WEIGHTS)})
    np.testing.assert_allclose(mean(values=grid), weighted(WEIGHTS))


def test_a_halo_of_zeros_or_of_rounded_places():
    grid = curvilinear().isel(x=[3, 0, 1, 2, 3, 0])
    zeros = grid.copy(deep=True)
    zeros["cloud"][:, :, [0, -1]] = 0
    assert series(read(values=zeros)) == series(read(values=curvilinear()))
    rounded = grid.assign_coords(lon=grid["lon"] + np.array([0, 0, 0, 0, 2e-5, 2e-5]))
    assert series(read(values=rounded)) == series(read(values=curvilinear()))


@pytest.mark.parametrize("places", [{"lon": [0, 1, 2, 1e20]}, {"lat": ("lat", [0, 10, 20], {"units": "km"})}])
def test_places_that_are_no_angles(places):
    with pytest.raises(cl.InputError, match="so it is not a l"):
        read(values=GRID.assign_coords(places))


def test_a_box_leaves_out_the_series_that_have_no_place():
    panel, notes = noted(values=GRID.assign(co2=("time", np.arange(30.0))), box=[0, 20, 0, 360])
    assert (len(panel.names), "co2 is left out" in notes) == (4, True)


def test_corners_give_the_areas_of_triangles():
    """Triangles from the equator to the pole have areas in proportion to their widths."""
    corners = {"lats": (("cell", "v"), [[0, 0, 90]] * 2), "lons": (("cell", "v"), [[0, 30, 0], [120, 30, 0]])}
    places = {"lat": ("cell", [30, 30], {"bounds": "lats"}), "lon": ("cell", [15, 75], {"bounds": "lons"})}
    grid = xr.Dataset({"cloud": (("cell", "time"), PLAIN[:2]), **corners}, {**places, "time": GRID["time"]})
    np.testing.assert_allclose(mean(values=grid), np.average(PLAIN[:2], axis=0, weights=[1, 3]))


def test_icon(real_data):
    """Its triangles differ 18-fold in size. A quarter of the sphere lies north of 30 N."""
    with xr.open_dataset(real_data / "gridded/triangular_grid_ICON.nc") as icon:
        north = icon["clat"] > np.pi / 6
        panel = read("S", values=icon, select={"depth": 10}, box=[30, 90, 0, 360])
        assert (len(panel.names), panel.axis.label(0)) == (north.sum(), "2098-11-18")
        assert mean(values=icon.assign(cloud=(0 * icon["time"] + north))) == pytest.approx(0.25, abs=0.002)
