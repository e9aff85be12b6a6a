"""One claim's way through a run: which block is next, and what its blocks add up to."""

import math
from dataclasses import dataclass, field

import sqlalchemy as sa

from coverlab.catalogue import ledger
from coverlab.studies.base import Claim
from coverlab_workers.conditions import TRIAL
from coverlab_workers.tally import Tally
from coverlab_workers.tasks import Receipt, Recorded


@dataclass(eq=False)
class Work:
    """Every block of the claim becomes a task. One that the ledger has is only read and summed up.

    That one rule covers starting, resuming, extending, sharing and repairing.
    """

    claim: Claim
    stock: ledger.Stock
    planned: int  # replicates; fewer than claimed once the condition has given up
    failed: int
    chunk: int | None = field(init=False)
    done: int = field(init=False)
    blocks_done: int = field(init=False)
    claim_id: int = 0
    published: int = 0  # replicates behind the figures that an earlier run left
    tally: Tally | None = None
    flying: int = 0
    _next: int = 0

    @classmethod
    def of(cls, claim: Claim, connection: sa.Connection) -> "Work":
        key = claim.condition.key
        stock = ledger.stock(connection, key)
        failed = ledger.count_failures(connection, key, claim.replicates) if stock.blocks else 0
        gave_up = claim.condition.gives_up and failed >= TRIAL == ledger.count_failures(connection, key, TRIAL)
        return cls(claim, stock, TRIAL if gave_up else claim.replicates, failed)

    def __post_init__(self) -> None:
        self.chunk = self.stock.chunk or self.claim.chunk
        self.done = self.stock.done(self.planned)
        self.blocks_done = sum(self._is_whole(start, stop) for start, stop in self.stock.spans(self.planned))

    @property
    def missing(self) -> int:
        return self.planned - self.done

    @property
    def on_trial(self) -> bool:
        """Whether the condition may yet give up."""
        return self.claim.condition.gives_up and (self.tally is None or self.only_failures)

    @property
    def only_failures(self) -> bool:
        return self.tally is not None and self.tally.failures == self.tally.draws

    @property
    def finished(self) -> bool:
        return not self.flying and self._next >= self.planned

    def take(self) -> tuple[int, Recorded | None] | None:
        """The next block's start and ledger entry. Blocks go singly until the chunk size and the trial are settled."""
        if self._next >= self.planned or (self.flying and (self.chunk is None or self.on_trial)):
            return None
        start, entry = self._next, self.stock.blocks.get(self._next)
        self._next += self.chunk or 0
        self.flying += 1
        return start, Recorded(*entry) if entry else None

    def accept(self, receipt: Receipt) -> Tally:
        start, stop = receipt.start, min(receipt.recorded.stop, self.claim.replicates)
        before = min(self.stock.blocks.get(start, (start,))[0], self.claim.replicates)
        self.flying -= 1
        self.chunk = receipt.chunk
        self._next = max(self._next, start + receipt.chunk)
        self.tally = receipt.tally if self.tally is None else self.tally + receipt.tally
        self.blocks_done += 1 - (before > start and self._is_whole(start, before))
        self.done += stop - before
        if not self.on_trial:
            self.planned = self.claim.replicates
        elif stop >= TRIAL:
            self.planned = TRIAL
        return self.tally

    def progress(self) -> dict[str, int]:
        """Until its first block has chosen the size, a condition counts as one block."""
        return {
            "replicates_done": self.done,
            "replicates_planned": self.planned,
            "blocks_done": self.blocks_done,
            "blocks_planned": math.ceil(self.planned / self.chunk) if self.chunk else 1,
        }

    def _is_whole(self, start: int, stop: int) -> bool:
        return stop >= min(start + (self.chunk or 0), self.planned)
