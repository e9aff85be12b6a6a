"""How long work will take, and how much disk space."""

import time
from collections import Counter, defaultdict

import pandas as pd
from threadpoolctl import threadpool_limits

from coverlab.scheduling.work import Work
from coverlab_workers.engine.batch import Batch, Batches
from coverlab_workers.engine.conditions import in_this_process

_SAMPLE_SECONDS, _SAMPLING_BUDGET = 0.1, 15.0
# A task's own cost, mostly opening and writing Zarr arrays; and how far Zstandard shrinks them.
_SECONDS_PER_BLOCK, _BYTES_PER_VALUE = 0.1, 6
# Its folders and headers each take a page of the disk.
_BYTES_PER_CONDITION = 150_000


class TimeLeft:
    """From the cost so far of each method, since methods differ far more than sources do."""

    def __init__(self, works: list[Work]) -> None:
        self._missing: Counter[str] = Counter()
        self._timed: Counter[str] = Counter()
        self._seconds: defaultdict[str, float] = defaultdict(float)
        for work in works:
            self._missing[work.scenario.method] += work.missing
            self._add(work.scenario.method, work.done, work.done * (work.stored_blocks.seconds_each() or 0.0))

    def update(self, method: str, settled: int, computed: int, seconds: float) -> None:
        self._missing[method] -= settled
        self._add(method, computed, seconds + (_SECONDS_PER_BLOCK if computed else 0))

    def replicates(self) -> int:
        return self._missing.total()

    def seconds(self, workers: int) -> float | None:
        costs = {method: self._seconds[method] / count for method, count in self._timed.items() if count}
        if not costs:
            return None
        usual = sum(costs.values()) / len(costs)
        return sum(count * costs.get(method, usual) for method, count in self._missing.items()) / workers

    def _add(self, method: str, count: int, seconds: float) -> None:
        self._timed[method] += count
        self._seconds[method] += seconds


def plan(works: list[Work], workers: int) -> pd.DataFrame:
    """A row for each condition. Costs come from the ledger, or from a few replicates run here and dropped."""
    deadline = time.monotonic() + _SAMPLING_BUDGET
    sampled: dict[str, float] = {}
    rows = []
    for work in works:
        scenario = work.scenario
        batch = Batch(scenario.condition)
        cost = work.stored_blocks.seconds_each()
        if cost is None and scenario.design.depth:  # what it reads is not there yet
            cost = 0.0
        if cost is None and (time.monotonic() < deadline or scenario.method not in sampled):
            with in_this_process(scenario.condition, scenario.condition.program) as fresh, threadpool_limits(1):
                batch = Batch(fresh)
                Batches([batch], scenario.panels().__getitem__).time_a_block(scenario.replicates, _SAMPLE_SECONDS)
            sampled[scenario.method] = batch.seconds_each()
        cost = sampled[scenario.method] if cost is None else cost
        missing = work.planned - (done := work.stored_blocks.done(work.planned))
        seconds = missing * cost + (_SECONDS_PER_BLOCK if missing else 0)
        size = missing * max(batch.values_each(), 1) * _BYTES_PER_VALUE + (0 if done else _BYTES_PER_CONDITION)
        labels = scenario.source, scenario.n, scenario.method
        rows.append((*labels, scenario.replicates, done, missing, seconds / workers, size / 1e6))
    columns = ["source", "n", "method", "replicates", "done", "missing", "seconds", "megabytes"]
    return pd.DataFrame(rows, columns=columns).astype({"n": "Int64"})
