"""Running a study: keep a window of blocks in flight, and record each as it returns."""

import logging
import threading
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from typing import Any, Protocol, TypeVar

import sqlalchemy as sa

from coverlab.catalogue import leases, queue, studies
from coverlab.catalogue.database import CatalogueError, Mode
from coverlab.catalogue.leases import Submission
from coverlab.catalogue.studies import Terms
from coverlab.scheduling import recording, submission
from coverlab.scheduling.cluster import scheduler_lost
from coverlab.scheduling.fitness import require_fit
from coverlab.scheduling.flights import Flights
from coverlab.scheduling.lease import Lease
from coverlab.scheduling.site import Site
from coverlab.scheduling.work import Work
from coverlab.studies.base import Claim
from coverlab_workers.checkup import Setting
from coverlab_workers.errors import CoverlabError, Outage, StoreError
from coverlab_workers.tasks import Block, Receipt

T = TypeVar("T")
Ending = tuple[str, str | None]
"""A study's state and message."""

_STOPPED: Ending = (studies.INTERRUPTED, None)
_log = logging.getLogger("coverlab")


class Sequel(Protocol):
    """What a study does after its claims are finished: a second stage, which depends on the first, and a result."""

    def note(self, claim: Claim, receipt: Receipt) -> None:
        """Called for every block."""

    def next_claims(self) -> list[Claim]: ...

    def commit(self, connection: sa.Connection) -> Ending:
        """Record the result, in the transaction that ends the study."""

    def tidy(self) -> None: ...


