"""What a run writes in the catalogue: each block, with the results that include it."""

from collections.abc import Callable

import sqlalchemy as sa

from coverlab.catalogue import ledger, studies
from coverlab.catalogue.leases import Submission
from coverlab.scheduling.estimates import TimeLeft
from coverlab.scheduling.job import Job
from coverlab.scheduling.work import Work
from coverlab_workers.engine.tasks import BlockResult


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
        # Results from an earlier run stay until these stand on as many replicates.
        if (summarised := totals.draws - work.left_out) >= work.published or work.finished:
            caught_up = not work.published or summarised - result.totals.draws >= work.published
            counts |= {"summarised": summarised, "failures": totals.failures - work.left_out}
            updates += self._job.summarise(scenario, totals, result.totals if caught_up else None)
        failures = [each for each in result.failures if not work.is_left_out(each["replicate"])]

        def record(connection: sa.Connection) -> bool:
            if not studies.report(connection, self._submission, self._computed, self._time_left.seconds(threads)):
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
            )
            studies.publish(connection, work.scenario_id, counts, updates)
            return True

        return record
