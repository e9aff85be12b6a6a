"""Telling by which import a value can be had."""

import inspect
import sys
import types
from collections.abc import Collection
from typing import Any

import numpy as np

from coverlab_workers.usercode.ownership import is_own, library_name
from coverlab_workers.usercode.walk import ATOMS, Namespace

# A universal function need not say where it is from.
_MODULES_OF_UFUNCS = ("numpy", "scipy.special")


def import_place(value: Any, running: Collection[int]) -> tuple[str, str] | None:
    """Give the module and the name that give this very value. The namespaces that are `running` count as scripts."""
    if type(value) in ATOMS or isinstance(value, types.ModuleType):
        return None
    if isinstance(value, np.ufunc):
        return next(
            ((module, value.__name__) for module in _MODULES_OF_UFUNCS if _has(module, value.__name__, value)), None
        )
    name = getattr(value, "__qualname__", None)
    home = home_of(value)
    if home and _can_import(home, running) and isinstance(name, str) and home.get(name) is value:
        return _public_module(home["__name__"], name, value), name
    place = library_name(value)
    return (_public_module(*place, value), place[1]) if place and "." not in place[1] else None


def home_of(value: Any) -> Namespace | None:
    """Give the globals of the module in which a function or a class was defined."""
    inner = inspect.unwrap(value) if callable(value) else value
    if isinstance(inner, types.FunctionType) and is_own(inner.__globals__):
        return inner.__globals__
    name = getattr(value, "__module__", None)
    module = sys.modules.get(name) if isinstance(name, str) else None
    return vars(module) if module else None


def _can_import(namespace: Namespace, running: Collection[int]) -> bool:
    is_module = getattr(namespace.get("__spec__"), "name", None) == namespace.get("__name__") != "__main__"
    return is_module and not (is_own(namespace) and id(namespace) in running)


def _has(module: str, name: str, value: Any) -> bool:
    return getattr(sys.modules.get(module), name, None) is value


def _public_module(module: str, name: str, value: Any) -> str:
    """Give the shortest name of a module that has the value, since a library's inner modules move."""
    parts = module.replace("coverlab_workers", "coverlab").split(".")
    outer = (".".join(parts[:count]) for count in range(1, len(parts) + 1))
    return next((other for other in outer if _has(other, name, value)), module)
