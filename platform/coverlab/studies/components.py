"""Making processes and methods from what users give: objects, functions, tables of a study file, sweeps."""

import itertools
import json
import math
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np

from coverlab_workers import limits
from coverlab_workers.errors import InputError, choices
from coverlab_workers.inference import PROCEDURES
from coverlab_workers.methods import METHODS
from coverlab_workers.methods.adapter import Adapter, is_from
from coverlab_workers.processes import PROCESSES
from coverlab_workers.spec import Component, PlacedError

C = TypeVar("C", bound=Component)

REGISTRIES: dict[str, Mapping[str, type[Component]]] = {"method": METHODS, "process": PROCESSES}


def vary(base: C | Iterable[C], /, **values: Iterable[Any]) -> list[C]:
    """A copy of a process or method for each combination of the given values.

    The values are appended to each label, and become columns of `Run.summary`.

    Examples
    --------
    >>> import coverlab as cl
    >>> [each.label for each in cl.vary(cl.processes.Arima(label="ar1"), ar=[0.5, [0.5, 0.2]])]
    ['ar1[ar=0.5]', 'ar1[ar=[0.5,0.2]]']
    """
    bases = list(base) if isinstance(base, list | tuple) else [base]
    varied: list[C] = []
    for each in bases:
        if not isinstance(each, Component):
            raise InputError(f"vary takes one of coverlab's processes or methods, not {each!r:.60}.")
        given = {key: getattr(each, key) for key in each.model_fields_set}
        varied += _sweep(type(each), given, values, each._varied)
    return varied


def _sweep(cls: type[Any], given: dict[str, Any], values: Mapping[str, Any], earlier: dict[str, Any]) -> list[Any]:
    keys = [key for key in cls.model_fields if key not in ("label", "function", "directory")]
    lists = {}
    for key, options in values.items():
        if key not in keys:
            raise InputError(f"vary: unknown key {key!r}. {choices(key, keys)}")
        if not isinstance(options, list | tuple | range | np.ndarray) or not len(options):
            raise InputError(f"vary: {key} needs a list of at least one value, not {options!r:.60}.")
        lists[key] = options
    if (count := math.prod(map(len, lists.values()))) > limits.CONDITIONS:
        raise InputError(f"vary: that makes {count:,} combinations, and the limit is {limits.CONDITIONS:,}.")
    made = []
    for combination in itertools.product(*lists.values()):
        component = cls(**given | dict(zip(lists, combination, strict=True)))
        if lists:
            checked, varied = component.model_dump(mode="json", include=set(lists)), dict(earlier)
            for key, value in zip(lists, combination, strict=True):
                # A number that stood for a list of one stays a number.
                varied[key] = checked[key][0] if isinstance(checked[key], list) and np.isscalar(value) else checked[key]
            stem = component.name.removesuffix(_suffix(earlier))
            component = component.model_copy(update={"label": stem + _suffix(varied)})
            component._varied = varied
        made.append(component)
    return made


def _suffix(varied: dict[str, Any]) -> str:
    def show(value: Any) -> str:
        if isinstance(value, list):
            return f"[{','.join(map(show, value))}]"
        return value if isinstance(value, str) else json.dumps(value).removesuffix(".0")

    return f"[{','.join(f'{key}={show(value)}' for key, value in varied.items())}]" if varied else ""


def build(role: str, given: Any, *, inference: bool = False) -> tuple[Any, ...]:
    """The processes or methods in `given`, which may be one of them, a list, or a list of lists."""
    made: dict[str, Component] = {}
    registry = PROCEDURES if inference else REGISTRIES[role]
    for number, item in enumerate(given if isinstance(given, tuple) else (given,), start=1):
        name = item.get("label") or item.get("type") if isinstance(item, dict) else None
        with placed(f"{role} {number}" + (f" ({name!s:.40})" if name else "")):
            for component in _build(registry, item):
                if component.name in made:
                    raise InputError(f"the label {component.name!r} is already taken. Give each a `label` of its own.")
                made[component.name] = component
        if len(made) > limits.CONDITIONS:
            raise InputError(f"there are more than {limits.CONDITIONS:,}, which is the limit on conditions.")
    if not made:
        raise InputError(f"a study needs at least one {role}.")
    return tuple(made.values())


def _build(registry: Mapping[str, type[Component]], item: Any) -> list[Component]:
    if isinstance(item, tuple):
        return [component for each in item for component in _build(registry, each)]
    if isinstance(item, dict):
        given = dict(item)
        kind, values = given.pop("type", None), given.pop("vary", {})
        if not isinstance(kind, str) or kind not in registry:
            cause = "`type` is missing." if kind is None else f"unknown type {kind!r}."
            hint = ' It belongs to kind = "inference".' * (registry is METHODS and str(kind) in PROCEDURES)
            raise InputError(f"{cause}{hint} {choices(kind or '', registry)}")
        if not isinstance(values, dict):
            raise InputError('vary must be a table of lists, as in vary = { errors = ["normal", "chi2"] }.')
        keys = [*registry[kind].model_fields, "type", "vary"]
        for key in given.keys() - keys:
            raise InputError(f"unknown key {key!r}. {choices(key, keys)}")
        return _sweep(registry[kind], given, values, {})
    if type(item) in registry.values():
        return [item]
    if any(type(item) in each.values() for each in (METHODS, PROCESSES, PROCEDURES)):
        raise InputError(f"{type(item).__name__} does not belong here. {choices('', registry)}")
    if isinstance(item, str):
        return _build(registry, {"type": item})
    if registry is METHODS and (is_from("statsforecast", item) or is_from("statsmodels", item)):
        return [Adapter(function=item)]
    return [registry["python"](function=item, label=item.label if isinstance(item, Component) else None)]  # type: ignore[call-arg]


@contextmanager
def placed(place: str) -> Iterator[None]:
    """Put the place in front of the message of any `InputError`."""
    try:
        yield
    except InputError as error:
        raise PlacedError(f"{place}: {error}") from error.__cause__
