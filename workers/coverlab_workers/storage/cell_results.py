"""Reading back what an analysis has stored for each cell."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from coverlab_workers.arrays import Floats, Ints
from coverlab_workers.errors import RunError
from coverlab_workers.storage.cubes import as_slice
from coverlab_workers.storage.paths import StorePath
from coverlab_workers.storage.rows import FAILED, MISSING, SCORED, STATUS
from coverlab_workers.storage.zarr_metadata import DAMAGED, open_array

# A cell's row of values, and how many of those are present. Zarr reads a lost chunk as gaps, which the count shows up.
VALUE, COUNT = "value", "count"


@dataclass(frozen=True)
class CellResults:
    """The condition that is stored at `path`. It can be read as a cube can, where a failed cell is empty."""

    path: StorePath

    def rows(self, cells: Ints) -> tuple[Floats, Ints]:
        """A row for each cell, and those of them that failed."""
        try:
            values, counts, status = (each.oindex[as_slice(cells)] for each in self._arrays)
        except (*DAMAGED, IndexError) as error:
            raise damaged(error) from error
        if status.size < cells.size or (status == MISSING).any():
            raise damaged("some cells are gone")
        return checked(values, counts, status), cells[status == FAILED]

    def read(self, name: str, hour: int, cells: Ints) -> Floats:
        return self.rows(cells)[0].T

    @cached_property
    def _arrays(self) -> list[Any]:
        return [open_array(self.path / name) for name in (VALUE, COUNT, STATUS)]


def checked(values: Floats, counts: Floats, status: Any) -> Floats:
    if ((status == SCORED) & (counts != (~np.isnan(values)).sum(axis=1))).any():
        raise damaged("some values are gone")
    return values


def damaged(cause: object) -> RunError:
    return RunError(f"the stored result of an analysis is damaged or deleted ({cause}). Run that analysis again.")
