"""Which dimension of a variable is time, and which variable has its dates."""

import re
from collections.abc import Callable
from datetime import timedelta
from itertools import takewhile

import numpy as np
import pandas as pd
import xarray as xr

from coverlab.readers import time_codes, time_units
from coverlab.readers.cf_attributes import names, text
from coverlab.readers.request import option
from coverlab_workers.arrays import Floats, Ints
from coverlab_workers.data.calendars import DAY
from coverlab_workers.data.timeaxis import to_seconds
from coverlab_workers.errors import InputError, note

# These say what the values stand for, where the dimension has a model's counter or the start of a forecast.
_PREFERRED = ("valid_time", "time_centered")
_NAMED = re.compile(r"(x|valid_|date_?)?times?|time_(counter|centered|instant|str\w*)|dates?(_?str\w*)?|yyyy\w*", re.I)
_FIELDS = {"year": "yyyy", "month": "mm", "day": "dd", "hour": "hh", "minute": "mm"}
_SHORT_FIELDS = {"yr": "year", "yyyy": "year", "mo": "month", "mon": "month", "mm": "month", "dy": "day", "hr": "hour"}


def _is_time(coordinate: xr.DataArray) -> bool:
    return time_codes.is_cf_time(coordinate) or str(coordinate.name).lower() == "time"


def _is_named(variable: xr.DataArray) -> bool:
    declared = text(variable, "standard_name") == "time" or text(variable, "axis") == "t"
    return declared or bool(_NAMED.fullmatch(str(variable.name)))


def dimensions(dataset: xr.Dataset, variable: xr.DataArray, asked: str | None) -> list[str]:
    """The dimensions that look most like time. `asked` names a dimension, or a variable along one."""
    present = [str(name) for name in variable.dims]
    if asked:
        along = dataset[asked].dims if asked in dataset.variables else (asked,)
        return [name for name in present if name in along]
    has_time = any(_is_time(dataset[name]) for name in dataset.dims)
    signs: list[Callable[[xr.DataArray], object]] = [
        _is_time,
        lambda axis: _is_named(axis) or (axis.size and time_codes.is_dated(axis)),
        # Beside a real time, dates along another dimension describe its entries, such as when each station opened.
        lambda axis: not has_time and (_auxiliary(dataset, str(axis.name)) or _fields(dataset, str(axis.name))),
        lambda axis: str(axis.name).lower() in ("t", "year", "years") or text(axis, "long_name") in ("time", "year"),
    ]
    return next((found for sign in signs if (found := [name for name in present if sign(dataset[name])])), [])


def gives_times(dataset: xr.Dataset, variable: xr.DataArray) -> bool:
    """Whether the variable only gives the times of other variables."""
    if variable.ndim != 1:
        return variable.name == "valid_time"
    along = str(variable.dims[0])
    sources = _fields(dataset, along) + ([] if _has_dates(dataset[along]) else _auxiliary(dataset, along))
    return _is_named(variable) or variable.name in sources


def scalar_time(dataset: xr.Dataset) -> str | None:
    """The scalar time of a file that holds one moment."""
    found = [str(name) for name, each in dataset.variables.items() if not each.dims and _is_time(dataset[name])]
    axes = [*dataset.dims, *(name for name in _PREFERRED if name in dataset.variables and name not in found)]
    if not found or any(_is_time(dataset[name]) for name in axes):
        return None
    return next(name for name in (*_PREFERRED, "time", *found) if name in found)


def run_dimension(dataset: xr.Dataset, variable: xr.DataArray) -> str | None:
    """Forecasts whose starts and steps give each valid time once are one series. Returns the shorter dimension."""
    valid = dataset.variables.get("valid_time")
    if valid is None or valid.ndim != 2 or not set(valid.dims) <= set(variable.dims):
        return None
    return str(valid.dims[valid.shape[1] <= valid.shape[0]]) if np.unique(valid).size == valid.size else None


