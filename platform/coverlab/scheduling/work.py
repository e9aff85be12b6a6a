"""One scenario's progress through a run: which block is next, and what its blocks add up to."""

import itertools
import math
from functools import cached_property
from typing import Any

import numpy as np
import sqlalchemy as sa

from coverlab.catalogue import ledger
from coverlab.scheduling.job import Job
from coverlab.studies.base import Scenario
from coverlab_workers.engine.conditions import GIVE_UP_AFTER
from coverlab_workers.engine.summaries import Totals
from coverlab_workers.engine.tasks import BlockResult, LedgerEntry
from coverlab_workers.storage.compaction import PAGE_VALUES
from coverlab_workers.storage.conditions import block_name

_MAX_BLOCKS_IN_A_TASK = 256
_ROUNDS = (200, 250, 300, 400, 500, 600, 800, 1000, 1250, 1500)


def next_count(after: int) -> int:
    """Precision is judged only at these fixed counts, so that neither workers nor blocks can move the stop."""
    return next(count for power in itertools.count() for step in _ROUNDS if (count := step * 10**power) > after)


class Work:
    """Every block of the scenario goes through a task. One that the ledger has is only read and summed up.

    That one rule covers starting, resuming, extending, sharing and repairing. With a target precision the scenario is
    taken in rounds, each up to a `goal`.
    """

    def __init__(self, scenario: Scenario, connection: sa.Connection, job: Job) -> None:
        key = scenario.condition.key
        self.scenario, self.job, self._target = scenario, job, job.run_options.target_mcse
        self.stored_blocks = ledger.stored_blocks(connection, key)
        self.failed = ledger.count_failures(connection, key, scenario.replicates) if self.stored_blocks.blocks else 0
        self.chunk = self.stored_blocks.chunk or scenario.chunk
        self.scenario_id = 0
        self.published = 0  # replicates behind the results that an earlier run left
        self.totals: Totals | None = None
        self.empty_draws = 0  # draws in the totals that are of empty cells
        self.running = 0
        self.compacted = False
        self.replaced: list[str] = []  # the files of blocks that were written again
        self._block_seconds = math.inf
        self._damaged: list[int] = []  # blocks that were to be only read, and must be computed
        # Blocks that were sent before the first had shown that the condition does not give up, with any result.
        self._ahead: dict[int, BlockResult | None] = {}
        self._estimated = scenario.replicates
        suspect = scenario.condition.gives_up and self.failed >= GIVE_UP_AFTER
        self._gave_up = suspect and ledger.count_failures(connection, key, GIVE_UP_AFTER) == GIVE_UP_AFTER
        self._begin_round()

    def _begin_round(self) -> None:
        """A round takes up the last block of the one before, if that left its chunk short."""
        self.summed = self.totals.draws if self.totals else 0
        cap = self.scenario.replicates
        self.goal = min(next_count(self.summed), cap) if self._target else cap
        full = self.summed // (self.chunk or 1)
        self._next = full * (self.chunk or 0)
        spans = [(start, stop) for start, stop in self.stored_blocks.spans(self._end) if start >= self._next]
        self.done = self._next + sum(stop - start for start, stop in spans)
        self.blocks_done = full + sum(self._is_complete(start, stop) for start, stop in spans)

    @property
    def planned(self) -> int:
        """Replicates in all. Before a precision is reached, that is an estimate."""
        return GIVE_UP_AFTER if self._gave_up else max(self.goal, self._estimated)

    @property
    def missing(self) -> int:
        return self.planned - self.done

    @property
    def lacks_rows(self) -> bool:
        """Whether this round has anything to compute."""
        return self.done < self._end or bool(self._damaged)

    @property
    def may_give_up(self) -> bool:
        """Whether the condition may still be abandoned, because all its replicates so far have failed."""
        return self.scenario.condition.gives_up and (self.totals is None or self.totals.failures == self.totals.draws)

    @property
    def finished(self) -> bool:
        return not self.running and not self._damaged and self._next >= self._end

    def is_empty_cell(self, replicates: Any) -> Any:
        """Which replicates are of cells with no data. The store has them as failed, and the catalogue omits them."""
        design, panel = self.scenario.design, self.scenario.panel
        return panel.empty[replicates % design.series] if panel and design.empty else np.zeros_like(replicates, bool)

    def shares_data(self, other: "Work") -> bool:
        return other is self or (self._sharing[0] is not None and self._sharing == other._sharing)

    @cached_property
    def _sharing(self) -> tuple[str | None, str | None]:
        """Conditions run side by side if they draw the same data, and their code is one program."""
        condition = self.scenario.condition
        return condition.shared_key, condition.program.key if condition.program else None

    def next_position(self, *, eagerly: bool = False) -> tuple[int, int | None, bool] | None:
        """The start and size of a block that is ready, and whether it need only be read.

        They run singly while the size is unknown, or all have failed; or `eagerly`, only once the first has failed.
        """
        if self._damaged:
            return self._damaged[0], self.chunk, False
        stop = self.stored_blocks.stop(start := self._next)
        goes_ahead = eagerly and self.totals is None and stop == start
        if start >= self._end or (self.running and (self.chunk is None or (self.may_give_up and not goes_ahead))):
            return None
        retries = self.failed and self.job.run_options.retry_failed
        return start, self.chunk, stop > start and self._is_complete(start, stop) and not retries

    def blocks_in(self, seconds: float, *, only_reads: bool) -> int:
        """How many blocks one task should take: those that last `seconds`, or that are stored in one page."""
        if only_reads:
            values = 1 + sum(map(math.prod, self.scenario.condition.shapes().values()))
            return min(_MAX_BLOCKS_IN_A_TASK, PAGE_VALUES // (values * (self.chunk or 1)))
        # Blocks that have no scores return their rows, which would not fit in memory.
        return min(_MAX_BLOCKS_IN_A_TASK, int(seconds / self._block_seconds)) if self.scenario.design.scores else 1

    def learn_chunk(self, chunk: int) -> None:
        """The first block has chosen this size, and is still running."""
        self.chunk = self._next = chunk

    def take(self) -> tuple[int, LedgerEntry | None, bool]:
        """The next block's start and ledger entry, and whether all replicates before it have failed."""
        if self._damaged:
            start = self._damaged.pop(0)
        else:
            start, self._next = self._next, self._next + (self.chunk or 0)
            if self.running and self.may_give_up:
                self._ahead[start] = None
        self.running += 1
        entry = self.stored_blocks.blocks.get(start)
        return start, LedgerEntry(*entry) if entry else None, self.may_give_up and start not in self._ahead

    def arrive(self, start: int, result: BlockResult | None) -> list[BlockResult]:
        """Take in what a task returned for a block. Returns the blocks that now count."""
        if result is None:
            self.running -= 1
            self._damaged.append(start)
            return []
        if start in self._ahead:
            self._ahead[start] = result
        else:
            self._accept(result)
        counted = [] if start in self._ahead else [result]
        if not self._ahead or self.totals is None:
            return counted
        waiting = [each for each in self._ahead.values() if each]
        if not self.may_give_up:
            self._ahead.clear()
            for each in waiting:
                self._accept(each)
            return counted + waiting
        if len(waiting) == len(self._ahead):  # they are dropped, so that the outcome does not depend on the cluster
            self.running, self._next = self.running - len(waiting), min(self._ahead)
            self._ahead.clear()
        return counted

    def _accept(self, result: BlockResult) -> None:
        start, stop = result.start, min(result.recorded.stop, self.goal)
        before = min(self.stored_blocks.stop(start), self.goal)
        self.running -= 1
        self.chunk, self.compacted = result.chunk, result.compacted
        if result.computed:
            self._block_seconds = max(1e-3, result.seconds * result.chunk / len(result.computed))
        if (entry := self.stored_blocks.blocks.get(start)) and entry != result.recorded:
            self.replaced.append(block_name(start, *entry))
        self._next = max(self._next, start + result.chunk)
        self.totals = totals = result.totals if self.totals is None else self.totals + result.totals
        self.empty_draws += int(self.is_empty_cell(np.arange(stop - result.totals.draws, stop)).sum())
        self.blocks_done += 1 - (before > start and self._is_complete(start, before))
        self.done += stop - before
        self._gave_up = self.may_give_up and (self._gave_up or stop >= GIVE_UP_AFTER)
        if self._target and stop == self.goal:
            self.stored_blocks.blocks[start] = result.recorded
        if self._target and self.finished and not self._gave_up:
            needed = self.job.needed(self.scenario, totals)
            self._estimated = math.ceil(min(needed, self.scenario.replicates))
            if self._estimated > self.goal:
                self._begin_round()

    def progress(self) -> dict[str, int]:
        """Until its first block has chosen the size, a condition counts as one block."""
        return {
            "replicates_done": self.done,
            "replicates_planned": self.planned,
            "blocks_done": self.blocks_done,
            "blocks_planned": math.ceil(self.planned / self.chunk) if self.chunk else 1,
        }

    @property
    def _end(self) -> int:
        return GIVE_UP_AFTER if self._gave_up else self.goal

    def _is_complete(self, start: int, stop: int) -> bool:
        return stop >= min(start + (self.chunk or 0), self._end)
