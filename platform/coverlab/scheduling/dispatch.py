"""Running a study: keep a window of blocks in flight, and record each as it returns."""

import queue
import signal
import threading
from collections import deque
from concurrent.futures import CancelledError, Future
from dataclasses import asdict
from multiprocessing import resource_tracker
from typing import Any, Protocol

import sqlalchemy as sa
from distributed import KilledWorker

from coverlab.catalogue import ledger, studies
from coverlab.catalogue.database import Database
from coverlab.scheduling.cluster import Cluster
from coverlab.scheduling.estimates import TimeLeft
from coverlab.scheduling.figures import figures, forecasts, series_figures
from coverlab.scheduling.work import Work
from coverlab.studies.base import Claim
from coverlab_workers.errors import CoverlabError, RunError
from coverlab_workers.store import Store
from coverlab_workers.tasks import Block, Receipt, run_block

_POLL_SECONDS = 0.2
# Dask gives a task up after it has lost four workers. It gets this many such chances.
_SUBMISSIONS = 2


class Sequel(Protocol):
    """What a study does after its claims are finished: a second stage, which depends on the first, and a result."""

    def note(self, claim: Claim, receipt: Receipt) -> None:
        """Called for every block."""

    def next_claims(self) -> list[Claim]: ...

    def commit(self, connection: sa.Connection) -> tuple[str, str | None]:
        """Record the result, in the transaction that ends the study. Returns the study's state and message."""

    def tidy(self) -> None: ...


