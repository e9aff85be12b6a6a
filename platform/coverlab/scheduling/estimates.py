"""How long a study will take, and how much disk space, before it is submitted."""

import time

import pandas as pd
from threadpoolctl import threadpool_limits

from coverlab.scheduling.time_left import SECONDS_PER_BLOCK
from coverlab.scheduling.work import Work
from coverlab.studies.base import Scenario
from coverlab_workers.engine.batch import Batch, Batches
from coverlab_workers.engine.conditions import in_this_process

_SAMPLE_SECONDS = 0.1
# After this long, only the methods that have not been sampled yet still are.
_SAMPLING_SECONDS = 15.0
# After Zstandard has shrunk them.
_BYTES_PER_VALUE = 6
# Its folders and headers each take a page of the disk.
_BYTES_PER_CONDITION = 150_000
_COLUMNS = ["source", "n", "method", "replicates", "done", "missing", "seconds", "megabytes"]


def plan(works: list[Work], workers: int) -> pd.DataFrame:
    """Give a row for each condition. Costs come from the ledger, or from a few replicates run here and dropped."""
    deadline = time.monotonic() + _SAMPLING_SECONDS
    sampled: dict[str, float] = {}
    rows = []
    for work in works:
        scenario = work.scenario
        batch = Batch(scenario.condition)
        cost = work.stored.seconds_each()
        if cost is None and scenario.design.depth:  # what it reads is not there yet
            cost = 0.0
        if cost is None:
            if time.monotonic() < deadline or scenario.method not in sampled:
                batch = _sample(scenario)
                sampled[scenario.method] = batch.seconds_each()
            cost = sampled[scenario.method]
        done = work.blocks.replicates_done
        seconds = work.missing * cost + (SECONDS_PER_BLOCK if work.missing else 0)
        size = work.missing * max(batch.values_each(), 1) * _BYTES_PER_VALUE + (0 if done else _BYTES_PER_CONDITION)
        labels = scenario.source, scenario.n, scenario.method
        rows.append((*labels, scenario.replicates, done, work.missing, seconds / workers, size / 1e6))
    return pd.DataFrame(rows, columns=_COLUMNS).astype({"n": "Int64"})


def _sample(scenario: Scenario) -> Batch:
    with in_this_process(scenario.condition, scenario.condition.program) as fresh, threadpool_limits(1):
        batch = Batch(fresh)
        Batches([batch], scenario.panels().__getitem__).compute_for(_SAMPLE_SECONDS, scenario.replicates)
    return batch
