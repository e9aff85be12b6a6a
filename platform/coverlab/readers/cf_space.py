"""Where a variable's cells are: on a latitude-longitude grid, or on any other that gives each cell's coordinates."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from coverlab.readers.cf_attributes import names, packing, text
from coverlab_workers.arrays import Floats, Ints
from coverlab_workers.data.grids import CELL
from coverlab_workers.data.packing import decimal, unpack
from coverlab_workers.errors import InputError, note

_AXES = {"latitude": ("lat", "n(orth)?"), "longitude": ("lon", "e(ast)?")}
_RADIANS = re.compile(r"rad(ian)?s?([ _]?(n|north|e|east))?")


@dataclass(frozen=True)
class Coordinates:
    """The two coordinates as the file has them, and their degrees over all the dimensions of space."""

    latitude: xr.DataArray
    longitude: xr.DataArray
    dimensions: tuple[str, ...]
    latitudes: Floats
    longitudes: Floats

    @property
    def is_regular(self) -> bool:
        return self.latitude.ndim == self.longitude.ndim == 1 and len(self.dimensions) == 2


def candidates(dataset: xr.Dataset, variable: xr.DataArray, axis: str) -> dict[str, tuple[bool, ...]]:
    """The variables that may be its latitude or longitude, each with a rank: the highest is the likeliest."""
    short, way = _AXES[axis]
    found: dict[str, tuple[bool, ...]] = {}
    corners = {name for each in dataset.variables.values() for name in names(each, "bounds")}
    for name, each in dataset.variables.items():
        if name == variable.name or name in corners or not each.dims or not set(each.dims) <= set(variable.dims):
            continue
        word, units, standard = str(name).lower(), text(each, "units"), text(each, "standard_name")
        declared = standard == axis or bool(re.fullmatch(rf"(deg(ree)?|rad(ian)?)s?[ _]?{way}", units))
        is_axis, listed = each.dims == (name,), name in names(variable, "coordinates")
        angle = not units or units.startswith(("deg", "rad"))
        alike = _resembles(word, axis) and not is_axis and (name in dataset.coords or each.ndim < variable.ndim)
        hinted = angle and (alike or text(each, "long_name") == axis or word in (f"{short}s", axis[:4]))
        sure = declared or word in (axis, short)
        rotated = standard == f"grid_{axis}" or (word == f"r{short}" and poles(dataset))
        if not rotated and each.dtype.kind in "fiu" and (sure or hinted):
            found[str(name)] = (listed and (sure or each.ndim > 1), sure, declared, listed, is_axis)
    return found


def poles(dataset: xr.Dataset) -> list[str]:
    """The grid mappings that rotate the pole."""
    keys = {"grid_north_pole_latitude", "grid_north_pole_longitude"}
    return [str(name) for name, each in dataset.variables.items() if keys <= each.attrs.keys()]


def _resembles(name: str, axis: str) -> bool:
    """Such as TLAT, nav_lat, lat_rho or latCell. A rotated grid's rlat does not."""
    return bool(re.fullmatch(rf"([a-z]+_|[a-qs-z])?({axis}|{axis[:3]}g?)([_\d]\w*|cell|edge|vertex)?", name, re.I))


def dimensions(dataset: xr.Dataset, variable: xr.DataArray) -> set[str]:
    """The dimensions of its latitude and longitude, if it has both."""
    found = [candidates(dataset, variable, axis) for axis in _AXES]
    best = [max(each, key=each.__getitem__) for each in found] if all(found) else []
    return {str(dimension) for name in best for dimension in dataset.variables[name].dims}


