"""ISCCP's equal-area grids (Rossow et al. 1996).

A zone of latitude has as many cells as keep them near the size of a square at the equator. Maps are made by copying
each cell into the squares whose centres it holds.
"""

from functools import cache

import numpy as np

from coverlab_workers.arrays import Floats, Ints
from coverlab_workers.data.geography import EARTH_KM, Cells, zone_sizes

D2_STEP, H_STEP = 2.5, 1.0


def zones_and_indices(step: float) -> tuple[Ints, Ints]:
    """The zone and the index of every cell, from 0: south to north, and east from Greenwich."""
    sizes = zone_sizes(step)
    zones = np.repeat(np.arange(sizes.size), sizes)
    return zones, np.arange(zones.size) - (sizes.cumsum() - sizes)[zones]


@cache
def equal_area(step: float) -> Cells:
    zones, indices = zones_and_indices(step)
    sizes, columns = zone_sizes(step)[zones], round(360 / step)
    latitudes = -90 + step * (zones + 0.5)
    # In integers, since some squares' centres lie exactly on a border. Those go east.
    west, east = (step * -((sizes - 2 * columns * edge) // (2 * sizes)) for edge in (indices, indices + 1))
    widths = 360 / sizes
    areas = area(latitudes, step, widths)
    return Cells(latitudes, (indices + 0.5) * widths, areas, np.column_stack([west, east, np.full(zones.size, step)]))


def area(latitudes: Floats, height: float, width: Floats | float) -> Floats:
    """In square kilometres."""
    south, north = np.radians(latitudes - height / 2), np.radians(latitudes + height / 2)
    return EARTH_KM**2 * np.radians(width) * (np.sin(north) - np.sin(south))


def originals(squares: Cells, step: float = H_STEP) -> tuple[Cells, Ints]:
    """The equal-area cells that the squares were copied from, and for each the square nearest to its centre.

    That square holds the cell's value whichever way the producer settled the borders.
    """
    sizes, grid = zone_sizes(step), equal_area(step)
    zones = np.minimum((squares.latitudes + 90) // step, sizes.size - 1).astype(np.int64)
    longitudes = squares.longitudes % 360
    owners = (sizes.cumsum() - sizes)[zones] + (longitudes * sizes[zones] // 360).astype(np.int64)
    order = np.lexsort((np.abs(longitudes - grid.longitudes[owners]), owners))
    cells, firsts = np.unique(owners[order], return_index=True)
    return grid.take(cells), order[firsts]
