"""A study's tasks on the cluster: sending them, and sending them again after a fault that may pass."""

import queue
import threading
import time
import uuid
from collections.abc import Callable
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

from coverlab.scheduling import rechecks
from coverlab.scheduling.cluster import scheduler_lost
from coverlab.scheduling.recording import Arrival
from coverlab.scheduling.work import Work
from coverlab_workers.engine import parcels
from coverlab_workers.engine.rechecks import Recheck, run_recheck
from coverlab_workers.engine.tasks import Block, run_blocks, run_compaction
from coverlab_workers.errors import LacksCode, RunError, StoreError, UnfitWorker, UnseenFile

if TYPE_CHECKING:
    from distributed import Client

_POLL_SECONDS = 0.2
# Dask gives a task up after it has lost four workers. It gets this many more such chances.
_MAX_RESUBMISSIONS = 3
_STORE_PAUSES = (0.5, 1.0, 2.0, 4.0)
_MAX_TASKS_AT_ONCE = 32
# A task may meet this many workers that have yet to be sent its code.
_MAX_BOUNCES = 1000


@dataclass(frozen=True)
class Task:
    """Groups of blocks, each with one block for each of the `works`; or a `compaction`'s arguments; or a `recheck`."""

    works: list[Work]
    groups: list[list[Block]]
    compaction: tuple[Any, ...] = ()
    recheck: Recheck | None = None
    sent_at: float = 0.0
    bounces: int = 0
    losses: int = 0
    store_faults: int = 0
    fetch_seconds: float = 10.0

    def call(self) -> partial[Any]:
        if self.recheck:
            return partial(run_recheck, self.recheck)
        return partial(run_compaction, *self.compaction) if self.compaction else partial(run_blocks, self.groups)

    def arrivals(self, results: Any) -> list[Arrival]:
        if self.recheck:
            rechecks.require_same(self.works[0], results)
            return []
        if self.compaction:
            return [(self.works[0], None, None)]
        blocks = [(work, block.start) for group in self.groups for work, block in zip(self.works, group, strict=True)]
        return [(*block, result) for block, result in zip(blocks, results, strict=True)]


