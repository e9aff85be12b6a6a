"""Regions from boxes, GeoJSON and shapefiles, and the land that needs no file."""

import json
import shutil
from pathlib import Path

import numpy as np
import pyproj
import pytest
import shapefile
import shapely
import xarray as xr

import coverlab as cl
from coverlab import steps
from coverlab.readers import land, regions
from coverlab_workers.data.geography import Cells, in_box
from coverlab_workers.data.rectangles import rectangles
from coverlab_workers.errors import Note
from coverlab_workers.isccp.grids import equal_area
from tests.analysis.grids import analyse, close, noise

pytestmark = pytest.mark.filterwarnings("ignore::coverlab_workers.errors.Note")
LATS, LONS = np.arange(-85.0, 90, 10), np.arange(0.0, 360, 10)
CELLS = Cells(LATS.repeat(LONS.size), np.tile(LONS, LATS.size), np.ones(LATS.size * LONS.size))


def ring(south, north, west, east):
    """Anticlockwise on the globe."""
    return [[west, south], [east, south], [east, north], [west, north], [west, south]]


def boxes(*given):
    return {cell for box in given for cell in in_box(CELLS, box).tolist()}


def geojson(*features, **more):
    """Write features, each given as its properties and its polygons."""
    listed = [
        {"type": "Feature", "properties": properties, "geometry": {"type": "MultiPolygon", "coordinates": polygons}}
        for properties, polygons in features
    ]
    Path("a.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": listed, **more}))
    return "a.geojson"


def shapes(system=None, encoding="utf-8", **polygons):
    for part in Path().glob("a.*"):
        part.unlink()
    with shapefile.Writer("a", encoding=encoding) as file:
        file.field("NAME", "C")
        for name, rings in polygons.items():
            file.poly(rings)
            file.record(name)
    if system:
        Path("a.prj").write_text(pyproj.CRS(system).to_wkt("WKT1_ESRI"))
    return "a.shp"


def members(path, names=None, cells=CELLS):
    return {name: set(inside.tolist()) for name, inside in regions.members(path, names, cells).items()}


@pytest.mark.parametrize(
    ("polygons", "expected"),
    [
        ([[ring(5, 25, -20, 20)]], boxes((5, 25, -20, 20))),
        ([[ring(0, 30, 200, 290)]], boxes((0, 30, -160, -70))),
        ([[ring(0, 30, 155, 205)]], boxes((0, 30, 155, 205))),
        ([[ring(0, 30, 155, -155)]], boxes((0, 30, 155, 205))),
        ([[ring(0, 30, 335, 25)]], boxes((0, 30, -25, 25))),
        ([[ring(0, 30, 155, 180)], [ring(0, 30, -180, -155)]], boxes((0, 30, 155, 205))),
        ([[ring(-30, 30, -180, 180)]], boxes((-30, 30, 0, 360))),
        ([[ring(60, 90, 0, 360)]], boxes((60, 90, 0, 360))),
        ([[[[0, -60], [120, -60], [-120, -60]]]], boxes((-90, -60, 0, 360))),
        (
            [[ring(0, 50, 145, -145), ring(20, 30, -175, -165)[::-1]]],
            boxes((0, 50, 145, 215)) - boxes((25, 25, 190, 190)),
        ),
        ([[ring(0, 30, 5, 35)], [ring(0, 30, 15, 45)]], boxes((0, 30, 5, 45))),
    ],
    ids=[
        "edges",
        "0-360",
        "past-180",
        "jump",
        "greenwich",
        "split",
        "band",
        "cap",
        "round-the-pole",
        "hole",
        "overlap",
    ],
)
def test_a_polygon_holds_the_cells_of_its_box(polygons, expected):
    path = geojson(({"name": "a"}, polygons))
    western = Cells(CELLS.latitudes, (CELLS.longitudes + 180) % 360 - 180, CELLS.areas)
    assert members(path) == members(path, cells=western) == {"a": expected}


