"""What the commands share: their options, and a client that reports as a command should."""

import functools
import inspect
import logging
import os
import signal
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, redirect_stdout
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import coverlab
from coverlab.cli.output import Format, Settings, note
from coverlab_workers.errors import InputError, Note

if TYPE_CHECKING:
    from coverlab.client import Client
    from coverlab.run import Run

Style = Annotated[Format, typer.Option("--format", help="How to print the table.")]
_CLIENT_OPTIONS = {
    "workers": (int, "Local worker processes. Default: one for each core."),
    "scheduler": (str, "A Dask address, or slurm://, pbs://, sge:// or lsf://. Default: $COVERLAB_SCHEDULER."),
    "owner": (str, "Whom to act as. Default: $COVERLAB_OWNER, or your login."),
    "home": (str, "The folder of results. Default: $COVERLAB_HOME, or ./coverlab-data."),
    "catalogue": (str, "A SQLite file, or postgresql://. Default: $COVERLAB_CATALOGUE."),
    "store": (str, "A folder, or a URL such as s3://. Default: $COVERLAB_STORE."),
}
Priority = Annotated[int, typer.Option(help="From -100 to 100. A higher one goes first.")]
RetryFailed = Annotated[bool, typer.Option("--retry-failed", help="Run failed replicates again.")]
Afresh = Annotated[bool, typer.Option("--afresh", help="Compute the replicates of your own code anew.")]
KeepStored = Annotated[
    bool, typer.Option("--keep-stored", help="Use stored replicates, even if your code differs now.")
]
BlockSize = Annotated[int | None, typer.Option(help="Replicates in a block. Changes no result.")]
Study = Annotated[str, typer.Argument(metavar="STUDY", help="A study's name, or its file.")]
SomeStudy = Annotated[str | None, typer.Argument(metavar="[STUDY]", help="A study's name, or its file. Default: all.")]


Command = Callable[..., None]


def with_options(command: Command, shared: list[inspect.Parameter], gather: Callable[..., Any]) -> Command:
    """Give a command these options too. Its first parameter then gets what `gather` makes of them."""

    @functools.wraps(command)
    def run(**given: Any) -> None:
        command(gather(**{each.name: given.pop(each.name) for each in shared}), **given)

    own = list(inspect.signature(command).parameters.values())[1:]
    first = sum(each.default is each.empty for each in shared)
    parameters = [each.replace(kind=each.KEYWORD_ONLY) for each in (*shared[:first], *own, *shared[first:])]
    run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {each.name: each.annotation for each in parameters}
    return run


def on_a_client(*names: str) -> Callable[[Command], Command]:
    """Give a command --home, --catalogue and these other arguments of `Client`, as its first parameter."""
    shared = [
        inspect.Parameter(
            name,
            inspect.Parameter.KEYWORD_ONLY,
            default=None,
            annotation=Annotated[kind | None, typer.Option(help=about)],
        )
        for name, (kind, about) in _CLIENT_OPTIONS.items()
        if name in (*names, "home", "catalogue")
    ]
    return lambda command: with_options(command, shared, dict)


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
def logged(layout: str = "%(message)s", *, wanted: bool = True) -> Iterator[None]:
    """What coverlab logs goes to standard error: warnings always, and the rest if it is `wanted`."""
    log, handler = logging.getLogger("coverlab"), logging.StreamHandler(sys.stderr)
    handler.setFormatter(logging.Formatter(layout, "%Y-%m-%d %H:%M:%S"))
    log.addHandler(handler)
    logging.getLogger("distributed.client").addFilter(_is_news)
    log.setLevel(logging.INFO if wanted else logging.WARNING)
    try:
        yield
    finally:
        log.removeHandler(handler)
        log.setLevel(logging.NOTSET)


def _is_news(record: logging.LogRecord) -> bool:
    """Dask logs a traceback when it is closed while it waits for a scheduler that has died."""
    return not (record.exc_info and type(record.exc_info[1]).__name__ == "CancelledError")


def stop_on_signals() -> None:
    """Treat SIGTERM and a closed terminal as Ctrl-C, unless the command runs under nohup."""

    def hung_up(*_: object) -> None:
        signal.signal(signal.SIGHUP, lambda *_: None)  # the shell sends another, which must not stop the clean-up
        raise KeyboardInterrupt

    signal.signal(signal.SIGTERM, signal.default_int_handler)
    if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:
        signal.signal(signal.SIGHUP, hung_up)


def agrees(question: str) -> bool | None:
    """None if nobody answers."""
    print(f"{question} [y/N] ", end="", file=sys.stderr, flush=True)
    if not (answer := sys.stdin.readline()):
        note("")
    return answer.strip().lower() in ("y", "yes") if answer else None


def find(client: "Client", study: str) -> "Run":
    is_file = study.endswith(".toml") and Path(study).is_file()
    return client.run(coverlab.load_study(study).name if is_file else study)


@contextmanager
def session(settings: Settings, if_interrupted: str = "") -> Iterator["Client"]:
    """A client, with what users' code prints kept out of the results."""
    with reporting(if_interrupted), redirect_stdout(sys.stderr), coverlab.Client(**settings) as client:
        yield client


@contextmanager
def visit(settings: Settings, if_interrupted: str = "", *, expects_results: bool = True) -> Iterator["Client"]:
    """A session for a command that adds nothing. Where there is no catalogue it makes none, and sees an empty one."""
    with ExitStack() as stack:
        client = stack.enter_context(session(settings, if_interrupted))
        if missing := _missing_catalogue(client):
            folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="coverlab-"))
            empty: Settings = settings | {"catalogue": Path(folder, "empty.sqlite")}
            client = stack.enter_context(coverlab.Client(**empty))
            if expects_results:
                stack.enter_context(_saying(f"There is no catalogue at {missing}. If it is elsewhere, give --home."))
        yield client


@contextmanager
def _saying(remark: str) -> Iterator[None]:
    """Add a remark to the command's error, or else print it at the end."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{error} {remark}") from None
    note(remark)


def _missing_catalogue(client: "Client") -> str | None:
    """Give the place of the client's catalogue, if it has not been made."""
    from coverlab.catalogue.database import NoCatalogue
    from coverlab.catalogue.postgresql import PostgreSQL

    location = client._backend.settings.catalogue
    if isinstance(location, Path):
        return None if os.path.lexists(location) else str(location)
    try:
        PostgreSQL(location, read_only=True).close()
    except NoCatalogue as error:
        return error.where
    except InputError:  # it is older, or out of reach, and opening it in earnest deals with both
        pass
    return None
