"""A study as the catalogue has it, with all that a bundle needs to know of its submission."""

import json
import os
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from coverlab.catalogue import studies
from coverlab.catalogue.query import query
from coverlab.catalogue.studies import StoredScenario
from coverlab.results.base import Results
from coverlab.studies import provenance, recipes
from coverlab.studies.base import ROLES
from coverlab.studies.provenance import Part, Provenance
from coverlab_workers.engine.versions import installed
from coverlab_workers.errors import InputError, note
from coverlab_workers.usercode.loading import Loader
from coverlab_workers.usercode.modules import Module
from coverlab_workers.usercode.program import Program
from coverlab_workers.usercode.reach import fingerprint

RUN_AGAIN = "run the study again, which reuses every replicate that still holds"


@dataclass(frozen=True)
class Submitted:
    """`time` is that of its last submission. Unless it `is_recorded`, its provenance has been pieced together."""

    results: Results
    specification: dict[str, Any]
    scenarios: list[StoredScenario]
    versions: dict[str, str]
    time: str
    provenance: Provenance
    is_recorded: bool

    @classmethod
    def of(cls, results: Results) -> "Submitted":
        """Read a study. Raises `InputError` if it is unfinished, or its code cannot be had as text."""
        studies.mark_abandoned(results.database)
        status = results.status()
        scenarios = results.scenarios()
        _require_finished(status, scenarios, results)
        row = query(results.database, "SELECT specification, versions FROM studies WHERE name = ?", [results.name])
        specification, versions = map(json.loads, row.iloc[0])
        with results.database.reading() as connection:
            recorded = studies.provenance(connection, results.name)
        if recorded:
            origin = Provenance.from_json(recorded)
        else:
            origin = _pieced_together(results, specification, scenarios, versions)
        if origin.obstacle:
            raise InputError(
                f"the code of study {results.name} cannot be had as text: {origin.obstacle}. Define that at the top "
                "of a module of its own (a .py file), import it from there, and submit the study again. Name any file "
                "that the module reads in the study's `depends`."
            )
        return cls(results, specification, scenarios, versions, status["submitted"], origin, bool(recorded))

    @property
    def name(self) -> str:
        return self.results.name

    @property
    def has_code(self) -> bool:
        return any(part.function for parts in self.provenance.parts.values() for part in parts)

    @property
    def streams(self) -> int:
        """A study that was recorded without the key had the first."""
        return self.specification.get("streams", 1 if self.has_code else 2)

    @property
    def program(self) -> Program | None:
        with_code = (scenario.definition for scenario in self.scenarios if scenario.definition.get("fingerprints"))
        return next((recipes.program(definition, self.results.store.path) for definition in with_code), None)


def _require_finished(status: dict[str, Any], scenarios: list[StoredScenario], results: Results) -> None:
    """A study that has failed is finished if the cause is that all the replicates of some condition have failed."""
    state = status["state"]
    has_only_failures = state == studies.FAILED and results.has_replicates and any(row.failures for row in scenarios)
    if (state == studies.DONE or has_only_failures) and all(
        row.replicates_done >= row.replicates_planned for row in scenarios
    ):
        return
    cure = "Wait for it to end." if state in studies.UNFINISHED else "Run it again, to its end."
    raise InputError(
        f"study {results.name} is not finished: its state is {state}, with {status['replicates_done']:,} of "
        f"{status['replicates_planned']:,} replicates. {cure}"
    )


def _pieced_together(
    results: Results, specification: dict[str, Any], scenarios: list[StoredScenario], versions: dict[str, str]
) -> Provenance:
    """Find the provenance of a study of an earlier release. Its code is in the store, or else must be on the disk."""
    parts = {
        key: [_part(key, table, scenarios) for table in specification[key]] for key in ROLES if key in specification
    }
    tables = [table for key in parts for table in specification[key]]
    named = {key: value for key, value in specification.items() if isinstance(value, str) and key != "name"}
    functions = {key: value for key, value in named.items() if ":" in value and " " not in value}
    references = [*(table["function"] for table in tables if "function" in table), *functions.values()]
    for reference in references:
        if "<" in reference or reference.startswith(("__main__:", "functools:")):
            raise InputError(
                f"an earlier release ran study {results.name}, and kept no text of {reference}. Run its script or "
                "notebook again, which reuses the stored replicates. Then make the bundle."
            )
    stored = _stored_modules(results, scenarios)
    pieces = [
        (table, part)
        for key in parts
        for table, part in zip(specification[key], parts[key], strict=True)
        if part.function
    ]
    for table, part in pieces:
        if table["function"].partition(":")[0] not in stored:
            _require_unedited(results.name, table, part, specification.get("streams", 1), versions)
    folders = list(dict.fromkeys(table["directory"] for table in tables if table.get("directory")))
    names = [reference.partition(":")[0] for reference in references]
    modules = provenance.sources([*names, *stored], stored, folders)
    return Provenance(os.getcwd(), folders, parts, functions, modules)


def _part(key: str, table: dict[str, Any], scenarios: list[StoredScenario]) -> Part:
    """Find a component among the scenarios: by its label, or if it is a step, by its function."""
    role = "process" if ROLES[key] == "process" else "method"
    column = "source" if role == "process" else "method"
    for scenario in scenarios:
        if key == "steps":
            is_same = (
                "function" in table and (scenario.definition.get("method") or {}).get("function") == table["function"]
            )
        else:
            is_same = getattr(scenario, column) == table["label"]
        if is_same:
            code = scenario.definition.get("fingerprints", {}).get(role)
            return Part(scenario.varied[column], table.get("function"), fingerprint=code)
    return Part(function=table.get("function"))


def _stored_modules(results: Results, scenarios: list[StoredScenario]) -> dict[str, Module]:
    modules: dict[str, Module] = {}
    queued = {str(row.definition["sources"]): row.definition for row in scenarios if row.definition.get("sources")}
    for definition in queued.values():
        program = recipes.program(definition, results.store.path)
        assert program.source is not None
        for texts in program.source.parcel(len(program.imports)).texts:
            modules |= texts
    return modules


def _require_unedited(name: str, table: dict[str, Any], part: Part, streams: int, versions: dict[str, str]) -> None:
    reference = table["function"]
    loader = Loader()
    try:
        target = loader.load(reference, table.get("directory"))
    except InputError as error:
        raise InputError(f"the code of study {name} is no longer where it was: {error} Put it back.") from None
    with loader.inside(reference, table.get("directory")):
        if fingerprint(target, table.get("arguments", {}), streams) == part.fingerprint:
            return
    with suppress(KeyError):
        if any(installed(library) != versions[library] for library in ("python", "numpy", "scipy", "pandas")):
            note(f"libraries have changed since study {name} ran, so an edit to {reference} cannot be ruled out.")
            return
    raise InputError(
        f"{reference} has been edited since study {name} ran, and the earlier release that ran it kept no text. Undo "
        f"the edit, or {RUN_AGAIN}."
    )
