"""Which variables of a dataset are series or fields, and how each is laid out."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from coverlab.readers import cf_space, cf_time, missing_codes, rotated_pole, selection
from coverlab.readers.cf_attributes import names
from coverlab.readers.request import Request, option
from coverlab_workers.arrays import Floats, Ints
from coverlab_workers.data.packing import unpack
from coverlab_workers.errors import InputError, choices


class Unreadable(InputError):
    """A variable needs another key, or is not a series. Unless it was asked for, it is left out with a note."""


@dataclass(frozen=True)
class Layout:
    """A variable that has only time, space, dimensions of one entry, and those that `reductions` combine.

    It is `padded` if it is one of several runs of forecasts, where times that were never stored look like gaps.
    """

    dataset: xr.Dataset
    variable: xr.DataArray
    time: str
    reductions: dict[str, str]
    padded: bool
    missing: tuple[Any, ...] | None

    def load(self, where: dict[str, Ints]) -> Floats:
        """A row for each cell, from its position along each dimension of space."""
        return self._combined(self.variable, where, list(self.reductions.items()))

    def _combined(self, variable: xr.DataArray, where: dict[str, Ints], reductions: list[tuple[str, str]]) -> Floats:
        if not reductions:
            values = _load(variable, self.time, where)
            missing_codes.mask(str(variable.name), values, self.missing)
            return values
        *earlier, (dimension, how) = reductions
        count = variable.sizes[dimension]
        layers = (self._combined(variable.isel({dimension: i}), where, earlier) for i in range(count))
        return selection.combine(str(variable.name), dimension, how, layers)


def with_time(dataset: xr.Dataset) -> xr.Dataset:
    """A file for one moment gets that moment as a dimension of its fields."""
    if (time := cf_time.scalar_time(dataset)) is None:
        return dataset
    bounds = names(dataset[time], "bounds")
    moment = xr.Variable(time, dataset[time].values[None], dataset[time].attrs)
    dataset = dataset.drop_vars(time)
    dated = [name for name in dataset.data_vars if name in bounds or cf_space.dimensions(dataset, dataset[name])]
    expanded = {name: dataset[name].expand_dims(time) for name in dated}
    for name, variable in expanded.items():
        variable.encoding = dataset[name].encoding
    return dataset.assign(expanded).assign_coords({time: moment})


def data_variables(dataset: xr.Dataset, time: str | None) -> Iterator[str]:
    """The variables that may hold data over time, as opposed to describing the grid."""
    keys = ("bounds", "climatology", "cell_measures")
    helpers = {name for each in dataset.variables.values() for key in keys for name in names(each, key)}
    for name, variable in dataset.data_vars.items():
        if name in helpers or name == time or re.search(r"(^|_)(bnds|bounds?|vertices)($|_)", str(name)):
            continue
        if variable.dtype.kind not in "SUO" and not cf_time.gives_times(dataset, variable):
            space = cf_space.dimensions(dataset, variable)
            if cf_time.dimensions(dataset, variable, time) or (space and set(variable.dims) - space):
                yield str(name)


def layouts(dataset: xr.Dataset, name: str, request: Request) -> list[Layout]:
    """One, or else one for each run of forecasts."""
    dataset = rotated_pole.with_true_coordinates(dataset, name)
    variable, select = dataset[name], request.select or {}
    if variable.dtype.kind not in "fiu":
        raise Unreadable(f"{name} does not hold numbers. Convert it to them.")
    space, dated = cf_space.dimensions(dataset, variable), cf_time.dimensions(dataset, variable, request.time)
    for key in select:
        if [key] == dated:
            raise InputError(f"select: {key} is the time of {name}. Use `since` and `until` for it.")
        if key in space:
            raise InputError(f"select: {key} runs over the cells of {name}. Use `box` or `reduce` for them.")
    positions, reductions = selection.resolve(dataset, variable, select)
    for latitude in cf_space.candidates(dataset, variable, "latitude"):
        if reductions.get(latitude) == "mean":
            raise InputError(f"select: a mean along {latitude} would not be weighted by area. Give one of its values.")
    dataset = dataset.isel(positions) if positions else dataset
    runs = cf_time.run_dimension(dataset, dataset[name])
    if runs is None or reductions.keys() & dataset["valid_time"].dims:
        return [_layout(dataset, name, request, reductions, padded=False)]
    count = dataset.sizes[runs]
    return [_layout(dataset.isel({runs: i}), name, request, reductions, padded=count > 1) for i in range(count)]


def _layout(dataset: xr.Dataset, name: str, request: Request, reductions: dict[str, str], *, padded: bool) -> Layout:
    variable = dataset[name]
    space = cf_space.dimensions(dataset, variable)
    dated = [each for each in cf_time.dimensions(dataset, variable, request.time) if each not in reductions]
    if not variable.size:
        raise Unreadable(f"{name} has no values.")
    if request.time and not dated:
        raise Unreadable(f"{name} has no dimension {request.time!r}. {choices(request.time, variable.dims)}")
    if len(dated) != 1:
        others = dated or [str(each) for each in variable.dims if each not in space]
        cure = f" If {others[0]} is its time, give {option(time=others[0])}." if others else ""
        raise Unreadable(f"{name} needs one time dimension, and has {len(dated)} among {list(variable.dims)}.{cure}")
    further = [str(x) for x, size in variable.sizes.items() if size > 1 and x not in (*dated, *space, *reductions)]
    if further:
        select = (request.select or {}) | {each: selection.suggestion(dataset, each) for each in further}
        cure = option(select=select) if request.variables else option(variable=name, select=select)
        sizes = " and ".join(f"a dimension {each!r} of size {variable.sizes[each]}" for each in further)
        values = " ".join(selection.describe(dataset, each) for each in further)
        raise Unreadable(f"{name} has {sizes}. {values} Choose with `select`, as in {cure}.")
    if not space - set(dated) and (request.box or request.fill) and not request.beside:
        raise Unreadable(f"{name} has no latitude and longitude. Remove `{'box' if request.box else 'fill'}`.")
    return Layout(dataset, variable, dated[0], reductions, padded, request.table.missing)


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
