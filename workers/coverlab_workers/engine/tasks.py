"""The Dask tasks: bring blocks of replicates into the store and sum them up, and compact a finished condition."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from threadpoolctl import threadpool_limits

from coverlab_workers.engine import versions
from coverlab_workers.engine.batch import Batch, Batches
from coverlab_workers.engine.blocks import Block, BlockResult, TaskOptions
from coverlab_workers.engine.conditions import Condition
from coverlab_workers.engine.probes import probe
from coverlab_workers.engine.sandbox import Sandbox, StartAgain
from coverlab_workers.engine.worker_checks import Environment
from coverlab_workers.errors import LacksCode, UnseenFile
from coverlab_workers.kernels.compiler import side_by_side
from coverlab_workers.storage.compaction import Ledger, compact
from coverlab_workers.storage.conditions import StoredCondition, block_name
from coverlab_workers.storage.rows import MISSING, SCORED, STATUS, LedgerEntry, Rows, checksum

T = TypeVar("T")


def run_blocks(options: TaskOptions, groups: list[list[Block]]) -> list[BlockResult | None]:
    """Compute the rows that the store lacks, or whose checksum is wrong. Running it twice changes nothing.

    The blocks of a group have the same start and size, and conditions that draw the same data. Each group has the same
    conditions. There is a result for each block, which is None if the task only reads and found rows missing.
    """
    options.environment.require()
    stored = [options.environment.store.condition(block.condition.key) for block in groups[0]]
    if options.only_reads:
        return [_read(block, source) for blocks in groups for block, source in zip(blocks, stored, strict=True)]
    if groups[0][0].condition.has_user_code or options.is_suspect:
        return [result for blocks in groups for result in _compute_in_sandbox(options, blocks, stored)]
    with threadpool_limits(1):
        filled = (opened for blocks in groups for opened in _fill(options, blocks, stored, None))
        return [_store(opened, versions.of_coverlab()) for opened in filled]


def run_compaction(
    environment: Environment, condition: Condition, chunk: int, ledger: Ledger, unwanted: list[str]
) -> None:
    environment.require()
    compact(environment.store.condition(condition.key), condition, chunk, ledger, unwanted)


def run_or_decline(call: Callable[[], T]) -> T | LacksCode | UnseenFile:
    """Make a task's call. If the worker lacks something that can be made up for, that is no error for its log."""
    try:
        return call()
    except (LacksCode, UnseenFile) as lack:
        return lack


@dataclass
class _OpenBlock:
    """A block with the rows that it has so far. It is to have those before `end`, in blocks of the size `chunk`."""

    block: Block
    stored: StoredCondition
    batch: Batch
    chunk: int
    end: int

    @property
    def wanted(self) -> range:
        """The rows that the study wants, and has not summed up yet."""
        return range(self.block.first - self.block.start, min(self.chunk, self.end - self.block.start))

    @property
    def count(self) -> int:
        """The rows that it is to have. Another study may have wanted more."""
        recorded = self.block.recorded
        return max(self.wanted.stop, recorded.stop - self.block.start if recorded else 0)


def _open(block: Block, stored: StoredCondition) -> _OpenBlock:
    """Read what the store has of a block. Its `chunk` is 0 if no run has chosen one yet."""
    batch = Batch(block.condition, block.start, block.may_give_up, _verified_rows(block, stored))
    return _OpenBlock(block, stored, batch, block.chunk or stored.header().get("chunk", 0), block.end)


def _read(block: Block, stored: StoredCondition) -> BlockResult | None:
    opened = _open(block, stored)
    return None if opened.batch.missing(opened.count).size else _store(opened, {})


def _compute_in_sandbox(options: TaskOptions, blocks: list[Block], stored: list[StoredCondition]) -> list[BlockResult]:
    lead = blocks[0]
    conditions = [block.condition for block in blocks]
    seconds = options.time_limit if lead.condition.has_user_code else None
    filled = None
    with Sandbox(conditions, options.environment.store, seconds, slow=lead.chunk in (1, 2)) as sandbox:
        while filled is None:  # the sandbox asks to start again only a few times
            with suppress(StartAgain):
                filled = _fill(options, blocks, stored, sandbox)
    return [_store(opened, sandbox.versions) for opened in filled]


