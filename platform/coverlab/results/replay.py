"""Running one replicate again, in this process."""

import numbers
import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from coverlab.kinds import kind_named
from coverlab.results.base import Results, labels
from coverlab.results.masked import recorded
from coverlab.studies import recipes
from coverlab.studies.base import Study
from coverlab_workers.engine.attempts import NOT_RECORDED
from coverlab_workers.engine.conditions import Condition
from coverlab_workers.errors import CoverlabError, InputError, Note, choices
from coverlab_workers.storage.rows import FAILED, LATER_SCORES, MISSING, SCORED, STATUS


def rebuild(
    results: Results,
    in_memory: Mapping[str, Condition],
    replicate: Any,
    agrees: Callable[[str], bool],
    *,
    source: Any,
    n: Any,
    method: Any,
) -> tuple[Any, Condition, int]:
    """The scenario that is meant, and its condition. `source` and `method` are labels, or the user's code again.

    Code from the store is run only if the user `agrees` to a sentence that says whose it is, and where.
    """
    results.require_replicates("replicates to replay")
    given = {"process": source, "method": method}
    study = kind_named(results.status()["kind"]).study
    code = {role: recipes.component(study, role, x) for role, x in given.items() if not isinstance(x, str | None)}
    source, method = None if "process" in code else source, None if "method" in code else method
    scenarios = results.scenarios(source=source, n=n, method=method)
    if code:
        sealed = {role: component.sealed() for role, component in code.items()}
        found = {scenario.id: condition for scenario in scenarios if (condition := _matching(study, scenario, sealed))}
        scenarios = [scenario for scenario in scenarios if scenario.id in found]
        if not scenarios:
            raise InputError(
                f"study {results.name} did not run that code: it has been edited, or is a different function."
            )
    for key in ("source", "n", "method"):
        if len(options := labels(scenarios, key)) > 1:
            raise InputError(f"say which {key} to replay. {choices('', options)}")
    scenario = scenarios[0]
    chosen = (
        found[scenario.id] if code else in_memory.get(scenario.condition) or _found(results, study, scenario, agrees)
    )
    if chosen is None:
        raise InputError(
            _older_version(results, study, scenario)
            or f"{scenario.method} on {scenario.source} has changed since study {results.name} ran, so a replay would "
            "not show what was stored. Undo the edit, or run the study again."
        )
    if not isinstance(replicate, numbers.Integral) or not 0 <= int(replicate) < scenario.replicates:
        raise InputError(f"replicate: must be a whole number from 0 to {scenario.replicates - 1}, not {replicate!r}.")
    return scenario, chosen.at(results.store.path), int(replicate)


def _older_version(results: Results, study: type[Study], scenario: Any) -> str | None:
    """Why it cannot be replayed, if its key is that of an earlier `algorithm` of its method or process."""
    tables = recipes.tables(scenario.definition)
    with suppress(InputError):
        parts = {role: _component(study, role, table, None) for role, table in tables.items()}
        for role, part in parts.items():
            for version in range(1, part.algorithm):
                then = type("Earlier", (type(part),), {"algorithm": version}).model_construct(**dict(part))  # type: ignore[attr-defined]
                if study._rebuild(scenario.definition, parts | {role: then}).key == scenario.condition:
                    return (
                        f"study {results.name} ran version {version} of the {role} {part.type}, and this coverlab has "
                        f"only version {part.algorithm}, which gives other numbers. The stored results can still be "
                        "read. To replay, run the study again, or use the coverlab that ran it."
                    )
    return None


def _found(results: Results, study: type[Study], scenario: Any, agrees: Callable[[str], bool]) -> Condition | None:
    """With the code that is here, or else with that in the store."""
    if not (keys := scenario.definition.get("sources", {}).values()):
        return _matching(study, scenario, {})
    with suppress(InputError):
        if here := _matching(study, scenario, {}):
            return here
    folders = " and ".join(str(results.store.data(key)) for key in dict.fromkeys(keys))
    name, owner = results.name, results.status()["owner"]
    said = f"the code of study {name} is not here as it ran. The store has what {owner} submitted, in {folders}."
    if not agrees(said):
        raise InputError(
            f"{said} If you trust it to run here, replay with --yes, or in Python with run_stored_code=True."
        )
    condition = recipes.condition(study, scenario.definition, results.store.path)
    condition.load()
    return condition if condition.key == scenario.condition else None


def _matching(study: type[Study], scenario: Any, code: dict[str, Any]) -> Condition | None:
    """The scenario's condition, built from the catalogue and `code`, if that gives the same key."""
    tables = recipes.tables(scenario.definition)
    for role, each in code.items():
        if role not in tables or ("function" not in tables[role] and tables[role]["type"] != each.type):
            return None
    parts = {role: _component(study, role, table, code.get(role)) for role, table in tables.items()}
    condition = study._rebuild(scenario.definition, parts)
    return condition if condition.key == scenario.condition else None


def _component(study: type[Study], role: str, table: dict[str, Any], passed: Any) -> Any:
    if passed is not None:
        # The bare function will do, though the study gave it a version or a period.
        wrapped = "function" in table and hasattr(passed, "function") and not passed._varied
        return recipes.component(study, role, {**table, "function": passed.function}) if wrapped else passed
    try:
        return recipes.component(study, role, table).sealed()
    except InputError as error:
        argument = "method" if role == "method" else "source"
        raise InputError(
            f"{table.get('function', table['type'])} cannot be imported here ({error}) From Python, pass it "
            f"again: run.replay(0, {argument}=my_function)."
        ) from None


def evaluate(results: Results, scenario: Any, condition: Condition, replicate: int) -> xr.Dataset:
    with threadpool_limits(1), warnings.catch_warnings():
        if scenario.definition.get("warnings") == "error":
            warnings.simplefilter("error")
            for category in NOT_RECORDED:
                warnings.simplefilter("ignore", category)
        inputs = condition.inputs(replicate, results.store.panel)
        found = condition.evaluate(replicate, results.store.panel)
    if difference := _difference(results, scenario, replicate, found):
        warnings.warn(
            f"this replay differs from what is stored: {difference}. The code may draw random numbers that do not come "
            "from its `rng`, or read a file that has changed; or this machine or its libraries may differ.",
            Note,
            stacklevel=4,
        )
    dimensions = condition.measures()
    variables = {name: (dimensions.get(name, ()), value) for name, value in found.items()}
    place = {key: value for key, value in condition.locate(replicate, results.store.panel).items() if value is not None}
    coordinates = {"replicate": replicate, **condition.coordinates(), **place}
    variables |= {name: (("time",), values) for name, values in inputs.items()}
    return results.arrange(xr.Dataset(variables, coordinates), scenario)


def _difference(results: Results, scenario: Any, replicate: int, found: dict[str, Any]) -> str | None:
    """The first, in words. A replay needs no store, so one that is out of reach shows none."""
    try:
        stored = {name: array[replicate : replicate + 1][0] for name, array in recorded(results, scenario)[0].items()}
    except CoverlabError:
        return None
    if (status := stored.pop(STATUS, MISSING)) != SCORED:
        return "the replicate failed then, and has not failed now" if status == FAILED else None
    for name in sorted(stored.keys() | found.keys()):
        if name in LATER_SCORES and np.isnan(stored.get(name, np.nan)).all():
            continue
        then, now = np.broadcast_arrays(stored.get(name, np.nan), np.asarray(found.get(name, np.nan), float))
        if (differs := (then != now) & ~(np.isnan(then) & np.isnan(now))).any():
            return f"{name} was {then[differs][0].item()!r}, and is now {now[differs][0].item()!r}"
    return None
