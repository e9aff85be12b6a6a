"""Searches in experiments: over any numeric argument of a generator or a method."""

import inspect
from collections import defaultdict
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import sqlalchemy as sa

from coverlab.catalogue import tables
from coverlab.catalogue.studies import StoredScenario
from coverlab.kinds.experiment.searchable import takes_any
from coverlab.kinds.experiment.tables import experiment_result
from coverlab.scheduling.job import Inquiry
from coverlab.scheduling.searching import Reading, SearchingJob
from coverlab.scheduling.visits import METHOD, SOURCE, Identity, Slot, Template
from coverlab.studies.base import Scenario
from coverlab.studies.data import Cubes
from coverlab.studies.search import note_replaced, refuse_listed
from coverlab_workers.engine.conditions import Condition
from coverlab_workers.engine.interpreters import close_idle
from coverlab_workers.errors import InputError, choices, listed
from coverlab_workers.experiments.scores import MEASURES, SHARES, WITH_LEVEL
from coverlab_workers.kinds.truths import Truths, evaluate_truths
from coverlab_workers.usercode.function import Function
from coverlab_workers.usercode.program import ShippedCode
from coverlab_workers.usercode.r.component import R

if TYPE_CHECKING:
    from coverlab.kinds.experiment.study import Experiment

_BY_NAME = (inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.KEYWORD_ONLY)


class ExperimentSearches(SearchingJob):
    # What the first stage has asked of the functions that give the truth.
    _first_truths: tuple[Truths, ...] = ()

    def first_stage(self, study: Any, cubes: Cubes, /) -> list[Scenario]:
        scenarios = super().first_stage(study, cubes)
        if not (inquiry := self.inquiry(scenarios)):
            return scenarios
        self._first_truths = tuple(self._truths(scenarios))
        try:
            return inquiry.complete(inquiry.call())
        finally:
            close_idle()

    def later_code(self) -> list[Condition]:
        return list(self._first_truths)

    def inquiry(self, scenarios: list[Scenario]) -> Inquiry | None:
        """Ask for the truth at each new point, if it is a function of a searched factor."""
        if not (truths := self._truths(scenarios)):
            return None

        def complete(results: list[list[Any]]) -> list[Scenario]:
            values: dict[str, dict[str, Any]] = defaultdict(dict)
            for asked, result in zip(truths, results, strict=True):
                for generator, value in zip(asked.generators, result, strict=True):
                    values[generator.name][asked.name] = value
            return [
                replace(scenario, condition=replace(scenario.condition, **values[_generator(scenario).name]))  # type: ignore[type-var]
                for scenario in scenarios
            ]

        return Inquiry(partial(evaluate_truths, truths, self.backend.store, self.run_options.time_limit), complete)

    def _truths(self, scenarios: list[Scenario]) -> list[Truths]:
        generators: dict[str, dict[str, Function]] = defaultdict(dict)
        functions = {}
        for scenario in scenarios:
            for key, code in scenario.visit["code"].items() if scenario.visit else ():
                generator = _generator(scenario)
                generators[key][generator.name] = generator
                functions[key] = code
        seed = self.specification["seed"]
        asked = []
        for key, some in generators.items():
            program = next(iter(some.values())).function.program
            code = functions[key]
            # A queued study's functions are found by their names.
            position = code["position"] if program.origin else None
            shipped = ShippedCode(code["reference"], code["fingerprint"], program, position)
            function = Function(function=shipped, directory=code["directory"], label=code["reference"])
            asked.append(Truths(key, function, tuple(some.values()), seed))
        return asked

    def _templates(self, study: "Experiment") -> list[Template]:
        self._check_row(study)
        middle = self.space.named(self.space.nearest([0.5] * len(self.space.factors)))
        templates: list[Template] = []
        for generator in study.generate:
            for method in study.methods:
                functions = {SOURCE: generator, METHOD: method}
                slots = {name: _slot(name, functions) for name in middle}
                for name, slot in slots.items():
                    functions[slot.role] = self._with_arguments(slot.role, functions[slot.role], {name: middle[name]})
                pair = {"generate": (functions[SOURCE],), "methods": (functions[METHOD],)}
                (scenario,) = study.model_copy(update=pair)._scenarios()
                of_data = [name for name, slot in slots.items() if slot.role == SOURCE]
                code = {
                    key: _described(function)
                    for key, function in study._sealed_later.items()
                    if takes_any(function._target(), of_data)
                }
                shares_numbers = any(slot.role == METHOD or name in study.common for name, slot in slots.items())
                identity = Identity(len(templates), generator.name, method.name, shares_numbers)
                templates.append(Template(scenario, identity, generator.name, slots, code))
        return templates

    def _check_row(self, study: "Experiment") -> None:
        search = self._search
        if search.measure not in MEASURES:
            raise InputError(
                f"search: an experiment has no measure {search.measure!r}. {choices(search.measure, MEASURES)}"
            )
        if search.horizon is not None:
            raise InputError("search: an experiment has no horizons. Remove `horizon`.")
        if search.measure in WITH_LEVEL or search.level is not None:
            search.chosen("level", study.levels)

    def _changed(self, template: Template, role: str, component: Any, values: dict[str, float]) -> Function:
        return self._with_arguments(role, component, values)

    def _with_arguments(self, role: str, function: Function, values: dict[str, float]) -> Function:
        """Give a sealed function those arguments. A generator's count in its stream, unless they are `common`."""
        code = function.function
        if role == SOURCE:
            in_stream = {name: value for name, value in values.items() if name not in self.specification["common"]}
            code = replace(code, factors={**code.factors, **in_stream})
        literals = {name: text for name, text in function.literals.items() if name not in values}
        return function.model_copy(
            update={"function": code, "arguments": function.arguments | values, "literals": literals}
        )

    def _readings(self, connection: sa.Connection, rows: list[StoredScenario]) -> dict[int, Reading]:
        search = self._search
        table = experiment_result
        ours = sa.select(*table.c["scenario", "target", "replicates", "estimate", "mcse"]).join(tables.scenario)
        ours = ours.where(tables.scenario.c.study == self.name, table.c.measure == search.measure)
        if search.level is not None:
            ours = ours.where(table.c.level.is_(None) | (table.c.level == search.level))
        # A condition with only failures has no targets.
        results = [row for row in connection.execute(ours) if row.target is not None]
        searches = {row.id: Identity.of(row.definition["visit"]) for row in rows}
        targets = defaultdict(set)
        for row in results:
            targets[searches[row.scenario]].add(row.target)
        if not results and any(row.finished and row.failures < row.summarised for row in rows):
            raise self._not_given(connection)
        self._check_targets(list(targets.values()))
        chosen = [row for row in results if search.target in (None, row.target)]
        return {row.scenario: Reading(row.replicates, row.estimate, row.mcse) for row in chosen}

    def _check_targets(self, targets: list[set[str]]) -> None:
        """Require that each search means one target. They are known only from results."""
        search = self._search
        known = sorted(set().union(*targets))
        if search.target is None and any(len(some) > 1 for some in targets):
            raise InputError(f"search: say which `target` its {search.measure} is of. {choices('', known)}")
        if search.target is not None and known and search.target not in known:
            raise InputError(
                f"search: no method gives a {search.measure} for the target {search.target!r}. "
                f"{choices(search.target, known)}"
            )

    def _not_given(self, connection: sa.Connection) -> InputError:
        given = sa.select(experiment_result.c.measure).distinct().join(tables.scenario)
        names = set(connection.scalars(given.where(tables.scenario.c.study == self.name)))
        return InputError(
            f"search: the methods' outputs give no {self._search.measure}, but only "
            f"{listed([name for name in MEASURES if name in names], len(MEASURES))}. A rejection rate needs a test, a "
            "coverage needs limits and a truth, and the share of a True or False output is its mean."
        )

    def _trials(self) -> int | None:
        return 1 if self._search.measure in SHARES else None


