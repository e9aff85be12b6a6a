"""The progress bar."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta
from typing import Any

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn


@contextmanager
def progress_bar(name: str, wanted: bool | None) -> Iterator[Callable[[dict[str, Any]], None]]:
    """Yields a function that takes a row of `studies`. Unless `wanted`, silent outside a terminal or notebook."""
    console = Console(stderr=True, force_terminal=True if wanted else None)
    shown = console.is_jupyter or (sys.stderr is not None and sys.stderr.isatty()) if wanted is None else wanted
    if not shown:
        yield lambda status: None
        return
    columns = (
        TextColumn("{task.description}", markup=False),
        BarColumn(bar_width=24),
        TaskProgressColumn(),
        TextColumn("{task.fields[note]}", markup=False),
    )
    with Progress(*columns, console=console, transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(name, total=None, note="starting")

        def show(status: dict[str, Any]) -> None:
            done, planned, left = (status["replicates_done"], status["replicates_planned"], status["seconds_left"])
            note = "starting" if left is None else f"{timedelta(seconds=round(left))} left"
            bar.update(task, completed=done, total=planned, note=f"{done:,}/{planned:,} replicates, {note}")

        yield show