def coordinates(dataset: xr.Dataset, variable: xr.DataArray, time: str | None = None) -> Coordinates | None:
    if not dimensions(dataset, variable):
        return None
    latitude, longitude = (without_time(_coordinate(dataset, variable, axis), time) for axis in _AXES)
    if not latitude.dims or not longitude.dims:
        return None
    lats, lons = degrees(latitude, latitude), degrees(longitude, longitude)
    if (np.abs(lats) > 90.001).any():
        raise InputError(f"{latitude.name} runs to {np.nanmax(np.abs(lats)):g}, so it is not a latitude in degrees.")
    if (np.abs(lons) > 720).any():
        raise InputError(f"{longitude.name} runs to {np.nanmax(np.abs(lons)):g}, so it is not a longitude in degrees.")
    if (units := text(latitude, "units")) in ("m", "km", "meter", "meters", "metre", "metres"):
        raise InputError(
            f"{latitude.name} is in {units}, so it is not a latitude. Add the cells' coordinates in degrees."
        )
    both = f"{latitude.name} and {longitude.name}"
    if not text(latitude, "units") and not text(longitude, "units"):
        _check_for_radians(both, lats[np.isfinite(lats)], lons[np.isfinite(lons)])
    if latitude.dims != longitude.dims and set(names(variable, "grid_mapping")) & set(poles(dataset)):
        # Regridding leaves that attribute behind, so it does not prove that the coordinates are rotated.
        message = f"{variable.name} has a rotated pole, but {both} are read as true coordinates."
        cure = "If they are rotated, give them the standard names grid_latitude and grid_longitude."
        note(f"{message} {cure}")
    grids = xr.broadcast(xr.DataArray(lats, dims=latitude.dims), xr.DataArray(lons, dims=longitude.dims))
    return Coordinates(latitude, longitude, tuple(map(str, grids[0].dims)), grids[0].values, grids[1].values)


def degrees(angles: xr.DataArray, coordinate: xr.DataArray) -> Floats:
    """The degrees of a coordinate or of its bounds, which have its units unless they state their own."""
    values = unpack(angles.values, packing(angles))
    if not _RADIANS.fullmatch(text(angles, "units") or text(coordinate, "units")):
        return decimal(values)
    return np.degrees(values).round(4 if angles.dtype == np.float32 else 9)


def bounds_of(dataset: xr.Dataset, coordinate: xr.DataArray) -> xr.DataArray | None:
    """Give the edges or the corners of a coordinate's cells. Those that do not enclose them are set aside."""
    bounds = dataset.get(next(iter(names(coordinate, "bounds")), None))
    if bounds is None or not set(coordinate.dims) < set(bounds.dims):
        return None
    if not _enclose(bounds, coordinate):
        note(f"the bounds {bounds.name} do not enclose the cells of {coordinate.name}, and are set aside.")
        return None
    return bounds


def _enclose(bounds: xr.DataArray, coordinate: xr.DataArray) -> bool:
    """Tell whether the cells have a width, and lie no more than that width from their centres."""
    centres = degrees(coordinate, coordinate).reshape(-1, 1)
    edges = degrees(bounds.transpose(*coordinate.dims, ...), coordinate).reshape(centres.size, -1)
    offsets = (edges - centres + 180) % 360 - 180
    low, high = np.fmin.reduce(offsets, axis=1), np.fmax.reduce(offsets, axis=1)
    is_near = (high > low) & (np.maximum(low, -high) <= high - low)
    is_circle = np.isclose(np.ptp(edges, axis=1), 360)
    is_pole = np.isclose(np.abs(edges), 90).all(axis=1) & np.isclose(np.abs(centres[:, 0]), 90)
    encloses = (is_near | is_circle | is_pole)[np.isfinite(centres[:, 0])]
    # Models leave nonsense in the corners of cells that they do not use, such as an ocean's cells on land.
    return bool(encloses.all() if edges.shape[1] == 2 else 2 * encloses.sum() > encloses.size)


def _coordinate(dataset: xr.Dataset, variable: xr.DataArray, axis: str) -> xr.DataArray:
    ranks, variables = candidates(dataset, variable, axis), dataset.variables
    best = max(ranks, key=ranks.__getitem__)
    same = [name for name in ranks if name == best or variables[name].broadcast_equals(variables[best])]
    if rivals := [name for name in ranks if ranks[name] == ranks[best] and name not in same]:
        raise InputError(
            f"both {best} and {rivals[0]} could be the {axis} of {variable.name}. Name its own latitude and longitude, "
            "and no others, in its attribute `coordinates`."
        )
    absent = [x for x in names(variable, "coordinates") if _resembles(x, axis) and x not in dataset.variables]
    if absent and best not in (*names(variable, "coordinates"), *variable.dims):
        note(f"{absent[0]}, the {axis} of {variable.name}, is not in the data, so {best} is used.")
    return dataset[next(name for name in same if ranks[name][1] >= ranks[best][1])]


