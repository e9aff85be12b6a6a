"""The progress bar: one line of text, which works alike on a terminal and in a notebook."""

import shutil
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta
from typing import Any

from tqdm import tqdm

from coverlab.kinds import kind_named


def is_shown(wanted: bool | None) -> bool:
    """By default a bar is silent where nobody watches."""
    watched = sys.stderr is not None and (sys.stderr.isatty() or type(sys.stderr).__module__.startswith("ipykernel"))
    return watched if wanted is None else wanted


@contextmanager
def progress_bar(name: str, wanted: bool | None) -> Iterator[Callable[[dict[str, Any]], None]]:
    """Show a bar, and give a function that updates it from a row of `studies`."""
    columns, rows = shutil.get_terminal_size()
    layout = "{desc} {percentage:3.0f}% |{bar}| {unit}"
    with tqdm(
        desc=name,
        total=1,
        unit="starting",
        bar_format=layout,
        ncols=min(columns - 1, 100),
        nrows=rows,
        leave=False,
        disable=not is_shown(wanted),
    ) as bar:

        def show(status: dict[str, Any]) -> None:
            bar.n = status["replicates_done"]
            bar.total = status["replicates_planned"] or 1
            left = status["seconds_left"]  # the catalogue's estimate, since it knows what each method costs
            waiting = "queued" if status["state"] == "queued" else "starting"
            note = waiting if left is None else f"{timedelta(seconds=round(left))} left"
            unit = "replicates" if kind_named(status["kind"]).results.has_replicates else "steps"
            bar.unit = f"{bar.n:,}/{bar.total:,} {unit}, {note}"
            bar.refresh()

        yield show
