"""The tables of a report."""

from collections.abc import Iterator
from typing import NamedTuple

import pandas as pd

from coverlab.catalogue.query import query
from coverlab.report.base import Report
from coverlab.results.causes import replay_command
from coverlab.results.columns import Column, columns

_MAX_ROWS, _MAX_FAILURES = 10_000, 1000
# Each cause's first case comes before any cause's second.
_FAILURES = f"""
    SELECT source, n, method, replicate, series, origin, error, cause, substr(message, 1, 300) AS message FROM (
        SELECT *, row_number() OVER (PARTITION BY source, n, method, error, cause ORDER BY replicate) AS turn
        FROM failures WHERE study = ?
    ) AS ranked ORDER BY turn, source, n, method, error, cause LIMIT {_MAX_FAILURES}"""


class Listing(NamedTuple):
    key: str
    title: str
    note: str
    columns: list[Column]

    def rows(self) -> Iterator[tuple[str, ...]]:
        return zip(*(column.texts() for column in self.columns), strict=True)


def listing(key: str, title: str, frame: pd.DataFrame, note: str = "", what: str = "results") -> Listing:
    if len(frame) > _MAX_ROWS:
        note += f" These are the first {_MAX_ROWS:,} of {len(frame):,} rows. Export with --what {what} for them all."
    return Listing(key, title, note.strip(), columns(frame.head(_MAX_ROWS)))


def failures(report: Report) -> Listing | None:
    results = report.results
    if (frame := results.filtered(query(results.database, _FAILURES, [results.name]))).empty:
        return None
    total = sum(each.failures for each in report.scenarios.values())
    note = f"These are {len(frame):,} of {total:,}. The view failures has them all."
    if results.has_replicates:
        which = frame[["source", "n", "method", "replicate"]]
        rows = which.astype(object).where(which.notna(), None).to_dict("records")
        frame["replay"] = [replay_command(results, row) for row in rows]
    return listing("failed", "Failures", frame, note if len(frame) < total else "")


def warnings(report: Report) -> Listing:
    note = "Each count is of replicates. Messages that differ only in their numbers share a row."
    return listing("warnings", "Warnings", report.results.view("warnings"), note, "warnings")
