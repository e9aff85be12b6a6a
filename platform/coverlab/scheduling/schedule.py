"""Choosing a stage's next task: which blocks, and how many."""

import math
from collections import deque
from collections.abc import Iterable

from coverlab.catalogue import ledger
from coverlab.scheduling.blocks import Span
from coverlab.scheduling.job import Job
from coverlab.scheduling.tasks import BlocksTask, CompactionTask, Task
from coverlab.scheduling.time_left import TimeLeft
from coverlab.scheduling.work import Work
from coverlab_workers.engine.blocks import Sizing, TaskOptions
from coverlab_workers.engine.probes import BRIEF_SECONDS
from coverlab_workers.storage.compaction import PAGE_VALUES

_MAX_CONDITIONS_IN_A_TASK = 32
_MAX_BLOCKS_IN_A_TASK = 256
# A task may last this long for each thread, so that about 25 return each second however many workers there are.
_SECONDS_PER_THREAD = 0.04
# Blocks grow with the tasks, since one worker compacts them all. But a smaller cluster may take the condition up later.
_BLOCK_SECONDS = 3.0
_MAX_BLOCK_SECONDS = 30.0
# Each thread should get this many blocks of what is left, or some would stand idle at the end.
_BLOCKS_PER_THREAD = 8
# Storing a block takes this long, however quick its replicates are.
_LEAST_BLOCK_SECONDS = 0.001


class Schedule:
    """The works of one stage. Each is `waiting` until it begins, and is dropped once it has been compacted."""

    def __init__(self, job: Job, works: Iterable[Work]) -> None:
        self.waiting = deque(sorted(works, key=lambda work: work.scenario.design.depth))
        self.time_left = TimeLeft(self.waiting)
        self._job = job
        self._active: list[Work] = []
        self._compactions: deque[Task] = deque()

    @property
    def is_finished(self) -> bool:
        return not (self.waiting or self._active)

    def next_task(self, threads: int) -> Task | None:
        """Give a task of the earliest work that has one ready, so that few are open at a time."""
        if self._compactions:
            return self._compactions.popleft()
        while not (task := self._next_blocks(threads)):
            if not self._begin_more():
                return None
        return task

    def settle(self, recorded: Iterable[Work]) -> None:
        """Compact or drop the works that have finished, now that the catalogue has all their progress."""
        finished = [work for work in recorded if work.is_finished]
        dropped = {work for work in finished if work.is_compacted}
        self._active = [work for work in self._active if work not in dropped]
        to_compact = [work for work in finished if work not in dropped]
        if not to_compact:
            return
        # Another study may have recorded blocks of the same conditions.
        keys = [work.scenario.condition.key for work in to_compact]
        stored = self._job.backend.database.retry("read", lambda connection: ledger.stored_blocks_of(connection, keys))
        for work, key in zip(to_compact, keys, strict=True):
            self._compactions.append(CompactionTask([work], self._job.environment, stored[key].blocks))

    def _begin_more(self) -> bool:
        """Begin the next work, and those that share its data. Returns whether any could begin."""
        if not self.waiting:
            return False
        if self._active and self._active[0].scenario.design.depth < self.waiting[0].scenario.design.depth:
            return False  # it may read the replicates of those that are active
        first = self.waiting.popleft()
        self._active.append(first)
        while self.waiting and first.shares_data(self.waiting[0]):
            self._active.append(self.waiting.popleft())
        return True

    def _next_blocks(self, threads: int) -> Task | None:
        """Take the same blocks of the conditions that draw the same data."""
        for lead in self._active:
            if span := lead.next_span():
                break
        else:
            return None
        works = [work for work in self._active if lead.shares_data(work) and work.next_span() == span]
        works = works[:_MAX_CONDITIONS_IN_A_TASK]
        most = min(self._blocks_in_a_task(work, span, threads) for work in works) // len(works)
        groups = [[work.take() for work in works]]
        while len(groups) < most and _can_follow(works, span):
            groups.append([work.take() for work in works])
        options = TaskOptions(
            environment=self._job.environment,
            sizing=self._sizing(threads, len(works)),
            only_reads=span.is_stored,
            time_limit=self._job.run_options.time_limit,
        )
        return BlocksTask(works, options, groups)

    def _blocks_in_a_task(self, work: Work, span: Span, threads: int) -> int:
        """Say how many blocks one task may take: those in one page of the store, or those that are quick enough."""
        size = span.size or 1
        if span.is_stored:
            row_size = 1 + sum(map(math.prod, work.scenario.condition.shapes().values()))
            return min(_MAX_BLOCKS_IN_A_TASK, PAGE_VALUES // (row_size * size))
        # Blocks that have no scores return their rows, which would not fit in memory.
        if not work.scenario.design.scores:
            return 1
        seconds = min(_SECONDS_PER_THREAD * threads, (self.time_left.seconds(threads) or 0.0) / 3)
        return min(_MAX_BLOCKS_IN_A_TASK, int(seconds / max(_LEAST_BLOCK_SECONDS, size * work.seconds_each)))

    def _sizing(self, threads: int, conditions: int) -> Sizing:
        """Say how a first block is sized. Its probe is brief, unless the other workers have much else to do."""
        block_seconds = min(max(_BLOCK_SECONDS, _SECONDS_PER_THREAD * threads), _MAX_BLOCK_SECONDS)
        spare_seconds = (self.time_left.seconds(threads) or 0.0) / _BLOCKS_PER_THREAD
        return Sizing(
            given=self._job.run_options.block_size,
            probe_seconds=min(max(BRIEF_SECONDS, spare_seconds), block_seconds),
            block_seconds=block_seconds,
            share=self.time_left.replicates // (_BLOCKS_PER_THREAD * threads * conditions),
        )


def _can_follow(works: list[Work], before: Span) -> bool:
    """Tell whether the works all have the same next span, and it can go in the task of the one before."""
    span = works[0].next_span()
    if span is None or span.is_stored != before.is_stored:
        return False
    return all(work.next_span() == span for work in works)