def _generator(scenario: Scenario) -> Function:
    generator = scenario.condition.components()["process"]
    assert isinstance(generator, Function)
    return generator


def _described(function: Any) -> dict[str, Any]:
    """Describe sealed code as JSON."""
    code = {name: getattr(function.function, name) for name in ("reference", "fingerprint", "position")}
    return code | {"directory": function.directory}


def _slot(name: str, functions: dict[str, Function]) -> Slot:
    """Give a factor to the generator if that takes it, and otherwise to the method."""
    for function in functions.values():
        if name in function._varied:
            refuse_listed(name, function.name)
    arguments = {role: _arguments(role, function) for role, function in functions.items()}
    named = [role for role in functions if name in arguments[role]]
    takers = [role for role in functions if role in named or _takes_all(functions[role])]
    if not takers or name == "rng":
        known = dict.fromkeys([*arguments[SOURCE], *arguments[METHOD]])
        raise InputError(
            f"search: neither {functions[SOURCE].name} nor {functions[METHOD].name} has an argument {name!r}. "
            f"{choices(name, known)}"
        )
    if name in functions[takers[0]].arguments:
        note_replaced(name, functions[takers[0]].arguments[name])
    return Slot(takers[0], name)


def _arguments(role: str, function: Function) -> list[str]:
    """Name the arguments that can be factors. A method's first one is its data."""
    if isinstance(function, R):
        return function._target().factor_names(is_method=role == METHOD)
    parameters = _parameters(function)[role == METHOD :]
    reserved = ("rng", "levels") if role == METHOD else ("rng",)
    return [parameter.name for parameter in parameters if parameter.kind in _BY_NAME and parameter.name not in reserved]


def _takes_all(function: Function) -> bool:
    if isinstance(function, R):
        return function._target().takes_any_factor
    return any(parameter.kind == parameter.VAR_KEYWORD for parameter in _parameters(function))


def _parameters(function: Function) -> list[inspect.Parameter]:
    try:
        return list(inspect.signature(function._target()).parameters.values())
    except ValueError:  # compiled code need not say what it takes
        return []
