"""What a run writes in the catalogue: each block with the results that include it, and its lease's heartbeat."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

import sqlalchemy as sa

from coverlab.catalogue import ledger, studies
from coverlab.catalogue.database import CatalogueError, Database
from coverlab.catalogue.leases import Submission
from coverlab.scheduling.estimates import TimeLeft
from coverlab.scheduling.job import Job
from coverlab.scheduling.work import Work
from coverlab_workers.engine.tasks import BlockResult

_POLL_SECONDS = 0.3
_RENEWALS_PER_LEASE = 5


class Recorder:
    def __init__(self, job: Job, submission: Submission, works: list[Work], computed: int) -> None:
        self._job, self._submission, self._time_left, self._computed = job, submission, TimeLeft(works), computed

    def entry(self, work: Work, result: BlockResult, threads: int) -> Callable[[sa.Connection], bool]:
        """Take in a block. Returns the transaction that records it, and says whether the study is still ours."""
        scenario, missing = work.scenario, work.missing
        totals = work.accept(result)
        self._computed += len(result.computed)
        self._time_left.update(scenario.method, missing - work.missing, len(result.computed), result.seconds)
        counts, updates = work.progress(), self._job.receive(scenario, result)
        if work.finished:  # a scenario that stopped at a precision gives up the rest
            counts |= {"finished": True, "replicates": work.goal}
        # Results from an earlier run stay until these are based on as many replicates.
        if (summarised := totals.draws - work.empty_draws) >= work.published or work.finished:
            caught_up = not work.published or summarised - result.totals.draws >= work.published
            counts |= {"summarised": summarised, "failures": totals.failures - work.empty_draws}
            updates += self._job.summarise(scenario, totals, result.totals if caught_up else None)
        failures = [each for each in result.failures if not work.is_empty_cell(each["replicate"])]

        def record(connection: sa.Connection) -> bool:
            if not studies.set_progress(connection, self._submission, self._computed, self._time_left.seconds(threads)):
                return False
            ledger.record(
                connection,
                scenario.condition.key,
                chunk=result.chunk,
                start=result.start,
                stop=result.recorded.stop,
                checksum=result.recorded.checksum,
                seconds=result.seconds,
                computed=result.computed,
                failures=failures,
                warnings=result.warnings,
            )
            studies.write_results(connection, work.scenario_id, counts, updates)
            return True

        return record


@contextmanager
def keep_lease(database: Database, submission: Submission, seconds: float, stop: threading.Event) -> Iterator[None]:
    """Renew a lease in a thread, since compiling or starting a cluster can outlast it. Sets `stop` if it is lost."""
    over = threading.Event()

    def heartbeat() -> None:
        due = 0.0
        while not over.wait(min(_POLL_SECONDS, seconds / _RENEWALS_PER_LEASE)):
            renewing = time.monotonic() >= due
            # Without the catalogue no block can be recorded either, and that is what ends the run.
            with suppress(CatalogueError), database.transaction("record" if renewing else "read") as connection:
                if studies.state_of(connection, submission) != studies.RUNNING:
                    stop.set()
                    return
                if renewing:
                    studies.renew(connection, submission, seconds)
                    due = time.monotonic() + seconds / _RENEWALS_PER_LEASE

    thread = threading.Thread(target=heartbeat, name=f"coverlab lease {submission.name}", daemon=True)
    thread.start()
    try:
        yield
    finally:
        over.set()
        thread.join()
