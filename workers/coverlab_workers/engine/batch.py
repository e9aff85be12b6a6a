"""Computing consecutive replicates, and timing them."""

import math
import time
from collections.abc import Callable, Container
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from coverlab_workers.engine.conditions import GIVE_UP_AFTER, Condition, Outcome, Panels, attempt
from coverlab_workers.storage.rows import FAILED, MISSING, SCORED, STATUS, Rows

BLOCK_SECONDS = 3.0
_MAX_ROWS, _MAX_VALUES = 20_000, 1_000_000
# Failures are quick, and say little of what the other replicates will cost.
_MAX_ROWS_UNTIMED = 256


@dataclass
class Batch:
    """Computes consecutive replicates from `start`, in this process or else through `sandbox`."""

    condition: Condition
    panels: Panels
    start: int = 0
    may_give_up: bool = False
    sandbox: Callable[[int], Outcome] | None = None
    rows: Rows = field(default_factory=dict)
    computed: list[int] = field(default_factory=list)
    failures: list[dict[str, Any]] = field(default_factory=list)
    _timed: int = 0
    _seconds: float = 0.0
    _first_seconds: float = 0.0

    def fill(self, count: int, retry: Container[int] = ()) -> int:
        """Compute the missing rows below `count` and the failed ones in `retry`. Returns the row where it stopped."""
        self._reserve(count)
        status = self.rows[STATUS]
        for row in range(count):
            if self._gave_up(row):
                return row
            if status[row] == MISSING or (status[row] == FAILED and row in retry):
                self._compute(row)
        return count

    def time_a_block(self, available: int, seconds: float = BLOCK_SECONDS) -> int:
        """How many replicates take about `seconds`, found by computing up to that many."""
        most = max(1, min(_MAX_ROWS, _MAX_VALUES // self.values_each()))
        self._reserve(min(most, available))
        size = most
        for row in range(min(most, available)):
            if self._gave_up(row):
                break
            self._compute(row)
            size = min(most, math.ceil(seconds / max(self.seconds_each(), 1e-9)))
            if not self._timed:
                size = min(size, _MAX_ROWS_UNTIMED)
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
        return (
            self.may_give_up and self.start + row == GIVE_UP_AFTER and bool((self.rows[STATUS][:row] == FAILED).all())
        )

    def _compute(self, row: int) -> None:
        replicate = self.start + row
        self.computed.append(replicate)
        began = time.perf_counter()
        found, failure = self.sandbox(replicate) if self.sandbox else attempt(self.condition, replicate, self.panels)
        if found is None:
            self.rows[STATUS][row] = FAILED
            location = self.condition.locate(replicate, self.panels)
            self.failures.append({"replicate": replicate, **location, **(failure or {})})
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
