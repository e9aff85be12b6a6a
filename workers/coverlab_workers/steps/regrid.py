"""Means on another grid, which conserve the mean over any area."""

from dataclasses import dataclass
from typing import Annotated, Self

import numpy as np
import xarray as xr
from pydantic import BeforeValidator, model_validator

from coverlab_workers.arrays import Floats
from coverlab_workers.data.geography import Cells, eastwards
from coverlab_workers.data.grids import CELL, COORDINATES
from coverlab_workers.data.overlaps import overlaps, reached
from coverlab_workers.data.rectangles import Axes, Intervals, Rectangles, rectangles
from coverlab_workers.errors import InputError
from coverlab_workers.spec import path_as_text
from coverlab_workers.steps.base import Planning
from coverlab_workers.steps.geometry import Geometry
from coverlab_workers.steps.nodes import Node
from coverlab_workers.steps.spatial import BoxSize, Groups, MeanStep, require_places

NO_RECTANGLES = (
    "neither on a grid of latitudes and longitudes, with bounds or at least two of each, nor ISCCP's equal-area cells"
)
_MOST_CELLS = 2_000_000


class Regrid(MeanStep):
    """Means on another grid. Each old cell with a value counts by the area that it shares with the new one.

    Give `degrees` or `like`. The data must be on a grid of latitudes and longitudes, or on ISCCP's equal-area cells.
    A new cell is missing only where none of its area has a value, as in CDO's remapcon.

    Parameters
    ----------
    degrees : float, or (latitude, longitude)
        The size of the new cells. Their edges are counted from the south pole, and from Greenwich or else from 180
        degrees west if the data have negative longitudes.
    like : str or path
        A netCDF, Zarr or GRIB file that has the new grid.

    Examples
    --------
    >>> import coverlab as cl
    >>> step = cl.steps.Regrid(degrees=2.5)
    """

    type = "regrid"
    noun = "box mean"
    # The new grid itself is part of the key.
    not_in_identity = ("degrees", "like")

    degrees: BoxSize | None = None
    like: Annotated[str | None, BeforeValidator(path_as_text)] = None

    @model_validator(mode="after")
    def _has_one_grid(self) -> Self:
        if bool(self.degrees) == bool(self.like):
            raise InputError('give either the size of the new cells, as degrees = 2.5, or a file, as like = "grid.nc".')
        return self

    @property
    def needs_areas(self) -> bool:
        """Cells that have no areas get those of their rectangles."""
        return False

    def plan(self, nodes: dict[str, Node], planning: Planning) -> dict[str, Node]:
        example = next(iter(nodes.values()))
        cells = planning.cells(example)
        require_places(cells)
        source = planning.rectangles(example)
        if source is None:
            raise InputError(
                f"the cells are {NO_RECTANGLES}, so their overlaps cannot be computed. Use the step `coarsen`, which "
                "counts each cell in the box that holds its centre."
            )
        if self.like:
            target = _Grid.of(planning.like(self.like))
        else:
            assert self.degrees
            target = _Grid.of(_regular(source, self.degrees, west=-180 if (cells.longitudes < 0).any() else 0))
        return self.means(nodes, _groups(cells, source, target), planning)


@dataclass(frozen=True)
class _Grid:
    """The new grid, with all its cells."""

    cells: Cells
    layout: xr.Dataset
    rectangles: Rectangles

    @classmethod
    def of(cls, geometry: Geometry) -> "_Grid":
        extents = rectangles(geometry.cells, Axes.of_layout(geometry.layout))
        if extents is None:
            raise InputError(f"like: its cells are {NO_RECTANGLES}. Give another file, or `degrees`.")
        return cls(geometry.cells, geometry.layout, extents)


def _groups(cells: Cells, source: Rectangles, target: _Grid) -> Groups:
    """Share out the area of each old cell. The new cells are those that get any."""
    shared = overlaps(source, target.rectangles)
    if not shared.sources.size:
        raise InputError("like: its grid does not overlap that of the data. Check the file, and the `box`.")
    # A masked cell has an area of zero, even where the others have none.
    areas = cells.areas if (cells.areas > 0).any() else np.where(cells.areas == 0, 0, source.areas)
    used, targets = np.unique(shared.targets, return_inverse=True)
    numbers = np.full(len(target.cells) + 1, -1)
    numbers[used] = np.arange(used.size)
    index = target.layout[CELL]
    layout = target.layout.assign({CELL: index.copy(data=numbers[index.values])})
    new = target.cells.take(used)
    weights = shared.of_source * areas[shared.sources]
    return Groups(new.latitudes, new.longitudes, layout, shared.sources, targets, weights)


def _regular(source: Rectangles, degrees: tuple[float, ...], west: float) -> Geometry:
    """Lay out the rows and the columns of a global grid that the old cells reach."""
    rows = _bands(-90, 90, degrees[0])
    rows = rows.take(reached(rows, source.latitudes, is_circle=False))
    columns = _bands(west, west + 360, degrees[-1])
    columns = _in_one_piece(columns.take(reached(columns, source.longitudes, is_circle=True)))
    shape = (rows.lows.size, columns.lows.size)
    count = shape[0] * shape[1]
    if count > _MOST_CELLS:
        raise InputError(
            f"degrees: there would be {count:,} cells, and the limit is {_MOST_CELLS:,}. Give larger ones."
        )
    layout = xr.Dataset({CELL: (tuple(COORDINATES), np.arange(count).reshape(shape))})
    for name, bands in zip(COORDINATES, (rows, columns), strict=True):
        layout.coords[name] = (name, _centres(bands), COORDINATES[name] | {"bounds": f"{name}_bounds"})
        layout[f"{name}_bounds"] = ((name, "edge"), np.column_stack([bands.lows, bands.highs]))
    cells = Cells(_centres(rows).repeat(shape[1]), np.tile(_centres(columns), shape[0]), np.full(count, np.nan))
    return Geometry(cells, layout, np.arange(count))


def _bands(start: float, end: float, size: float) -> Intervals:
    """Divide an axis into bands of that size. The last is cut off at the end."""
    count = int(np.ceil((end - start) / size - 1e-6))
    edges = np.append(start + size * np.arange(count), end).round(9)
    return Intervals(edges[:-1], edges[1:])


def _in_one_piece(columns: Intervals) -> Intervals:
    """Order the columns of a region from west to east, even across the meridian at which longitudes begin again."""
    turns = np.round((eastwards(_centres(columns)) - _centres(columns)) / 360)
    moved = columns.moved(360 * turns)
    return moved.take(np.argsort(moved.lows))


def _centres(bands: Intervals) -> Floats:
    return ((bands.lows + bands.highs) / 2).round(9)