class Dispatcher:
    """Runs a study that it holds, in a thread. Without `works`, they come from the catalogue.

    The outcome goes to the catalogue. A queued study that is stopped, or meets an outage, goes back to the queue.
    """

    def __init__(
        self,
        site: Site,
        held: Submission,
        terms: Terms,
        works: list[Work] | None = None,
        *,
        sequel: Sequel | None = None,
        lease: float = leases.SECONDS,
    ) -> None:
        self.submission, self.terms = held, terms
        self._site, self._sequel = site, sequel
        self._waiting = deque(works or ())
        self._active: list[Work] = []
        self._flights = Flights(terms.priority)
        self._stop = threading.Event()
        self._lease = Lease(site.database, held, lease, self._stop)
        # Not Thread.join: before Python 3.13, a Ctrl-C in it leaves a running thread marked as stopped.
        self.ended = threading.Event()
        self.error: BaseException | None = None
        # As in the catalogue, but the state is None if the study is no longer this one's.
        self.outcome: dict[str, Any] = {"state": studies.FAILED, "message": "its end could not be recorded."}

    def is_wanted(self) -> bool:
        """Whether it is running, and nobody has asked it to stop."""
        return not self.ended.is_set() and not self._stop.is_set()

    def interrupt(self) -> None:
        self._stop.set()

    def start(self) -> None:
        def run() -> None:
            try:
                with self._lease, self._site.turns.joined(self._party, self._flights):
                    self._run()
            finally:
                self.ended.set()

        threading.Thread(target=run, name=f"coverlab {self.submission.name}", daemon=True).start()

    def _run(self) -> None:
        try:
            ending = self._complete()
        except BaseException as error:
            # A Dask client that has lost its scheduler can raise almost anything.
            lost = not isinstance(error, CoverlabError) and self._flights.is_cut_off()
            self.error = scheduler_lost() if lost else error
            foreseen = isinstance(self.error, CoverlabError)
            ending = studies.FAILED, str(self.error) if foreseen else f"{type(error).__name__}: {error}"
            if self.terms.detached and not foreseen:
                _log.exception("%s: an error that should not happen", self.submission.name)
        self._flights.cancel()
        self._active.clear()
        self._waiting.clear()
        if isinstance(self.error, CatalogueError):
            self.outcome["message"] = ending[1]
            self._stop.set()  # it has had its minute
        with suppress(CatalogueError):  # the lease will run out
            self.outcome = {"state": self._persist("write", lambda at: self._end(at, ending)), "message": ending[1]}

    def _end(self, connection: sa.Connection, ending: Ending) -> str | None:
        held = studies.state_of(connection, self.submission) == studies.RUNNING
        if held and self.terms.detached and (ending == _STOPPED or isinstance(self.error, Outage)):
            queue.release(connection, self.submission, ending[1])
            return studies.QUEUED
        studies.finish(connection, self.submission.current, *ending)
        return studies.state_of(connection, self.submission)

    def _complete(self) -> Ending:
        store, name = self._site.store, self.submission.name
        if not (identity := store.identity()):
            raise StoreError(f"the store {store} is missing.")
        self._setting = Setting(store, identity)
        if self.terms.detached:
            self._waiting.extend(submission.restore(self._site, self.submission, self.terms))
        # Only a sequel needs them again, and finished works hold their tallies.
        earlier = list(self._waiting) if self._sequel else []
        if not self._dispatch():
            return _STOPPED
        if self._sequel:
            return self._follow(self._sequel, earlier)
        return self._persist("read", lambda at: recording.verdict(at, name, self.terms.target_mcse))

    def _follow(self, sequel: Sequel, earlier: list[Work]) -> Ending:
        def extend(connection: sa.Connection) -> bool:
            if held := studies.state_of(connection, self.submission) == studies.RUNNING:
                submission.extend(connection, self.submission, earlier, works)
            return held

        def commit(connection: sa.Connection) -> Ending:
            if studies.state_of(connection, self.submission) != studies.RUNNING:
                return _STOPPED
            ending = sequel.commit(connection)
            studies.finish(connection, self.submission.current, *ending)
            return ending

        works = submission.plan(self._site, sequel.next_claims(), self.terms)
        self._waiting.extend(works)
        if works and not (self._persist("write", extend) and self._dispatch()):
            return _STOPPED
        if (ending := self._persist("write", commit)) != _STOPPED:
            sequel.tidy()
        return ending

    def _dispatch(self) -> bool:
        """True if all blocks were run; False if the study was interrupted, cancelled or taken over."""
        computed = self._persist("read", lambda at: studies.computed(at, self.submission.name))
        recorder = recording.Recorder(self.submission, list(self._waiting), computed)
        if self.terms.detached or any(map(self._needs_workers, self._waiting)):
            self._connect()
        while self._waiting or self._active:
            if self._stop.is_set():
                return False
            threads = self._site.cluster.threads() if self._flights.client else 1
            while self._site.turns.has_room(self._party, self._flights, threads) and (ready := self._next_block()):
                self._flights.launch(*ready)
            if landed := self._flights.landed():
                work, receipt = landed
                if self._sequel:
                    self._sequel.note(work.claim, receipt)
                if not self._persist("record", recorder.entry(work, receipt, threads)):
                    return False
                if work.finished:
                    self._active.remove(work)
                elif self._needs_workers(work):  # a round that goes past what the ledger has
                    self._connect()
        return True

    def _needs_workers(self, work: Work) -> bool:
        return work.lacks_rows or bool(work.failed and self.terms.retry_failed)

    def _connect(self) -> None:
        if self._flights.client:
            return
        works = [*self._active, *self._waiting]
        if self._stop.is_set():
            return
        self._flights.client = client = self._site.cluster.connect()
        queued = [work.claim.condition for work in works] if self.terms.detached else []
        answered = require_fit(client, self._setting, queued)
        if self.terms.detached:
            self._persist("record", lambda at: queue.note_checked(at, self.submission, answered))

    def _next_block(self) -> tuple[Work, Block] | None:
        """From the earliest condition that has one ready, so that few are open at a time."""
        for work in self._active:
            if taken := work.take():
                block = Block(
                    setting=self._setting,
                    condition=work.claim.condition,
                    design=work.claim.design,
                    replicates=work.goal,
                    start=taken[0],
                    tallied=work.tallied,
                    chunk=work.chunk,
                    block_size=self.terms.block_size,
                    recorded=taken[1],
                    on_trial=work.on_trial,
                    retry_failed=self.terms.retry_failed,
                    time_limit=self.terms.time_limit,
                )
                return work, block
        if not self._waiting:
            return None
        self._active.append(self._waiting.popleft())
        return self._next_block()

    @property
    def _party(self) -> tuple[str, int]:
        return self.terms.owner, self.terms.priority

    def _persist(self, mode: Mode, work: Callable[[sa.Connection], T]) -> T:
        return self._site.database.persist(mode, work, self._stop)
