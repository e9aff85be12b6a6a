"""A study's blocks on the cluster: sending them, and sending them again after a fault that may pass."""

import queue
import time
from concurrent.futures import CancelledError, Future
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

from distributed import Client, KilledWorker

from coverlab.scheduling.cluster import scheduler_lost
from coverlab.scheduling.work import Work
from coverlab_workers.engine.tasks import Block, BlockResult, run_blocks
from coverlab_workers.errors import RunError, StoreError, UnseenFile

_POLL_SECONDS = 0.2
# Dask gives a task up after it has lost four workers. It gets this many more such chances.
_MAX_RESUBMISSIONS = 3
_STORE_PAUSES = (0.5, 1.0, 2.0, 4.0)


@dataclass(frozen=True)
class _Task:
    works: list[Work]
    blocks: list[Block]
    losses: int = 0
    store_faults: int = 0
    fetch_seconds: float = 10.0


class InFlight:
    """Without a `client`, blocks run in this thread. So do those that need a file which their worker cannot see."""

    def __init__(self, priority: int) -> None:
        self.client: Client | None = None
        self._priority = priority
        self._running: dict[Any, _Task] = {}
        self._paused: list[tuple[float, _Task]] = []
        self._returned: queue.SimpleQueue[Any] = queue.SimpleQueue()

    def __len__(self) -> int:
        return len(self._running) + len(self._paused)

    def is_disconnected(self) -> bool:
        return self.client is not None and self.client.status != "running"

    def send(self, task: list[tuple[Work, Block]]) -> None:
        self._send(_Task([work for work, _ in task], [block for _, block in task]))

    def next_results(self) -> list[tuple[Work, BlockResult]]:
        """Those of the next task to return, or none after a moment."""
        if self.is_disconnected():
            raise scheduler_lost()
        while self._paused and self._paused[0][0] <= time.monotonic():
            self._send(self._paused.pop(0)[1])
        try:
            future = self._returned.get(timeout=_POLL_SECONDS)
        except queue.Empty:
            return []
        sent = self._running.pop(future)
        try:
            return list(zip(sent.works, future.result(sent.fetch_seconds), strict=True))
        except KilledWorker:
            if sent.losses == _MAX_RESUBMISSIONS:
                raise RunError(
                    f"{sent.works[0].scenario.name}: the block from replicate {sent.blocks[0].start} keeps losing its "
                    "worker, though its replicates run in a separate process. Look in the workers' logs."
                ) from None
            suspects = [replace(block, suspect=True) for block in sent.blocks]
            self._send(replace(sent, blocks=suspects, losses=sent.losses + 1))
        except UnseenFile:  # this process reads it, and streams it into the store
            self._send(sent, here=True)
        except StoreError:
            if sent.store_faults == len(_STORE_PAUSES):
                raise
            due = time.monotonic() + _STORE_PAUSES[sent.store_faults]
            self._paused.append((due, replace(sent, store_faults=sent.store_faults + 1)))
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

    def cancel(self) -> None:
        """Dask cancels a task when its last future is released."""
        for future in self._running:
            with suppress(AttributeError):
                future.release()
        self._running.clear()
        self._paused.clear()

    def _send(self, sent: _Task, *, here: bool = False) -> None:
        future: Any = Future()
        if self.client is None or here:
            try:
                future.set_result(run_blocks(sent.blocks))
            except StoreError as error:
                future.set_exception(error)
        else:
            options: dict[str, Any] = {"pure": False, "priority": self._priority, "fifo_timeout": 0}
            future = self.client.submit(run_blocks, sent.blocks, **options)
        self._watch(future, sent)

    def _watch(self, future: Any, sent: _Task) -> None:
        self._running[future] = sent
        future.add_done_callback(self._returned.put)
