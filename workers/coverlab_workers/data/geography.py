"""Cells on the globe: boxes, names and distances."""

import hashlib
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from coverlab_workers.arrays import Bools, Floats, Ints
from coverlab_workers.errors import InputError

EARTH_KM = 6371.0


@dataclass(frozen=True, eq=False)
class Cells:
    """Centres in degrees, and areas in any one unit; NaN if they are not known.

    Cells that a map copies into squares have `squares`: the west and east edges of those, and their size.
    `area_unit` has the square metres in the unit of the areas, if that is known. It is no part of any key.
    Regions have no centres, and go by their `labels`.
    """

    latitudes: Floats
    longitudes: Floats
    areas: Floats
    squares: Floats | None = None
    area_unit: float | None = None
    labels: tuple[str, ...] = ()

    def __len__(self) -> int:
        return self.latitudes.size

    def take(self, which: Ints) -> "Cells":
        squares = None if self.squares is None else self.squares[which]
        labels = tuple(self.labels[position] for position in which) if self.labels else ()
        return Cells(self.latitudes[which], self.longitudes[which], self.areas[which], squares, self.area_unit, labels)

    def table(self) -> Floats:
        """A row for each cell, from which `of` makes them again."""
        columns = (self.latitudes, self.longitudes, self.areas)
        return np.column_stack(columns if self.squares is None else (*columns, self.squares))

    @classmethod
    def of(cls, table: Floats) -> "Cells":
        return cls(table[:, 0], table[:, 1], table[:, 2], table[:, 3:] if table.shape[1] > 3 else None)

    @cached_property
    def key(self) -> str:
        """A hash of the centres, which are the same bits on any machine."""
        return hashlib.sha256(np.column_stack([self.latitudes, self.longitudes]).data).hexdigest()[:32]

    def names(self) -> list[str]:
        """The names are the same in either convention of longitude, since they seed the cells' random streams."""
        if self.labels:
            return list(self.labels)
        centres = zip(self.latitudes.tolist(), ((self.longitudes + 180) % 360 - 180).round(6).tolist(), strict=True)
        names = [f"{abs(y):.9g}{'S' if y < 0 else 'N'} {abs(x):.9g}{'W' if x < 0 else 'E'}" for y, x in centres]
        # A zonal mean has no longitude, and a regional mean has neither.
        return (
            [name.removesuffix(" nanE").replace("nanN", "mean") for name in names]
            if np.isnan(self.longitudes).any()
            else names
        )

    def around(self, cell: int) -> tuple[Ints, Floats]:
        """All cells, from the nearest to this one, and their distances."""
        km = great_circle(self.latitudes[cell], self.longitudes[cell], self.latitudes, self.longitudes)
        order = np.argsort(km.round(6), kind="stable")  # so that rounding does not settle ties
        return order, km[order].round(6)


def zone_sizes(step: float) -> Ints:
    """Count the cells in each zone of ISCCP's equal-area grid of that height, from the south."""
    return np.round(360 / step * np.cos(np.radians(np.arange(-90 + step / 2, 90, step)))).astype(np.int64)


def great_circle(latitude: Any, longitude: Any, other_latitude: Any, other_longitude: Any) -> Floats:
    """The distance in kilometres."""
    here, there = np.radians(latitude), np.radians(other_latitude)
    across = np.sin(np.radians(other_longitude - longitude) / 2) ** 2
    haversine = np.sin((there - here) / 2) ** 2 + np.cos(here) * np.cos(there) * across
    return 2 * EARTH_KM * np.arcsin(np.sqrt(np.minimum(haversine, 1)))


def check_box(box: tuple[float, ...]) -> tuple[float, ...]:
    if len(box) != 4 or not -90 <= box[0] <= box[1] <= 90 or not all(-360 <= x <= 360 for x in box[2:]):
        raise InputError(
            "must be [south, north, west, east] in degrees, with south <= north, as in [15, 25, -87, -63]; "
            f"not {show_box(box)}."
        )
    return box


def show_box(box: tuple[float, ...]) -> str:
    return f"[{', '.join(f'{x:g}' for x in box)}]"


def _span(box: tuple[float, ...]) -> float:
    """A box runs eastwards from its west edge, so it may cross any meridian, in either convention."""
    west, east = box[2:]
    return 360 if east - west >= 360 else (east - west) % 360


def box_holds(cells: Cells, box: tuple[float, ...]) -> Bools:
    """A cell is in if its centre is."""
    south, north, west, _ = box
    across = np.round(cells.longitudes - west, 9) % 360 <= _span(box) + 1e-9
    across |= np.isnan(cells.longitudes) & (_span(box) == 360)  # a zonal mean
    return (cells.latitudes >= south) & (cells.latitudes <= north) & across


def in_box(cells: Cells, box: tuple[float, ...] | None) -> Ints:
    """The positions of the cells in the box, or of all if there is no box. An empty box is an error."""
    if box is None:
        return np.arange(len(cells))
    inside = np.flatnonzero(box_holds(cells, box))
    if not inside.size and np.isnan(cells.longitudes).any():
        raise InputError(
            f"the box {show_box(box)} holds none of the cells, which are means over longitude already. A zonal "
            "mean needs a box from -180 to 180, and a regional mean takes none."
        )
    if not inside.size:
        lats, lons = cells.latitudes, cells.longitudes
        nearest = great_circle((box[0] + box[1]) / 2, box[2] + _span(box) / 2, lats, lons).argmin()
        raise InputError(
            f"the box {show_box(box)} (south, north, west, east) holds no cell's centre. The nearest is at "
            f"latitude {lats[nearest]:g}, longitude {lons[nearest]:g}; the grid spans latitudes {lats.min():g} to "
            f"{lats.max():g} and longitudes {lons.min():g} to {lons.max():g}."
        )
    return inside


def eastwards(longitudes: Floats) -> Floats:
    """The longitudes, moved by whole turns so that a region lies in one piece. A whole circle stays as it is."""
    around = np.unique(longitudes % 360)
    gaps = np.diff(around, prepend=around[-1] - 360)
    if gaps.max() < 1.5 * np.median(gaps) or np.ptp(longitudes) <= 360 - gaps.max() + 1e-6:
        return longitudes
    west = around[gaps.argmax()]
    turned = np.where(longitudes % 360 < west, longitudes % 360 + 360, longitudes % 360)
    return (turned - 360 * (turned.max() >= 360)).round(9)
