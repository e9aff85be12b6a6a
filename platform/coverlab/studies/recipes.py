"""A condition as data, for the queue and for replays. Users' code is named, with its fingerprint."""

from collections.abc import Mapping
from typing import Any

from coverlab.studies.base import Study
from coverlab.studies.components import build
from coverlab_workers.engine.conditions import Condition
from coverlab_workers.errors import InputError, RunError
from coverlab_workers.storage.paths import StorePath
from coverlab_workers.storage.sources import StoredSource
from coverlab_workers.usercode.component import UserCode
from coverlab_workers.usercode.modules import Module
from coverlab_workers.usercode.shipping import ShippedCode, own_modules

Recipe = dict[str, Any]
Location = tuple[str, str | None]
"""The reference and the directory of a piece of users' code."""


def recipe(condition: Condition, sources: Mapping[Location, str] | None = None) -> Recipe:
    """`sources` has the keys of the user's modules in the store."""
    codes = _user_code(condition)
    stored = {
        role: each.function.source.key if each.function.source else (sources or {}).get(_location(each))
        for role, each in codes.items()
    }
    kept = {"sources": {role: key for role, key in stored.items() if key}} if any(stored.values()) else {}
    return {
        **condition.definition(),
        "fingerprints": {role: x.function.fingerprint for role, x in codes.items()},
        **kept,
    }


def tables(recipe: Recipe) -> dict[str, dict[str, Any]]:
    """The settings of its method, and of its process if it has one."""
    found = {"method": recipe.get("method"), "process": recipe.get("source", {}).get("process")}
    return {role: table for role, table in found.items() if table}


def panel_keys(recipe: Recipe) -> list[str]:
    """The keys of the data that it reads, its own series first."""
    if "data" not in (source := recipe.get("source", {})):
        return []
    beside = [key for role in ("regressors", "covariates", "second") for key in (source.get(role) or {}).values()]
    return [source["data"], *beside, *filter(None, [source["cases"], source.get("stored")])]


def data_keys(recipe: Recipe) -> list[str]:
    """The keys of all that it needs under the store's `data/`."""
    return [*panel_keys(recipe), *recipe.get("inputs", ()), *recipe.get("sources", {}).values()]


def folders(scenarios: list[Any]) -> set[str]:
    """The folders of the store that these rows of the catalogue use."""
    return {f"conditions/{each.condition}" for each in scenarios} | {
        f"data/{key}" for each in scenarios for key in data_keys(each.definition)
    }


def component(study: type[Study], role: str, given: Any) -> Any:
    """A method or a process, as that kind of study would build it."""
    return build(role, given, study._registries[role])[0]


def condition(study: type[Study], recipe: Recipe, store: StorePath) -> Condition:
    """Users' code is left for whoever runs it to import."""
    components = {}
    for role, table in tables(recipe).items():
        if fingerprint := recipe["fingerprints"].get(role):
            source = (key := recipe.get("sources", {}).get(role)) and StoredSource(store, key)
            table = {**table, "function": ShippedCode(table["function"], fingerprint, None, table["directory"], source)}
        components[role] = component(study, role, table)
    return study._rebuild(recipe, components)


def locations(condition: Condition) -> list[Location]:
    return list(map(_location, _user_code(condition).values()))


def modules(conditions: list[Condition]) -> dict[Location, dict[str, Module]]:
    """The user's modules that each piece of her code needs. Refuses code that a worker could not get by its name."""
    found: dict[Location, dict[str, Module]] = {}
    checked = set()
    pieces = {(role, each.name): each for one in conditions for role, each in _user_code(one).items()}
    for (role, name), code in pieces.items():
        reference = code.function.reference
        if (identity := (_location(code), code.function.fingerprint)) in checked:
            continue
        checked.add(identity)
        if reference == "functools:partial":
            raise InputError(
                f"{role} {name} has arguments bound to it, such as factors that are arrays or functions, and a queue "
                "holds only numbers, text, and lists of those. Pass a name and look it up, or do not detach the study."
            )
        cause = "is defined in a script, in a notebook or inside a function"
        if not reference.startswith("__main__:") and "<" not in reference:
            try:
                found[_location(code)] = own_modules(code.function, code.directory)
                continue
            except RunError:
                cause = f"is not what importing {reference} gives"
        raise InputError(
            f"{role} {name} {cause}, and a queued study's code must be importable on the workers. Give it a name at "
            'the top of a module, and pass that as function = "module:name". Or run it directly.'
        )
    return found


def _location(code: UserCode) -> Location:
    return code.function.reference, code.directory


def _user_code(condition: Condition) -> dict[str, UserCode]:
    return {role: each for role, each in condition.components().items() if isinstance(each, UserCode)}
