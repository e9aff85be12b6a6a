"""What the commands print: tables to standard output, notes to standard error."""

import shlex
import sys
from datetime import timedelta
from enum import StrEnum
from typing import TYPE_CHECKING, TextIO

from coverlab_workers.errors import listed

if TYPE_CHECKING:
    import pandas as pd

    from coverlab.client import Client
    from coverlab.run import Run

# The table for the eye leaves out the other columns. CSV and JSON have them all.
_HEADLINES = [
    *("source", "n", "method", "horizon", "level", "replicates", "failures"),
    *("coverage", "coverage_mcse", "below", "above", "length", "interval_score", "scaled_interval_score"),
]
_CAUSES = """
    SELECT source, n, method, error, count(*) AS count, min(replicate) AS replicate, message
    FROM failures WHERE study = ? GROUP BY source, n, method, error ORDER BY count DESC, source, n, method"""
_SERIES = "SELECT DISTINCT series FROM failures WHERE study = ? AND source = ? AND method = ? AND error = ?"
_DOUBTS = {
    "converged": "did not converge",
    "boundary": "ended on a boundary",
    "unconverged_refits": "of their refits did not converge",
}
_MOST_CAUSES, _MOST_FORECASTS = 6, 120

Where = dict[str, str | None]
"""The options that say where the results are, as they were given."""


class Format(StrEnum):
    table = "table"
    csv = "csv"
    json = "json"


def note(text: str) -> None:
    print(text, file=sys.stderr)


def command(*words: str, **options: object) -> str:
    """A command line that can be pasted into a shell."""
    flags = [word for key, value in options.items() if value is not None for word in (f"--{key}", str(value))]
    return shlex.join(["coverlab", *words, *flags])


def table(frame: "pd.DataFrame", style: Format, out: TextIO) -> None:
    from coverlab.results import text

    {Format.table: text.write_table, Format.csv: text.write_csv, Format.json: text.write_json}[style](frame, out)
    out.flush()


def plan(frame: "pd.DataFrame", style: Format, out: TextIO) -> None:
    table(frame.round({"seconds": 1, "megabytes": 2}) if style == Format.table else frame, style, out)
    note(
        f"{len(frame):,} conditions, {frame['done'].sum():,} of {frame['replicates'].sum():,} replicates done. "
        f"Estimated time {timedelta(seconds=round(frame['seconds'].sum()))}, after a few seconds to start; "
        f"disk {frame['megabytes'].sum():,.1f} MB."
    )


def outcome(client: "Client", run: "Run", style: Format, out: TextIO, where: Where) -> None:
    summary, status = run.summary(), run.status()
    if style == Format.table and status["kind"] == "forecast":
        if len(summary) > _MOST_FORECASTS:
            cure = command("export", run.name, output="forecasts.nc", **where)
            note(f"These are the first {_MOST_FORECASTS} of {len(summary):,} rows. For them all: {cure}")
        summary = summary.drop(columns=["latitude", "longitude", "filled"]).head(_MOST_FORECASTS)
    elif style == Format.table:
        summary = summary[[name for name in _HEADLINES if name in summary]]
        summary = summary.drop(columns="n") if summary["n"].isna().all() else summary
    table(summary, style, out)
    if sys.stderr.isatty():
        note(f"{run.name}: computed {status['replicates_computed']:,} of {status['replicates_planned']:,} replicates.")
    doubts(run)
    failures(client, run, where)


def doubts(run: "Run") -> None:
    """Fits that gave limits, but that the reader should know of."""
    for method, found in run.details(*_DOUBTS).groupby("method", sort=False):
        sums = found.groupby("detail")[["replicates", "total"]].sum().astype(int)
        counts = sums["total"].where(sums.index != "converged", sums["replicates"] - sums["total"])
        if causes := [f"{counts[name]:,} {words}" for name, words in _DOUBTS.items() if counts.get(name)]:
            note(f"note: {method}, in {sums['replicates'].max():,} fits: {'; '.join(causes)}.")


def failures(client: "Client", run: "Run", where: Where) -> None:
    """The commonest causes, each with the command that shows its first case."""
    causes = client.query(_CAUSES, [run.name])
    for cause in causes.astype(object).where(causes.notna(), None).head(_MOST_CAUSES).itertuples():
        name = f"{cause.method} on {cause.source}" + (f" with n = {cause.n}" if cause.n else "")
        note(f"{cause.count:,} failed for {name}. The first: {cause.error}: {cause.message[:300]}")
        series = client.query(_SERIES, [run.name, cause.source, cause.method, cause.error])["series"].dropna()
        if len(series):
            note(f"  in: {listed(sorted(series), 8)}")
        which = {"source": cause.source, "n": cause.n, "method": cause.method, "replicate": cause.replicate}
        note(f"  {command('replay', run.name, **which, **where)}")
    if len(causes) > _MOST_CAUSES:
        note('There are more: coverlab query "select * from failures"')


def failed_files(run: "Run") -> None:
    """Those that could not be read in this run, and any others of the cube that are recorded as failed."""
    files, unread = run.summary(), run.failures()
    causes = dict(zip(unread["series"], unread["message"], strict=True))
    for name, message in files.loc[files["state"] == "failed", ["name", "message"]].itertuples(index=False):
        causes[name] = message
    for name, message in sorted(causes.items()):
        note(f"skipped {name}: {message}")
