"""The cluster of processes that a client starts for itself."""

import importlib.machinery
import logging
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import dask
import distributed

from coverlab_workers.errors import RunError

# With a nanny's default, each array above 64 kB is handed back to the system and faulted in again.
MALLOC_VARIABLES = {"MALLOC_TRIM_THRESHOLD_": 1 << 26, "MALLOC_MMAP_THRESHOLD_": 1 << 24}
_SETTINGS = {
    "distributed.worker.profile.enabled": False,
    # Each of these wakes a worker's event loop, which takes the interpreter from its task.
    "distributed.admin.tick.interval": "250ms",
    "distributed.worker.memory.monitor-interval": "500ms",
    # Dask's own records of past tasks would otherwise grow with the study.
    "distributed.admin.low-level-log-length": 100,
    "distributed.scheduler.dashboard.tasks.task-stream-length": 1000,
    **{f"distributed.nanny.pre-spawn-environ.{name}": value for name, value in MALLOC_VARIABLES.items()},
}


def start(workers: int, *, dashboard: bool, host: str | None = "127.0.0.1", **options: Any) -> distributed.LocalCluster:
    """Start a scheduler in this process, and that many workers beside it. The `options` are those of Dask's class."""
    try:
        with dask.config.set(_SETTINGS):
            return distributed.LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                host=host,
                dashboard_address="127.0.0.1:0",
                scheduler_kwargs={"dashboard": dashboard},
                worker_class=_Nanny,
                preload=["coverlab_workers.engine.preload"],
                silence_logs=logging.CRITICAL,
                **options,
            )
    except (OSError, RuntimeError) as error:
        raise RunError(f"the local cluster did not start: {error}") from error


class _Nanny(distributed.Nanny):
    """Starts workers that do not run the user's script again, so that it needs no `__main__` guard."""

    async def instantiate(self) -> Any:
        with _without_reimporting_main():
            return await super().instantiate()

    async def close(self, timeout: float | None = None, reason: str = "nanny-close") -> Any:
        # A block in progress need not finish: it is not recorded, so it counts as missing.
        return await super().close(timeout=1.0, reason=reason)


_MAIN = importlib.machinery.ModuleSpec("__main__", None)
_real_specs: list[Any] = []
_swapping = threading.Lock()


@contextmanager
def _without_reimporting_main() -> Iterator[None]:
    """multiprocessing does not import the main module in a child if its spec is itself named `__main__`.

    Workers need nothing from there, since users' code reaches them by value.
    """
    main = sys.modules["__main__"]
    with _swapping:
        _real_specs.append(getattr(main, "__spec__", None))
        main.__spec__ = _MAIN
    try:
        yield
    finally:
        with _swapping:
            main.__spec__ = _real_specs.pop()
