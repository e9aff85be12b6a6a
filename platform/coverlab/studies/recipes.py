"""A condition as data, for the queue and for replays. Users' code is named, with its fingerprint."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any, Protocol

from coverlab.studies.base import Study
from coverlab.studies.components import build
from coverlab_workers.engine.conditions import Condition
from coverlab_workers.engine.summaries import Design
from coverlab_workers.hashing import digest
from coverlab_workers.storage.paths import StorePath
from coverlab_workers.storage.sources import StoredParcel
from coverlab_workers.usercode.program import Import, Program, ShippedCode, Terms
from coverlab_workers.usercode.r.function import RSources

Recipe = dict[str, Any]


class Stored(Protocol):
    """A scenario in the catalogue."""

    @property
    def condition(self) -> str: ...

    @property
    def definition(self) -> Recipe: ...


def recipe(condition: Condition, sources: Mapping[str, str] | None = None) -> Recipe:
    """Describe a condition. `sources` has the keys of the user's modules and files in the store."""
    codes = {role: component.function for role, component in condition.user_code().items()}
    made = {**condition.definition(), "fingerprints": {role: code.fingerprint for role, code in codes.items()}}
    if program := condition.program:
        made["program"] = {
            "key": program.key,
            **asdict(program.terms),
            "imports": list(map(asdict, program.imports)),
            "directory": program.directory,
            "factors": {role: dict(code.factors) for role, code in codes.items()},
        }
        if program.r:
            made["program"]["r"] = asdict(program.r)
        if keys := program.source.keys if program.source else sources:
            made["sources"] = dict(keys)
    return made


def tables(recipe: Recipe) -> dict[str, dict[str, Any]]:
    """Give the settings of its method, and of its process if it has one."""
    found = {"method": recipe.get("method"), "process": recipe.get("source", {}).get("process")}
    return {role: table for role, table in found.items() if table}


def panel_keys(recipe: Recipe) -> list[str]:
    """List the keys of the data that it reads, its own series first."""
    if "data" not in (source := recipe.get("source", {})):
        return []
    beside = [key for role in ("regressors", "covariates", "second") for key in (source.get(role) or {}).values()]
    return [source["data"], *beside, *filter(None, [source["cases"], source.get("stored")])]


def data_keys(recipe: Recipe) -> list[str]:
    """List the keys of all that it needs under the store's `data/`."""
    return [*panel_keys(recipe), *recipe.get("inputs", ()), *recipe.get("sources", {}).values()]


def folders(scenarios: Sequence[Stored]) -> set[str]:
    """Name the folders of the store that these rows of the catalogue use."""
    return {f"conditions/{each.condition}" for each in scenarios} | {
        f"data/{key}" for each in scenarios for key in data_keys(each.definition)
    }


def design(stored: dict[str, Any]) -> Design:
    """Give a scenario's design from the catalogue's JSON, which has lists for its tuples."""
    tuples: dict[str, Any] = {key: tuple(stored[key]) for key in ("scores", "horizons")}
    return Design(**stored | tuples)


def component(study: type[Study], role: str, given: Any) -> Any:
    """Build a method or a process, as that kind of study would."""
    return build(role, given, study._registries[role])[0]


def components(study: type[Study], recipe: Recipe, store: StorePath) -> dict[str, Any]:
    """Give its method and its process, by role. Users' code is left for whoever runs it to import."""
    made = {}
    shared = program(recipe, store)
    for role, table in tables(recipe).items():
        if fingerprint := recipe["fingerprints"].get(role):
            code = ShippedCode(table["function"], fingerprint, shared, factors=factors(recipe, role))
            table = {**table, "function": code}
        made[role] = component(study, role, table)
    return made


def condition(study: type[Study], recipe: Recipe, store: StorePath) -> Condition:
    return study._rebuild(recipe, components(study, recipe, store))


def factors(recipe: Recipe, role: str) -> dict[str, Any]:
    """Give the factors that count in the stream of its method or its process."""
    return recipe.get("program", {}).get("factors", {}).get(role, {})


def program(recipe: Recipe, store: StorePath) -> Program:
    """Give the program of its code, as a worker gets that from the store."""
    if "program" not in recipe:
        return _older_program(recipe, store)
    fields = recipe["program"]
    terms = Terms(fields["streams"], tuple(fields["common"]), fields["depends"], fields["edition"])
    imports = tuple(Import(**entry) for entry in fields["imports"])
    source = StoredParcel(store, recipe.get("sources", {}))
    in_r = RSources.from_json(fields["r"]) if "r" in fields else None
    return Program(fields["key"], terms, imports, fields["directory"], source, r=in_r)


def _older_program(recipe: Recipe, store: StorePath) -> Program:
    """Catalogues of revisions 1 and 2 have the first streams, and keep the modules of each role apart."""
    code = {role: table for role, table in tables(recipe).items() if role in recipe["fingerprints"]}
    imports = tuple(
        Import(table["function"].partition(":")[0], table["directory"], reference=table["function"])
        for table in code.values()
    )
    sources = recipe.get("sources", {})
    keys = {str(number): sources[role] for number, role in enumerate(code) if role in sources}
    key = digest([list(map(asdict, imports)), keys, recipe["fingerprints"]])
    return Program(key, Terms(), imports, None, StoredParcel(store, keys))
