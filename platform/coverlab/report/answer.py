"""What a study found, in plain words."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from coverlab.report import verdicts
from coverlab.report.base import Report, describe
from coverlab.report.style import percent
from coverlab.report.verdicts import KEEPS, SHORT, TOLERANCE, UNCLEAR
from coverlab.results import rounding
from coverlab_workers.errors import listed

LISTED = 6
_SIZES = {"length": ("Shortest", "shortest intervals", "Longer"), "area": ("Smallest", "smallest regions", "Larger")}
_TAGS = {KEEPS: "Keeps its level", SHORT: "Falls short", UNCLEAR: "Too small to tell"}


class Statement(NamedTuple):
    """`tone` is a verdict, or "note"."""

    tone: str
    tag: str
    text: str


def answer(report: Report) -> list[Statement]:
    return [*_state(report), *report.statements(), *_failures(report), *_warnings(report)]


def counted(count: int, thing: str) -> str:
    return f"{count:,} {thing}" + ("" if count == 1 or thing.endswith("s") else "s")


def _state(report: Report) -> Iterator[Statement]:
    record, state = report.record, report.record["state"]
    if state != "done":
        why = f" ({record['message']})" if isinstance(record["message"], str) else ""
        done = f"{record['replicates_done']:,} of {record['replicates_planned']:,} replicates are recorded"
        yield Statement(UNCLEAR, state.capitalize(), f"The study's state is {state}{why}, and {done}.")


def judgements(report: Report) -> Iterator[Statement]:
    """For a kind whose results have a coverage or a rejection rate."""
    intervals, tests = (verdicts.judged(report, measure) for measure in ("coverage", "rejection_rate"))
    chances = list(_probabilities(report))
    if intervals.empty and tests.empty and not chances:
        yield Statement(UNCLEAR, "No result", "No replicate has been scored, so there is nothing to judge.")
    if len(intervals):
        table = verdicts.by_method(report, intervals)
        oracles = [method for method in table.index if report.types[method] == "oracle"]
        table, own = table.drop(oracles), dict(list(intervals.groupby("method", sort=False)))
        for verdict, say in ((KEEPS, _keeps), (SHORT, _short), (UNCLEAR, _unclear)):
            methods = table.index[table["verdict"] == verdict].tolist()
            most = LISTED if len(table) <= LISTED else LISTED // 2
            for method in methods[:most]:
                yield Statement(verdict, _TAGS[verdict], f"{method} {say(own[method], table.loc[method])}")
            if rest := methods[most:]:
                text = f"Likewise {counted(len(rest), 'other')}: {listed(rest, LISTED)}."
                yield Statement(verdict, _TAGS[verdict], text)
        yield from _shortest(report, intervals, table)
        yield from (_oracle_check(own[method]) for method in oracles[:1])
        yield from _episodes(intervals[~intervals["method"].isin(oracles)])
    yield from chances
    for name, rows in by_output(tests)[:LISTED]:
        yield Statement("note", "Test", f"{name} {_test(rows)}")


def by_output(rows: pd.DataFrame) -> list[tuple[str, pd.DataFrame]]:
    """Each method's name and rows, apart for each of any targets."""
    groups = [own for _, own in rows.groupby([key for key in ("method", "target") if key in rows], sort=False)]
    places = [(own["method"].iloc[0], setting(own.iloc[0].filter(["target"]))) for own in groups]
    return [(f"{name} ({target})" if target else name, own) for (name, target), own in zip(places, groups, strict=True)]


def share(value: float, error: float) -> str:
    decimals = min(max(rounding.places(value, error), 2), 3)  # of the fraction, so that it rounds as the tables do
    return f"{rounding.fixed(100 * round(value, decimals), decimals - 2)}%"


def _range(rows: pd.DataFrame, measure: str = "coverage") -> str:
    """The range of a measure in words, at the level nearest to 95%."""
    level = min(rows["level"], key=lambda level: abs(level - 0.95))
    rows = rows[rows["level"] == level]
    low, high, mean = (share(x, rows[f"{measure}_mcse"].mean()) for x in rows[measure].agg(["min", "max", "mean"]))
    nominal = f"at {percent(1 - level)}" if measure == "rejection_rate" else f"where it claims {percent(level)}"
    if low == high:
        return f"{low} {nominal}"
    return f"{low} to {high}{f' ({mean} on average)' if len(rows) > 4 else ''} {nominal}"


