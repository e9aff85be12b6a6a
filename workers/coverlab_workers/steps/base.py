"""What a step of an analysis is given, and what it must say."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from coverlab_workers.arrays import Floats, Ints
from coverlab_workers.data.geography import Cells
from coverlab_workers.data.grids import Times
from coverlab_workers.data.timeaxis import TimeAxis
from coverlab_workers.errors import InputError
from coverlab_workers.spec import Component

_YEARS = range(1000, 3000)


@dataclass(frozen=True)
class Variable:
    """What is known of a variable without its values. A cell has one for each of its `times`, or else of its `labels`.

    `removed` says which seasonal means have been taken from it: by what, and from which position up to which.
    It is `averaged` if its cells are means of others.
    """

    name: str
    units: str | None
    long_name: str
    times: Times | None
    dimension: str = "time"
    labels: tuple[Any, ...] = ()
    removed: tuple[str, int, int] | None = None
    averaged: bool = False

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> "Variable":
        sequences: dict[str, Any] = {key: tuple(value) for key, value in fields.items() if isinstance(value, list)}
        return replace(cls(**fields | sequences), times=fields["times"] and Times.from_json(fields["times"]))

    def to_json(self) -> dict[str, Any]:
        return vars(self) | {"times": self.times and self.times.to_json()}

    @property
    def length(self) -> int:
        return self.times.length if self.times else len(self.labels)

    def calendar_times(self) -> Times:
        """Its times as dates, for a step that needs those. Whole numbers are taken as years."""
        if (times := self.times) is None:
            raise InputError(f"{self.name} no longer has a time axis. Move this step before the one that took it away.")
        if (axis := times.axis).unit != "number":
            return times
        if int(times.label(0)) not in _YEARS or int(times.label(-1)) not in _YEARS:
            raise InputError(f"the times of {self.name} are plain numbers, and this needs dates. Give them units.")
        return replace(times, axis=TimeAxis("month", 12 * (axis.first - 1970), 12 * axis.step))


@dataclass(frozen=True)
class Tile:
    """Some cells of a variable, a row each, and what a step has asked for beside it."""

    variable: Variable
    values: Floats
    beside: list[Floats]
    cells: Cells
    seed: int


class Step(Component):
    """A cell's result must have the same bits in any tile, even in one that has no other cell."""

    def describe(self, given: Variable) -> Variable:
        """What it makes of that variable. Raises `InputError` if it cannot work on it."""
        return given

    def advice(self, given: Variable) -> str | None:
        """What the user should know before it runs on that variable."""
        return None


class CellStep(Step):
    """It works on each cell apart."""

    @abstractmethod
    def apply(self, tile: Tile) -> Any:
        """A row for each cell. It may raise `SomeFailed`, with the rows that fail."""


def by_group(values: Floats, groups: Ints, count: int, function: str) -> Floats:
    """Reduce the columns of each group with flox. Where a group has no column, the result is NaN."""
    import flox

    if (np.diff(groups) < 0).any():  # flox would sort them too, but more slowly
        values, groups = values.take(order := np.argsort(groups, kind="stable"), axis=1), groups[order]
    found = np.full((len(values), count), np.nan)
    if groups.size:
        found[:, np.unique(groups)] = flox.groupby_reduce(values, groups, func=function, engine="flox")[0]
    return found
