"""An analysis's result as a lazy dataset on the grid of its data, described by the CF conventions."""

from itertools import groupby
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from coverlab.kinds.analysis import measures
from coverlab.kinds.analysis.stored import Stored
from coverlab_workers.arrays import Floats, Ints
from coverlab_workers.data.calendars import DAY
from coverlab_workers.data.grids import CELL, GREGORIAN, Times
from coverlab_workers.steps.nodes import VALUES_PER_TILE
from coverlab_workers.storage.cell_results import VALUE

_AREA = "cell_area"
_BOUNDS = "time_bounds"
_EDGE = "edge"
RESERVED_NAMES = (_AREA, _BOUNDS, _EDGE)


class _LaidOut:
    """A stored variable by time or season, and then by the dimensions of a layout. Dask takes slices of it."""

    def __init__(self, stored: Stored, index: Ints) -> None:
        self._stored = stored
        self._index = index
        self.shape = (stored.variable.length, *index.shape)
        self.dtype = np.dtype(float)
        self.ndim = 1 + index.ndim

    def __getitem__(self, index: tuple[slice, ...]) -> Floats:
        cells = np.asarray(self._index[index[1:]])
        return self._stored.rows(cells.ravel()).T.reshape(-1, *cells.shape)[index[0]]


def _slice_of(array: Any, index: tuple[slice, ...]) -> Any:
    """Dask fuses later indexing into its own getter, but not into this one, which sees plain slices only."""
    return array[index]


