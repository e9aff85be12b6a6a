"""The cells of a netCDF variable: a latitude-longitude grid, or any other that gives each cell's place."""

import numpy as np
import xarray as xr

from coverlab_workers.arrays import Floats, Ints
from coverlab_workers.errors import InputError
from coverlab_workers.geography import Cells
from coverlab_workers.packing import decimal, unpack

_AXES = {"latitude": ("lat", "north"), "longitude": ("lon", "east")}


def coordinates(dataset: xr.Dataset, variable: xr.DataArray) -> list[xr.DataArray]:
    """Its latitude and longitude, or nothing."""
    usable = [
        dataset[name] for name, each in dataset.variables.items() if each.dims and set(each.dims) <= set(variable.dims)
    ]
    found = []
    for axis, (short, way) in _AXES.items():
        units = (f"degrees_{way}", f"degree_{way}", f"degrees_{way[0]}", f"degree_{way[0]}")
        for each in usable:
            declared = each.attrs.get("standard_name") == axis or str(each.attrs.get("units")).lower() in units
            if each.name != variable.name and (declared or str(each.name).lower() in (axis, short)):
                found.append(each)
                break
    return found if len(found) == 2 else []


def cells(dataset: xr.Dataset, variable: xr.DataArray) -> tuple[Cells, dict[str, Ints]]:
    """The cells, and the position of each along the dimensions of space."""
    latitude, longitude = coordinates(dataset, variable)
    lats, lons = (decimal(unpack(each.values, _packing(each))) for each in (latitude, longitude))
    if (np.abs(lats) > 90.001).any():
        raise InputError(f"{latitude.name} runs to {np.nanmax(np.abs(lats)):g}, so it is no latitude in degrees.")
    grids = xr.broadcast(latitude.copy(data=lats), longitude.copy(data=lons))
    names, shape = grids[0].dims, grids[0].shape
    usable, areas = np.isfinite(grids[0].values + grids[1].values), np.full(shape, np.nan)
    if latitude.ndim == longitude.ndim == 1 and len(names) == 2:
        # A map's last column often repeats its first, a turn later.
        once = np.abs(lons - lons.min() - 360) > 1e-6
        usable &= once
        spans = _spans(dataset, longitude)
        widths = _widths(lons[once]) if spans is None else np.abs((np.diff(spans)[once, 0] + 180) % 360 - 180)
        edges = _spans(dataset, latitude)
        edges = np.column_stack([(middles := _edges(lats))[:-1], middles[1:]]) if edges is None else edges
        areas[:, once] = np.outer(
            np.abs(np.diff(np.sin(np.radians(edges.clip(-90, 90))))), np.where(widths, widths, 360)
        )
    elif (measure := str(variable.attrs.get("cell_measures")).partition("area:")[2].split()[:1]) and measure[
        0
    ] in dataset:
        areas = unpack(dataset[measure[0]].transpose(*names).values, _packing(dataset[measure[0]]))
    where = np.nonzero(usable)
    found = Cells(grids[0].values[where], grids[1].values[where], areas[where])
    return found, dict(zip(map(str, names), where, strict=True))


def _packing(variable: xr.DataArray) -> dict[str, object]:
    return {str(key): value for key, value in variable.attrs.items() if not str(key).startswith("valid_")}


def _spans(dataset: xr.Dataset, coordinate: xr.DataArray) -> Floats | None:
    name = coordinate.attrs.get("bounds")
    given = name in dataset.variables and dataset[name].shape == (coordinate.size, 2)
    return dataset[name].values.astype(float) if given else None


def _edges(centres: Floats) -> Floats:
    if centres.size == 1:
        return centres + np.array([-0.5, 0.5])
    middles = (centres[1:] + centres[:-1]) / 2
    return np.concatenate([[2 * centres[0] - middles[0]], middles, [2 * centres[-1] - middles[-1]]])


def _widths(lons: Floats) -> Floats:
    """A regional grid may be stored in two pieces, so it starts after its widest gap."""
    order = np.argsort(lons % 360)
    around = lons[order] % 360
    order = np.roll(order, -1 - np.diff(around, append=around[0] + 360).argmax())
    widths = np.empty(lons.size)
    widths[order] = np.diff(_edges((lons[order] - lons[order[0]]) % 360))
    return widths
