"""The commands. Each imports what it needs when it runs, so that `--help` is quick."""

import atexit
import gc
import io
import sys
import traceback
from pathlib import Path
from typing import Annotated

import typer

import coverlab
from coverlab.cli import audit, authoring, bundles, ingest, isccp, maintenance, one_series, output, score, service
from coverlab.cli.output import Format, Settings, note
from coverlab.cli.session import (
    Afresh,
    BlockSize,
    Command,
    KeepStored,
    Priority,
    RetryFailed,
    SomeStudy,
    Study,
    Style,
    agrees,
    application,
    find,
    logged,
    on_a_client,
    session,
    stop_on_signals,
    visit,
)
from coverlab.shell import command
from coverlab_workers.errors import CoverlabError, InputError, Outage, RunError

app = application()
app.add_typer(isccp.app, name="isccp")

_PROGRESS = """
    SELECT name, kind, owner, state, priority, blocks_done, blocks_planned, replicates_done, replicates_planned,
        failures, round(seconds_left) AS seconds_left, submitted
    FROM studies WHERE name = coalesce(?, name)"""


def _version(asked: bool) -> None:
    if asked:
        print(f"coverlab {coverlab.__version__}")
        raise typer.Exit


@app.callback()
def _coverlab(
    version: Annotated[bool, typer.Option("--version", callback=_version, help="Print the version.")] = False,
) -> None:
    """Does this interval cover as often as it claims?

    Run Monte Carlo experiments on your own methods, test and audit forecasts, and map trends on climate grids.
    To begin, try: coverlab init experiment
    """


@app.command()
@on_a_client("store", "owner", "scheduler", "workers")
def run(
    settings: Settings,
    study: Annotated[Path, typer.Argument(metavar="STUDY.toml", help="The study file.")],
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Show the conditions, time and disk; store nothing.")
    ] = False,
    retry_failed: RetryFailed = False,
    afresh: Afresh = False,
    keep_stored: KeepStored = False,
    block_size: BlockSize = None,
    priority: Priority = 0,
    style: Style = Format.table,
) -> None:
    """Run what is missing of a study, then print its summary."""
    out = sys.stdout
    stop_on_signals()
    resume = f"Finished blocks are kept. To resume: {command('run', str(study), **output.locations(settings))}"
    with (
        logged(wanted=sys.stderr.isatty()),
        visit(settings, expects_results=False) if dry_run else session(settings, resume) as client,
    ):
        if dry_run:
            if afresh:
                raise InputError("--dry-run shows what a plain run would do. Leave out --afresh.")
            output.plan(client.plan(study), style, out)
            return
        started = client.submit(
            study,
            priority=priority,
            block_size=block_size,
            retry_failed=retry_failed,
            afresh=afresh,
            keep_stored=keep_stored,
        )
        try:
            started.wait()
        except RunError as error:
            if not isinstance(error.__cause__, Outage):  # or the summary may be out of reach too
                output.outcome(client, started, style, out, settings)
            raise
        output.outcome(client, started, style, out, settings)


@app.command()
@on_a_client()
def query(
    settings: Settings,
    sql: Annotated[str, typer.Argument(metavar="SQL", help="One SELECT statement.")],
    timeout: Annotated[float, typer.Option(help="Seconds after which to give up.")] = 60,
    style: Style = Format.table,
) -> None:
    """Query the catalogue in SQL. Its views include results, forecasts, studies and failures."""
    with visit(settings) as client:
        frame = client.query(sql, timeout=timeout)
    output.table(frame, style, sys.stdout)


@app.command()
@on_a_client()
def status(
    settings: Settings,
    study: SomeStudy = None,
    watch: Annotated[bool, typer.Option("--watch", help="Follow it until it ends, or all until none runs.")] = False,
    style: Style = Format.table,
) -> None:
    """Show the progress of all studies, or of one with its failures."""
    out = sys.stdout
    with visit(settings) as client:
        found = find(client, study) if study else None
        output.unserved(client)
        if watch:
            output.watch(client, found.name if found else None)
        output.table(client.query(_PROGRESS, [found and found.name]), style, out)
        if found:
            now = found.status()
            if now["message"]:
                note(f"{found.name}: {now['message']}")
            if found._results.has_replicates:
                output.failures(client, found)
            if watch and now["state"] != "done":
                raise typer.Exit(1)


