"""The contract of a step of an analysis: how it plans itself, computes its cells and describes its result."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Protocol

import numpy as np

from coverlab_workers.arrays import Floats, Ints
from coverlab_workers.data.geography import Cells
from coverlab_workers.data.rectangles import Rectangles
from coverlab_workers.errors import SomeFailed
from coverlab_workers.spec import Component
from coverlab_workers.steps.geometry import Geometry
from coverlab_workers.steps.spans import span_in_words
from coverlab_workers.steps.variables import Attributes, Effect, Variable
from coverlab_workers.storage.paths import StorePath

if TYPE_CHECKING:
    from coverlab_workers.steps.nodes import Node

# The one cell of a series that has no place.
NOWHERE = Cells(np.array([np.nan]), np.array([np.nan]), np.ones(1))


class Planning(Protocol):
    """What a step may ask of the planner of its study."""

    def stored(self, node: "Node", purpose: str = "") -> "Node":
        """Have a node computed and stored first, and give a leaf that reads it. A `purpose` labels it, as "index"."""

    def cells(self, node: "Node") -> Cells:
        """Give the cells of a node."""

    def rectangles(self, node: "Node") -> Rectangles | None:
        """Give the extents of a node's cells, if those lie between parallels and meridians."""

    def like(self, path: str) -> Geometry:
        """Read the grid of a file."""

    def regions(self, path: str, names: str | None, node: "Node") -> dict[str, Ints]:
        """Give the cells of a node that lie in each region of a file, by the name that it has in that property."""

    def grid(self, geometry: Geometry) -> StorePath:
        """Have the geometry of some new cells stored, and give its place."""

    def table(self, keys: dict[str, Any], node: "Node") -> list["Node"]:
        """Read a table with those keys of `Data`, and give a leaf for each of its series at the times of a node."""


class Step(Component):
    """A step of an analysis. The planner, the results and the report know a step only by these methods.

    A cell's result must have the same bits in any tile, even in one that has no other cell.
    """

    # Whether a cell of its result needs other cells of its input.
    mixes_cells: ClassVar[bool] = False

    @property
    def needs_areas(self) -> bool:
        """Whether the data must have areas for it."""
        return self.mixes_cells

    def plan(self, nodes: dict[str, "Node"], planning: Planning) -> dict[str, "Node"]:
        """Give the node of each variable after this step, from those before it. Raises `InputError` if it cannot."""
        return {name: node.then(self) for name, node in nodes.items()}

    def describe(self, given: Variable) -> Variable:
        """Give the variable that it makes of the given one. Raises `InputError` if it cannot work on that."""
        return given

    @abstractmethod
    def compute(self, node: "Node", cells: Ints, seed: int) -> Any:
        """Give a row for each of those cells of a node that it has planned. Raises `SomeFailed` with any that fail."""

    def annotate(self, node: "Node", given: Attributes) -> Attributes:
        """Give the attributes of a node that it has planned, from those of the node's first input."""
        return given

    def advice(self, given: "Node") -> list[str]:
        """List what the user should know if it runs on that node."""
        return []

    def cautions(self, node: "Node") -> list[str]:
        """List what a reader of the report should know of a node that it has planned, besides its advice."""
        return []

    def effects(self, variable: Variable) -> tuple[Effect, ...]:
        """List what it estimates, in a variable that it has made."""
        return ()

    def ratios(self) -> dict[str, str]:
        """Give the long name of each of its measures that is a pure number. Others have the variable's units."""
        return {}

    def period(self, given: Variable) -> str:
        """Say which times of the given variable its result stands for, as in "1991-01 to 2020-12"."""
        return span_in_words(given.require_times())

    def for_shares(self) -> "Step | None":
        """Give the step that takes the shares of cells that had values to its own times, if it changes the times."""
        return None


@dataclass(frozen=True)
class Tile:
    """Some cells of a variable, a row each, and the values of the step's other inputs `beside` them."""

    variable: Variable
    values: Floats
    beside: list[Floats]
    cells: Cells
    seed: int

    @classmethod
    def of_series(cls, variable: Variable, values: Floats, seed: int = 0) -> "Tile":
        """Give the tile of one series, as a cell at latitude and longitude zero."""
        return cls(variable, values[None], [], Cells.of(np.zeros((1, 3))), seed)


class CellStep(Step):
    """A step that works on each cell apart."""

    @abstractmethod
    def apply(self, tile: Tile) -> Any:
        """Give a row for each cell. It may raise `SomeFailed`, with the rows that fail."""

    def compute(self, node: "Node", cells: Ints, seed: int) -> Any:
        source, *others = node.inputs
        values = source.read(cells, seed)
        beside = [other.read_beside(source, cells, seed) for other in others]
        tile = Tile(source.variable, values, beside, node.geometry.cells.take(cells), seed)
        try:
            return self.apply(tile)
        except SomeFailed as error:
            raise SomeFailed({int(cells[row]): cause for row, cause in error.causes.items()}) from None


def in_tiles(node: "Node", planning: Planning) -> "Node":
    """Give a node that can be read many cells at once. A user's function gives one at a time, so it is stored."""
    return planning.stored(node) if node.users_step else node


def fail(rows: Any, cause: str) -> None:
    """Fail the rows of a tile that are flagged, if there are any."""
    if rows.any():
        raise SomeFailed(dict.fromkeys(np.flatnonzero(rows).tolist(), cause))


def by_group(values: Floats, groups: Ints, count: int, function: str) -> Floats:
    """Reduce the columns of each group with flox. Where a group has no column, the result is NaN."""
    import flox

    if (np.diff(groups) < 0).any():  # flox would sort them too, but more slowly
        order = np.argsort(groups, kind="stable")
        values = values.take(order, axis=1)
        groups = groups[order]
    reduced = np.full((len(values), count), np.nan)
    if groups.size:
        reduced[:, np.unique(groups)] = flox.groupby_reduce(values, groups, func=function, engine="flox")[0]
    return reduced
