"""The scenarios that a search visits. Each records what it takes to make the others, so any process can go on."""

from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import Any, Self

from coverlab.names import label_suffix
from coverlab.searches.space import Space
from coverlab.searches.strategy import Request
from coverlab.studies.base import Scenario, Study
from coverlab_workers.spec import Component, as_table

SOURCE, METHOD, LENGTH = "source", "method", "n"
_COMPONENTS = {SOURCE: "process", METHOD: "method"}
# The label of replicates that come from another seed.
_FRESH = {"fresh": True}

Change = Callable[[str, Any, dict[str, float]], Component]
"""Gives the component of a role some values. Raises `InputError` if they are not valid."""


@dataclass(frozen=True)
class Identity:
    """A search's number in its study, its labels in `search_results`, and whether its points share random numbers."""

    number: int
    source: str
    method: str
    shares_numbers: bool

    @classmethod
    def of(cls, visit: Mapping[str, Any] | None) -> Self:
        assert visit is not None
        return cls(**visit["identity"])


@dataclass(frozen=True)
class Slot:
    """Where a factor goes: to the parameter `key` of the source or the method, or else to the series' length."""

    role: str
    key: str


@dataclass(frozen=True)
class Template:
    """Any `scenario` of a search, from which to make those at other points.

    `stem` is the label of its source with no searched factor. `code` describes what else of the user's it must call.
    """

    scenario: Scenario
    identity: Identity
    stem: str
    slots: dict[str, Slot]
    code: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, scenario: Scenario) -> Self:
        """Give the template of a scenario that one has made."""
        visit = scenario.visit
        assert visit is not None
        slots = {name: Slot(**slot) for name, slot in visit["slots"].items()}
        return cls(scenario, Identity.of(visit), visit["stem"], slots, visit["code"])

    def at(self, request: Request, space: Space, seed: int, study: type[Study], change: Change) -> Scenario:
        """Make the scenario for a request. Its condition is that of a study which lists the point."""
        values: dict[str, dict[str, Any]] = {SOURCE: {}, METHOD: {}, LENGTH: {}}
        for name, value in space.named(request.point).items():
            values[self.slots[name].role][self.slots[name].key] = value
        shown = {SOURCE: values[SOURCE] | (_FRESH if request.is_fresh else {}), METHOD: values[METHOD]}
        labels = {
            SOURCE: with_values(self.stem, shown[SOURCE]),
            METHOD: with_values(self.identity.method, shown[METHOD]),
        }
        old = self.scenario
        components = old.condition.components()
        params = {SOURCE: old.source_params, METHOD: old.method_params}
        for role, name in _COMPONENTS.items():
            if values[role]:
                components[name] = change(role, components[name], values[role]).model_copy(
                    update={"label": labels[role]}
                )
                repeated = {key: value for key, value in values[role].items() if key in params[role]}
                params[role] = params[role] | repeated | as_table(components[name])
        definition = old.condition.definition()
        definition |= {"source": definition["source"] | values[LENGTH], "seed": seed + request.is_fresh}
        visit = {"identity": asdict(self.identity), "stem": self.stem, "code": self.code, "request": asdict(request)}
        return replace(
            old,
            condition=study._rebuild(definition, components),
            replicates=request.replicates,
            source=labels[SOURCE],
            n=values[LENGTH].get(LENGTH, old.n),
            method=labels[METHOD],
            source_params=params[SOURCE],
            method_params=params[METHOD],
            varied={role: old.varied[role] | shown[role] for role in _COMPONENTS},
            visit=visit | {"slots": {name: asdict(slot) for name, slot in self.slots.items()}},
        )


def request_of(visit: Mapping[str, Any]) -> Request:
    return Request(**visit["request"] | {"point": tuple(visit["request"]["point"])})


def with_values(label: str, values: dict[str, Any]) -> str:
    """Add values to a label, after any that it has.

    >>> with_values("trial[effect=0.5]", {"n": 64}), with_values("trial", {"n": 64})
    ('trial[effect=0.5,n=64]', 'trial[n=64]')
    """
    suffix = label_suffix(values)
    return f"{label[:-1]},{suffix[1:]}" if suffix and label.endswith("]") else label + suffix
