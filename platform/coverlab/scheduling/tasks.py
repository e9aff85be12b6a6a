"""Choosing a study's next task: which blocks, and how many."""

import time
from collections import deque
from collections.abc import Iterable
from contextlib import suppress

from coverlab.catalogue.studies import RunOptions
from coverlab.scheduling.estimates import TimeLeft
from coverlab.scheduling.in_flight import Task
from coverlab.scheduling.work import Work
from coverlab_workers.engine.batch import BLOCK_SECONDS
from coverlab_workers.engine.tasks import Block
from coverlab_workers.engine.worker_checks import Environment
from coverlab_workers.errors import StoreError

_MAX_TOGETHER = 32
# From this many threads on, blocks and tasks are sized for the cluster.
_LARGE = 8
# A task lasts this long for each thread, so that about 25 return each second however many workers there are.
_SECONDS_PER_THREAD = 0.04
# Blocks grow with the tasks, since one worker compacts them all. But a smaller cluster may take the condition up later.
_MAX_BLOCK_SECONDS = 30.0
# Each thread should get this many blocks of what is left, or some would stand idle at the end.
_BLOCKS_PER_THREAD = 8
_LOOK_SECONDS = 0.2


class Tasks:
    """The conditions of one stage. Those that are `active` have begun, and are not yet compacted."""

    def __init__(self, works: Iterable[Work], environment: Environment, options: RunOptions, left: TimeLeft) -> None:
        self.waiting = deque(sorted(works, key=lambda work: work.scenario.design.depth))
        self.active: list[Work] = []
        self._environment, self._options, self._left, self._looked = environment, options, left, 0.0

    def next(self, threads: int) -> Task | None:
        """Blocks of the earliest condition that has one ready, so that few are open at a time."""
        while not (task := self._ready(threads, eagerly=False)) and self._begin_another():
            pass
        if task or threads < _LARGE:
            return task
        self._look_for_sizes()
        return self._ready(threads, eagerly=True)

    def _begin_another(self) -> bool:
        if not self.waiting:
            return False
        if self.active and self.active[0].scenario.design.depth < self.waiting[0].scenario.design.depth:
            return False  # it may read the replicates of those that are active
        self.active.append(first := self.waiting.popleft())
        while self.waiting and first.shares_data(self.waiting[0]):
            self.active.append(self.waiting.popleft())
        return True

    def _look_for_sizes(self) -> None:
        """A first block writes its size in the store long before it returns."""
        if time.monotonic() - self._looked > _LOOK_SECONDS:
            store, unknown = self._environment.store, [work for work in self.active if work.chunk is None]
            with suppress(StoreError):  # the blocks will meet it too
                headers = store.path.each(lambda work: store.condition(work.scenario.condition.key).header(), unknown)
                for work, header in zip(unknown, headers, strict=True):
                    if "chunk" in header and work.running:
                        work.learn_chunk(header["chunk"])
            self._looked = time.monotonic()

    def _ready(self, threads: int, *, eagerly: bool) -> Task | None:
        """The same blocks of the conditions that draw the same data go together."""
        work = next((work for work in self.active if work.next_position(eagerly=eagerly)), None)
        if work is None or (position := work.next_position(eagerly=eagerly)) is None:
            return None
        alike = [x for x in self.active if work.shares_data(x) and x.next_position(eagerly=eagerly) == position]
        alike, only_reads = alike[:_MAX_TOGETHER], position[2]
        share, seconds = None, 0.0
        if threads >= _LARGE:
            share = max(1, self._left.replicates() // (_BLOCKS_PER_THREAD * threads * len(alike)))
            seconds = min(_SECONDS_PER_THREAD * threads, (self._left.seconds(threads) or 0.0) / 3)
        most = min(each.blocks_in(seconds, only_reads=only_reads) for each in alike) // len(alike)
        groups = [[self._take(each, share, threads, only_reads) for each in alike]]
        while len(groups) < most:
            following = {each.next_position() for each in alike}
            if len(following) > 1 or not (position := following.pop()) or position[2] != only_reads:
                break
            groups.append([self._take(each, share, threads, only_reads) for each in alike])
        return Task(alike, groups)

    def _take(self, work: Work, share: int | None, threads: int, only_reads: bool) -> Block:
        start, recorded, may_give_up = work.take()
        return Block(
            environment=self._environment,
            condition=work.scenario.condition,
            design=work.scenario.design,
            replicates=work.goal,
            start=start,
            summed=work.summed,
            chunk=work.chunk,
            block_size=self._options.block_size,
            recorded=recorded,
            may_give_up=may_give_up,
            retry_failed=self._options.retry_failed and not only_reads,
            time_limit=self._options.time_limit,
            share=share,
            seconds=min(max(BLOCK_SECONDS, _SECONDS_PER_THREAD * threads), _MAX_BLOCK_SECONDS),
            only_reads=only_reads,
        )
