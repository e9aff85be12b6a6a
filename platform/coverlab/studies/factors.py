"""Factors on plain functions: a copy of a function for each set of values of its arguments."""

import functools
import math
from typing import Any

import numpy as np

from coverlab.names import label_suffix, stem
from coverlab.studies.sizes import given_arguments
from coverlab_workers.usercode.function import Function


def with_factors(base: Function, values: dict[str, Any], numbers: dict[str, int]) -> Function:
    """Copy a function with those values of its arguments. Values that JSON cannot hold are bound to the function.

    `numbers` says which of its factor's values each is, from 0, to label those that have no short name.
    """
    as_json = {key: _as_json(value) for key, value in values.items()}
    plain = {key: value for key, value in as_json.items() if value is not NotImplemented}
    bound = {key: value for key, value in values.items() if key not in plain}
    varied = base._varied | {key: plain[key] if key in plain else _name(values[key], numbers[key]) for key in values}
    arguments = given_arguments(base)
    arguments["label"] = stem(base.name, base._varied) + label_suffix(varied)
    arguments["arguments"] = {key: value for key, value in base.arguments.items() if key not in bound} | plain
    literals = {key: text for key, text in base.literals.items() if key not in values}
    for key in plain:
        with_tuples = _as_json(values[key], tuples=True)
        if with_tuples != plain[key]:
            literals[key] = repr(with_tuples)
    if literals or base.literals:
        arguments["literals"] = literals
    if bound:
        arguments["function"] = functools.partial(base._target(), **bound)
    copy = Function(**arguments)
    copy._varied = varied
    return copy


def _as_json(value: Any, *, tuples: bool = False) -> Any:
    """Give a value as JSON has it, perhaps with its `tuples`. Gives NotImplemented for an array and the like."""
    value = value.item() if isinstance(value, np.number | np.bool_ | np.str_) else value
    if type(value) in (list, tuple):
        items = [_as_json(item, tuples=tuples) for item in value]
        if any(item is NotImplemented for item in items):
            return NotImplemented
        return type(value)(items) if tuples else items
    if type(value) is dict and all(type(key) is str for key in value):
        items = _as_json(list(value.values()), tuples=tuples)
        return NotImplemented if items is NotImplemented else dict(zip(value, items, strict=True))
    finite = type(value) is not float or math.isfinite(value)
    return value if type(value) in (type(None), bool, int, float, str) and finite else NotImplemented


def _name(value: Any, number: int) -> str:
    name = str(getattr(value, "__name__", None) or " ".join(str(value).split()))
    return name if len(name) <= 24 and "<" not in name else f"#{number + 1}"