def times(dataset: xr.Dataset, variable: xr.DataArray, dimension: str, asked: str | None) -> pd.Index:
    """Dates or whole numbers."""
    own = dataset[dimension]
    dated = _has_dates(own)
    if asked and (dated or asked != dimension):
        return _read(dataset, dataset[asked], variable)
    others = _auxiliary(dataset, dimension)
    others = [name for name in others if name in names(variable, "coordinates")] or others
    others = [name for name in others if name in _PREFERRED] or ([] if dated else others)
    if not others and not time_codes.is_dated(own) and (fields := _fields(dataset, dimension)):
        digits = sum(dataset[name].values.astype(float) * 100**i for i, name in enumerate(reversed(fields)))
        note(f"the times are taken from {', '.join(fields)}.")
        form = {"units": "".join(list(_FIELDS.values())[: len(fields)])}
        return time_codes.decode(digits, xr.DataArray(digits, name=fields[0], attrs=own.attrs | form))
    if not others:
        return _read(dataset, own, variable)
    found, *rivals = (_read(dataset, dataset[name], variable) for name in others)
    if not all(found.equals(rival) for rival in rivals):
        raise InputError(f"{' and '.join(others)} give different times. Choose one, as with {option(time=others[0])}.")
    if not (time_codes.is_cf_time(own) and np.array_equal(own, dataset[others[0]])):
        note(f"the times are taken from {others[0]}.")
    return found


def _has_dates(axis: xr.DataArray) -> bool:
    """A coordinate that counts from 0 or 1 has no years, whatever its name."""
    return time_codes.is_dated(axis) or (time_codes.are_years(axis) and bool(axis.values.min() > 1))


def _along(dataset: xr.Dataset, dimension: str) -> list[xr.DataArray]:
    return [dataset[name] for name, each in dataset.variables.items() if each.dims == (dimension,) != (name,)]


def _auxiliary(dataset: xr.Dataset, dimension: str) -> list[str]:
    """The other variables that may date it. Text under a name of time counts, so that it is read or refused."""
    return [
        str(each.name)
        for each in _along(dataset, dimension)
        if time_codes.is_cf_time(each)
        or (_is_named(each) and (each.dtype.kind in "SUO" or _has_dates(each)))
        or (each.name in dataset.coords and time_codes.is_dated(each))
    ]


def _fields(dataset: xr.Dataset, dimension: str) -> list[str]:
    """The variables of a date that is split into a year, a month and so on."""
    numeric = [str(each.name) for each in _along(dataset, dimension) if each.dtype.kind in "fiu"]
    present = {_SHORT_FIELDS.get(name.lower(), name.lower()): name for name in numeric}
    found = [present[name] for name in takewhile(present.__contains__, _FIELDS)]
    return found if len(found) > 1 else []


def _read(dataset: xr.Dataset, coordinate: xr.DataArray, variable: xr.DataArray) -> pd.Index:
    """Decode the times. A mean or a sum belongs to the period of its bounds, even if it is stamped at their end."""
    found = time_codes.decode(coordinate.values, coordinate)
    if found.dtype.kind in "iu":
        return found
    at_midnight = np.asarray(found.hour + found.minute + found.second) == 0
    if (bounds := _bounds(dataset, coordinate)) is None:
        apart = abs(found[-1] - found[0]).days >= 27 * (found.size - 1)
        if (named := names(coordinate, "bounds")) and at_midnight.any() and (not apart or np.all(found.day == 1)):
            note(
                f"{coordinate.name} has the bounds {named[0]}, which are missing. If each mean is stamped at "
                "the end of its period, it is dated one period late. Give the file's path, or the whole Dataset."
            )
        return found
    starts, stops = _edges(coordinate, bounds)
    days = _days(starts, stops)
    if ((days >= 27) & (days <= 31)).all():
        middles = starts + timedelta(days=14)
        return middles if (middles.month != found.month).any() else found
    # A model's first record often has a shorter span than the rest.
    usual = float(np.median(days))
    at_the_end = usual > 0 and not _days(found, stops).any()
    is_instant = _method(variable) == "point"
    # Totals since the start of a forecast have only their ends to tell them apart.
    if not at_the_end or is_instant or starts[days > 0].has_duplicates:
        return found
    return starts if usual >= 27 else found - timedelta(seconds=round(usual * DAY))


