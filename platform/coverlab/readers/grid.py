"""Latitude-longitude grids in netCDF or Zarr."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from coverlab.readers.request import Request, require
from coverlab_workers import limits
from coverlab_workers.arrays import Floats, Ints
from coverlab_workers.errors import InputError
from coverlab_workers.panel import Panel
from coverlab_workers.timeaxis import TimeAxis, regularise

_AXES = {"latitude": ("lat", "degrees_north"), "longitude": ("lon", "degrees_east")}


def read(path: Path, request: Request) -> dict[str, Panel]:
    try:
        with warnings.catch_warnings(action="ignore"):
            dataset = xr.open_dataset(path, engine="zarr" if path.is_dir() else "netcdf4", decode_timedelta=False)
        with dataset:
            _require_whole(path, dataset)
            return panels(dataset, request)
    except InputError:
        raise
    except (OSError, ValueError, RuntimeError, KeyError) as error:
        kind = "a Zarr group" if path.is_dir() else "netCDF"
        raise InputError(f"this cannot be read as {kind}: {str(error).split('. ')[0]}.") from None


def _require_whole(path: Path, dataset: xr.Dataset) -> None:
    """The library reads the missing end of a classic netCDF file as zeros."""
    if path.is_file():
        with path.open("rb") as file:
            classic = file.read(3) == b"CDF"
        held = (each.size * np.dtype(each.encoding.get("dtype", "i1")).itemsize for each in dataset.variables.values())
        if classic and path.stat().st_size < sum(held):
            raise InputError("the file is cut short: it is smaller than its variables. Copy it again.")


def panels(data: xr.Dataset | xr.DataArray, request: Request) -> dict[str, Panel]:
    if request.series:
        raise InputError("`series` is for tables, and this is a grid. Remove it.")
    dataset = data if isinstance(data, xr.Dataset) else data.to_dataset(name=data.name or "value")
    present = [str(name) for name in dataset.data_vars]
    names = [require("variable", name, present) for name in request.variables or ()]
    names = names or [name for name in present if _is_a_field(dataset[name])]
    if not names:
        raise InputError("no variable has a time, a latitude and a longitude.")
    return {name: _panel(dataset[name], request) for name in names}


def _is_a_field(variable: xr.DataArray) -> bool:
    placed = all(_find(variable, axis) for axis in _AXES) and variable.ndim >= 3
    return variable.dtype.kind in "fiu" and (placed or (variable.ndim == 1 and _dated(variable) != []))


def _find(variable: xr.DataArray, axis: str) -> str | None:
    short, units = _AXES[axis]
    for name in map(str, variable.dims):
        if name in variable.coords:
            attributes = variable[name].attrs
            by_attributes = attributes.get("standard_name") == axis or attributes.get("units") == units
            if by_attributes or name.lower() in (axis, short):
                return name
    return None


def _dated(variable: xr.DataArray) -> list[str]:
    return [str(name) for name in variable.dims if variable[name].dtype.kind == "M" or str(name).lower() == "time"]


def _panel(variable: xr.DataArray, request: Request) -> Panel:
    name = str(variable.name)
    if variable.dtype.kind not in "fiu":
        raise InputError(f"{name} does not hold numbers.")
    time, axis, positions = _time_axis(variable, request.time)
    latitude, longitude = (_find(variable, each) for each in _AXES)
    kept = (time, latitude, longitude) if latitude and longitude else (time,)
    for dimension, size in variable.sizes.items():
        if dimension not in kept and size > 1:
            raise InputError(
                f"{name} has a dimension {dimension!r} of size {size}, and a grid has only time, latitude and "
                "longitude. Select one position along it first."
            )
    variable = variable.squeeze([each for each in variable.dims if each not in kept]).transpose(*kept)
    if not (latitude and longitude):
        if request.box:
            raise InputError(f"{name} has no latitude and longitude, so it has no box. Remove `box`.")
        return Panel.of({name: (0, _load(variable, positions)[0])}, axis)

    # Through text, so that a single-precision 0.1 is 0.1.
    lats, lons = (variable[each].values.astype(str).astype(float) for each in (latitude, longitude))
    rows, columns = _select(lats, lons, request.box)
    cells = _load(variable.isel({latitude: rows, longitude: columns}), positions)
    if request.mean:
        weights = np.outer(_heights(lats)[rows], _widths(lons)[columns]).reshape(-1, 1)
        with np.errstate(invalid="ignore"):
            mean = np.nansum(cells * weights, axis=0) / (~np.isnan(cells) * weights).sum(axis=0)
        return Panel.of({"mean": (0, mean)}, axis)
    places = np.array([(lat, lon) for lat in lats[rows] for lon in lons[columns]])
    series = {_cell_name(*place): (0, values) for place, values in zip(places, cells, strict=True)}
    if len(series) < len(places):
        raise InputError(f"{name} has the same latitude or longitude twice. Drop the repeated one.")
    return Panel.of(series, axis, places)


def _time_axis(variable: xr.DataArray, asked: str | None) -> tuple[str, TimeAxis, Ints]:
    dimensions = [str(each) for each in variable.dims]
    found = [require("dimension", asked, dimensions)] if asked else _dated(variable)
    if len(found) != 1 or not variable.size:
        raise InputError(f"{variable.name} needs one time dimension with data. Name it with `time`: {dimensions}.")
    times = variable[found[0]].to_index()
    if not isinstance(times, pd.DatetimeIndex) and times.dtype.kind not in "iu":
        raise InputError(
            f"the times of {variable.name} are neither dates of the standard calendar nor whole numbers. "
            "Convert them first, for instance with xarray's convert_calendar."
        )
    axis, positions = regularise(times)
    if (again := pd.Index(positions).duplicated()).any():
        raise InputError(f"the time {times[again][0]} appears twice. Drop one.")
    return found[0], axis, positions


def _select(lats: Floats, lons: Floats, box: tuple[float, ...] | None) -> tuple[Ints, Ints]:
    """The box runs eastwards from its west edge, so it may cross any meridian, in either convention."""
    south, north, west, east = box or (-90, 90, 0, 360)
    rows = np.flatnonzero((lats >= south) & (lats <= north))
    span = 360 if east - west >= 360 else (east - west) % 360
    columns = np.flatnonzero(np.round(lons - west, 9) % 360 <= span + 1e-9)
    if not (rows.size and columns.size):
        lat = lats[np.abs(lats - (south + north) / 2).argmin()]
        lon = lons[np.abs((lons - west - span / 2 + 180) % 360 - 180).argmin()]
        raise InputError(
            f"the box [{south:g}, {north:g}, {west:g}, {east:g}] (south, north, west, east) holds no cell's "
            f"centre. The nearest is at latitude {lat:g}, longitude {lon:g}; the grid spans latitudes "
            f"{lats.min():g} to {lats.max():g} and longitudes {lons.min():g} to {lons.max():g}."
        )
    return rows, columns


def _load(variable: xr.DataArray, positions: Ints) -> Floats:
    """A row for each cell, on the regular time axis."""
    cells, length = variable.size // len(variable), int(positions.max()) + 1
    if cells * length > limits.DATA_VALUES:
        raise InputError(
            f"{variable.name} has {cells * length:,} values, and the limit is {limits.DATA_VALUES:,}. Give a "
            "smaller `box`."
        )
    values = np.full((cells, length), np.nan)
    values[:, positions] = variable.values.reshape(len(variable), cells).T
    if np.isinf(values).any():
        raise InputError(f"{variable.name} has infinite values. Mark them as missing.")
    return values


def _edges(centres: Floats) -> Floats:
    if centres.size == 1:
        return centres + np.array([-0.5, 0.5])
    middles = (centres[1:] + centres[:-1]) / 2
    return np.concatenate([[2 * centres[0] - middles[0]], middles, [2 * centres[-1] - middles[-1]]])


def _heights(lats: Floats) -> Floats:
    return np.abs(np.diff(np.sin(np.radians(np.clip(_edges(lats), -90, 90)))))


def _widths(lons: Floats) -> Floats:
    """A regional grid may be stored in two pieces, so it starts after its widest gap."""
    order = np.argsort(lons % 360)
    around = lons[order] % 360
    order = np.roll(order, -1 - np.diff(around, append=around[0] + 360).argmax())
    widths = np.empty(lons.size)
    widths[order] = np.diff(_edges((lons[order] - lons[order[0]]) % 360))
    return widths


def _cell_name(latitude: Any, longitude: Any) -> str:
    """The same in either convention of longitude, since it names the cell's random stream."""
    east = round((longitude + 180) % 360 - 180, 6)
    return f"{abs(latitude):.9g}{'S' if latitude < 0 else 'N'} {abs(east):.9g}{'W' if east < 0 else 'E'}"
