"""Cutting a chart's rows into panels, and lining those up by factor."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from coverlab.report.base import MAX_METHODS, Report, describe
from coverlab.report.chart import Cell
from coverlab.results.factors import stems

Parts = list[tuple[str, pd.DataFrame]]
"""The title and the rows of each panel."""

# The column that names a panel, where several sources share one.
PANEL = "panel"
_MAX_COLUMNS = 4


def facets(report: Report, frame: pd.DataFrame, keys: Sequence[str], most: int) -> tuple[Parts, str]:
    """Give up to `most` panels, and sentences on what was left out. Levels, horizons and lengths go first."""
    if "target" in frame and report.scores["target"].nunique() > 1:  # each has its own units, and its own panels
        keys = ["target", *keys]
    keys = [key for key in keys if key in frame and frame[key].notna().all()]
    shown = []
    if "method" not in keys and len(methods := frame["method"].unique()) > MAX_METHODS:
        frame = frame[frame["method"].isin(methods[:MAX_METHODS])]
        shown.append(f"the first {MAX_METHODS} of {len(methods):,} methods")
    if not keys:
        return [("", frame)], f"This shows {shown[0]}." if shown else ""
    numbers = frame.groupby(keys, sort=False).ngroup()
    kept = numbers[thinned(frame, keys, most).index].unique()[:most]
    parts = [(_title(part.iloc[0], keys), part) for part in (frame[numbers == number] for number in kept)]
    others = numbers[~numbers.isin(kept)]
    if others.empty:
        return parts, f"This shows {shown[0]}." if shown else ""
    shown.append(f"{len(parts)} of {numbers.nunique():,} panels")
    keywords = _keywords(report, frame, frame[numbers == others.iloc[0]])
    return parts, f"This shows {' and '.join(shown)}. The next has {keywords}."


def thinned(frame: pd.DataFrame, keys: Sequence[str], most: int) -> pd.DataFrame:
    """Keep fewer panels, down to `most`: the level nearest 95%, then the outer horizons and n, then the first ones."""
    for key, ends in (("level", 1), ("horizon", 2), ("n", 2), ("horizon", 1), ("n", 1)):
        if key in keys and frame.groupby(list(keys), dropna=False).ngroups > most and frame[key].notna().all():
            values = sorted(frame[key].unique(), key=lambda x: abs(x - 0.95) if key == "level" else x)
            frame = frame[frame[key].isin([values[0], values[-1]][:ends])]
    return frame


def lined_up(report: Report, parts: Parts) -> list[Cell] | None:
    """Give each panel's place in a grid whose columns are the levels of one factor, if there is such a grid."""
    places = pd.DataFrame([_place(report, part) for _, part in parts], dtype=object)
    counts = places.nunique(dropna=False)
    varying = counts[counts > 1]
    fitting = varying[varying <= _MAX_COLUMNS]
    if len(varying) < 2 or fitting.empty:
        return None
    across = fitting[::-1].idxmax()
    rows = places.groupby(list(varying.index.drop(across)), sort=False, dropna=False).ngroup()
    columns = pd.factorize(places[across], use_na_sentinel=False)[0]
    cells = [Cell(int(row), int(column)) for row, column in zip(rows, columns, strict=True)]
    is_dense = 2 * len(cells) > (rows.max() + 1) * varying[across]
    return cells if is_dense and len(set(cells)) == len(cells) else None


def _title(row: pd.Series, keys: list[str]) -> str:
    place = {key: row[key] for key in keys}
    heads = [str(place.pop(key)) for key in ("method", "source", PANEL) if key in place]
    return "\n".join(filter(None, [*heads, describe(place)]))


def _place(report: Report, part: pd.DataFrame) -> dict[str, Any]:
    """Give the keys and the factors of sources that have one value in a panel."""
    columns = {key: part[key] for key in ("target", "source", "n", "horizon", "level", "method") if key in part}
    columns["source"] = part["source"].map(stems(report.scenarios.values(), "source"))
    columns |= {factor.name: factor.shown(part) for factor in report.factors if factor.role == "source"}
    return {name: column.iloc[0] for name, column in columns.items() if column.nunique(dropna=False) == 1}


def _keywords(report: Report, frame: pd.DataFrame, part: pd.DataFrame) -> str:
    """Give the keywords that select one panel of a frame."""
    common = _place(report, frame)
    place = {name: value for name, value in _place(report, part).items() if name not in common and pd.notna(value)}
    if "source" in place:  # the stem alone selects nothing
        sources = part["source"].unique().tolist()
        place = {name: value for name, value in place.items() if name in part}
        place["source"] = sources[0] if len(sources) == 1 else sources
    plain = {name: value.item() if isinstance(value, np.generic) else value for name, value in place.items()}
    return ", ".join(f"{name}={value!r}" for name, value in plain.items())
