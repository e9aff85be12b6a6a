"""Running one replicate again, in this process."""

import pickle
import warnings
from contextlib import suppress
from typing import Any

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from coverlab.catalogue.studies import StoredScenario
from coverlab.results.base import Results
from coverlab.results.masked import recorded
from coverlab.results.rebuilding import Rebuilt
from coverlab_workers.engine.attempts import NOT_RECORDED
from coverlab_workers.engine.conditions import Condition, in_this_process
from coverlab_workers.errors import CoverlabError, Note
from coverlab_workers.storage.rows import FAILED, LATER_SCORES, MISSING, SCORED, STATUS
from coverlab_workers.usercode.program import Program


def data(results: Results, rebuilt: Rebuilt) -> Any:
    """Make a replicate's data, with a fresh copy of the user's code.

    Their classes would be those of that copy, which her own functions do not know. Pickling looks each up by its name.
    """
    pickled = None
    with in_this_process(rebuilt.condition, _program_of_data(rebuilt.condition)) as fresh, threadpool_limits(1):
        made = fresh.data(rebuilt.replicate, results.store.panel)
        with suppress(Exception):  # a class or a function has no such name
            pickled = None if isinstance(made, np.ndarray) and not made.dtype.hasobject else pickle.dumps(made)
    with suppress(Exception):
        return pickle.loads(pickled) if pickled else made
    return made


def _program_of_data(condition: Condition) -> Program | None:
    process = condition.user_code().get("process")
    return process.function.program if process else None


def evaluate(results: Results, rebuilt: Rebuilt) -> xr.Dataset:
    scenario = rebuilt.scenario
    condition = rebuilt.condition
    replicate = rebuilt.replicate
    with in_this_process(condition, condition.program) as fresh, threadpool_limits(1), warnings.catch_warnings():
        if scenario.definition.get("warnings") == "error":
            warnings.simplefilter("error")
            for category in NOT_RECORDED:
                warnings.simplefilter("ignore", category)
        measures = fresh.evaluate(replicate, results.store.panel)
    inputs = {}
    if type(condition).inputs is not Condition.inputs:
        with in_this_process(condition, _program_of_data(condition)) as fresh, threadpool_limits(1):
            inputs = fresh.inputs(replicate, results.store.panel)
    if difference := _difference(results, scenario, replicate, measures):
        warnings.warn(
            f"this replay differs from what is stored: {difference}. The code may draw random numbers that do not come "
            "from its `rng`, or read a file that has changed; or this machine or its libraries may differ.",
            Note,
            stacklevel=4,
        )
    dimensions = condition.measures()
    variables = {name: (dimensions.get(name, ()), value) for name, value in measures.items()}
    place = {key: value for key, value in condition.locate(replicate, results.store.panel).items() if value is not None}
    coordinates = {"replicate": replicate, **condition.coordinates(), **place}
    variables |= {name: (("time",), values) for name, values in inputs.items()}
    return results.arrange(xr.Dataset(variables, coordinates), scenario)


def _difference(results: Results, scenario: StoredScenario, replicate: int, measures: dict[str, Any]) -> str | None:
    """Put the first difference from what is stored in words. A store that is out of reach shows none."""
    try:
        stored = {name: array[replicate : replicate + 1][0] for name, array in recorded(results, scenario)[0].items()}
    except CoverlabError:
        return None
    if (status := stored.pop(STATUS, MISSING)) != SCORED:
        return "the replicate failed then, and has not failed now" if status == FAILED else None
    for name in sorted(stored.keys() | measures.keys()):
        if name in LATER_SCORES and np.isnan(stored.get(name, np.nan)).all():
            continue
        then, now = np.broadcast_arrays(stored.get(name, np.nan), np.asarray(measures.get(name, np.nan), float))
        if (differs := (then != now) & ~(np.isnan(then) & np.isnan(now))).any():
            return f"{name} was {then[differs][0].item()!r}, and is now {now[differs][0].item()!r}"
    return None
