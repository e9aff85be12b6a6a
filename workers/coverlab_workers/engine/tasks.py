"""The Dask tasks: bring blocks of replicates into the store and sum them up, and compact a finished condition."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from coverlab_workers.engine import versions, worker_checks
from coverlab_workers.engine.attempts import Caught
from coverlab_workers.engine.batch import BLOCK_SECONDS, Batch, Batches
from coverlab_workers.engine.conditions import Condition
from coverlab_workers.engine.sandbox import Sandbox, StartAgain
from coverlab_workers.engine.summaries import Design, Totals
from coverlab_workers.errors import CoverlabError
from coverlab_workers.kernels.compiler import side_by_side
from coverlab_workers.storage.compaction import Ledger, compact
from coverlab_workers.storage.conditions import StoredCondition, block_name
from coverlab_workers.storage.rows import MISSING, SCORED, STATUS, Rows, checksum

# Where many workers wait to learn a block's size: how long to time replicates.
_BRIEF_SECONDS = 0.25
# A slow start may pass for slow replicates. Blocks of one replicate then do no harm, if there are few enough.
_MAX_SHARE_UNTIMED = 25


class LedgerEntry(NamedTuple):
    """The ledger's entry for a block: where its rows end, and their checksum."""

    stop: int
    checksum: str


@dataclass(frozen=True)
class Block:
    """The replicates from `start` to the end of that chunk, or to `replicates` if that comes first.

    With `chunk` None this is the condition's first block, and it chooses the size: `block_size`, or else by
    timing. `may_give_up` says that every replicate before `start` failed. Those before `summed` have been summed up
    already. On a large cluster, `share` is the most replicates that a block should have, for all workers to get some,
    and `seconds` is how long it should take.
    One that `only_reads` computes nothing. A block is `suspect` if workers have died while running it.
    """

    environment: worker_checks.Environment
    condition: Condition
    design: Design
    replicates: int
    start: int
    summed: int
    chunk: int | None
    block_size: int | None
    recorded: LedgerEntry | None
    may_give_up: bool
    retry_failed: bool
    time_limit: float | None
    share: int | None = None
    seconds: float = BLOCK_SECONDS
    only_reads: bool = False
    suspect: bool = False


@dataclass(frozen=True)
class BlockResult:
    """What a block left in the store. `computed` lists the replicates that it ran; the rest were there.

    A block with no scores to sum up returns its `rows`. `versions` are those of the libraries that computed it.
    `data` is a digest of the data, if the user's generator gave the same in all that were computed.
    """

    start: int
    chunk: int
    recorded: LedgerEntry
    computed: list[int]
    seconds: float
    failures: list[dict[str, Any]]
    warnings: list[Caught]
    totals: Totals
    rows: Rows
    compacted: bool
    versions: dict[str, str]
    data: str | None


def run_blocks(groups: list[list[Block]]) -> list[BlockResult | None]:
    """Compute the rows that the store lacks, or whose checksum is wrong. Running it twice changes nothing.

    The blocks of a group have the same start and size, and conditions that draw the same data. Each group has the same
    conditions. There is a result for each block, which is None if it only reads and found rows missing.
    """
    environment = groups[0][0].environment
    environment.require()
    stored = [environment.store.condition(block.condition.key) for block in groups[0]]
    with threadpool_limits(1):
        return [result for blocks in groups for result in _run_group(blocks, stored)]


def run_compaction(
    environment: worker_checks.Environment, condition: Condition, chunk: int, ledger: Ledger, unwanted: list[str]
) -> None:
    environment.require()
    compact(environment.store.condition(condition.key), condition, chunk, ledger, unwanted)


@dataclass(frozen=True)
class _Filled:
    """A batch that has `count` rows, of a condition whose blocks have the size `chunk`."""

    batch: Batch
    chunk: int
    count: int


def _run_group(blocks: list[Block], stored: list[StoredCondition]) -> list[BlockResult | None]:
    lead = blocks[0]
    if lead.condition.has_user_code or lead.suspect:
        conditions = [block.condition for block in blocks]
        seconds = lead.time_limit if lead.condition.has_user_code else None
        with Sandbox(conditions, lead.environment.store, seconds, slow=lead.chunk in (1, 2)) as sandbox:
            filled = _fill_until_verified(blocks, stored, sandbox)
        libraries = sandbox.versions
    else:
        filled = _fill(blocks, stored, None)
        libraries = versions.of_coverlab()
    if filled is None:
        return [None] * len(blocks)
    return [_store(*parts, libraries) for parts in zip(blocks, stored, filled, strict=True)]


def _fill_until_verified(blocks: list[Block], stored: list[StoredCondition], sandbox: Sandbox) -> list[_Filled] | None:
    while True:  # the sandbox asks to start again only a few times
        with suppress(StartAgain):
            return _fill(blocks, stored, sandbox)


