"""A condition as data, for the queue and for replays. Users' code is named, with its fingerprint, and never stored."""

from typing import Any

from coverlab.studies.components import build
from coverlab_workers.composed import Composed
from coverlab_workers.conditions import Condition
from coverlab_workers.errors import InputError, RunError
from coverlab_workers.intervals import IntervalCondition
from coverlab_workers.sources import Observed, Simulated
from coverlab_workers.trials import InferenceCondition
from coverlab_workers.usercode.component import UserCode
from coverlab_workers.usercode.shipping import Parcel

Recipe = dict[str, Any]


def recipe(condition: Condition) -> Recipe:
    fingerprints = {role: each.function.fingerprint for role, each in _user_code(condition).items()}
    return {**condition.definition(), "fingerprints": fingerprints}


def tables(recipe: Recipe) -> dict[str, dict[str, Any]]:
    """Of its method, and of its process if it has one."""
    found = {"method": recipe["method"], "process": recipe["source"].get("process")}
    return {role: table for role, table in found.items() if table}


def panel_keys(recipe: Recipe) -> list[str]:
    """Of the data that it reads, its own series first."""
    if "data" not in (source := recipe.get("source", {})):
        return []
    beside = [key for role in ("regressors", "covariates") for key in (source[role] or {}).values()]
    return [source["data"], *beside, *filter(None, [source["cases"]])]


def component(recipe: Recipe, role: str, given: Any) -> Any:
    """As the recipe's kind of study would build it."""
    return build(role, given, inference=role == "method" and "truth" in recipe)[0]


def condition(recipe: Recipe, parts: dict[str, Any] | None = None) -> Composed:
    """`parts` are its method and process. By default users' code is left for whoever runs it to import."""
    parts = parts or {role: _unopened(role, table, recipe) for role, table in tables(recipe).items()}
    given, levels, seed = recipe["source"], tuple(recipe["levels"]), recipe["seed"]
    source = Simulated(parts["process"], given["n"], given["futures"]) if "process" in parts else Observed(**given)
    if "truth" in recipe:
        assert isinstance(source, Simulated)
        return InferenceCondition(source, parts["method"], levels, seed, recipe["truth"])
    return IntervalCondition(source, parts["method"], tuple(recipe["horizons"]), levels, seed, recipe.get("threshold"))


def _unopened(role: str, table: dict[str, Any], recipe: Recipe) -> Any:
    if fingerprint := recipe["fingerprints"].get(role):
        table = {**table, "function": Parcel(table["function"], fingerprint, directory=table["directory"])}
    return component(recipe, role, table)


def whereabouts(condition: Condition) -> list[tuple[str, str | None]]:
    """The reference and the directory of each piece of users' code in it."""
    return [(each.function.reference, each.directory) for each in _user_code(condition).values()]


def require_importable(conditions: list[Condition]) -> None:
    """Refuse code that a worker could not get by its name, as it is now."""
    pieces = {(role, each.name): each for one in conditions for role, each in _user_code(one).items()}
    for (role, name), code in pieces.items():
        reference = code.function.reference
        cause = "is defined in a script, in a notebook or inside a function"
        if not reference.startswith("__main__:") and "<" not in reference:
            try:
                Parcel(reference, code.function.fingerprint, directory=code.directory).contents()
                continue
            except RunError:
                cause = f"is not what importing {reference} gives"
        raise InputError(
            f"{role} {name} {cause}, and a queued study's code must be importable on the workers. Give it a name at "
            'the top of a module that they have, and pass that as function = "module:name". Or run it unqueued.'
        )


def _user_code(condition: Condition) -> dict[str, UserCode]:
    parts = condition.components() if isinstance(condition, Composed) else {}
    return {role: each for role, each in parts.items() if isinstance(each, UserCode)}
