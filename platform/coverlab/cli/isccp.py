"""The commands for ISCCP archives."""

import signal
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

import coverlab
from coverlab.cli import output
from coverlab.cli.output import Format, Settings, note
from coverlab.cli.session import Style, application, on_a_client, reporting, session
from coverlab.shell import command
from coverlab_workers.errors import InputError, Note, RunError

app = application(help="ISCCP cloud archives: download, ingest, and take regional series.")

Variables = Annotated[str | None, typer.Option(metavar="V,..", help="As `coverlab isccp variables` lists them.")]
Box = Annotated[str | None, typer.Option(metavar="S,N,W,E", help="In degrees, as in --box=15,25,-87,-63.")]
Folder = Annotated[Path, typer.Argument(metavar="DIR", help="Where to put the files.")]

_CUBE = "SELECT name, product, first_time, last_time, gaps, cells, files, failed_files FROM cubes WHERE name = ?"


@app.command()
def variables(
    product: Annotated[str | None, typer.Option(help="d2 or h. Default: both.")] = None, style: Style = Format.table
) -> None:
    """List the variables, with their units and the series that have them."""
    output.table(coverlab.isccp.variables(product), style, sys.stdout)


@app.command()
def sample(
    folder: Folder,
    product: Annotated[str, typer.Option(help="d2 or basic-hgm.")] = "d2",
    months: Annotated[int, typer.Option(help="How many, ending in December 2004.")] = 72,
) -> None:
    """Write a small archive of synthetic values, in the real format."""
    with reporting():
        written = coverlab.isccp.sample(folder, product=product, months=months)
    note(f"Wrote {len(written):,} synthetic files. Next: {command('isccp', 'ingest', str(folder), name='sample')}")


@app.command()
def fetch(
    folder: Folder,
    start: Annotated[str, typer.Option(metavar="YYYY-MM", help="The first month.")],
    end: Annotated[str | None, typer.Option(metavar="YYYY-MM", help="The last month. Default: the first.")] = None,
    product: Annotated[str, typer.Option(help="basic-hgm, basic-hgh or basic-hgg.")] = "basic-hgm",
    source: Annotated[str | None, typer.Option(help="An s3:// folder to use in place of NOAA's.")] = None,
    endpoint: Annotated[str | None, typer.Option(help="The URL of an S3 server other than Amazon's.")] = None,
) -> None:
    """Download months of the H-series from NOAA's public bucket. Run it again to resume."""
    with reporting("What has arrived is kept. Run the same command to resume."):
        paths = coverlab.isccp.fetch(folder, start=start, end=end, product=product, source=source, endpoint=endpoint)
    note(f"{len(paths):,} files are in {folder}. Next: {command('isccp', 'ingest', str(folder), name=product)}")


@app.command()
@on_a_client("store", "owner", "scheduler", "workers")
def ingest(
    settings: Settings,
    paths: Annotated[list[str], typer.Argument(metavar="PATH...", help="Files or folders, of one product.")],
    name: Annotated[str, typer.Option(help="The cube's name.")],
    variables: Variables = None,
    box: Box = None,
    replace: Annotated[bool, typer.Option("--replace", help="Make the cube from these files alone.")] = False,
    style: Style = Format.table,
) -> None:
    """Add the files that a cube lacks. Exit 1 says that some could not be read."""
    out = sys.stdout
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    resume = "The cube is as it was. Run the same command to resume."
    with session(settings, resume) as client:
        chosen: dict[str, Any] = {"variables": _split(variables, "variables"), "box": _split(box, "box", float)}
        run = client.ingest(paths, name=name, replace=replace, **chosen)
        try:
            with warnings.catch_warnings(action="ignore", category=Note):  # the failures are listed below
                run.wait()
        finally:
            output.failed_files(run)
        output.table(client.query(_CUBE, [name]), style, out)
        if message := run.status()["message"]:
            raise RunError(message.partition(" The first")[0])


@app.command()
@on_a_client("store")
def series(
    settings: Settings,
    name: Annotated[str, typer.Argument(metavar="CUBE", help="The name that it was ingested under.")],
    variables: Variables = None,
    box: Box = None,
    hours: Annotated[str | None, typer.Option(metavar="H,..", help="UTC hours. Default: all.")] = None,
    fill: Annotated[str | None, typer.Option(help="kriging, to fill gaps. Default: leave them out.")] = None,
    neighbours: Annotated[int | None, typer.Option(help="Observations for each filled value. Default: 6.")] = None,
    style: Style = Format.table,
) -> None:
    """Print area-weighted means over a box: time, and a column for each variable."""
    with session(settings) as client:
        chosen: dict[str, Any] = {"variables": _split(variables, "variables"), "box": _split(box, "box", float)}
        frame = client.series(name, hours=_split(hours, "hours", int), fill=fill, neighbours=neighbours, **chosen)
    output.table(frame, style, sys.stdout)


def _split(text: str | None, option: str, kind: Callable[[str], Any] = str) -> list[Any] | None:
    try:
        return None if text is None else [kind(part.strip()) for part in text.split(",") if part.strip()]
    except ValueError:
        raise InputError(f"--{option} takes {'whole ' * (kind is int)}numbers with commas, not {text!r}.") from None
