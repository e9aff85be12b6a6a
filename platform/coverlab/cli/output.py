"""What the commands print: tables to standard output, notes to standard error."""

import shutil
import sys
import time
from datetime import timedelta
from enum import StrEnum
from typing import TYPE_CHECKING, Any, TextIO

from coverlab.names import scenario_name
from coverlab.shell import command
from coverlab_workers.errors import Outage, counted, listed

if TYPE_CHECKING:
    import pandas as pd

    from coverlab.client import Client
    from coverlab.results.base import Results
    from coverlab.run import Run

_GOING = """
    SELECT name, state, message, replicates_done, replicates_planned, seconds_left FROM studies
    WHERE state IN ('queued', 'running') AND name = coalesce(?, name)"""
_SERIES = (
    "SELECT DISTINCT series FROM failures WHERE study = ? AND source = ? AND method = ? AND error = ? AND cause = ?"
)
_DUE_TO_MACHINE = "SELECT replicate FROM failures WHERE study = ? AND machine_dependent = 1 LIMIT 1"
_DOUBTS = {
    "converged": "did not converge",
    "boundary": "ended on a boundary",
    "unconverged_refits": "of their refits did not converge",
}
_MOST_CAUSES = 6
_REVIEW_SECONDS = 30

Settings = dict[str, Any]
"""The arguments of `Client`, as a command was given them."""


class Format(StrEnum):
    table = "table"
    csv = "csv"
    json = "json"


def locations(settings: Settings) -> Settings:
    """Those that a later command needs in order to find the same results."""
    return {name: settings.get(name) for name in ("home", "catalogue", "store")}


def note(text: str) -> None:
    print(text, file=sys.stderr)


def table(frame: "pd.DataFrame", style: Format | None, out: TextIO) -> None:
    """With no `style`, a terminal gets a table and a pipe gets CSV."""
    from coverlab.results import text

    style = style or (Format.table if out.isatty() else Format.csv)
    {Format.table: text.write_table, Format.csv: text.write_csv, Format.json: text.write_json}[style](frame, out)
    out.flush()


def plan(frame: "pd.DataFrame", style: Format, out: TextIO) -> None:
    table(frame.round({"seconds": 1, "megabytes": 2}) if style == Format.table else frame, style, out)
    rows = f"{len(frame):,} search{'es' * (len(frame) > 1)}" if "search" in frame else counted(len(frame), "condition")
    budget = "a budget of " * ("search" in frame)
    note(
        f"{rows}, {frame['done'].sum():,} of {budget}{frame['replicates'].sum():,} replicates done. "
        f"Estimated time {timedelta(seconds=round(frame['seconds'].sum()))}, after a few seconds to start; "
        f"disk {frame['megabytes'].sum():,.1f} MB."
    )


def tables(results: "Results", style: Format, out: TextIO, export: str = "") -> None:
    """Print a study's results. `export` is the command that gives any rows that do not fit."""
    for number, frame in enumerate(results.for_terminal() if style == Format.table else [results.summary()]):
        if style == Format.table and (most := results.most_lines) and len(frame) > most:
            note(f"These are the first {most} of {len(frame):,} rows. For them all: {export}")
            frame = frame.head(most)
        out.write("\n" * bool(number))
        table(frame, style, out)


def outcome(client: "Client", run: "Run", style: Format, out: TextIO, settings: Settings) -> None:
    from coverlab.results import searches

    results, status = run._results, run.status()
    if not searches.search_of(results):
        export = command("export", run.name, output=f"{results.main_view}.nc", **locations(settings))
        tables(results, style, out, export)
    elif style == Format.table:
        for finding in searches.findings(results):
            print(finding.text, file=out, flush=True)
    else:
        table(run.found(), style, out)
    if sys.stderr.isatty():
        note(f"{run.name}: computed {status['replicates_computed']:,} of {status['replicates_planned']:,} replicates.")
    doubts(run)
    failures(client, run)


def queued(client: "Client", run: "Run", settings: Settings) -> None:
    follow = command("status", run.name, "--watch", home=settings["home"], catalogue=settings["catalogue"])
    note(f"{run.name} is queued. To follow it: {follow}")
    unserved(client)


