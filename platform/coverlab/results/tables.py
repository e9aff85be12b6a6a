"""A study's figures as tidy tables."""

from typing import TYPE_CHECKING, Any

import pandas as pd

from coverlab.catalogue.query import query
from coverlab.names import INGESTION
from coverlab.results.stored import Stored, labels
from coverlab_workers.errors import InputError, choices

if TYPE_CHECKING:
    import xarray as xr

_SELECTORS = ("source", "n", "method", "series", "horizon", "level")


def summary(stored: Stored) -> pd.DataFrame:
    """Its view of results, with a column for each varied parameter; or else the forecasts, or a cube's files."""
    if (kind := stored.kind()) == "forecast":
        return stored.view("forecasts")
    if kind == "ingest":
        files = query(stored.database, "SELECT * FROM files WHERE cube = ?", [stored.name.removeprefix(INGESTION)])
        return files.drop(columns="cube")
    frame = figures(stored).drop(columns=["source_params", "method_params", "condition"])
    if kind == "coverage":
        frame = frame.drop(columns=["scaled_interval_score", "scaled_interval_score_mcse"])
    return _with_varied(frame, stored.claims())


def figures(stored: Stored) -> pd.DataFrame:
    return stored.view("inference_results" if stored.kind() == "inference" else "results")


def scores(stored: Stored) -> pd.DataFrame:
    """For any kind: a row for each condition, horizon and level, and a column for each measure and its `_mcse`."""
    if (kind := stored.kind()) == "forecast":
        return stored.view("forecasts")
    frame = figures(stored).drop(columns=["source_params", "method_params", "condition"])
    if kind == "inference":
        keys = ["source", "n", "method", "level"]
        wide = frame.drop_duplicates(keys)[[*keys, "replicates", "failures", "truth"]]
        for name in ("rejection_rate", "coverage", "length", "bias"):
            part = frame.loc[frame["measure"] == name, [*keys, "estimate", "mcse"]]
            wide = wide.merge(part.rename(columns={"estimate": name, "mcse": f"{name}_mcse"}), "left", keys)
        return wide
    if len(found := stored.view("episode_results")):
        return frame.merge(found.drop(columns=["failures", "n"] if kind == "backtest" else "failures"), "left")
    return frame


def select(stored: Stored, frame: pd.DataFrame, wanted: dict[str, Any]) -> pd.DataFrame:
    """The rows with those values, or lists of them."""
    kept = pd.Series(True, frame.index)
    for key, given in wanted.items():
        if key not in (keys := [each for each in _SELECTORS if each in frame]):
            raise InputError(f"cannot select by {key!r}. {choices(key, keys)}")
        if given is not None and len(frame):
            kept &= frame[key].isin(stored.among(key, given, frame[key].dropna().unique().tolist()))
    return frame[kept]


def episodes(stored: Stored) -> pd.DataFrame:
    stored.require("episodes", "coverage", "backtest")
    if not all("threshold" in claim.definition for claim in stored.claims()):
        raise InputError(f"study {stored.name} has no `threshold`, so it has no episodes. Add one, and run it again.")
    return stored.view("episode_results")


def _with_varied(frame: pd.DataFrame, claims: list[Any]) -> pd.DataFrame:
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
    stored.require("results by series", "backtest")
    return stored.view("series_results")


def as_dataset(stored: Stored, frame: pd.DataFrame, dimensions: list[str]) -> "xr.Dataset":
    """Columns as variables over `dimensions`, with sources and methods in the study's order."""
    if frame.empty:
        raise InputError(f"study {stored.name} has no results yet. Wait for it, or run it again.")
    claims = stored.claims()
    dataset = frame.set_index(dimensions).to_xarray()
    return dataset.reindex({key: labels(claims, key) for key in ("source", "method")})
