"""Finding the condition that a replay means, and building it again with the user's code."""

import numbers
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from coverlab.catalogue.studies import StoredScenario
from coverlab.kinds import kind_named
from coverlab.results.base import Results, labels
from coverlab.studies import recipes
from coverlab.studies.code import terms_of
from coverlab_workers.engine.conditions import Condition
from coverlab_workers.errors import InputError, choices
from coverlab_workers.usercode import depends
from coverlab_workers.usercode.component import UserCode
from coverlab_workers.usercode.reach import fingerprint
from coverlab_workers.usercode.sealing import Unsealed, seal

_ARGUMENTS = {"process": "source", "method": "method"}


@dataclass(frozen=True)
class Rebuilt:
    scenario: StoredScenario
    condition: Condition
    replicate: int


class Rebuilder:
    """Rebuilds a condition with the code for these `roles`. `in_memory` has those that this process has submitted.

    Code from the store is run only if the user `agrees` to a sentence that says whose it is, and where.
    """

    def __init__(
        self,
        results: Results,
        in_memory: Mapping[str, Condition],
        agrees: Callable[[str], bool],
        roles: Collection[str],
    ) -> None:
        results.require_replicates("replicates to replay")
        self._results = results
        self._in_memory = in_memory
        self._agrees = agrees
        self._roles = roles
        self._study = kind_named(results.status()["kind"]).study
        self._fingerprints: dict[str, str] = {}

    def rebuild(self, replicate: Any, *, source: Any, n: Any, method: Any = None) -> Rebuilt:
        """`source` and `method` are labels, or the user's code again."""
        given = {"process": source, "method": method}
        passed = {
            role: recipes.component(self._study, role, code)
            for role, code in given.items()
            if not isinstance(code, str | None)
        }
        wanted = {_ARGUMENTS[role]: label for role, label in given.items() if role not in passed}
        scenario = self._choose(self._results.scenarios(n=n, **wanted), passed)
        if passed:
            condition = self._with_code_here(scenario, passed)
        else:
            condition = self._in_memory.get(scenario.condition) or self._with_any_code(scenario)
        if condition is None:
            raise InputError(
                self._older_version(scenario)
                or f"{scenario.method} on {scenario.source} has changed since study {self._results.name} ran, so a "
                "replay would not show what was stored. Undo the edit, or run the study again."
            )
        if not isinstance(replicate, numbers.Integral) or not 0 <= int(replicate) < scenario.replicates:
            last = scenario.replicates - 1
            raise InputError(f"replicate: must be a whole number from 0 to {last}, not {replicate!r}.")
        return Rebuilt(scenario, condition.at(self._results.store.path), int(replicate))

    def _choose(self, scenarios: list[StoredScenario], passed: dict[str, Any]) -> StoredScenario:
        for role, component in passed.items():
            scenarios = [scenario for scenario in scenarios if self._ran(scenario.definition, role, component)]
        if not scenarios:
            raise InputError(
                f"study {self._results.name} did not run that code: it has been edited, or is a different function."
            )
        for key in ("source", "n", "method") if "method" in self._roles else ("source", "n"):
            if len(options := labels(scenarios, key)) > 1:
                raise InputError(f"say which {key} to replay. {choices('', options)}")
        return scenarios[0]

    def _ran(self, recipe: recipes.Recipe, role: str, passed: Any) -> bool:
        """Tell whether a condition has that method or process."""
        if not (table := recipes.tables(recipe).get(role)):
            return False
        if not isinstance(passed, UserCode):
            return (
                "function" not in table and recipes.component(self._study, role, table).identity() == passed.identity()
            )
        arguments = table.get("arguments", {})
        if passed._varied and passed._passed() != arguments:
            return False
        streams = recipes.program(recipe, self._results.store.path).terms.streams
        if (key := f"{role} {arguments}") not in self._fingerprints:
            self._fingerprints[key] = fingerprint(passed._target(), arguments, streams)
        return self._fingerprints[key] == recipe["fingerprints"].get(role)

    def _with_any_code(self, scenario: StoredScenario) -> Condition | None:
        """Use the code that is here, or else that in the store."""
        if not (keys := scenario.definition.get("sources", {}).values()):
            return self._with_code_here(scenario, {})
        with suppress(InputError):
            if here := self._with_code_here(scenario, {}):
                return here
        results = self._results
        folders = " and ".join(str(results.store.data(key)) for key in dict.fromkeys(keys))
        name = results.name
        owner = results.status()["owner"]
        said = f"the code of study {name} is not here as it ran. The store has what {owner} submitted, in {folders}."
        if not self._agrees(said):
            raise InputError(
                f"{said} If you trust it to run here, replay with --yes, or in Python with run_stored_code=True."
            )
        condition = recipes.condition(self._study, scenario.definition, results.store.path)
        return condition if condition.key == scenario.condition else None

    def _with_code_here(self, scenario: StoredScenario, passed: dict[str, Any]) -> Condition | None:
        """Build the condition from the catalogue and what was `passed`. Gives None if that has another key."""
        recipe = scenario.definition
        components = recipes.components(self._study, recipe, self._results.store.path)
        unsealed = {}
        for role, table in recipes.tables(recipe).items():
            if role in self._roles and isinstance(components[role], UserCode):
                # The bare function will do, though the study gave it a version or a period.
                function = passed[role].function if role in passed else table["function"]
                unsealed[role] = recipes.component(self._study, role, {**table, "function": function})
        condition = self._study._rebuild(recipe, components | self._sealed(recipe, unsealed))
        return condition if condition.key == scenario.condition else None

    def _sealed(self, recipe: recipes.Recipe, unsealed: dict[str, Any]) -> dict[str, Any]:
        if not unsealed:
            return {}
        program = recipes.program(recipe, self._results.store.path)
        files = depends.read(program.terms.depends)
        terms = terms_of(program.terms.streams, program.terms.common, files, program.terms.edition)
        pieces = [Unsealed(code, recipes.factors(recipe, role), _ARGUMENTS[role]) for role, code in unsealed.items()]
        try:
            return dict(zip(unsealed, seal(pieces, terms, files, program.imports), strict=True))
        except InputError as error:
            argument, _, cause = str(error).partition(": ")
            role = next((role for role in unsealed if _ARGUMENTS[role] == argument), None)
            if role is None:
                raise
            raise InputError(
                f"{recipes.tables(recipe)[role]['function']} cannot be imported here ({cause}) From Python, pass it "
                f"again: run.replay(0, {argument}=my_function)."
            ) from None

    def _older_version(self, scenario: StoredScenario) -> str | None:
        """Say why it cannot be replayed, if its key is that of an earlier `algorithm` of its method or process."""
        parts = recipes.components(self._study, scenario.definition, self._results.store.path)
        for role, part in parts.items():
            for version in range(1, part.algorithm):
                then = type("Earlier", (type(part),), {"algorithm": version}).model_construct(**dict(part))  # type: ignore[attr-defined]
                if self._study._rebuild(scenario.definition, parts | {role: then}).key == scenario.condition:
                    return (
                        f"study {self._results.name} ran version {version} of the {role} {part.type}, and this "
                        f"coverlab has only version {part.algorithm}, which gives other numbers. The stored results "
                        "can still be read. To replay, run the study again, or use the coverlab that ran it."
                    )
        return None
