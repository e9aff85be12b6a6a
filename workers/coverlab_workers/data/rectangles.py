"""Cells that lie between two parallels and two meridians: those of regular grids, and ISCCP's equal-area cells."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from coverlab_workers.arrays import Floats, Ints
from coverlab_workers.data.geography import Cells, zone_sizes

# The heights of ISCCP's cells, in the D and in the H series.
_EQUAL_AREA_STEPS = (2.5, 1.0)
# Places that are fewer degrees apart are the same.
_SAME = 1e-7


@dataclass(frozen=True, eq=False)
class Intervals:
    """Stretches of latitude or of longitude, in degrees. Longitudes may be in any convention, but they increase."""

    lows: Floats
    highs: Floats

    def take(self, which: Any) -> "Intervals":
        return Intervals(self.lows[which], self.highs[which])

    def moved(self, degrees: Any) -> "Intervals":
        return Intervals(self.lows + degrees, self.highs + degrees)

    @property
    def lengths(self) -> Floats:
        return self.highs - self.lows

    @property
    def sine_lengths(self) -> Floats:
        """The heights of stretches of latitude on a map that keeps areas."""
        return np.sin(np.radians(self.highs)) - np.sin(np.radians(self.lows))


@dataclass(frozen=True, eq=False)
class Rectangles:
    """The extent of each cell."""

    latitudes: Intervals
    longitudes: Intervals

    def take(self, which: Ints) -> "Rectangles":
        return Rectangles(self.latitudes.take(which), self.longitudes.take(which))

    @property
    def areas(self) -> Floats:
        """In the unit of the areas of a regular grid's cells."""
        return self.latitudes.sine_lengths * self.longitudes.lengths

    def rows(self) -> list[Ints]:
        """Divide the cells into those that have the same latitudes, from south to north."""
        order = np.lexsort((self.latitudes.highs, self.latitudes.lows))
        ordered = self.latitudes.take(order)
        return np.split(order, np.flatnonzero((np.diff(ordered.lows) != 0) | (np.diff(ordered.highs) != 0)) + 1)


@dataclass(frozen=True, eq=False)
class _Axis:
    """The increasing `centres` of a grid's rows or columns, and the `offsets` of their edges from those."""

    centres: Floats
    offsets: Intervals

    def around(self, centres: Floats) -> Intervals:
        """Give the extent of the row or column at each of those centres."""
        return self.offsets.take(np.searchsorted(self.centres, centres - _SAME)).moved(centres)


@dataclass(frozen=True, eq=False)
class Axes:
    """The rows and the columns of a regular grid."""

    latitude: _Axis
    longitude: _Axis

    @classmethod
    def of(cls, latitude: xr.Variable, longitude: xr.Variable, bounds: tuple[Any, Any]) -> "Axes | None":
        """Find the axes of some coordinates in degrees, or give None if those are not of a regular grid.

        `bounds` has two edges for each latitude and for each longitude, or None where they follow from the spacing.
        """
        if latitude.ndim == longitude.ndim == 2:  # the places may be written out for every cell
            latitude, longitude = _along_one_dimension(latitude), _along_one_dimension(longitude)
        if latitude.ndim != 1 or longitude.ndim != 1 or latitude.dims == longitude.dims:
            return None
        rows = _axis(latitude.values, bounds[0], is_circle=False)
        columns = _axis(longitude.values % 360, bounds[1], is_circle=True)
        return cls(rows, columns) if rows and columns else None

    @classmethod
    def of_layout(cls, layout: xr.Dataset | None) -> "Axes | None":
        if layout is None:
            return None
        by_name = {variable.attrs.get("standard_name"): variable for variable in layout.variables.values()}
        if not {"latitude", "longitude"} <= by_name.keys():
            return None
        latitude, longitude = by_name["latitude"], by_name["longitude"]
        bounds = tuple(layout.variables.get(axis.attrs.get("bounds")) for axis in (latitude, longitude))
        return cls.of(latitude, longitude, (bounds[0], bounds[1]))


