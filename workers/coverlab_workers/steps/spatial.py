"""Means over cells, weighted by area."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import partial
from typing import Annotated, ClassVar

import numpy as np
import xarray as xr
from pydantic import BeforeValidator, Field

from coverlab_workers.arrays import Floats, Ints
from coverlab_workers.data.fields import ratio
from coverlab_workers.data.geography import Cells, eastwards
from coverlab_workers.data.grids import CELL, COORDINATES, squares
from coverlab_workers.errors import InputError
from coverlab_workers.spec import as_tuple
from coverlab_workers.steps.base import Planning, Step, in_tiles
from coverlab_workers.steps.geometry import Geometry
from coverlab_workers.steps.means import WHOLE_AREAS, shares_of, weighted_sums
from coverlab_workers.steps.nodes import Node, require_no_effects
from coverlab_workers.steps.variables import Attributes, Variable
from coverlab_workers.storage.paths import StorePath

Degrees = Annotated[float, Field(ge=0.001, le=360)]
BoxSize = Annotated[tuple[Degrees, ...], Field(min_length=1, max_length=2), BeforeValidator(as_tuple)]


@dataclass(frozen=True)
class Groups:
    """New cells. The old cell `members[i]` counts in the new one `targets[i]`, with the weight `weights[i]`.

    The members are in order. Regions have `labels`.
    """

    latitudes: Floats
    longitudes: Floats
    layout: xr.Dataset
    members: Ints
    targets: Ints
    weights: Floats
    labels: tuple[str, ...] = ()

    def geometry(self) -> Geometry:
        areas = np.bincount(self.targets, np.nan_to_num(self.weights), self.latitudes.size).astype(float)
        cells = Cells(self.latitudes, self.longitudes, areas, labels=self.labels)
        return Geometry(cells, self.layout, self.members, self.targets, self.weights)


class MeanStep(Step):
    """A step whose new cells are each the mean of those of its members that are present at each time."""

    mixes_cells = True
    # What its result is called, as in "zonal mean of ...".
    noun: ClassVar[str]

    def means(self, nodes: dict[str, Node], groups: Groups, planning: Planning) -> dict[str, Node]:
        """Plan the means of each node over those groups."""
        require_no_effects(nodes, "averaged")
        grid = planning.grid(groups.geometry())
        return {name: self.mean(node, grid, planning) for name, node in nodes.items()}

    def mean(self, node: Node, grid: StorePath, planning: Planning) -> Node:
        """Plan the means of one node, on a grid that has their members."""
        source = in_tiles(node, planning)
        shares = shares_of(source, partial(planning.stored, purpose="areas"))
        return source.then(self, shares, grid=grid) if shares else source.then(self, grid=grid)

    def describe(self, given: Variable) -> Variable:
        return replace(given.called(self.noun), averaged=True)

    def compute(self, node: Node, cells: Ints, seed: int) -> Floats:
        sums = weighted_sums(node, cells, seed)
        return ratio(sums.totals, sums.areas)

    def annotate(self, node: Node, given: Attributes) -> Attributes:
        return given.after("area: mean")

    def advice(self, given: Node) -> list[str]:
        return [WHOLE_AREAS] if given.variable.averaged and not shares_of(given) else []


class SpatialStep(MeanStep):
    """A mean whose members follow from the cells alone."""

    @abstractmethod
    def groups(self, cells: Cells) -> Groups:
        """Give the new cells, and the old ones that count in each."""

    def plan(self, nodes: dict[str, Node], planning: Planning) -> dict[str, Node]:
        example = next(iter(nodes.values()))
        return self.means(nodes, self.groups(planning.cells(example)), planning)


class ZonalMean(SpatialStep):
    """The area-weighted mean along each circle of latitude.

    Parameters
    ----------
    degrees : float, optional
        Average over bands of this width, counted from the equator. By default over the grid's own rows.

    Examples
    --------
    >>> import coverlab as cl
    >>> step = cl.steps.ZonalMean(degrees=10)
    """

    type = "zonal-mean"
    noun = "zonal mean"

    degrees: Degrees | None = None

    def groups(self, cells: Cells) -> Groups:
        require_places(cells)
        latitudes = cells.latitudes
        if self.degrees:
            latitudes = _centres(np.minimum(latitudes, 90 - 1e-6), 0, self.degrees, 90)
        elif not _has_rows(latitudes):
            raise InputError("the cells do not lie in rows of one latitude. Give the width of the bands: degrees = 2.")
        zones, targets = np.unique(latitudes, return_inverse=True)
        layout = _layout(np.arange(zones.size), latitude=zones)
        return Groups(zones, np.full(zones.size, np.nan), layout, np.arange(len(cells)), targets, cells.areas)


class Coarsen(SpatialStep):
    """Area-weighted means over boxes of latitude and longitude. A cell counts in the box that holds its centre.

    On a regular grid the boxes begin at its south-west corner. ISCCP's cells are shared out by their squares.

    Parameters
    ----------
    degrees : float, or (latitude, longitude)
        The size of a box.

    Examples
    --------
    >>> import coverlab as cl
    >>> step = cl.steps.Coarsen(degrees=5)
    """

    type = "coarsen"
    noun = "box mean"

    degrees: BoxSize

    def groups(self, cells: Cells) -> Groups:
        require_places(cells)
        members, lats, lons = squares(cells)
        is_regular = _has_rows(lats) and _has_rows(lons)
        height, width = self.degrees[0], self.degrees[-1]
        lons = eastwards(lons)
        if not is_regular:  # 180 degrees east is in the first box, and not past the last
            west = width * np.floor(lons.min() / width)
            lons = west + (lons - west) % 360
        latitudes, rows = _bands(lats, height, 90, is_regular=is_regular)
        longitudes, columns = _bands(lons, width, np.inf, is_regular=is_regular)
        if latitudes.size * longitudes.size > 10 * len(cells) + 1000:
            raise InputError("degrees: there would be far more boxes than cells. Give larger boxes.")
        boxes, targets = np.unique(rows * longitudes.size + columns, return_inverse=True)
        index = np.full((latitudes.size, longitudes.size), -1)
        index.flat[boxes] = np.arange(boxes.size)
        layout = _layout(index, latitude=latitudes, longitude=longitudes)
        weights = (cells.areas / np.bincount(members))[members]
        box_rows, box_columns = np.divmod(boxes, longitudes.size)
        return Groups(latitudes[box_rows], longitudes[box_columns], layout, members, targets, weights)


def _bands(places: Floats, size: float, end: float, *, is_regular: bool) -> tuple[Floats, Ints]:
    """Divide an axis into bands of that size, up to `end`. Give their centres, and the band of each place."""
    edge = 0.0
    if is_regular:
        spacing = np.diff(np.unique(places))[:1].sum()
        if size < 0.999 * spacing:
            raise InputError(f"degrees: the cells are {spacing:g} degrees apart, and a box cannot be smaller.")
        edge = places.min() - spacing / 2
    numbers = np.floor(np.round((np.minimum(places, end - 1e-6) - edge) / size, 9)).astype(np.int64)
    middles = edge + size * (np.arange(numbers.min(), numbers.max() + 1) + 0.5)
    return _centres(middles, edge, size, end), numbers - numbers.min()


def _layout(index: Ints, **axes: Floats) -> xr.Dataset:
    """Lay out cells along latitude, or along that and longitude. `index` has the cell at each point, or -1."""
    coordinates = {name: (name, values, COORDINATES[name]) for name, values in axes.items()}
    return xr.Dataset({CELL: (tuple(axes), index)}, coordinates)


def require_places(cells: Cells) -> None:
    if np.isnan(cells.longitudes).any():
        raise InputError("an earlier step has averaged over longitude already. Remove one of the two.")


def _has_rows(places: Floats) -> bool:
    """Tell whether many cells share each value, or else there are only evenly spaced ones."""
    distinct = np.unique(places)
    return 2 * distinct.size <= places.size or distinct.size < 3 or bool(np.ptp(np.diff(distinct)) < 1e-3)


def _centres(places: Floats, edge: float, size: float, end: float) -> Floats:
    """Give the middle of the band that each place lies in. Bands are cut off at plus and minus `end`."""
    low = edge + size * np.floor(np.round((places - edge) / size, 9))
    return np.round((np.maximum(low, -end) + np.minimum(low + size, end)) / 2, 9)