class Dispatcher:
    """Registers the study when it is made, and runs it once started. Its outcome goes to the catalogue."""

    def __init__(
        self,
        specification: dict[str, Any],
        claims: list[Claim],
        database: Database,
        store: Store,
        cluster: Cluster,
        *,
        block_size: int | None,
        retry_failed: bool,
        sequel: Sequel | None = None,
    ) -> None:
        self._database, self._store, self._cluster = database, store, cluster
        self._block_size, self._retry_failed, self._sequel = block_size, retry_failed, sequel
        self._store_identity = store.create()
        for panel in {key: panel for claim in claims for key, panel in claim.panels().items()}.values():
            store.put_panel(panel)
        self._entered: list[Work] = []
        self._waiting: deque[Work] = deque()
        works = self._plan(claims)
        with database.writing() as connection:
            ledger.adopt_store(connection, self._store_identity)
            self.submission = studies.register(connection, specification)
            self._enter(connection, works)

        self._active: list[Work] = []
        self._flying: dict[Any, tuple[Work, Block, int]] = {}
        self._returned: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._computed = 0
        self._hopeless: list[Claim] = []
        self._client: Any = None
        self._stop_asked = threading.Event()
        # Not Thread.join: before Python 3.13, a Ctrl-C in it leaves a running thread marked as stopped.
        self.ended = threading.Event()
        self.error: BaseException | None = None
        # As in the catalogue, but the state is None if a later submission took the study over.
        self.outcome: dict[str, Any] = {"state": studies.FAILED, "message": "its end could not be recorded."}

    def _plan(self, claims: list[Claim]) -> list[Work]:
        with self._database.reading() as connection:
            return [Work.of(claim, connection) for claim in claims]

    def _enter(self, connection: sa.Connection, works: list[Work]) -> None:
        """Add these to the study's claims, and to the queue."""
        conditions = (work.claim.condition for work in works)
        ledger.enter_conditions(connection, {condition.key: condition.definition() for condition in conditions})
        entered = studies.enter_claims(connection, self.submission, list(map(_claim_row, self._entered + works)))
        for work, (claim_id, published) in zip(works, entered[len(self._entered) :], strict=True):
            work.claim_id, work.published = claim_id, published
        # Only a sequel needs them again, and finished works hold their tallies.
        self._entered += works if self._sequel else []
        self._waiting.extend(works)
        self._time_left = TimeLeft(works)

    def is_wanted(self) -> bool:
        """Whether it is running, and nobody has asked it to stop."""
        return not self.ended.is_set() and not self._stop_asked.is_set()

    def interrupt(self) -> None:
        self._stop_asked.set()

    def start(self) -> None:
        def run() -> None:
            try:
                self._run()
            finally:
                self.ended.set()

        threading.Thread(target=run, name=f"coverlab {self.submission.name}", daemon=True).start()

    def _run(self) -> None:
        state, message = studies.INTERRUPTED, None
        try:
            if self._dispatch():
                state, message = self._follow(self._sequel) if self._sequel else self._verdict()
        except BaseException as error:
            self.error = error
            state = studies.FAILED
            message = str(error) if isinstance(error, CoverlabError) else f"{type(error).__name__}: {error}"
        finally:
            for future in self._flying:
                future.cancel()
            self._flying.clear()
            self._active.clear()
            self._waiting.clear()
            with self._database.writing() as connection:
                studies.finish(connection, self.submission.current, state, message)
                state_now = studies.state_of(connection, self.submission)
            self.outcome = {"state": state_now, "message": message}

    def _follow(self, sequel: Sequel) -> tuple[str, str | None]:
        if claims := sequel.next_claims():
            works = self._plan(claims)
            with self._database.writing() as connection:
                if studies.state_of(connection, self.submission) != studies.RUNNING:
                    return studies.INTERRUPTED, None
                self._enter(connection, works)
        if not self._dispatch():
            return studies.INTERRUPTED, None
        with self._database.writing() as connection:
            if studies.state_of(connection, self.submission) != studies.RUNNING:
                return studies.INTERRUPTED, None
            outcome = sequel.commit(connection)
            studies.finish(connection, self.submission.current, *outcome)
        sequel.tidy()
        return outcome

    def _connect(self) -> None:
        """Bring up the cluster, unless the ledger has every block."""
        lacking = [work for work in self._waiting if work.missing or (work.failed and self._retry_failed)]
        if not lacking:
            return
        if hasattr(signal, "pthread_sigmask"):
            # Ctrl-C goes to every process of the terminal. Workers inherit this mask, and so leave it to us.
            # The tracker goes first because starting it clears the mask.
            resource_tracker.ensure_running()
            signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
        kinds = {(work.claim.method_params["type"], work.claim.source_params.get("type")): work for work in lacking}
        for work in kinds.values():
            work.claim.condition.warm_up()
        if not self._stop_asked.is_set():
            self._client = self._cluster.connect()

    def _dispatch(self) -> bool:
        """True if all blocks were run; False if the study was interrupted, cancelled or submitted again."""
        self._connect()
        while self._waiting or self._active:
            with self._database.reading() as connection:
                if self._stop_asked.is_set() or studies.state_of(connection, self.submission) != studies.RUNNING:
                    return False
            threads = self._threads()
            while len(self._flying) < 2 * threads + 1 and (ready := self._next_block()):
                self._submit(*ready, 1)
            try:
                future = self._returned.get(timeout=_POLL_SECONDS)
            except queue.Empty:
                continue
            work, block, attempt = self._flying.pop(future)
            try:
                receipt = future.result()
            except KilledWorker:
                if attempt == _SUBMISSIONS:
                    raise RunError(
                        f"{_name(work.claim)}: the block from replicate {block.start} keeps killing its worker. "
                        "Look for a crash, an exit or a lack of memory in the method; `coverlab replay` runs "
                        "one replicate in view."
                    ) from None
                self._submit(work, block, attempt + 1)
            except CancelledError:
                raise _scheduler_lost() from None
            else:
                self._record(work, receipt, threads)
        return True

    def _threads(self) -> int:
        if self._client is None:
            return 1
        if self._client.status != "running":
            raise _scheduler_lost()
        return max(1, sum(self._client.nthreads().values()))

    def _next_block(self) -> tuple[Work, Block] | None:
        """From the earliest condition that has one ready, so that few are open at a time."""
        for work in self._active:
            if taken := work.take():
                block = Block(
                    store=self._store,
                    store_identity=self._store_identity,
                    condition=work.claim.condition,
                    design=work.claim.design,
                    replicates=work.claim.replicates,
                    start=taken[0],
                    chunk=work.chunk,
                    block_size=self._block_size,
                    recorded=taken[1],
                    on_trial=work.on_trial,
                    retry_failed=self._retry_failed,
                )
                return work, block
        if not self._waiting:
            return None
        self._active.append(self._waiting.popleft())
        return self._next_block()

    def _submit(self, work: Work, block: Block, attempt: int) -> None:
        if self._client is None:
            future: Any = Future()
            future.set_result(run_block(block))
        else:
            future = self._client.submit(run_block, block, pure=False)
        self._flying[future] = (work, block, attempt)
        future.add_done_callback(self._returned.put)

    def _record(self, work: Work, receipt: Receipt, threads: int) -> None:
        """The block and the figures that include it go in one transaction."""
        claim, missing = work.claim, work.missing
        tally = work.accept(receipt)
        self._computed += len(receipt.computed)
        self._time_left.update(claim.method, missing - work.missing, len(receipt.computed), receipt.seconds)
        counts, rows, series_rows = work.progress(), [], []
        # Figures from an earlier run stay until these stand on as many replicates.
        if tally.draws >= work.published or work.finished:
            caught_up = tally.draws - receipt.tally.draws >= work.published
            changed = receipt.tally.by_series.groups if receipt.tally.by_series and caught_up else None
            counts |= {"summarised": tally.draws, "failures": tally.failures}
            rows, series_rows = figures(claim, tally), series_figures(claim, tally, changed)
        limits = forecasts(claim, receipt) if claim.panel and not claim.design.scores else None
        if self._sequel:
            self._sequel.note(claim, receipt)
        with self._database.writing() as connection:
            ledger.record(
                connection,
                claim.condition.key,
                chunk=receipt.chunk,
                start=receipt.start,
                stop=receipt.recorded.stop,
                checksum=receipt.recorded.checksum,
                seconds=receipt.seconds,
                computed=receipt.computed,
                failures=receipt.failures,
            )
            if studies.report(connection, self.submission, self._computed, self._time_left.seconds(threads)):
                studies.publish(connection, work.claim_id, counts, rows, series_rows)
                if limits is not None:
                    studies.publish_forecasts(connection, work.claim_id, receipt.start, receipt.recorded.stop, limits)
        if work.finished:
            self._active.remove(work)
            if work.only_failures:
                self._hopeless.append(claim)

    def _verdict(self) -> tuple[str, str | None]:
        if not self._hopeless:
            return studies.DONE, None
        claim = min(self._hopeless, key=_name)
        with self._database.reading() as connection:
            first = ledger.first_failure(connection, claim.condition.key)
        others = f" (and of {len(self._hopeless) - 1} more conditions)" if len(self._hopeless) > 1 else ""
        return studies.FAILED, f"every replicate of {_name(claim)}{others} failed. {first.error}: {first.message}"


def _claim_row(work: Work) -> dict[str, Any]:
    claim = work.claim
    copied = ("replicates", "source", "n", "method", "source_params", "method_params", "varied")
    return {
        "condition": claim.condition.key,
        "design": asdict(claim.design),
        **{name: getattr(claim, name) for name in copied},
        **work.progress(),
    }


def _name(claim: Claim) -> str:
    return f"{claim.method} on {claim.source}" + (f" with n = {claim.n}" if claim.n else "")


def _scheduler_lost() -> RunError:
    return RunError("the connection to the Dask scheduler was lost.")
