"""The times of a netCDF variable, in any calendar of the CF conventions."""

import re
from typing import Any

import cftime
import numpy as np
import pandas as pd
import xarray as xr

from coverlab.readers.request import require
from coverlab_workers.errors import InputError

_MONTHS = re.compile(r"\s*(?:calendar[ _]|common_)?(month|year)s?\s+since\s+(\d+)(?:-(\d+))?(?:-(\d+))?", re.IGNORECASE)
_SECONDS = "seconds since 1970-01-01"
_DAY = 86_400


def dimensions(variable: xr.DataArray) -> list[str]:
    """Those that look like time."""
    return [str(name) for name in variable.dims if is_time(variable[name])]


def is_time(coordinate: xr.DataArray) -> bool:
    dated = coordinate.dtype.kind == "M" or (coordinate.size and isinstance(coordinate.values.flat[0], cftime.datetime))
    return bool(dated) or " since " in str(coordinate.attrs.get("units")) or str(coordinate.name).lower() == "time"


def dimension(variable: xr.DataArray, asked: str | None) -> str:
    names = [str(each) for each in variable.dims]
    found = [require("dimension", asked, names)] if asked else dimensions(variable)
    if len(found) != 1 or not variable.size:
        raise InputError(f"{variable.name} needs one time dimension with data. Name it with `time`: {names}.")
    return found[0]


def times(dataset: xr.Dataset, name: str) -> pd.Index:
    """Dates or whole numbers. A monthly mean belongs to the month of its bounds, though it be stamped at their end."""
    coordinate = dataset[name]
    found = _decode(coordinate.values, coordinate.attrs)
    bounds = coordinate.attrs.get("bounds") or coordinate.encoding.get("bounds")
    if bounds in dataset.variables and dataset[bounds].shape == (found.size, 2) and found.dtype.kind not in "iu":
        starts, stops = (_decode(edge, coordinate.attrs) for edge in dataset[bounds].values.T)
        days = pd.TimedeltaIndex(stops - starts).total_seconds() / _DAY
        if ((days >= 27) & (days <= 31)).all():
            middles = starts + pd.Timedelta(days=14)
            if (middles.month != found.month).any():
                return middles
    return found


def _decode(values: Any, attributes: dict[Any, Any]) -> pd.Index:
    units, calendar = str(attributes.get("units")), str(attributes.get("calendar", "standard")).lower()
    if values.dtype.kind == "M":
        return pd.DatetimeIndex(values)
    if isinstance(values.flat[0], cftime.datetime):
        return _index(values)
    if values.dtype.kind not in "fiu" or not np.isfinite(values).all():
        raise InputError("its times are not all dates or numbers. Convert them first.")
    if found := _MONTHS.match(units):
        # CF's month is a twelfth of a year, but files that count in months mean those of the calendar.
        year, month, day = (int(part or 1) for part in found.groups()[1:])
        months = values.astype(float) * (12 if found[1].lower() == "year" else 1) + (day - 1) / 31 + 1e-3
        counted = np.floor(months).astype(np.int64) + 12 * (year - 1970) + month - 1
        return pd.DatetimeIndex(counted.astype("datetime64[M]").astype("datetime64[s]"))
    if " since " in units:
        try:
            return _index(cftime.num2date(values.astype(float), units, calendar))
        except (ValueError, OverflowError, TypeError) as error:
            raise InputError(f"its times, in {units!r} of the {calendar} calendar, are no dates: {error}.") from None
    if (values != values.round()).any():
        raise InputError("its times are neither dates nor whole numbers. Give them units, as in 'days since 2000-1-1'.")
    return pd.Index(values.astype(np.int64))


def _index(dates: Any) -> pd.Index:
    """NumPy's dates wherever they say the same."""
    calendar = dates[0].calendar
    if calendar == "proleptic_gregorian" or (calendar == "standard" and dates.min().year > 1582):
        seconds = np.round(cftime.date2num(dates, _SECONDS, calendar)).astype(np.int64)
        return pd.DatetimeIndex(seconds.astype("datetime64[s]"))
    return xr.CFTimeIndex(dates)


def joined(parts: list[pd.Index]) -> pd.Index:
    kinds = {getattr(part, "calendar", part.dtype.kind) for part in parts}
    if len(kinds) > 1:
        raise InputError("the files count time in different calendars. Convert them to one.")
    return xr.CFTimeIndex(np.concatenate(parts)) if isinstance(parts[0], xr.CFTimeIndex) else parts[0].append(parts[1:])
