"""The condition of an analysis: replicate r is cell r of one variable's result."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from coverlab_workers.arrays import Floats, Ints
from coverlab_workers.engine.conditions import Condition, Panels
from coverlab_workers.errors import SomeFailed
from coverlab_workers.experiments.outputs import array_names
from coverlab_workers.hashing import digest
from coverlab_workers.spec import Component, as_table
from coverlab_workers.steps.nodes import Node
from coverlab_workers.storage.cell_results import COUNT, VALUE
from coverlab_workers.storage.paths import StorePath
from coverlab_workers.storage.rows import Rows

_ALGORITHM = 1
# The dimension of a cell's row: its times, seasons or measures.
POSITION = "position"


@dataclass(frozen=True, eq=False)
class CellCondition(Condition):
    """The numbers of a dict from the user's function are stored under their names, as an experiment's outputs are."""

    node: Node
    seed: int
    warnings: str = "record"

    @cached_property
    def key(self) -> str:
        return digest(["analysis", _ALGORITHM, self.node.identity(), self._request()])

    def definition(self) -> dict[str, Any]:
        folders = (path.name for each in self.node.walk() for path in (each.grid, each.path) if path)
        inputs = sorted({name.removeprefix("data/") for name in folders if name.startswith("data/")})
        users = {"method": as_table(step)} if (step := self.node.users_step) else {}
        return {"node": self.node.to_json(), "inputs": inputs, **users, **self._request()}

    def measures(self) -> dict[str, tuple[str, ...]]:
        return {VALUE: (POSITION,), COUNT: ()}

    def coordinates(self) -> dict[str, list[Any]]:
        return {POSITION: list(range(self.node.variable.length))}

    def components(self) -> dict[str, Component]:
        return {"method": step} if (step := self.node.users_step) else {}

    def warm_up(self) -> None:
        import flox  # noqa: F401

        for step in (each.step for each in self.node.walk() if each.step):
            step.warm_up()

    def at(self, store: StorePath) -> Self:
        return replace(self, node=Node.from_json(self.node.to_json(), store, self.node.users_step))

    def evaluate(self, replicate: int, panels: Panels) -> dict[str, Any]:
        if isinstance(found := self.node.result(np.array([replicate]), self.seed), dict):
            return {COUNT: 0} | {array_names(name, 0)[0]: float(value) for name, value in found.items()}
        return {name: values[0] for name, values in _rows(found).items()}

    def evaluate_together(self, replicates: Ints) -> Rows | None:
        if self.has_user_code:
            return None
        parts, failed = [], dict[int, str]()
        for cells in np.split(replicates, np.flatnonzero(np.diff(replicates // self.node.width)) + 1):
            try:
                parts.append(self.node.read(cells, self.seed))
            except SomeFailed as error:
                failed |= error.causes
        if failed:
            raise SomeFailed(failed)
        return _rows(np.concatenate(parts))

    def locate(self, replicate: int, panels: Panels) -> dict[str, Any]:
        cell = self.node.geometry.cells.take(np.array([replicate]))
        centre = {"latitude": cell.latitudes.item(), "longitude": cell.longitudes.item()}
        return {"series": cell.names()[0]} | {name: None if np.isnan(x) else x for name, x in centre.items()}

    def _request(self) -> dict[str, Any]:
        return {"seed": self.seed} | ({"warnings": "error"} if self.warnings == "error" and self.has_user_code else {})


def _rows(values: Floats) -> Rows:
    return {VALUE: values, COUNT: (~np.isnan(values)).sum(axis=1)}
