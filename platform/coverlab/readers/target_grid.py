"""The key `like`: the grid of a file, whose values are not read."""

from pathlib import Path

import numpy as np
import xarray as xr

from coverlab.readers import cf_space, cf_time, grid_files
from coverlab_workers.data.geography import Cells
from coverlab_workers.data.grid_files import GridFile
from coverlab_workers.errors import InputError, listed, note
from coverlab_workers.steps.geometry import Geometry


def read(path: str) -> Geometry:
    """Read the grid of a file's first variable that has one, or else that of its coordinates."""
    formats = grid_files((path,))
    if not formats:
        raise InputError(f"{path} is not a netCDF, Zarr or GRIB file.")
    file = GridFile.of(*next(iter(formats.items())))
    with file.opened() as datasets, file.reading():
        fields = [(dataset, field) for dataset in datasets for field in _fields(dataset)]
        if not fields:
            raise InputError("it has no latitudes and longitudes.")
        dataset, first = fields[0]
        space = cf_space.dimensions(dataset, first)
        others = [str(field.name) for file, field in fields if cf_space.dimensions(file, field) != space]
        if others:
            name = Path(file.path).name
            note(f"{name} has several grids. That of {first.name} is used, and not that of {listed(others, 5)}.")
        return _geometry(dataset, first)


def _fields(dataset: xr.Dataset) -> list[xr.DataArray]:
    """List the variables that have a latitude and a longitude. A file with none gets one over all its dimensions."""
    fields = [field for field in dataset.data_vars.values() if cf_space.dimensions(dataset, field)]
    blank = xr.DataArray(np.broadcast_to(0, tuple(dataset.sizes.values())), dims=tuple(dataset.sizes), name="the grid")
    return fields or ([blank] if cf_space.dimensions(dataset, blank) else [])


def _geometry(dataset: xr.Dataset, field: xr.DataArray) -> Geometry:
    """Give the cells of a variable. A place that is repeated, as in a column that closes a map, counts once."""
    coordinates = cf_space.coordinates(dataset, field, next(iter(cf_time.dimensions(dataset, field, None)), None))
    if coordinates is None:
        raise InputError("it has only one place, and no grid.")
    latitudes, longitudes = coordinates.latitudes.ravel(), coordinates.longitudes.ravel()
    places = latitudes + 1j * (longitudes.round(6) % 360).round(6)
    flat = np.sort(np.unique(places, return_index=True)[1])
    flat = flat[np.isfinite(places[flat])]
    positions = np.unravel_index(flat, coordinates.latitudes.shape)
    cells = Cells(latitudes[flat], longitudes[flat], np.full(flat.size, np.nan))
    return Geometry(cells, cf_space.layout(dataset, field, coordinates, positions), np.arange(flat.size))
