"""The verdict on each method's intervals and tests, in plain words."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from coverlab.report import contests, verdicts
from coverlab.report.answer import LISTED, Statement, among, by_output, others, range_of, setting, share
from coverlab.report.base import MAX_METHODS
from coverlab.report.style import percent
from coverlab_workers.errors import counted, listed
from coverlab_workers.judge import KEEPS, SHORT, UNCLEAR, in_words

if TYPE_CHECKING:
    from coverlab.report.scored import ScoredReport

NO_RESULT = Statement(UNCLEAR, "No result", "No replicate has been scored, so there is nothing to judge.")
_TAGS = {KEEPS: "Keeps its level", SHORT: "Falls short", UNCLEAR: "Too small to tell"}
_SIZE_TAGS = {"length": "Shortest", "area": "Smallest"}


def judgements(report: "ScoredReport") -> Iterator[Statement]:
    """For a kind whose results have a coverage or a rejection rate."""
    intervals, tests = (verdicts.judged(report, measure) for measure in ("coverage", "rejection_rate"))
    chances = list(_probabilities(report))
    if intervals.empty and tests.empty and not chances:
        yield NO_RESULT
    if len(intervals):
        table = verdicts.by_method(intervals, verdicts.planned(report))
        oracles = [method for method in table.index if report.types[method] == "oracle"]
        table = table.drop(oracles)
        yield from of_intervals(report, intervals, table, LISTED if len(table) <= LISTED else LISTED // 2)
        for text in contests.shortest(report, intervals, table, contests.SIZES[report.size]):
            yield Statement("note", _SIZE_TAGS[report.size], text)
        yield from (_oracle_check(intervals[intervals["method"] == method]) for method in oracles[:1])
        yield from _episodes(intervals[~intervals["method"].isin(oracles)])
    yield from chances
    yield from of_tests(tests)


def of_intervals(report: "ScoredReport", rows: pd.DataFrame, table: pd.DataFrame, most: int) -> Iterator[Statement]:
    """Give a statement on each method in the `table` of verdicts, and on up to `most` with the same verdict."""
    by_method = dict(list(rows.groupby("method", sort=False)))
    for verdict, say in ((KEEPS, _keeps), (SHORT, _falls_short), (UNCLEAR, _unclear)):
        methods = table.index[table["verdict"] == verdict].tolist()
        for method in methods[:most]:
            text = f"{method} {say(by_method[method], table.loc[method])}"
            failures, tried = report.failure_counts.loc[method, ["failures", "tried"]]
            if verdict == KEEPS and failures:
                text += f" But it failed in {failures:,} of {tried:,} replicates, which may be the hard ones."
            yield Statement(verdict, _TAGS[verdict], text)
        if rest := methods[most:]:
            yield Statement(verdict, _TAGS[verdict], f"Likewise {counted(len(rest), 'other')}: {listed(rest, LISTED)}.")


def of_tests(rows: pd.DataFrame) -> Iterator[Statement]:
    """For tests of which the study does not know where the null is true."""
    groups = by_output(rows)
    for name, own in groups[:MAX_METHODS]:
        yield Statement("note", "Test", f"{name} {_rejections(own)}")
    yield from others("Test", [name for name, _ in groups[MAX_METHODS:]])


def _overcoverage(rows: pd.DataFrame) -> str:
    if over := int(rows["wide"].sum()):
        return f" It covers clearly more than it claims in {counted(over, 'setting')}, so it is wider than it need be."
    return ""


def _keeps(rows: pd.DataFrame, counts: Any) -> str:
    return f"covers {range_of(rows)}, and keeps its level {among(len(rows), len(rows))}.{_overcoverage(rows)}"


def _falls_short(rows: pd.DataFrame, counts: Any) -> str:
    short = rows[rows["verdict"] == SHORT]
    worst = short.loc[(short["level"] - short["share"]).idxmax()]
    gap = share(worst["level"] - worst["share"], worst["coverage_mcse"]).removesuffix("%")
    bounds = "too far to put down to values that move together"
    if worst["high"] < worst["level"]:
        ends = (share(worst["level"] - worst[end], worst["coverage_mcse"])[:-1] for end in ("high", "low"))
        bounds = f"{' to '.join(ends)}, allowing for error"
    unclear = f" The study is too small to tell in {counts[UNCLEAR]:,} more." if counts[UNCLEAR] else ""
    return (
        f"falls short {among(len(short), counts['settings'])}. At worst ({setting(worst)}) it covers "
        f"{share(worst['share'], worst['coverage_mcse'])} where it claims {percent(worst['level'])}: {gap} points "
        f"short ({bounds}).{unclear}"
    )


def _unclear(rows: pd.DataFrame, counts: Any) -> str:
    said = f"covers {range_of(rows)}. It is not shown to fall short, but {among(counts[UNCLEAR], counts['settings'])} "
    undecided = rows[rows["verdict"] == UNCLEAR]
    if undecided.empty:
        return f"{said}it has no result."
    if unknown := int(undecided["low"].isna().sum()):
        lack = "there are too few independent replicates or origins for a standard error"
        if unknown < len(undecided):
            return f"{said}there is no verdict. In {unknown:,} of them {lack}."
        return f"{said}there is no verdict: {lack}."
    worst = undecided.loc[(undecided["low"] - undecided["level"]).idxmin()]
    times = float(f"{np.nan_to_num(undecided['times'].max()):.1g}")
    cure = f" Limits as narrow as the tolerance take about {times:,.0f} times the replicates." if times >= 2 else ""
    covered = f"{share(worst['share'], worst['coverage_mcse'])} of a claimed {percent(worst['level'])}"
    at_worst = f"At worst ({setting(worst)}) its intervals cover {covered}. {in_words(worst, worst['level'])}"
    return f"{said}it may. {at_worst}{cure}{_overcoverage(rows)}"


def _oracle_check(rows: pd.DataFrame) -> Statement:
    text = f"The oracle knows the process, and covers {range_of(rows)}"
    if (rows["verdict"] == SHORT).any():
        return Statement(SHORT, "Control", f"{text}. It should not fall short, so check the process and its futures.")
    return Statement("note", "Control", f"{text}.")


def _episodes(rows: pd.DataFrame) -> Iterator[Statement]:
    if "episode_coverage" in rows and len(rows := rows.dropna(subset="episode_coverage")):
        ranges = [f"{name} {range_of(own, 'episode_coverage')}" for name, own in rows.groupby("method", sort=False)]
        text = "; ".join(ranges[:LISTED]) + ("; and see the table for the others" if len(ranges) > LISTED else "")
        text = f"Coverage of values above {rows['threshold'].iloc[0]:g}: {text}."
        caution = "No interval promises its level on high values alone, so these get no verdict."
        yield Statement("note", "Episodes", f"{text} {caution}")


def _probabilities(report: "ScoredReport") -> Iterator[Statement]:
    """Only settings that all the methods have are averaged. They are ranked if none lacks a setting or often fails."""
    if "brier" in (scores := report.scores) and len(rows := scores.dropna(subset="brier")):
        keys = [key for key in ("source", "n", "horizon") if key in rows and rows[key].notna().all()]
        table = rows.pivot_table("brier", keys, "method", sort=False)
        if len(common := table.dropna()):
            means, order = common.mean(), "not ranked, since some methods lack results that others have"
            if len(common) == len(table) and table.columns.isin(report.comparable_methods()).all():
                means, order = means.sort_values(), "best first"
            each = listed([f"{name} {score:.3g}" for name, score in means.items()], LISTED)
            text = f"Mean Brier scores for a value above {rows['threshold'].iloc[0]:g}, {order}: {each}."
            yield Statement("note", "Probabilities", f"{text} The table of episodes has their standard errors.")


def _rejections(rows: pd.DataFrame) -> str:
    words = {KEEPS: "no more often than its level", UNCLEAR: "about as often as its level, for all the study can tell,"}
    words[SHORT] = "more often than its level"
    parts: dict[str, list[str]] = {verdict: [] for verdict in words}
    for source, own in rows.groupby("source", sort=False):
        verdict = next(each for each in (SHORT, UNCLEAR, KEEPS) if (own["verdict"] == each).any())
        parts[verdict].append(f"{source} ({range_of(own, 'rejection_rate')})")
    said = "; ".join(f"{words[verdict]} on {listed(each, LISTED)}" for verdict, each in parts.items() if each)
    meaning = " That is its power where the null is false, and a fault where it is true." if parts[SHORT] else ""
    return f"rejects {said}.{meaning}"