def setting(row: Any) -> str:
    named = ["target"] if row.get("target") != "value" else []  # the name of a result that was given none
    return describe({key: row[key] for key in ("source", "n", "horizon", *named) if key in row})


def among(count: int, settings: int) -> str:
    if count < settings:
        return f"in {count:,} of {settings:,} settings"
    return {1: "in the one setting", 2: "in both settings"}.get(count, f"in all {count:,} settings")


def _overcoverage(rows: pd.DataFrame) -> str:
    over = int((rows["low"] > rows["level"] + TOLERANCE * (1 - rows["level"])).sum())
    return f" It covers clearly more than it claims in {counted(over, 'setting')}." if over else ""


def _keeps(rows: pd.DataFrame, counts: Any) -> str:
    return f"covers {_range(rows)}, and keeps its level {among(len(rows), len(rows))}.{_overcoverage(rows)}"


def _short(rows: pd.DataFrame, counts: Any) -> str:
    short = rows[rows["verdict"] == SHORT]
    worst = short.loc[(short["level"] - short["share"]).idxmax()]
    gap = share(worst["level"] - worst["share"], worst["coverage_mcse"]).removesuffix("%")
    bounds = " to ".join(share(worst["level"] - worst[end], worst["coverage_mcse"])[:-1] for end in ("high", "low"))
    unclear = f" The study is too small to tell in {counts[UNCLEAR]:,} more." if counts[UNCLEAR] else ""
    return (
        f"falls short {among(len(short), counts['settings'])}. At worst ({setting(worst)}) it covers "
        f"{share(worst['share'], worst['coverage_mcse'])} where it claims {percent(worst['level'])}: {gap} points "
        f"short ({bounds}, allowing for error).{unclear}"
    )


def _unclear(rows: pd.DataFrame, counts: Any) -> str:
    said = f"covers {_range(rows)}. It is not shown to fall short, but {among(counts[UNCLEAR], counts['settings'])} "
    undecided = rows[rows["verdict"] == UNCLEAR]
    if undecided.empty:
        return f"{said}it has no result."
    if undecided["low"].isna().any():
        return f"{said}there is no verdict: there are too few independent replicates or origins for a standard error."
    worst = undecided.loc[(undecided["low"] - undecided["level"]).idxmin()]
    times = float(f"{np.nan_to_num(undecided['times'].max()):.1g}")
    cure = f" Limits as narrow as the tolerance take about {times:,.0f} times the replicates." if times >= 2 else ""
    lowest = f"{share(worst['low'], 0.01)} of a claimed {percent(worst['level'])} ({setting(worst)})"
    return f"{said}it may. It could cover as little as {lowest}.{cure}{_overcoverage(rows)}"


def _shortest(report: Report, rows: pd.DataFrame, table: pd.DataFrame) -> Iterator[Statement]:
    """A method that often fails is no candidate, since its intervals are those of the easier series.

    Nor is one with unbounded intervals, since its mean length leaves them out.
    """
    if len(table) < 2:
        return
    counts = _failure_counts(report).reindex(table.index)
    reliable = counts["failures"] / counts["tried"].clip(lower=1) <= 0.01
    tag, least, more = _SIZES[report.size]
    table, aside = table[reliable], "" if reliable.all() else " (of those that seldom fail)"
    unbounded = table.index.isin(rows.loc[rows["unbounded"] > 0, "method"] if "unbounded" in rows else [])
    if unbounded.any():
        table, aside = table[~unbounded], f" and are always bounded{aside}"
    which, methods = "that keep their level", table.index[table["verdict"] == KEEPS].tolist()
    if not methods:
        which = "that are not shown to fall short" if unbounded.any() else "not shown to fall short"
        methods = table.index[table["verdict"] == UNCLEAR].tolist()
    if not methods:
        yield from _closest(
            rows[rows["method"].isin(table.index)], " with bounded intervals" * int(unbounded.any()), report.size
        )
    elif len(methods) == 1:
        yield Statement("note", tag, f"Of the methods {which}{aside}, {methods[0]} is the only one.")
    elif len(found := verdicts.lengths(report, rows, methods)):
        best, close = found.index[0], found.index[1:][~found["sure"].iloc[1:]].tolist()
        longer = [
            f"{name} by {rounding.significant(100 * (ratio - 1), 2)}%"
            if ratio < 2
            else f"{name} by a factor of {rounding.significant(ratio, 3)}"
            for name, ratio in found.loc[found["sure"], "ratio"].items()
        ]
        text = f"Of the methods {which}{aside}, {best} has the {least}"
        text += f", though the study cannot tell it from {listed(close, LISTED)}." if close else "."
        yield Statement("note", tag, f"{text} {more}: {listed(longer, LISTED)}." if longer else text)


