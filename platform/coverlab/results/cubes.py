"""A cube as regional series, or as an xarray object."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from coverlab.readers import cube
from coverlab.studies.data import Cubes, Data
from coverlab_workers.data.fields import Filled
from coverlab_workers.data.grids import layout_of

if TYPE_CHECKING:
    import xarray as xr


def series(data: Data, cubes: Cubes) -> pd.DataFrame:
    columns: dict[str, Any] = {}
    for name, panel in data._panels(cubes).items():
        columns |= {"time": panel.axis.times(panel.firsts[0] + np.arange(panel.values.size)), name: panel.values}
        if panel.field and data._neighbours:
            whole = Filled(panel.field, panel.values.size, panel.axis.period, data._neighbours)
            columns[name], columns[f"{name}.filled"] = whole.mean
    return pd.DataFrame(columns)


def dataset(data: Data, cubes: Cubes, *, regular: bool) -> "xr.Dataset":
    from coverlab.results.maps import on_layout

    assert data.cube is not None
    found, cells, layout = cube.dataset(cubes(data.cube), data._request(), squares=regular)
    if not regular:
        return found
    for variable in found.data_vars.values():
        variable.attrs.pop("cell_measures", None)  # a square has not its cell's area
    return on_layout(found.drop_vars(["latitude", "longitude", "area"]), layout_of(cells) if layout is None else layout)
