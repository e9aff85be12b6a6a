"""An analysis's result as a cube for other studies."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from coverlab.catalogue import ledger
from coverlab.kinds.analysis.arrays import lazy, series_attributes
from coverlab.kinds.analysis.stored import Stored
from coverlab.results.base import Results
from coverlab_workers.arrays import Bools, Floats
from coverlab_workers.data.geography import Cells
from coverlab_workers.data.grids import Times
from coverlab_workers.data.timeaxis import TimeAxis
from coverlab_workers.hashing import digest
from coverlab_workers.isccp.names import ALL_HOURS
from coverlab_workers.steps.means import shares_of
from coverlab_workers.steps.nodes import Computed
from coverlab_workers.storage.cell_results import CellResults
from coverlab_workers.storage.cubes import CELL_ARRAYS, GRID, Cube


@dataclass(frozen=True, eq=False)
class ResultCube(Cube):
    """It reads the analysis's own arrays, in which a cell that failed is empty."""

    results: Results
    variables: dict[str, Stored]
    synthetic: bool
    area_unit: float | None

    @cached_property
    def about(self) -> dict[str, Any]:
        about = {"name": self.results.name, "product": GRID, "variables": list(self.variables), "box": None}
        averaged = [name for name, stored in self.variables.items() if stored.variable.averaged]
        return about | {"synthetic": self.synthetic, "averaged": averaged}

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
        return replace(self._first.node.geometry.cells, area_unit=self.area_unit)

    def reference(self, name: str) -> dict[str, Any]:
        """It also gives the `origin` of the values. A cell that failed may be there after a retry."""
        scenario = self.variables[name].scenario
        with self.results.database.reading() as connection:
            failed = [
                each["replicate"] for each in ledger.failures(connection, scenario.condition, 0, scenario.replicates)
            ]
        path = self.results.store.condition(scenario.condition).folder
        return {"path": path, "failed": digest(sorted(failed)), "origin": self.variables[name].node}

    def shares(self, name: str) -> Computed | None:
        shares = shares_of(self.variables[name].node)
        return Computed(shares) if shares else None

    def attributes(self, name: str) -> dict[str, str]:
        return series_attributes(self.variables[name])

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
            name: (("hour", "time", "cell"), lazy(each, every)[None], series_attributes(each))
            for name, each in self.variables.items()
        }
        places = {
            name: ("cell", x, CELL_ARRAYS[name]) for name, x in zip(CELL_ARRAYS, self.cells.table().T, strict=False)
        }
        return xr.Dataset(found, {"hour": self.hours, "time": self.times.dates(), **places})

    @property
    def _first(self) -> Stored:
        return next(iter(self.variables.values()))
