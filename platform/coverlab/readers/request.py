"""What to take from a file."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from coverlab_workers import limits
from coverlab_workers.errors import InputError, choices
from coverlab_workers.fields import Field
from coverlab_workers.panel import Panel
from coverlab_workers.timeaxis import TimeAxis


@dataclass(frozen=True)
class Request:
    """`beside` asks for regressors, which may be plain series though the others are cells in a box."""

    variables: tuple[str, ...] | None = None
    time: str | None = None
    series: str | None = None
    box: tuple[float, ...] | None = None
    mean: bool = False
    hours: tuple[int, ...] | None = None
    fill: bool = False
    beside: bool = False

    def panel(self, name: str, field: Field, axis: TimeAxis, units: str | None) -> Panel:
        """The series that are wanted of a field."""
        kept = Field(field.values[:], field.cells) if self.fill else None
        field = kept or field
        if self.mean:
            if np.isnan(field.cells.areas).any():
                raise InputError(
                    f"the cells of {name} are no regular grid, and have no areas to weight a mean by. Add a "
                    "variable of areas, and name it in the attribute cell_measures."
                )
            return Panel.of({"mean": (0, field.mean())}, axis, None, kept, units)
        series = {cell: (0, values) for cell, values in zip(field.cells.names(), field.by_cell(), strict=True)}
        if len(series) < len(field.cells):
            raise InputError(f"{name} has the same latitude and longitude twice. Drop the repeated one.")
        return Panel.of(series, axis, field.cells, kept, units)


def require(what: str, name: str, present: Sequence[str]) -> str:
    if name not in present:
        raise InputError(f"there is no {what} {name!r}. {choices(name, present)}")
    return name


def require_room(values: int) -> None:
    if values > limits.DATA_VALUES:
        raise InputError(
            f"the data have {values:,} values or more, and the limit is {limits.DATA_VALUES:,}. Give a smaller "
            "`box`, or fewer `variables`."
        )
