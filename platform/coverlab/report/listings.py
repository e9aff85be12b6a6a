"""The tables of a report."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import pandas as pd

from coverlab.catalogue.query import query
from coverlab.report import verdicts
from coverlab.report.base import Report
from coverlab.results import printed_tables
from coverlab.shell import command

_MOST_ROWS, _MOST_FAILURES = 10_000, 1000
_PLACE = ["source", "n", "method", "horizon", "level"]
_EPISODES = ["episodes", "episode_coverage", "calm_coverage", "hit_rate", "false_alarm_rate", "warning_time", "brier"]
# Each cause's first case comes before any cause's second.
_FAILURES = f"""
    SELECT source, n, method, replicate, series, origin, error, substr(message, 1, 300) AS message FROM (
        SELECT *, row_number() OVER (PARTITION BY source, n, method, error ORDER BY replicate) AS turn
        FROM failures WHERE study = ?
    ) AS ranked ORDER BY turn, source, n, method, error LIMIT {_MOST_FAILURES}"""


class Listing(NamedTuple):
    key: str
    title: str
    note: str
    columns: list[printed_tables.Column]

    def rows(self) -> Iterator[tuple[str, ...]]:
        return zip(*(column.texts() for column in self.columns), strict=True)


def listing(key: str, title: str, frame: pd.DataFrame, note: str = "", what: str = "results") -> Listing:
    if len(frame) > _MOST_ROWS:
        note += f" These are the first {_MOST_ROWS:,} of {len(frame):,} rows. Export with --what {what} for them all."
    return Listing(key, title, note.strip(), printed_tables.columns(frame.head(_MOST_ROWS)))


def scores(report: Report) -> Iterator[Listing]:
    """For a kind whose results have a coverage or a rejection rate."""
    scores = report.scores
    if len(intervals := verdicts.judged(report, "coverage")):
        note = "In how many settings each method keeps its level, falls short, or cannot be judged."
        yield listing("verdicts", "Verdicts", verdicts.by_method(report, intervals).reset_index(), note)
    place = [key for key in _PLACE if key in scores]
    first = ["verdict", "rejection_rate", "coverage", "length", "interval_score", "scaled_interval_score"]
    shown = _with_errors([*place, *first, "below", "above", "path_coverage", "bias", "truth", "replicates", "failures"])
    note = "Monte Carlo standard errors are in brackets, and figures are rounded to what those support."
    yield listing("results", "Results", scores.assign(verdict=intervals["verdict"]).filter(shown), note)
    if "episodes" in scores:
        yield listing("episodes", "Episodes", scores.filter(_with_errors([*place, *_EPISODES])), "", "episodes")


def _with_errors(names: list[str]) -> list[str]:
    return [name + suffix for name in names for suffix in ("", "_mcse")]


def failures(report: Report) -> Listing | None:
    results = report.results
    if (frame := query(results.database, _FAILURES, [results.name])).empty:
        return None
    note = f"These are {len(frame):,} of {report.record['failures']:,}. The view failures has them all."
    if results.has_replicates:
        which: Any = frame[["source", "n", "method", "replicate"]]
        rows, flags = (
            which.astype(object).where(which.notna(), None).to_dict("records"),
            results.backend.settings.flags(),
        )
        frame["replay"] = [command("replay", results.name, **row, **flags) for row in rows]
    return listing("failed", "Failures", frame, note * (len(frame) < report.record["failures"]))
