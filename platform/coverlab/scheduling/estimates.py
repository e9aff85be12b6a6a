"""How long a study will take, and how much disk space, before it is submitted."""

import math
import time
from collections import defaultdict
from dataclasses import replace

import pandas as pd
from threadpoolctl import threadpool_limits

from coverlab.scheduling import stages
from coverlab.scheduling.job import Job
from coverlab.scheduling.searching import SearchingJob
from coverlab.scheduling.time_left import SECONDS_PER_BLOCK
from coverlab.scheduling.visits import Identity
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
_POINTS_SAMPLED = 4
_COLUMNS = ["source", "n", "method", "replicates", "done", "missing", "seconds", "megabytes"]


def plan(job: Job, scenarios: list[Scenario]) -> pd.DataFrame:
    """Give a row for each condition of a study's first stage, or for each of its searches."""
    works = stages.plan(job, scenarios)
    if isinstance(job, SearchingJob) and job.search:
        return _of_searches(job, works)
    return _of_conditions(works, job.backend.cluster.workers)


def _of_conditions(works: list[Work], workers: int) -> pd.DataFrame:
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


def _of_searches(job: SearchingJob, works: list[Work]) -> pd.DataFrame:
    """Give each search its whole budget, at the mean cost of a few of its first points."""
    by_search = defaultdict(list)
    for work in works:
        by_search[Identity.of(work.scenario.visit)].append(work)
    tried = {identity: some[:: math.ceil(len(some) / _POINTS_SAMPLED)] for identity, some in by_search.items()}
    # With nothing stored, each estimate is of all a point's replicates.
    blank = [
        Work(work.scenario, replace(work.stored, blocks={}), work.failures) for some in tried.values() for work in some
    ]
    costs = _of_conditions(blank, job.backend.cluster.workers)
    earlier = job.spent_before({work.scenario.condition.key for work in works})
    space = job.space
    ranges = ", ".join(f"{x.name} from {x.shown(x.low)} to {x.shown(x.high)}" for x in space.factors)
    budget = job.specification["replicates"]
    points = job.strategy().most_points()
    rows = []
    start = 0
    for identity, some in by_search.items():
        own = costs[start : start + len(tried[identity])]
        start += len(own)
        done = sum(work.blocks.replicates_done for work in some)
        done, has_ended = earlier.get(identity.number, (done, False))
        missing = 0 if has_ended else budget - done
        seconds = missing * own["seconds"].sum() / own["replicates"].sum()
        folders = _BYTES_PER_CONDITION / 1e6
        each = (own["megabytes"] - folders).sum() / own["replicates"].sum()
        megabytes = missing * each + folders * points * missing / budget
        rows.append((identity.source, None, identity.method, budget, done, missing, seconds, megabytes, ranges))
    frame = pd.DataFrame(rows, columns=[*_COLUMNS, "search"])
    return frame[["source", "method", "search", *_COLUMNS[3:]]]


def _sample(scenario: Scenario) -> Batch:
    with in_this_process(scenario.condition, scenario.condition.program) as fresh, threadpool_limits(1):
        batch = Batch(fresh)
        Batches([batch], scenario.panels().__getitem__).compute_for(_SAMPLE_SECONDS, scenario.replicates)
    return batch
