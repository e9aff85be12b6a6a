"""Grids whose latitudes and longitudes are about another pole, as those of regional models are."""

import numpy as np
import xarray as xr

from coverlab.readers import cf_space
from coverlab.readers.cf_attributes import text


def axes(dataset: xr.Dataset, dimensions: tuple[str, ...]) -> tuple[xr.DataArray, xr.DataArray] | None:
    """The rotated latitude and longitude that run along two of the dimensions."""
    found = {
        axis: dataset[name]
        for name, each in dataset.variables.items()
        for axis in ("latitude", "longitude")
        if each.ndim == 1
        and each.dims[0] in dimensions
        and (text(each, "standard_name") == f"grid_{axis}" or name == f"r{axis[:3]}")
    }
    if len(found) < 2 or found["latitude"].dims == found["longitude"].dims:
        return None
    return found["latitude"], found["longitude"]


def with_true_coordinates(dataset: xr.Dataset, name: str) -> xr.Dataset:
    """Add the true coordinates of a variable that has only rotated ones and a pole (CF conventions, appendix F)."""
    variable, poles = dataset[name], cf_space.poles(dataset)
    if len(poles) != 1 or cf_space.dimensions(dataset, variable):
        return dataset
    if not (rotated := axes(dataset, tuple(map(str, variable.dims)))):
        return dataset
    keys = ("grid_north_pole_latitude", "grid_north_pole_longitude", "north_pole_grid_longitude")
    tilt, meridian, turn = (np.radians(float(dataset[poles[0]].attrs.get(key, 0))) for key in keys)
    lats, lons = np.meshgrid(*(np.radians(cf_space.degrees(each, each)) for each in rotated), indexing="ij")
    x, y, z = np.cos(lats) * np.cos(lons - turn), np.cos(lats) * np.sin(lons - turn), np.sin(lats)
    x, z = x * np.sin(tilt) - z * np.cos(tilt), x * np.cos(tilt) + z * np.sin(tilt)
    true = {
        "latitude": np.degrees(np.arctan2(z, np.hypot(x, y))),
        "longitude": np.degrees(np.arctan2(y, x) + meridian) % 360 - 180,
    }
    along = tuple(each.dims[0] for each in rotated)
    # Rounding gives the cells the same names on any machine.
    return dataset.assign_coords(
        {f"true_{axis}": (along, each.round(5) + 0.0, {"standard_name": axis}) for axis, each in true.items()}
    )
