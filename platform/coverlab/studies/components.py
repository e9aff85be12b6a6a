"""Making processes and methods from what users give: objects, functions, tables of a study file, sweeps."""

import itertools
import json
import math
import sys
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from coverlab.studies.factors import label_suffix, with_factors
from coverlab_workers import limits
from coverlab_workers.errors import InputError, choices
from coverlab_workers.inference import PROCEDURES
from coverlab_workers.methods import METHODS
from coverlab_workers.methods.adapter import Adapter, is_from
from coverlab_workers.processes import PROCESSES
from coverlab_workers.spec import Component, PlacedError, count_values
from coverlab_workers.usercode.function import Function

REGISTRIES: dict[str, Mapping[str, type[Component]]] = {"method": METHODS, "process": PROCESSES}


def vary(base: Any, /, **values: Iterable[Any]) -> list[Any]:
    """A copy of a process, a method or an experiment's function for each combination of the given values.

    The values are appended to each label, and become columns of `Run.summary`.

    Examples
    --------
    >>> import coverlab as cl
    >>> [each.label for each in cl.vary(cl.processes.Arima(label="ar1"), ar=[0.5, [0.5, 0.2]])]
    ['ar1[ar=0.5]', 'ar1[ar=[0.5,0.2]]']
    """
    bases: list[Any] = list(base) if isinstance(base, list | tuple) else [base]
    for each in bases:
        if isinstance(each, type) or not (isinstance(each, Component) or callable(each)):
            raise InputError(f"vary takes a function, or one of coverlab's processes or methods, not {each!r:.60}.")
    bases = [each if isinstance(each, Component) else Function(function=each) for each in bases]
    count_components(tuple({**_given(each), "vary": values} for each in bases))
    return [made for each in bases for made in _sweep(type(each), _given(each), values, each._varied)]


def _given(component: Component) -> dict[str, Any]:
    return {key: getattr(component, key) for key in component.model_fields_set}


def _is_list(options: Any) -> bool:
    return isinstance(options, list | tuple | range | np.ndarray) and len(options[:1]) > 0


def _flat(given: Any) -> list[Any]:
    return [item for each in given for item in _flat(each)] if isinstance(given, tuple) else [given]