def unserved(client: "Client") -> None:
    if review := client._review_service():
        note(review)
    elif "queued" in set(client.query(_GOING, [None])["state"]) and not client._is_served():
        note("note: no service is up, so the queue waits. Start one with: coverlab serve")


def watch(client: "Client", name: str | None) -> None:
    """Until nothing runs or waits. A terminal's lines are drawn over; a log gets one for each tenth."""
    terminal, shown = sys.stderr.isatty(), dict[str, object]()
    review, reviewed = client._review_service(), time.monotonic()
    while True:
        try:
            if time.monotonic() - reviewed > _REVIEW_SECONDS:
                before, review, reviewed = review, client._review_service(), time.monotonic()
                if review and review != before:
                    note(review)
                    shown.clear()  # so that it is not drawn over
            going = client.query(_GOING, [name]).fillna({"message": "", "seconds_left": -1})
        except Outage:
            time.sleep(2)
            continue
        if terminal and shown:
            sys.stderr.write(f"\x1b[{len(shown)}F\x1b[J")
            shown.clear()
        if going.empty:
            return
        width, height = shutil.get_terminal_size()
        for row in (going.head(height - 2) if terminal else going).itertuples():
            share = row.replicates_done / max(row.replicates_planned, 1)
            left = f", {timedelta(seconds=round(row.seconds_left))} left" if row.seconds_left >= 0 else ""
            line = f"{row.name}: {row.state}, {share:.0%} of {row.replicates_planned:,} replicates{left}. {row.message}"
            if shown.get(row.name) != (stage := (row.state, int(10 * share), row.message)):
                shown[row.name] = stage
                note(line.rstrip()[: width - 1 if terminal else None])
        time.sleep(0.5)


def doubts(run: "Run") -> None:
    """Fits that gave limits, but that the reader should know of."""
    for method, found in run.details(*_DOUBTS).groupby("method", sort=False):
        sums = found.groupby("detail")[["replicates", "total"]].sum().astype(int)
        counts = sums["total"].where(sums.index != "converged", sums["replicates"] - sums["total"])
        if causes := [f"{counts[name]:,} {words}" for name, words in _DOUBTS.items() if counts.get(name)]:
            note(f"note: {method}, in {sums['replicates'].max():,} fits: {'; '.join(causes)}.")


def failures(client: "Client", run: "Run") -> None:
    """The commonest causes, each with the command that shows its first case."""
    from coverlab.results.causes import causes, replay_command

    found = causes(run._results, _MOST_CAUSES)
    for cause in found[:_MOST_CAUSES]:
        method, source = cause.case["method"], cause.case["source"]
        name = scenario_name(method, source, cause.case["n"])
        if cause.conditions > 1:
            name = f"{listed(cause.methods, 6)} in {cause.conditions:,} conditions"
        line = f", at {cause.line}" if cause.line else ""
        note(f"{cause.count:,} failed for {name}{line}. The first: {cause.error}: {cause.message[:300]}")
        series = client.query(_SERIES, [run.name, source, method, cause.error, cause.cause])["series"].dropna()
        if len(series):
            note(f"  {'in' if cause.conditions == 1 else 'among others, in'}: {listed(sorted(series), 8)}")
        note(f"  {replay_command(run._results, cause.case)}")
    if found and len(client.query(_DUE_TO_MACHINE, [run.name])):
        note("Some may have failed only on this machine or for lack of time: --retry-failed runs them again.")
    if len(found) > _MOST_CAUSES:
        note('There are more: coverlab query "select * from failures"')


def failed_files(run: "Run") -> int:
    """Name and count those that could not be read in this run, and any others of the cube that failed before."""
    files, unread = run.summary(), run.failures()
    causes = dict(zip(unread["series"], unread["message"], strict=True))
    for name, message in files.loc[files["state"] == "failed", ["name", "message"]].itertuples(index=False):
        causes[name] = message
    for name, message in sorted(causes.items()):
        note(f"skipped {name}: {message}")
    return len(causes)
