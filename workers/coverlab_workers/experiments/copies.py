"""Copies of a replicate's data, so that several methods can share them and none sees another's changes."""

import types
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from coverlab_workers.usercode import pickling
from coverlab_workers.usercode.walk import ATOMS

Constants = Mapping[int, Any]
"""The objects of the user's state, by id. They are never copied, since any change to them is noticed."""

_IMMUTABLE = ATOMS | {np.float64, np.int64, np.bool_}


def copier(data: Any, constants: Constants) -> Callable[[], Any] | None:
    """Give a function that makes exact copies of the data as they are now, or None if a copy might differ."""
    try:
        if _is_plain(data, _is_exact):
            return partial(_copy, _copy(data, constants), constants)
        return _Pickler(constants, exact=True).copier(data)
    except Exception:
        return None


def compact_copy(data: Any, constants: Constants) -> Any:
    """Copy the data, with no gaps between the entries of an array. What cannot be copied is given as it is."""
    try:
        return _copy(data, {}) if _is_plain(data, lambda _: True) else _Pickler(constants, exact=False).copier(data)()
    except Exception:
        return data


class _Pickler(pickling.Pickler):
    """Pickles for this very process, so classes, modules and the functions of modules stay the same objects."""

    def __init__(self, constants: Constants, *, exact: bool) -> None:
        super().__init__()
        self._constants = constants
        self._exact = exact
        self._kept: dict[int, Any] = {}

    def copier(self, data: Any) -> Callable[[], Any]:
        return partial(pickling.loads, self.dumps(data), self._kept.__getitem__)

    def reference(self, value: Any) -> object | None:
        is_kept = id(value) in self._constants or id(value) in self._kept
        if is_kept or isinstance(value, type | types.ModuleType | types.CodeType) or _is_top_level(value):
            self._kept[id(value)] = value
            return id(value)
        if isinstance(value, types.FunctionType):
            self._kept[id(value.__globals__)] = value.__globals__
        elif self._exact and isinstance(value, np.ndarray) and not value.flags.forc:
            raise TypeError("a copy would have another layout")
        return None


def _is_top_level(value: Any) -> bool:
    return isinstance(value, types.FunctionType) and "<locals>" not in value.__qualname__


def _is_exact(array: Any) -> bool:
    """Tell whether a copy of an array acts as it does. The layout in memory can change the last bits of a sum."""
    return array.flags.forc and array.flags.writeable


def _is_plain(data: Any, accepts: Callable[[Any], bool]) -> bool:
    kind = type(data)
    if kind is np.ndarray:
        return not data.dtype.hasobject and accepts(data)
    if kind in (tuple, dict):
        return all(_is_plain(part, accepts) for part in (data.values() if kind is dict else data))
    return kind in _IMMUTABLE


def _copy(data: Any, constants: Constants) -> Any:
    kind = type(data)
    if id(data) in constants:
        return data
    if kind is np.ndarray:
        return data.copy("K")
    if kind is dict:
        return {key: _copy(value, constants) for key, value in data.items()}
    return tuple([_copy(part, constants) for part in data]) if kind is tuple else data
