"""Running a study: keep a window of blocks in flight, and record each as it returns."""

import logging
import threading
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

import sqlalchemy as sa

from coverlab.catalogue import leases, queue, studies
from coverlab.catalogue.database import CatalogueError, Mode
from coverlab.catalogue.leases import Submission
from coverlab.scheduling import recording, submission
from coverlab.scheduling.cluster import scheduler_lost
from coverlab.scheduling.in_flight import InFlight
from coverlab.scheduling.job import FinalState, Job
from coverlab.scheduling.work import Work
from coverlab.scheduling.worker_checks import check_workers
from coverlab.studies.base import Scenario
from coverlab_workers.engine.tasks import Block
from coverlab_workers.engine.worker_checks import Environment
from coverlab_workers.errors import CoverlabError, Outage, StoreError

T = TypeVar("T")

_STOPPED: FinalState = (studies.INTERRUPTED, None)
_MAX_TOGETHER = 32
_log = logging.getLogger("coverlab")


class Dispatcher:
    """Runs a study that it holds, in a thread. Without `works`, they come from the catalogue.

    The outcome goes to the catalogue. A queued study that is stopped, or meets an outage, goes back to the queue.
    With `reads_only`, it runs the first stage in this process, and then stops.
    """

    def __init__(
        self,
        job: Job,
        held: Submission,
        works: list[Work] | None = None,
        lease: float = leases.SECONDS,
        *,
        reads_only: bool = False,
    ) -> None:
        self._reads_only = reads_only
        self._job, self._backend, self.submission, self.run_options = job, job.backend, held, job.run_options
        self._waiting = deque(works or ())
        self._active: list[Work] = []
        self._in_flight = InFlight(job.run_options.priority)
        self.group = job.run_options.owner, job.run_options.priority
        self._stop = threading.Event()
        self._lease = recording.keep_lease(job.backend.database, held, lease, self._stop)
        # Not Thread.join: before Python 3.13, a Ctrl-C in it leaves a running thread marked as stopped.
        self.ended = threading.Event()
        self.error: BaseException | None = None
        # As in the catalogue, but the state is None if the study is no longer this one's.
        self.outcome: dict[str, Any] = {"state": studies.FAILED, "message": "its end could not be recorded."}

    def is_running(self) -> bool:
        """Whether it is running, and nobody has asked it to stop."""
        return not self.ended.is_set() and not self._stop.is_set()

    def interrupt(self) -> None:
        self._stop.set()

    def start(self) -> None:
        def run() -> None:
            try:
                with self._lease, self._backend.fair_share.joined(self.group, self._in_flight):
                    self._run()
            finally:
                self.ended.set()

        threading.Thread(target=run, name=f"coverlab {self.submission.name}", daemon=True).start()

    def _run(self) -> None:
        try:
            state = self._complete()
        except BaseException as error:
            # A Dask client that has lost its scheduler can raise almost anything.
            lost = not isinstance(error, CoverlabError) and self._in_flight.is_disconnected()
            self.error = scheduler_lost() if lost else error
            expected = isinstance(self.error, CoverlabError)
            state = studies.FAILED, str(self.error) if expected else f"{type(error).__name__}: {error}"
            if self.run_options.detached and not expected:
                _log.exception("%s: an error that should not happen", self.submission.name)
        self._in_flight.cancel()
        self._active.clear()
        self._waiting.clear()
        if state != _STOPPED and not self.error:  # `_finish` has recorded it
            self.outcome = {"state": state[0], "message": state[1]}
            return
        if isinstance(self.error, CatalogueError):
            self.outcome["message"] = state[1]
            self._stop.set()  # the catalogue has been retried for a minute already
        with suppress(CatalogueError):  # the lease will run out
            self.outcome = {"state": self._retry("write", lambda at: self._end(at, state)), "message": state[1]}

    def _end(self, connection: sa.Connection, state: FinalState) -> str | None:
        held = studies.state_of(connection, self.submission) == studies.RUNNING
        if held and self.run_options.detached and (state == _STOPPED or isinstance(self.error, Outage)):
            queue.release(connection, self.submission, state[1])
            return studies.QUEUED
        studies.finish(connection, self.submission.current, *state)
        return studies.state_of(connection, self.submission)

    def _complete(self) -> FinalState:
        store, job = self._backend.store, self._job
        if not (identity := store.identity()):
            raise StoreError(f"the store {store} is missing.")
        self._environment = Environment(store, identity)
        if self.run_options.detached:
            if (scenarios := job.stage_from_queue()) is None:
                self._waiting.extend(submission.restore(job))
            elif not self._begin_stage(scenarios, 0):
                return _STOPPED
        while self._dispatch() and not self._reads_only:
            if not (scenarios := job.next_stage()):
                if (state := self._retry("write", self._finish)) != _STOPPED:
                    job.clean_up()
                return state
            earlier = self._retry("read", lambda at: studies.status(at, self.submission.name))["conditions"]
            if not self._begin_stage(scenarios, earlier):
                break
        return _STOPPED

    def _begin_stage(self, scenarios: list[Scenario], earlier: int) -> bool:
        self._waiting.extend(works := submission.plan(self._job, scenarios))
        return self._retry("write", lambda at: submission.extend(at, self.submission, works, earlier))

    def _finish(self, connection: sa.Connection) -> FinalState:
        if studies.state_of(connection, self.submission) != studies.RUNNING:
            return _STOPPED
        state = self._job.finish(connection)
        studies.finish(connection, self.submission.current, *state)
        return state

    def _dispatch(self) -> bool:
        """True if all blocks were run; False if the study was interrupted, cancelled or taken over."""
        computed = self._retry("read", lambda at: studies.computed(at, self.submission.name))
        self._waiting = deque(sorted(self._waiting, key=lambda work: work.scenario.design.depth))
        recorder = recording.Recorder(self._job, self.submission, list(self._waiting), computed)
        if self.run_options.detached or any(map(self._needs_workers, self._waiting)):
            self._connect()
        fair_share = self._backend.fair_share
        while self._waiting or self._active:
            if self._stop.is_set():
                return False
            threads = self._backend.cluster.threads() if self._in_flight.client else 1
            while fair_share.has_room(self.group, self._in_flight, threads) and (task := self._next_task()):
                self._in_flight.send(task)
            for work, result in self._in_flight.next_results():
                if not self._retry("record", recorder.entry(work, result, threads)):
                    return False
                if work.finished:
                    self._active.remove(work)
                elif self._needs_workers(work):  # a round that goes past what the ledger has
                    self._connect()
        return True

    def _needs_workers(self, work: Work) -> bool:
        return work.lacks_rows or bool(work.failed and self.run_options.retry_failed)

    def _connect(self) -> None:
        if self._in_flight.client or self._stop.is_set() or self._reads_only:
            return
        works = [*self._active, *self._waiting]
        self._in_flight.client = client = self._backend.cluster.connect()
        queued = [work.scenario.condition for work in works] if self.run_options.detached else []
        answered = check_workers(client, self._environment, self._job.kind.study, queued)
        if self.run_options.detached:
            self._retry("record", lambda at: queue.record_worker_check(at, self.submission, answered))

    def _next_task(self) -> list[tuple[Work, Block]]:
        """A block of the earliest condition that has one ready, so that few are open at a time.

        The same block of the conditions that draw the same data goes with it.
        """
        for work in self._active:
            if position := work.next_position():
                alike = [each for each in self._active if work.shares_data(each) and each.next_position() == position]
                return [(each, self._take(each)) for each in alike[:_MAX_TOGETHER]]
        if not self._waiting or any(
            x.scenario.design.depth < self._waiting[0].scenario.design.depth for x in self._active[:1]
        ):
            return []
        self._active.append(first := self._waiting.popleft())
        while self._waiting and first.shares_data(self._waiting[0]):
            self._active.append(self._waiting.popleft())
        return self._next_task()

    def _take(self, work: Work) -> Block:
        start, recorded = work.take()
        return Block(
            environment=self._environment,
            condition=work.scenario.condition,
            design=work.scenario.design,
            replicates=work.goal,
            start=start,
            summed=work.summed,
            chunk=work.chunk,
            block_size=self.run_options.block_size,
            recorded=recorded,
            may_give_up=work.may_give_up,
            retry_failed=self.run_options.retry_failed,
            time_limit=self.run_options.time_limit,
        )

    def _retry(self, mode: Mode, work: Callable[[sa.Connection], T]) -> T:
        return self._backend.database.retry(mode, work, self._stop)
