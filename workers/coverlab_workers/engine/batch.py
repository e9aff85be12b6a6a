"""Computing consecutive replicates of one or more conditions, and timing them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from coverlab_workers.arrays import Bools, Ints
from coverlab_workers.engine.attempts import Caught, Outcomes, attempt
from coverlab_workers.engine.conditions import GIVE_UP_AFTER, Condition, Panels
from coverlab_workers.errors import NOT_REPRODUCIBLE
from coverlab_workers.storage.rows import FAILED, MISSING, SCORED, STATUS, Rows

if TYPE_CHECKING:
    from coverlab_workers.engine.sandbox import Sandbox

_MAX_ROWS = 100_000
_MAX_VALUES = 1_000_000
# Failures are quick, and say little of what the other replicates will cost.
_MAX_ROWS_UNTIMED = 256
# A first replicate may be slow because it imports a library, but not this slow.
_LONGEST_START_SECONDS = 60.0
# In each round of a timing, at most this many times as many replicates are done as before.
_GROWTH = 8
_MAX_REPEATS = 20
_UNREPEATABLE = (
    "running a replicate twice gave different results, so replays will differ, and comparisons may not be on the same "
    "data. Draw every random number from the argument `rng`."
)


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
    _timed: int = 0
    _seconds: float = 0.0
    _successes: int = 0

    def missing(self, count: int) -> Ints:
        """Give the replicates to compute among the first `count` rows."""
        count = self.stop(count)
        self.reserve(count)
        status = self.rows[STATUS][:count]
        is_wanted = status == MISSING
        retry = slice(self.retry.start, self.retry.stop)
        is_wanted[retry] |= status[retry] == FAILED
        replicates = self.start + np.flatnonzero(is_wanted)
        return np.setdiff1d(replicates, self.computed) if self.retry else replicates

    def stop(self, count: int) -> int:
        """Say how many of the first `count` rows it has. That is fewer if the condition has given up."""
        trial = GIVE_UP_AFTER - self.start
        if self.may_give_up and 0 <= trial < count and self.rows and len(self.rows[STATUS]) >= trial:
            return trial if (self.rows[STATUS][:trial] == FAILED).all() else count
        return count

    def accept(self, outcomes: Outcomes, panels: Panels) -> None:
        status = self.rows[STATUS]
        scored = np.array(outcomes.scored, np.int64) - self.start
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
        self._time(outcomes)

    def seconds_each(self) -> float:
        return self._seconds / max(1, self._timed)

    def values_each(self) -> int:
        self.reserve(0)
        return sum(math.prod(values.shape[1:]) for name, values in self.rows.items() if name != STATUS)

    def reserve(self, count: int) -> None:
        """Make room for that many rows."""
        if not self.rows:
            self.rows = {name: np.empty((0, *shape)) for name, shape in self.condition.shapes().items()}
            self.rows[STATUS] = np.empty(0, np.int8)
        for name, values in self.rows.items():
            if count > len(values):
                blank = MISSING if name == STATUS else np.nan
                more = np.full((count - len(values), *values.shape[1:]), blank, values.dtype)
                self.rows[name] = np.concatenate([values, more])

    def to_repeat(self) -> Ints:
        """Choose the replicates to run a second time: the first of the user's code, if it has just run.

        Where results are so coarse that others equal the first one's, it could agree by chance, so a few are chosen.
        """
        if self.start or 0 not in self.computed or not self.condition.has_user_code:
            return np.empty(0, np.int64)
        computed = np.sort(self.computed)
        scored = computed[self.rows[STATUS][computed] == SCORED]
        is_coarse = scored.size and _equal_rows(self.rows, scored[1:], self.rows, scored[:1]).any()
        return scored[: min(_MAX_REPEATS, 1 + scored.size // 10) if is_coarse else 1]

    def _time(self, outcomes: Outcomes) -> None:
        """Add up the time. The first success also pays for imports, so it is forgotten once there is another."""
        if self._successes == 1 and outcomes.scored:
            self._timed = 0
            self._seconds = 0.0
        self._timed += len(outcomes)
        self._seconds += outcomes.seconds
        self._successes += bool(outcomes.scored)


@dataclass
class Batches:
    """Batches with one start, computed side by side: in this process, or else in the `sandbox`."""

    batches: Sequence[Batch]
    panels: Panels
    sandbox: "Sandbox | None" = None

    def fill(self, counts: Sequence[int]) -> None:
        """Compute what each batch lacks of that many rows."""
        if any(batch.may_give_up for batch in self.batches):
            trial = max(0, GIVE_UP_AFTER - self.batches[0].start)
            self._fill([min(count, trial) for count in counts])
        self._fill(counts)

    def verify(self) -> None:
        """Have the sandbox verify its steps. Code that runs in this process is coverlab's own, and keeps no state."""
        if self.sandbox:
            self.sandbox.verify()

    def compute_for(self, seconds: float, available: int) -> int:
        """Compute up to `available` replicates, for about that long. Returns how many that were."""
        done = 0
        size = 1
        while True:
            done = min(available, max(done + 1, min(size, _GROWTH * done)))
            self.fill([done] * len(self.batches))
            size = self.size_for(seconds)
            if done in (available, self._most()) or not self._going():
                return done
            is_timed = done > 1 or self._seconds_each() > _LONGEST_START_SECONDS
            # Close to the size is enough, or the noise of the timing would keep adding a few more.
            if is_timed and done >= 0.9 * size:
                return done

    def size_for(self, seconds: float) -> int:
        """Say how many replicates would take that long, to judge by those computed, and would fit in a block."""
        most = self._most()
        if all(len(batch.failures) == len(batch.computed) for batch in self.batches):
            most = min(most, _MAX_ROWS_UNTIMED)
        return min(most, math.ceil(seconds / max(self._seconds_each(), 1e-9)))

    def repeat_first(self) -> None:
        """Run the first replicate of the user's code again, and warn if its bits differ."""
        wanted = [batch.to_repeat() for batch in self.batches]
        again = [Batch(batch.condition) for batch in self.batches]
        for batch, replicates in zip(again, wanted, strict=True):
            batch.reserve(int(replicates.max(initial=0)) + 1)
        self._compute(again, wanted)
        for batch, second, replicates in zip(self.batches, again, wanted, strict=True):
            differing = replicates[~_equal_rows(batch.rows, replicates, second.rows, replicates)]
            if differing.size:
                batch.warnings.append(Caught(int(differing[0]), NOT_REPRODUCIBLE, _UNREPEATABLE))

    def _seconds_each(self) -> float:
        return sum(batch.seconds_each() for batch in self._going() or self.batches)

    def _most(self) -> int:
        values = sum(batch.values_each() for batch in self.batches)
        return max(1, min(_MAX_ROWS, _MAX_VALUES // max(1, values)))

    def _going(self) -> list[Batch]:
        """Give the batches that have not given up."""
        return [batch for batch in self.batches if batch.stop(GIVE_UP_AFTER + 1) > GIVE_UP_AFTER]

    def _fill(self, counts: Sequence[int]) -> None:
        self._compute(self.batches, [batch.missing(count) for batch, count in zip(self.batches, counts, strict=True)])

    def _compute(self, batches: Sequence[Batch], wanted: list[Ints]) -> None:
        replicates = np.concatenate(wanted)
        if not replicates.size:
            return
        positions = np.repeat(np.arange(len(wanted)), [some.size for some in wanted])
        steps = np.column_stack([replicates, positions])[np.argsort(replicates, kind="stable")]
        conditions = [batch.condition for batch in batches]
        for outcomes in self.sandbox.run(steps) if self.sandbox else attempt(conditions, steps, self.panels, 0.1):
            for batch, outcome in zip(batches, outcomes, strict=True):
                if outcome:
                    batch.accept(outcome, self.panels)


def _equal_rows(rows: Rows, chosen: Ints, others: Rows, counterparts: Ints) -> Bools:
    """Tell whether each chosen row has the values of its counterpart, or of the only one."""
    equal = np.ones(chosen.size, bool)
    for name in rows.keys() | others.keys():
        ours: Any = rows[name][chosen] if name in rows else np.nan
        theirs: Any = others[name][counterparts] if name in others else np.nan
        same = (ours == theirs) | (np.isnan(ours) & np.isnan(theirs))
        equal &= same.all(axis=tuple(range(1, same.ndim)))
    return equal
