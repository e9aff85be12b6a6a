"""The commands. Each imports what it needs when it runs, so that `--help` is quick."""

import io
import signal
import sys
import traceback
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import coverlab
from coverlab.cli import isccp, output
from coverlab.cli.output import Format, note
from coverlab.cli.session import Catalogue, Home, Scheduler, Store, Style, Workers, application, session
from coverlab_workers.errors import CoverlabError, InputError, RunError

if TYPE_CHECKING:
    from coverlab.client import Client
    from coverlab.run import Run

app = application()
app.add_typer(isccp.app, name="isccp")

Study = Annotated[str, typer.Argument(metavar="STUDY", help="A study's name, or its file.")]

_PROGRESS = """
    SELECT name, kind, state, blocks_done, blocks_planned, replicates_done, replicates_planned, failures,
        round(seconds_left) AS seconds_left, submitted
    FROM studies WHERE name = coalesce(?, name)"""


def _version(asked: bool) -> None:
    if asked:
        print(f"coverlab {coverlab.__version__}")
        raise typer.Exit


@app.callback()
def _coverlab(
    version: Annotated[bool, typer.Option("--version", callback=_version, help="Print the version.")] = False,
) -> None:
    """Does this time-series prediction interval cover as often as it claims?"""


@app.command()
def run(
    study: Annotated[Path, typer.Argument(metavar="STUDY.toml", help="The study file.")],
    workers: Workers = None,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Show the conditions, time and disk; store nothing.")
    ] = False,
    retry_failed: Annotated[bool, typer.Option("--retry-failed", help="Run failed replicates again.")] = False,
    block_size: Annotated[int | None, typer.Option(help="Replicates in a task. Changes no result.")] = None,
    scheduler: Scheduler = None,
    style: Style = Format.table,
    home: Home = None,
    catalogue: Catalogue = None,
    store: Store = None,
) -> None:
    """Run what is missing of a study, then print its summary."""
    out = sys.stdout
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    where = {"home": home, "catalogue": catalogue, "store": store}
    resume = f"Finished blocks are kept. To resume: {output.command('run', str(study), **where)}"
    with session(resume, **where, scheduler=scheduler, workers=workers) as client:
        if dry_run:
            output.plan(client.plan(study), style, out)
            return
        started = client.submit(study, block_size=block_size, retry_failed=retry_failed)
        try:
            started.wait()
        except RunError:
            output.outcome(client, started, style, out, where)
            raise
        output.outcome(client, started, style, out, where)


@app.command()
def query(
    sql: Annotated[str, typer.Argument(metavar="SQL", help="One SELECT statement.")],
    style: Style = Format.table,
    home: Home = None,
    catalogue: Catalogue = None,
) -> None:
    """Read the catalogue's views: results, series_results, forecasts, studies, failures, cubes and files."""
    with session(home=home, catalogue=catalogue) as client:
        frame = client.query(sql)
    output.table(frame, style, sys.stdout)


@app.command()
def status(
    study: Annotated[str | None, typer.Argument(metavar="[STUDY]", help="A study's name, or its file.")] = None,
    style: Style = Format.table,
    home: Home = None,
    catalogue: Catalogue = None,
) -> None:
    """Show the progress of all studies, or the progress and failures of one."""
    out = sys.stdout
    with session(home=home, catalogue=catalogue) as client:
        found = _find(client, study) if study else None
        output.table(client.query(_PROGRESS, [found and found.name]), style, out)
        if found:
            if message := found.status()["message"]:
                note(f"{found.name}: {message}")
            if found.status()["kind"] != "ingest":
                output.failures(client, found, {"home": home, "catalogue": catalogue})


@app.command()
def cancel(study: Study, home: Home = None, catalogue: Catalogue = None) -> None:
    """Stop a running study. What is finished is kept."""
    with session(home=home, catalogue=catalogue) as client:
        found = _find(client, study)
        if found.cancel():
            note(f"{found.name} is cancelled. Run it again to resume.")
        else:
            note(f"{found.name} is not running: its state is {found.status()['state']}.")


@app.command()
def replay(
    study: Study,
    replicate: Annotated[int, typer.Option(help="Its number, from 0, as in the view failures.")] = 0,
    source: Annotated[str | None, typer.Option(help="Needed if the study has several.")] = None,
    n: Annotated[int | None, typer.Option(help="Needed if the study has several.")] = None,
    method: Annotated[str | None, typer.Option(help="Needed if the study has several.")] = None,
    style: Style = Format.table,
    home: Home = None,
    catalogue: Catalogue = None,
    store: Store = None,
) -> None:
    """Run one replicate in this process. If it fails, show its traceback."""
    out = sys.stdout
    with session(home=home, catalogue=catalogue, store=store) as client:
        again = _find(client, study)._prepare_replay(replicate, source=source, n=n, method=method)
        try:
            found = again()
        except (Exception, SystemExit):
            traceback.print_exc()
            raise typer.Exit(1) from None
        output.table(found.drop_dims("time").to_dataframe(["horizon", "level"]).reset_index(), style, out)


@app.command()
def export(
    study: Study,
    path: Annotated[Path, typer.Option("--output", "-o", help="A file ending in .csv, .parquet or .nc.")],
    what: Annotated[str, typer.Option(help="results, forecasts, series, replicates or failures.")] = "results",
    home: Home = None,
    catalogue: Catalogue = None,
    store: Store = None,
) -> None:
    """Write a study's results to a file."""
    with session(home=home, catalogue=catalogue, store=store) as client:
        found = _find(client, study)
        found.export(path, what)
        if (state := found.status()["state"]) != "done":
            note(f"The state of {found.name} is {state}, so {path} may not hold all its replicates.")


def _find(client: "Client", study: str) -> "Run":
    is_file = study.endswith(".toml") and Path(study).is_file()
    return client.run(coverlab.load_study(study).name if is_file else study)


def main() -> None:
    """Exit 0 is success, 2 bad input, and 1 any other failure."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a label may not fit the terminal's encoding
    try:
        app(prog_name="coverlab")
    except (CoverlabError, OSError) as error:
        note(f"error: {error}")
        sys.exit(2 if isinstance(error, InputError) else 1)
