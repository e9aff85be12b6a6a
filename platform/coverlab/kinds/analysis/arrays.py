"""An analysis's result as a lazy dataset on the grid of its data, and as a cube for other studies."""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize

from coverlab.catalogue import ledger
from coverlab.results.base import Results
from coverlab.results.masked import recorded
from coverlab_workers.arrays import Bools, Floats, Ints
from coverlab_workers.data.geography import Cells
from coverlab_workers.data.grids import CELL, GREGORIAN, Times
from coverlab_workers.data.timeaxis import TimeAxis
from coverlab_workers.experiments.outputs import target_of
from coverlab_workers.hashing import digest
from coverlab_workers.isccp.names import ALL_HOURS
from coverlab_workers.steps import Python
from coverlab_workers.steps.nodes import VALUES_PER_TILE, Node
from coverlab_workers.steps.trend import MEASURES, Trend, threshold
from coverlab_workers.storage.cell_results import COUNT, VALUE, CellResults, checked
from coverlab_workers.storage.cubes import CELL_ARRAYS, GRID, Cube
from coverlab_workers.storage.rows import STATUS

# Stands for the user's step in a tree that is only read.
_NOT_LOADED = Python(function="unknown:unknown")
AREA = "cell_area"
_CELLS_AT_ONCE = 100_000
_WORDS = {
    "trend": "trend of the",
    "lower": "lower limit of the trend of the",
    "upper": "upper limit of the trend of the",
}


