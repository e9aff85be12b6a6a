"""An experiment's scorecard: a row for each method."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from coverlab.kinds.experiment.standings import Standings
from coverlab.report.answer import share
from coverlab.report.listings import Listing
from coverlab.report.style import percent
from coverlab.results import rounding
from coverlab.results.columns import Column
from coverlab_workers.errors import counted
from coverlab_workers.judge import KEEPS, SHORT

Cells = dict[str, str]
"""One column, by method."""


def scorecard(standings: Standings) -> Listing:
    report = standings.report
    methods = list(report.types)
    columns = {head: cells for head, cells in _columns(standings) if cells}
    shown = [Column(head, [cells.get(method) for method in methods], title=head) for head, cells in columns.items()]
    note = ["Ranges and means are over the settings"]
    if len(levels := report.scores["level"].unique()) > 1:
        note.append(f", at the level {percent(_nearest(levels))}; verdicts are over all levels")
    note.append(".")
    if columns.keys() & {"length", "MSE"}:
        note.append(" A ratio is to the least, on the replicates that the two methods share.")
    return Listing("scorecard", "Scorecard", "".join(note), [Column("method", methods), *shown])


def _columns(standings: Standings) -> Iterator[tuple[str, Cells]]:
    if len(intervals := standings.intervals):
        yield "intervals", _verdicts(intervals, standings.by_intervals, "keep their level", "short", "too wide")
        yield "coverage", _ranges(intervals, "coverage")
        unbounded = intervals.loc[intervals["unbounded"] > 0, "method"]
        yield (
            "length",
            _ratios(standings, "length", intervals[~intervals["method"].isin(unbounded)])
            | dict.fromkeys(unbounded, "unbounded"),
        )
    if len(standings.sizes):
        yield "tests", _verdicts(standings.sizes, standings.by_sizes, "keep their size", "liberal", "conservative")
    yield "size", _ranges(standings.sizes, "rejection_rate")
    yield "mean power", _mean_powers(standings.powers)
    yield "rejections", _ranges(standings.other_tests, "rejection_rate")
    yield "bias", {method: _bias(rows) for method, rows in standings.biases.groupby("method")}
    yield "MSE", _ratios(standings, "mse", standings.biases)
    if not standings.has_verdicts and standings.plain["target"].nunique() == 1:
        yield "mean", {method: _means(rows) for method, rows in standings.plain.groupby("method")}
    counts = standings.report.failure_counts
    if counts["failures"].any() or not standings.has_verdicts:
        rates = counts["failures"] / counts["tried"].clip(lower=1)
        yield "failed", {method: f"{rounding.significant(100 * rate, 3)}%" for method, rate in rates.items()}


def _nearest(levels: np.ndarray) -> float:
    return float(min(levels, key=lambda level: abs(level - 0.95)))


def _at_one_level(rows: pd.DataFrame) -> pd.DataFrame:
    return rows[rows["level"] == _nearest(rows["level"].unique())] if len(rows) else rows


def _verdicts(rows: pd.DataFrame, table: pd.DataFrame, keeps: str, short: str, wide: str) -> Cells:
    cells = {}
    for method, counts in table.iterrows():
        words = {KEEPS: keeps, SHORT: f"{short} in {counts[SHORT]:,} of {counts['settings']:,}"}
        count = rows.loc[rows["method"] == method, "wide"].sum()
        cells[method] = words.get(counts["verdict"], "not clear") + (f"; {wide} in {count:,}" if count else "")
    return cells


def _ranges(rows: pd.DataFrame, measure: str) -> Cells:
    cells = {}
    for method, own in _at_one_level(rows).groupby("method"):
        low, high = (share(value, own[f"{measure}_mcse"].mean()) for value in own[measure].agg(["min", "max"]))
        cells[method] = low if low == high else f"{low[:-1]} to {high}"
    return cells


def _mean_powers(rows: pd.DataFrame) -> Cells:
    """A mean over fewer settings than the others have says so."""
    rows = _at_one_level(rows)
    most = len(rows.drop_duplicates(["source", "target"]))
    return {
        method: share(own["rejection_rate"].mean(), own["rejection_rate_mcse"].mean())
        + (f" in {counted(len(own), 'setting')}" if len(own) < most else "")
        for method, own in rows.groupby("method")
    }


def _bias(rows: pd.DataFrame) -> str:
    if count := rows["clear"].sum():
        return f"in {count:,} of {len(rows):,}"
    return "none clear" if rows["known"].any() else "not judged"


def _means(rows: pd.DataFrame) -> str:
    ends = rows.loc[[rows["mean"].idxmin(), rows["mean"].idxmax()]]
    return " to ".join(dict.fromkeys(rounding.rounded(row.mean, row.mean_mcse) for row in ends.itertuples()))


def _ratios(standings: Standings, measure: str, rows: pd.DataFrame) -> Cells:
    """Give each method's measure over that of the leader of its group."""
    methods = list(rows["method"].unique())
    if len(methods) < 2 or measure not in standings.rankings.by_measure:
        return {}
    rivals = standings.rankings.by_measure[measure].among(methods)
    cells: Cells = {}
    for contest in rivals.contests():
        leader = contest.members[0] if contest.leader is None else contest.leader
        ratios = {methods[i]: rivals.ratios[i, leader] for i in contest.members if rivals.shared[i, leader]}
        cells |= {method: f"×{rounding.rounded(ratio)}" for method, ratio in ratios.items() if len(ratios) > 1}
    return cells