def test_a_shapefile_with_a_hole_and_an_island_in_it():
    rings = [ring(0, 70, 5, 75)[::-1], ring(20, 50, 25, 55), ring(30, 40, 35, 45)[::-1]]
    expected = {"São": boxes((0, 70, 5, 75)) - boxes((20, 50, 25, 55)) | boxes((30, 40, 35, 45))}
    assert members(shapes(encoding="latin-1", São=rings)) == expected
    assert members(shapes("EPSG:4269", São=rings)) == expected
    Path("a.shx").unlink()
    Path("parts").mkdir()
    for part in Path().glob("a.*"):
        part.rename(Path("parts", part.name))
    assert members(shutil.make_archive("a", "zip", ".", "parts")) == expected


def test_projected_polygons():
    to_polar = pyproj.Transformer.from_crs(4326, 3413, always_xy=True)
    circle = np.column_stack(to_polar.transform(np.arange(360.0, 0, -2), np.full(180, 60.0))).tolist()
    assert members(shapes("EPSG:3413", arctic=[circle])) == {"arctic": boxes((60, 90, 0, 360))}
    assert members(geojson(({}, [[circle]]), crs={"properties": {"name": "EPSG:3413"}})) == {
        "1": boxes((60, 90, 0, 360))
    }

    corners = np.array(ring(40, 60, -5, 15)[::-1], float)
    utm = np.column_stack(pyproj.Transformer.from_crs(4326, 32631, always_xy=True).transform(*corners.T)).tolist()
    assert members(shapes("EPSG:32631", europe=[utm])) == {"europe": boxes((40, 60, -5, 15))}
    Path("a.prj").unlink()
    with pytest.raises(cl.InputError, match="If the file is projected, put its .prj beside it"):
        members("a.shp")


def test_a_file_of_boxes():
    Path("a.csv").write_text("My regions\nWest;East;South;North;Name\n155;-155;0;30,5;Pacífico\n\n0;360;60;90;cap\n")
    assert members("a.csv") == {"Pacífico": boxes((0, 30, 155, 205)), "cap": boxes((60, 90, 0, 360))}
    for row, message in (("b,9,1,0,5", "south <= north"), ("b,1,9N,0,5", "four numbers"), ("a,1,2,3,4", "taken")):
        Path("a.csv").write_text(f"name,south,north,west,east\na,1,2,3,4\n{row}\n")
        with pytest.raises(cl.InputError, match=f"line 3.*{message}"):
            members("a.csv")


def test_the_names_of_polygons():
    west, east = [[ring(0, 10, 5, 15)]], [[ring(0, 10, 25, 35)]]
    path = geojson(
        ({"code": 7, "STATE_NAME": "x", "zone": "z"}, west), ({"code": 8, "STATE_NAME": "y", "zone": "z"}, east)
    )
    with pytest.warns(Note, match="named by STATE_NAME"):
        assert list(members(path)) == ["x", "y"]
    assert list(members(path, "code")) == ["7", "8"]
    assert members(path, "zone") == {"z": boxes((0, 10, 5, 15), (0, 10, 25, 35))}
    with pytest.raises(cl.InputError, match="Did you mean 'zone'"):
        members(path, "zones")
    with pytest.warns(Note, match="several polygons are called x"):
        assert list(members(geojson(({"name": "x"}, west), ({"name": "x"}, east)))) == ["x (1)", "x (2)"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("name,south\na,1", "line 1 is not JSON"),
        ("[1, 2]", "not GeoJSON"),
        ('{"type": "Point", "coordinates": [1, 2]}', "has no polygons"),
        ('{"type": "Polygon", "coordinates": [[[1, 2], [3], [4, 5]]]}', "not three or more pairs"),
        (json.dumps({"type": "Polygon", "coordinates": [ring(100, 120, 0, 10)]}), "The longitude goes first"),
        (json.dumps({"type": "Polygon", "coordinates": [ring(0, 9, -120, 120)]}), "either way.* write -240 for 120"),
    ],
)
def test_a_file_that_is_wrong_or_ambiguous_is_refused(text, message):
    Path("a.json").write_text(text)
    with pytest.raises(cl.InputError, match=message):
        members("a.json")


@pytest.mark.parametrize("suffix", ["shp", "dbf"])
def test_a_shapefile_that_is_cut_short_is_refused(suffix):
    path = shapes(a=[ring(0, 10, 0, 10)], b=[ring(0, 10, 20, 30)])
    part = Path(f"a.{suffix}")
    part.write_bytes(part.read_bytes()[:-40])
    with pytest.raises(cl.InputError, match="Copy all its files again"):
        members(path)