def _fill(
    options: TaskOptions, blocks: list[Block], stored: list[StoredCondition], sandbox: Sandbox | None
) -> list[_OpenBlock]:
    """Compute what the blocks lack."""
    group = [_open(block, source) for block, source in zip(blocks, stored, strict=True)]
    together = Batches([opened.batch for opened in group], options.environment.store.panel, sandbox)
    chunk = max(opened.chunk for opened in group) or options.sizing.given
    if not chunk:
        # Compiling must not pass for the cost of a replicate.
        if sandbox:
            sandbox.load()
        else:
            side_by_side([block.condition.warm_up for block in blocks])
        probed = probe(together, min(block.end for block in blocks), options.sizing)
        chunk = probed.chunk
        for opened in group:
            opened.end = probed.done
    for opened in group:
        opened.chunk = opened.chunk or opened.stored.describe(opened.block.condition, chunk, opened.batch.rows)
        opened.batch.retry = opened.wanted if opened.block.retries else range(0)
    together.fill([opened.count for opened in group])
    together.verify()
    together.repeat_first()
    together.verify()
    return group


def _store(opened: _OpenBlock, libraries: dict[str, str]) -> BlockResult:
    """Write a block if any of it is new, and sum it up."""
    block = opened.block
    batch = opened.batch
    count = batch.stop(opened.count)
    stop = block.start + count
    rows = {name: values[:count] for name, values in batch.rows.items()}
    computed = sorted(replicate for replicate in batch.computed if replicate < stop)
    if computed:
        entry = LedgerEntry(stop, opened.stored.write(block.condition, opened.chunk, block.start, rows))
    else:
        entry = LedgerEntry(stop, checksum(rows))
    is_only_block = block.start == 0 and block.end <= min(opened.end, opened.chunk)
    if is_only_block:  # which saves a task
        unwanted = [block_name(0, *block.recorded)] if block.recorded else []
        compact(opened.stored, block.condition, opened.chunk, {0: entry}, unwanted)
    wanted = range(opened.wanted.start, min(opened.wanted.stop, count))
    wanted_rows = {name: values[wanted.start : wanted.stop] for name, values in rows.items()}
    return BlockResult(
        start=block.start,
        chunk=opened.chunk,
        recorded=entry,
        summed=range(block.first, block.start + wanted.stop),
        totals=block.condition.totals(block.design, block.first, wanted_rows),
        rows={} if block.design.scores else wanted_rows,
        computed=computed,
        seconds=batch.seconds_each() * len(computed),
        failures=[failure for failure in batch.failures if failure["replicate"] < stop],
        warnings=[warning for warning in batch.warnings if warning.replicate < stop],
        compacted=is_only_block,
        versions=libraries if computed else {},
        data=min(batch.data) if len(batch.data) == 1 else None,
    )


def _verified_rows(block: Block, stored: StoredCondition) -> Rows:
    """Read the block's rows, if they have the ledger's checksum."""
    condition = block.condition
    if not (block.recorded and block.recorded.checksum and block.chunk):
        return {}
    rows = stored.read(block.start, *block.recorded)
    if not rows.keys() >= {STATUS, *condition.measures()}:
        if not stored.is_described:  # only metadata may be lost
            stored.describe(condition, block.chunk)
        rows = stored.read(block.start, *block.recorded)
        if not rows:
            return {}
        count = len(rows[STATUS])
        rows = {name: np.full((count, *shape), np.nan) for name, shape in condition.shapes().items()} | rows
    if type(condition).is_intact is not Condition.is_intact:
        for row in np.flatnonzero(rows[STATUS] == SCORED).tolist():
            if not condition.is_intact(block.start + row, {name: values[row] for name, values in rows.items()}):
                rows[STATUS][row] = MISSING
    return rows
