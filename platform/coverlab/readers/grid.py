"""Grids that follow the CF conventions: netCDF or GRIB files, a Zarr folder, or an xarray object.

This finds out where each value is and what it means. The values are read later, and mostly by the workers.
"""

import os
import warnings
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from coverlab.readers import areas, cf_space, cf_time, grid_variables, halo, masks, time_codes
from coverlab.readers.grid_variables import Layout, Unreadable
from coverlab.readers.panels import Grid
from coverlab.readers.request import Request, TableOptions
from coverlab.readers.tables import numbers
from coverlab_workers.arrays import Floats
from coverlab_workers.data import netcdf, packing
from coverlab_workers.data.geography import Cells, in_box
from coverlab_workers.data.grid_files import GridFile
from coverlab_workers.data.grids import GREGORIAN, Times
from coverlab_workers.data.rectangles import Axes
from coverlab_workers.data.tiles import FileValues, Part, Places
from coverlab_workers.data.timeaxis import regularise, span
from coverlab_workers.errors import InputError, choices, listed, named, note

# Raise this with any correction to the times, areas or values that files give, so that older cubes are checked.
READER = 2
_MAX_NOTES = 3


@dataclass(frozen=True)
class Dated:
    """What one file has of a variable, before its times are placed on an axis. A plain series has no cells."""

    origin: str
    part: Part
    times: pd.Index
    cells: Cells | None
    attributes: dict[str, str]
    dtype: str
    layout: xr.Dataset | None = None
    # How long each value's period is, if its bounds say so and that is several months.
    months: int | None = None
    axes: Axes | None = None


@dataclass(frozen=True)
class Found:
    """Each variable's parts, and the fields that have no time, by the key of the cells that they are on."""

    request: Request
    variables: dict[str, list[Dated]]
    fixed: dict[str, dict[str, xr.Variable]]

    def grids(self) -> dict[str, Grid]:
        found = {name: joined(name, parts, self.request) for name, parts in self.variables.items()}
        if not self.request.mask:
            return found
        places = {grid.cells.key: (grid.cells, grid.axes) for grid in found.values() if grid.cells}
        if not places and not self.request.beside:
            self.request.require_no_mask()
        kept = {key: masks.kept(self.request.mask, *place, self.fixed[key]) for key, place in places.items()}
        return {name: replace(each, kept=kept[each.cells.key]) if each.cells else each for name, each in found.items()}


def in_files(formats: dict[Path, str], request: Request) -> Found:
    """From each file and its format. The files may divide the times, the variables, or both."""
    files, first = [GridFile.of(path, kind) for path, kind in formats.items()], next(iter(formats))
    with named(first if len(files) == 1 else first.parent), ExitStack() as stack:
        opened = [(file, *each) for file in files for each in enumerate(stack.enter_context(file.opened()))]
        reader = _GridReader(request, [dataset for _, _, dataset in opened])
        for file, number, dataset in opened:
            with file.reading():
                reader.add(dataset, file, number)
        return reader.found()