def lazy(stored: Stored, index: Ints) -> Any:
    """Give a variable as a Dask array, by time or season and then as `index` lays out its cells."""
    rows = max(1, VALUES_PER_TILE // (stored.variable.length * index[:1].size)) if index.ndim else 1
    chunks = (-1, rows, *[-1] * index.ndim)[: 1 + index.ndim]
    meta = np.empty((0,) * (1 + index.ndim))
    name = f"{VALUE}-{stored.token}-{index.shape}"
    return da.from_array(_LaidOut(stored, index), chunks, name=name, meta=meta, getitem=_slice_of)


def dataset(variables: list[Stored], area_unit: float | None) -> xr.Dataset:
    """Lay out the variables. `area_unit` has the square metres in the unit of their cells' areas, if that is known."""
    geometry = variables[0].node.geometry
    index = geometry.layout[CELL]
    result = _described(geometry.layout.drop_vars(CELL))
    fields: dict[str, xr.Variable] = {}
    for stored in variables:
        fields |= _fields(stored, index)
    result = result.assign(fields)
    if series := [stored for stored in variables if not stored.has_maps]:
        result = _with_axis(result, series[0])
    if geometry.cells.squares is None and index.ndim and np.nansum(geometry.cells.areas) > 0:
        result.coords[_AREA] = _areas(geometry.cells.areas, index, area_unit)
        places = [str(name) for name in geometry.layout.coords if name not in index.dims]
        result[_AREA].encoding["coordinates"] = " ".join(places) or None
        for name in fields if area_unit else ():
            result[name].encoding["cell_measures"] = f"area: {_AREA}"
    for other in result.variables.keys() - fields.keys():
        result[other].encoding["_FillValue"] = None
    for other in result.data_vars.keys() - fields.keys():  # bounds have no coordinates of their own
        result[other].encoding["coordinates"] = None
    return result.rename({name: name.replace("/", "_per_") for name in fields})  # netCDF allows no slash


def _fields(stored: Stored, index: xr.DataArray) -> dict[str, xr.Variable]:
    """Give a variable's maps, or else its one array."""
    name = stored.variable.name
    if not stored.has_maps:
        dimensions = (stored.variable.dimension, *index.dims)
        attributes = series_attributes(stored) | _methods(stored, dimensions) | index.attrs
        return {name: xr.Variable(dimensions, lazy(stored, index.values), attributes)}
    fields = {}
    for measure, values in stored.maps.items():
        laid_out = da.from_array(np.asarray(np.append(values, np.nan)[index.values]))
        attributes = _map_attributes(stored, measure) | _methods(stored, index.dims) | index.attrs
        fields[f"{name}_{measure}"] = xr.Variable(index.dims, laid_out, attributes)
    return fields


def series_attributes(stored: Stored) -> dict[str, Any]:
    """Give the long name of a variable, and its units if they are known."""
    units = stored.node.attributes.units
    return {"long_name": stored.variable.long_name} | ({"units": units} if units else {})


def _methods(stored: Stored, dimensions: tuple[Any, ...]) -> dict[str, str]:
    """Give the attribute cell_methods. It may name only the area, and the dimensions that are left."""
    named = [method for method in stored.node.attributes.cell_methods if method.split(":")[0] in ("area", *dimensions)]
    methods = [method for method, _ in groupby(named)]  # a mean of means is one mean
    return {"cell_methods": " ".join(methods)} if methods else {}


def _map_attributes(stored: Stored, name: str) -> dict[str, Any]:
    measure = measures.describe(stored, name)
    subject = stored.variable.long_name
    units = {"units": measure.units} if measure.units else {}
    if measure.effect is None:
        return {"long_name": f"{name}, by {subject}" if stored.numbers else f"{subject}: {measure.noun}"} | units
    effect = measure.effect
    method = {"interval": effect.interval, "level": effect.level}
    if name == effect.significant:
        return {
            "long_name": f"{effect.noun} is significant at a false discovery rate of {1 - effect.level:.6g}",
            "flag_values": np.array([0.0, 1.0]),
            "flag_meanings": "not_significant significant",
        } | method
    if name == effect.p_value:
        return {"long_name": f"{measure.noun} in the {subject}"} | units | method
    if effect.per_input:
        return {"long_name": f"{measure.noun}, of the {subject}"} | units | method
    return {"long_name": f"{measure.noun} of the {subject}{', a decade' * effect.is_slope}"} | units | method


def _described(layout: xr.Dataset) -> xr.Dataset:
    """Give a long name to each coordinate that has no description."""
    layout = layout.copy()
    for name, coordinate in layout.coords.items():
        if not {"long_name", "standard_name"} & coordinate.attrs.keys():
            coordinate.attrs["long_name"] = str(name)
    return layout


def _areas(areas: Floats, index: xr.DataArray, unit: float | None) -> xr.Variable:
    laid_out = np.nan_to_num(np.append(areas, np.nan)[index.values])
    if unit is None:
        return xr.Variable(index.dims, laid_out, {"long_name": "relative area of the cell", "units": "1"})
    attributes = {"standard_name": "cell_area", "long_name": "area of the cell", "units": "m2"}
    return xr.Variable(index.dims, unit * laid_out, attributes)


def _with_axis(result: xr.Dataset, stored: Stored) -> xr.Dataset:
    """Add the times or the seasons of a variable."""
    times = stored.times
    dimension = stored.variable.dimension
    if times is None:
        described = {"long_name": f"{dimension.replace('_', ' and ')} of the climatology"}
        return result.assign_coords({dimension: (dimension, list(stored.variable.labels), described)})
    if times.axis.unit == "number":
        return result.assign_coords(time=("time", times.dates(), {"long_name": "time"}))
    result = result.assign_coords(time=("time", times.dates(), {"standard_name": "time"}))
    result["time"].encoding = encoding = _time_encoding(times)
    is_aggregated = any(method.startswith("time:") for method in stored.node.attributes.cell_methods)
    if is_aggregated or (times.axis.unit == "month" and times.are_periods):
        result["time"].attrs["bounds"] = _BOUNDS
        edges = np.column_stack([times.dates(), times.dates(ends=True)])
        result[_BOUNDS] = xr.Variable(("time", _EDGE), edges, None, encoding)
    return result


def _time_encoding(times: Times) -> dict[str, Any]:
    unit = "seconds" if (times.seconds() % DAY).any() else "days"
    first_year = times.fields[0, 0]
    calendar = "standard" if times.calendar == GREGORIAN and first_year > 1582 else times.calendar
    return {"units": f"{unit} since {times.label(0)[:10]}", "calendar": calendar, "dtype": "f8"}
