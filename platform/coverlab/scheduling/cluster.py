"""The Dask cluster: a local one of processes, a scheduler's address, or the user's own client."""

import importlib.machinery
import logging
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import dask
import distributed
from dask.system import CPU_COUNT
from distributed.deploy.cluster import Cluster as DaskCluster

from coverlab.settings import redact
from coverlab_workers.errors import InputError, RunError

_CONNECT_SECONDS = 10

_LOCAL_SETTINGS = {
    "distributed.worker.profile.enabled": False,
    # Dask's own records of past tasks would otherwise grow with the study.
    "distributed.admin.low-level-log-length": 100,
    # With Dask's default, each array above 64 kB is handed back to the system and faulted in again.
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": 1 << 26,
    "distributed.nanny.pre-spawn-environ.MALLOC_MMAP_THRESHOLD_": 1 << 24,
}


class Cluster:
    """Connects or starts on first use, and closes only what it opened."""

    def __init__(self, scheduler: Any, workers: int | None) -> None:
        if not isinstance(scheduler, str | distributed.Client | DaskCluster | None):
            raise InputError("scheduler: must be an address such as tcp://host:8786, or a Dask client or cluster.")
        self._scheduler = scheduler
        self.workers = workers or CPU_COUNT
        self._client: distributed.Client | None = None
        self._opened = ExitStack()
        self._lock = threading.Lock()

    def connect(self) -> distributed.Client:
        with self._lock:
            if self._client is not None and self._client.status != "running":
                self._client = None
            if self._client is None:
                self._client = self._open()
            return self._client

    def close(self) -> None:
        with self._lock, suppress(TimeoutError, OSError):
            self._client = None
            self._opened.close()

    def _open(self) -> distributed.Client:
        if isinstance(self._scheduler, distributed.Client):
            if self._scheduler.status != "running":
                raise InputError("the Dask client is closed. Pass one that is running.")
            return self._scheduler
        target = self._start_local() if self._scheduler is None else self._scheduler
        try:
            # Not the default client: lazy arrays must still compute after this one has closed.
            client = distributed.Client(target, set_as_default=False, timeout=_CONNECT_SECONDS)
        except (OSError, ValueError, TypeError):
            raise InputError(
                f"no Dask scheduler answers at {redact(str(target))}. Start one there, or leave the scheduler "
                "unset (COVERLAB_SCHEDULER too) for a local cluster."
            ) from None
        self._opened.callback(client.close)
        return client

    def _start_local(self) -> distributed.LocalCluster:
        try:
            with dask.config.set(_LOCAL_SETTINGS):
                cluster = distributed.LocalCluster(
                    n_workers=self.workers,
                    threads_per_worker=1,
                    host="127.0.0.1",
                    dashboard_address="127.0.0.1:0",
                    scheduler_kwargs={"dashboard": False},
                    worker_class=_Nanny,
                    preload=["coverlab_workers.preload"],
                    silence_logs=logging.CRITICAL,
                )
        except (OSError, RuntimeError) as error:
            raise RunError(f"the local cluster did not start: {error}") from error
        self._opened.callback(cluster.close)
        return cluster


class _Nanny(distributed.Nanny):
    """Starts workers that do not run the user's script again, so that it needs no `__main__` guard."""

    async def instantiate(self) -> Any:
        with _main_left_alone():
            return await super().instantiate()

    async def close(self, timeout: float | None = None, reason: str = "nanny-close") -> Any:
        # A block in progress need not finish: it is not recorded, so it counts as missing.
        return await super().close(timeout=1.0, reason=reason)


_MAIN = importlib.machinery.ModuleSpec("__main__", None)
_real_specs: list[Any] = []
_swapping = threading.Lock()


@contextmanager
def _main_left_alone() -> Iterator[None]:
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
