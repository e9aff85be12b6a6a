"""One scenario's progress through a run."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from coverlab.catalogue.ledger import StoredBlocks, StoredFailures
from coverlab.catalogue.studies import ScenarioRow
from coverlab.scheduling.blocks import Blocks, Span
from coverlab.scheduling.goals import Goal
from coverlab.studies.base import Scenario
from coverlab_workers.engine.blocks import Block, BlockResult
from coverlab_workers.engine.conditions import GIVE_UP_AFTER
from coverlab_workers.engine.summaries import Totals


@dataclass(frozen=True)
class Progress:
    """A task has moved a work on, perhaps by a block's `result`. It has `settled` that many missing replicates."""

    work: "Work"
    result: BlockResult | None = None
    settled: int = 0


class Work:
    """Joins a scenario's blocks to its goal, and adds up what they return.

    Attributes
    ----------
    stored, failures
        What the ledger had when the run began.
    row : ScenarioRow
        Its place in the catalogue, once it has been entered.
    empty_draws : int
        The draws in the totals that are of empty cells.
    seconds_each : float
        What a replicate took in the last block that computed any.
    retries : bool
        Whether its failed replicates run again.
    """

    def __init__(
        self,
        scenario: Scenario,
        stored: StoredBlocks,
        failures: StoredFailures,
        needed: Callable[[Totals], float] | None = None,
        *,
        retry_failed: bool = False,
    ) -> None:
        self.scenario = scenario
        self.stored = stored
        self.failures = failures
        self.row = ScenarioRow(id=0, summarised=0)
        has_given_up = scenario.condition.gives_up and failures.are_hopeless
        self.goal = Goal(scenario.replicates, needed, has_given_up=has_given_up)
        self.blocks = Blocks(stored.blocks, stored.chunk or scenario.chunk, self.goal.end)
        self.totals: Totals | None = None
        self.empty_draws = 0
        self.is_compacted = False
        self.seconds_each = math.inf
        self.retries = failures.count > 0 and (retry_failed or failures.are_outdated)

    @property
    def missing(self) -> int:
        return self.goal.planned - self.blocks.replicates_done

    @property
    def lacks_rows(self) -> bool:
        """Whether the ledger lacks any replicate of this round."""
        return self.blocks.replicates_done < self.blocks.end

    @property
    def must_compute(self) -> bool:
        return self.lacks_rows or self.retries

    @property
    def is_finished(self) -> bool:
        return self.blocks.is_finished

    def shares_data(self, other: "Work") -> bool:
        """Tell whether two conditions can run side by side."""
        return self._sharing == other._sharing

    def next_span(self) -> Span | None:
        """Give the span that is ready to run, if any is. They run singly for as long as all replicates have failed."""
        span = None if self.blocks.running and self._may_give_up else self.blocks.next_span()
        return replace(span, is_stored=False) if span and self.retries else span

    def take(self) -> Block:
        """Begin the next span, and give the block that asks a worker for it."""
        span = self.blocks.take()
        return Block(
            condition=self.scenario.condition,
            design=self.scenario.design,
            start=span.start,
            first=span.first,
            end=self.blocks.end,
            chunk=span.size,
            recorded=self.blocks.entries.get(span.start),
            may_give_up=self._may_give_up,
            retries=self.retries,
        )

    def accept(self, block: Block, result: BlockResult | None) -> Progress:
        """Take in what a task returned for a block. That is None if it was to be read, and was damaged."""
        span = Span(block.first, block.chunk, is_stored=False)
        if result is None:
            self.blocks.give_back(span)
            return Progress(self)
        missing = self.missing
        self.blocks.arrive(span, result.chunk, result.recorded, result.summed.stop)
        self.is_compacted = result.compacted
        if result.computed:
            self.seconds_each = result.seconds / len(result.computed)
        self.totals = result.totals if self.totals is None else self.totals + result.totals
        if self.scenario.design.empty:
            self.empty_draws += int(self.is_empty_cell(np.array(result.summed)).sum())
        self._revise_goal(self.totals)
        return Progress(self, result, missing - self.missing)

    def is_empty_cell(self, replicates: Any) -> Any:
        """Tell which replicates are of cells with no data. The store has them as failed; the catalogue omits them."""
        design = self.scenario.design
        panel = self.scenario.panel
        return panel.empty[replicates % design.series] if panel and design.empty else np.zeros_like(replicates, bool)

    def counts(self) -> dict[str, int]:
        """Give its progress, as the catalogue has it. Until the size of its blocks is chosen, it counts as one."""
        planned = self.goal.planned
        return {
            "replicates_done": self.blocks.replicates_done,
            "replicates_planned": planned,
            "blocks_done": self.blocks.blocks_done,
            "blocks_planned": math.ceil(planned / self.blocks.size) if self.blocks.size else 1,
        }

    @property
    def _may_give_up(self) -> bool:
        """Whether the condition may still be abandoned, because all its replicates so far have failed."""
        return self.scenario.condition.gives_up and (self.totals is None or self.totals.failures == self.totals.draws)

    @cached_property
    def _sharing(self) -> tuple[object, str | None]:
        """Equal for conditions that draw the same data, and whose code is one program."""
        condition = self.scenario.condition
        return condition.shared_key or object(), condition.program.key if condition.program else None

    def _revise_goal(self, totals: Totals) -> None:
        goal = self.goal
        goal.has_given_up = self._may_give_up and (goal.has_given_up or totals.draws >= GIVE_UP_AFTER)
        if totals.draws == goal.count:
            goal.end_round(totals)
        if goal.end != self.blocks.end:
            self.blocks.end_at(goal.end)
