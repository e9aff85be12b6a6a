"""A cube as regional series, or as an xarray object."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from coverlab.readers import cube
from coverlab.studies.data import Cubes, Data
from coverlab_workers.data.fields import Filled

if TYPE_CHECKING:
    import xarray as xr


def series(data: Data, cubes: Cubes) -> pd.DataFrame:
    columns: dict[str, Any] = {}
    for name, panel in data._panels(cubes).items():
        columns |= {"time": panel.axis.times(np.arange(panel.values.size)), name: panel.values}
        if panel.field and data._neighbours:
            whole = Filled(panel.field, panel.values.size, panel.axis.period, data._neighbours)
            columns[name], columns[f"{name}.filled"] = whole.mean
    return pd.DataFrame(columns)


def dataset(data: Data, cubes: Cubes, *, regular: bool) -> "xr.Dataset":
    from coverlab.results.maps import on_grid

    assert data.cube is not None
    found, cells = cube.dataset(cubes(data.cube), data._request(), squares=regular)
    if not regular:
        return found
    for variable in found.data_vars.values():
        del variable.attrs["cell_measures"]  # a square has not its cell's area
    return on_grid(found.drop_vars(["latitude", "longitude", "area"]), "cell", cells)
