"""The Dask cluster: a local one of processes, SLURM jobs, a scheduler's address, or the user's own client."""

import importlib.machinery
import importlib.util
import logging
import shutil
import signal
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from multiprocessing import resource_tracker
from typing import Any

import dask
import distributed
from dask.system import CPU_COUNT
from distributed.deploy.cluster import Cluster as DaskCluster

from coverlab.scheduling import slurm
from coverlab.scheduling.slurm_queue import Supervisor
from coverlab_workers.errors import InputError, Outage, RunError, redact

_CONNECT_SECONDS = 10
_COUNT_SECONDS = 1.0
_log = logging.getLogger("coverlab")

_LOCAL_SETTINGS = {
    "distributed.worker.profile.enabled": False,
    # Each of these wakes a worker's event loop, which takes the interpreter from its task.
    "distributed.admin.tick.interval": "250ms",
    "distributed.worker.memory.monitor-interval": "500ms",
    # Dask's own records of past tasks would otherwise grow with the study.
    "distributed.admin.low-level-log-length": 100,
    "distributed.scheduler.dashboard.tasks.task-stream-length": 1000,
    # With Dask's default, each array above 64 kB is handed back to the system and faulted in again.
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": 1 << 26,
    "distributed.nanny.pre-spawn-environ.MALLOC_MMAP_THRESHOLD_": 1 << 24,
}


class _Unanswered(InputError, Outage):
    """At first a wrong address, and later an outage."""


def scheduler_lost() -> Outage:
    return Outage("the connection to the Dask scheduler was lost.")


class Cluster:
    """Connects or starts on first use, and again after a loss. It closes only what it opened."""

    def __init__(self, scheduler: Any, workers: int | None) -> None:
        if not isinstance(scheduler, str | distributed.Client | DaskCluster | None):
            raise InputError("scheduler: must be an address such as tcp://host:8786, or a Dask client or cluster.")
        self._scheduler = scheduler
        self._jobs = slurm.Jobs.of(str(scheduler)) if str(scheduler).startswith(slurm.SCHEME) else None
        self.workers = self._jobs.workers if self._jobs else workers or CPU_COUNT
        self._client: distributed.Client | None = None
        self._opened = ExitStack()
        self._supervisor: Supervisor | None = None
        self._lock = threading.Lock()
        self._threads, self._counted = 1, -_COUNT_SECONDS

    def connect(self) -> distributed.Client:
        with self._lock:
            if self._client is not None and self._client.status != "running":
                self._close()
            if self._client is None:
                with _interrupts_blocked():
                    self._client = self._open()
                self._log_dashboard(self._client)
            return self._client

    def threads(self) -> int:
        """How many blocks can run at once. SLURM's jobs follow the demand, so there it is how many could."""
        if self._jobs:
            if self._supervisor and self._supervisor.failure:
                raise Outage(self._supervisor.failure)
            return self._jobs.workers
        if (client := self._client) and time.monotonic() - self._counted > _COUNT_SECONDS:
            self._counted = time.monotonic()
            # If the scheduler is gone, the client will say so.
            with suppress(OSError, AttributeError, RuntimeError):
                self._threads = max(1, sum(client.nthreads(callback_timeout=_CONNECT_SECONDS).values()))
        return self._threads

    def expects_workers(self) -> bool:
        """Whether it has any, or can get more by itself."""
        return bool(self._jobs or self.connect().nthreads())

    def close(self) -> None:
        with self._lock:
            self._close()

    def _close(self) -> None:
        self._client = None
        with suppress(OSError):
            self._opened.close()

    def _open(self) -> distributed.Client:
        if isinstance(self._scheduler, distributed.Client):
            if self._scheduler.status != "running":
                raise InputError("the Dask client is closed. Pass one that is running.")
            return self._scheduler
        if self._jobs or not self._scheduler:
            _allow_connections(self.workers)
        target = self._start_jobs(self._jobs) if self._jobs else self._scheduler or self._start_local()
        try:
            # Not the default client: lazy arrays must still compute after this one has closed.
            client = distributed.Client(target, set_as_default=False, timeout=_CONNECT_SECONDS)
        except (OSError, ValueError, TypeError, RuntimeError):
            cure = "Start one there, or leave the scheduler unset (COVERLAB_SCHEDULER too) for a local cluster."
            if str(target).startswith("tls://") or distributed.Security().require_encryption:
                cure = "Check that it runs, that its address begins with tls://, and the settings distributed.comm.tls."
            raise _Unanswered(f"no Dask scheduler answers at {redact(str(target))}. {cure}") from None
        self._opened.callback(client.close, timeout=_CONNECT_SECONDS)
        return client

    def _log_dashboard(self, client: distributed.Client) -> None:
        ours = self._scheduler is None or self._jobs
        missing = " (it needs coverlab's extra dashboard)" if ours and not _has_bokeh() else ""
        with suppress(KeyError, OSError):
            _log.info("Dask's dashboard: %s%s", client.dashboard_link, missing)

    def _start_jobs(self, jobs: slurm.Jobs) -> Any:
        if not shutil.which("sbatch"):
            raise InputError("a slurm:// scheduler needs the command sbatch. Run this on the cluster's login node.")
        try:
            self._supervisor = jobs.start(self._opened)
        except (OSError, RuntimeError, ValueError) as error:
            raise InputError(f"the scheduler for SLURM did not start: {error}") from error
        return self._supervisor.cluster

    def _start_local(self) -> distributed.LocalCluster:
        try:
            with dask.config.set(_LOCAL_SETTINGS):
                cluster = distributed.LocalCluster(
                    n_workers=self.workers,
                    threads_per_worker=1,
                    host="127.0.0.1",
                    dashboard_address="127.0.0.1:0",
                    scheduler_kwargs={"dashboard": _has_bokeh()},
                    worker_class=_Nanny,
                    preload=["coverlab_workers.engine.preload"],
                    silence_logs=logging.CRITICAL,
                )
        except (OSError, RuntimeError) as error:
            raise RunError(f"the local cluster did not start: {error}") from error
        self._opened.callback(cluster.close)
        return cluster


def _allow_connections(workers: int) -> None:
    """The scheduler has three open files for each worker, and the usual soft limit is 1,024."""
    with suppress(ImportError):
        import resource

        needed, (soft, hard) = 3 * workers + 256, resource.getrlimit(resource.RLIMIT_NOFILE)
        most = 2 * needed if hard == resource.RLIM_INFINITY else hard
        if most < needed:
            raise InputError(
                f"{workers:,} workers need {needed:,} open files, and this machine allows {hard:,} (ulimit -Hn). Ask "
                f"for a higher limit, or use at most {max(1, (hard - 256) // 3):,} workers."
            )
        if soft != resource.RLIM_INFINITY and soft < 2 * needed:
            resource.setrlimit(resource.RLIMIT_NOFILE, (min(2 * needed, most), hard))


def _has_bokeh() -> bool:
    return importlib.util.find_spec("bokeh") is not None


@contextmanager
def _interrupts_blocked() -> Iterator[None]:
    """Ctrl-C goes to every process of the terminal. Workers inherit this mask, and so leave it to us."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    resource_tracker.ensure_running()  # first, because starting it clears the mask
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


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
