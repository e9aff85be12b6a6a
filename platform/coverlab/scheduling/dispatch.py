"""Running a study: keep a window of blocks in flight, and record each as it returns."""

import logging
import threading
import time
import warnings
from collections.abc import Callable, Collection
from contextlib import suppress
from functools import partial
from typing import Any, TypeVar

import sqlalchemy as sa

from coverlab.catalogue import leases, ledger, maintenance, queue, studies, versions
from coverlab.catalogue.database import CatalogueError, Mode
from coverlab.catalogue.leases import Submission
from coverlab.kinds import KINDS
from coverlab.scheduling import rechecks, recording, submission
from coverlab.scheduling.cluster import scheduler_lost
from coverlab.scheduling.in_flight import InFlight, Task
from coverlab.scheduling.job import FinalState, Job
from coverlab.scheduling.tasks import Tasks
from coverlab.scheduling.work import Work
from coverlab.scheduling.worker_checks import Retirements, check_workers
from coverlab.studies.base import Scenario
from coverlab_workers.engine.interpreters import close_idle
from coverlab_workers.engine.sandbox import help_to_compile
from coverlab_workers.engine.worker_checks import Environment
from coverlab_workers.errors import CoverlabError, Outage, StoreError
from coverlab_workers.kernels.compiler import has_compiled

T = TypeVar("T")

_STOPPED: FinalState = (studies.INTERRUPTED, None)
# So few replicates begin in this process. Workers are started only if they have not ended after this long.
_REPLICATES_HERE, _SECONDS_HERE = 2000, 2.0
_log = logging.getLogger("coverlab")


