"""Choosing the stored replicates of the user's code to compute again, and stopping a study if they have changed."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import sqlalchemy as sa

from coverlab.catalogue import ledger
from coverlab.scheduling import errands
from coverlab.scheduling.holding import Hold
from coverlab.scheduling.job import Job
from coverlab.scheduling.schedule import Schedule
from coverlab.scheduling.tasks import Task
from coverlab.scheduling.visits import request_of
from coverlab.scheduling.work import Progress, Work
from coverlab_workers.engine.differences import ERROR
from coverlab_workers.engine.rechecks import Difference, Recheck, run_recheck
from coverlab_workers.errors import InputError
from coverlab_workers.experiments.outputs import UNNAMED, target_of

# Beside each function, this many conditions are tried for levels such as "laplace", which often choose other code.
_MAX_FOR_LEVELS = 6


@dataclass(frozen=True, eq=False)
class _RecheckTask(Task):
    recheck: Recheck

    @property
    def computes(self) -> bool:
        return False

    def call(self, *, is_suspect: bool = False) -> partial[Any]:
        return partial(run_recheck, self.recheck)

    def accept(self, result: Difference | None) -> list[Progress]:
        if result:
            raise _changed(self.works[0], result)
        return []


def require_same(hold: Hold, schedule: Schedule) -> None:
    """Raise `InputError` if the user's code no longer gives the stored replicates of a stage that is to begin."""
    job = hold.job
    doubtful = [work for work in schedule.waiting if not (_functions(work) <= job.rechecked or _grows(work))]
    works = [] if job.run_options.keep_stored else _choose(doubtful)
    if not works:
        return
    job.rechecked.update(*map(_functions, works))
    tasks = hold.transaction("read", lambda at: [_RecheckTask([work], _recheck(at, job, work)) for work in works])
    errands.run(hold, schedule, tasks)


def _grows(work: Work) -> bool:
    """Tell whether a search is giving more replicates to a point of an earlier round."""
    visit = work.scenario.visit
    return bool(visit and request_of(visit).round and work.row.summarised)


def _choose(works: list[Work]) -> list[Work]:
    """Choose enough conditions to try each function, those that were stored first before the others."""
    # A step of an analysis can run only once the steps that it reads are whole.
    depth = min((work.scenario.design.depth for work in works if work.lacks_rows), default=float("inf"))
    stored = [
        work
        for work in works
        if work.scenario.condition.has_user_code and work.scenario.design.depth <= depth and work.blocks.replicates_done
    ]
    stored.sort(key=lambda work: work.stored.first_computed)
    chosen = _covering(stored, _functions)
    tried = {level for work in chosen for level in _levels(work)}
    chosen += _covering(stored, lambda work: _levels(work) - tried)[:_MAX_FOR_LEVELS]
    # If an edit has been undone, the latest are the ones that differ.
    chosen += [work for work in stored[-1:] if work.stored.first_computed > stored[0].stored.first_computed]
    return list(dict.fromkeys(chosen))


def _changed(work: Work, difference: Difference) -> InputError:
    if difference.name == ERROR:
        then, now = (f"failed with {error}" if error else "succeeded" for error in (difference.then, difference.now))
        change = f"it {then} then, and has {now} now"
    else:
        change = f"{_measure(difference.name)} was {difference.then:.10g}, and is now {difference.now:.10g}"
    retry = " --retry-failed runs only the failed ones again." if difference.name == ERROR and difference.then else ""
    return InputError(
        f"your code no longer gives what is stored. In replicate {difference.replicate} of {work.scenario.name}, "
        f"{change}. A file that it reads, a library or a setting may have changed. Nothing was computed or deleted. "
        "To compute the study anew, use --afresh (in Python, afresh=True). To use the stored replicates as they are, "
        f"use --keep-stored (keep_stored=True).{retry}"
    )


def _covering(works: list[Work], features: Callable[[Work], set[object]]) -> list[Work]:
    chosen = []
    covered = set[object]()
    for work in works:
        if new := features(work) - covered:
            chosen.append(work)
            covered |= new
    return chosen


def _functions(work: Work) -> set[object]:
    """Name a work's functions. Their fingerprints would differ with the factors that are bound to them."""
    functions = set[object]()
    for role, code in work.scenario.condition.user_code().items():
        label = work.scenario.method if role == "method" else work.scenario.source
        functions.add((role, label.partition("[")[0], code.function.reference))
    return functions


def _levels(work: Work) -> set[object]:
    levels = set[object]()
    for role, varied in work.scenario.varied.items():
        for factor, level in varied.items():
            # A value with no name of its own, such as an array, is labelled by its number.
            if isinstance(level, bool | None) or (isinstance(level, str) and not level.startswith("#")):
                levels.add((role, factor, level))
    return levels


def _recheck(connection: sa.Connection, job: Job, work: Work) -> Recheck:
    scenario = work.scenario
    options = job.run_options
    starts = [start for start, _ in work.stored.spans(scenario.replicates)]
    blocks = {start: work.stored.blocks[start] for start in (starts[0], starts[len(starts) // 2], starts[-1])}
    failures = {}
    if work.failures.count and not work.retries:
        failures = ledger.last_own_failure(connection, scenario.condition.key, scenario.replicates)
    return Recheck(job.environment, scenario.condition, scenario.replicates, blocks, failures, options.time_limit)


def _measure(name: str) -> str:
    """Put the name of a stored array in words. Those of an experiment are as in "se.slope"."""
    field, dot, _ = name.partition(".")
    if not dot or name.startswith("detail"):
        return f"its {name}"
    field = field.rstrip("0123456789").replace("lower", "lower limit").replace("upper", "upper limit")
    return f"its {field}" if target_of(name) == UNNAMED else f"the {field} of {target_of(name)!r}"