def test_each_region_has_its_series_and_its_name(client):
    grid = noise(24, lats=(65, 55, 45, 35), lons=(345, 355, 5, 15))
    given = {"all": [30, 70, -20, 20], "Côte/ouest": [40, 60, -20, 0]}
    found = analyse(client, grid, steps.RegionalMean(regions=given), name="boxes").dataset()["cloud"]
    for name, part in zip(given, (grid, grid.sel(lat=[55, 45], lon=[345, 355])), strict=True):
        close(found.sel(region=name), part["cloud"].weighted(np.cos(np.radians(part["lat"]))).mean(("lat", "lon")))

    polygons = [({"name": name}, [[ring(*box)]]) for name, box in (given | {"far": [0, 1, 0, 1]}).items()]
    given_steps = [steps.RegionalMean(regions=geojson(*polygons)), steps.Statistics(of="max")]
    with pytest.warns(Note, match="hold no cell's centre, and have no values: far"):
        rows = client.submit(cl.Analysis(name="a", data=grid, steps=given_steps)).wait().summary()
    assert dict(zip(rows["series"], rows["value"], strict=True)) == found.max("time").to_series().to_dict()
    assert analyse(client, {"cube": "boxes"}, "statistics").summary()["series"].unique().tolist() == list(given)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"regions": {"a": [1, 2, 3]}}, r"regions, a: must be \[south, north, west, east\]"),
        ({"regions": {"a": [-9, -8, 3, 4]}}, "regions, a: the box .* holds no cell's centre"),
        ({"regions": [[1, 2, 3, 4]]}, "boxes by name"),
        ({"regions": {}}, "at least 1"),
        ({"regions": "a.shp"}, "there is no file"),
        ({"regions": "a.shp", "box": [1, 2, 3, 4]}, "not both"),
        ({"names": "NAME"}, "for a file of polygons"),
    ],
)
def test_what_cannot_work_is_refused(client, keys, message):
    with pytest.raises(cl.InputError, match=message):
        analyse(client, noise(), {"type": "regional-mean", **keys})


def test_the_land_of_each_cell():
    cells = equal_area(2.5)
    extents = rectangles(cells, None)
    fractions = land.fractions(extents)
    assert np.average(fractions, weights=cells.areas) == pytest.approx(0.29, abs=0.005)
    for cell in np.flatnonzero((fractions > 0.05) & (fractions < 0.95) & (cells.longitudes < 175))[::60]:
        south, north = np.sin(np.radians([extents.latitudes.lows[cell], extents.latitudes.highs[cell]]))
        box = shapely.box(extents.longitudes.lows[cell], south, extents.longitudes.highs[cell], north)
        assert fractions[cell] == pytest.approx(box.intersection(land._land()).area / box.area, abs=0.005)


def test_a_mask_needs_no_land_fraction_and_does_not_depend_on_the_box():
    def mean_of_land(grid):
        grid.to_netcdf("a.nc")
        return cl.read("a.nc", mask="land", reduce="mean", box=[-25, -5, 140, 140]).values

    # The Sahara, the pole, Chukotka on the date line and the Caspian; then the Pacific and the other pole.
    places = {"lat": ("station", [23, -89, 67, 42, 0, 89]), "lon": ("station", [10, 50, 180, 51, 200, 50])}
    cells = Cells(*(np.array(values, float) for _, values in places.values()), np.ones(6))
    assert land.at_centres(cells).tolist() == [1, 1, 1, 1, 0, 0]

    # The cell at 10S 140E is mostly the Arafura Sea, and that at 20S 140E is in Australia.
    grid = noise(3, gaps=0, lats=np.arange(-80, 90, 10), lons=np.arange(0, 360, 10))
    with pytest.warns(Note, match="keeps the 1 of 2 cells that are mostly land by Natural Earth's coasts"):
        close(mean_of_land(grid), grid["cloud"].sel(lat=-20, lon=140))
    own = grid.assign(sftlf=xr.zeros_like(grid["cloud"][0].drop_vars("time")).where(grid["lat"] != -10, 100))
    close(mean_of_land(own), grid["cloud"].sel(lat=-10, lon=140))
