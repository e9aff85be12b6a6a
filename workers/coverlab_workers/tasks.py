"""The one Dask task: bring a block of replicates into the store, and sum it up."""

import hashlib
import math
import time
import traceback
import warnings
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from coverlab_workers.conditions import FAILED, MISSING, SCORED, STATUS, TRIAL, Condition, Rows
from coverlab_workers.errors import RunError
from coverlab_workers.store import Store
from coverlab_workers.tally import Design, Tally

if TYPE_CHECKING:
    from coverlab_workers.panel import Panels

BLOCK_SECONDS = 3.0
_MOST_ROWS, _MOST_VALUES = 20_000, 1_000_000
# Failures are quick, and say little of what the other replicates will cost.
_MOST_ROWS_UNTIMED = 256


class Recorded(NamedTuple):
    """The ledger's entry for a block: where its rows end, and their checksum."""

    stop: int
    checksum: str


@dataclass(frozen=True)
class Block:
    """The replicates from `start` to the end of that chunk, or to the end of the claim if that comes first.

    With `chunk` None this is the condition's first block, and it chooses the size: `block_size`, or else by
    timing. `on_trial` says that every replicate before `start` failed.
    """

    store: Store
    store_identity: str
    condition: Condition
    design: Design
    replicates: int
    start: int
    chunk: int | None
    block_size: int | None
    recorded: Recorded | None
    on_trial: bool
    retry_failed: bool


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
    store, condition, start = block.store, block.condition, block.start
    if store.identity() != block.store_identity:
        raise RunError(f"a worker cannot see the store at {store.path}. Put it where all workers share it.")
    batch = Batch(condition, store.panel, start, block.on_trial)
    held = 0
    if block.recorded:
        stored = store.read(condition.key, start, block.recorded.stop)
        held = block.recorded.stop - start
        if stored and checksum(stored) == block.recorded.checksum:
            batch.rows = stored
            for row in np.flatnonzero(stored[STATUS] == SCORED).tolist():
                if not condition.is_intact(start + row, {name: values[row] for name, values in stored.items()}):
                    stored[STATUS][row] = MISSING

    with threadpool_limits(1):
        settled = store.chunk_size(condition.key) or store.settle_chunk_size(
            condition, block.chunk or block.block_size or batch.time_a_block(block.replicates)
        )
        chunk = block.chunk or settled
        wanted = min(chunk, block.replicates - start)
        count = batch.fill(max(wanted, held), retry_before=wanted if block.retry_failed else 0)

    rows = {name: values[:count] for name, values in batch.rows.items()}
    computed = [replicate for replicate in batch.computed if replicate < start + count]
    if computed:
        store.write(condition, chunk, start, rows, block.replicates)
    claimed = {name: values[:wanted] for name, values in rows.items()}
    return Receipt(
        start=start,
        chunk=chunk,
        recorded=Recorded(start + count, checksum(rows)),
        computed=computed,
        seconds=batch.seconds_each() * len(computed),
        failures=[failure for failure in batch.failures if failure["replicate"] < start + count],
        tally=block.design.tally(start, claimed),
        rows={} if block.design.scores else claimed,
    )


def checksum(rows: Rows) -> str:
    """Arrays that are all NaN here are left out: another block may have added them to the condition."""
    total = hashlib.sha256()
    for name, values in sorted(rows.items()):
        if not (missing := np.isnan(values)).all():
            total.update(name.encode() + np.where(missing, np.nan, values).tobytes())
    return total.hexdigest()[:32]


@dataclass
class Batch:
    """Consecutive replicates from `start`, as they are computed."""

    condition: Condition
    panels: "Panels"
    start: int = 0
    on_trial: bool = False
    rows: Rows = field(default_factory=dict)
    computed: list[int] = field(default_factory=list)
    failures: list[dict[str, Any]] = field(default_factory=list)
    _timed: int = 0
    _seconds: float = 0.0
    _first_seconds: float = 0.0

    def fill(self, count: int, retry_before: int = 0) -> int:
        """Compute the missing among the first `count` rows. Returns fewer if the condition gives up."""
        self._reserve(count)
        status = self.rows[STATUS]
        for row in range(count):
            if self._gave_up(row):
                return row
            if status[row] == MISSING or (status[row] == FAILED and row < retry_before):
                self._compute(row)
        return count

    def time_a_block(self, available: int, seconds: float = BLOCK_SECONDS) -> int:
        """How many replicates take about `seconds`, found by computing up to that many."""
        most = max(1, min(_MOST_ROWS, _MOST_VALUES // self.values_each()))
        self._reserve(min(most, available))
        size = most
        for row in range(min(most, available)):
            if self._gave_up(row):
                break
            self._compute(row)
            size = min(most, math.ceil(seconds / max(self.seconds_each(), 1e-9)))
            if not self._timed:
                size = min(size, _MOST_ROWS_UNTIMED)
            if row >= 1 and row + 1 >= size:
                return row + 1
        return size

    def seconds_each(self) -> float:
        """The cost of a replicate, leaving out the first success, which also pays for imports."""
        if self._timed > 1:
            return self._seconds / (self._timed - 1)
        return self._first_seconds / (1 if self._timed else max(len(self.computed), 1))

    def values_each(self) -> int:
        return sum(math.prod(shape) for shape in self._shapes().values())

    def _gave_up(self, row: int) -> bool:
        return self.on_trial and self.start + row == TRIAL and bool((self.rows[STATUS][:row] == FAILED).all())

    def _compute(self, row: int) -> None:
        replicate = self.start + row
        self.computed.append(replicate)
        began = time.perf_counter()
        try:
            with warnings.catch_warnings(action="ignore"):
                found = self.condition.evaluate(replicate, self.panels)
        except RunError:
            raise  # the store's fault, not the replicate's
        except (Exception, SystemExit) as error:
            self.rows[STATUS][row] = FAILED
            place = self.condition.locate(replicate, self.panels)
            self.failures.append({"replicate": replicate, **place, **_describe(error)})
            if not self._timed:
                self._first_seconds += time.perf_counter() - began
            return
        for name, value in found.items():
            if name not in self.rows:
                self.rows[name] = np.full(len(self.rows[STATUS]), np.nan)
            self.rows[name][row] = value
        self.rows[STATUS][row] = SCORED
        if self._timed:
            self._seconds += time.perf_counter() - began
        else:
            self._first_seconds = time.perf_counter() - began
        self._timed += 1

    def _shapes(self) -> dict[str, tuple[int, ...]]:
        sizes = {name: len(values) for name, values in self.condition.coordinates().items()}
        return {name: tuple(sizes[d] for d in dims) for name, dims in self.condition.measures().items()}

    def _reserve(self, count: int) -> None:
        if not self.rows:
            self.rows = {name: np.empty((0, *shape)) for name, shape in self._shapes().items()}
            self.rows[STATUS] = np.empty(0, np.int8)
        for name, values in self.rows.items():
            shape = (max(0, count - len(values)), *values.shape[1:])
            more = np.full(shape, MISSING if name == STATUS else np.nan, values.dtype)
            self.rows[name] = np.concatenate([values, more])


def _describe(error: BaseException) -> dict[str, str]:
    def storable(text: str) -> str:
        return text.encode(errors="backslashreplace").decode().replace("\0", "\\0")

    summary = traceback.TracebackException.from_exception(error, limit=-12)
    return {
        "error": type(error).__name__,
        "message": storable(str(summary)[:2000]),
        "traceback": storable("".join(summary.format())[-8000:]),
    }
