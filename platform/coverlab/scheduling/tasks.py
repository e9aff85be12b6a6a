"""The tasks that a study sends out: each is a call, and what is done with its result."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from coverlab.scheduling.work import Progress, Work
from coverlab_workers.engine.blocks import Block, BlockResult, TaskOptions
from coverlab_workers.engine.tasks import run_blocks, run_compaction
from coverlab_workers.engine.worker_checks import Environment
from coverlab_workers.storage.compaction import Ledger


@dataclass(frozen=True, eq=False)
class Task(ABC):
    """Running it twice does no harm. All its `works` have the same code of the user's, if they have any."""

    works: list[Work]

    @property
    @abstractmethod
    def computes(self) -> bool:
        """Whether it computes replicates that the store lacks."""

    @abstractmethod
    def call(self, *, is_suspect: bool = False) -> partial[Any]:
        """Give the call to make. It is suspect if workers have died while making it."""

    @abstractmethod
    def accept(self, result: Any) -> list[Progress]:
        """Pass the call's result on to the works."""

    def describe(self) -> str:
        return "a task on its stored blocks"


@dataclass(frozen=True, eq=False)
class BlocksTask(Task):
    """Groups of blocks, each with one block for each of the works."""

    options: TaskOptions
    groups: list[list[Block]]

    @property
    def computes(self) -> bool:
        return not self.options.only_reads

    def call(self, *, is_suspect: bool = False) -> partial[Any]:
        return partial(run_blocks, replace(self.options, is_suspect=is_suspect), self.groups)

    def accept(self, result: list[BlockResult | None]) -> list[Progress]:
        blocks = [(work, block) for group in self.groups for work, block in zip(self.works, group, strict=True)]
        return [work.accept(block, returned) for (work, block), returned in zip(blocks, result, strict=True)]

    def describe(self) -> str:
        return f"the block from replicate {self.groups[0][0].start}, whose replicates run in a separate process,"


@dataclass(frozen=True, eq=False)
class CompactionTask(Task):
    """Compacts the one condition of a work, whose blocks are all in the `ledger`."""

    environment: Environment
    ledger: Ledger

    @property
    def computes(self) -> bool:
        return False

    def call(self, *, is_suspect: bool = False) -> partial[Any]:
        (work,) = self.works
        blocks = work.blocks
        assert blocks.size is not None
        condition = work.scenario.condition
        return partial(run_compaction, self.environment, condition, blocks.size, self.ledger, blocks.replaced)

    def accept(self, result: None) -> list[Progress]:
        (work,) = self.works
        work.is_compacted = True
        return [Progress(work)]
