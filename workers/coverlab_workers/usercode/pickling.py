"""Pickling the user's objects so that they keep one namespace, and whatever the other side has already."""

import enum
import functools
import io
import marshal
import pickle
import sys
import types
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

import cloudpickle

from coverlab_workers.usercode.compiled import CompiledReducer
from coverlab_workers.usercode.generators import GLOBAL_GENERATORS
from coverlab_workers.usercode.ownership import is_own, library_name
from coverlab_workers.usercode.walk import ATOMS, CACHED, LOCKS, Namespace, instructions, is_single_dispatch

_FUNCTION_ATTRIBUTES = ("__defaults__", "__kwdefaults__", "__dict__", "__annotations__", *functools.WRAPPER_ASSIGNMENTS)


class Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    """Pickles by value whatever has no `reference`. A function's globals must have one."""

    def __init__(self) -> None:
        self._file = io.BytesIO()
        self._compiled = CompiledReducer()
        super().__init__(self._file)

    def dumps(self, value: Any) -> bytes:
        self.dump(value)
        return self._file.getvalue()

    def reference(self, value: Any) -> object | None:
        """Give what stands for an object that the other side has, or None to send the object."""
        raise NotImplementedError

    def globals_to_send(self, function: types.FunctionType) -> Namespace:
        """Give the globals that must be in place before the function is compiled or called."""
        return {}

    def persistent_id(self, value: Any) -> object | None:
        return None if type(value) in ATOMS else self.reference(value)

    def reducer_override(self, value: Any) -> Any:
        for index, generator in enumerate(GLOBAL_GENERATORS):
            if value is generator:
                return _global_generator, (index,)
        kind = type(value)
        if kind is types.CodeType:
            return marshal.loads, (marshal.dumps(value),)  # this keeps the file's name, for tracebacks
        if kind is types.CellType:  # functions that share a variable go on sharing it
            return _cell, (), _cell_state(value), None, None, _fill_cell
        if kind in LOCKS:
            return LOCKS[kind], ()
        if kind is CACHED and not _is_in_library(value):
            return _cached, (value.__wrapped__, value.cache_parameters())
        if kind is types.FunctionType and is_single_dispatch(value) and not library_name(value):
            return functools.singledispatch, (value.__wrapped__,), dict(value.registry), None, None, _register
        if kind is ContextVar:  # as in a function under a library's decorator, such as np.errstate
            return _context_variable(value)
        if not isinstance(value, type | types.FunctionType) and (place := library_name(value)):
            return getattr, (sys.modules[place[0]], place[1])
        return self._compiled.reduce(value, self._reduce_code)

    def _reduce_code(self, value: Any) -> Any:
        if type(value) is types.FunctionType and self.reference(value.__globals__) is not None:
            attributes = {name: getattr(value, name) for name in _FUNCTION_ATTRIBUTES if hasattr(value, name)}
            arguments = (value.__code__, value.__globals__, value.__closure__)
            return _function, arguments, (attributes, self.globals_to_send(value)), None, None, _fill_function
        saved = super().reducer_override(value)
        if not (isinstance(value, type) and isinstance(saved, tuple) and "skeleton" in saved[0].__name__):
            return saved
        # With cloudpickle's tracking id, unpickling a class in the user's own process would overwrite her class. The id
        # is a private part of cloudpickle, so `pyproject.toml` bounds its version.
        untracked = (*saved[1][:-2], None, saved[1][-1])
        return saved[0], untracked, (saved[5], saved[2], _member_attributes(value)), None, None, _fill_class


def loads(pickled: bytes, resolve: Callable[[Any], Any]) -> Any:
    """Unpickle, with the object that `resolve` gives for each reference."""

    class Unpickler(pickle.Unpickler):
        def persistent_load(self, reference: Any) -> Any:
            return resolve(reference)

    return Unpickler(io.BytesIO(pickled)).load()


def named_globals(function: types.FunctionType) -> tuple[str, ...]:
    return instructions(function.__code__).globals


def _is_in_library(cached: Any) -> bool:
    module = sys.modules.get(cached.__module__)
    name = getattr(cached, "__name__", "")
    return module is not None and not is_own(vars(module)) and getattr(module, name, None) is cached


def _context_variable(variable: ContextVar[Any]) -> Any:
    for module in list(sys.modules.values()):
        namespace = getattr(module, "__dict__", {})
        names = [name for name, value in list(namespace.items()) if value is variable]
        if names and not is_own(namespace):
            return getattr, (module, names[0])
    return NotImplemented


def _member_attributes(cls: type) -> dict[str, Namespace]:
    """Give what an enumeration's `__init__` has set on each member, which cloudpickle leaves out."""
    members = cls.__members__ if issubclass(cls, enum.Enum) else {}
    return {name: dict(vars(member)) for name, member in members.items()}


def _cell_state(cell: types.CellType) -> list[Any] | None:
    try:
        return [cell.cell_contents]
    except ValueError:  # it is empty
        return None


# What follows is called by unpickling.


def _global_generator(index: int) -> Any:
    return GLOBAL_GENERATORS[index]


def _cell() -> types.CellType:
    return types.CellType()


def _fill_cell(cell: types.CellType, state: list[Any]) -> None:
    cell.cell_contents = state[0]


def _cached(function: Callable[..., Any], options: dict[str, Any]) -> Any:
    return functools.lru_cache(**options)(function)


def _register(dispatcher: Any, registry: dict[type, Any]) -> None:
    for kind, function in registry.items():
        dispatcher.register(kind, function)


def _function(code: types.CodeType, namespace: Namespace, closure: Any) -> types.FunctionType:
    return types.FunctionType(code, namespace, closure=closure)


def _fill_function(function: types.FunctionType, state: tuple[Namespace, Namespace]) -> None:
    attributes, variables = state
    for name, value in attributes.items():
        setattr(function, name, value)
    function.__globals__.update(variables)


def _fill_class(cls: Any, state: tuple[Any, Any, dict[str, Namespace]]) -> None:
    fill, contents, members = state
    fill(cls, contents)
    for name, attributes in members.items():
        vars(cls[name]).update(attributes)
