"""An experiment's answer in a few sentences, each of which speaks of all the methods."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from coverlab.kinds.experiment.findings import means, worst_size
from coverlab.kinds.experiment.standings import Standings
from coverlab.report import contests
from coverlab.report.answer import Statement, range_of, setting, share
from coverlab.report.contests import Prize
from coverlab.report.judgements import NO_RESULT
from coverlab.report.ranking import Outcome
from coverlab.report.style import percent
from coverlab.results import rounding
from coverlab_workers.errors import listed
from coverlab_workers.judge import KEEPS, SHORT, UNCLEAR

_NAMED = 8
_MEANS = 3
_FAR_LONGER = 1.5


def answer(standings: Standings) -> Iterator[Statement]:
    if not standings.has_verdicts:
        yield from means(standings.plain, _MEANS) if len(standings.plain) else [NO_RESULT]
        return
    if len(standings.intervals):
        yield Statement(_tone(standings.by_intervals), "Intervals", " ".join(_intervals(standings)))
    if sentences := [*_sizes(standings), *_power(standings), *_other_tests(standings.other_tests)]:
        yield Statement(_tone(standings.by_sizes) if len(standings.sizes) else "note", "Tests", " ".join(sentences))
    if len(standings.biases):
        tone = SHORT if standings.biases["clear"].any() else "note"
        yield Statement(tone, "Estimates", " ".join([_bias(standings.biases), *_least_error(standings)]))
    if standings.rankings.caveat:
        yield Statement("note", "Rankings", standings.rankings.caveat)


def _tone(table: pd.DataFrame) -> str:
    return next(verdict for verdict in (SHORT, UNCLEAR, KEEPS) if (table["verdict"] == verdict).any())


def _with(table: pd.DataFrame, verdict: str) -> list[str]:
    return table.index[table["verdict"] == verdict].tolist()


def _names(methods: list[str]) -> str:
    if not 1 < len(methods) <= _NAMED:
        return listed(methods, _NAMED)
    return f"{', '.join(methods[:-1])} and {methods[-1]}"


def _subject(methods: list[str], one: str, several: str) -> str:
    """Give the methods with the verb that agrees."""
    return f"{_names(methods)} {one if len(methods) == 1 else several}"


def _intervals(standings: Standings) -> Iterator[str]:
    rows = standings.intervals
    table = standings.by_intervals
    if keeps := _with(table, KEEPS):
        yield f"{_subject(keeps, 'keeps its', 'keep their')} level in every setting."
        yield from _despite_failures(standings, keeps)
    if short := _with(table, SHORT):
        failing = rows[rows["verdict"] == SHORT]
        worst = failing.loc[(failing["level"] - failing["share"]).idxmax()]
        covers = f"covers {share(worst['share'], worst['coverage_mcse'])} where it claims {percent(worst['level'])}"
        who = worst["method"] if len(short) > 1 else "it"
        yield f"{_subject(short, 'falls', 'fall')} short: at worst {who} {covers} ({setting(worst)})."
    if unclear := _with(table, UNCLEAR):
        yield f"The study is too small to tell for {_names(unclear)}."
    if len(wide := rows[rows["wide"] & ~rows["method"].isin(short)]):
        widest = wide.loc[(wide["share"] - wide["level"]).idxmax()]
        covers = f"up to {share(widest['share'], widest['coverage_mcse'])} where {percent(widest['level'])} is claimed"
        names = _names(list(wide["method"].unique()))
        yield f"In some settings the intervals of {names} are wider than they need be, and cover {covers}."
    if len(keeps) == 1:  # or else the contest says so
        yield from _far_longer(standings, keeps[0], unclear)
    if len(unbounded := rows[rows["unbounded"] > 0]):
        yield f"Some intervals of {_names(list(unbounded['method'].unique()))} are unbounded."
    if len(short) == len(table) > 1:
        yield from contests.closest(rows)
    elif len(keeps or unclear) > 1:  # one candidate is no contest, and it has been named
        yield from contests.shortest(standings.report, rows, table, contests.SIZES["length"])


def _despite_failures(standings: Standings, methods: list[str]) -> Iterator[str]:
    """Qualify a good verdict, which is of the replicates in which each method succeeded."""
    counts = standings.report.failure_counts.loc[methods]
    failed = [f"{row.name} failed in {row.failures:,} of {row.tried:,}" for row in counts.itertuples() if row.failures]
    if failed:
        yield f"But {_names(failed)} replicates, which may be the hard ones."


def _far_longer(standings: Standings, method: str, others: list[str]) -> Iterator[str]:
    """Say so if the one method that keeps its level is far longer than another that may."""
    if others and (rivals := standings.rankings.by_measure.get("length")):
        ratios = np.nan_to_num(rivals.among([method, *others]).ratios[0, 1:], posinf=0)
        if ratios.max() >= _FAR_LONGER:
            times = rounding.significant(ratios.max(), 2)
            yield f"Those of {method} are {times} times as long as those of {others[ratios.argmax()]}."


def _sizes(standings: Standings) -> Iterator[str]:
    rows = standings.sizes
    if rows.empty:
        if len(standings.powers):
            yield "The null is true in no setting, so no size is judged."
        return
    table = standings.by_sizes
    if keeps := _with(table, KEEPS):
        yield f"{_subject(keeps, 'keeps its', 'keep their')} size wherever the null is true."
        yield from _despite_failures(standings, keeps)
    if liberal := _with(table, SHORT):
        failing = rows[rows["verdict"] == SHORT]
        who = failing.loc[(failing["level"] - failing["share"]).idxmax(), "method"] if len(liberal) > 1 else "it"
        yield f"{_subject(liberal, 'rejects', 'reject')} a true null too often: at worst {who} {worst_size(failing)}."
    if len(liberal) == len(table) > 1:
        yield from contests.closest(rows)
    if unclear := _with(table, UNCLEAR):
        yield f"The study is too small to judge the size of {_names(unclear)}."
    if timid := [method for method in rows.loc[rows["wide"], "method"].unique() if method not in liberal]:
        yield f"{_subject(timid, 'rejects', 'reject')} it too seldom in some settings, which costs power."


def _power(standings: Standings) -> Iterator[str]:
    """A test that rejects too often has power that it has not earned, so it is no candidate."""
    rows = standings.powers
    methods = list(rows["method"].unique())
    if not methods:
        return
    liberal = _with(standings.by_sizes, SHORT) if len(standings.sizes) else []
    candidates = [method for method in methods if method not in liberal]
    rivals = standings.rankings.by_measure.get("rejection_rate")
    if not candidates:
        yield "Power is therefore not compared." if len(methods) > 1 else "That inflates its power."
    elif len(candidates) == 1:
        yield f"The power of {candidates[0]} is {range_of(rows[rows['method'] == candidates[0]], 'rejection_rate')}."
    elif rivals:
        which = "Of those not shown to reject too often" if liberal else "Where it is false"
        yield from (f"{which}, {text}" for text in contests.in_words(rivals.among(candidates), Prize("most power")))


def _other_tests(rows: pd.DataFrame) -> Iterator[str]:
    if len(rows):
        yield f"Tests reject {range_of(rows, 'rejection_rate')} where the study does not know if the null is true."
        yield "Given a `truth` and a `null`, it tells size from power."


def _bias(rows: pd.DataFrame) -> str:
    clear = rows[rows["clear"]]
    if clear.empty:
        return (
            "No bias is clear." if rows["known"].any() else "No bias is judged: the estimates are few, or never vary."
        )
    worst = clear.loc[clear["size"].idxmax()]
    methods = list(clear["method"].unique())
    who = f"{worst['method']} " if len(methods) > 1 else ""
    size = f"{rounding.significant(worst['size'], 2)} empirical SEs"
    return f"{_subject(methods, 'is', 'are')} biased: at worst {who}by {size} ({setting(worst)})."


def _least_error(standings: Standings) -> Iterator[str]:
    methods = list(standings.biases["method"].unique())
    if len(methods) < 2 or "mse" not in standings.rankings.by_measure:
        return
    rivals = standings.rankings.by_measure["mse"].among(methods)
    if any(
        contest.outcome is Outcome.TIE and len(contest.obstacles) == len(methods) - 1 for contest in rivals.contests()
    ):
        yield "All methods have the same MSE."
        return
    has_failures = standings.report.failure_counts["failures"].any()
    where = "On the replicates that they share" if has_failures else "Of the methods"
    yield from (f"{where}, {text}" for text in contests.in_words(rivals, Prize("least MSE", "Larger")))
