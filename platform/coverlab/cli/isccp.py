"""The commands for ISCCP archives."""

import sys
from pathlib import Path
from typing import Annotated, Any

import typer

import coverlab
from coverlab.cli import output
from coverlab.cli.ingest import Box, Variables, ingest, split
from coverlab.cli.output import Format, Settings, note
from coverlab.cli.session import Style, application, on_a_client, reporting, visit
from coverlab.shell import command

app = application(help="Download, ingest and summarise ISCCP cloud archives.")
app.command()(ingest)

Folder = Annotated[Path, typer.Argument(metavar="DIR", help="Where to put the files.")]


@app.command()
def variables(
    product: Annotated[str | None, typer.Option(help="d2 or h. Default: both.")] = None, style: Style = Format.table
) -> None:
    """List the variables. Each has its units, and the series that have it."""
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
    note(f"Wrote {len(written):,} synthetic files. Next: {command('ingest', str(folder), name='sample')}")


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
    note(f"{len(paths):,} files are in {folder}. Next: {command('ingest', str(folder), name=product)}")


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
    """Print area-weighted means over a box. The columns are the time and each variable."""
    with visit(settings) as client:
        chosen: dict[str, Any] = {"variables": split(variables, "variables"), "box": split(box, "box", float)}
        frame = client.series(name, hours=split(hours, "hours", int), fill=fill, neighbours=neighbours, **chosen)
    output.table(frame, style, sys.stdout)
