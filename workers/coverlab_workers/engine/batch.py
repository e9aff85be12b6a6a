"""Computing consecutive replicates of one or more conditions, and timing them."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from coverlab_workers.arrays import Ints
from coverlab_workers.engine.attempts import Caught, Outcomes, attempt
from coverlab_workers.engine.conditions import GIVE_UP_AFTER, Condition, Panels
from coverlab_workers.errors import NOT_REPRODUCIBLE
from coverlab_workers.storage.rows import FAILED, MISSING, SCORED, STATUS, Rows

BLOCK_SECONDS = 3.0
_MAX_ROWS, _MAX_VALUES = 100_000, 1_000_000
# Failures are quick, and say little of what the other replicates will cost.
_MAX_ROWS_UNTIMED = 256
_MAX_REPEATS = 20


@dataclass
class Batch:
    """One condition's consecutive replicates from `start`. The failed rows in `retry` are computed again."""

    condition: Condition
    start: int = 0
    may_give_up: bool = False
    rows: Rows = field(default_factory=dict)
    retry: range = range(0)
    computed: list[int] = field(default_factory=list)
    failures: list[dict[str, Any]] = field(default_factory=list)
    warnings: list[Caught] = field(default_factory=list)
    data: frozenset[str] = frozenset()
    _timings: list[tuple[int, float]] = field(default_factory=list)
    _successes: int = 0

    def missing(self, count: int) -> Ints:
        """The replicates to compute among the first `count` rows."""
        self._reserve(count := self.stop(count))
        status = self.rows[STATUS][:count]
        wanted, retry = status == MISSING, slice(self.retry.start, self.retry.stop)
        wanted[retry] |= status[retry] == FAILED
        replicates = self.start + np.flatnonzero(wanted)
        return np.setdiff1d(replicates, self.computed) if self.retry else replicates

    def stop(self, count: int) -> int:
        """How many of the first `count` rows it has: fewer, if the condition has given up."""
        trial = GIVE_UP_AFTER - self.start
        if self.may_give_up and 0 <= trial < count and self.rows and len(self.rows[STATUS]) >= trial:
            return trial if (self.rows[STATUS][:trial] == FAILED).all() else count
        return count

    def accept(self, outcomes: Outcomes, panels: Panels) -> None:
        status, scored = self.rows[STATUS], np.array(outcomes.scored, np.int64) - self.start
        status[scored] = SCORED
        for name, values in outcomes.rows.items():
            if name not in self.rows:
                self.rows[name] = np.full(len(status), np.nan)
            self.rows[name][scored] = values
        for failure in outcomes.failures:
            status[failure["replicate"] - self.start] = FAILED
            self.failures.append(self.condition.locate(failure["replicate"], panels) | failure)
        self.computed += [*outcomes.scored, *(failure["replicate"] for failure in outcomes.failures)]
        self.warnings += outcomes.warnings
        self.data = frozenset(sorted(self.data | outcomes.data)[:2])
        # The first success also pays for imports, so it is forgotten once there is another.
        self._timings = [] if self._successes == 1 and outcomes.scored else self._timings
        self._timings.append((len(outcomes), outcomes.seconds))
        self._successes += bool(outcomes.scored)

    def seconds_each(self) -> float:
        return sum(seconds for _, seconds in self._timings) / max(1, sum(count for count, _ in self._timings))

    def values_each(self) -> int:
        self._reserve(0)
        return sum(math.prod(values.shape[1:]) for name, values in self.rows.items() if name != STATUS)

    def _reserve(self, count: int) -> None:
        if not self.rows:
            shapes = self.condition.shapes()
            self.rows = {name: np.empty((0, *shape)) for name, shape in shapes.items()} | {STATUS: np.empty(0, np.int8)}
        for name, values in self.rows.items():
            if count > len(values):
                more = np.full((count - len(values), *values.shape[1:]), MISSING if name == STATUS else np.nan)
                self.rows[name] = np.concatenate([values, more.astype(values.dtype)])


