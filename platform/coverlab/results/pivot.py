"""A study's results laid out as theses print them: conditions down the side, and methods across the top."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from coverlab.results.base import Results
from coverlab.results.columns import Column, columns
from coverlab.results.printed_tables import Table
from coverlab_workers.errors import InputError, choices

_DEFAULT_MEASURES = ("rejection_rate", "coverage", "length", "area")
_FORECASTS = ("point", "lower", "upper")
_KEYS = ("source", "n", "target", "series", "time", "horizon", "level", "method")
_COUNTS = ("replicates", "failures")
_MAX_COLUMNS = 6
# In results by target, these have no level and repeat in each.
WITHOUT_LEVEL = ("mean", "bias", "empirical_se", "model_se", "relative_se_error", "mse")


def table(results: Results, measures: str | Sequence[str] | None, across: str | None, **wanted: Any) -> Table:
    if not results.has_scores:
        raise results.lacks("table of results")
    frame = results.select(results.scores(), wanted)
    if frame.empty:
        raise InputError(f"study {results.name} has no results yet. Wait for it, or run it again.")
    chosen = _measures(frame, [measures] if isinstance(measures, str) else measures)
    if "target" in frame:
        frame = frame.dropna(subset=chosen, how="all") if across == "level" else rows_with(frame, chosen)
    keys = [key for key in _KEYS if _has(frame, key)]
    if across not in (None, "none", *keys):
        raise InputError(f"across: the study has no {across!r}. {choices(across, [*keys, 'none'])}")
    fixed = [key for key in keys if key not in ("method", "time", across) and frame[key].nunique() == 1]
    keys = [key for key in keys if key not in fixed]
    if "time" in keys and "horizon" in keys and across != "horizon":  # they say the same
        keys.remove("horizon")
    across = across or _usual_across(frame, keys, len(chosen))
    side = [key for key in keys if key != across and (key, across) != ("time", "horizon")]
    frame = _in_rows(frame, side)
    stub = frame.drop_duplicates("row")
    body = _body(frame, stub["row"], across, chosen)
    return Table([Column.of(stub, key) for key in side], body, _note(results, frame, fixed, body))


def _usual_across(frame: pd.DataFrame, keys: list[str], measures: int) -> str:
    """Choose a key whose values fit across a page."""
    for key in ("method", "horizon", "n"):
        if key in keys and len(keys) > 1 and 1 < frame[key].nunique() <= _MAX_COLUMNS // measures:
            return key
    return "none"


def _in_rows(frame: pd.DataFrame, side: list[str]) -> pd.DataFrame:
    """Number the table's rows in the column `row`, and sort by them. Within a condition, methods come together."""
    frame = frame.assign(row=_numbered(frame, side)).sort_values("row", kind="stable")
    if "method" not in side:
        return frame
    return frame.assign(order=_numbered(frame, side[:-1])).sort_values(["order", "row"], kind="stable")


def _body(frame: pd.DataFrame, rows: pd.Series, across: str, measures: list[str]) -> list[Column]:
    body = []
    for value, part in [("", frame)] if across == "none" else frame.groupby(across, sort=False):
        counts = {name: "Int64" for name in measures if part[name].dtype.kind == "i"}
        aligned = part.astype(counts).set_index("row").reindex(rows)
        group = value if isinstance(value, str) else f"{across} = {value:g}"
        body += [Column.of(aligned, name, group) for name in measures if aligned[name].notna().any()]
    return body


def plain(results: Results, frame: pd.DataFrame) -> Table:
    """Print any other view as it stands."""
    body = columns(frame.drop(columns="traceback", errors="ignore"))
    return Table([], body, _note(results, frame.iloc[:0], [], body))


def rows_with(frame: pd.DataFrame, measures: Sequence[str]) -> pd.DataFrame:
    """Keep the rows of results by target that have any of those measures. A row that needs no level comes once."""
    frame = frame.dropna(subset=list(measures), how="all")
    leveled = frame[[name for name in measures if name not in (*WITHOUT_LEVEL, *_COUNTS)]].notna().any(axis=1)
    return frame.assign(level=frame["level"].where(leveled)).drop_duplicates(["source", "method", "target", "level"])


def _numbered(frame: pd.DataFrame, keys: list[str]) -> Any:
    return frame.groupby(keys, sort=False, dropna=False).ngroup() if keys else 0


def _usual_by_target(frame: pd.DataFrame) -> list[str]:
    """Choose what a paper prints. The mean stands in for an unknown bias, and the length for a model SE."""
    has = frame.notna()
    shown = {
        "mean": has["mean"] & ~has["bias"],
        "bias": has["bias"],
        "empirical_se": has["empirical_se"] & (has["bias"] | has["model_se"]),
        "model_se": has["model_se"],
        "coverage": has["coverage"],
        "length": has["length"] & ~has["model_se"],
        "unbounded": frame["unbounded"] > 0,
        "rejection_rate": has["rejection_rate"],
    }
    return [name for name, rows in shown.items() if rows.any()]


def _has(frame: pd.DataFrame, name: str) -> bool:
    return name in frame and bool(frame[name].notna().any())


def _measures(frame: pd.DataFrame, asked: Sequence[str] | None) -> list[str]:
    """Check the measures that are asked for, or choose some. Those include any failures, which qualify the others."""
    others = (*_FORECASTS, "probability", *_COUNTS)
    known = [name for name in frame if (f"{name}_mcse" in frame or name in others) and _has(frame, name)]
    for name in asked or ():
        if name not in known:
            raise InputError(f"the study has no measure {name!r}. {choices(name, known)}")
    if asked:
        return list(dict.fromkeys(asked))
    usual = (_usual_by_target(frame) if "target" in frame else _usual(frame, known)) or known[:1]
    has_failures = "failures" in frame and frame["failures"].any()
    return [*usual, "failures"] if has_failures else usual


def _usual(frame: pd.DataFrame, known: list[str]) -> list[str]:
    """Choose what a paper prints. A method that gives no limits is shown by its probabilities."""
    usual = [name for name in (*_DEFAULT_MEASURES, *_FORECASTS) if name in known]
    if "brier" in known and frame["coverage"].isna().any():
        usual.append("brier")
    elif "probability" in known and frame["lower"].isna().any():
        usual.append("probability")
    return usual


def _note(results: Results, frame: pd.DataFrame, fixed: list[str], body: list[Column]) -> str:
    facts = [f"{key} {Column.of(frame.dropna(subset=key).head(1), key).texts()[0]}" for key in fixed]
    facts = [fact for fact in facts if fact != "target value"]  # the name of a result that was given none
    if "replicates" in frame and len(frame):
        counts = frame.filter({"replicates", *(f"{column.name}_replicates" for column in body)})
        least = int(counts.min().min())
        most = int(counts.max().max())
        facts.append(f"{least:,} to {most:,} replicates" if least < most else f"{most:,} replicates")
    sentences = [f"Study {results.name}: {', '.join(facts)}." if facts else f"Study {results.name}."]
    if any(column.show_errors and pd.notna(column.errors).any() for column in body):
        sentences.append("Each estimate has its Monte Carlo standard error.")
    if (state := results.status()["state"]) != "done":
        sentences.append(f"The study is {state}, so this is not its final table.")
    return " ".join(sentences)