def count_components(given: Any) -> tuple[int, int]:
    """How many components `build` would make, and how many values their settings would hold. Refuses too many."""
    count = values = variants = copied = 0
    for item in _flat(given):
        table = _given(item) if isinstance(item, Component) else item if isinstance(item, dict) else {}
        varied = table["vary"] if isinstance(table.get("vary"), dict) else {}
        # What is malformed is left for `build` to explain, as are more keys than any component has.
        lists = {key: options for key, options in itertools.islice(varied.items(), 50) if _is_list(options)}
        copies = math.prod(len(options[: sys.maxsize]) for options in lists.values())
        if (count := count + copies) > limits.CONDITIONS:
            raise InputError(
                f"that makes at least {count:,} combinations, and the limit is {limits.CONDITIONS:,} conditions. "
                "Vary fewer values, or split the study."
            )
        lists = {key: [value] for key, value in table.items() if key != "vary"} | lists
        by_source = [each for each in lists.pop("by_source", ()) if isinstance(each, dict)]
        sources = max([1, *map(len, by_source)])
        size = max(map(count_values, by_source), default=0) // sources
        size += sum(sum(map(count_values, options)) // len(options) for options in lists.values())
        values, copied = values + copies * size, copied + copies * sources * size
        if (variants := variants + copies * sources) > limits.CONDITIONS:
            raise InputError(
                f"by_source makes at least {variants:,} variants, and the limit is {limits.CONDITIONS:,} conditions. "
                "Name fewer sources, or split the study."
            )
        check_values(copied)
    return count, values


def check_values(count: int) -> None:
    if count > limits.SETTING_VALUES:
        raise InputError(
            f"the settings, copied for each condition, hold at least {count:,} values, and the limit is "
            f"{limits.SETTING_VALUES:,}. Shorten the longest list or table, or split the study."
        )


def _sweep(cls: type[Any], given: dict[str, Any], values: Mapping[str, Any], earlier: dict[str, Any]) -> list[Any]:
    keys = [key for key in cls.model_fields if key not in ("label", "function", "directory")]
    for key, options in values.items():
        if key not in keys and cls is not Function:
            raise InputError(f"vary: unknown key {key!r:.80}. {choices(key, keys)}")
        if not _is_list(options):
            raise InputError(f"vary: {key} needs a list of at least one value, not {options!r:.60}.")
    if cls is Function:
        (base := Function(**given))._varied = earlier
        rows = [
            dict(zip(values, row, strict=True)) for row in itertools.product(*(range(len(x)) for x in values.values()))
        ]
        return [with_factors(base, {key: values[key][k] for key, k in row.items()}, row) for row in rows]
    made = []
    for combination in itertools.product(*values.values()):
        component = cls(**given | dict(zip(values, combination, strict=True)))
        if values:
            checked, varied = component.model_dump(mode="json", include=set(values)), dict(earlier)
            for key, value in zip(values, combination, strict=True):
                # A number that stood for a list of one stays a number.
                varied[key] = checked[key][0] if isinstance(checked[key], list) and np.isscalar(value) else checked[key]
            stem = component.name.removesuffix(label_suffix(earlier))
            component = component.model_copy(update={"label": stem + label_suffix(varied)})
            component._varied = varied
        made.append(component)
    return made


def build(
    role: str, given: Any, registry: Mapping[str, type[Component]] | None = None, first: int = 1
) -> tuple[Any, ...]:
    """The components in `given`, which may be one, a list, or a list of lists. Errors number them from `first`."""
    count_components(given)
    made: dict[str, Component] = {}
    registry = registry or REGISTRIES[role]
    for number, item in enumerate(given if isinstance(given, tuple) else (given,), start=first):
        name = item.get("label") or item.get("type") if isinstance(item, dict) else None
        with error_context(f"{role} {number}" + (f" ({name!s:.40})" if name else "")):
            for component in (component for each in _flat(item) for component in _build(registry, each)):
                if component.name in made:
                    raise InputError(f"the label {component.name!r} is already taken. Give each a `label` of its own.")
                made[component.name] = component
    if not made:
        raise InputError(f"a study needs at least one {role}.")
    return tuple(made.values())


def _build(registry: Mapping[str, type[Component]], item: Any) -> list[Component]:
    if isinstance(item, dict):
        given = dict(item)
        kind, values = given.pop("type", None), given.pop("vary", {})
        if not isinstance(kind, str) or kind not in registry:
            cause = "`type` is missing." if kind is None else f"unknown type {kind!r:.80}."
            hint = ' It belongs to kind = "inference".' if registry is METHODS and str(kind) in PROCEDURES else ""
            raise InputError(f"{cause}{hint} {choices(kind or '', registry)}")
        if not isinstance(values, dict):
            raise InputError('vary must be a table of lists, as in vary = { errors = ["normal", "chi2"] }.')
        keys = [*registry[kind].model_fields, "type", "vary"]
        if registry[kind] is Function and isinstance(arguments := given.get("arguments", {}), dict):
            others = {key: given.pop(key) for key in list(given) if key not in keys}
            given["arguments"] = json.loads(json.dumps(arguments | others, default=str))
        for key in given.keys() - keys:
            raise InputError(f"unknown key {key!r:.80}. {choices(key, keys)}")
        return _sweep(registry[kind], given, values, {})
    if type(item) in registry.values():
        return [item]
    if isinstance(item, Function):
        raise InputError("only an Experiment varies the arguments of a function. Here, use functools.partial.")
    if any(type(item) in each.values() for each in (METHODS, PROCESSES, PROCEDURES)):
        raise InputError(f"{type(item).__name__} does not belong here. {choices('', registry)}")
    if isinstance(item, str):
        return _build(registry, {"type": item})
    if registry is METHODS and (is_from("statsforecast", item) or is_from("statsmodels", item)):
        return [Adapter(function=item)]
    return [registry["python"](function=item, label=item.label if isinstance(item, Component) else None)]  # type: ignore[call-arg]


@contextmanager
def error_context(place: str) -> Iterator[None]:
    """Put the place in front of the message of any `InputError`."""
    try:
        yield
    except InputError as error:
        raise PlacedError(f"{place}: {error}") from error.__cause__
