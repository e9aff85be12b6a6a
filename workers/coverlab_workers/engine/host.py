"""The process that runs a task: which code it has, and what its Dask worker allows."""

import hashlib
import os
import subprocess
import sys
from contextlib import suppress
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

import psutil

# The rest is for the worker itself, and for what a method allocates between two polls of its memory.
_MEMORY_SHARE = 0.8


@cache
def code_version() -> str:
    """Name this coverlab. That includes a hash of its source, since two checkouts can share a version number."""
    source = hashlib.sha256()
    package = Path(__file__).parents[1]
    for path in sorted([*package.rglob("*.py"), *package.rglob("*.json"), *package.rglob("*.R")], key=Path.as_posix):
        source.update(path.read_text("utf-8").encode())
    return f"coverlab {version('coverlab')} ({source.hexdigest()[:8]}) on Python 3.{sys.version_info.minor}"


def address() -> str | None:
    return worker.address if (worker := _worker()) else None


def name() -> str:
    return f"worker {found}" if (found := address()) else "this process"


def memory_limit() -> float:
    worker = _worker()
    return _MEMORY_SHARE * ((worker and worker.memory_manager.memory_limit) or psutil.virtual_memory().total)


def threads() -> int:
    return worker.state.nthreads if (worker := _worker()) else 1


def is_cancelled() -> bool:
    """Tell whether the running task was cancelled. Dask cannot stop it, and only drops its result."""
    if not (worker := _worker()):
        return False
    task = worker.state.tasks.get(worker.get_current_task())
    return task is None or task.state == "cancelled"


def release_thread() -> None:
    """Let the worker take on another task while this one waits."""
    if _worker():
        sys.modules["distributed"].secede()


def at_death(script: str, *arguments: str) -> "subprocess.Popen[bytes] | None":
    """Start a shell that runs the script once this process has died, even by SIGKILL. Killing the shell calls it off.

    It waits for the end of its input. The last line that was written there is in the variable `last`.
    """
    if os.name != "posix":
        return None
    command = ["/bin/sh", "-c", f"trap '' HUP INT TERM; while read -r line; do last=$line; done; {script}", "sh"]
    quiet: Any = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    return subprocess.Popen([*command, *arguments], stdin=subprocess.PIPE, bufsize=0, start_new_session=True, **quiet)


def call_off(shell: "subprocess.Popen[bytes] | None") -> None:
    if shell:
        with shell:
            shell.kill()


def _worker() -> Any:
    # Another thread may be half-way through importing it, in a process that is no worker.
    with suppress(KeyError, AttributeError, ValueError):
        return sys.modules["distributed"].get_worker()
