"""Results for cells, laid out by latitude and longitude."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from coverlab.results import tables
from coverlab.results.stored import Stored
from coverlab_workers.errors import InputError
from coverlab_workers.geography import Cells, eastwards
from coverlab_workers.panel import Panel

_PLACES = {
    "latitude": {"standard_name": "latitude", "units": "degrees_north"},
    "longitude": {"standard_name": "longitude", "units": "degrees_east"},
}
_FORECAST = {
    "point": "point forecast",
    "lower": "lower limit of the prediction interval",
    "upper": "upper limit of the prediction interval",
    "filled": "number of values in the series that were filled by kriging",
    "level": "nominal coverage",
    "horizon": "time steps after the last of the data",
}


def cell_map(stored: Stored, **wanted: Any) -> xr.Dataset:
    stored.require("results by cell", "backtest", "forecast")
    panels = _panels(stored, **wanted)
    if not all(panel.cells for panel in panels.values()):
        raise InputError(f"study {stored.name} has no grid cells to map. Read the view series_results or forecasts.")
    if stored.kind() == "forecast":
        dataset = forecasts(stored, list(panels))
    else:
        dataset = _by_place(stored, stored.view("series_results").drop(columns="n"), ["level"], panels)
    given = {key: value for key, value in wanted.items() if value is not None}
    return dataset.sel({key: list(value) if isinstance(value, tuple) else value for key, value in given.items()})


def forecasts(stored: Stored, sources: list[str] | None = None) -> xr.Dataset:
    """By time if all series end together, and otherwise by horizon."""
    frame, panels = stored.view("forecasts"), _panels(stored, source=sources)
    frame = frame[frame["source"].isin(panels)]
    dataset = _by_place(stored, frame.drop(columns=["time", "filled"]), ["level", "horizon"], panels)
    dataset["filled"] = _by_place(stored, frame.groupby(["source", "method", "series"]).head(1), [], panels)["filled"]
    times: dict[str, Any] = {}
    for panel in panels.values():
        ahead = (np.unique(panel.firsts + np.diff(panel.offsets) - 1)[:, None] + dataset["horizon"].values).ravel()
        times |= dict(zip(panel.axis.labels(ahead), panel.axis.times(ahead), strict=True))
    if len(times) == dataset.sizes["horizon"]:
        dataset = dataset.assign_coords(time=("horizon", list(times.values()))).swap_dims(horizon="time")
    else:
        keys = ["source", "horizon", *(["series"] if "series" in dataset.dims else [])]
        dated = frame.groupby(keys)["time"].first().map(times).to_xarray()
        dataset.coords["time"] = dated.reindex({key: dataset[key].values for key in keys})
    if dataset["time"].dtype.kind in "MO":
        dataset["time"].attrs["standard_name"] = "time"
    for name, meaning in _FORECAST.items():
        dataset[name].attrs["long_name"] = meaning
    if len(units := {panel.units for panel in panels.values()}) == 1 and None not in units:
        for name in ("point", "lower", "upper"):
            dataset[name].attrs["units"] = next(iter(units))
    elif any(units):
        dataset.coords["source_units"] = ("source", [panels[name].units or "" for name in dataset["source"].values])
    return dataset.assign_attrs(Conventions="CF-1.10")


def _panels(stored: Stored, **wanted: Any) -> dict[str, Panel]:
    stored.site.check_store()
    keys = {claim.source: claim.definition["source"]["data"] for claim in stored.claims(**wanted)}
    return {source: stored.store.panel(key) for source, key in keys.items()}


def _by_place(stored: Stored, frame: pd.DataFrame, dimensions: list[str], panels: dict[str, Panel]) -> xr.Dataset:
    """By cell's place, or by series if they are no cells."""
    frame = frame[frame["source"].isin(panels)].drop(columns=list(_PLACES))
    dataset = tables.as_dataset(stored, frame, ["source", "method", *dimensions, "series"]).sel(source=list(panels))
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
        places = zip(_PLACES, (lats, lons), strict=True)
        return dataset.assign_coords({name: (dimension, x, _PLACES[name]) for name, x in places})
    index = np.full((latitudes.size, longitudes.size), -1)
    index[rows, columns] = owners
    axes = {name: (name, x, _PLACES[name]) for name, x in zip(_PLACES, (latitudes, longitudes), strict=True)}
    chosen = xr.DataArray(index, axes, tuple(_PLACES))
    dataset = dataset.drop_vars(dimension, errors="ignore").isel({dimension: chosen})
    return dataset.where(chosen >= 0) if (index < 0).any() else dataset
