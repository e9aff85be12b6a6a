"""Which of a scenario's blocks are stored, which are running, and which comes next."""

from collections.abc import Mapping
from dataclasses import dataclass

from coverlab.catalogue.ledger import DAMAGED
from coverlab_workers.storage.conditions import block_name
from coverlab_workers.storage.rows import LedgerEntry


@dataclass(frozen=True)
class Span:
    """The replicates of one block, from `first` on, that a task is to sum up.

    Attributes
    ----------
    size : int or None
        That of the condition's blocks, or None if this task is to choose it.
    is_stored : bool
        Whether the ledger has all of them, so that they need only be read.
    """

    first: int
    size: int | None
    is_stored: bool

    @property
    def start(self) -> int:
        """The first replicate of its block."""
        return self.first - self.first % self.size if self.size else 0


class Blocks:
    """Hands out spans until each replicate before `end` has been summed up exactly once.

    Every block goes through a task, even one that is stored. That one rule covers starting, resuming, extending,
    sharing and repairing.

    Attributes
    ----------
    entries : dict
        The ledger's entries by their starts, with those of the blocks that have returned since.
    replicates_done, blocks_done : int
        How many of those before `end` are stored.
    replaced : list of str
        The files of the blocks that were written again.
    """

    def __init__(self, entries: Mapping[int, LedgerEntry], size: int | None, end: int) -> None:
        self.entries = dict(entries)
        self.size = size
        self.running = 0
        self.replaced: list[str] = []
        self._next = 0
        self._left_over: list[int] = []  # the first replicates of spans that a task has left undone
        self.end_at(end)

    def end_at(self, end: int) -> None:
        """Move the end. No span may be running."""
        self.end = end
        self._left_over = [first for first in self._left_over if first < end]
        self.replicates_done = sum(map(self._stored, self.entries))
        self.blocks_done = sum(map(self._is_complete, self.entries))

    @property
    def is_finished(self) -> bool:
        return not self.running and not self._left_over and self._next >= self.end

    def next_span(self) -> Span | None:
        """Give the span that `take` would. Until the size is known, only the first block can run."""
        if self._left_over:
            return Span(self._left_over[0], self.size, is_stored=False)
        if self._next >= self.end or (self.size is None and self.running):
            return None
        start = Span(self._next, self.size, is_stored=False).start
        return Span(self._next, self.size, self._is_complete(start))

    def take(self) -> Span:
        span = self.next_span()
        assert span is not None
        if self._left_over:
            self._left_over.pop(0)
        elif self.size:
            self._next = self._stop(span.start)
        self.running += 1
        return span

    def give_back(self, span: Span) -> None:
        """Take back a span that was to be read, and was found damaged. It must be computed."""
        self.running -= 1
        self._left_over.append(span.first)

    def arrive(self, span: Span, size: int, entry: LedgerEntry, summed_to: int) -> None:
        """Take in a span whose replicates before `summed_to` are summed up. Its block now has that entry."""
        self.running -= 1
        self.size = size
        self._next = max(self._next, self._stop(span.start))
        if summed_to < self._stop(span.start):
            self._left_over.append(summed_to)
        before = self.entries.get(span.start)
        if before and before.stop > entry.stop:
            return
        if before and before != entry:
            self.replaced.append(block_name(span.start, *before))
        self.replicates_done -= self._stored(span.start)
        self.blocks_done -= self._is_complete(span.start)
        self.entries[span.start] = entry
        self.replicates_done += self._stored(span.start)
        self.blocks_done += self._is_complete(span.start)

    def _stop(self, start: int) -> int:
        return min(start + (self.size or 0), self.end)

    def _stored(self, start: int) -> int:
        """Count a block's intact replicates before the end."""
        entry = self.entries.get(start)
        if entry is None or entry.checksum == DAMAGED:
            return 0
        return max(0, min(entry.stop, self.end) - start)

    def _is_complete(self, start: int) -> bool:
        return 0 < self._stored(start) == self._stop(start) - start
