"""One variable of an analysis's result, as far as the ledger has it."""

from functools import lru_cache
from typing import Any

import numpy as np
import sqlalchemy as sa
from dask.base import tokenize

from coverlab.catalogue import tables
from coverlab.results.base import Results
from coverlab.results.masked import recorded
from coverlab_workers.arrays import Floats, Ints
from coverlab_workers.data.grids import Times
from coverlab_workers.experiments.outputs import target_of
from coverlab_workers.steps import Python
from coverlab_workers.steps.fitting import threshold
from coverlab_workers.steps.nodes import VALUES_PER_TILE, Node
from coverlab_workers.steps.variables import MEASURE, Effect
from coverlab_workers.storage.cell_results import COUNT, VALUE, checked
from coverlab_workers.storage.rows import STATUS

# Stands for the user's step in a tree that is only read.
_NOT_LOADED = Python(function="unknown:unknown")
_CELLS_AT_ONCE = 100_000


class Stored:
    """A variable of the result. `numbers` has the array of each number that a user's function gave, by its name."""

    def __init__(self, results: Results, scenario: Any) -> None:
        self.scenario = scenario
        self.node = _tree(results, scenario.definition)
        self.variable = self.node.variable
        self._arrays, blocks = recorded(results, scenario)
        self.token = tokenize(str(results.store), scenario.condition, blocks.blocks)
        self.numbers = {target_of(name): name for name in self._arrays if name not in (VALUE, COUNT, STATUS)}

    @property
    def times(self) -> Times | None:
        return None if self.numbers else self.variable.times

    @property
    def effects(self) -> tuple[Effect, ...]:
        return self.node.effects

    @property
    def has_maps(self) -> bool:
        return bool(self.numbers) or self.variable.dimension == MEASURE

    @property
    def maps(self) -> dict[str, Floats]:
        """The measures that have one value for each cell, by name."""
        return _maps(self)

    @property
    def plain_measures(self) -> list[str]:
        """Those of its maps that belong to no effect."""
        return [name for name in self.maps if not any(name in effect.measures for effect in self.effects)]

    @property
    def is_one_series(self) -> bool:
        """Whether it comes from a series that has no place, and not from a grid."""
        cells = self.node.geometry.cells
        is_mean = any(node.variable.averaged for node in self.node.history())
        return len(cells) == 1 and bool(np.isnan(cells.latitudes[0])) and not is_mean

    @property
    def cautions(self) -> list[str]:
        """What a reader must know of its estimates, in whole sentences."""
        step = self.node.step
        if step is None or not self.effects:
            return []
        cautions = (*step.advice(self.node.inputs[0]), *step.cautions(self.node))
        return [caution[0].upper() + caution[1:] for caution in cautions]

    def rows(self, cells: Ints) -> Floats:
        """Give a row for each cell, which is empty for -1. Runs of neighbours are read together."""
        values = np.full((cells.size, self.variable.length), np.nan)
        wanted = np.sort(cells[cells >= 0])
        if not (wanted.size and self._arrays):
            return values
        width = max(1, VALUES_PER_TILE // self.variable.length)
        for run in np.split(wanted, np.flatnonzero(np.diff(wanted // width)) + 1):
            first, last = run[0], run[-1]
            rows = checked(*(self._arrays[name][first : last + 1] for name in (VALUE, COUNT, STATUS)))
            inside = (cells >= first) & (cells <= last)
            values[inside] = rows[cells[inside] - first]
        return values

    def _read_maps(self) -> dict[str, Floats]:
        if self.variable.dimension != MEASURE:
            return {name: self._arrays[array][:] for name, array in self.numbers.items()}
        values = np.empty((self.scenario.replicates, self.variable.length))
        for first in range(0, len(values), _CELLS_AT_ONCE):
            cells = np.arange(first, min(first + _CELLS_AT_ONCE, len(values)))
            values[cells] = self.rows(cells)
        maps = dict(zip(self.variable.labels, values.T, strict=True))
        for effect in self.effects:
            p_values = maps[effect.p_value]
            is_known = self.scenario.finished & ~np.isnan(p_values)
            maps[effect.significant] = np.where(is_known, p_values <= threshold(p_values, effect.level), np.nan)
        return maps


# A study may have many variables, each with a million cells.
_maps = lru_cache(maxsize=1)(Stored._read_maps)


def _tree(results: Results, definition: dict[str, Any]) -> Node:
    """Build a condition's tree, with the origins of those leaves whose conditions the catalogue still has."""

    def find_origin(key: str) -> Node | None:
        scenarios = tables.scenario.c
        own_first = (scenarios.study == results.name).desc()
        query = sa.select(scenarios.definition).where(scenarios.condition == key).order_by(own_first).limit(1)
        with results.database.reading() as connection:
            earlier = connection.scalar(query)
        return earlier and _tree(results, earlier)

    return Node.from_json(definition["node"], results.store.path, _NOT_LOADED, find_origin)
