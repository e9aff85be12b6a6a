"""A condition as data, for the queue and for replays. Users' code is named, with its fingerprint, and never stored."""

from typing import Any

from coverlab.studies.base import Study
from coverlab.studies.components import build
from coverlab_workers.engine.conditions import Condition
from coverlab_workers.errors import InputError, RunError
from coverlab_workers.usercode.component import UserCode
from coverlab_workers.usercode.shipping import ShippedCode

Recipe = dict[str, Any]


def recipe(condition: Condition) -> Recipe:
    fingerprints = {role: each.function.fingerprint for role, each in _user_code(condition).items()}
    return {**condition.definition(), "fingerprints": fingerprints}


def tables(recipe: Recipe) -> dict[str, dict[str, Any]]:
    """The settings of its method, and of its process if it has one."""
    found = {"method": recipe.get("method"), "process": recipe.get("source", {}).get("process")}
    return {role: table for role, table in found.items() if table}


def panel_keys(recipe: Recipe) -> list[str]:
    """The keys of the data that it reads, its own series first."""
    if "data" not in (source := recipe.get("source", {})):
        return []
    beside = [key for role in ("regressors", "covariates") for key in (source[role] or {}).values()]
    return [source["data"], *beside, *filter(None, [source["cases"]])]


def data_keys(recipe: Recipe) -> list[str]:
    """The keys of all that it needs under the store's `data/`."""
    return [*panel_keys(recipe), *recipe.get("inputs", ())]


def component(study: type[Study], role: str, given: Any) -> Any:
    """A method or a process, as that kind of study would build it."""
    return build(role, given, study._registries[role])[0]


def condition(study: type[Study], recipe: Recipe) -> Condition:
    """Users' code is left for whoever runs it to import."""
    components = {}
    for role, table in tables(recipe).items():
        if fingerprint := recipe["fingerprints"].get(role):
            table = {**table, "function": ShippedCode(table["function"], fingerprint, directory=table["directory"])}
        components[role] = component(study, role, table)
    return study._rebuild(recipe, components)


def locations(condition: Condition) -> list[tuple[str, str | None]]:
    """The reference and the directory of each piece of users' code in it."""
    return [(each.function.reference, each.directory) for each in _user_code(condition).values()]


def require_importable(conditions: list[Condition]) -> None:
    """Refuse code that a worker could not get by its name, as it is now."""
    pieces = {(role, each.name): each for one in conditions for role, each in _user_code(one).items()}
    for (role, name), code in pieces.items():
        reference = code.function.reference
        if reference == "functools:partial":
            raise InputError(
                f"{role} {name} has arguments bound to it, such as factors that are arrays or functions, and a queue "
                "holds only numbers, text, and lists of those. Pass a name and look it up, or do not detach the study."
            )
        cause = "is defined in a script, in a notebook or inside a function"
        if not reference.startswith("__main__:") and "<" not in reference:
            try:
                ShippedCode(reference, code.function.fingerprint, directory=code.directory).contents()
                continue
            except RunError:
                cause = f"is not what importing {reference} gives"
        raise InputError(
            f"{role} {name} {cause}, and a queued study's code must be importable on the workers. Give it a name at "
            'the top of a module that they have, and pass that as function = "module:name". Or run it directly.'
        )


def _user_code(condition: Condition) -> dict[str, UserCode]:
    return {role: each for role, each in condition.components().items() if isinstance(each, UserCode)}
