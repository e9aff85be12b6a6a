"""Telling code that can carry state from one call to the next, and keeping users' caches without such state."""

import copy
import functools
import logging
import pickle
import re
import sys
import types
import warnings
from collections.abc import Callable
from contextlib import suppress
from pathlib import PurePath
from typing import Any

import numpy as np

from coverlab_workers.usercode import generators
from coverlab_workers.usercode.fingerprint import Fingerprint, instructions

_IMMUTABLE = (type(None), bool, int, float, complex, str, bytes, range)
# With their subclasses.
_STATELESS = (np.number, np.bool_, np.dtype, PurePath, re.Pattern, logging.Logger)
_WRITES = {"STORE_GLOBAL", "DELETE_GLOBAL", "STORE_ATTR", "DELETE_ATTR"}
_LOOPHOLES = {"setattr", "delattr", "vars", "globals", "exec", "eval", "__dict__", "__globals__", "__setattr__"}
_LOOPHOLES |= {"__kwdefaults__", "keywords", "cache_info"}


def is_constant(value: Any, seen: dict[int, Any]) -> bool:
    """Whether no call can change anything that a fresh copy of it would have reset. `seen` collects what was met."""
    if type(value) in _IMMUTABLE or isinstance(value, _STATELESS) or id(value) in seen:
        return True
    seen[id(value)] = value
    if type(value) in (tuple, frozenset):
        parts = list(value)
    elif type(value) is functools.partial:
        parts = [value.func, *value.args, *value.keywords.values()]
    elif isinstance(value, types.ModuleType):
        parts = [] if sys.modules.get(value.__name__) is value else _variables(vars(value))
    elif _is_never_copied(value):
        parts = []
    elif isinstance(value, functools._lru_cache_wrapper):
        parts = [value.__wrapped__]
    elif isinstance(value, types.FunctionType) and not _writes(value.__code__):
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        parts = [value.__defaults__, *(value.__kwdefaults__ or {}).values(), *vars(value).values(), *cells]
        parts += _variables(value.__globals__)
    else:
        return False
    return all(is_constant(part, seen) for part in parts)


def _variables(namespace: dict[str, Any]) -> list[Any]:
    return [value for name, value in namespace.items() if not (name.startswith("__") and name.endswith("__"))]


def _is_never_copied(value: Any) -> bool:
    """As a library's function is, and a compiled one."""
    scipy = sys.modules.get("scipy.stats")
    if str(type(value).__module__).startswith("numba.") or any(value is each for each in generators.GLOBAL_GENERATORS):
        return True
    if isinstance(value, types.MethodType | types.BuiltinMethodType) and not isinstance(
        value.__self__, types.ModuleType
    ):
        return _is_never_copied(value.__self__)
    try:
        if scipy and getattr(scipy, str(getattr(value, "name", "")), scipy) is value:
            return True
        return callable(value) and pickle.loads(pickle.dumps(value)) is value
    except Exception:
        return False


def _writes(code: types.CodeType) -> bool:
    return any(
        each.opname in _WRITES
        or (each.opname in ("STORE_DEREF", "DELETE_DEREF") and each.argval in code.co_freevars)
        or (isinstance(each.argval, str) and each.argval in _LOOPHOLES)
        for each in instructions(code)
    )


def lasting_cache(function: Callable[..., Any], options: dict[str, Any]) -> Any:
    """The user's `lru_cache`, for one replicate. What it lacks comes from a second cache, which outlives it.

    That one gives out copies, so no replicate sees another's changes. It keeps a result only if the call drew no
    random numbers, gave no warning, changed none of the function's state, and had arguments that cannot change.
    """

    @functools.cache
    def fixed_fingerprint() -> Fingerprint | None:
        return Fingerprint(function) if is_constant(function, {}) else None

    def look_up(*arguments: Any, **named: Any) -> Any:
        code = fixed_fingerprint() or Fingerprint(function)
        if code.doubts or not is_constant((*arguments, *named.values()), {}):
            return function(*arguments, **named)
        if slot := _slots(code.digest, options["maxsize"])(*arguments, **named):
            return copy.deepcopy(slot[0])
        before = pickle.dumps(generators.states())
        with warnings.catch_warnings(record=True, action="always") as caught:
            result = function(*arguments, **named)
        for each in caught:
            warnings.warn_explicit(each.message, each.category, each.filename, each.lineno)
        unchanged = (
            before == pickle.dumps(generators.states())
            and code.digest == (fixed_fingerprint() or Fingerprint(function)).digest
        )
        if unchanged and not caught and not callable(result):
            with suppress(Exception):  # what cannot be copied is computed again
                slot.append(copy.deepcopy(result))
        return result

    cached: Any = functools.update_wrapper(functools.lru_cache(None, options["typed"])(look_up), function, updated=())
    cached.lasting = True
    return cached


@functools.lru_cache(maxsize=256)
def _slots(fingerprint: str, size: int | None) -> Callable[..., list[Any]]:
    """For each set of arguments, a list that is to hold the result."""
    return functools.lru_cache(size, typed=True)(lambda *_, **__: [])
