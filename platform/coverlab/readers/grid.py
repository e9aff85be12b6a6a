"""Grids that follow the CF conventions: netCDF files, a Zarr folder, or an xarray object."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from coverlab.readers import cf_space, cf_time
from coverlab.readers.files import named
from coverlab.readers.request import Request, require, require_room
from coverlab_workers.arrays import Floats, Ints
from coverlab_workers.errors import InputError
from coverlab_workers.fields import Field
from coverlab_workers.geography import Cells, in_box
from coverlab_workers.packing import unpack
from coverlab_workers.panel import Panel
from coverlab_workers.timeaxis import regularise


@dataclass(frozen=True)
class _Part:
    """What one file has of a variable. `values` is by cell and time; a plain series has one row and no cells."""

    origin: str
    times: pd.Index
    values: Floats
    cells: Cells | None
    units: str | None


def read(paths: list[Path], request: Request) -> dict[str, Panel]:
    """The files may divide the times, the variables, or both."""
    gathered = _Gathered(request)
    for path in paths:
        with named(path):
            try:
                with warnings.catch_warnings(action="ignore"):
                    engine = "zarr" if path.is_dir() else "netcdf4"
                    raw = {"mask_and_scale": False, "decode_times": False, "decode_timedelta": False}
                    dataset = xr.open_dataset(path, engine=engine, **raw)  # type: ignore[arg-type]
                with dataset:
                    _require_whole(path, dataset)
                    gathered.add(dataset, path.name)
            except InputError:
                raise
            except (OSError, ValueError, RuntimeError, KeyError) as error:
                kind = "a Zarr group" if path.is_dir() else "netCDF"
                raise InputError(f"this cannot be read as {kind}: {str(error).split('. ')[0]}.") from None
    return gathered.panels()


def panels(data: xr.Dataset | xr.DataArray, request: Request) -> dict[str, Panel]:
    gathered = _Gathered(request)
    gathered.add(data if isinstance(data, xr.Dataset) else data.to_dataset(name=data.name or "value"), "the data")
    return gathered.panels()


def _require_whole(path: Path, dataset: xr.Dataset) -> None:
    """The library reads the missing end of a classic netCDF file as zeros."""
    if path.is_file():
        with path.open("rb") as file:
            classic = file.read(3) == b"CDF"
        held = (each.size * np.dtype(each.encoding.get("dtype", "i1")).itemsize for each in dataset.variables.values())
        if classic and path.stat().st_size < sum(held):
            raise InputError("the file is cut short: it is smaller than its variables. Copy it again.")


class _Gathered:
    def __init__(self, request: Request) -> None:
        if request.series:
            raise InputError("`series` is for tables, and this is a grid. Remove it.")
        self._request = request
        self._present: dict[str, None] = {}
        self._parts: dict[str, list[_Part]] = {}
        self._held = 0

    def add(self, dataset: xr.Dataset, origin: str) -> None:
        moments = [name for name in dataset.variables if not dataset[name].dims and cf_time.is_time(dataset[name])]
        if moments and not any(cf_time.is_time(dataset[name]) for name in dataset.dims):
            dataset = _along(dataset, "time" if "time" in moments else str(moments[0]))
        present = [str(name) for name in dataset.data_vars]
        self._present |= dict.fromkeys(present)
        wanted = self._request.variables or _fields(dataset)
        for name in (name for name in wanted if name in present):
            self._parts.setdefault(name, []).append(self._part(dataset, dataset[name], origin))

    def panels(self) -> dict[str, Panel]:
        names = [require("variable", name, list(self._present)) for name in self._request.variables or self._parts]
        if not names:
            raise InputError("no variable has a time, a latitude and a longitude.")
        return {name: self._panel(name, self._parts.pop(name)) for name in names}

    def _part(self, dataset: xr.Dataset, variable: xr.DataArray, origin: str) -> _Part:
        name, request = variable.name, self._request
        if variable.dtype.kind not in "fiu":
            raise InputError(f"{name} does not hold numbers.")
        time = cf_time.dimension(variable, request.time)
        cells: Cells | None = None
        where: dict[str, Ints] = {}
        if cf_space.coordinates(dataset, variable):
            cells, where = cf_space.cells(dataset, variable)
            inside = in_box(cells, request.box)
            cells, where = cells.take(inside), {dimension: each[inside] for dimension, each in where.items()}
        elif (request.box or request.fill) and not request.beside:
            raise InputError(f"{name} has no latitude and longitude. Remove `{'box' if request.box else 'fill'}`.")
        if time in where:
            raise InputError(f"the latitude or longitude of {name} changes with time. Give each cell one place.")
        for dimension, size in variable.sizes.items():
            if dimension not in (time, *where) and size > 1:
                raise InputError(
                    f"{name} has a dimension {dimension!r} of size {size}, and a grid has only time, latitude and "
                    "longitude. Select one position along it first."
                )
        self._held += variable.sizes[time] * len(cells or [0])
        require_room(self._held)
        values = _load(variable, time, where)
        units = str(variable.attrs["units"]) if "units" in variable.attrs else None
        return _Part(origin, cf_time.times(dataset, time), values, cells, units)

    def _panel(self, name: str, parts: list[_Part]) -> Panel:
        first = parts[0]
        for part in parts[1:]:
            if (part.cells and part.cells.key) != (first.cells and first.cells.key):
                raise InputError(f"{name} is on different grids in {first.origin} and {part.origin}. Regrid one.")
            if part.units != first.units:
                raise InputError(f"{name} is in {first.units} in {first.origin}, but in {part.units} in {part.origin}.")
        times = cf_time.joined([part.times for part in parts])
        axis, positions = regularise(times)
        if (again := pd.Index(positions).duplicated()).any():
            origins = np.repeat([part.origin for part in parts], [part.times.size for part in parts])
            both = " and ".join(dict.fromkeys(origins[positions == positions[again][0]]))
            raise InputError(f"the time {axis.label(positions[again][0])} appears twice, in {both}. Drop one.")
        length = int(positions.max()) + 1
        require_room(len(first.values) * length)
        values = np.full((len(first.values), 1, length), np.nan)
        values[:, 0, positions] = np.concatenate([part.values for part in parts], axis=1)
        if first.cells is None:
            return Panel.of({name: (0, values[0, 0])}, axis, units=first.units)
        return self._request.panel(name, Field(values, first.cells), axis, first.units)


def _along(dataset: xr.Dataset, time: str) -> xr.Dataset:
    """A file for one moment, with that moment as a dimension of its fields."""
    moment = xr.Variable(time, dataset[time].values[None], dataset[time].attrs)
    dataset = dataset.drop_vars(time)
    fields = [name for name in dataset.data_vars if cf_space.coordinates(dataset, dataset[name])]
    return dataset.assign({name: dataset[name].expand_dims(time) for name in fields}).assign_coords({time: moment})


def _fields(dataset: xr.Dataset) -> list[str]:
    """The variables that can be read as they are; or, failing those, the ones that say why they cannot."""
    found = dict(_candidates(dataset))
    return [name for name, plain in found.items() if plain] or list(found)


def _candidates(dataset: xr.Dataset) -> Iterator[tuple[str, bool]]:
    for name, variable in dataset.data_vars.items():
        space = {each for coordinate in cf_space.coordinates(dataset, variable) for each in coordinate.dims}
        others = [each for each in variable.dims if each not in space]
        dated = cf_time.dimensions(variable)
        if variable.dtype.kind in "fiu" and ((space and others) or (variable.ndim == 1 and dated)):
            yield str(name), bool(dated) and all(variable.sizes[each] == 1 for each in others if each not in dated)


def _load(variable: xr.DataArray, time: str, where: dict[str, Ints]) -> Floats:
    """A row for each cell. Only the rows and columns that hold one are read."""
    needed = {dimension: np.unique(each, return_inverse=True) for dimension, each in where.items()}
    block = variable.squeeze([each for each in variable.dims if each not in (time, *where)])
    block = block.isel({dimension: each[0] for dimension, each in needed.items()}).transpose(*where, time)
    values = unpack(np.atleast_2d(block.values[tuple(each[1] for each in needed.values())]), _attributes(variable))
    if np.isinf(values).any():
        raise InputError(f"{variable.name} has infinite values. Mark them as missing.")
    return values


def _attributes(variable: xr.DataArray) -> dict[str, Any]:
    """Where xarray has already scaled the values, it has left the valid range in packed units."""
    attributes, encoding = dict(variable.attrs), variable.encoding
    if "scale_factor" in encoding or "add_offset" in encoding:
        scale, offset = encoding.get("scale_factor", 1), encoding.get("add_offset", 0)
        for key, margin in (("valid_min", -0.5), ("valid_max", 0.5), ("valid_range", np.array([-0.5, 0.5]))):
            if np.asarray(attributes.get(key)).dtype.kind in "iu" and scale > 0:
                attributes[key] = (attributes[key] + margin) * float(scale) + float(offset)
    return {str(key): value for key, value in attributes.items()}
