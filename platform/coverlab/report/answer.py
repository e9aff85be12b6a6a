"""What a study found, in plain words: the parts that every kind has, and the phrases that they share."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import pandas as pd

from coverlab.report.base import Report, describe
from coverlab.report.style import percent
from coverlab.results import rounding
from coverlab_workers.errors import counted, listed
from coverlab_workers.judge import SHORT, UNCLEAR

LISTED = 6


class Statement(NamedTuple):
    """`tone` is a verdict, or "note"."""

    tone: str
    tag: str
    text: str


def answer(report: Report) -> list[Statement]:
    if report.has_verdicts and report.whole is not report:
        text = "The answer and the verdicts are those of the whole study. The filter selects figures and rows."
        return [Statement("note", "Filter", text), *answer(report.whole)]
    notes = report.notes()
    if report.scorecard() and len(notes) > 1:
        notes = [
            f"{notes[0]} There {'is 1 more' if len(notes) == 2 else f'are {len(notes) - 1} more'} under In detail."
        ]
    return [*_state(report), *report.statements(), *_failures(report), *_warnings(notes)]


def details(report: Report) -> list[Statement]:
    """Give what follows the scorecard, in a report that has one."""
    whole = report.whole
    return [*whole.findings(), *_warnings(whole.notes()[1:])] if whole.scorecard() else []


def _state(report: Report) -> Iterator[Statement]:
    record, state = report.record, report.record["state"]
    if state != "done":
        why = f" ({record['message']})" if isinstance(record["message"], str) else ""
        # A condition that gives up plans no more replicates, so the plan says nothing of what was wanted.
        planned = "" if state == "failed" else f" of {record['replicates_planned']:,}"
        done = f"{record['replicates_done']:,}{planned} replicates are recorded"
        yield Statement(UNCLEAR, state.capitalize(), f"The study's state is {state}{why}, and {done}.")


def _failures(report: Report) -> Iterator[Statement]:
    if len(counts := report.failure_counts.query("failures > 0")):
        each = [f"{row['name']} in {row['failures']:,} of {row['tried']:,}" for _, row in counts.iterrows()]
        yield Statement(SHORT, "Failures", f"Replicates failed: {listed(each, 2 * LISTED)}. {report.about_failures()}")


def _warnings(notes: list[str]) -> Iterator[Statement]:
    return (Statement(UNCLEAR, "Warnings", note) for note in notes)


def others(tag: str, names: list[str], tone: str = "note") -> Iterator[Statement]:
    """Name those that get no statement of their own."""
    if names:
        yield Statement(tone, tag, f"See the tables for {counted(len(names), 'other')}: {listed(names, LISTED)}.")


def by_output(rows: pd.DataFrame) -> list[tuple[str, pd.DataFrame]]:
    """Each method's name and rows, apart for each of any targets."""
    groups = [own for _, own in rows.groupby([key for key in ("method", "target") if key in rows], sort=False)]
    places = [(own["method"].iloc[0], setting(own.iloc[0].filter(["target"]))) for own in groups]
    return [(f"{name} ({target})" if target else name, own) for (name, target), own in zip(places, groups, strict=True)]


def share(value: float, error: float) -> str:
    decimals = min(max(rounding.places(value, error), 2), 3)  # of the fraction, so that it rounds as the tables do
    return f"{rounding.fixed(100 * round(float(value), decimals), decimals - 2)}%"


def range_of(rows: pd.DataFrame, measure: str = "coverage") -> str:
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