def in_memory(data: xr.Dataset | xr.DataArray, request: Request) -> Found:
    dataset = data if isinstance(data, xr.Dataset) else data.to_dataset(name=data.name or "value")
    if os.path.isfile(source := str(data.encoding.get("source"))):
        with named(source):
            netcdf.require_whole(Path(source))
    with netcdf.LOCK:  # its values may still be in a file
        reader = _GridReader(request, [dataset])
        reader.add(dataset, dataset, 0)
        return reader.found()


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
        self._parts: dict[str, list[Dated]] = {}
        self._left_out: dict[str, str] = {}
        self._shared: dict[object, tuple[Cells, Places]] = {}

    def add(self, dataset: xr.Dataset, origin: GridFile | xr.Dataset, number: int) -> None:
        request = self._request
        every = grid_variables.data_variables(grid_variables.with_time(dataset, dataset.data_vars), request.time)
        wanted = request.variables or [name for name in every if not masks.is_mask(dataset, name, request)]
        for name in (name for name in wanted if name in dataset.data_vars):
            try:
                layouts = grid_variables.layouts(grid_variables.with_time(dataset, [name]), name, request)
            except Unreadable as error:
                if request.variables:
                    raise
                self._left_out.setdefault(name, str(error))
                continue
            for layout in layouts:
                self._parts.setdefault(name, []).append(self._part(layout, origin, number))

    def found(self) -> Found:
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
        request, variables = self._request, {name: self._parts[name] for name in names}
        grids = {cells.key: cells for first, *_ in variables.values() if (cells := first.cells)}
        wanted = request.mask or request.for_cube
        fixed = {key: masks.fixed(self._datasets, cells, request.mask) for key, cells in grids.items() if wanted}
        return Found(request, variables, fixed)

    def _part(self, layout: Layout, origin: GridFile | xr.Dataset, number: int) -> Dated:
        dataset, variable, request = layout.dataset, layout.variable, self._request
        name, records = str(variable.name), np.arange(variable.sizes[layout.time])
        choice = (layout.time, layout.select, layout.reductions, _codes(request), _chunks(layout, origin))
        nowhere, revision = Places({}, np.zeros((1, 1), np.int64)), packing.revision(variable.dtype, variable.attrs)
        part = Part(origin, number, name, *choice, nowhere, records, records, revision)
        cells = None
        own_grid = None
        axes = None
        if coordinates := cf_space.coordinates(dataset, variable, layout.time):
            cells, places = self._cells(layout, coordinates)
            if merged := halo.may_repeat(coordinates) and halo.merge(
                name, cells, lambda some: _read(part, Places(places.sizes, places.flat[:, some]))
            ):
                flat = np.where(merged[1] < 0, -1, places.flat[0, merged[1]])
                cells, places = self._share(merged[0], Places(places.sizes, flat))
            part = replace(part, places=places)
            if (request.for_cube or request.mask) and not self._parts[name]:
                axes = areas.axes(dataset, coordinates)
            if request.for_cube and not self._parts[name]:
                own_grid = cf_space.layout(dataset, variable, coordinates, places.positions(places.flat[0]))
        times = cf_time.times(dataset, variable, layout.time, request.time)
        # The keys of forecasts depend on the dates as they are stamped, so only a cube has those of the periods.
        periods = cf_time.long_periods(dataset, layout.time) if request.for_cube else None
        if request.for_cube and not self._parts[name]:
            cf_time.note_unbounded_sums(dataset, variable, layout.time, times)
        times, months = periods or (times, None)
        if layout.padded:
            stored = np.zeros(records.size, bool)
            for slab in part.slabs():
                stored[slab.records] |= ~np.isnan(part.read(slab)).all(axis=0)
            part, times = replace(part, records=records[stored]), times[stored]
        attributes = {key: str(variable.attrs[key]) for key in ("units", "long_name") if key in variable.attrs}
        is_scaled = {"scale_factor", "add_offset"} & variable.attrs.keys()
        is_combined = {"sum", "mean"} & set(layout.reductions.values())
        dtype = "f4" if np.can_cast(variable.dtype, "f4") and not (is_scaled or is_combined) else "f8"
        label = os.path.basename(origin.path) if isinstance(origin, GridFile) else "the data"
        return Dated(label, part, times, cells, attributes, dtype, own_grid, months, axes)

    def _cells(self, layout: Layout, coordinates: cf_space.Coordinates) -> tuple[Cells, Places]:
        dataset, variable, request = layout.dataset, layout.variable, self._request
        sizes = areas.from_own_file(dataset, variable, coordinates)
        if not self._parts[str(variable.name)]:  # the first part's areas serve them all
            if request.mean:
                sizes = areas.for_mean(dataset, variable, coordinates, self._datasets)
            elif request.for_cube:
                with suppress(InputError), warnings.catch_warnings(action="ignore"):  # only a mean needs them
                    sizes = areas.for_mean(dataset, variable, coordinates, self._datasets)
        flat = np.flatnonzero(np.isfinite(coordinates.latitudes + coordinates.longitudes))
        columns = (coordinates.latitudes.ravel(), coordinates.longitudes.ravel(), sizes.values.ravel())
        cells = Cells(*columns, area_unit=sizes.unit).take(flat)
        if not len(cells):
            raise InputError(f"the latitude or the longitude of {variable.name} is missing in every cell.")
        inside = in_box(cells, request.box)
        shape = dict(zip(coordinates.dimensions, coordinates.latitudes.shape, strict=True))
        return self._share(cells.take(inside), Places(shape, flat[None, inside]))

    def _share(self, cells: Cells, places: Places) -> tuple[Cells, Places]:
        """Thousands of files may have one grid, which is then held once."""
        return self._shared.setdefault((cells.key, hash(cells.areas.tobytes()), places.digest), (cells, places))


def _codes(request: Request) -> tuple[Any, ...] | None:
    """Give the codes for missing values. One with a decimal comma is read as a table reads it."""
    if request.table.missing is None:
        return None
    codes = []
    for code in request.table.missing:
        parsed = numbers.given_codes(TableOptions(missing=code)) if "," in str(code) else []
        codes += parsed or [code]
    return tuple(codes)


