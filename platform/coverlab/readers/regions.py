"""The key `regions`: which cells have their centres in each box or polygon of a file."""

import math
from collections import Counter
from typing import Any

import numpy as np
import pyproj
import shapely

from coverlab.readers import box_tables, polygon_files
from coverlab.readers.files import expand
from coverlab.readers.polygon_files import Feature, Layer, Polygon
from coverlab_workers.arrays import Bools, Floats, Ints
from coverlab_workers.data.geography import Cells, box_holds, great_circle
from coverlab_workers.errors import InputError, choices, listed, named, note

_WGS84 = "EPSG:4326"


def members(location: str, names: str | None, cells: Cells) -> dict[str, Ints]:
    """Give the positions of the cells in each region, by its name. `names` is the property that has those."""
    path, *others = expand(location)
    if others:
        raise InputError(f"{location} matches several files. Give one.")
    with named(path):
        if path.suffix.lower() not in box_tables.SUFFIXES:
            return _in_polygons(polygon_files.read(path), path.name, names, cells)
        if names is not None:
            raise InputError("`names` is for a file of polygons. Call the column of names `name`.")
        return {name: np.flatnonzero(box_holds(cells, box)) for name, box in box_tables.read(path).items()}


def _in_polygons(layer: Layer, file_name: str, names: str | None, cells: Cells) -> dict[str, Ints]:
    features = [feature for feature in layer.features if feature.polygons]
    if not features:
        raise InputError("it has no polygons. Points and lines enclose no cells.")
    if len(features) < len(layer.features):
        note(f"{len(layer.features) - len(features):,} features of {file_name} have no polygon, and are left out.")
    projection = _projection(layer)
    x, y = _projected(cells, projection) if projection else ((cells.longitudes % 360).round(9), cells.latitudes)
    regions: dict[str, Ints] = {}
    for name, feature in zip(_names(features, names), features, strict=True):
        inside = np.zeros(len(cells), bool)
        for polygon in feature.polygons:
            rings = [[ring] if projection else _turns(_unwrapped(ring, name, polygon, layer)) for ring in polygon]
            inside |= _inside(rings, x, y)
        regions[name] = np.union1d(regions.get(name, np.zeros(0, np.int64)), np.flatnonzero(inside))
    return regions


def _names(features: list[Feature], key: str | None) -> list[str]:
    """Name each feature. Those with one name make one region, which happens only if the user has chosen the key."""
    keys = list(dict.fromkeys(key for feature in features for key in feature.properties))
    if key is not None:
        if key not in keys:
            raise InputError(f"names: the polygons have no property {key!r}. {choices(key, keys)}")
        names = [_text(feature.properties.get(key)) for feature in features]
        if not all(names):
            raise InputError(f"names: polygon {names.index('') + 1} has no {key}. Give it one, or choose another key.")
        return names
    key = _likeliest_key(features, keys)
    if key is None and keys:
        note(f"the regions are numbered. To name them, give one of these as `names`: {listed(keys, 10)}.")
    elif key and key.lower() != "name":
        note(f"the regions are named by {key}. To use another property, give it as `names`.")
    names = [_text(feature.properties.get(key or "")) or str(number) for number, feature in enumerate(features, 1)]
    repeated = [name for name, count in Counter(names).items() if count > 1]
    if repeated:
        cure = f'To join them, give names = "{key}".'
        note(f"several polygons are called {listed(repeated, 5)}, so each gets its number too. {cure}")
    return [f"{name} ({number})" if name in repeated else name for number, name in enumerate(names, start=1)]


def _likeliest_key(features: list[Feature], keys: list[str]) -> str | None:
    """Choose the property called name, or else one with that word in it, or else a text that tells them apart."""
    texts = [key for key in keys if any(isinstance(feature.properties.get(key), str) for feature in features)]
    distinct = [key for key in texts if len({_text(each.properties.get(key)) for each in features}) == len(features)]
    with_word = [key for key in (*distinct, *texts) if "name" in key.lower()]
    return next(iter([*(key for key in keys if key.lower() == "name"), *with_word, *distinct]), None)


def _text(value: Any) -> str:
    """Write a name on one line of at most 200 printable characters."""
    text = "" if value is None else str(value)
    return " ".join("".join(sign if sign.isprintable() else " " for sign in text).split())[:200]


