"""One variable's way through the steps of an analysis, as a tree. Its leaves are stored, and its root is the result.

Reading some cells of a node reads what they need of its inputs, a tile at a time. So nothing in between is stored.
"""

from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import xarray as xr

from coverlab_workers.arrays import Floats, Ints
from coverlab_workers.data import grids
from coverlab_workers.data.fields import ratio
from coverlab_workers.data.geography import Cells
from coverlab_workers.errors import InputError, RunError, SomeFailed
from coverlab_workers.spec import as_table
from coverlab_workers.steps import STEPS
from coverlab_workers.steps.base import CellStep, Step, Tile, Variable, by_group
from coverlab_workers.steps.spatial import SpatialStep
from coverlab_workers.storage import bundles
from coverlab_workers.storage.cell_results import CellResults
from coverlab_workers.storage.cubes import Cube, CubeValues
from coverlab_workers.storage.paths import StorePath
from coverlab_workers.storage.zarr_metadata import DAMAGED
from coverlab_workers.usercode.component import UserCode

VALUES_PER_TILE = 1_200_000


@dataclass(frozen=True, eq=False)
class Geometry:
    """A node's cells and their layout.

    For the data, `members` has each cell's position in its cube, or -1 if it is masked. After a spatial step it has
    the earlier cells, in order, with the `targets` that they count in and their `weights`.
    """

    cells: Cells
    layout: xr.Dataset
    members: Ints
    targets: Ints = field(default_factory=lambda: np.zeros(1, np.int64))
    weights: Floats = field(default_factory=lambda: np.zeros(1))

    def bundle(self) -> tuple[dict[str, Any], dict[str, Any]]:
        header, arrays = grids.pack(self.layout)
        own = {"cells": self.cells.table(), "members": self.members, "targets": self.targets, "weights": self.weights}
        return {"layout": header}, arrays | own


@lru_cache(maxsize=4)
def geometry_at(folder: StorePath) -> Geometry:
    try:
        header, arrays = bundles.read(folder)
    except DAMAGED as error:
        raise RunError(
            f"the store's copy of the grid cannot be read ({error}). Run the study again to restore it."
        ) from error
    layout = grids.unpack(header["layout"], arrays)
    return Geometry(Cells.of(arrays["cells"]), layout, arrays["members"], arrays["targets"], arrays["weights"])


