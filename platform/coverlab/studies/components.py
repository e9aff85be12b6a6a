"""Making processes and methods from what users give: objects, functions, tables of a study file, sweeps."""

import itertools
import json
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from coverlab.names import label_suffix, stem, tidy
from coverlab.studies.factors import with_factors
from coverlab.studies.sizes import flattened, given_arguments, is_list, size_of
from coverlab_workers.errors import InputError, choices
from coverlab_workers.inference import PROCEDURES
from coverlab_workers.methods import METHODS
from coverlab_workers.methods.adapter import Adapter, is_from
from coverlab_workers.processes import PROCESSES
from coverlab_workers.spec import Component, PlacedError, check_text
from coverlab_workers.usercode.function import Function

REGISTRIES: dict[str, Mapping[str, type[Component]]] = {"method": METHODS, "process": PROCESSES}


def vary(base: Any, /, **values: Iterable[Any]) -> list[Any]:
    """Copy a process, a method or an experiment's function for each combination of the given values.

    The values are appended to each label, and become columns of `Run.summary`.

    Examples
    --------
    >>> import coverlab as cl
    >>> [each.label for each in cl.vary(cl.processes.Arima(label="ar1"), ar=[0.5, [0.5, 0.2]])]
    ['ar1[ar=0.5]', 'ar1[ar=[0.5,0.2]]']
    """
    bases: list[Any] = list(base) if isinstance(base, list | tuple) else [base]
    for given in bases:
        if isinstance(given, type) or not (isinstance(given, Component) or callable(given)):
            raise InputError(f"vary takes a function, or one of coverlab's processes or methods, not {given!r:.60}.")
    bases = [given if isinstance(given, Component) else Function(function=given) for given in bases]
    size_of(tuple({**given_arguments(base), "vary": values} for base in bases))
    return [copy for base in bases for copy in _sweep(type(base), given_arguments(base), values, base._varied)]


def _sweep(cls: type[Any], given: dict[str, Any], values: Mapping[str, Any], earlier: dict[str, Any]) -> list[Any]:
    """Make a component for each combination of the values. `earlier` has what was varied before."""
    keys = [key for key in cls.model_fields if key not in ("label", "function", "directory")]
    for key, options in values.items():
        if key not in keys and cls is not Function:
            raise InputError(f"vary: unknown key {key!r:.80}. {choices(key, keys)}")
        if not is_list(options):
            raise InputError(f"vary: {key} needs a list of at least one value, not {options!r:.60}.")
    if cls is not Function:
        return [_with_settings(cls, given, settings, earlier) for settings in _combinations(values)]
    base = Function(**given)
    base._varied = earlier
    numbers = _combinations({key: range(len(options)) for key, options in values.items()})
    return [with_factors(base, *chosen) for chosen in zip(_combinations(values), numbers, strict=True)]


def _combinations(values: Mapping[str, Any]) -> list[dict[str, Any]]:
    return [dict(zip(values, combination, strict=True)) for combination in itertools.product(*values.values())]


def _with_settings(cls: type[Any], given: dict[str, Any], settings: dict[str, Any], earlier: dict[str, Any]) -> Any:
    """Make a built-in component with those settings, which go into its label."""
    component = cls(**given | settings)
    if not settings:
        return component
    checked = component.model_dump(mode="json", include=set(settings))
    varied = dict(earlier)
    for key, value in settings.items():
        # A number that stood for a list of one stays a number.
        varied[key] = checked[key][0] if isinstance(checked[key], list) and np.isscalar(value) else checked[key]
    component = component.model_copy(update={"label": stem(component.name, earlier) + label_suffix(varied)})
    component._varied = varied
    return component


class _Entry(NamedTuple):
    """What stands for one or more components, its place for a message, and any label that a dict gives it."""

    item: Any
    place: str
    label: str | None = None


def build(
    role: str, given: Any, registry: Mapping[str, type[Component]] | None = None, first: int = 1
) -> tuple[Any, ...]:
    """Make the components in `given`: one, a list, a list of lists, or a dict by label.

    Errors number them from `first`.
    """
    entries = _entries(role, given, first)
    size_of(tuple(entry.item for entry in entries))
    made: dict[str, Component] = {}
    registry = registry or REGISTRIES[role]
    for entry in entries:
        with error_context(entry.place):
            for component in (component for part in flattened(entry.item) for component in _build(registry, part)):
                labelled = _labelled(component, entry.label, made)
                made[labelled.name] = labelled
    if not made:
        raise InputError(f"a study needs at least one {role}.")
    return tuple(made.values())


