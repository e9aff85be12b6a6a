"""A study's results laid out as papers print them: conditions down the side, and methods across the top."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from coverlab.names import UNNAMED_SOURCE
from coverlab.results import layout
from coverlab.results.base import Results
from coverlab.results.columns import BOUNDS, Column, columns, exact
from coverlab.results.layout import Layout, Names
from coverlab.results.printed_tables import Table
from coverlab_workers.errors import InputError, choices
from coverlab_workers.experiments.outputs import UNNAMED
from coverlab_workers.experiments.scores import MEASURES, WITH_LEVEL

_DEFAULT_MEASURES = ("rejection_rate", "coverage", "length", "area")
_FORECASTS = ("point", "lower", "upper")
_COUNTS = ("replicates", "failures")
_PLACE = ["source", "method", "target"]


def table(results: Results, measures: Names, across: Names, down: Any = None, /, **wanted: Any) -> Table:
    if not results.has_scores:
        raise results.lacks("table of results")
    scores = results.scores()
    if scores.empty:
        raise InputError(f"study {results.name} has no results yet. Wait for it, or run it again.")
    if any(factor.name == "down" for factor in results.factors(scores)):
        wanted["down"] = down
        down = None
    frame = results.select(_with_lost_targets(scores) if "target" in scores else scores, wanted)
    if frame.empty:
        raise InputError(f"study {results.name} has no result with all of those values. Select by fewer.")
    chosen = _measures(frame, [measures] if isinstance(measures, str) else measures)
    if "target" in frame:
        frame = _with_missing(frame, chosen)
        is_by_level = any(
            "level" in (names if isinstance(names, list | tuple) else [names]) for names in (across, down)
        )
        frame = frame if is_by_level else _once(frame, chosen)
    arranged = layout.choose(results, frame.reset_index(drop=True), down, across, len(chosen))
    return _laid_out(results, frame.reset_index(drop=True), arranged, [*chosen, *_failures(frame, chosen)])


def plain(results: Results, frame: pd.DataFrame) -> Table:
    """Print any other view as it stands."""
    body = columns(frame.drop(columns="traceback", errors="ignore"))
    return Table([], body, _note(results, [], body))


def rows_with(frame: pd.DataFrame, measures: Sequence[str]) -> pd.DataFrame:
    """Keep the rows of results by target that have any of those measures. A row that needs no level comes once."""
    return _once(frame.dropna(subset=list(measures), how="all"), measures)


def _once(frame: pd.DataFrame, measures: Sequence[str]) -> pd.DataFrame:
    """Keep a row for each level only of the targets whose measures have levels."""
    leveled = [name for name in measures if name in WITH_LEVEL or _differs_by_level(frame, name)]
    has_level = frame[leveled].notna().any(axis=1).groupby(frame["target"], dropna=False).transform("any")
    return frame.assign(level=frame["level"].where(has_level)).drop_duplicates([*_PLACE, "level"])


def _differs_by_level(frame: pd.DataFrame, name: str) -> bool:
    return name not in MEASURES and bool((frame.groupby(_PLACE)[name].nunique() > 1).any())


def _with_lost_targets(scores: pd.DataFrame) -> pd.DataFrame:
    """A condition with only failures has no targets. Give it those of its method, or else those of the study."""
    known = scores.dropna(subset="target")
    if len(known) in (0, len(scores)):
        return scores
    by_method = known.groupby("method")["target"].unique()
    every = known["target"].unique()
    places = zip(scores["method"], scores["target"], strict=True)
    targets = [by_method.get(method, every) if pd.isna(target) else target for method, target in places]
    return scores.assign(target=targets).explode("target", ignore_index=True)


def _with_missing(frame: pd.DataFrame, measures: list[str]) -> pd.DataFrame:
    """Keep the rows that have any of the measures, and those that lack them for want of a successful replicate."""
    has_measure = frame[measures].notna().any(axis=1)
    is_lost = (frame["replicates"] == 0) & frame["target"].isin(frame.loc[has_measure, "target"])
    return frame[has_measure | is_lost]


def _failures(frame: pd.DataFrame, chosen: list[str]) -> list[str]:
    """Name the column of failures if there are any, since they qualify the other measures."""
    name = "failure_rate" if "failure_rate" in frame else "failures"
    return [name] if name in frame and name not in chosen and (frame[name] > 0).any() else []


def _laid_out(results: Results, frame: pd.DataFrame, arranged: Layout, measures: list[str]) -> Table:
    keys = arranged.keys
    rows = layout.numbered(keys, arranged.side)
    firsts = keys.loc[rows.drop_duplicates().sort_values().index]
    stub = [_key_column(firsts, key, arranged) for key in arranged.side]
    body = []
    for _, part in frame.groupby(layout.numbered(keys, arranged.top)):
        groups = tuple(_group(keys.loc[part.index[:1]], key, arranged) for key in arranged.top)
        counts = {name: "Int64" for name in measures if part[name].dtype.kind == "i"}
        aligned = part.astype(counts).set_axis(rows[part.index]).reindex(range(len(firsts)))
        body += [Column.of(aligned, name, groups) for name in measures if aligned[name].notna().any()]
    facts = [_fact(keys.dropna(subset=key).head(1), key, arranged) for key in arranged.fixed if keys[key].notna().any()]
    facts = [fact for fact in facts if fact not in (f"target {UNNAMED}", f"source {UNNAMED_SOURCE}")]
    return Table(stub, body, _note(results, [*facts, *_replicates(frame, measures)], body))


def _key_column(keys: pd.DataFrame, key: str, arranged: Layout) -> Column:
    """A factor keeps its name as the user wrote it."""
    return Column(key, keys[key].tolist(), title=key) if key in arranged.factors else Column.of(keys, key)


def _group(keys: pd.DataFrame, key: str, arranged: Layout) -> str:
    """Give the head that spans the columns of one value."""
    column = _key_column(keys, key, arranged)
    is_bare = column.values[0] is None or (column.is_text and key not in arranged.factors)
    return exact(column.values[0]) if is_bare else f"{key} = {column.texts()[0]}"


def _fact(keys: pd.DataFrame, key: str, arranged: Layout) -> str:
    return f"{key} {'= ' * (key in arranged.factors)}{_key_column(keys, key, arranged).texts()[0]}"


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
    shown |= {name: has[name] for name in frame if f"{name}_mcse" in frame and name not in MEASURES}
    return [name for name, rows in shown.items() if rows.any()]


def _measures(frame: pd.DataFrame, asked: Sequence[str] | None) -> list[str]:
    """Check the measures that are asked for, or choose some."""
    others = (*_FORECASTS, "probability", *_COUNTS)
    known = [name for name in frame if (f"{name}_mcse" in frame or name in others) and frame[name].notna().any()]
    for name in asked or ():
        if name not in known:
            raise InputError(f"the study has no measure {name!r}. {choices(name, known)}")
    if asked:
        return list(dict.fromkeys(asked))
    return (_usual_by_target(frame) if "target" in frame else _usual(frame, known)) or known[:1]


def _usual(frame: pd.DataFrame, known: list[str]) -> list[str]:
    """Choose what a paper prints. A method that gives no limits is shown by its probabilities."""
    usual = [name for name in (*_DEFAULT_MEASURES, *_FORECASTS) if name in known]
    if "brier" in known and frame["coverage"].isna().any():
        usual.append("brier")
    elif "probability" in known and frame["lower"].isna().any():
        usual.append("probability")
    return usual


def _replicates(frame: pd.DataFrame, measures: list[str]) -> list[str]:
    if "replicates" not in frame:
        return []
    counts = frame.filter({"replicates", *(f"{name}_replicates" for name in measures)})
    least = int(counts.min().min())
    most = int(counts.max().max())
    return [f"{least:,} to {most:,} replicates" if least < most else f"{most:,} replicates"]


def _note(results: Results, facts: list[str], body: list[Column]) -> str:
    sentences = [f"Study {results.name}: {', '.join(facts)}." if facts else f"Study {results.name}."]
    if results.selection:
        sentences.append(f"Filtered to {results.selection}.")
    if any(column.show_errors and pd.notna(column.errors).any() for column in body):
        sentences.append("Each estimate has its Monte Carlo standard error.")
    if any(column.unanimous for column in body):
        sentences.append(BOUNDS)
    if any(column.name in ("failures", "failure_rate") and any(column.values) for column in body):
        sentences.append(results.about_failures())
    if (state := results.status()["state"]) != "done":
        sentences.append(f"The study is {state}, so this is not its final table.")
    return " ".join(sentences)
