"""Which method is best by a measure, in plain words."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import pandas as pd

from coverlab.report import verdicts
from coverlab.report.answer import LISTED
from coverlab.report.ranking import Contest, Outcome, why_no_best
from coverlab.report.rivals import Rivals
from coverlab.results import rounding
from coverlab_workers.errors import counted, listed
from coverlab_workers.judge import KEEPS, UNCLEAR

if TYPE_CHECKING:
    from coverlab.report.scored import ScoredReport


@dataclass(frozen=True)
class Prize:
    """What the best method has, and the word that begins the list of the others' margins, if there is to be one."""

    best: str
    worse: str = ""


SIZES = {"length": Prize("shortest intervals", "Longer"), "area": Prize("smallest regions", "Larger")}


def shortest(report: "ScoredReport", rows: pd.DataFrame, table: pd.DataFrame, prize: Prize) -> Iterator[str]:
    """Say which of the methods that cover has the least size. `table` has their verdicts.

    A method with unbounded intervals is no candidate, since its mean length leaves them out.
    """
    if len(table) < 2:
        return
    is_comparable = table.index.isin(report.comparable_methods())
    aside = "" if is_comparable.all() else " (of those that seldom fail)"
    table = table[is_comparable]
    unbounded = table.index.isin(rows.loc[rows["unbounded"] > 0, "method"] if "unbounded" in rows else [])
    if unbounded.any():
        table = table[~unbounded]
        aside = f" and are always bounded{aside}"
    which = "that keep their level"
    methods = table.index[table["verdict"] == KEEPS].tolist()
    if not methods:
        which = "that are not shown to fall short" if unbounded.any() else "not shown to fall short"
        methods = table.index[table["verdict"] == UNCLEAR].tolist()
    if not methods:
        kind = " with bounded intervals" if unbounded.any() else ""
        if len(rows := rows[rows["method"].isin(table.index)]):
            yield " ".join([f"No method{kind} keeps its level, so {report.size}s are not compared.", *closest(rows)])
    elif len(methods) == 1:
        yield f"Of the methods {which}{aside}, {methods[0]} is the only one."
    elif rivals := report.rival_sizes(rows, methods):
        yield from (f"Of the methods {which}{aside}, {text}" for text in in_words(rivals, prize))


def in_words(rivals: Rivals, prize: Prize) -> list[str]:
    """Give the outcome in each group of methods that share settings. Each text begins in the middle of a sentence."""
    contests = rivals.contests()
    groups = [f", among {listed([rivals.methods[i] for i in contest.members], LISTED)}" for contest in contests]
    return [
        _contest(rivals, contest, prize, group if len(contests) > 1 else "")
        for contest, group in zip(contests[:LISTED], groups, strict=False)
    ]


def _contest(rivals: Rivals, contest: Contest, prize: Prize, group: str) -> str:
    methods = rivals.methods
    if contest.outcome is Outcome.ALONE:
        return f"{methods[contest.members[0]]} shares no setting with another, so it is not ranked."
    if (best := contest.best) is None:
        why = why_no_best(contest, methods, rivals.shared, "settings")
        margins = _margins(rivals, contest, prize) if contest.outcome is Outcome.TIE else ""
        return f"none is named for the {prize.best}{group}. {why}{margins}"
    others = _others(rivals, contest)
    close = [methods[i] for i in others if not rivals.is_sure(i, best)]
    text = f"{methods[best]} has the {prize.best}{group}"
    text += f", though the study cannot tell it from {listed(close, LISTED)}." if close else "."
    if (own := rivals.shared[best, best]) < (settings := rivals.settings(contest.members)):
        text += f" It has results in only {own:,} of {settings:,} settings."
    text += _margins(rivals, contest, prize)
    upsets = [f"{methods[i]} in {counted(count, 'setting')}" for i in others if (count := rivals.losses(best, i))]
    return f"{text} That is on average: it is clearly beaten by {listed(upsets, LISTED)}." if upsets else text


def _others(rivals: Rivals, contest: Contest) -> list[int]:
    """List those that share a setting with the leader, the nearest to it first."""
    others = [i for i in contest.members if i != contest.leader and rivals.shared[i, contest.leader]]
    return sorted(others, key=lambda i: rivals.ratios[i, contest.leader])


def _margins(rivals: Rivals, contest: Contest, prize: Prize) -> str:
    """Say by how much those are worse that are shown to be."""
    assert contest.leader is not None
    losers = [i for i in _others(rivals, contest) if rivals.is_sure(i, contest.leader)]
    margins = [_margin(rivals.methods[i], rivals.ratios[i, contest.leader]) for i in losers]
    return f" {prize.worse}: {listed(margins, LISTED)}." if margins and prize.worse else ""


def _margin(method: str, ratio: float) -> str:
    if ratio < 2:
        return f"{method} by {rounding.significant(100 * (ratio - 1), 2)}%"
    return f"{method} by a factor of {rounding.significant(ratio, 3)}"


def closest(rows: pd.DataFrame) -> Iterator[str]:
    """Name the method whose worst share is best. All need the same settings, since the worst of fewer is less bad."""
    gaps = rows.assign(gap=rows["level"] - rows["share"])
    gaps = gaps.pivot(index=verdicts.setting_keys(rows), columns="method", values="gap")
    worst = gaps.max()
    if gaps.notna().all(axis=None) and (worst == worst.min()).sum() == 1:
        yield f"At its worst, {worst.idxmin()} comes closest."
