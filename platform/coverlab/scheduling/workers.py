"""Running tasks on the workers of a Dask cluster, and sending them again after a worker's fault."""

from __future__ import annotations

import queue
import time
import uuid
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import distributed

from coverlab.scheduling.cluster import scheduler_lost
from coverlab.scheduling.job import Job
from coverlab.scheduling.places import Here, Place, Returned, drain
from coverlab.scheduling.tasks import Task
from coverlab.scheduling.worker_checks import Retirements, check_workers
from coverlab_workers.engine import parcels
from coverlab_workers.engine.conditions import Condition
from coverlab_workers.engine.tasks import run_or_decline
from coverlab_workers.errors import CoverlabError, LacksCode, RunError, UnfitWorker, UnseenFile
from coverlab_workers.usercode.program import Program

# Dask gives a task up after it has lost four workers. It gets this many more such chances.
_MAX_LOSSES = 3
# A task may meet this many workers that have yet to be sent its code, or to be retired.
_MAX_BOUNCES = 1000
# Each wait for a result that was lost with its worker is twice as long as the last.
_FIRST_FETCH_SECONDS = 10.0
_LAST_FETCH_SECONDS = 86_400.0
_FETCHES_AT_ONCE = 32


@dataclass(frozen=True)
class _Sent:
    """A task, when it last left, and the faults that it has met."""

    task: Task
    left_at: float = 0.0
    losses: int = 0
    bounces: int = 0
    fetch_seconds: float = _FIRST_FETCH_SECONDS

    @property
    def subject(self) -> str:
        return f"{self.task.works[0].scenario.name}: {self.task.describe()}"


class Workers(Place):
    """The job's cluster, which is started if need be. A task whose worker cannot see a user's file runs `here`."""

    def __init__(self, job: Job, here: Here) -> None:
        self._job = job
        self._here = here
        self._client = job.backend.cluster.connect()
        self._retirements = Retirements(job.backend, job.environment)
        self._running: dict[distributed.Future[Any], _Sent] = {}
        self._ended: queue.SimpleQueue[distributed.Future[Any]] = queue.SimpleQueue()
        self._fetchers = ThreadPoolExecutor(_FETCHES_AT_ONCE)  # each result is a round trip to its worker
        self._code_sent_at: dict[tuple[str, str], float] = {}

    def check(self, queued: list[Condition], program: Program | None) -> bool:
        """Check the workers, and that they can load the code of those conditions. Returns whether any answered."""
        job = self._job
        return check_workers(self._client, job.environment, job, queued, self._retirements.retire, program)

    def threads(self) -> int:
        return self._job.backend.cluster.threads()

    def send(self, task: Task) -> None:
        self._submit(_Sent(task))

    def receive(self, seconds: float) -> list[Returned]:
        self._require_scheduler()
        ended = list(drain(self._ended, seconds))
        fetches = [self._fetchers.submit(future.result, self._running[future].fetch_seconds) for future in ended]
        returned = []
        for future, fetch in zip(ended, fetches, strict=True):
            sent = self._running.pop(future)
            try:
                returned += self._collect(sent, future, fetch)
            except Exception as error:
                returned.append(Returned(sent.task, error=self._explained(error)))
        self._retirements.watch([each for each in returned if not each.error])
        return returned + self._here.receive(0)

    def close(self) -> None:
        for future in self._running:
            with suppress(AttributeError):  # its client has closed
                future.release()  # which cancels the task
        self._running.clear()
        self._fetchers.shutdown(wait=False)
        self._here.close()

    def _collect(self, sent: _Sent, future: distributed.Future[Any], fetch: Future[Any]) -> list[Returned]:
        """Give a task that has ended, or nothing if it has been sent again."""
        try:
            result = fetch.result()
            if isinstance(result, LacksCode | UnseenFile):
                raise result
            return [Returned(sent.task, result)]
        except distributed.KilledWorker:
            if sent.losses == _MAX_LOSSES:
                raise RunError(f"{sent.subject} keeps losing its worker. Look in the workers' logs.") from None
            self._submit(replace(sent, losses=sent.losses + 1))
        except LacksCode as lack:
            self._send_code(sent, lack)
            self._bounce(sent, f"the study's code cannot be sent to worker {lack.address}. Look in its log.")
        except UnfitWorker as unfit:
            self._retirements.retire(unfit)
            self._bounce(sent, f"a worker that cannot run the study will not retire. The {unfit}")
        except UnseenFile:  # if this process does not see it either, that is the task's error
            self._here.send(sent.task)
        except (TimeoutError, CancelledError, OSError) as error:
            if future.status == "error":  # the task's own
                raise
            if not isinstance(error, TimeoutError):
                raise scheduler_lost() from None
            self._wait_longer(sent, future)
        return []

    def _submit(self, sent: _Sent) -> None:
        # Dask does not search through a partial for other tasks, as it would through arguments.
        call = sent.task.call(is_suspect=sent.losses > 0)
        key = f"{call.func.__name__}-{uuid.uuid4().hex}"
        options: dict[str, Any] = {"priority": self._job.run_options.priority, "fifo_timeout": 0}
        left_at = time.monotonic()
        try:
            future = self._client.submit(partial(run_or_decline, call), key=key, **options)
        except Exception:
            self._require_scheduler()
            raise
        self._watch(replace(sent, left_at=left_at), future)

    def _watch(self, sent: _Sent, future: distributed.Future[Any]) -> None:
        self._running[future] = sent
        future.add_done_callback(self._ended.put)

    def _bounce(self, sent: _Sent, last_message: str) -> None:
        """Send again a task that its worker has turned away."""
        if sent.bounces == _MAX_BOUNCES:
            raise RunError(last_message)
        self._submit(replace(sent, bounces=sent.bounces + 1))

    def _wait_longer(self, sent: _Sent, future: distributed.Future[Any]) -> None:
        """Go on waiting for a task whose worker died after it had finished. Dask runs it again."""
        if sent.fetch_seconds > _LAST_FETCH_SECONDS:
            raise RunError(f"{sent.subject} has ended, but its result cannot be fetched. Look in the workers' logs.")
        self._watch(replace(sent, fetch_seconds=2 * sent.fetch_seconds), future)

    def _send_code(self, sent: _Sent, lack: LacksCode) -> None:
        """Send a worker the user's code, unless that was done after the task had left."""
        program = sent.task.works[0].scenario.condition.program
        assert program is not None
        assert program.origin is not None
        address = str(lack.address)
        if self._code_sent_at.get((address, lack.key), 0.0) <= sent.left_at:
            with suppress(OSError):  # the task will show it if the worker or the scheduler has gone
                self._client.run(parcels.receive, lack.key, program.origin.parcel, workers=[address], on_error="ignore")
            self._code_sent_at[address, lack.key] = time.monotonic()

    def _require_scheduler(self) -> None:
        if self._client.status != "running":
            raise scheduler_lost()

    def _explained(self, error: Exception) -> Exception:
        """Give the cause of an error. A client that has lost its scheduler can raise almost anything."""
        is_lost = self._client.status != "running" and not isinstance(error, CoverlabError)
        return scheduler_lost() if is_lost else error
