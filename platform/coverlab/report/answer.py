"""What a study found, in plain words."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from coverlab.report import verdicts
from coverlab.report.base import Report, describe
from coverlab.report.lengths import Lengths
from coverlab.report.ranking import Contest, Outcome, why_no_best
from coverlab.report.style import percent
from coverlab.results import rounding
from coverlab.results.notes import of_users_code
from coverlab_workers.errors import listed
from coverlab_workers.judge import KEEPS, SHORT, UNCLEAR, in_words

LISTED = 6
_SIZES = {"length": ("Shortest", "shortest intervals", "Longer"), "area": ("Smallest", "smallest regions", "Larger")}
_TAGS = {KEEPS: "Keeps its level", SHORT: "Falls short", UNCLEAR: "Too small to tell"}


class Statement(NamedTuple):
    """`tone` is a verdict, or "note"."""

    tone: str
    tag: str
    text: str


def answer(report: Report) -> list[Statement]:
    if report.has_verdicts and report.whole is not report:
        text = "The answer and the verdicts are those of the whole study. The filter selects figures and rows."
        return [Statement("note", "Filter", text), *answer(report.whole)]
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
        failure_counts = _failure_counts(report)
        for verdict, say in ((KEEPS, _keeps), (SHORT, _short), (UNCLEAR, _unclear)):
            methods = table.index[table["verdict"] == verdict].tolist()
            most = LISTED if len(table) <= LISTED else LISTED // 2
            for method in methods[:most]:
                text = f"{method} {say(own[method], table.loc[method])}"
                failures, tried = failure_counts.loc[method]
                if verdict == KEEPS and failures:
                    text += f" But it failed in {failures:,} of {tried:,} replicates, which may be the hard ones."
                yield Statement(verdict, _TAGS[verdict], text)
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
    over = int(rows["wide"].sum())
    return f" It covers clearly more than it claims in {counted(over, 'setting')}." if over else ""


def _keeps(rows: pd.DataFrame, counts: Any) -> str:
    return f"covers {_range(rows)}, and keeps its level {among(len(rows), len(rows))}.{_overcoverage(rows)}"


def _short(rows: pd.DataFrame, counts: Any) -> str:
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
    said = f"covers {_range(rows)}. It is not shown to fall short, but {among(counts[UNCLEAR], counts['settings'])} "
    undecided = rows[rows["verdict"] == UNCLEAR]
    if undecided.empty:
        return f"{said}it has no result."
    if undecided["low"].isna().any():
        return f"{said}there is no verdict: there are too few independent replicates or origins for a standard error."
    worst = undecided.loc[(undecided["low"] - undecided["level"]).idxmin()]
    times = float(f"{np.nan_to_num(undecided['times'].max()):.1g}")
    cure = f" Limits as narrow as the tolerance take about {times:,.0f} times the replicates." if times >= 2 else ""
    covered = f"{share(worst['share'], worst['coverage_mcse'])} of a claimed {percent(worst['level'])}"
    at_worst = f"At worst ({setting(worst)}) its intervals cover {covered}. {in_words(worst, worst['level'])}"
    return f"{said}it may. {at_worst}{cure}{_overcoverage(rows)}"


def _shortest(report: Report, rows: pd.DataFrame, table: pd.DataFrame) -> Iterator[Statement]:
    """A method that often fails is no candidate, since its intervals are those of the easier series.

    Nor is one with unbounded intervals, since its mean length leaves them out.
    """
    if len(table) < 2:
        return
    reliable = _seldom_fails(report)[table.index]
    tag = _SIZES[report.size][0]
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
    else:
        lengths = Lengths.of(report, rows, methods)
        contests = lengths.contests()
        for contest in contests[:LISTED]:
            group = f", among {listed([methods[i] for i in contest.members], LISTED)}" * (len(contests) > 1)
            found = _contest_of_lengths(lengths, contest, report.size, group)
            yield Statement("note", tag, f"Of the methods {which}{aside}, {found}")


def _contest_of_lengths(lengths: Lengths, contest: Contest, size: str, group: str) -> str:
    _, least, more = _SIZES[size]
    methods = lengths.sizes.columns.tolist()
    if contest.outcome is Outcome.ALONE:
        return f"{methods[contest.members[0]]} shares no setting with another, so it is not ranked."
    if (best := contest.best) is None:
        return f"none is named for the {least}{group}. {why_no_best(contest, methods, lengths.shared, 'settings')}"
    rivals = [i for i in contest.members if i != best and lengths.shared[i, best]]
    close, longer = [], []
    for i in sorted(rivals, key=lambda i: lengths.ratio(i, best)):
        ratio = lengths.ratio(i, best)
        if not lengths.is_sure(i, best):
            close.append(methods[i])
        elif ratio < 2:
            longer.append(f"{methods[i]} by {rounding.significant(100 * (ratio - 1), 2)}%")
        else:
            longer.append(f"{methods[i]} by a factor of {rounding.significant(ratio, 3)}")
    text = f"{methods[best]} has the {least}{group}"
    text += f", though the study cannot tell it from {listed(close, LISTED)}." if close else "."
    settings = lengths.sizes.iloc[:, contest.members].notna().any(axis=1).sum()
    if lengths.shared[best, best] < settings:
        text += f" It has results in only {lengths.shared[best, best]:,} of {settings:,} settings."
    return f"{text} {more}: {listed(longer, LISTED)}." if longer else text


def _closest(rows: pd.DataFrame, which: str, size: str) -> Iterator[Statement]:
    """A method is named only if all have the same settings, since the worst of fewer is less bad."""
    if len(rows):
        gaps = rows.assign(gap=rows["level"] - rows["share"])
        gaps = gaps.pivot(index=verdicts.setting_keys(rows), columns="method", values="gap")
        text = f"No method{which} keeps its level, so {size}s are not compared."
        worst = gaps.max()
        if gaps.notna().all(axis=None) and (worst == worst.min()).sum() == 1:
            text += f" At its worst, {worst.idxmin()} comes closest."
        yield Statement("note", _SIZES[size][0], text)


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
    """Only settings that all the methods have are averaged. They are ranked if none lacks a setting or often fails."""
    if "brier" in (scores := report.scores) and len(rows := scores.dropna(subset="brier")):
        keys = [key for key in ("source", "n", "horizon") if key in rows and rows[key].notna().all()]
        table = rows.pivot_table("brier", keys, "method", sort=False)
        if len(common := table.dropna()):
            means, order = common.mean(), "not ranked, since some methods lack results that others have"
            if len(common) == len(table) and _seldom_fails(report)[table.columns].all():
                means, order = means.sort_values(), "best first"
            each = listed([f"{name} {score:.3g}" for name, score in means.items()], LISTED)
            text = f"Mean Brier scores for a value above {rows['threshold'].iloc[0]:g}, {order}: {each}."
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


def _seldom_fails(report: Report) -> pd.Series:
    counts = _failure_counts(report)
    return counts["failures"] / counts["tried"].clip(lower=1) <= 0.01


def _failures(report: Report) -> Iterator[Statement]:
    if len(counts := _failure_counts(report).query("failures > 0")):
        each = [f"{name} in {row.failures:,} of {row.tried:,}" for name, row in counts.iterrows()]
        text = f"Replicates failed: {listed(each, LISTED)}. All results here leave those out."
        yield Statement(SHORT, "Failures", text)


def _warnings(report: Report) -> Iterator[Statement]:
    return (Statement(UNCLEAR, "Warnings", note) for note in of_users_code(report.results))
