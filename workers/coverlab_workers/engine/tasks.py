"""The one Dask task: bring a block of replicates into the store, and sum it up."""

from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from coverlab_workers.engine import host, worker_checks
from coverlab_workers.engine.batch import Batch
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
    totals: Totals
    rows: Rows


def run_block(block: Block) -> BlockResult:
    """Compute the rows that the store lacks, or whose checksum is wrong. Running it twice changes nothing."""
    store, condition, start = block.environment.store, block.condition, block.start
    if fault := block.environment.fault():
        raise RunError(f"{host.name()} {fault}")
    batch = Batch(condition, store.panel, start, block.may_give_up, rows=_verified_rows(block, store))
    held = block.recorded.stop - start if block.recorded else 0

    with ExitStack() as stack:
        stack.enter_context(threadpool_limits(1))
        if condition.has_user_code or block.suspect:
            seconds = block.time_limit if condition.has_user_code else None
            batch.sandbox = stack.enter_context(Sandbox(condition, store, seconds, slow=block.chunk in (1, 2)))
        elif block.chunk is None:
            condition.warm_up()  # or compiling could pass for the cost of a replicate
        chunk = block.chunk or store.chunk_size(condition.key)
        chunk = chunk or store.settle_chunk_size(condition, block.block_size or batch.time_a_block(block.replicates))
        wanted = min(chunk, block.replicates - start)
        first = max(0, block.summed - start)
        count = batch.fill(max(wanted, held), retry=range(first, wanted) if block.retry_failed else ())

    rows = {name: values[:count] for name, values in batch.rows.items()}
    computed = [replicate for replicate in batch.computed if replicate < start + count]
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
        totals=block.design.totals(start + first, wanted_rows),
        rows={} if block.design.scores else wanted_rows,
    )


def _verified_rows(block: Block, store: Store) -> Rows:
    if not block.recorded:
        return {}
    stored = store.read(block.condition.key, block.start, block.recorded.stop)
    if not stored or checksum(stored) != block.recorded.checksum:
        return {}
    for row in np.flatnonzero(stored[STATUS] == SCORED).tolist():
        if not block.condition.is_intact(block.start + row, {name: values[row] for name, values in stored.items()}):
            stored[STATUS][row] = MISSING
    return stored
