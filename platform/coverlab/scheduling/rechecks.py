"""Choosing the stored replicates of the user's code to compute again, and stopping a study if they have changed."""

from collections.abc import Callable

import sqlalchemy as sa

from coverlab.catalogue import ledger
from coverlab.catalogue.studies import RunOptions
from coverlab.scheduling.work import Work
from coverlab_workers.engine.differences import ERROR
from coverlab_workers.engine.rechecks import Difference, Recheck
from coverlab_workers.engine.worker_checks import Environment
from coverlab_workers.errors import InputError
from coverlab_workers.experiments.outputs import UNNAMED, target_of

# Beside each function, this many conditions are tried for levels such as "laplace", which often choose other code.
_MAX_FOR_LEVELS = 6


def choose(
    connection: sa.Connection, works: list[Work], environment: Environment, options: RunOptions
) -> list[tuple[Work, Recheck]]:
    """Choose enough conditions to try each function, those that were stored first before the others."""
    # A step of an analysis can run only once the steps that it reads are whole.
    depth = min((work.scenario.design.depth for work in works if work.lacks_rows), default=float("inf"))
    stored = [
        work
        for work in works
        if work.scenario.condition.has_user_code
        and work.scenario.design.depth <= depth
        and work.stored_blocks.done(work.scenario.replicates)
    ]
    stored.sort(key=lambda work: work.stored_blocks.first_computed)
    chosen = _covering(stored, _functions)
    tried = {level for work in chosen for level in _levels(work)}
    chosen += _covering(stored, lambda work: _levels(work) - tried)[:_MAX_FOR_LEVELS]
    # If an edit has been undone, the latest are the ones that differ.
    chosen += [
        work for work in stored[-1:] if work.stored_blocks.first_computed > stored[0].stored_blocks.first_computed
    ]
    return [(work, _recheck(connection, work, environment, options)) for work in dict.fromkeys(chosen)]


def require_same(work: Work, difference: Difference | None) -> None:
    if difference is None:
        return
    if difference.name == ERROR:
        then, now = (f"failed with {error}" if error else "succeeded" for error in (difference.then, difference.now))
        change = f"it {then} then, and has {now} now"
    else:
        change = f"{_measure(difference.name)} was {difference.then:.10g}, and is now {difference.now:.10g}"
    retry = " --retry-failed runs only the failed ones again." if difference.name == ERROR and difference.then else ""
    raise InputError(
        f"your code no longer gives what is stored. In replicate {difference.replicate} of {work.scenario.name}, "
        f"{change}. A file that it reads, a library or a setting may have changed. Nothing was computed or deleted. "
        "To compute the study anew, use --afresh (in Python, afresh=True). To use the stored replicates as they are, "
        f"use --keep-stored (keep_stored=True).{retry}"
    )


def _covering(works: list[Work], features: Callable[[Work], set[object]]) -> list[Work]:
    chosen, covered = [], set[object]()
    for work in works:
        if new := features(work) - covered:
            chosen.append(work)
            covered |= new
    return chosen


def _functions(work: Work) -> set[object]:
    """A function with factors bound to it has a fingerprint for each of their values, but one name."""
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


def _recheck(connection: sa.Connection, work: Work, environment: Environment, options: RunOptions) -> Recheck:
    scenario = work.scenario
    starts = [start for start, _ in work.stored_blocks.spans(scenario.replicates)]
    blocks = {start: work.stored_blocks.blocks[start] for start in (starts[0], starts[len(starts) // 2], starts[-1])}
    failures = {}
    if work.failed and not options.retry_failed:
        failures = ledger.last_own_failure(connection, scenario.condition.key, scenario.replicates)
    return Recheck(environment, scenario.condition, scenario.replicates, blocks, failures, options.time_limit)


def _measure(name: str) -> str:
    """Put the name of a stored array in words. Those of an experiment are as in "se.slope"."""
    field, dot, _ = name.partition(".")
    if not dot or name.startswith("detail"):
        return f"its {name}"
    field = field.rstrip("0123456789").replace("lower", "lower limit").replace("upper", "upper limit")
    return f"its {field}" if target_of(name) == UNNAMED else f"the {field} of {target_of(name)!r}"