@dataclass(frozen=True, eq=False)
class Node:
    """Either a `step` on some `inputs`, or a leaf. Its `grid` is where its geometry is stored.

    A leaf is a `constant` series; or it lies at `path`, and `reading` has the arguments of its `CubeValues`. With
    neither, it is what an earlier scenario of the same study has stored at `path`.
    """

    variable: Variable
    grid: StorePath
    step: Step | None = None
    inputs: tuple["Node", ...] = ()
    path: StorePath | None = None
    reading: dict[str, Any] | None = None
    constant: tuple[float | None, ...] | None = None

    @classmethod
    def from_json(cls, fields: dict[str, Any], store: StorePath, users: Step | None) -> "Node":
        """`users` is the user's own step, if it has one."""
        step: Step | None = None
        if table := fields["step"]:
            arguments = {key: value for key, value in table.items() if key != "type"}
            step = users if table["type"] == "python" else STEPS[table["type"]](**arguments)
        inputs = tuple(cls.from_json(each, store, users) for each in fields["inputs"])
        path, constant = fields["path"] and store / fields["path"], fields["constant"] and tuple(fields["constant"])
        variable = Variable.from_json(fields["variable"])
        return cls(variable, store / fields["grid"], step, inputs, path, fields["reading"], constant)

    def to_json(self, *, identity: bool = False) -> dict[str, Any]:
        """With `identity`, it has only what decides the numbers."""
        step = self.step and (self.step.identity() if identity else as_table(self.step))
        inputs = [each.to_json(identity=identity) for each in self.inputs]
        places = {"grid": self.grid.name, "path": self.path and self.path.name}
        found = {"step": step, "inputs": inputs, **places, "reading": self.reading, "constant": self.constant}
        return found | {"variable": self.variable.to_json()}

    def walk(self) -> list["Node"]:
        """Itself, and all that lead to it."""
        return [self, *(node for each in self.inputs for node in each.walk())]

    @property
    def users_step(self) -> Step | None:
        return next((each.step for each in self.walk() if isinstance(each.step, UserCode)), None)

    @property
    def is_spatial(self) -> bool:
        return any(isinstance(each.step, SpatialStep) for each in self.walk())

    @property
    def geometry(self) -> Geometry:
        return geometry_at(self.grid)

    @cached_property
    def width(self) -> int:
        """The cells in a tile."""
        return max(
            1, VALUES_PER_TILE // max(each.variable.length for each in self.walk()) // max(1, len(self.inputs) - 1)
        )

    def read(self, cells: Ints, seed: int) -> Floats:
        """A row for each of those cells, which are in order. If some fail, `SomeFailed` says which."""
        found = self.result(cells, seed)
        if isinstance(found, dict):
            raise InputError("a function that gives a dict must be the last step")
        return found

    def result(self, cells: Ints, seed: int) -> Any:
        """The same, or the dict that the user's function gives for one cell."""
        if isinstance(self.step, SpatialStep):
            return self._means(cells, seed)
        if not isinstance(self.step, CellStep):
            return self._stored(cells)
        own, *others = self.inputs
        values = own.read_one(int(cells[0]), seed) if isinstance(self.step, UserCode) else own.read(cells, seed)
        beside = [
            each.read(cells, seed) if each.grid == own.grid and not each.constant else each.shared(cells)
            for each in others
        ]
        try:
            return self.step.apply(Tile(own.variable, values, beside, self.geometry.cells.take(cells), seed))
        except SomeFailed as error:
            raise SomeFailed({int(cells[row]): cause for row, cause in error.causes.items()}) from None

    def read_one(self, cell: int, seed: int) -> Floats:
        """Cells are asked for in turn, so their tile is kept."""
        first = cell // self.width * self.width
        values = _tile(self, first, min(first + self.width, len(self.geometry.cells)), seed)
        return self.read(np.array([cell]), seed) if values is None else values[cell - first][None]

    def shared(self, cells: Ints) -> Floats:
        """Its one series, which those cells of another node all need."""
        try:
            return self._stored(np.zeros(1, np.int64))
        except SomeFailed as error:
            raise SomeFailed(dict.fromkeys(cells.tolist(), str(error))) from None

    def _stored(self, cells: Ints) -> Floats:
        if self.constant:
            return np.array([self.constant], float)
        assert self.path is not None
        if self.reading is None:
            values, failed = self._source.rows(cells)
            if failed.size:
                raise SomeFailed(dict.fromkeys(failed.tolist(), "the cell failed in an earlier step"))
            return values
        name, layers, stride = (self.reading[key] for key in ("name", "layers", "stride"))
        return CubeValues(self._source, name, self.geometry.members, layers, stride, self.variable.length).series(cells)

    @property
    def _source(self) -> Any:
        assert self.path is not None
        return _opened(self.path, self)

    def _means(self, cells: Ints, seed: int) -> Floats:
        """The members are added up in fixed tiles, so that no bit depends on which other cells are wanted."""
        geometry, (source,) = self.geometry, self.inputs
        wanted = np.flatnonzero(np.isin(geometry.targets, cells))
        totals, weights = np.zeros((2, self.variable.length, cells.size))
        for some in np.split(wanted, np.flatnonzero(np.diff(geometry.members[wanted] // source.width)) + 1):
            members, rows = np.unique(geometry.members[some], return_inverse=True)
            try:
                values = source.read(members, seed)[rows].T
            except SomeFailed as error:
                failed = some[np.isin(geometry.members[some], list(error.causes))]
                names = source.geometry.cells.take(geometry.members[failed]).names()
                cure = "failed in an earlier step. To leave it out of the mean, let that step give NaN there"
                raise SomeFailed(
                    {int(x): f"the cell {name} {cure}" for x, name in zip(geometry.targets[failed], names, strict=True)}
                ) from None
            areas, present = geometry.weights[some], ~np.isnan(values)
            if (odd := ~(areas >= 0) & present.any(axis=0)).any():
                raise SomeFailed(dict.fromkeys(geometry.targets[some[odd]].tolist(), "a cell with values has no area"))
            targets, groups = np.unique(geometry.targets[some], return_inverse=True)
            for sums, terms in ((totals, np.where(present, values, 0)), (weights, present)):
                sums[:, np.searchsorted(cells, targets)] += by_group(
                    terms * np.nan_to_num(areas), groups, targets.size, "sum"
                )
        return np.ascontiguousarray(ratio(totals, weights).T)


@lru_cache(maxsize=8)
def _opened(path: StorePath, _: Node) -> Cube | CellResults:
    """Kept for one node alone, since stored results may grow between two blocks."""
    return CellResults(path) if path.name.startswith("conditions/") else Cube(path)


@lru_cache(maxsize=1)
def _tile(node: Node, first: int, stop: int, seed: int) -> Floats | None:
    """None if some of its cells fail."""
    try:
        return node.read(np.arange(first, stop), seed)
    except SomeFailed:
        return None
