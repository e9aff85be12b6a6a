"""The one Dask task: bring a block of replicates into the store, and sum it up."""

from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from coverlab_workers import checkup, host
from coverlab_workers.batch import Batch
from coverlab_workers.conditions import MISSING, SCORED, STATUS, Condition, Rows
from coverlab_workers.errors import RunError
from coverlab_workers.isolation import Apart
from coverlab_workers.store import Store, checksum
from coverlab_workers.tally import Design, Tally


class Recorded(NamedTuple):
    """The ledger's entry for a block: where its rows end, and their checksum."""

    stop: int
    checksum: str


@dataclass(frozen=True)
class Block:
    """The replicates from `start` to the end of that chunk, or to `replicates` if that comes first.

    With `chunk` None this is the condition's first block, and it chooses the size: `block_size`, or else by
    timing. `on_trial` says that every replicate before `start` failed. Those before `tallied` have been summed up
    already. A block is `suspect` if it has lost workers.
    """

    setting: checkup.Setting
    condition: Condition
    design: Design
    replicates: int
    start: int
    tallied: int
    chunk: int | None
    block_size: int | None
    recorded: Recorded | None
    on_trial: bool
    retry_failed: bool
    time_limit: float | None
    suspect: bool = False


@dataclass(frozen=True)
class Receipt:
    """What a block left in the store. `computed` lists the replicates that it ran; the rest were there.

    A block with no scores to sum up returns its `rows`.
    """

    start: int
    chunk: int
    recorded: Recorded
    computed: list[int]
    seconds: float
    failures: list[dict[str, Any]]
    tally: Tally
    rows: Rows


def run_block(block: Block) -> Receipt:
    """Compute the rows that the store lacks, or whose checksum is wrong. Running it twice changes nothing."""
    store, condition, start = block.setting.store, block.condition, block.start
    if fault := block.setting.fault():
        raise RunError(f"{host.name()} {fault}")
    batch = Batch(condition, store.panel, start, block.on_trial, rows=_sound_rows(block, store))
    held = block.recorded.stop - start if block.recorded else 0

    with ExitStack() as stack:
        stack.enter_context(threadpool_limits(1))
        if condition.has_user_code or block.suspect:
            seconds = block.time_limit if condition.has_user_code else None
            batch.apart = stack.enter_context(Apart(condition, store, seconds, slow=block.chunk in (1, 2)))
        elif block.chunk is None:
            condition.warm_up()  # or compiling could pass for the cost of a replicate
        chunk = block.chunk or store.chunk_size(condition.key)
        chunk = chunk or store.settle_chunk_size(condition, block.block_size or batch.time_a_block(block.replicates))
        wanted = min(chunk, block.replicates - start)
        first = max(0, block.tallied - start)
        count = batch.fill(max(wanted, held), retry=range(first, wanted) if block.retry_failed else ())

    rows = {name: values[:count] for name, values in batch.rows.items()}
    computed = [replicate for replicate in batch.computed if replicate < start + count]
    if computed:
        store.write(condition, chunk, start, rows, block.replicates)
    claimed = {name: values[first:wanted] for name, values in rows.items()}
    return Receipt(
        start=start,
        chunk=chunk,
        recorded=Recorded(start + count, checksum(rows)),
        computed=computed,
        seconds=batch.seconds_each() * len(computed),
        failures=[failure for failure in batch.failures if failure["replicate"] < start + count],
        tally=block.design.tally(start + first, claimed),
        rows={} if block.design.scores else claimed,
    )


def _sound_rows(block: Block, store: Store) -> Rows:
    if not block.recorded:
        return {}
    stored = store.read(block.condition.key, block.start, block.recorded.stop)
    if not stored or checksum(stored) != block.recorded.checksum:
        return {}
    for row in np.flatnonzero(stored[STATUS] == SCORED).tolist():
        if not block.condition.is_intact(block.start + row, {name: values[row] for name, values in stored.items()}):
            stored[STATUS][row] = MISSING
    return stored