def _closest(rows: pd.DataFrame, which: str, size: str) -> Iterator[Statement]:
    if len(rows):
        worst = (rows["level"] - rows["share"]).groupby(rows["method"], sort=False).max()
        text = f"No method{which} keeps its level, so {size}s are not compared."
        yield Statement("note", _SIZES[size][0], f"{text} At its worst, {worst.idxmin()} comes closest.")


def _oracle_check(rows: pd.DataFrame) -> Statement:
    text = f"The oracle knows the process, and covers {_range(rows)}"
    if (rows["verdict"] == SHORT).any():
        return Statement(SHORT, "Control", f"{text}. It should not fall short, so check the process and its futures.")
    return Statement("note", "Control", f"{text}.")


def _episodes(rows: pd.DataFrame) -> Iterator[Statement]:
    if "episode_coverage" in rows and len(rows := rows.dropna(subset="episode_coverage")):
        ranges = [f"{name} {_range(own, 'episode_coverage')}" for name, own in rows.groupby("method", sort=False)]
        text = "; ".join(ranges[:LISTED]) + ("; and see the table for the others" if len(ranges) > LISTED else "")
        text = f"Coverage of values above {rows['threshold'].iloc[0]:g}: {text}."
        caution = "No interval promises its level on high values alone, so these get no verdict."
        yield Statement("note", "Episodes", f"{text} {caution}")


def _probabilities(report: Report) -> Iterator[Statement]:
    """Only settings that all the methods have are averaged."""
    if "brier" in (scores := report.scores) and len(rows := scores.dropna(subset="brier")):
        keys = [key for key in ("source", "n", "horizon") if key in rows and rows[key].notna().all()]
        if len(table := rows.pivot_table("brier", keys, "method").dropna()):
            each = listed([f"{name} {score:.3g}" for name, score in table.mean().sort_values().items()], LISTED)
            text = f"Mean Brier scores for a value above {rows['threshold'].iloc[0]:g}, best first: {each}."
            yield Statement("note", "Probabilities", f"{text} The table of episodes has their standard errors.")


def _test(rows: pd.DataFrame) -> str:
    """The study does not know where a null is true."""
    words = {KEEPS: "no more often than its level", UNCLEAR: "about as often as its level, for all the study can tell,"}
    words[SHORT] = "more often than its level"
    parts: dict[str, list[str]] = {verdict: [] for verdict in words}
    for source, own in rows.groupby("source", sort=False):
        verdict = next(each for each in (SHORT, UNCLEAR, KEEPS) if (own["verdict"] == each).any())
        parts[verdict].append(f"{source} ({_range(own, 'rejection_rate')})")
    said = "; ".join(f"{words[verdict]} on {listed(each, LISTED)}" for verdict, each in parts.items() if each)
    meaning = " That is its power where the null is false, and a fault where it is true." if parts[SHORT] else ""
    return f"rejects {said}.{meaning}"


def _failure_counts(report: Report) -> pd.DataFrame:
    rows = [(each.method, each.failures, max(each.failures, each.summarised)) for each in report.scenarios.values()]
    return pd.DataFrame(rows, columns=["method", "failures", "tried"]).groupby("method", sort=False).sum()


def _failures(report: Report) -> Iterator[Statement]:
    if len(counts := _failure_counts(report).query("failures > 0")):
        each = [f"{name} in {row.failures:,} of {row.tried:,}" for name, row in counts.iterrows()]
        text = f"Replicates failed: {listed(each, LISTED)}. All results here leave those out."
        yield Statement(SHORT, "Failures", text)


def _warnings(report: Report) -> Iterator[Statement]:
    return (Statement(UNCLEAR, "Warnings", note) for note in report.results.warning_notes())
