"""Results for cells, laid out by latitude and longitude."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from coverlab.results.base import Results
from coverlab.studies import recipes
from coverlab_workers.data.geography import Cells, eastwards
from coverlab_workers.data.panel import Panel
from coverlab_workers.errors import InputError

_COORDINATES = {
    "latitude": {"standard_name": "latitude", "units": "degrees_north"},
    "longitude": {"standard_name": "longitude", "units": "degrees_east"},
}


def cell_map(results: Results, **wanted: Any) -> xr.Dataset:
    if not (panels := panels_of(results, **wanted)):
        raise results.lacks("results by cell")
    if not all(panel.cells for panel in panels.values()):
        raise InputError(f"study {results.name} has no grid cells to map. Read the view series_results or forecasts.")
    dataset = results.by_cell(panels)
    given = {key: value for key, value in wanted.items() if value is not None}
    return dataset.sel({key: list(value) if isinstance(value, tuple) else value for key, value in given.items()})


def panels_of(results: Results, **wanted: Any) -> dict[str, Panel]:
    """The real data of each source that has any."""
    results.backend.check_store()
    keys = {scenario.source: recipes.panel_keys(scenario.definition) for scenario in results.scenarios(**wanted)}
    return {source: results.store.panel(each[0]) for source, each in keys.items() if each}


def by_location(results: Results, frame: pd.DataFrame, dimensions: list[str], panels: dict[str, Panel]) -> xr.Dataset:
    """A dataset by latitude and longitude, or by series if the series are not grid cells."""
    frame = frame[frame["source"].isin(panels)].drop(columns=list(_COORDINATES))
    dataset = results.as_dataset(frame, ["source", "method", *dimensions, "series"]).sel(source=list(panels))
    grids = [(panel.names, panel.cells.table()) for panel in panels.values() if panel.cells]
    if len(grids) < len(panels):
        return dataset
    places = {name: row for names, table in grids for name, row in zip(names, table, strict=True)}
    return on_grid(dataset.reindex(series=list(places)), "series", Cells.of(np.array(list(places.values()))))


def on_grid(dataset: xr.Dataset, dimension: str, cells: Cells) -> xr.Dataset:
    """Latitude and longitude in place of the dimension of cells. Cells that form no such grid keep theirs."""
    owners, lats, lons = np.arange(len(cells)), cells.latitudes, cells.longitudes
    if cells.squares is not None:
        west, east, side = cells.squares.T
        counts = np.round((east - west) / side).astype(np.int64)
        owners = owners.repeat(counts)
        within = np.arange(owners.size) - (counts.cumsum() - counts)[owners]
        lats, lons = lats[owners], west[owners] + side[owners] * (within + 0.5)
    (latitudes, rows), (longitudes, columns) = (np.unique(x, return_inverse=True) for x in (lats, eastwards(lons)))
    if cells.squares is None and latitudes.size * longitudes.size > 2 * owners.size:
        places = zip(_COORDINATES, (lats, lons), strict=True)
        return dataset.assign_coords({name: (dimension, x, _COORDINATES[name]) for name, x in places})
    index = np.full((latitudes.size, longitudes.size), -1)
    index[rows, columns] = owners
    axes = {name: (name, x, _COORDINATES[name]) for name, x in zip(_COORDINATES, (latitudes, longitudes), strict=True)}
    chosen = xr.DataArray(index, axes, tuple(_COORDINATES))
    dataset = dataset.drop_vars(dimension, errors="ignore").isel({dimension: chosen})
    return dataset.where(chosen >= 0) if (index < 0).any() else dataset