class Stored:
    """One variable of the result, as far as the ledger has it."""

    def __init__(self, results: Results, scenario: Any) -> None:
        self.scenario, self._results = scenario, results
        self.node = Node.from_json(scenario.definition["node"], results.store.path, _NOT_LOADED)
        self.variable, self._width = self.node.variable, max(1, VALUES_PER_TILE // self.node.variable.length)
        self._arrays, blocks = recorded(results, scenario)
        self.token = tokenize(str(results.store), scenario.condition, blocks.blocks)
        self.numbers = {target_of(name): name for name in self._arrays if name not in (VALUE, COUNT, STATUS)}

    @property
    def times(self) -> Times | None:
        return None if self.numbers else self.variable.times

    def rows(self, cells: Ints) -> Floats:
        """A row for each cell, which is empty for -1. Runs of neighbours are read together."""
        values, wanted = np.full((cells.size, self.variable.length), np.nan), np.sort(cells[cells >= 0])
        if not (wanted.size and self._arrays):
            return values
        for some in np.split(wanted, np.flatnonzero(np.diff(wanted // self._width)) + 1):
            found = checked(*(self._arrays[name][some[0] : some[-1] + 1] for name in (VALUE, COUNT, STATUS)))
            here = (cells >= some[0]) & (cells <= some[-1])
            values[here] = found[cells[here] - some[0]]
        return values

    @property
    def maps(self) -> dict[str, Floats]:
        """The measures that have one value for each cell, by name."""
        return _maps(self)

    def _read_maps(self) -> dict[str, Floats]:
        if not isinstance(step := self.node.step, Trend):
            return {name: self._arrays[own][:] for name, own in self.numbers.items()}
        values = np.empty((self.scenario.replicates, len(MEASURES)))
        for first in range(0, len(values), _CELLS_AT_ONCE):
            cells = np.arange(first, min(first + _CELLS_AT_ONCE, len(values)))
            values[cells] = self.rows(cells)
        found = dict(zip(MEASURES, values.T, strict=True))
        is_known = self.scenario.finished & ~np.isnan(p_values := found["p_value"])
        return found | {"significant": np.where(is_known, p_values <= threshold(p_values, step.level), np.nan)}

    def attributes(self, measure: str | None = None) -> dict[str, Any]:
        variable, step = self.variable, self.node.step
        units = {"units": variable.units} if variable.units else {}
        if measure is None:
            return {"long_name": variable.long_name, **units}
        if not isinstance(step, Trend):
            return {"long_name": f"{measure}, by {variable.long_name}"}
        how = {"interval": step.interval, "level": step.level}
        if measure in _WORDS:
            rate = {"units": f"{variable.units}/(10 year)"} if variable.units else {}
            return {"long_name": f"{_WORDS[measure]} {variable.long_name}, a decade", **rate, **how}
        if measure == "p_value":
            return {"long_name": f"p-value for no trend in the {variable.long_name}", "units": "1", **how}
        flags = {"flag_values": [0.0, 1.0], "flag_meanings": "not_significant significant"}
        return {"long_name": f"trend is significant at a false discovery rate of {1 - step.level:.6g}", **flags, **how}


# A study may have many variables, each with a million cells.
_maps = lru_cache(maxsize=1)(Stored._read_maps)


class _LaidOut:
    """A stored variable by time or season, and then by the dimensions of a layout. Dask takes slices of it."""

    def __init__(self, stored: Stored, index: Ints) -> None:
        self._stored, self._index = stored, index
        self.shape, self.dtype, self.ndim = (stored.variable.length, *index.shape), np.dtype(float), 1 + index.ndim

    def __getitem__(self, index: tuple[slice, ...]) -> Floats:
        cells = np.asarray(self._index[index[1:]])
        return self._stored.rows(cells.ravel()).T.reshape(-1, *cells.shape)[index[0]]


def _slice_of(array: Any, index: tuple[slice, ...]) -> Any:
    """Dask fuses later indexing into its own getter, but not into this one, which sees plain slices only."""
    return array[index]


def _lazy(stored: Stored, index: Ints) -> Any:
    rows = max(1, VALUES_PER_TILE // (stored.variable.length * index[:1].size)) if index.ndim else 1
    chunks, meta = (-1, rows, *[-1] * index.ndim)[: 1 + index.ndim], np.empty((0,) * (1 + index.ndim))
    return da.from_array(
        _LaidOut(stored, index), chunks, name=f"{VALUE}-{stored.token}-{index.shape}", meta=meta, getitem=_slice_of
    )


def dataset(variables: list[Stored]) -> xr.Dataset:
    layout = variables[0].node.geometry.layout
    index, found = layout[CELL], layout.drop_vars(CELL).copy()
    for each in variables:
        name, dimension = each.variable.name, each.variable.dimension
        for measure, values in each.maps.items():
            laid = da.from_array(np.asarray(np.append(values, np.nan)[index.values]))
            found[f"{name}_{measure}"] = (index.dims, laid, each.attributes(measure) | index.attrs)
        if not each.maps:
            found[name] = ((dimension, *index.dims), _lazy(each, index.values), each.attributes() | index.attrs)
            found = (
                with_times(found, each.times)
                if each.times
                else found.assign_coords({dimension: list(each.variable.labels)})
            )
    if (cells := variables[0].node.geometry.cells).squares is None and index.ndim and np.nansum(cells.areas) > 0:
        areas = np.append(cells.areas, np.nan)[index.values]
        found.coords[AREA] = (
            index.dims,
            np.nan_to_num(areas),
            {"long_name": "area that a mean weights by, in any unit"},
        )
        for own in found.data_vars.keys() - {*layout.variables, "time_bounds"}:
            found[own].encoding["cell_measures"] = f"area: {AREA}"
    found = found.rename({own: str(own).replace("/", "_per_") for own in found.data_vars})  # netCDF allows no slash
    for own in layout.variables.keys() - {CELL}:
        found[own].encoding["_FillValue"] = None
    return found


def with_times(found: xr.Dataset, times: Times) -> xr.Dataset:
    """Months, seasons and years have bounds."""
    if times.axis.unit == "number":
        return found.assign_coords(time=times.dates())
    found = found.assign_coords(time=("time", times.dates(), {"standard_name": "time"}))
    unit = "seconds" if (times.seconds() % 86_400).any() else "days"
    calendar = "standard" if times.calendar == GREGORIAN and times.fields[0, 0] > 1582 else times.calendar
    encoding = {"units": f"{unit} since {times.label(0)[:10]}", "calendar": calendar, "dtype": "f8", "_FillValue": None}
    found["time"].encoding = encoding
    if times.axis.unit == "month" and times.are_periods:
        found["time"].attrs["bounds"] = "time_bounds"
        found["time_bounds"] = xr.Variable(
            ("time", "edge"), np.column_stack([times.dates(), times.dates(ends=True)]), None, encoding
        )
    return found


@dataclass(frozen=True, eq=False)
class ResultCube(Cube):
    """It reads the analysis's own arrays, in which a cell that failed is empty."""

    results: Results
    variables: dict[str, Stored]
    synthetic: bool

    @cached_property
    def about(self) -> dict[str, Any]:
        about = {"name": self.results.name, "product": GRID, "variables": list(self.variables), "box": None}
        return about | {"synthetic": self.synthetic, "analysis": True, "averaged": self._first.variable.averaged}

    @cached_property
    def times(self) -> Times:
        assert self._first.times is not None
        return self._first.times

    @cached_property
    def axis(self) -> TimeAxis:
        return self.times.axis

    @cached_property
    def hours(self) -> list[int]:
        return [ALL_HOURS]

    @cached_property
    def ingested(self) -> Bools:
        return np.ones((1, self.times.length), bool)

    @cached_property
    def cells(self) -> Cells:
        return self._first.node.geometry.cells

    def reference(self, name: str) -> dict[str, Any]:
        """A cell that failed may be there after a retry."""
        scenario = self.variables[name].scenario
        with self.results.database.reading() as connection:
            failed = [
                each["replicate"] for each in ledger.failures(connection, scenario.condition, 0, scenario.replicates)
            ]
        path = self.results.store.condition(scenario.condition).folder
        return {"path": path, "failed": digest(sorted(failed)), "removed": self.variables[name].variable.removed}

    def attributes(self, name: str) -> dict[str, str]:
        return self.variables[name].attributes()

    def layout(self) -> xr.Dataset:
        return self._first.node.geometry.layout

    def fixed(self) -> dict[str, xr.Variable]:
        return {}

    def chunk_width(self) -> int:
        return self._first.node.width

    def read(self, name: str, hour: int, cells: Any) -> Floats:
        return CellResults(self.results.store.condition(self.variables[name].scenario.condition).folder).read(
            name, hour, cells
        )

    def dataset(self) -> xr.Dataset:
        every = np.arange(len(self.cells))
        found = {
            name: (("hour", "time", "cell"), _lazy(each, every)[None], each.attributes())
            for name, each in self.variables.items()
        }
        places = {
            name: ("cell", x, CELL_ARRAYS[name]) for name, x in zip(CELL_ARRAYS, self.cells.table().T, strict=False)
        }
        return xr.Dataset(found, {"hour": self.hours, "time": self.times.dates(), **places})

    @property
    def _first(self) -> Stored:
        return next(iter(self.variables.values()))
