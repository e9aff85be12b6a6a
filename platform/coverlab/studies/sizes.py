"""Refusing a study that is too large, before any of its processes or methods is built."""

import itertools
import math
import sys
from dataclasses import dataclass
from typing import Any

import numpy as np

from coverlab_workers import limits
from coverlab_workers.errors import InputError
from coverlab_workers.spec import Component, count_values

# No component has more keys. Further ones are left for `build` to explain, as is all that is malformed.
_MAX_VARIED_KEYS = 50


@dataclass(frozen=True)
class Size:
    """How many components there would be, and how many values their settings would hold."""

    components: int
    values: int


def size_of(given: Any) -> Size:
    """Count what `build` would make of this. Raises `InputError` if that is too much."""
    components = values = variants = values_of_variants = 0
    for item in flattened(given):
        table = given_arguments(item) if isinstance(item, Component) else item if isinstance(item, dict) else {}
        varied = _varied(table)
        copies = math.prod(len(options[: sys.maxsize]) for options in varied.values())
        components += copies
        if components > limits.CONDITIONS:
            raise InputError(
                f"that makes at least {components:,} combinations, and the limit is {limits.CONDITIONS:,} conditions. "
                "Vary fewer values, or split the study."
            )
        options = {key: [value] for key, value in table.items() if key != "vary"} | varied
        by_source = [option for option in options.pop("by_source", ()) if isinstance(option, dict)]
        sources = max([1, *map(len, by_source)])
        values_in_one = max(map(count_values, by_source), default=0) // sources
        values_in_one += sum(sum(map(count_values, some)) // len(some) for some in options.values())
        values += copies * values_in_one
        variants += copies * sources
        values_of_variants += copies * sources * values_in_one
        if variants > limits.CONDITIONS:
            raise InputError(
                f"by_source makes at least {variants:,} variants, and the limit is {limits.CONDITIONS:,} conditions. "
                "Name fewer sources, or split the study."
            )
        check_values(values_of_variants)
    return Size(components, values)


def check_conditions(count: int) -> None:
    if count > limits.CONDITIONS:
        raise InputError(f"the study has {count:,} conditions, and the limit is {limits.CONDITIONS:,}. Split it.")


def check_values(count: int) -> None:
    if count > limits.SETTING_VALUES:
        raise InputError(
            f"the settings, copied for each condition, hold at least {count:,} values, and the limit is "
            f"{limits.SETTING_VALUES:,}. Shorten the longest list or table, or split the study."
        )


def given_arguments(component: Component) -> dict[str, Any]:
    return {key: getattr(component, key) for key in component.model_fields_set}


def is_list(options: Any) -> bool:
    """Tell whether it is a sequence with at least one value."""
    return isinstance(options, list | tuple | range | np.ndarray) and len(options[:1]) > 0


def flattened(given: Any) -> list[Any]:
    """List the items of nested tuples, or the one thing that is given."""
    return [item for part in given for item in flattened(part)] if isinstance(given, tuple) else [given]


def _varied(table: dict[str, Any]) -> dict[str, Any]:
    varied = table.get("vary")
    items = itertools.islice(varied.items(), _MAX_VARIED_KEYS) if isinstance(varied, dict) else ()
    return {key: options for key, options in items if is_list(options)}
