"""Recording the blocks that have returned, together with the results that now include them."""

import functools
import operator
import time
from typing import Self

import sqlalchemy as sa

from coverlab.catalogue import ledger, maintenance, result_rows, studies
from coverlab.catalogue.result_rows import ScenarioChange
from coverlab.scheduling.holding import Hold, Stopped
from coverlab.scheduling.work import Progress, Work
from coverlab_workers.engine.blocks import BlockResult

# Blocks wait this long for others to share their transaction.
_GATHERING_SECONDS = 0.1


class Recorder:
    """As a context, it records at its end whatever it has not yet."""

    def __init__(self, hold: Hold) -> None:
        self._hold = hold
        self._computed = hold.transaction("read", lambda connection: studies.computed(connection, hold.job.name))
        self._pending: dict[Work, list[BlockResult]] = {}
        self._due = 0.0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._pending:
            self.record(None)

    def add(self, progress: Progress) -> None:
        results = self._pending.setdefault(progress.work, [])
        if progress.result:
            results.append(progress.result)

    def is_due(self) -> bool:
        return bool(self._pending) and time.monotonic() >= self._due

    def record(self, seconds_left: float | None) -> list[Work]:
        """Record all that has been added, in one transaction, and give those works.

        Raises `Stopped` if the study has been taken over.
        """
        pending = self._pending
        self._pending = {}
        changes = [self._change(work, results) for work, results in pending.items()]
        blocks = [_new_block(work, result) for work, results in pending.items() for result in results]
        self._computed += sum(len(block.computed) for block in blocks)
        submission = self._hold.submission

        def write(connection: sa.Connection) -> None:
            if not studies.set_progress(connection, submission, self._computed, seconds_left):
                raise Stopped
            for key, replicate in ledger.record(connection, blocks).items():
                maintenance.outdate(connection, key, replicate, submission.name)
            result_rows.write(connection, changes)

        self._hold.transaction("record", write)
        self._due = time.monotonic() + _GATHERING_SECONDS
        return list(pending)

    def _change(self, work: Work, results: list[BlockResult]) -> ScenarioChange:
        """Give what those blocks change in the scenario's row, and in the rows of its results."""
        job = self._hold.job
        scenario = work.scenario
        totals = work.totals
        counts = work.counts() | {"finished": work.is_finished and work.is_compacted}
        updates = [update for result in results for update in job.receive(scenario, result)]
        if not results or totals is None:
            return ScenarioChange(work.row.id, counts, updates)
        if work.is_finished:  # a scenario that stopped at a precision gives up the rest
            counts["replicates"] = work.goal.count
        # Results from an earlier run stay until these are based on as many replicates.
        earlier = work.row.summarised
        summarised = totals.draws - work.empty_draws
        if summarised >= earlier or work.is_finished:
            latest = functools.reduce(operator.add, (result.totals for result in results))
            had_caught_up = not earlier or summarised - latest.draws >= earlier
            counts |= {"summarised": summarised, "failures": totals.failures - work.empty_draws}
            updates += job.summarise(scenario, totals, latest if had_caught_up else None)
        return ScenarioChange(work.row.id, counts, updates)


def _new_block(work: Work, result: BlockResult) -> ledger.NewBlock:
    return ledger.NewBlock(
        condition=work.scenario.condition.key,
        chunk=result.chunk,
        start=result.start,
        entry=result.recorded,
        seconds=result.seconds,
        computed=result.computed,
        failures=[failure for failure in result.failures if not work.is_empty_cell(failure["replicate"])],
        warnings=result.warnings,
        versions=result.versions,
        data=result.data,
    )
