"""One variable's way through the steps of an analysis, as a tree. Its leaves are stored, and its root is the result.

Reading some cells of a node reads what they need of its inputs, a tile at a time. So nothing in between is stored.
"""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from coverlab_workers.arrays import Floats, Ints
from coverlab_workers.errors import InputError, SomeFailed, choices
from coverlab_workers.spec import as_table
from coverlab_workers.steps.base import Step
from coverlab_workers.steps.geometry import Geometry, geometry_at
from coverlab_workers.steps.variables import Attributes, Effect, Variable
from coverlab_workers.storage.cell_results import CellResults
from coverlab_workers.storage.cubes import GRID, Cube, CubeValues
from coverlab_workers.storage.paths import StorePath
from coverlab_workers.usercode.component import UserCode, has_new_streams

VALUES_PER_TILE = 1_200_000
# The folder of the store that has the results of conditions.
RESULTS = "conditions/"


@dataclass(frozen=True, eq=False)
class Node:
    """Either a `step` on some `inputs`, or a leaf.

    Attributes
    ----------
    grid : StorePath
        Where its geometry is stored.
    constant : tuple or None
        The values of a leaf that is one series, with None for gaps.
    path : StorePath or None
        Where any other leaf is stored: a cube, or the result of a condition.
    reading : dict or None
        The arguments of `CubeValues`, for a leaf that is the study's data. The others have all that is at `path`.
    origin : Node or None
        The node that a leaf's values were computed from, if that is known. Workers are not told of it.
    """

    variable: Variable
    grid: StorePath
    step: Step | None = None
    inputs: tuple["Node", ...] = ()
    path: StorePath | None = None
    reading: dict[str, Any] | None = None
    constant: tuple[float | None, ...] | None = None
    origin: "Node | None" = None

    @classmethod
    def from_json(
        cls,
        fields: dict[str, Any],
        store: StorePath,
        users_step: Step | None,
        find_origin: Callable[[str], "Node | None"] = lambda key: None,
    ) -> "Node":
        """Build a tree again. `find_origin` gives the root of the condition that has a key."""
        from coverlab_workers.steps import from_table

        path = fields["path"]
        is_result = path is not None and path.startswith(RESULTS)
        return cls(
            Variable.from_json(fields["variable"]),
            store / fields["grid"],
            step=fields["step"] and from_table(fields["step"], users_step),
            inputs=tuple(cls.from_json(source, store, users_step, find_origin) for source in fields["inputs"]),
            path=path and store / path,
            reading=fields["reading"],
            constant=fields["constant"] and tuple(fields["constant"]),
            origin=find_origin(path.removeprefix(RESULTS)) if is_result else None,
        )

    def to_json(self) -> dict[str, Any]:
        return self._as_json(as_table, Variable.to_json)

    def identity(self) -> dict[str, Any]:
        """Give all that decides its numbers. Only the first streams of users' code follow from the labels of steps."""
        with_labels = self.users_step is not None and not has_new_streams(self.users_step)
        return self._as_json(lambda step: step.identity(), lambda variable: variable.identity(with_labels=with_labels))

    def _as_json(self, of_step: Callable[[Step], Any], of_variable: Callable[[Variable], Any]) -> dict[str, Any]:
        return {
            "step": self.step and of_step(self.step),
            "inputs": [source._as_json(of_step, of_variable) for source in self.inputs],
            "grid": self.grid.name,
            "path": self.path and self.path.name,
            "reading": self.reading,
            "constant": self.constant,
            "variable": of_variable(self.variable),
        }

    def then(self, step: Step, *beside: "Node", grid: StorePath | None = None) -> "Node":
        """Give the node of a step on this one, and on any others `beside` it. It has this `grid` unless given one."""
        return Node(step.describe(self.variable), grid or self.grid, step, (self, *beside))

    def walk(self) -> list["Node"]:
        """List itself and all the nodes that are read to compute it."""
        return [self, *(node for source in self.inputs for node in source.walk())]

    @property
    def before(self) -> "Node | None":
        """The node that it was made from: its first input, or the origin of a leaf."""
        return self.inputs[0] if self.inputs else self.origin

    def history(self) -> list["Node"]:
        """List itself and the nodes that it was made from, back to the data."""
        return [self, *(self.before.history() if self.before else [])]

    @property
    def users_step(self) -> Step | None:
        return next((node.step for node in self.walk() if isinstance(node.step, UserCode)), None)

    @property
    def mixes_cells(self) -> bool:
        return any(node.step.mixes_cells for node in self.walk() if node.step)

    @property
    def lacks_annual_cycle(self) -> bool:
        """Whether its means over the seasons of the year were taken out, in any step on the way to it."""
        return any(node.variable.removed.by != "hour" for node in self.history() if node.variable.removed)

    @property
    def attributes(self) -> Attributes:
        given = self.before.attributes if self.before else Attributes(self.variable.units)
        return self.step.annotate(self, given) if self.step else given

    @property
    def effects(self) -> tuple[Effect, ...]:
        return self.step.effects(self.variable) if self.step else ()

    @property
    def geometry(self) -> Geometry:
        return geometry_at(self.grid)

    @cached_property
    def width(self) -> int:
        """The number of cells in a tile."""
        longest = max(node.variable.length for node in self.walk())
        return max(1, VALUES_PER_TILE // longest // max(1, len(self.inputs) - 1))

    def result(self, cells: Ints, seed: int) -> Any:
        """Give a row for each of those cells, which are in order; or the dict that a user's function gives for one."""
        return self.step.compute(self, cells, seed) if self.step else self._read_leaf(cells)

    def read(self, cells: Ints, seed: int) -> Floats:
        """Give a row for each of those cells, which are in order. If some fail, `SomeFailed` says which."""
        result = self.result(cells, seed)
        if isinstance(result, dict):
            raise InputError("a function that gives a dict must be the last step")
        return result

    def read_or_empty(self, cells: Ints, seed: int) -> Floats:
        """Give a row for each of those cells, which is empty for one that fails."""
        values = np.full((cells.size, self.variable.length), np.nan)
        sound = np.ones(cells.size, bool)
        while sound.any():
            try:
                values[sound] = self.read(cells[sound], seed)
                break
            except SomeFailed as error:
                sound &= ~np.isin(cells, list(error.causes))
        return values

    def inputs_at(self, cell: int, seed: int) -> Floats:
        """Give one cell's row of each input. Cells are asked for in turn, so their whole tile is read and kept."""
        first = cell // self.width * self.width
        tiles = _tiles_of_inputs(self, first, min(first + self.width, len(self.geometry.cells)), seed)
        if tiles is None:
            return np.vstack([source.read(np.array([cell]), seed) for source in self.inputs])
        return np.array([tile[cell - first] for tile in tiles])

    def read_beside(self, other: "Node", cells: Ints, seed: int) -> Floats:
        """Give what those cells of another node need of it: their own rows, or else the one series that it has."""
        if self.grid == other.grid and not self.constant:
            return self.read(cells, seed)
        try:
            return self.read(np.zeros(1, np.int64), seed)
        except SomeFailed as error:
            raise SomeFailed(dict.fromkeys(cells.tolist(), str(error))) from None

    def _read_leaf(self, cells: Ints) -> Floats:
        if self.constant:
            return np.array([self.constant], float)
        source = _opened(self)
        if self.reading is None:
            values, failed = source.rows(cells)
            if failed.size:
                raise SomeFailed(dict.fromkeys(failed.tolist(), "the cell failed in an earlier step"))
            return values
        name, layers, stride = (self.reading[key] for key in ("name", "layers", "stride"))
        return CubeValues(source, name, self.geometry.members, layers, stride, self.variable.length).series(cells)


def chosen(nodes: dict[str, Node], names: Collection[str]) -> dict[str, Node]:
    """Give the nodes that have those names, in the order of the study's variables."""
    unknown = [name for name in names if name not in nodes]
    if unknown:
        raise InputError(f"there is no variable {unknown[0]!r}. {choices(unknown[0], nodes)}")
    return {name: node for name, node in nodes.items() if name in names}


def require_no_effects(nodes: dict[str, Node], use: str) -> None:
    """Refuse nodes that have limits and p-values. `use` says what would be done to them, as "averaged"."""
    if any(node.effects for node in nodes.values()):
        raise InputError(f"limits and p-values cannot be {use}. Move this step before the one that gives them.")


def as_constant(values: Floats) -> tuple[float | None, ...]:
    """Give a series as the `constant` of a leaf."""
    return tuple(None if np.isnan(value) else value for value in values.tolist())


@dataclass(frozen=True)
class Computed:
    """A node that is computed as it is read, in the way that a cube is. It must draw no random numbers."""

    node: Node

    @property
    def about(self) -> dict[str, Any]:
        return {"product": GRID}

    def read(self, name: str, hour: int, cells: Ints) -> Floats:
        """Give those cells by time and cell."""
        ordered, rows = np.unique(cells, return_inverse=True)
        return self.node.read_or_empty(ordered, 0)[rows].T


@lru_cache(maxsize=8)
def _opened(leaf: Node) -> Any:
    """Open what a leaf reads. It is kept for that leaf alone, since stored results may grow between two blocks."""
    if leaf.path is None:
        assert leaf.origin is not None
        return Computed(leaf.origin)
    return CellResults(leaf.path) if leaf.path.name.startswith(RESULTS) else Cube(leaf.path)


@lru_cache(maxsize=1)
def _tiles_of_inputs(node: Node, first: int, stop: int, seed: int) -> list[Floats] | None:
    """Read a run of cells of each input, or give None if some of them fail."""
    try:
        return [source.read(np.arange(first, stop), seed) for source in node.inputs]
    except SomeFailed:
        return None