def _read(part: Part, places: Places) -> Floats:
    return FileValues([replace(part, places=places)], (places.flat.shape[1], 1, part.records.size), "f8")[:][:, 0]


def _chunks(layout: Layout, origin: GridFile | xr.Dataset) -> dict[str, int]:
    """What is read as one, along each dimension."""
    variable = layout.variable
    if isinstance(origin, GridFile) and origin.format == "GRIB":
        return {str(name): size for name, size in variable.sizes.items() if name != layout.time}
    of_dask = {name: sizes[0] for name, sizes in variable.chunksizes.items()}
    chunks = of_dask or variable.encoding.get("preferred_chunks") or {variable.dims[-1]: variable.shape[-1]}
    return {str(name): int(np.max(size)) for name, size in chunks.items()}


def joined(name: str, parts: list[Dated], request: Request) -> Grid:
    """The parts on one axis of time, cut to the span that is wanted."""
    first = parts[0]
    if not (parts := [part for part in parts if part.times.size]):
        raise InputError(f"{name} has no values.")
    times, sizes = cf_time.joined([part.times for part in parts]), [part.times.size for part in parts]
    axis, positions = regularise(times)
    length = int(positions.max()) + 1
    if axis.unit == "number":
        time_codes.require_plain(times.to_numpy(), length)
    start, stop = span(name, axis, 0, length, request.since, request.until)
    placed = []
    for each, at in zip(parts, np.split(positions, np.cumsum(sizes)[:-1]), strict=True):
        if (inside := (at >= start) & (at < stop)).any():
            _require_alike(name, first, each)
            placed.append(replace(each.part, records=each.part.records[inside], targets=at[inside] - start))
    repeated = positions[pd.Index(positions).duplicated() & (positions >= start) & (positions < stop)]
    if repeated.size:
        origins = np.repeat([part.origin for part in parts], sizes)
        both = " and ".join(dict.fromkeys(origins[positions == repeated[0]]))
        raise InputError(f"the time {axis.label(repeated[0])} appears twice, in {both}. Drop one.")
    values = FileValues(placed, (len(first.cells or [0]), 1, stop - start), max(part.dtype for part in parts))
    are_periods = axis.unit != "month" or axis.step == 1 or _are_periods(times, axis.step, parts)
    own = Times(axis, start, stop - start, getattr(times, "calendar", GREGORIAN), are_periods)
    return Grid(values, first.cells, own, first.attributes, None, first.layout, first.axes)


def _require_alike(name: str, first: Dated, other: Dated) -> None:
    if (other.cells and other.cells.key) != (first.cells and first.cells.key):
        raise InputError(f"{name} is on different grids in {first.origin} and {other.origin}. Regrid one.")
    if (units := other.attributes.get("units")) != (usual := first.attributes.get("units")):
        raise InputError(f"{name} is in {usual} in {first.origin}, but in {units} in {other.origin}.")


def _are_periods(times: Any, step: int, parts: list[Dated]) -> bool:
    """By their bounds; or else by dates at the very start of years, quarters or seasons."""
    if lengths := [each.months for each in parts if each.months]:
        return max(lengths) == step
    begins = ((times.month - 1) % step == 0) | ((times.month % 3 == 0) & (step == 3))
    return bool(np.all(begins & (times.day == 1)))


def together(grids: dict[str, Grid]) -> dict[str, Grid]:
    """The variables of some files as those of one cube: on one grid, and over the times of them all."""
    items = list(grids.items())
    name, first = items[0]
    axis = first.times.axis
    for other, each in items:
        if each.cells is None:
            raise InputError(f"{other} has no latitude and longitude, so it is no grid. Leave it out of `variables`.")
        alike = replace(each.times.axis, first=axis.first) == axis and each.times.calendar == first.times.calendar
        in_step = alike and (each.times.axis.first - axis.first) % axis.step == 0
        if not in_step or each.cells.key != (first.cells and first.cells.key):
            raise InputError(
                f"{name} and {other} have different {'grids' if in_step else 'time steps'}, and a cube has only one. "
                "Name those that belong together in `variables`."
            )
    starts = {name: (x.times.axis.first - axis.first) // axis.step + x.times.first for name, x in items}
    start, stop = min(starts.values()), max(starts[name] + each.times.length for name, each in items)
    times = replace(first.times, axis=replace(axis, first=axis.first + start * axis.step), first=0, length=stop - start)

    def moved(name: str, values: FileValues) -> FileValues:
        parts = [replace(part, targets=part.targets + starts[name] - start) for part in values.parts]
        return FileValues(parts, (values.shape[0], 1, times.length), values.dtype)

    return {name: replace(each, values=moved(name, each.values), times=times) for name, each in items}
