"""The commands of the queue: putting a study in it, serving it, and watching it on a page."""

import os
from contextlib import suppress
from pathlib import Path
from typing import Annotated

import typer

from coverlab.cli import output
from coverlab.cli.output import Settings, note
from coverlab.cli.session import (
    Afresh,
    BlockSize,
    KeepStored,
    Priority,
    RetryFailed,
    logged,
    on_a_client,
    session,
    stop_on_signals,
    visit,
)
from coverlab_workers.errors import RunError


@on_a_client("store", "owner", "scheduler")
def submit(
    settings: Settings,
    study: Annotated[Path, typer.Argument(metavar="STUDY.toml", help="The study file.")],
    serve: Annotated[
        bool, typer.Option("--serve", help="Also make sure that a service runs, as a job of the batch system.")
    ] = False,
    priority: Priority = 0,
    retry_failed: RetryFailed = False,
    afresh: Afresh = False,
    keep_stored: KeepStored = False,
    block_size: BlockSize = None,
) -> None:
    """Put a study in the queue for `coverlab serve`, and return."""
    with session(settings) as client:
        run = client.submit(
            study,
            detach=True,
            serve=serve,
            priority=priority,
            block_size=block_size,
            retry_failed=retry_failed,
            afresh=afresh,
            keep_stored=keep_stored,
        )
        output.queued(client, run, settings)


@on_a_client("store", "scheduler", "workers")
def serve(
    settings: Settings,
    lease: Annotated[float, typer.Option(help="Seconds of silence after which another service takes over.")] = 30,
    check: Annotated[bool, typer.Option("--check", help="Only exit 0 if a service of this machine is up.")] = False,
) -> None:
    """Run the queue's studies until stopped. Those that are unfinished then go back to the queue."""
    stop_on_signals()
    with (visit if check else session)(settings) as client:
        if check:
            if not client._is_served(here=True):
                raise RunError("no service of this machine is up.")
            return
        with logged("%(asctime)s %(message)s"):
            try:
                client.serve(lease=lease)
            except KeyboardInterrupt:
                note("Stopped. Unfinished studies are back in the queue.")


@on_a_client("store")
def ui(
    settings: Settings,
    port: Annotated[int, typer.Option(min=0, max=65535, help="0 takes any that is free.")] = 8765,
    host: Annotated[str, typer.Option(help="Any but a loopback address needs $COVERLAB_TOKEN.")] = "127.0.0.1",
) -> None:
    """Serve a page on which to watch and explore the studies. It only reads."""
    from coverlab.settings import Settings as Locations
    from coverlab.web import app

    stop_on_signals()
    where = Locations.resolve(settings["home"], settings["catalogue"], settings["store"], None, None)
    with suppress(KeyboardInterrupt):
        app.serve(where, host, port, os.environ.get("COVERLAB_TOKEN"), lambda at: note(f"The page is at {at}"))
