"""One claim's way through a run: which block is next, and what its blocks add up to."""

import math
from typing import Any

import numpy as np
import sqlalchemy as sa

from coverlab.catalogue import ledger
from coverlab.scheduling import precision
from coverlab.studies.base import Claim
from coverlab_workers.conditions import TRIAL
from coverlab_workers.tally import Tally
from coverlab_workers.tasks import Receipt, Recorded


class Work:
    """Every block of the claim becomes a task. One that the ledger has is only read and summed up.

    That one rule covers starting, resuming, extending, sharing and repairing. With a `target` precision the claim is
    taken in rounds, each up to a `goal`.
    """

    def __init__(self, claim: Claim, connection: sa.Connection, target: float | None) -> None:
        key = claim.condition.key
        self.claim, self._target = claim, target
        self.stock = ledger.stock(connection, key)
        self.failed = ledger.count_failures(connection, key, claim.replicates) if self.stock.blocks else 0
        self.chunk = self.stock.chunk or claim.chunk
        self.claim_id = 0
        self.published = 0  # replicates behind the figures that an earlier run left
        self.tally: Tally | None = None
        self.left_out = 0  # draws in the tally that are of empty cells
        self.flying = 0
        self._foreseen = claim.replicates
        self._gave_up = claim.condition.gives_up and self.failed >= TRIAL == ledger.count_failures(
            connection, key, TRIAL
        )
        self._aim()

    def _aim(self) -> None:
        """Begin a round. It takes up the last block of the one before, if that left its chunk short."""
        self.tallied = self.tally.draws if self.tally else 0
        cap = self.claim.replicates
        self.goal = min(precision.next_count(self.tallied), cap) if self._target else cap
        full = self.tallied // (self.chunk or 1)
        self._next = full * (self.chunk or 0)
        spans = [(start, stop) for start, stop in self.stock.spans(self._end) if start >= self._next]
        self.done = self._next + sum(stop - start for start, stop in spans)
        self.blocks_done = full + sum(self._is_whole(start, stop) for start, stop in spans)

    @property
    def planned(self) -> int:
        """Replicates in all. Before a precision is reached, that is an estimate."""
        return TRIAL if self._gave_up else max(self.goal, self._foreseen)

    @property
    def missing(self) -> int:
        return self.planned - self.done

    @property
    def lacks_rows(self) -> bool:
        """Whether this round has anything to compute."""
        return self.done < self._end

    @property
    def on_trial(self) -> bool:
        """Whether the condition may yet give up."""
        return self.claim.condition.gives_up and (self.tally is None or self.tally.failures == self.tally.draws)

    @property
    def finished(self) -> bool:
        return not self.flying and self._next >= self._end

    def is_left_out(self, replicates: Any) -> Any:
        """Which are of cells with no data at all. The store has those as failed, and the catalogue has them nowhere."""
        design, panel = self.claim.design, self.claim.panel
        return panel.empty[replicates % design.series] if panel and design.empty else np.zeros_like(replicates, bool)

    def take(self) -> tuple[int, Recorded | None] | None:
        """The next block's start and ledger entry. Blocks go singly until the chunk size and the trial are settled."""
        if self._next >= self._end or (self.flying and (self.chunk is None or self.on_trial)):
            return None
        start, entry = self._next, self.stock.blocks.get(self._next)
        self._next += self.chunk or 0
        self.flying += 1
        return start, Recorded(*entry) if entry else None

    def accept(self, receipt: Receipt) -> Tally:
        start, stop = receipt.start, min(receipt.recorded.stop, self.goal)
        before = min(self.stock.stop(start), self.goal)
        self.flying -= 1
        self.chunk = receipt.chunk
        self._next = max(self._next, start + receipt.chunk)
        self.tally = tally = receipt.tally if self.tally is None else self.tally + receipt.tally
        self.left_out += int(self.is_left_out(np.arange(stop - receipt.tally.draws, stop)).sum())
        self.blocks_done += 1 - (before > start and self._is_whole(start, before))
        self.done += stop - before
        self._gave_up = self.on_trial and (self._gave_up or stop >= TRIAL)
        if self._target and stop == self.goal:
            self.stock.blocks[start] = receipt.recorded
        if self._target and self.finished and not self._gave_up:
            needed = precision.needed(self.claim, tally, self._target)
            self._foreseen = math.ceil(min(needed, self.claim.replicates))
            if self._foreseen > self.goal:
                self._aim()
        return tally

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
        return TRIAL if self._gave_up else self.goal

    def _is_whole(self, start: int, stop: int) -> bool:
        return stop >= min(start + (self.chunk or 0), self._end)
