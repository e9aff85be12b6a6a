"""The one Dask task: bring blocks of replicates into the store, and sum them up."""

from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from coverlab_workers.engine import host, worker_checks
from coverlab_workers.engine.attempts import Caught
from coverlab_workers.engine.batch import Batch, Batches
from coverlab_workers.engine.conditions import Condition
from coverlab_workers.engine.sandbox import Sandbox
from coverlab_workers.engine.summaries import Design, Totals
from coverlab_workers.errors import RunError
from coverlab_workers.storage.rows import MISSING, SCORED, STATUS, Rows
from coverlab_workers.storage.store import Store, checksum


class LedgerEntry(NamedTuple):
    """The ledger's entry for a block: where its rows end, and their checksum."""

    stop: int
    checksum: str


@dataclass(frozen=True)
class Block:
    """The replicates from `start` to the end of that chunk, or to `replicates` if that comes first.

    With `chunk` None this is the condition's first block, and it chooses the size: `block_size`, or else by
    timing. `may_give_up` says that every replicate before `start` failed. Those before `summed` have been summed up
    already. A block is `suspect` if workers have died while running it.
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
    suspect: bool = False


@dataclass(frozen=True)
class BlockResult:
    """What a block left in the store. `computed` lists the replicates that it ran; the rest were there.

    A block with no scores to sum up returns its `rows`.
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


def run_blocks(blocks: list[Block]) -> list[BlockResult]:
    """Compute the rows that the store lacks, or whose checksum is wrong. Running it twice changes nothing.

    Several blocks have the same start and chunk size, and conditions that draw the same data.
    """
    lead, conditions = blocks[0], [block.condition for block in blocks]
    store, has_user_code = lead.environment.store, lead.condition.has_user_code
    if fault := lead.environment.fault():
        raise RunError(f"{host.name()} {fault}")
    batches = [Batch(each.condition, each.start, each.may_give_up, _verified_rows(each, store)) for each in blocks]
    together = Batches(batches, store.panel)

    with ExitStack() as stack:
        stack.enter_context(threadpool_limits(1))
        if has_user_code or lead.suspect:
            seconds = lead.time_limit if has_user_code else None
            together.sandbox = stack.enter_context(Sandbox(conditions, store, seconds, slow=lead.chunk in (1, 2))).run
        elif lead.chunk is None:
            lead.condition.warm_up()  # or compiling could pass for the cost of a replicate
        known = [block.chunk or store.chunk_size(block.condition.key) for block in blocks]
        proposed = next(filter(None, known), None) or lead.block_size
        proposed = proposed or together.time_a_block(min(block.replicates for block in blocks))
        chunks = [size or store.settle_chunk_size(each, proposed) for size, each in zip(known, conditions, strict=True)]
        counts = []
        for block, batch, chunk in zip(blocks, batches, chunks, strict=True):
            batch.retry = _to_sum(block, chunk) if block.retry_failed else range(0)
            counts.append(max(_to_sum(block, chunk).stop, block.recorded.stop - block.start if block.recorded else 0))
        together.fill(counts)
        together.repeat_first()
    return [_store(*each) for each in zip(blocks, batches, chunks, counts, strict=True)]


def _to_sum(block: Block, chunk: int) -> range:
    """The rows that the study wants, and has not summed up yet."""
    return range(max(0, block.summed - block.start), min(chunk, block.replicates - block.start))


def _store(block: Block, batch: Batch, chunk: int, count: int) -> BlockResult:
    store, condition, start, count = block.environment.store, block.condition, block.start, batch.stop(count)
    first, wanted = _to_sum(block, chunk).start, _to_sum(block, chunk).stop
    rows = {name: values[:count] for name, values in batch.rows.items()}
    computed = sorted(replicate for replicate in batch.computed if replicate < start + count)
    if computed:
        store.write(condition, chunk, start, rows, block.replicates)
    wanted_rows = {name: values[first:wanted] for name, values in rows.items()}
    return BlockResult(
        start=start,
        chunk=chunk,
        recorded=LedgerEntry(start + count, checksum(rows)),
        computed=computed,
        seconds=batch.seconds_each() * len(computed),
        failures=[failure for failure in batch.failures if failure["replicate"] < start + count],
        warnings=[each for each in batch.warnings if each[0] < start + count],
        totals=condition.totals(block.design, start + first, wanted_rows),
        rows={} if block.design.scores else wanted_rows,
    )


def _verified_rows(block: Block, store: Store) -> Rows:
    if not block.recorded:
        return {}
    stored = store.read(block.condition.key, block.start, block.recorded.stop)
    if not stored or checksum(stored) != block.recorded.checksum:
        return {}
    writes_files = type(block.condition).is_intact is not Condition.is_intact
    for row in np.flatnonzero(stored[STATUS] == SCORED).tolist() if writes_files else ():
        if not block.condition.is_intact(block.start + row, {name: values[row] for name, values in stored.items()}):
            stored[STATUS][row] = MISSING
    return stored
