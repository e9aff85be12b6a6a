"""The commands of the queue: putting a study in it, and serving it."""

import signal
from pathlib import Path
from typing import Annotated

import typer

from coverlab.cli import output
from coverlab.cli.output import note
from coverlab.cli.session import (
    BlockSize,
    Catalogue,
    Home,
    Owner,
    Priority,
    RetryFailed,
    Scheduler,
    Store,
    Workers,
    logged,
    session,
)
from coverlab.shell import command
from coverlab_workers.errors import RunError


def submit(
    study: Annotated[Path, typer.Argument(metavar="STUDY.toml", help="The study file.")],
    priority: Priority = 0,
    retry_failed: RetryFailed = False,
    block_size: BlockSize = None,
    owner: Owner = None,
    scheduler: Scheduler = None,
    home: Home = None,
    catalogue: Catalogue = None,
    store: Store = None,
) -> None:
    """Put a study in the queue for `coverlab serve`, and return."""
    with session(home=home, catalogue=catalogue, store=store, scheduler=scheduler, owner=owner) as client:
        run = client.submit(study, detach=True, priority=priority, block_size=block_size, retry_failed=retry_failed)
        watch = command("status", run.name, "--watch", home=home, catalogue=catalogue)
        note(f"{run.name} is queued. To follow it: {watch}")
        output.unserved(client)


def serve(
    workers: Workers = None,
    scheduler: Scheduler = None,
    lease: Annotated[float, typer.Option(help="Seconds of silence after which another service takes over.")] = 30,
    check: Annotated[bool, typer.Option("--check", help="Only exit 0 if a service of this machine is up.")] = False,
    home: Home = None,
    catalogue: Catalogue = None,
    store: Store = None,
) -> None:
    """Run the queue's studies until stopped. Those that are unfinished then go back to the queue."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with session(home=home, catalogue=catalogue, store=store, scheduler=scheduler, workers=workers) as client:
        if check:
            if not client._is_served(here=True):
                raise RunError("no service of this machine is up.")
            return
        with logged("%(asctime)s %(message)s"):
            try:
                client.serve(lease=lease)
            except KeyboardInterrupt:
                note("Stopped. Unfinished studies are back in the queue.")
