"""The Dask cluster: a local one of processes, batch jobs, a scheduler's address, or the user's own client.

Dask is imported only once it is needed, since small work never needs it.
"""

from __future__ import annotations

import importlib.util
import logging
import signal
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from multiprocessing import resource_tracker
from typing import TYPE_CHECKING, Any

from coverlab.scheduling import batch
from coverlab.scheduling.batch.jobs import Jobs
from coverlab_workers.errors import InputError, Outage, RunError, redact

if TYPE_CHECKING:
    import distributed

    from coverlab.scheduling.batch.supervisor import Supervisor
    from coverlab.scheduling.batch.workspace import Workspace

_CONNECT_SECONDS = 10
_COUNT_SECONDS = 1.0
_log = logging.getLogger("coverlab")


class _Unanswered(InputError, Outage):
    """At first a wrong address, and later an outage."""


def scheduler_lost() -> Outage:
    return Outage("the connection to the Dask scheduler was lost.")


class Cluster:
    """Connects or starts on first use, and again after a loss. It closes only what it opened.

    `in_job` is given if this process is itself one of the batch jobs that the scheduler's address asks for.
    """

    def __init__(self, scheduler: Any, workers: int | None, *, in_job: Workspace | None = None) -> None:
        if not isinstance(scheduler, str | None) and not _is_of_dask(scheduler):
            raise InputError("scheduler: must be an address such as tcp://host:8786, or a Dask client or cluster.")
        self._scheduler = scheduler
        self._jobs = Jobs.of(scheduler) if isinstance(scheduler, str) and batch.system_of(scheduler) else None
        if self._jobs and not in_job:
            self._jobs.require_network()
        self._in_job = in_job
        self._workers = self._jobs.count * self._jobs.cores if self._jobs else workers
        self._client: distributed.Client | None = None
        self._opened = ExitStack()
        self._supervisor: Supervisor | None = None
        self._lock = threading.Lock()
        self._threads = 1
        self._counted = -_COUNT_SECONDS

    @property
    def workers(self) -> int:
        from dask.system import CPU_COUNT

        return self._workers or CPU_COUNT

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
        """Say how many blocks can run at once. Batch jobs follow the demand, so there it is how many could."""
        if self._jobs:
            if self._supervisor and self._supervisor.failure:
                raise Outage(self._supervisor.failure)
            return self.workers
        if self._client and time.monotonic() - self._counted > _COUNT_SECONDS:
            self._counted = time.monotonic()
            if (threads := self.threads_by_worker(_CONNECT_SECONDS)) is not None:
                self._threads = max(1, sum(threads.values()))
        return self._threads

    def threads_by_worker(self, seconds: float) -> dict[str, int] | None:
        """Count each worker's threads. Gives None if the scheduler does not answer within `seconds`."""
        with suppress(OSError, AttributeError, RuntimeError):
            return self._client.nthreads(callback_timeout=seconds) if self._client else None
        return None

    def waiting(self) -> str | None:
        """Say what its batch jobs wait for, if they do."""
        return self._supervisor.waiting if self._supervisor else None

    def would_start_workers(self) -> bool:
        """Tell whether it is a local cluster that is not running yet."""
        return not self._scheduler and self._client is None

    def is_at_hand(self) -> bool:
        """Tell whether it can be used with no wait: it is connected, or was passed as a Dask client or cluster."""
        return self._client is not None or not isinstance(self._scheduler, str | None)

    def expects_workers(self) -> bool:
        """Tell whether it has any workers, or can get more by itself."""
        return bool(self._jobs or self.connect().nthreads())

    def close(self) -> None:
        with self._lock:
            self._close()

    def _close(self) -> None:
        self._client = None
        with suppress(OSError):
            self._opened.close()

    def _open(self) -> distributed.Client:
        import distributed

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
            link = client.dashboard_link
            if self._jobs:  # Dask would name the scheduler's network, but the dashboard is only on loopback
                port = client.scheduler_info()["services"]["dashboard"]
                link = f"http://127.0.0.1:{port}/status on {socket.gethostname()}"
            _log.info("Dask's dashboard: %s%s", link, missing)

    def _start_jobs(self, jobs: Jobs) -> Any:
        from coverlab.scheduling.batch import cluster

        if not self._in_job:
            jobs.system.require_commands()
        try:
            started = cluster.start(jobs, self._opened, dashboard=_has_bokeh(), in_job=self._in_job)
        except InputError:
            raise
        except (OSError, RunError, ValueError) as error:
            cause = error.__cause__ if isinstance(error, RunError) else error
            raise InputError(f"the scheduler for {jobs.system.title} did not start: {cause}") from error
        self._supervisor = started.supervisor
        return started.dask

    def _start_local(self) -> Any:
        from coverlab.scheduling import local_cluster

        cluster = local_cluster.start(self.workers, dashboard=_has_bokeh())
        self._opened.callback(cluster.close)
        return cluster


def _is_of_dask(scheduler: Any) -> bool:
    import distributed.deploy.cluster

    return isinstance(scheduler, distributed.Client | distributed.deploy.cluster.Cluster)


def _allow_connections(workers: int) -> None:
    """Raise the limit on open files, which is usually 1,024. The scheduler has three for each worker."""
    with suppress(ImportError):
        import resource

        needed = 3 * workers + 256
        (soft, hard) = resource.getrlimit(resource.RLIMIT_NOFILE)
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
    """Block Ctrl-C, which goes to every process of the terminal. Workers inherit that, and so leave it to us."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    resource_tracker.ensure_running()  # first, because starting it clears the mask
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)