@dataclass
class Batches:
    """Batches with one start, computed side by side: in this process, or else by `sandbox`."""

    batches: Sequence[Batch]
    panels: Panels
    sandbox: Callable[[Ints], Iterator[list[Outcomes]]] | None = None

    def fill(self, counts: Sequence[int]) -> None:
        """Compute what each batch lacks of that many rows."""
        trial = max(0, GIVE_UP_AFTER - self.batches[0].start)
        for most in (trial, max(counts)) if any(each.may_give_up for each in self.batches) else (max(counts),):
            self._compute(
                self.batches, [each.missing(min(n, most)) for each, n in zip(self.batches, counts, strict=True)]
            )

    def time_a_block(self, available: int, seconds: float = BLOCK_SECONDS) -> int:
        """How many replicates take about `seconds`, found by computing up to that many."""
        done, size = 0, 1
        while True:
            done = min(available, max(done + 1, min(size, 2 * done)))
            self.fill([done] * len(self.batches))
            size = self.size_for(seconds, done)
            if not self._going(done) or done == available:
                return max(size, done)
            # Close to the size is enough, or the noise of the timing would keep adding a few more.
            if done >= min(max(0.9 * size, 2), self._most()):
                return done

    def size_for(self, seconds: float, done: int) -> int:
        """How many replicates would take `seconds`, to judge by those that are `done`, and fit in a block."""
        most = self._most()
        if all(len(each.failures) == len(each.computed) for each in self.batches):
            most = min(most, _MAX_ROWS_UNTIMED)
        each_takes = sum(each.seconds_each() for each in self._going(done) or self.batches)
        return min(most, math.ceil(seconds / max(each_takes, 1e-9)))

    def _most(self) -> int:
        return max(1, min(_MAX_ROWS, _MAX_VALUES // max(1, sum(each.values_each() for each in self.batches))))

    def _going(self, done: int) -> list[Batch]:
        return [each for each in self.batches if each.stop(done + 1) > done]

    def repeat_first(self) -> None:
        """Run a condition's first replicate again, and warn if its bits differ.

        Where results are so coarse that others equal the first one's, it could agree by chance, so a few are repeated.
        """
        if not any(each.condition.has_user_code for each in self.batches):
            return
        wanted = []
        for batch in self.batches:
            scored = np.intersect1d(batch.computed, np.flatnonzero(batch.rows[STATUS] == SCORED)).astype(np.int64)
            repeats = 0
            if batch.start == 0 and 0 in batch.computed and batch.condition.has_user_code and scored.size:
                is_coarse = _equal_rows(batch.rows, scored[1:], batch.rows, scored[:1]).any()
                repeats = min(_MAX_REPEATS, 1 + scored.size // 10) if is_coarse else 1
            wanted.append(scored[:repeats])
        again = [Batch(batch.condition) for batch in self.batches]
        for batch, replicates in zip(again, wanted, strict=True):
            batch._reserve(int(replicates.max(initial=0)) + 1)
        self._compute(again, wanted)
        for batch, second, replicates in zip(self.batches, again, wanted, strict=True):
            if (differ := replicates[~_equal_rows(batch.rows, replicates, second.rows, replicates)]).size:
                message = (
                    "running a replicate twice gave different results, so replays will differ, and comparisons may "
                    "not be on the same data. Draw every random number from the argument `rng`."
                )
                batch.warnings.append((int(differ[0]), NOT_REPRODUCIBLE, message))

    def _compute(self, batches: Sequence[Batch], wanted: list[Ints]) -> None:
        steps = np.concatenate([np.column_stack([each, np.full(each.size, i)]) for i, each in enumerate(wanted)])
        if not len(steps := steps[np.argsort(steps[:, 0], kind="stable")]):
            return
        conditions = [batch.condition for batch in batches]
        for outcomes in self.sandbox(steps) if self.sandbox else attempt(conditions, steps, self.panels, 0.1):
            for batch, own in zip(batches, outcomes, strict=True):
                if own:
                    batch.accept(own, self.panels)


def _equal_rows(rows: Rows, chosen: Ints, others: Rows, counterparts: Ints) -> Any:
    """Whether each chosen row has the values of its counterpart, or of the only one."""
    equal = np.ones(chosen.size, bool)
    for name in rows.keys() | others.keys():
        a, b = (each[name][at] if name in each else np.nan for each, at in ((rows, chosen), (others, counterparts)))
        same = (a == b) | (np.isnan(a) & np.isnan(b))
        equal &= same.all(axis=tuple(range(1, same.ndim)))
    return equal
