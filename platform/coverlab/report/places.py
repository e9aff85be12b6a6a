"""Finding the cell that a map draws at a place."""

import numpy as np

from coverlab.report.maps import edges
from coverlab_workers.arrays import Floats
from coverlab_workers.data.geography import Cells
from coverlab_workers.data.grids import CELL, layout_of
from coverlab_workers.data.rectangles import rectangles

# Degrees by which the edges of a grid may be off through rounding.
_SLACK = 1e-4
# How far a cell reaches from its centre, as a share of the diagonal between its neighbours.
_REACH = 0.55


def cell_at(cells: Cells, latitude: float, longitude: float) -> int | None:
    """Give the position of the cell that holds a place, or None if that is outside the grid."""
    if not (abs(latitude) <= 90 and abs(longitude) <= 360):
        return None
    layout = layout_of(cells)
    if layout[CELL].ndim == 2:
        rows, columns = (edges(layout[name].values) for name in ("latitude", "longitude"))
        west = columns[0] - _SLACK
        row = _interval(rows, latitude)
        column = _interval(columns, west + (longitude - west) % 360)
        cell = -1 if row is None or column is None else int(layout[CELL].values[row, column])
        return cell if cell >= 0 else None
    if extents := rectangles(cells, None):
        is_inside = (extents.latitudes.lows <= latitude) & (latitude <= extents.latitudes.highs)
        is_inside &= (longitude - extents.longitudes.lows) % 360 <= extents.longitudes.lengths
        return int(is_inside.argmax()) if is_inside.any() else None
    return _nearest(cells, latitude, longitude)


def _interval(ends: Floats, value: float) -> int | None:
    if not ends[0] - _SLACK <= value <= ends[-1] + _SLACK:
        return None
    return int(np.searchsorted(ends[1:-1], value, side="right"))


def _nearest(cells: Cells, latitude: float, longitude: float) -> int | None:
    """Find it among cells whose edges are not known. Their size follows from a neighbour in each of two directions."""
    centres = _in_space(cells.latitudes, cells.longitudes)
    distances = np.linalg.norm(centres - _in_space(np.array([latitude]), np.array([longitude])), axis=1)
    cell = int(distances.argmin())
    offsets = centres - centres[cell]
    lengths = np.linalg.norm(offsets, axis=1)
    offsets, lengths = offsets[lengths > 0], lengths[lengths > 0]
    first = lengths.argmin()
    is_across = np.abs(offsets @ offsets[first]) < 0.7 * lengths * lengths[first]
    second = lengths[is_across].min() if is_across.any() else lengths[first]
    return cell if distances[cell] <= _REACH * np.hypot(lengths[first], second) else None


def _in_space(latitudes: Floats, longitudes: Floats) -> Floats:
    """Give points on a sphere of radius 1."""
    up, around = np.radians(latitudes), np.radians(longitudes)
    return np.column_stack([np.cos(up) * np.cos(around), np.cos(up) * np.sin(around), np.sin(up)])
