"""Which variables of a dataset are series or fields, and how each is laid out."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from coverlab.readers import cf_space, cf_time, rotated_pole, selection
from coverlab.readers.cf_attributes import names, text
from coverlab.readers.request import Request, option
from coverlab_workers.errors import InputError, choices


class Unreadable(InputError):
    """A variable needs another key, or is not a series. Unless it was asked for, it is left out with a note."""


@dataclass(frozen=True)
class Layout:
    """A variable that has only time, space, dimensions of one entry, and those that `reductions` combine.

    `select` has the positions that were taken along other dimensions. It is `padded` if it is one of several runs of
    forecasts, where times that were never stored look like gaps.
    """

    dataset: xr.Dataset
    variable: xr.DataArray
    time: str
    select: dict[str, int]
    reductions: dict[str, str]
    padded: bool


def with_time(dataset: xr.Dataset, variables: Iterable[Any]) -> xr.Dataset:
    """A file for one moment gets that moment as a dimension of those fields. Their values are left out."""
    if (time := cf_time.scalar_time(dataset)) is None:
        return dataset
    moment = xr.Variable(time, dataset[time].values[None], dataset[time].attrs)
    bounds = [name for name in names(dataset[time], "bounds") if name in dataset.data_vars]
    dataset = dataset.drop_vars(time)
    expanded: dict[str, Any] = {name: dataset[name].expand_dims(time) for name in bounds}
    for name in (name for name in variables if cf_space.dimensions(dataset, dataset[name])):
        each = dataset.variables[name]
        blank = np.broadcast_to(np.zeros((), each.dtype), (1, *each.shape))
        expanded[name] = xr.Variable((time, *each.dims), blank, each.attrs, each.encoding)
    return dataset.assign(expanded).assign_coords({time: moment})


def data_variables(dataset: xr.Dataset, time: str | None) -> Iterator[str]:
    """The variables that may hold data over time, as opposed to describing the grid."""
    keys = ("bounds", "climatology", "cell_measures")
    helpers = {name for each in dataset.variables.values() for key in keys for name in names(each, key)}
    for name, variable in dataset.data_vars.items():
        if name in helpers or name == time or re.search(r"(^|_)(bnds|bounds?|vertices)($|_)", str(name)):
            continue
        if _are_corners(dataset, variable, time):
            continue
        if variable.dtype.kind not in "SUO" and not cf_time.gives_times(dataset, variable):
            space = cf_space.dimensions(dataset, variable)
            if cf_time.dimensions(dataset, variable, time) or (space and set(variable.dims) - space):
                yield str(name)


def _are_corners(dataset: xr.Dataset, variable: xr.DataArray, time: str | None) -> bool:
    """Tell whether it holds latitudes or longitudes that do not change with time, as corners do under any name."""
    is_place = re.fullmatch(r"degrees?_?(n|north|e|east)", text(variable, "units"))
    return bool(is_place) and not cf_time.dimensions(dataset, variable, time)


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
        return [_layout(dataset, name, request, positions, reductions, padded=False)]
    count = dataset.sizes[runs]
    return [
        _layout(dataset.isel({runs: i}), name, request, positions | {runs: i}, reductions, padded=count > 1)
        for i in range(count)
    ]


def _layout(
    dataset: xr.Dataset,
    name: str,
    request: Request,
    positions: dict[str, int],
    reductions: dict[str, str],
    *,
    padded: bool,
) -> Layout:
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
    return Layout(dataset, variable, dated[0], positions, reductions, padded)
