"""What is known of a grid besides its values: its times in their calendar, and its own layout."""

import json
import warnings
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import cftime
import numpy as np
import xarray as xr

from coverlab_workers.arrays import Floats, Ints
from coverlab_workers.data.calendars import DAY, WEEK
from coverlab_workers.data.geography import Cells, eastwards
from coverlab_workers.data.timeaxis import SECONDS, TimeAxis, to_seconds

GREGORIAN = "proleptic_gregorian"
# In a layout, the variable that has the number of the cell at each point, or -1.
CELL = "coverlab_cell"
COORDINATES = {
    "latitude": {"standard_name": "latitude", "units": "degrees_north"},
    "longitude": {"standard_name": "longitude", "units": "degrees_east"},
}
_DAYS_A_YEAR = {"360_day": 360, "noleap": 365, "365_day": 365, "all_leap": 366, "366_day": 366}


@dataclass(frozen=True)
class Times:
    """`length` times of an axis, from the position `first`. An axis of months does not know its own `calendar`.

    They `are_periods` unless a step is several months, and is not known to run from its time to the next. Where a
    period ends before the next begins, as each year's summer does, `months` has its length.
    """

    axis: TimeAxis
    first: int
    length: int
    calendar: str = GREGORIAN
    are_periods: bool = True
    months: int | None = None

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> "Times":
        return replace(cls(**fields), axis=TimeAxis.from_json(fields["axis"]))

    def to_json(self) -> dict[str, Any]:
        """Stored keys hash this, so times without `months` do not mention them."""
        fields = {key: value for key, value in vars(self).items() if value is not None}
        return fields | {"axis": self.axis.to_json()}

    @property
    def step_seconds(self) -> int:
        """On an axis of seconds or business days. Where some times never occur, it is the shortest usual step."""
        if slots := self.axis.slots:
            return int(np.diff(slots, append=slots[0] + WEEK).min())
        return DAY if self.axis.unit == "business day" else self.axis.step

    @property
    def days_a_year(self) -> float:
        return _DAYS_A_YEAR.get(self.calendar, 365.25)

    def label(self, position: int) -> str:
        return self.axis.label(self.first + position % self.length)

    def seconds(self, *, ends: bool = False) -> Ints:
        """When each step begins or ends, since 1970 in its own calendar."""
        return _seconds(self, ends)

    def dates(self, *, ends: bool = False) -> Any:
        """NumPy's, or cftime's in a model's calendar. Whole numbers stay as they are."""
        if self.axis.unit == "number":
            return self.axis.times(self.first + np.arange(self.length))
        return dated(self.seconds(ends=ends), self.calendar)

    @property
    def fields(self) -> Ints:
        """A row each of the years, months, days and seconds of the day."""
        return _fields(self)


@lru_cache(maxsize=16)
def _seconds(times: Times, ends: bool) -> Ints:
    axis, calendar = times.axis, times.calendar
    found = axis.times(times.first + np.arange(times.length))
    if axis.unit == "month":
        months = found.astype("datetime64[M]").astype(np.int64) + ends * (times.months or axis.step)
        with warnings.catch_warnings(action="ignore", category=cftime.CFWarning):
            # The winter of the year 1 begins in the year 0, which some calendars lack.
            options: dict[str, Any] = {"calendar": calendar, "has_year_zero": True}
            dates = [cftime.datetime(1970 + m // 12, m % 12 + 1, 1, **options) for m in months.tolist()]
            return np.round(cftime.date2num(dates, SECONDS, **options)).astype(np.int64)
    seconds = to_seconds(found, calendar) if axis.calendar else found.astype(np.int64)
    return seconds + ends * times.step_seconds


@lru_cache(maxsize=16)
def _fields(times: Times) -> Ints:
    seconds = times.seconds()
    with warnings.catch_warnings(action="ignore", category=cftime.CFWarning):
        dates = cftime.num2date(seconds, SECONDS, times.calendar, has_year_zero=True)
    return np.vstack([np.array([(each.year, each.month, each.day) for each in dates]).T, seconds % DAY])


def dated(seconds: Ints, calendar: str) -> Any:
    return seconds.astype("datetime64[s]") if calendar == GREGORIAN else cftime.num2date(seconds, SECONDS, calendar)


def squares(cells: Cells) -> tuple[Ints, Floats, Floats]:
    """The cell, the latitude and the longitude of each square. A cell that has no squares stands for itself."""
    if cells.squares is None:
        return np.arange(len(cells)), cells.latitudes, cells.longitudes
    west, east, side = cells.squares.T
    counts = np.round((east - west) / side).astype(np.int64)
    owners = np.arange(len(cells)).repeat(counts)
    within = np.arange(owners.size) - (counts.cumsum() - counts)[owners]
    return owners, cells.latitudes[owners], west[owners] + side[owners] * (within + 0.5)


def layout_of(cells: Cells) -> xr.Dataset:
    """By latitude and longitude, or as a list if the cells form no such grid."""
    owners, lats, lons = squares(cells)
    (latitudes, rows), (longitudes, columns) = (np.unique(x, return_inverse=True) for x in (lats, eastwards(lons)))
    if cells.squares is None and latitudes.size * longitudes.size > 2 * owners.size:
        places = {name: ("cell", x, COORDINATES[name]) for name, x in zip(COORDINATES, (lats, lons), strict=True)}
        return xr.Dataset({CELL: ("cell", owners)}, places)
    index = np.full((latitudes.size, longitudes.size), -1)
    index[rows, columns] = owners
    axes = {name: (name, x, COORDINATES[name]) for name, x in zip(COORDINATES, (latitudes, longitudes), strict=True)}
    return xr.Dataset({CELL: (tuple(COORDINATES), index)}, axes)


def pack(layout: xr.Dataset) -> tuple[dict[str, Any], dict[str, Any]]:
    """A layout as JSON and arrays. Users' names stay out of the arrays' names, which become folders."""
    about, arrays = {}, {}
    for number, (name, each) in enumerate(layout.variables.items()):
        about[name] = {"dims": each.dims, "attrs": each.attrs, "is_coordinate": name in layout.coords}
        if each.dtype.kind in "UO" or not each.dims:
            about[name]["values"] = each.values
        else:
            arrays[f"layout{number}"] = each.values
    plain = json.dumps(about, default=lambda value: np.asarray(value).tolist())
    return json.loads(plain, parse_constant=str), arrays


def unpack(about: dict[str, Any], arrays: dict[str, Any]) -> xr.Dataset:
    variables = {
        name: (each["dims"], each["values"] if "values" in each else arrays[f"layout{i}"], each["attrs"])
        for i, (name, each) in enumerate(about.items())
    }
    return xr.Dataset(variables).set_coords([name for name, each in about.items() if each["is_coordinate"]])
