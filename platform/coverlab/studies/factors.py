"""Factors on plain functions: a copy of a function for each set of values of its arguments."""

import functools
import json
import math
from typing import Any

import numpy as np

from coverlab_workers.usercode.function import Function


def with_factors(base: Function, values: dict[str, Any], numbers: dict[str, int]) -> Function:
    """`numbers` says which of its factor's values each is, from 0, to label those that have no short name."""
    plain = {key: each for key, value in values.items() if (each := _as_json(value)) is not NotImplemented}
    bound = {key: value for key, value in values.items() if key not in plain}
    varied = base._varied | {key: plain[key] if key in plain else _name(values[key], numbers[key]) for key in values}
    update: dict[str, Any] = {"label": base.name.removesuffix(label_suffix(base._varied)) + label_suffix(varied)}
    update["arguments"] = {key: value for key, value in base.arguments.items() if key not in bound} | plain
    literals = {key: text for key, text in base.literals.items() if key not in values}
    literals |= {key: repr(kept) for key in plain if (kept := _as_json(values[key], tuples=True)) != plain[key]}
    if literals or base.literals:
        update["literals"] = literals
    if bound:
        update["function"] = functools.partial(base._target(), **bound)
    made = Function(**{key: getattr(base, key) for key in base.model_fields_set} | update)
    made._varied = varied
    return made


def label_suffix(varied: dict[str, Any]) -> str:
    def show(value: Any) -> str:
        if isinstance(value, list):
            return f"[{','.join(map(show, value))}]"
        return value if isinstance(value, str) else json.dumps(value).removesuffix(".0")

    return f"[{','.join(f'{key}={show(value)}' for key, value in varied.items())}]" if varied else ""


def _as_json(value: Any, *, tuples: bool = False) -> Any:
    """NotImplemented for what JSON would not give back as it is, such as an array. It may keep `tuples`."""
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