def rectangles(cells: Cells, axes: Axes | None) -> Rectangles | None:
    """Give the extents of some cells of a grid, or None if they are no rectangles or their edges are not known."""
    if cells.squares is not None:
        return _equal_area(cells, float(cells.squares[0, 2]))
    if axes:
        rows = axes.latitude.around(cells.latitudes)
        clipped = Intervals(rows.lows.clip(-90, 90), rows.highs.clip(-90, 90))
        return Rectangles(clipped, axes.longitude.around(cells.longitudes % 360))
    if len(cells) < 3 or np.isnan(cells.longitudes).any():
        return None
    # A file may list ISCCP's cells by their centres alone.
    candidates = (_equal_area(cells, step) for step in _EQUAL_AREA_STEPS)
    return next((extents for extents in candidates if _are_centred(cells, extents)), None)


def edges_between(centres: Floats) -> Floats:
    """Give the edges halfway between increasing centres, and as far beyond the first and the last."""
    if centres.size == 1:
        return centres + np.array([-0.5, 0.5])
    middles = (centres[1:] + centres[:-1]) / 2
    return np.concatenate([[2 * centres[0] - middles[0]], middles, [2 * centres[-1] - middles[-1]]])


def _along_one_dimension(coordinate: xr.Variable) -> xr.Variable:
    """Drop the dimension along which a coordinate stays the same, if there is one."""
    for dimension in coordinate.dims:
        first = coordinate.isel({dimension: 0})
        if (coordinate == first).all():
            return first
    return coordinate


def _axis(centres: Floats, bounds: Any, *, is_circle: bool) -> _Axis | None:
    """Find the edges along one axis. Those of a single row or column are known only from its bounds."""
    known = np.flatnonzero(np.isfinite(centres))
    distinct, firsts = np.unique(centres[known].round(9), return_index=True)
    if bounds is not None and bounds.shape == (centres.size, 2):
        offsets = np.asarray(bounds, float)[known[firsts]] - distinct[:, None]
        return _Axis(distinct, _within_half_a_turn(offsets) if is_circle else Intervals(*np.sort(offsets).T))
    if distinct.size < 2:
        return None
    # A regional grid may lie across Greenwich, so it starts after its widest gap.
    start = int(np.diff(distinct, prepend=distinct[-1] - 360).argmax()) if is_circle else 0
    eastwards = np.concatenate([distinct[start:], distinct[:start] + 360])
    edges = edges_between(eastwards)
    return _Axis(distinct, Intervals(np.roll(edges[:-1] - eastwards, start), np.roll(edges[1:] - eastwards, start)))


def _within_half_a_turn(offsets: Floats) -> Intervals:
    """Give the offsets of pairs of meridians in either convention. A pair that is one meridian spans the circle."""
    west, east = np.sort((offsets + 180) % 360 - 180).T
    return Intervals(west, np.where(east - west < _SAME, west + 360, east))


def _equal_area(cells: Cells, step: float) -> Rectangles:
    """Give the extent of the equal-area cell of that height in which each centre lies."""
    sizes = zone_sizes(step)
    zones = np.clip((cells.latitudes + 90) // step, 0, sizes.size - 1).astype(np.int64)
    indices = cells.longitudes % 360 * sizes[zones] // 360
    latitudes = Intervals(step * zones - 90, step * (zones + 1) - 90)
    return Rectangles(latitudes, Intervals(360 * indices / sizes[zones], 360 * (indices + 1) / sizes[zones]))


def _are_centred(cells: Cells, extents: Rectangles) -> bool:
    pairs = ((cells.latitudes, extents.latitudes), (cells.longitudes % 360, extents.longitudes))
    return all(np.allclose(centres, (ends.lows + ends.highs) / 2, rtol=0, atol=0.006) for centres, ends in pairs)