def _entries(role: str, given: Any, first: int) -> list[_Entry]:
    """A dict whose `type` is text is the table of one component. The keys of any other are labels."""
    if isinstance(given, dict) and not isinstance(given.get("type"), str):
        for label in given:
            if not isinstance(label, str):
                raise InputError(f"a label must be text, not {label!r:.60}.")
        return [
            _Entry(tuple(item) if isinstance(item, list) else item, f"{role} {label!r:.60}", check_text(label))
            for label, item in given.items()
        ]
    entries = []
    for number, item in enumerate(given if isinstance(given, tuple) else (given,), start=first):
        name = item.get("label") or item.get("type") if isinstance(item, dict) else None
        entries.append(_Entry(item, f"{role} {number}" + (f" ({name!s:.40})" if name else "")))
    return entries


def _labelled(component: Component, label: str | None, others: Mapping[str, Component]) -> Component:
    """Give a component a dict's label, if there is one, and see that none of the `others` has its name."""
    varied = component._varied
    if label is not None:
        component = component.model_copy(update={"label": label + label_suffix(varied)})
    if (twin := others.get(component.name)) and twin._varied != varied and tidy(twin._varied) == tidy(varied):
        # Two levels differ only by rounding, as 0.3 does from 0.1 + 0.2, so this one keeps all its digits.
        exact = stem(component.name, varied) + label_suffix(varied, exact=True)
        component = component.model_copy(update={"label": exact})
    if component.name in others:
        raise InputError(f"the label {component.name!r} is already taken. Give each a `label` of its own.")
    return component


def _build(registry: Mapping[str, type[Component]], item: Any) -> list[Component]:
    if isinstance(item, dict):
        return _from_table(registry, item)
    if type(item) in registry.values():
        return [item]
    if isinstance(item, Function):
        raise InputError("only an Experiment varies the arguments of a function. Here, use functools.partial.")
    if any(type(item) in family.values() for family in (METHODS, PROCESSES, PROCEDURES)):
        raise InputError(f"{type(item).__name__} does not belong here. {choices('', registry)}")
    if isinstance(item, str):
        return _build(registry, {"type": item})
    if registry is METHODS and (is_from("statsforecast", item) or is_from("statsmodels", item)):
        return [Adapter(function=item)]
    return [registry["python"](function=item, label=item.label if isinstance(item, Component) else None)]  # type: ignore[call-arg]


def _from_table(registry: Mapping[str, type[Component]], table: dict[str, Any]) -> list[Component]:
    given = dict(table)
    name = given.pop("type", None)
    values = given.pop("vary", {})
    if not isinstance(name, str) or name not in registry:
        cause = "`type` is missing." if name is None else f"unknown type {name!r:.80}."
        hint = ' It belongs to kind = "inference".' if registry is METHODS and str(name) in PROCEDURES else ""
        raise InputError(f"{cause}{hint} {choices(name or '', registry)}")
    if not isinstance(values, dict):
        raise InputError('vary must be a table of lists, as in vary = { errors = ["normal", "chi2"] }.')
    cls = registry[name]
    keys = [*cls.model_fields, "type", "vary"]
    unknown = [key for key in given if key not in keys]
    arguments = given.get("arguments", {})
    if cls is Function and isinstance(arguments, dict):  # any other key is one of its arguments
        others = {key: given.pop(key) for key in unknown}
        given["arguments"] = json.loads(json.dumps(arguments | others, default=str))
    elif unknown:
        raise InputError(f"unknown key {unknown[0]!r:.80}. {choices(unknown[0], keys)}")
    return _sweep(cls, given, values, {})


@contextmanager
def error_context(place: str) -> Iterator[None]:
    """Put the place in front of the message of any `InputError`."""
    try:
        yield
    except InputError as error:
        raise PlacedError(f"{place}: {error}") from error.__cause__