class Dispatcher:
    """Runs a study that it holds, in a thread. Without `works`, they come from the catalogue.

    The outcome goes to the catalogue. A queued study that is stopped, or meets an outage, goes back to the queue.
    With `reads_only`, it runs the first stage in this process, and then stops. With `refreshes`, it only sums up
    again what is stored, and stops if anything would have to be computed.
    """

    def __init__(
        self,
        job: Job,
        held: Submission,
        works: list[Work] | None = None,
        lease: float = leases.SECONDS,
        *,
        reads_only: bool = False,
        refreshes: bool = False,
    ) -> None:
        self._reads_only, self._refreshes = reads_only, refreshes
        self._job, self._backend, self.submission, self.run_options = job, job.backend, held, job.run_options
        self._works = works or []  # of the stage that is to come
        self._in_flight = InFlight(job.run_options.priority, lambda unfit: self._retirements.retire(unfit))
        self.group = job.run_options.owner, job.run_options.priority
        self._stop = threading.Event()
        self._is_ending = False  # once it has begun to record the study's end
        self._lease = recording.keep_lease(job.backend.database, held, lease, self._on_end_of_lease)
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
                if not self._refreshes and not self._stop.is_set():
                    self._refresh_others()
            finally:
                self.ended.set()

        threading.Thread(target=run, name=f"coverlab {self.submission.name}", daemon=True).start()

    def _on_end_of_lease(self) -> None:
        """An end that it recorded itself is no reason to stop, since other studies may be left to refresh."""
        if not self._is_ending:
            self._stop.set()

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
        self._works = []
        if state != _STOPPED and not self.error:  # `_finish` has recorded it
            self.outcome = {"state": state[0], "message": state[1]}
            return
        if isinstance(self.error, CatalogueError):
            self.outcome["message"] = state[1]
            self._stop.set()  # the catalogue has been retried for a minute already
        with suppress(CatalogueError):  # the lease will run out
            self.outcome = {"state": self._retry("write", lambda at: self._end(at, state)), "message": state[1]}

    def _end(self, connection: sa.Connection, state: FinalState) -> str | None:
        self._is_ending = held = studies.state_of(connection, self.submission) == studies.RUNNING
        if held and self.run_options.detached and (state == _STOPPED or isinstance(self.error, Outage)):
            queue.release(connection, self.submission, state[1])
            return studies.QUEUED
        if self._refreshes:
            state = studies.INTERRUPTED, maintenance.STALE
        if studies.finish(connection, self.submission.current, *state):
            versions.gather(connection, self.submission.name)
        return studies.state_of(connection, self.submission)

    def _complete(self) -> FinalState:
        store, job = self._backend.store, self._job
        if not (identity := store.identity() or self._backend.mend_store()):
            raise StoreError(f"the store {store} is missing.")
        self._environment = Environment(store, identity)
        self._retirements = Retirements(self._backend, self._environment)
        if self._refreshes:
            self._works = submission.restore(job)
        elif self.run_options.detached:
            if (scenarios := job.stage_from_queue()) is None:
                self._works = submission.restore(job)
            elif not self._begin_stage(scenarios, 0):
                return _STOPPED
        while self._recheck() and self._dispatch() and not self._reads_only:
            if not (scenarios := job.next_stage()):
                if (state := self._retry("write", self._finish)) != _STOPPED:
                    job.clean_up()
                return state
            earlier = self._retry("read", lambda at: studies.status(at, self.submission.name))["conditions"]
            if not self._begin_stage(scenarios, earlier):
                break
        return _STOPPED

    def _begin_stage(self, scenarios: list[Scenario], earlier: int) -> bool:
        self._works = works = submission.plan(self._job, scenarios)
        return self._retry("write", lambda at: submission.extend(at, self.submission, works, earlier))

    def _finish(self, connection: sa.Connection) -> FinalState:
        if studies.state_of(connection, self.submission) != studies.RUNNING:
            return _STOPPED
        self._is_ending = True
        state = self._job.finish(connection)
        studies.finish(connection, self.submission.current, *state)
        versions.gather(connection, self.submission.name)
        if not self._refreshes:
            maintenance.outdate_if_stale(connection, self.submission.name)
        return state

    def _recheck(self) -> bool:
        """Raise an error if the user's code no longer gives its stored replicates. False if the study was stopped."""
        if self._refreshes or self.run_options.keep_stored:
            return True
        checks = self._retry("read", lambda at: rechecks.choose(at, self._works, self._environment, self.run_options))
        if not checks:
            return True
        in_flight = self._in_flight
        needs_workers = self.run_options.detached or any(map(self._needs_workers, self._works))
        connected = in_flight.client
        if not connected and (needs_workers or self._backend.cluster.is_at_hand()):
            self._connect(self._works)
        in_flight.in_background = True
        try:
            while (checks or in_flight) and not self._stop.is_set():
                while checks and (in_flight.client or not in_flight):
                    work, check = checks.pop(0)
                    in_flight.send(Task([work], [], recheck=check))
                in_flight.next_arrivals()
            in_flight.raise_any_error()
        finally:
            close_idle()
        if not needs_workers:  # what is stored is read here
            in_flight.client = connected
        return not self._stop.is_set()

    def _dispatch(self) -> bool:
        """True if all blocks were run; False if the study was interrupted, cancelled or taken over."""
        computed = self._retry("read", lambda at: studies.computed(at, self.submission.name))
        recorder = recording.Recorder(self._job, self.submission, self._works, computed)
        tasks, self._works = Tasks(self._works, self._environment, self.run_options, recorder.time_left), []
        needs_workers = self.run_options.detached or any(map(self._needs_workers, tasks.waiting))
        fair_share, in_flight = self._backend.fair_share, self._in_flight
        in_flight.in_background = needs_workers and self._is_small(tasks.waiting)
        start_workers_at = time.monotonic() + (_SECONDS_HERE if in_flight.in_background else 0)
        had_compiled, helper = has_compiled(), None
        while tasks.waiting or tasks.active:
            if self._stop.is_set() or (needs_workers and self._refreshes):
                return False
            runs_here = in_flight.in_background and not in_flight.client
            if runs_here and not helper and has_compiled() and not had_compiled:
                helper = help_to_compile([work.scenario.condition for work in (*tasks.active, *tasks.waiting)])
            if helper and helper.is_alive():  # workers would only wait for the same kernels
                start_workers_at = time.monotonic() + _SECONDS_HERE
            is_due = time.monotonic() >= start_workers_at
            if needs_workers and not in_flight.client and not self._reads_only and is_due:
                self._connect([*tasks.active, *tasks.waiting])
            threads = self._backend.cluster.threads() if in_flight.client else 1
            # Without workers, one task at a time. It may show that they are needed.
            while (in_flight.client or not in_flight) and fair_share.has_room(self.group, in_flight, threads):
                if not (task := tasks.next(threads)):
                    break
                in_flight.send(task)
            self._retirements.watch(arrivals := in_flight.next_arrivals())
            if arrivals and not self._retry("record", recorder.entry(arrivals, threads)):
                return False
            for work in dict.fromkeys(work for work, _, _ in arrivals):
                if not work.finished:  # a block was damaged, or a round goes past what the ledger has
                    needs_workers |= self._needs_workers(work)
                elif work.compacted:
                    tasks.active.remove(work)
                else:
                    self._compact(work)
        return True

    def _needs_workers(self, work: Work) -> bool:
        return work.lacks_rows or bool(work.failed and self.run_options.retry_failed)

    def _is_small(self, works: Collection[Work]) -> bool:
        """Whether the work might end here before a local cluster had started."""
        if self.run_options.detached or not self._backend.cluster.would_start_workers():
            return False
        # If warnings are errors in this process, a replicate could fail here that a worker would have scored.
        is_strict = any(
            action == "error" and issubclass(RuntimeWarning, kind) for action, _, kind, *_ in warnings.filters
        )
        is_light = all(work.scenario.condition.is_light for work in works)
        return is_light and not is_strict and sum(work.missing for work in works) <= _REPLICATES_HERE

    def _connect(self, works: list[Work]) -> None:
        self._in_flight.client = client = self._backend.cluster.connect()
        queued = [work.scenario.condition for work in works] if self.run_options.detached else []
        answered = check_workers(client, self._environment, self._job, queued, self._retirements.retire)
        if self.run_options.detached:
            self._retry("record", lambda at: queue.record_worker_check(at, self.submission, answered))

    def _compact(self, work: Work) -> None:
        condition = work.scenario.condition
        blocks = self._retry("read", lambda at: ledger.stored_blocks(at, condition.key)).blocks
        self._in_flight.send(Task([work], [], (self._environment, condition, work.chunk, blocks, work.replaced)))

    def _refresh_others(self) -> None:
        """Sum up again the studies that share replicates whose outcome has changed. Each is marked until then."""
        with suppress(CoverlabError):
            for name in self._retry("read", maintenance.outdated):
                if taken := self._retry("write", partial(maintenance.take_outdated, name=name)):
                    held, specification, options = taken
                    other = Dispatcher(
                        KINDS[specification["kind"]].job(self._backend, specification, options), held, refreshes=True
                    )
                    other.start()
                    while not other.ended.wait(0.2):
                        if self._stop.is_set():
                            other.interrupt()

    def _retry(self, mode: Mode, work: Callable[[sa.Connection], T]) -> T:
        return self._backend.database.retry(mode, work, self._stop)