def without_time(coordinate: xr.DataArray, time: str | None) -> xr.DataArray:
    """WRF repeats the coordinates at every time, and joining files may do that to the areas too."""
    if time is None or time not in coordinate.dims:
        return coordinate
    first = coordinate.isel({time: 0})
    if not all(first.variable.equals(coordinate.variable.isel({time: i})) for i in range(1, coordinate.sizes[time])):
        raise InputError(f"{coordinate.name} changes with time. Give each cell one value of it.")
    return first


def _check_for_radians(both: str, lats: Floats, lons: Floats) -> None:
    """Small angles with no units are degrees only if they are round ones, in whole seconds of arc."""
    angles = np.concatenate([lats, lons])
    if (np.abs(lats) > np.pi / 2 + 1e-6).any() or (np.abs(lons) > 2 * np.pi + 1e-6).any() or not (angles % 1).any():
        return
    doubt = f"{both} have no units, and are small enough to be radians."
    cure = "Give them the units 'radian', or 'degrees_north' and 'degrees_east'."
    if not np.allclose(3600 * angles, np.round(3600 * angles), rtol=0, atol=0.02):
        raise InputError(f"{doubt} {cure}")
    note(f"{doubt} They are read as degrees. {cure}")


def layout(dataset: xr.Dataset, variable: xr.DataArray, grid: Coordinates, positions: tuple[Ints, ...]) -> xr.Dataset:
    """What a result needs in order to lie on this grid, for the rows and columns that have cells at those positions."""
    used = [np.unique(each, return_inverse=True) for each in positions]
    numbers = np.full([each[0].size for each in used], -1)
    numbers[tuple(each[1] for each in used)] = np.arange(positions[0].size)
    axes = [
        each for name in grid.dimensions if name in dataset.variables and (each := dataset[name]).dtype.kind in "fiu"
    ]
    keys = ("standard_name", "long_name", "units", "axis")
    coordinates: dict[Any, Any] = {
        each.name: (
            each.dims,
            decimal(unpack(each.values, packing(each))),
            {k: each.attrs[k] for k in keys if k in each.attrs},
        )
        for each in axes
    }
    for name, own in dataset.variables.items():  # such as the names of stations
        if own.dtype.kind in "SUO" and own.ndim == 1 and own.dims[0] in grid.dimensions:
            texts = [x.decode(errors="replace") if isinstance(x, bytes) else str(x) for x in own.values]
            coordinates[name] = (own.dims, np.array(texts))
    others: dict[str, Any] = {}
    for each, axis, way in ((grid.latitude, "latitude", "north"), (grid.longitude, "longitude", "east")):
        attributes = {"standard_name": axis, "units": f"degrees_{way}"}
        bounds = bounds_of(dataset, each)
        if bounds is not None and bounds.ndim == each.ndim + 1:
            others[str(bounds.name)], attributes["bounds"] = (bounds.dims, degrees(bounds, each)), str(bounds.name)
        coordinates[each.name] = (each.dims, degrees(each, each), attributes)
    mapping = [name for name in names(variable, "grid_mapping")[:1] if name in dataset.variables]
    others |= {
        name: ((), np.int32(0), {k: x for k, x in dataset[name].attrs.items() if k[0] != "_"}) for name in mapping
    }
    found = xr.Dataset(others, coordinates).isel(
        {name: each[0] for name, each in zip(grid.dimensions, used, strict=True)}
    )
    return found.assign({CELL: (grid.dimensions, numbers, {"grid_mapping": mapping[0]} if mapping else {})})
