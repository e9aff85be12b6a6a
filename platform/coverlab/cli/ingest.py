"""The command that makes a cube of grid files."""

import sys
import warnings
from collections.abc import Callable
from typing import Annotated, Any

import typer

from coverlab.cli import output
from coverlab.cli.one_series import selection
from coverlab.cli.output import Format, Settings, note
from coverlab.cli.session import Style, on_a_client, session, stop_on_signals
from coverlab_workers.errors import InputError, Note, RunError

Variables = Annotated[str | None, typer.Option(metavar="V,..", help="Names, with commas. Default: all.")]
Box = Annotated[str | None, typer.Option(metavar="S,N,W,E", help="In degrees, as in --box=15,25,-87,-63.")]

_CUBE = "SELECT name, product, first_time, last_time, gaps, cells, files, failed_files FROM cubes WHERE name = ?"


@on_a_client("store", "owner", "scheduler", "workers")
def ingest(
    settings: Settings,
    paths: Annotated[
        list[str], typer.Argument(metavar="PATH...", help="ISCCP, netCDF, Zarr or GRIB files, or folders.")
    ],
    name: Annotated[str, typer.Option(help="The cube's name.")],
    variables: Variables = None,
    box: Box = None,
    replace: Annotated[bool, typer.Option("--replace", help="Make the cube from these files alone.")] = False,
    select: Annotated[
        list[str] | None, typer.Option(metavar="NAME=VALUE", help="A level or member; or sum, mean, first-valid.")
    ] = None,
    time: Annotated[
        str | None, typer.Option(help="The dimension or variable of times, if that is not evident.")
    ] = None,
    missing: Annotated[
        list[str] | None, typer.Option(help="A missing-value code that the files do not declare.")
    ] = None,
    detach: Annotated[bool, typer.Option("--detach", help="Put it in the queue for `coverlab serve`.")] = False,
    style: Style = Format.table,
) -> None:
    """Add the files that a cube lacks. Exit 1 says that some could not be read."""
    out = sys.stdout
    stop_on_signals()
    with session(settings, "The cube is as it was. Run the same command to resume.") as client:
        chosen: dict[str, Any] = {"variables": split(variables, "variables"), "box": split(box, "box", float)}
        chosen |= {"select": selection(select) if select else None, "time": time, "missing": missing or None}
        run = client.ingest(paths, name=name, replace=replace, detach=detach, **chosen)
        if detach:
            output.queued(client, run, settings)
            return
        try:
            with warnings.catch_warnings(action="ignore", category=Note):  # its message is shown below
                run.wait()
        finally:
            skipped = output.failed_files(run)
        output.table(cube := client.query(_CUBE, [name]), style, out)
        if message := run.status()["message"]:
            if skipped and "grid" not in set(cube["product"]):  # only ISCCP's files are skipped by a run that ends well
                raise RunError(message.partition(" The first")[0])
            note(f"note: {message}")


def split(text: str | None, option: str, kind: Callable[[str], Any] = str) -> list[Any] | None:
    try:
        return None if text is None else [kind(part.strip()) for part in text.split(",") if part.strip()]
    except ValueError:
        raise InputError(f"--{option} takes {'whole ' * (kind is int)}numbers with commas, not {text!r}.") from None
