"""Grids that follow the CF conventions, as panels: netCDF or GRIB files, a Zarr folder, or an xarray object."""

import os
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from coverlab.readers import areas, cf_space, cf_time, grid_files, grid_variables, halo, time_codes
from coverlab.readers.files import named
from coverlab.readers.grid_variables import Layout, Unreadable
from coverlab.readers.request import Request, note, require_within_limit
from coverlab_workers.arrays import Floats
from coverlab_workers.data import netcdf
from coverlab_workers.data.fields import Field
from coverlab_workers.data.geography import Cells, in_box
from coverlab_workers.data.panel import Panel
from coverlab_workers.data.timeaxis import regularise
from coverlab_workers.errors import InputError, choices, listed

_MAX_NOTES = 3


@dataclass(frozen=True)
class _Part:
    """What one file has of a variable. `values` is by cell and time; a plain series has one row and no cells."""

    origin: str
    times: pd.Index
    values: Floats
    cells: Cells | None
    units: str | None


def read(kinds: dict[Path, str], request: Request) -> dict[str, Panel]:
    """From each file and its format. The files may divide the times, the variables, or both."""
    with netcdf.LOCK, ExitStack() as stack:
        opened = []
        for path, kind in kinds.items():
            with grid_files.reading(path, kind):
                opened += [(path, stack.enter_context(each)) for each in grid_files.datasets(path, kind)]
        reader = _GridReader(request, [dataset for _, dataset in opened])
        for path, dataset in opened:
            with grid_files.reading(path, kinds[path]):
                reader.add(dataset, path.name)
    return reader.panels()


def panels(data: xr.Dataset | xr.DataArray, request: Request) -> dict[str, Panel]:
    dataset = data if isinstance(data, xr.Dataset) else data.to_dataset(name=data.name or "value")
    if os.path.isfile(source := str(data.encoding.get("source"))):
        with named(source):
            netcdf.require_whole(Path(source))
    with netcdf.LOCK:  # its values may still be in a file
        reader = _GridReader(request, [dataset])
        reader.add(dataset, "the data")
    return reader.panels()


