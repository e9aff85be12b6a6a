"""What an experiment has found of each method in turn."""

from collections.abc import Iterator
from typing import Any

import pandas as pd

from coverlab.kinds.experiment.standings import FEWEST, SE_TOLERANCE, Standings, faults
from coverlab.report import judgements
from coverlab.report.answer import LISTED, Statement, among, by_output, others, range_of, setting, share
from coverlab.report.base import MAX_METHODS, describe
from coverlab.report.style import percent
from coverlab.results import rounding
from coverlab.results.columns import unanimous
from coverlab_workers.errors import counted, listed
from coverlab_workers.judge import KEEPS, SHORT, UNCLEAR


def findings(standings: Standings) -> Iterator[Statement]:
    if len(standings.intervals):
        yield from judgements.of_intervals(standings.report, standings.intervals, standings.by_intervals, MAX_METHODS)
    yield from _unbounded(standings.report.scores)
    yield from _tests(standings)
    yield from judgements.of_tests(standings.other_tests)
    yield from _faults(standings.estimates, "bias", "Bias", 0)
    yield from _faults(standings.estimates, "relative_se_error", "Model SE", SE_TOLERANCE)
    if standings.has_verdicts:  # or else the means are the answer
        yield from means(standings.plain, MAX_METHODS)


def worst_size(rows: pd.DataFrame) -> str:
    """Say how often a test rejects where it exceeds its size most."""
    worst = rows.loc[(rows["level"] - rows["share"]).idxmax()]
    rate = share(worst["rejection_rate"], worst["rejection_rate_mcse"])
    return f"rejects {rate} at {percent(1 - worst['level'])} ({setting(worst)})"


def _tests(standings: Standings) -> Iterator[Statement]:
    """Give each method's size and power."""
    methods = list(dict.fromkeys([*standings.sizes["method"], *standings.powers["method"]]))
    for method in methods[:MAX_METHODS]:
        sizes, powers = (rows[rows["method"] == method] for rows in (standings.sizes, standings.powers))
        verdict = standings.by_sizes.loc[method, "verdict"] if len(sizes) else "note"
        text = _size(sizes, standings.by_sizes.loc[method]) if len(sizes) else "has no result where the null is true."
        if len(powers):
            text += f" Its power is {range_of(powers, 'rejection_rate')}"
            text += ", which its excess of false rejections inflates." if verdict == SHORT else "."
        yield Statement(verdict, "Test", f"{method} {text}")
    yield from others("Test", methods[MAX_METHODS:])


def _size(rows: pd.DataFrame, counts: Any) -> str:
    text = f"has a size of {range_of(rows, 'rejection_rate')}"
    seldom = f" It rejects clearly too seldom in {counted(count, 'setting')}." if (count := rows["wide"].sum()) else ""
    if counts["verdict"] == KEEPS:
        return f"{text}, and keeps it {among(len(rows), len(rows))}.{seldom}"
    if counts["verdict"] == SHORT:
        worst = worst_size(rows[rows["verdict"] == SHORT])
        return f"{text}. It rejects too often {among(counts[SHORT], counts['settings'])}. At worst it {worst}.{seldom}"
    where = among(counts[UNCLEAR], counts["settings"])
    return f"{text}. It is not shown to reject too often, but {where} the study is too small to tell.{seldom}"


def _with_error(row: Any, measure: str, unit: str = "") -> str:
    value, error = row[measure], row[f"{measure}_mcse"]
    if trials := unanimous(pd.DataFrame([dict(row)]), measure):
        return "{} (with 95% confidence {})".format(*rounding.share_bound(value, trials[0]))
    number, _, mcse = rounding.with_error(value, error).partition(" (")
    return f"{number}{unit}" + (f" (MCSE {mcse}" if mcse else "")


def _unbounded(rows: pd.DataFrame) -> Iterator[Statement]:
    shares = [
        f"{name} in {'up to ' * (own['unbounded'].nunique() > 1)}{100 * own['unbounded'].max():.3g}% of replicates"
        for name, own in by_output(rows)
        if own["unbounded"].any()
    ]
    if shares:
        text = f"Some intervals are unbounded: those of {listed(shares, LISTED)}."
        yield Statement(UNCLEAR, "Unbounded", f"{text} A mean length leaves those out, so it does not rank methods.")


def _faults(rows: pd.DataFrame, measure: str, tag: str, tolerance: float) -> Iterator[Statement]:
    rows = faults(rows, measure, tolerance)
    known = rows["known"]
    groups = [(name, own) for name, own in by_output(rows) if own["clear"].any()]
    for name, own in groups[:MAX_METHODS]:
        worst = own.loc[own.loc[own["clear"], "size"].idxmax()]
        where = f"{among(own['clear'].sum(), len(own))}. At worst ({describe(worst[['source']].to_dict())})"
        if measure == "bias":
            relative = rounding.significant(worst["size"], 2)
            text = f"is biased {where} its bias is {_with_error(worst, measure)}, or {relative} empirical SEs"
        else:
            by = _with_error({measure: worst["size"], f"{measure}_mcse": worst[f"{measure}_mcse"]}, measure, "%")
            side = "below" if worst[measure] < 0 else "above"
            text = f"has a model SE that is clearly off {where} it is {by} {side} the empirical SE"
        yield Statement(SHORT, tag, f"{name} {text}.")
    yield from others(tag, [name for name, _ in groups[MAX_METHODS:]], SHORT)
    if known.any() and not groups:
        worst = rows.loc[rows.loc[known, "size"].idxmax()]
        largest = f"{_with_error(worst, measure, '%' * bool(tolerance))}, of {worst['method']} on {setting(worst)}"
        if measure == "bias":
            yield Statement("note", tag, f"No bias is clear. Beside its empirical SE, the largest is {largest}.")
        else:
            yield Statement("note", tag, f"No model SE is clearly off. The largest relative error is {largest}.")
    if names := [name for name, _ in by_output(rows[~known])]:
        text = f"This is not judged for {listed(names, LISTED)} in {counted((~known).sum(), 'setting')}"
        yield Statement(UNCLEAR, tag, f"{text}: there are under {FEWEST} estimates, or they never vary.")


def means(rows: pd.DataFrame, most: int) -> Iterator[Statement]:
    for name, own in (groups := by_output(rows))[:most]:
        shown = own if len(own) <= 3 else own.sort_values("mean").iloc[[0, -1]]
        each = [f"{_with_error(row, 'mean')} on {row['source']}" for _, row in shown.iterrows()]
        said = "; ".join(each) if len(own) <= 3 else f"from {' to '.join(each)}, over {len(own):,} settings"
        yield Statement("note", "Mean", f"{name} averages {said}.")
    yield from others("Mean", [name for name, _ in groups[most:]])
