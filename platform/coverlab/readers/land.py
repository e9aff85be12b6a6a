"""How much of each cell is land, by the coasts that the maps have."""

import math
from functools import cache

import numpy as np
import shapely

from coverlab.readers.coasts import coasts
from coverlab_workers.arrays import Floats
from coverlab_workers.data.geography import Cells
from coverlab_workers.data.rectangles import Rectangles

# The coasts are given to a twentieth of a degree.
_DEGREES_APART = 0.025
_FEWEST_PARALLELS = 9


def at_centres(cells: Cells) -> Floats:
    """Give 1 for each cell whose centre is on land, and 0 for the others."""
    eastings = (cells.longitudes + 180) % 360 - 180
    return shapely.intersects_xy(_land(), eastings, _northings(cells.latitudes)).astype(float)


def fractions(cells: Rectangles) -> Floats:
    """Compute the part of each cell's area that is land, from evenly spaced parallels through it."""
    west = (cells.longitudes.lows + 180) % 360 - 180
    east = west + cells.longitudes.lengths
    segments = _segments()
    lowest, highest = np.sort(segments[:, :, 1]).T
    land = np.zeros(west.size)
    for row in cells.rows():
        band = cells.latitudes.take(row[0])
        south, north = _northings(band.lows), _northings(band.highs)
        near = segments[(highest >= south) & (lowest <= north)]
        count = max(_FEWEST_PARALLELS, math.ceil(band.lengths / _DEGREES_APART))
        for northing in south + (north - south) * (np.arange(count) + 0.5) / count:
            land[row] += _land_between(west[row], east[row], _crossings(near, northing)) / count
    return land / cells.longitudes.lengths


def _crossings(segments: Floats, northing: float) -> Floats:
    """Give the longitudes at which a parallel meets the coast, from west to east."""
    is_north = segments[:, :, 1] > northing
    starts, ends = segments[is_north[:, 0] != is_north[:, 1]].transpose(1, 2, 0)
    return np.sort(starts[0] + (ends[0] - starts[0]) * (northing - starts[1]) / (ends[1] - starts[1]))


def _land_between(west: Floats, east: Floats, crossings: Floats) -> Floats:
    """Measure the degrees of land along stretches of a parallel, which may run on across the date line."""
    places = np.concatenate([[-180], crossings, crossings + 360])
    is_land = np.arange(places.size - 1) % 2
    land_so_far = np.append(0, (np.diff(places) * is_land).cumsum())
    return np.interp(east, places, land_so_far) - np.interp(west, places, land_so_far)


def _segments() -> Floats:
    """Give the straight pieces of the coasts, by piece, end and coordinate."""
    points, rings = shapely.get_coordinates(shapely.get_rings(shapely.get_parts(_land())), return_index=True)
    return np.stack([points[:-1], points[1:]], axis=1)[np.diff(rings) == 0]


@cache
def _land() -> shapely.Geometry:
    """Give all that the coasts enclose, on a map that keeps areas. So lakes and the Caspian Sea count as land."""
    rings = [_closed(coast) for coast in coasts() if len(coast) >= 4]
    polygons = [shapely.Polygon(np.column_stack([ring[:, 0], _northings(ring[:, 1])])) for ring in rings]
    land = shapely.union_all(shapely.make_valid(polygons, method="structure", keep_collapsed=False))
    shapely.prepare(land)
    return land


def _closed(coast: Floats) -> Floats:
    """Close a coast that ends at the date line along that line. That of Antarctica goes round by the pole."""
    first, last = coast[0], coast[-1]
    if (first == last).all():
        return coast
    start, end = np.copysign(180, [first[0], last[0]])
    pole = [[end, -90], [start, -90]] if start != end else np.zeros((0, 2))
    return np.vstack([coast, [end, last[1]], pole, [start, first[1]]])


def _northings(latitudes: Floats) -> Floats:
    return np.sin(np.radians(latitudes))
