"""Results for cells, laid out by latitude and longitude."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from coverlab.results.base import Results
from coverlab.studies import recipes
from coverlab_workers.data.geography import Cells
from coverlab_workers.data.grids import CELL, COORDINATES, layout_of
from coverlab_workers.data.panel import Panel
from coverlab_workers.errors import InputError


def cell_map(results: Results, **wanted: Any) -> xr.Dataset:
    if not (panels := panels_of(results, **wanted)):
        raise results.lacks("results by cell")
    if not all(panel.cells for panel in panels.values()):
        raise InputError(f"study {results.name} has no grid cells to map. Read the view series_results or forecasts.")
    dataset = results.by_cell(panels)
    given = {key: value for key, value in wanted.items() if value is not None}
    return dataset.sel({key: list(value) if isinstance(value, tuple) else value for key, value in given.items()})


def panels_of(results: Results, **wanted: Any) -> dict[str, Panel]:
    """Open the real data of each source that has any."""
    results.backend.check_store()
    keys = {scenario.source: recipes.panel_keys(scenario.definition) for scenario in results.scenarios(**wanted)}
    return {source: results.store.panel(each[0]) for source, each in keys.items() if each}


def by_location(results: Results, frame: pd.DataFrame, dimensions: list[str], panels: dict[str, Panel]) -> xr.Dataset:
    """Make a dataset by latitude and longitude, or by series if the series are not grid cells."""
    frame = frame[frame["source"].isin(panels)].drop(columns=list(COORDINATES))
    dataset = results.as_dataset(frame, ["source", "method", *dimensions, "series"]).sel(source=list(panels))
    grids = [
        (panel.names, panel.cells.table())
        for panel in panels.values()
        if panel.cells and not np.isnan(panel.cells.longitudes).any()
    ]
    if len(grids) < len(panels):
        return dataset
    places = {name: row for names, table in grids for name, row in zip(names, table, strict=True)}
    return on_grid(dataset.reindex(series=list(places)), "series", Cells.of(np.array(list(places.values()))))


def on_grid(dataset: xr.Dataset, dimension: str, cells: Cells) -> xr.Dataset:
    """Latitude and longitude in place of the dimension of cells. Cells that form no such grid keep theirs."""
    if "cell" in (layout := layout_of(cells)).dims:
        return dataset.assign_coords({name: (dimension, x.values, x.attrs) for name, x in layout.coords.items()})
    return on_layout(dataset.drop_vars(dimension, errors="ignore"), layout, dimension)


def on_layout(dataset: xr.Dataset, layout: xr.Dataset, dimension: str = "cell") -> xr.Dataset:
    """Put a layout's dimensions in place of that of the cells."""
    chosen = layout[CELL]
    found = dataset.rename_dims({dimension: CELL}).isel({CELL: chosen})
    return (found.where(chosen >= 0) if (chosen < 0).any() else found).assign(layout.drop_vars(CELL).data_vars)