@app.command()
@on_a_client()
def cancel(settings: Settings, study: Study) -> None:
    """Stop a study that is running or queued. What is finished is kept."""
    with visit(settings) as client:
        found = find(client, study)
        if found.cancel():
            note(f"{found.name} is cancelled. Run it again to resume.")
            client._review_service()  # which cancels the batch jobs that waited only for this study
        else:
            note(f"{found.name} is not running: its state is {found.status()['state']}.")


@app.command()
@on_a_client("store")
def replay(
    settings: Settings,
    study: Study,
    replicate: Annotated[int, typer.Option(help="Its number, from 0, as in the view failures.")] = 0,
    source: Annotated[str | None, typer.Option(help="Needed if the study has several.")] = None,
    n: Annotated[int | None, typer.Option(help="Needed if the study has several.")] = None,
    method: Annotated[str | None, typer.Option(help="Needed if the study has several.")] = None,
    yes: Annotated[
        bool, typer.Option("--yes", "-y", help="Run the code in the store, if needed, without asking.")
    ] = False,
    style: Style = Format.table,
) -> None:
    """Run one replicate in this process. If it fails, show its traceback."""
    out = sys.stdout
    with visit(settings) as client:
        again = find(client, study)._prepare_replay(
            replicate, lambda said: yes or bool(agrees(f"{said} Run it here?")), source=source, n=n, method=method
        )
        try:
            found = again()
        except (Exception, SystemExit):
            traceback.print_exc()
            raise typer.Exit(1) from None
        found = found.drop_vars([name for name, values in found.items() if values.dims == ("time",)])
        found = found if found.dims else found.expand_dims("replicate")
        output.table(found.to_dataframe(sorted(map(str, found.dims))).reset_index(), style, out)


@app.command()
@on_a_client("store")
def export(
    settings: Settings,
    study: Study,
    path: Annotated[
        Path,
        typer.Option(
            "--output", "-o", help="A file ending in .csv, .parquet or .nc; or for a paper, .tex, .md or .xlsx."
        ),
    ],
    what: Annotated[
        str,
        typer.Option(help="results, forecasts, series, episodes, replicates, estimates, failures, warnings or found."),
    ] = "results",
) -> None:
    """Write a study's results to a file."""
    with visit(settings) as client:
        found = find(client, study)
        found.export(path, what)
        if (state := found.status()["state"]) != "done":
            note(f"The state of {found.name} is {state}, so {path} may not hold all its replicates.")


@app.command()
@on_a_client("store")
def report(
    settings: Settings,
    study: Study,
    path: Annotated[Path | None, typer.Option("--output", "-o", help="An .html file. Default: NAME.html.")] = None,
) -> None:
    """Write a study's report. It is one page, with the answer in plain words, figures, tables and the design."""
    with visit(settings) as client:
        note(f"Wrote {find(client, study).report(path)}.")


_COMMANDS: list[Command] = [
    *(authoring.init, authoring.methods, authoring.processes, authoring.steps, authoring.schema),
    *(one_series.read, one_series.identify, one_series.forecast, one_series.trend),
    audit.audit,
    score.score,
    *(bundles.bundle, bundles.reproduce),
    ingest.ingest,
    *(
        service.submit,
        service.serve,
        service.ui,
        maintenance.verify,
        maintenance.delete,
        maintenance.gc,
        maintenance.copy,
    ),
]
_TAKE_SERIES = (one_series.read, one_series.forecast, one_series.trend)
for _command in _COMMANDS:
    app.command(cls=one_series.WithBareSeries if _command in _TAKE_SERIES else None)(_command)


def main() -> None:
    """Exit 0 is success, 2 bad input, and 1 any other failure."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a label may not fit the terminal's encoding
    # Looking for cycles among the libraries' objects, at each import and again at the exit, would take seconds.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    try:
        app(prog_name="coverlab")
    except (CoverlabError, OSError) as error:
        note(f"error: {error}")
        sys.exit(2 if isinstance(error, InputError) else 1)
