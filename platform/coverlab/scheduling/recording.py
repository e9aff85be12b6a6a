"""What a run writes in the catalogue: each block with the results that include it, and its lease's heartbeat."""

import functools
import operator
import threading
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import sqlalchemy as sa

from coverlab.catalogue import ledger, maintenance, studies
from coverlab.catalogue.database import CatalogueError, Database
from coverlab.catalogue.leases import Submission
from coverlab.scheduling.estimates import TimeLeft
from coverlab.scheduling.job import Job
from coverlab.scheduling.work import Work
from coverlab_workers.engine.tasks import BlockResult

_POLL_SECONDS = 0.3
_RENEWALS_PER_LEASE = 5


Arrival = tuple[Work, int | None, BlockResult | None]
"""What a task returned for the block with that start. With no start, the condition has been compacted."""
Write = Callable[[sa.Connection], None]


class Recorder:
    def __init__(self, job: Job, submission: Submission, works: list[Work], computed: int) -> None:
        self._job, self._submission, self.time_left, self._computed = job, submission, TimeLeft(works), computed

    def entry(self, arrivals: list[Arrival], threads: int) -> Callable[[sa.Connection], bool]:
        """Take in blocks. Returns the transaction that records them all, and says whether the study is still ours.

        A busy dispatcher finds more of them waiting, and so spends less on each.
        """
        by_work = defaultdict(list)
        for work, start, result in arrivals:
            by_work[work].append((start, result))
        # In the order of their keys, so that two transactions cannot each wait for the other's lock.
        writes = [self._take(work, by_work[work]) for work in sorted(by_work, key=lambda x: x.scenario.condition.key)]

        def record(connection: sa.Connection) -> bool:
            if not studies.set_progress(connection, self._submission, self._computed, self.time_left.seconds(threads)):
                return False
            for write in writes:
                write(connection)
            return True

        return record

    def _take(self, work: Work, arrivals: list[tuple[int | None, BlockResult | None]]) -> Write:
        scenario, missing, results = work.scenario, work.missing, []
        for start, result in arrivals:
            if start is None:
                work.compacted = True
            else:
                results += work.arrive(start, result)
        counts: dict[str, Any] = work.progress() | {"finished": work.finished and work.compacted}
        updates = [update for result in results for update in self._job.receive(scenario, result)]
        if results and (totals := work.totals):
            computed = sum(len(each.computed) for each in results)
            self._computed += computed
            self.time_left.update(scenario.method, missing - work.missing, computed, sum(x.seconds for x in results))
            if work.finished:  # a scenario that stopped at a precision gives up the rest
                counts["replicates"] = work.goal
            # Results from an earlier run stay until these are based on as many replicates.
            if (summarised := totals.draws - work.empty_draws) >= work.published or work.finished:
                latest = functools.reduce(operator.add, (each.totals for each in results))
                caught_up = not work.published or summarised - latest.draws >= work.published
                counts |= {"summarised": summarised, "failures": totals.failures - work.empty_draws}
                updates += self._job.summarise(scenario, totals, latest if caught_up else None)
        blocks = [_new_block(work, each) for each in results]

        def write(connection: sa.Connection) -> None:
            key = scenario.condition.key
            if blocks and (changed := ledger.record(connection, key, results[0].chunk, blocks)) is not None:
                maintenance.outdate(connection, key, changed, self._submission.name)
            studies.write_results(connection, work.scenario_id, counts, updates)

        return write


def _new_block(work: Work, result: BlockResult) -> ledger.NewBlock:
    failures = [each for each in result.failures if not work.is_empty_cell(each["replicate"])]
    return ledger.NewBlock(
        start=result.start,
        stop=result.recorded.stop,
        checksum=result.recorded.checksum,
        seconds=result.seconds,
        computed=result.computed,
        failures=failures,
        warnings=result.warnings,
        versions=result.versions,
        data=result.data,
    )


@contextmanager
def keep_lease(
    database: Database, submission: Submission, seconds: float, on_end: Callable[[], None]
) -> Iterator[None]:
    """Renew a lease in a thread, since compiling can outlast it. Calls `on_end` if the study ends or is taken over."""
    over = threading.Event()

    def heartbeat() -> None:
        due = 0.0
        while not over.wait(min(_POLL_SECONDS, seconds / _RENEWALS_PER_LEASE)):
            renewing = time.monotonic() >= due
            # Without the catalogue no block can be recorded either, and that is what ends the run.
            with suppress(CatalogueError), database.transaction("record" if renewing else "read") as connection:
                if studies.state_of(connection, submission) != studies.RUNNING:
                    on_end()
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
