"""The cells of a variable of an analysis, as the store keeps them for the workers."""

from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any

import numpy as np
import xarray as xr

from coverlab_workers.arrays import Floats, Ints
from coverlab_workers.data import grids
from coverlab_workers.data.geography import Cells
from coverlab_workers.errors import RunError
from coverlab_workers.storage import bundles
from coverlab_workers.storage.paths import StorePath
from coverlab_workers.storage.zarr_metadata import DAMAGED


@dataclass(frozen=True, eq=False)
class Geometry:
    """Some cells and their layout.

    For the data, `members` has each cell's position in its cube, or -1 if it is masked. After a spatial step, the
    earlier cell `members[i]` counts in the new cell `targets[i]` with the weight `weights[i]`.
    """

    cells: Cells
    layout: xr.Dataset
    members: Ints
    targets: Ints = field(default_factory=lambda: np.zeros(1, np.int64))
    weights: Floats = field(default_factory=lambda: np.zeros(1))

    def bundle(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """Give the header and the arrays that are stored."""
        header, arrays = grids.pack(self.layout)
        arrays["cells"] = self.cells.table()
        arrays |= {"members": self.members, "targets": self.targets, "weights": self.weights}
        labels = {"labels": list(self.cells.labels)} if self.cells.labels else {}
        return {"layout": header, **labels}, arrays


@lru_cache(maxsize=4)
def geometry_at(folder: StorePath) -> Geometry:
    """Read a geometry from the store."""
    try:
        header, arrays = bundles.read(folder)
    except DAMAGED as error:
        raise RunError(
            f"the store's copy of the grid cannot be read ({error}). Run the study again to restore it."
        ) from error
    layout = grids.unpack(header["layout"], arrays)
    cells = replace(Cells.of(arrays["cells"]), labels=tuple(header.get("labels", ())))
    return Geometry(cells, layout, arrays["members"], arrays["targets"], arrays["weights"])
