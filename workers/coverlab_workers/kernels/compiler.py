"""Compiling a kernel on first use, once for all the processes of a machine."""

import contextlib
import functools
import getpass
import hashlib
import logging
import multiprocessing
import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import filelock
import numba
from numba.core import event

F = TypeVar("F", bound=Callable[..., Any])

_HERE = Path(__file__).parent
_WAIT_SECONDS = 120
# The files that go into the kernels of others.
_SHARED = ("compiler.py", "vectors.py", "arma.py", "autoregression.py")


def kernel(function: F) -> F:
    """Let the worker's other threads run. One whose name has an underscore in front can be called only by kernels."""
    inner, folder = function.__name__.startswith("_"), cache_folder()
    options: Any = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, "no_cpython_wrapper": inner}
    compiled: Any = numba.njit(**options)(function)
    if folder and not inner:
        theirs, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)  # type: ignore[attr-defined]
        try:
            compiled.enable_caching()
        finally:
            numba.config.CACHE_DIR = theirs  # type: ignore[attr-defined]
        compiled.compile = functools.partial(_in_turn, folder / f"{function.__module__}.lock", compiled.compile)
    return cast(F, compiled)


def _in_turn(lock: Path, load_or_compile: Callable[[Any], Any], signature: Any) -> Any:
    """Whoever waits then finds it on disk. Without a lock the work is only done twice."""
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError, NotImplementedError):
            stack.enter_context(filelock.FileLock(lock, _WAIT_SECONDS, is_singleton=True))
        return load_or_compile(signature)


def side_by_side(jobs: list[Callable[[], object]]) -> None:
    """Do them all, leaving for last those that another process is at. So the two compile different kernels."""
    later = []
    for place, job in enumerate(jobs):
        with contextlib.ExitStack() as stack:
            try:
                if len(jobs) > 1 and (folder := cache_folder()):
                    stack.enter_context(filelock.FileLock(folder / f"job-{place}.lock", 0))
            except (OSError, NotImplementedError):
                later.append(job)
            else:
                job()
    for job in later:
        job()


@functools.cache
def cache_folder() -> Path | None:
    """The first place that can be written. Its name follows the files whose edits Numba would not notice."""
    shared = hashlib.sha256(b"".join((_HERE / name).read_bytes() for name in _SHARED))
    places: list[Callable[[], Path]] = [
        lambda: Path(os.environ["NUMBA_CACHE_DIR"]),
        lambda: _HERE / "__pycache__",
        lambda: Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"),
        _private_scratch,
    ]
    for place in places:
        with contextlib.suppress(KeyError, OSError, RuntimeError):
            folder = place() / f"coverlab-kernels-{shared.hexdigest()[:8]}"
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            return folder
    return None


def _private_scratch() -> Path:
    """What is cached is run, so the folder must be this user's alone."""
    user = os.getuid() if hasattr(os, "getuid") else getpass.getuser()
    folder = Path(tempfile.gettempdir(), f"coverlab-{user}")
    folder.mkdir(0o700, exist_ok=True)
    if hasattr(os, "getuid") and (folder.lstat().st_uid != user or folder.lstat().st_mode & 0o077):
        raise PermissionError(folder)
    return folder


class _Notice(event.Listener):
    due = True

    def on_start(self, started: Any) -> None:
        if self.due and str(started.data["dispatcher"].py_func.__module__).startswith(__package__):
            self.due, folder = False, cache_folder()
            if not (folder and _was_said(folder / "notice")):
                later = "Later runs reuse them." if folder else "To keep them, set NUMBA_CACHE_DIR to a folder."
                logging.getLogger("coverlab").warning("Compiling the kernels that this needs. %s", later)

    def on_end(self, ended: Any) -> None:
        pass


def _was_said(path: Path) -> bool:
    """By another worker of this cluster, or by the process that started this one."""
    family = str((multiprocessing.parent_process() or multiprocessing.current_process()).pid)
    with contextlib.suppress(OSError, NotImplementedError), filelock.FileLock(f"{path}.lock", 1):
        if path.exists() and path.read_text() in (family, str(os.getppid())):
            return True
        path.write_text(family)
    return False


event.register("numba:compile", _Notice())