class InFlight:
    """Without a `client`, tasks run in this process. So do those that need a file which their worker cannot see.

    `retire` is called for a worker that cannot run the study. Its task then goes to another.
    """

    def __init__(self, priority: int, retire: Callable[[UnfitWorker], None]) -> None:
        self.client: Client | None = None
        # Whether a task here may last long, and so must not keep the caller from starting workers or from stopping.
        self.in_background = False
        self._priority, self._retire = priority, retire
        self._running: dict[Any, Task] = {}
        self._paused: list[tuple[float, Task]] = []
        self._returned: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._error: Exception | None = None
        self._code_sent_at: dict[tuple[str | None, str], float] = {}

    def __len__(self) -> int:
        return len(self._running) + len(self._paused)

    def is_disconnected(self) -> bool:
        return self.client is not None and self.client.status != "running"

    def send(self, task: Task, *, here: bool = False) -> None:
        call, task = task.call(), replace(task, sent_at=time.monotonic())
        future: Any = Future()

        def run() -> None:
            try:
                future.set_result(call())
            except BaseException as error:
                future.set_exception(error)

        if self.client is None and self.in_background:
            threading.Thread(target=run, name="coverlab task", daemon=True).start()
        elif self.client is None or here:
            run()
        else:
            # Dask does not search through a partial for other tasks, as it would through arguments.
            options: dict[str, Any] = {"priority": self._priority, "fifo_timeout": 0}
            future = self.client.submit(call, key=f"{call.func.__name__}-{uuid.uuid4().hex}", **options)
        self._watch(future, task)

    def next_arrivals(self) -> list[Arrival]:
        """From the tasks that have returned, or none after a moment. An error waits until those before it are given."""
        self.raise_any_error()
        if self.is_disconnected():
            raise scheduler_lost()
        while self._paused and self._paused[0][0] <= time.monotonic():
            self.send(self._paused.pop(0)[1])
        returned: list[Any] = []
        with suppress(queue.Empty):
            while len(returned) < _MAX_TASKS_AT_ONCE:
                returned.append(self._returned.get(timeout=0 if returned else _POLL_SECONDS))
        arrivals: list[Arrival] = []
        with ThreadPoolExecutor(_MAX_TASKS_AT_ONCE) as threads:  # each result is a round trip to its worker
            fetches = [threads.submit(each.result, self._running[each].fetch_seconds) for each in returned]
        for future, fetch in zip(returned, fetches, strict=True):
            try:
                arrivals += self._collect(future, fetch)
            except Exception as error:
                self._error = self._error or error
        return arrivals

    def raise_any_error(self) -> None:
        if self._error:
            raise self._error

    def cancel(self) -> None:
        """Dask cancels a task when its last future is released."""
        for future in self._running:
            with suppress(AttributeError):
                future.release()
        self._running.clear()
        self._paused.clear()

    def _collect(self, future: Any, fetch: Future[Any]) -> list[Arrival]:
        sent = self._running.pop(future)
        try:
            return sent.arrivals(fetch.result())
        except self._killed():
            if sent.losses == _MAX_RESUBMISSIONS:
                what = (
                    f"the block from replicate {sent.groups[0][0].start}"
                    if sent.groups
                    else "a task on its stored blocks"
                )
                apart = ", though its replicates run in a separate process" if sent.groups else ""
                raise RunError(
                    f"{sent.works[0].scenario.name}: {what} keeps losing its worker{apart}. Look in the workers' logs."
                ) from None
            suspects = [[replace(block, suspect=True) for block in group] for group in sent.groups]
            self.send(replace(sent, groups=suspects, losses=sent.losses + 1))
        except LacksCode as lack:
            self._send_code(sent, lack)
        except UnseenFile:  # this process reads it, and streams it into the store
            self.send(sent, here=True)
        except StoreError as error:
            self._pause(sent, error)
        except UnfitWorker as unfit:
            try:
                self._retire(unfit)
                self.send(sent)
            except StoreError as error:  # the fault is the store's after all
                self._pause(sent, error)
        except Exception as error:
            if isinstance(future, Future) or future.status == "error":  # the task's own
                raise
            if isinstance(error, TimeoutError):  # its worker died after it had finished, and it runs again
                self._watch(future, replace(sent, fetch_seconds=2 * sent.fetch_seconds))
            elif isinstance(error, CancelledError | OSError):
                raise scheduler_lost() from None
            else:
                raise
        return []

    def _send_code(self, sent: Task, lack: LacksCode) -> None:
        """Send a worker the user's code, unless that was done after the task had left. Then send the task again."""
        program = sent.works[0].scenario.condition.program
        assert self.client is not None
        assert program is not None
        assert program.origin is not None
        if sent.bounces == _MAX_BOUNCES:
            raise RunError(f"the study's code cannot be sent to worker {lack.address}. Look in its log.")
        if self._code_sent_at.get((lack.address, lack.key), 0.0) <= sent.sent_at:
            with suppress(OSError):  # the task will show it if the worker or the scheduler has gone
                parcel = program.origin.parcel
                self.client.run(parcels.receive, lack.key, parcel, workers=[str(lack.address)], on_error="ignore")
            self._code_sent_at[lack.address, lack.key] = time.monotonic()
        self.send(replace(sent, bounces=sent.bounces + 1))

    def _pause(self, sent: Task, error: StoreError) -> None:
        if sent.store_faults == len(_STORE_PAUSES):
            raise error
        due = time.monotonic() + _STORE_PAUSES[sent.store_faults]
        self._paused.append((due, replace(sent, store_faults=sent.store_faults + 1)))

    def _killed(self) -> tuple[type[Exception], ...]:
        """Dask's error for a task that has lost too many workers. Without a client Dask need not be imported."""
        if self.client is None:
            return ()
        from distributed import KilledWorker

        return (KilledWorker,)

    def _watch(self, future: Any, sent: Task) -> None:
        self._running[future] = sent
        future.add_done_callback(self._returned.put)