def _fill(blocks: list[Block], stored: list[StoredCondition], sandbox: Sandbox | None) -> list[_Filled] | None:
    """Compute what the blocks lack. Returns None if they only read, and lack something."""
    lead = blocks[0]
    batches = [
        Batch(block.condition, block.start, block.may_give_up, _verified_rows(block, source))
        for block, source in zip(blocks, stored, strict=True)
    ]
    together = Batches(batches, lead.environment.store.panel, sandbox.run if sandbox else None)
    verify = sandbox.verify if sandbox else lambda: None
    known = [block.chunk or source.header().get("chunk") for block, source in zip(blocks, stored, strict=True)]
    if not (proposed := next(filter(None, known), None) or lead.block_size):
        # Compiling must not pass for the cost of a replicate.
        if sandbox:
            sandbox.load()
        else:
            side_by_side([block.condition.warm_up for block in blocks])
        proposed = _time_a_block(blocks, stored, together)
        verify()
    filled = []
    for block, source, batch, size in zip(blocks, stored, batches, known, strict=True):
        chunk = size or source.describe(block.condition, proposed)
        wanted = _to_sum(block, chunk)
        batch.retry = wanted if block.retry_failed else range(0)
        count = max(wanted.stop, block.recorded.stop - block.start if block.recorded else 0)
        filled.append(_Filled(batch, chunk, count))
    if lead.only_reads and any(part.batch.missing(part.count).size for part in filled):
        return None
    together.fill([part.count for part in filled])
    verify()
    together.repeat_first()
    verify()
    return filled


def _time_a_block(blocks: list[Block], stored: list[StoredCondition], together: Batches) -> int:
    available, share = min(block.replicates for block in blocks), blocks[0].share
    if share is None:
        return together.time_a_block(available)
    with _single_if_slow(blocks if share <= _MAX_SHARE_UNTIMED else [], stored):
        together.time_a_block(available, _BRIEF_SECONDS)
    usual = together.size_for(blocks[0].seconds, 0)
    return min(usual, max(share, together.size_for(_BRIEF_SECONDS, 0)))


@contextmanager
def _single_if_slow(blocks: list[Block], stored: list[StoredCondition]) -> Iterator[None]:
    """Settle on blocks of one replicate if the timing lasts long. The dispatcher reads that from the store."""

    def settle() -> None:
        for block, own in zip(blocks, stored, strict=False):
            with suppress(CoverlabError):  # the task itself will meet it too
                own.describe(block.condition, 1)

    (timer := threading.Timer(BLOCK_SECONDS, settle)).start()
    try:
        yield
    finally:
        timer.cancel()


def _to_sum(block: Block, chunk: int) -> range:
    """The rows that the study wants, and has not summed up yet."""
    return range(max(0, block.summed - block.start), min(chunk, block.replicates - block.start))


def _store(block: Block, stored: StoredCondition, filled: _Filled, libraries: dict[str, str]) -> BlockResult:
    condition, start = block.condition, block.start
    batch, chunk = filled.batch, filled.chunk
    count = batch.stop(filled.count)
    wanted = _to_sum(block, chunk)
    rows = {name: values[:count] for name, values in batch.rows.items()}
    computed = sorted(replicate for replicate in batch.computed if replicate < start + count)
    entry = LedgerEntry(start + count, stored.write(condition, chunk, start, rows) if computed else checksum(rows))
    if is_whole := start == 0 and block.replicates <= chunk:  # which saves a task
        compact(stored, condition, chunk, {0: entry}, [block_name(0, *block.recorded)] if block.recorded else [])
    wanted_rows = {name: values[wanted.start : wanted.stop] for name, values in rows.items()}
    return BlockResult(
        start=start,
        chunk=chunk,
        recorded=entry,
        computed=computed,
        seconds=batch.seconds_each() * len(computed),
        failures=[failure for failure in batch.failures if failure["replicate"] < start + count],
        warnings=[each for each in batch.warnings if each[0] < start + count],
        totals=condition.totals(block.design, start + wanted.start, wanted_rows),
        rows={} if block.design.scores else wanted_rows,
        compacted=is_whole,
        versions=libraries if computed else {},
        data=min(batch.data) if len(batch.data) == 1 else None,
    )


def _verified_rows(block: Block, source: StoredCondition) -> Rows:
    if not (block.recorded and block.recorded.checksum and block.chunk):
        return {}
    stored = source.read(block.start, *block.recorded)
    if not stored.keys() >= {STATUS, *block.condition.measures()}:
        if not source.is_described:  # only metadata may be lost
            source.describe(block.condition, block.chunk)
        if not (stored := source.read(block.start, *block.recorded)):
            return {}
        count = len(stored[STATUS])
        stored = {name: np.full((count, *shape), np.nan) for name, shape in block.condition.shapes().items()} | stored
    writes_files = type(block.condition).is_intact is not Condition.is_intact
    for row in np.flatnonzero(stored[STATUS] == SCORED).tolist() if writes_files else ():
        if not block.condition.is_intact(block.start + row, {name: values[row] for name, values in stored.items()}):
            stored[STATUS][row] = MISSING
    return stored
