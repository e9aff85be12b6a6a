"""Means over cells, weighted by area."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Annotated

import numpy as np
import xarray as xr
from pydantic import AfterValidator, BeforeValidator, Field

from coverlab_workers.arrays import Floats, Ints
from coverlab_workers.data.geography import Cells, check_box, eastwards, in_box
from coverlab_workers.data.grids import CELL, COORDINATES, squares
from coverlab_workers.errors import InputError
from coverlab_workers.spec import as_tuple
from coverlab_workers.steps.base import Step, Variable

MEAN_OF_MEANS = "a mean of means weights each by the area of all its cells, even of those that are missing."

Degrees = Annotated[float, Field(ge=0.001, le=360)]


@dataclass(frozen=True)
class Groups:
    """New cells. The old cell `members[i]` counts in the new one `targets[i]`, with the weight `weights[i]`."""

    latitudes: Floats
    longitudes: Floats
    layout: xr.Dataset
    members: Ints
    targets: Ints
    weights: Floats


class SpatialStep(Step):
    """A new cell is the mean of those of its members that are present at each time."""

    def describe(self, given: Variable) -> Variable:
        if given.dimension == "measure":
            raise InputError("the limits and p-values of trends cannot be averaged. Move this step before the trend.")
        what = self.type.replace("-", " ").replace("coarsen", "box mean")
        return replace(given, long_name=f"{what} of {given.long_name}", averaged=True)

    def advice(self, given: Variable) -> str | None:
        return MEAN_OF_MEANS if given.averaged else None

    @abstractmethod
    def groups(self, cells: Cells) -> Groups: ...


class RegionalMean(SpatialStep):
    """One series: the area-weighted mean of the cells that are present at each time.

    Parameters
    ----------
    box : (south, north, west, east), optional
        By default all cells.

    Examples
    --------
    >>> import coverlab as cl
    >>> step = cl.steps.RegionalMean(box=[-5, 5, -170, -120])
    """

    type = "regional-mean"

    box: Annotated[tuple[float, ...], AfterValidator(check_box)] | None = None

    def groups(self, cells: Cells) -> Groups:
        members, nowhere = in_box(cells, self.box), np.array([np.nan])
        return Groups(nowhere, nowhere, xr.Dataset({CELL: 0}), members, np.zeros_like(members), cells.areas[members])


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

    degrees: Degrees | None = None

    def groups(self, cells: Cells) -> Groups:
        lats = _require_places(cells).latitudes
        if self.degrees:
            lats = _centres(np.minimum(lats, 90 - 1e-6), 0, self.degrees, 90)
        elif not _has_rows(lats):
            raise InputError("the cells do not lie in rows of one latitude. Give the width of the bands: degrees = 2.")
        zones, targets = np.unique(lats, return_inverse=True)
        layout = xr.Dataset(
            {CELL: ("latitude", np.arange(zones.size))}, {"latitude": ("latitude", zones, COORDINATES["latitude"])}
        )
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

    degrees: Annotated[tuple[Degrees, ...], Field(min_length=1, max_length=2), BeforeValidator(as_tuple)]

    def groups(self, cells: Cells) -> Groups:
        members, lats, lons = squares(_require_places(cells))
        axes, is_regular = [], _has_rows(lats) and _has_rows(lons)
        for places, size, end in ((lats, self.degrees[0], 90), (eastwards(lons), self.degrees[-1], np.inf)):
            spacing = np.diff(np.unique(places))[:1].sum() if is_regular else 0
            if size < 0.999 * spacing:
                raise InputError(f"degrees: the cells are {spacing:g} degrees apart, and a box cannot be smaller.")
            edge = places.min() - spacing / 2 if is_regular else 0
            if end > 90 and not is_regular:  # 180 degrees east is in the first box, and not past the last
                places = (west := size * np.floor(places.min() / size)) + (places - west) % 360
            numbers = np.floor(np.round((np.minimum(places, end - 1e-6) - edge) / size, 9)).astype(np.int64)
            every = edge + size * (np.arange(numbers.min(), numbers.max() + 1) + 0.5)
            axes.append((_centres(every, edge, size, end), numbers - numbers.min()))
        (latitudes, rows), (longitudes, columns) = axes
        boxes, targets = np.unique(rows * longitudes.size + columns, return_inverse=True)
        if latitudes.size * longitudes.size > 10 * len(cells) + 1000:
            raise InputError("degrees: there would be far more boxes than cells. Give larger boxes.")
        index = np.full((latitudes.size, longitudes.size), -1)
        index.flat[boxes] = np.arange(boxes.size)
        named = {
            name: (name, x, COORDINATES[name]) for name, x in zip(COORDINATES, (latitudes, longitudes), strict=True)
        }
        weights = (cells.areas / np.bincount(members))[members]
        centres = latitudes[boxes // longitudes.size], longitudes[boxes % longitudes.size]
        return Groups(*centres, xr.Dataset({CELL: (tuple(COORDINATES), index)}, named), members, targets, weights)


def _require_places(cells: Cells) -> Cells:
    if np.isnan(cells.longitudes).any():
        raise InputError("an earlier step has averaged over longitude already. Remove one of the two.")
    return cells


def _has_rows(places: Floats) -> bool:
    """Whether many cells share each value, or else there are only evenly spaced ones."""
    known = np.unique(places)
    return 2 * known.size <= places.size or known.size < 3 or bool(np.ptp(np.diff(known)) < 1e-3)


def _centres(places: Floats, edge: float, size: float, end: float) -> Floats:
    """The middle of the band that each lies in. Bands are cut off at plus and minus `end`."""
    low = edge + size * np.floor(np.round((places - edge) / size, 9))
    return np.round((np.maximum(low, -end) + np.minimum(low + size, end)) / 2, 9)