def _projection(layer: Layer) -> pyproj.CRS | None:
    """Give the layer's coordinate system, unless that is degrees of longitude from Greenwich and of latitude."""
    if layer.system is None:
        return None
    try:
        system = pyproj.CRS.from_user_input(layer.system)
    except pyproj.exceptions.CRSError:
        raise InputError(
            f"its coordinate system is not known: {layer.system!r:.80}. Save it in longitudes and latitudes."
        ) from None
    if not system.is_geographic or system.is_derived:
        return system
    is_in_degrees = math.isclose(system.axis_info[0].unit_conversion_factor, math.radians(1))
    return None if is_in_degrees and not (system.prime_meridian and system.prime_meridian.longitude) else system


def _projected(cells: Cells, system: pyproj.CRS) -> tuple[Floats, Floats]:
    """Put the centres on the file's own map, where its edges are straight. Those that it cannot show are NaN."""
    try:
        transformer = pyproj.Transformer.from_crs(_WGS84, system, always_xy=True)
    except pyproj.exceptions.ProjError:
        raise InputError(f"its coordinates, {system.name}, are no places on Earth. Save it in degrees.") from None
    x, y = transformer.transform((cells.longitudes + 180) % 360 - 180, cells.latitudes)
    longitudes, latitudes = transformer.transform(x, y, direction="INVERSE")
    with np.errstate(invalid="ignore"):  # the far side of the globe may fall anywhere on a regional map
        is_shown = great_circle(cells.latitudes, cells.longitudes, latitudes, longitudes) < 1
    return np.where(is_shown, x, np.nan), np.where(is_shown, y, np.nan)


def _unwrapped(ring: Floats, name: str, polygon: Polygon, layer: Layer) -> Floats:
    """Give a ring whose longitudes run on across the date line or Greenwich, where they were written to jump."""
    is_off_globe = (np.abs(ring) > [720, 90.001]).any(axis=1)
    if is_off_globe.any():
        raise InputError(
            f"{name} has the point {ring[is_off_globe][0].tolist()}, which is no longitude and latitude. "
            "The longitude goes first. If the file is projected, put its .prj beside it, or save it in degrees."
        )
    steps = np.diff(ring[:, 0])
    # An edge from one side of the map to the other runs round the globe, and one along a pole has no length.
    jumps = (np.abs(steps) > 180) & (np.abs(steps) < 360 - 1e-6) & (np.abs(ring[1:, 1] + ring[:-1, 1]) < 180)
    if not jumps.any():
        return ring
    outline = shapely.LinearRing(ring)
    if ring is polygon[0] and outline.is_simple and outline.is_ccw == layer.is_anticlockwise:
        west, east = ring[jumps.argmax() : jumps.argmax() + 2, 0]
        raise InputError(
            f"{name} has an edge from longitude {west:g} to {east:g}, which could run either way round the globe. For "
            f"the short way, write {east - math.copysign(360, east - west):g} for {east:g}. For the long way, add "
            "points along each such edge."
        )
    note(f"{name} has an edge of more than 180 degrees of longitude, which is taken to run the short way round.")
    unwrapped = np.column_stack([np.unwrap(ring[:, 0], period=360), ring[:, 1]])
    if abs(unwrapped[-1, 0] - unwrapped[0, 0]) < 180:
        return unwrapped
    pole = math.copysign(90, ring[:, 1].mean())  # it runs round that pole
    return np.vstack([unwrapped, [unwrapped[-1, 0], pole], [unwrapped[0, 0], pole], unwrapped[0]])


def _turns(ring: Floats) -> list[Floats]:
    """Repeat a ring at each whole turn at which it meets the longitudes from 0 to 360."""
    turns = range(math.ceil(ring[:, 0].min() / 360) - 1, math.floor(ring[:, 0].max() / 360) + 1)
    return [(ring - [360 * turn, 0]).round(9) for turn in turns]


def _inside(rings: list[list[Floats]], x: Floats, y: Floats) -> Bools:
    """Flag the points that an odd number of rings enclose, or that lie on one. Each ring has one or more copies."""
    is_enclosed, is_on_edge = np.zeros((2, x.size), bool)
    for copies in rings:
        is_in_ring = np.zeros(x.size, bool)
        for copy in copies:
            (west, south), (east, north) = copy.min(axis=0), copy.max(axis=0)
            near = np.flatnonzero((x >= west) & (x <= east) & (y >= south) & (y <= north))
            area = shapely.Polygon(copy)
            is_within = shapely.contains_xy(area, x[near], y[near])
            is_in_ring[near] |= is_within
            is_on_edge[near] |= shapely.intersects_xy(area, x[near], y[near]) & ~is_within
        is_enclosed ^= is_in_ring
    return is_enclosed | is_on_edge