def _method(variable: xr.DataArray) -> str | None:
    """Give the variable's statistic over each time step, such as "mean" or "point", if it says."""
    found = re.search(r"\btime\w*: *(?:\w+: *)*(\w+)", text(variable, "cell_methods"))
    return found[1] if found else {"accum": "sum", "avg": "mean"}.get(text(variable, "GRIB_stepType"))


def note_unbounded_sums(dataset: xr.Dataset, variable: xr.DataArray, dimension: str, dates: pd.Index) -> None:
    """Warn of sums over parts of a day that have no bounds, since the one at midnight may belong to either day."""
    if _method(variable) != "sum" or dates.dtype.kind in "iu" or _bounds(dataset, dataset[dimension]) is not None:
        return
    at_midnight = _seconds(dates) % DAY == 0
    if at_midnight.any() and not at_midnight.all():
        note(
            f"{variable.name} holds sums with no time bounds. If they are dated at their end, the last of each day "
            "counts in the next day. To prevent that, give the times bounds, or move them back by one step."
        )


def _days(starts: pd.Index, stops: pd.Index) -> Floats:
    return (_seconds(stops) - _seconds(starts)) / DAY


def _seconds(dates: pd.Index) -> Ints:
    if isinstance(dates, xr.CFTimeIndex):
        return to_seconds(dates.to_numpy(), dates.calendar)
    return dates.to_numpy("datetime64[s]").astype(np.int64)


def long_periods(dataset: xr.Dataset, dimension: str) -> tuple[pd.Index, int] | None:
    """If its bounds show means over seasons or years: the first day of each, and how many months they last."""
    if not time_codes.is_cf_time(own := dataset[dimension]) or (bounds := _bounds(dataset, own)) is None:
        return None
    starts, stops = _edges(own, bounds)
    inside = (starts + timedelta(days=1), stops - timedelta(days=1))
    first, last = (np.asarray(12 * each.year + each.month - 1) for each in inside)
    if np.median(_days(starts, stops)) < 58 or first.min() < 0:
        return None
    if first.size > 2 and (step := int(np.median(np.abs(np.diff(first))))):
        first = first - (first - np.bincount(first % step).argmax()) % step  # the first period may be cut short
    units = {"units": "YYYYMMDD", "calendar": getattr(starts, "calendar", "proleptic_gregorian")}
    codes = xr.DataArray(first // 12 * 10_000 + (first % 12 + 1) * 100 + 1, attrs=units)
    return time_codes.decode(codes.values, codes), int((last - first).max()) + 1


def _edges(coordinate: xr.DataArray, bounds: xr.DataArray) -> list[pd.Index]:
    units = bounds if time_units.find(bounds) else coordinate
    units = units.assign_attrs(calendar=time_units.calendar(coordinate))
    return [time_codes.decode(edge, units) for edge in bounds.values.T]


def _bounds(dataset: xr.Dataset, coordinate: xr.DataArray) -> xr.DataArray | None:
    """Tools often drop or outdate the attribute that names them, so the usual names are tried too."""
    usual = [f"{coordinate.name}_{ending}" for ending in ("bnds", "bounds", "bound")]
    for bounds in (dataset[name] for name in (*names(coordinate, "bounds"), *usual) if name in dataset.variables):
        if bounds.ndim == 2 and set(coordinate.dims) < set(bounds.dims) and bounds.size == 2 * coordinate.size:
            return None if bounds.isnull().any() else bounds.transpose(*coordinate.dims, ...)
    return None


def joined(parts: list[pd.Index]) -> pd.Index:
    kinds = {getattr(part, "calendar", part.dtype.kind) for part in parts}
    if len(kinds) > 1:
        raise InputError("the files count time in different calendars. Convert them to one.")
    return xr.CFTimeIndex(np.concatenate(parts)) if isinstance(parts[0], xr.CFTimeIndex) else parts[0].append(parts[1:])
