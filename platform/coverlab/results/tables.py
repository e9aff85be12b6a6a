"""A study's figures as tidy tables and as maps."""

from typing import TYPE_CHECKING, Any

import pandas as pd

from coverlab.results.stored import Stored, labels
from coverlab_workers.errors import InputError

if TYPE_CHECKING:
    import xarray as xr


def summary(stored: Stored) -> pd.DataFrame:
    """The `results` view, with a column for each varied parameter."""
    frame = stored.view("results").drop(columns=["source_params", "method_params", "condition"])
    claims = stored.claims()
    if all(claim.design["cluster"] == "replicate" for claim in claims):
        frame = frame.drop(columns=["scaled_interval_score", "scaled_interval_score_mcse"])
    varied = {role: {getattr(claim, role): claim.varied[role] for claim in claims} for role in ("source", "method")}
    keys = {role: list(dict.fromkeys(key for each in varied[role].values() for key in each)) for role in varied}
    taken = [*frame.columns, *keys["source"], *keys["method"]]
    for role in varied:
        for key in reversed(keys[role]):
            values = [_hashable(varied[role].get(label, {}).get(key)) for label in frame[role]]
            frame.insert(frame.columns.get_loc(role) + 1, key if taken.count(key) == 1 else f"{role}_{key}", values)
    return frame


def _hashable(value: Any) -> Any:
    return tuple(value) if isinstance(value, list) else value


def by_series(stored: Stored) -> pd.DataFrame:
    if stored.claims()[0].design["cluster"] == "replicate":
        raise InputError(f"study {stored.name} is simulated, so it has no results by series.")
    return stored.view("series_results")


def as_dataset(stored: Stored, frame: pd.DataFrame, dimensions: list[str]) -> "xr.Dataset":
    """Columns as variables over `dimensions`, with sources and methods in the study's order."""
    if frame.empty:
        raise InputError(f"study {stored.name} has no results yet. Wait for it, or run it again.")
    claims = stored.claims()
    dataset = frame.set_index(dimensions).to_xarray()
    return dataset.reindex({key: labels(claims, key) for key in ("source", "method")})


def cell_map(stored: Stored, **wanted: Any) -> "xr.Dataset":
    frame = by_series(stored).drop(columns=["n", "series"])
    if frame["latitude"].isna().any():
        raise InputError(f"study {stored.name} has no grid cells to map. Read the view series_results instead.")
    dataset = as_dataset(stored, frame, ["source", "method", "level", "latitude", "longitude"])
    dataset = dataset.sortby(["latitude", "longitude"])
    dataset["latitude"].attrs = {"standard_name": "latitude", "units": "degrees_north"}
    dataset["longitude"].attrs = {"standard_name": "longitude", "units": "degrees_east"}
    stored.claims(**wanted)  # refuses an unknown label, and offers the nearest
    given = {key: value for key, value in wanted.items() if value is not None}
    return dataset.sel({key: list(value) if isinstance(value, tuple) else value for key, value in given.items()})
