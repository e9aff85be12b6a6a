"""Searches in coverage studies: over `n`, and the numeric parameters of a process or a method."""

import typing
from typing import TYPE_CHECKING, Any

import sqlalchemy as sa

from coverlab.catalogue import tables
from coverlab.catalogue.studies import StoredScenario
from coverlab.kinds.coverage.tables import episode_result, interval_result, region_result
from coverlab.scheduling.searching import Reading, SearchingJob
from coverlab.scheduling.visits import LENGTH, METHOD, SOURCE, Identity, Slot, Template, with_values
from coverlab.studies import recipes
from coverlab.studies.search import note_replaced, refuse_listed
from coverlab_workers import limits
from coverlab_workers.errors import InputError, choices
from coverlab_workers.spec import Component, as_table
from coverlab_workers.usercode.component import UserCode, has_new_streams

if TYPE_CHECKING:
    from coverlab.kinds.coverage.study import CoverageStudy

# Each replicate gives these as a share of its futures, or as a share of only some of them.
_SHARES_OF_ALL = ("coverage", "below", "above", "path_coverage")
_SHARES_OF_SOME = ("episode_coverage", "calm_coverage", "hit_rate", "false_alarm_rate")


class CoverageSearches(SearchingJob):
    def _templates(self, study: "CoverageStudy") -> list[Template]:
        search = self._search
        if search.target is not None:
            raise InputError("search: only an experiment has targets. Remove `target`.")
        search.chosen("horizon", study.horizons)
        search.chosen("level", study.levels)
        if LENGTH in search.over:
            study = study.model_copy(update={"n": (self._least_length(study),)})
        scenarios = study._scenarios()
        measures = _measures(is_joint=study.processes[0].joint, has_episodes=study.threshold is not None)
        if search.measure not in measures:
            raise InputError(
                f"search: the study has no measure {search.measure!r}. {choices(search.measure, measures)}"
            )
        processes = {process.name: process for process in study.processes}
        methods = {method.name: method for method in study.methods}
        templates = []
        for number, scenario in enumerate(scenarios):
            components = {SOURCE: processes[scenario.source], METHOD: methods[scenario.method]}
            source = with_values(scenario.source, {LENGTH: scenario.n} if len(study.n) > 1 else {})
            slots = {name: _slot(name, components) for name in search.over}
            if len(set(slots.values())) < len(slots):
                raise InputError("search: two of its factors are the same parameter. Keep one.")
            is_common = has_new_streams(components[SOURCE]) and LENGTH in study.common
            shares_numbers = any(slot.role == METHOD or is_common for slot in slots.values())
            identity = Identity(number, source, scenario.method, shares_numbers)
            templates.append(Template(scenario, identity, scenario.source, slots))
        return templates

    def _least_length(self, study: "CoverageStudy") -> int:
        factor = next(factor for factor in self.space.factors if factor.name == LENGTH)
        if not (factor.is_whole and factor.low >= 2 and factor.high <= limits.LENGTH):
            raise InputError(
                f"search: the ends of n must be whole numbers from 2 to {limits.LENGTH:,}, as in [20, 500]."
            )
        if len(study.n) > 1:
            refuse_listed(LENGTH, "the study")
        if study.n:
            note_replaced(LENGTH, study.n[0])
        return int(factor.low)

    def _changed(self, template: Template, role: str, component: Any, values: dict[str, float]) -> Component:
        table = as_table(component) | values
        if role == SOURCE:
            process = recipes.component(self.kind.study, "process", table)
            process.check()
            return process
        period = template.scenario.source_params["period"]
        method = recipes.component(self.kind.study, "method", table).for_period(period)
        method.check(self.specification["horizons"][-1], tuple(self.specification["levels"]))
        return method

    def _readings(self, connection: sa.Connection, rows: list[StoredScenario]) -> dict[int, Reading]:
        search = self._search
        main = region_result if "area" in rows[0].design["scores"] else interval_result
        table = main if search.measure in main.c else episode_result
        joined = main.join(tables.scenario)
        if table is not main:
            joined = joined.join(
                table, sa.and_(*(table.c[key] == main.c[key] for key in ("scenario", "horizon", "level")))
            )
        wanted = [
            main.c[key] == search.chosen(key, tuple(self.specification[f"{key}s"])) for key in ("horizon", "level")
        ]
        columns = main.c.scenario, main.c.replicates, table.c[search.measure], table.c[f"{search.measure}_mcse"]
        chosen = sa.select(*columns).select_from(joined).where(tables.scenario.c.study == self.name, *wanted)
        return {
            which: Reading(count, estimate, mcse)
            for which, count, estimate, mcse in connection.execute(chosen)
            if estimate is not None
        }

    def _trials(self) -> int | None:
        return self.specification["futures"] if self._search.measure in (*_SHARES_OF_ALL, *_SHARES_OF_SOME) else None


def _measures(*, is_joint: bool, has_episodes: bool) -> list[str]:
    """Name the measures that have a standard error. Those that are scaled are for real series alone."""
    used = [region_result if is_joint else interval_result, *([episode_result] if has_episodes else [])]
    names = [name for table in used for name in table.c.keys() if f"{name}_mcse" in table.c]  # noqa: SIM118
    return [name for name in names if name != "scaled_interval_score"]


def _slot(name: str, components: dict[str, Component]) -> Slot:
    """Find the parameter that a factor means. One that both have is told apart as `source_d` or `method_d`."""
    if name == LENGTH:
        return Slot(LENGTH, LENGTH)
    numeric = {role: _numeric(component) for role, component in components.items()}
    slots = [Slot(role, key) for role, keys in numeric.items() for key in keys if name in (key, f"{role}_{key}")]
    process, method = components[SOURCE].name, components[METHOD].name
    if len(slots) > 1:
        raise InputError(f"search: both {process} and {method} have {name}. Say which: source_{name} or method_{name}.")
    if not slots:
        known = dict.fromkeys([LENGTH, *numeric[SOURCE], *numeric[METHOD]])
        has_code = any(isinstance(component, UserCode) for component in components.values())
        hint = " To search over an argument of your own function, use an Experiment." if has_code else ""
        raise InputError(
            f"search: neither {process} nor {method} has a numeric parameter {name!r} that can be searched. "
            f"{choices(name, known)}{hint}"
        )
    _check_given(components[slots[0].role], slots[0].key)
    return slots[0]


def _check_given(component: Component, key: str) -> None:
    """Refuse a parameter whose given values a search would drop, and note one that has a single value."""
    if key in component._varied:
        refuse_listed(key, component.name)
    given = getattr(component, key)
    if isinstance(given, tuple) and len(given) > 1:
        raise InputError(
            f"search: {component.name} has {len(given)} values in {key}, and a search gives it one. Remove them."
        )
    if given != type(component).model_fields[key].get_default():
        note_replaced(key, given[0] if isinstance(given, tuple) else given)


def _numeric(component: Component) -> list[str]:
    """Name the parameters that take a number. Other settings follow from `period`, so it must be listed."""
    fields = type(component).model_fields.items()
    return [name for name, field in fields if name != "period" and _takes_number(field.annotation)]


def _takes_number(annotation: Any) -> bool:
    if annotation in (int, float) or type(annotation) in (int, float):  # the latter is the value of a Literal
        return True
    parts = typing.get_args(annotation)
    if typing.get_origin(annotation) is typing.Annotated:
        return _takes_number(parts[0])
    return typing.get_origin(annotation) is not dict and any(map(_takes_number, parts))
