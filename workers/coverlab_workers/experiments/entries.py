"""Estimates and true values that come as a pandas Series or an array, and so have a target for each entry."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np


def is_vector(value: Any) -> bool:
    """Tell whether it has several entries. One of size 1 stays a number."""
    if value is None or isinstance(value, float):
        return False
    return len(value) > 1 if isinstance(value, list | tuple) else getattr(value, "size", 1) > 1


def has_labels(value: Any) -> bool:
    """Tell whether it is a Series or a data frame, without importing pandas."""
    return hasattr(value, "iloc")


def labels_of(value: Any) -> list[str]:
    """Name the entries of a Series by its index, and those of an array by their positions.

    >>> labels_of([5, 6]), labels_of(np.eye(2))
    (['0', '1'], ['0,0', '0,1', '1,0', '1,1'])
    """
    index = value.index if has_labels(value) else np.ndindex(np.shape(value))
    return [",".join(map(str, label)) if isinstance(label, tuple) else str(label) for label in index]


def target_name(key: str | None, label: str) -> str:
    """Name the target of an entry. Its `key` is None unless it is in a dict."""
    return label if key is None else f"{key}[{label}]"


def by_target(given: Any) -> Any:
    """Give a truth as one value for all targets, or as a dict with a value for each.

    >>> by_target({"slopes": [1, 2], "scale": 3})
    {'slopes[0]': 1, 'slopes[1]': 2, 'scale': 3}
    """
    if isinstance(given, Mapping) or has_labels(given):
        return {name: entry for key, value in given.items() for name, entry in _entries(str(key), value).items()}
    return _entries(None, given) if is_vector(given) else given


def for_target(given: Any, target: str) -> Any:
    """Find a target's value in what `by_target` gave. That of a key holds for all its entries.

    >>> for_target({"slopes": 0}, "slopes[1]"), for_target({"slopes": 0}, "scale"), for_target(2, "scale")
    (0, None, 2)
    """
    if not isinstance(given, dict):
        return given
    return given[target] if target in given else given.get(re.sub(r"\[.*\]$", "", target))


def _entries(key: str | None, value: Any) -> dict[str, Any]:
    if not is_vector(value):
        return {str(key): value}
    names = [target_name(key, label) for label in labels_of(value)]
    return dict(zip(names, np.ravel(value).tolist(), strict=True))