class _GridReader:
    def __init__(self, request: Request, datasets: list[xr.Dataset]) -> None:
        request.require_no_table(but="missing")
        if request.series:
            raise InputError("`series` is for tables, and this is a grid. Remove it.")
        dimensions = dict.fromkeys(name for each in datasets for name in each.dims)
        scalars = {name for each in datasets for name in each.coords if not each.variables[name].dims}
        for key, choice in (request.select or {}).items():
            # ERA5's newer files have joined their versions already, and only label each time with its own.
            joined = choice == "first-valid" and any(key in each.variables for each in datasets)
            if key not in dimensions and key not in scalars and not joined:
                raise InputError(f"select: no variable has a dimension {key!r}. {choices(key, dimensions)}")
        self._request, self._datasets = request, datasets
        self._parts: dict[str, list[_Part]] = {}
        self._left_out: dict[str, str] = {}
        self._values_read = 0

    def add(self, dataset: xr.Dataset, origin: str) -> None:
        dataset, request = grid_variables.with_time(dataset), self._request
        wanted = request.variables or grid_variables.data_variables(dataset, request.time)
        for name in (name for name in wanted if name in dataset.data_vars):
            try:
                layouts = grid_variables.layouts(dataset, name, request)
            except Unreadable as error:
                if request.variables:
                    raise
                self._left_out.setdefault(name, str(error))
                continue
            for layout in layouts:
                self._parts.setdefault(name, []).append(self._part(layout, origin))

    def panels(self) -> dict[str, Panel]:
        present = list(dict.fromkeys(str(name) for each in self._datasets for name in each.data_vars))
        names = list(self._request.variables or self._parts)
        if unknown := [name for name in names if name not in present]:
            raise InputError(f"there is no variable {unknown[0]!r}. {choices(unknown[0], present)}")
        # The cause that `select` cures comes first, since the others are mostly fields that never had a time.
        causes = sorted(self._left_out.items(), key=lambda each: "`select`" not in each[1])
        for name, cause in causes:
            if not names or name in names:  # or else only some of its files would be read
                raise InputError(cause)
        if not names:
            raise InputError("no variable has a time, a latitude and a longitude.")
        for name, cause in causes[:_MAX_NOTES]:
            note(f"{name} is left out: {cause}")
        if rest := [name for name, _ in causes[_MAX_NOTES:]]:
            note(f"also left out: {listed(rest, 20)}. Ask for one by name to see why.")
        return {name: self._panel(name, self._parts.pop(name)) for name in names}

    def _part(self, layout: Layout, origin: str) -> _Part:
        dataset, variable, request = layout.dataset, layout.variable, self._request
        name, cells, where = str(variable.name), None, {}
        if coordinates := cf_space.coordinates(dataset, variable, layout.time):
            if request.mean and not self._parts[name]:  # the first part's areas serve them all
                sizes = areas.for_mean(dataset, variable, coordinates, self._datasets)
            else:
                sizes = areas.from_own_file(dataset, variable, coordinates)
            usable = np.nonzero(np.isfinite(coordinates.latitudes + coordinates.longitudes))
            cells = Cells(coordinates.latitudes[usable], coordinates.longitudes[usable], sizes[usable])
            if not len(cells):
                raise InputError(f"the latitude or the longitude of {name} is missing in every cell.")
            inside = in_box(cells, request.box)
            cells = cells.take(inside)
            where = {dimension: each[inside] for dimension, each in zip(coordinates.dimensions, usable, strict=True)}
        self._values_read += variable.sizes[layout.time] * len(cells or [0])
        require_within_limit(self._values_read)
        values, times = layout.load(where), cf_time.times(dataset, variable, layout.time, request.time)
        if cells:
            cells, values = halo.merge(name, cells, values)
        if layout.padded:
            stored = ~np.isnan(values).all(axis=0)
            values, times = values[:, stored], times[stored]
        return _Part(origin, times, values, cells, str(variable.attrs["units"]) if "units" in variable.attrs else None)

    def _panel(self, name: str, parts: list[_Part]) -> Panel:
        first = parts[0]
        for part in parts[1:]:
            if (part.cells and part.cells.key) != (first.cells and first.cells.key):
                raise InputError(f"{name} is on different grids in {first.origin} and {part.origin}. Regrid one.")
            if part.units != first.units:
                raise InputError(f"{name} is in {first.units} in {first.origin}, but in {part.units} in {part.origin}.")
        if not (parts := [part for part in parts if part.times.size]):
            raise InputError(f"{name} has no values.")
        times = cf_time.joined([part.times for part in parts])
        axis, positions = regularise(times)
        if (again := pd.Index(positions).duplicated()).any():
            origins = np.repeat([part.origin for part in parts], [part.times.size for part in parts])
            both = " and ".join(dict.fromkeys(origins[positions == positions[again][0]]))
            raise InputError(f"the time {axis.label(positions[again][0])} appears twice, in {both}. Drop one.")
        length = int(positions.max()) + 1
        if axis.unit == "number":
            time_codes.require_plain(times.to_numpy(), length)
        require_within_limit(len(first.values) * length)
        values = np.full((len(first.values), 1, length), np.nan)
        values[:, 0, positions] = np.concatenate([part.values for part in parts], axis=1)
        if (cells := first.cells) is None:
            return Panel.of({name: (0, values[0, 0])}, axis, units=first.units)
        if self._request.mean:
            # An ocean's areas are masked over land, where there is nothing to weight.
            if (odd := ~(cells.areas >= 0) & ~np.isnan(values).all(axis=(1, 2))).any():
                place = cells.take(np.flatnonzero(odd)[:1]).names()[0]
                raise InputError(f"{name} has values at {place}, but no area there. Give the areas of all its cells.")
            cells = replace(cells, areas=np.nan_to_num(cells.areas))
        return self._request.panel(name, Field(values, cells), axis, first.units)
