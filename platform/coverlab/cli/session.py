"""What the commands share: their options, and a client that reports as a command should."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from typing import TYPE_CHECKING, Annotated, Any

import typer

import coverlab
from coverlab.cli.output import Format, note
from coverlab_workers.errors import Note

if TYPE_CHECKING:
    from coverlab.client import Client

Style = Annotated[Format, typer.Option("--format", help="How to print the table.")]
Home = Annotated[str | None, typer.Option(help="The folder of results. Default: $COVERLAB_HOME, or ./coverlab-data.")]
Catalogue = Annotated[str | None, typer.Option(help="A SQLite file or URL. Default: $COVERLAB_CATALOGUE.")]
Store = Annotated[str | None, typer.Option(help="A Zarr folder. Default: $COVERLAB_STORE.")]
Workers = Annotated[int | None, typer.Option(help="Local worker processes. Default: one a core.")]
Scheduler = Annotated[str | None, typer.Option(help="A Dask address. Default: $COVERLAB_SCHEDULER.")]


def application(**options: Any) -> typer.Typer:
    plain: dict[str, Any] = {"add_completion": False, "pretty_exceptions_enable": False, "rich_markup_mode": None}
    return typer.Typer(no_args_is_help=True, **plain, **options)


@contextmanager
def reporting(if_interrupted: str = "") -> Iterator[None]:
    """Notes are printed as plain lines, and Ctrl-C is made quiet."""
    usual, shown = warnings.showwarning, set()

    def show(message: Any, category: type[Warning], *place: Any, **more: Any) -> None:
        if not issubclass(category, Note):
            usual(message, category, *place, **more)
        elif str(message) not in shown:
            shown.add(str(message))
            note(f"note: {message}")

    try:
        with warnings.catch_warnings(action="always", category=Note):
            warnings.showwarning = show
            yield
    except KeyboardInterrupt:
        note(f"Interrupted. {if_interrupted}".rstrip())
        raise typer.Exit(1) from None


@contextmanager
def session(if_interrupted: str = "", **settings: Any) -> Iterator["Client"]:
    """A client, with what users' code prints kept out of the results."""
    with reporting(if_interrupted), redirect_stdout(sys.stderr), coverlab.Client(**settings) as client:
        yield client
