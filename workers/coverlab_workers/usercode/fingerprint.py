"""The fingerprint of users' code under `streams = 1`. It is frozen, since keys and random numbers follow from it.

The user's own code counts by its bytecode, defaults, closure and the globals that it names, in depth.
Libraries count by name and version, and coverlab itself as `names.py` says. Data count by the state that pickling
would save. Names, comments and line numbers do not count.
"""

import copyreg
import dis
import functools
import hashlib
import importlib.util
import logging
import random
import sys
import types
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from coverlab_workers.spec import Component, Spec
from coverlab_workers.usercode.generators import GLOBAL_GENERATORS
from coverlab_workers.usercode.names import (
    VERSIONS,
    changed_algorithms,
    hash_without_new_options,
    permanent_name,
    without_new_options,
)
from coverlab_workers.usercode.ownership import is_installed, is_ours, is_own, is_own_module

_ATOMS = (type(None), bool, int, float, complex, str, bytes, type(Ellipsis), type(NotImplemented))
_DYNAMIC = {"eval", "exec", "globals", "__import__"}
_TRANSPARENT = (staticmethod, classmethod, functools._lru_cache_wrapper)
_BOOKKEEPING = {"_abc_impl", "_is_protocol"}


class Fingerprint:
    """The hash of `target`.

    Attributes
    ----------
    digest : str
    doubts : list of str
        What could not be followed. Where there are any, an edit may leave `digest` as it was.
    modules : set of str
        The user's modules that were met.
    """

    def __init__(self, target: Any) -> None:
        self.doubts: list[str] = []
        self.modules: set[str] = set()
        # Holding each object keeps its id from being given to another.
        self._seen: dict[int, tuple[Any, bytes]] = {}
        self._where = "it"
        self._words: set[str] = set()
        parts = [self._visit(target), *installed_source(target)]
        raised = changed_algorithms(self._words) if self._uses_coverlab() else []
        self.digest = _hash([*parts, *raised]).hex()[:32]

    def _uses_coverlab(self) -> bool:
        met = [value for value, _ in self._seen.values()]
        modules = [each.__name__ for each in met if isinstance(each, types.ModuleType)]
        modules += [str(each.__module__) for each in met if isinstance(each, type | types.FunctionType)]
        return any(map(is_ours, [*modules, *self._words]))

    def _visit(self, value: Any) -> bytes:
        if type(value) is str and len(value) < 100:
            self._words.add(value)
        if type(value) in _ATOMS:
            return _hash([hex(value) if type(value) is int else ascii(value)])
        if id(value) not in self._seen:
            self._seen[id(value)] = (value, _hash(["cycle", str(len(self._seen))]))
            try:
                parts = list(self._parts(value))
            except Exception as error:
                self.doubts.append(f"{self._where} holds a {type(value).__name__} ({error})")
                parts = ["unknown"]
            self._seen[id(value)] = (value, _hash(parts))
        return self._seen[id(value)][1]

    def _parts(self, value: Any) -> Iterable[str | bytes]:
        if type(value) in (tuple, list):
            return [type(value).__name__, *map(self._visit, value)]
        if type(value) in (dict, types.MappingProxyType):
            return ["dict", *(self._visit(part) for item in value.items() for part in item)]
        if isinstance(value, set | frozenset):
            return [self._visit(type(value)), *sorted(map(self._visit, value))]
        if type(value) is np.ndarray and not value.dtype.hasobject:
            return ["array", str(value.dtype), str(value.shape), value.tobytes()]
        if isinstance(value, types.CodeType):
            return self._code(value)
        if isinstance(value, types.FunctionType):
            return self._function(value)
        if isinstance(value, types.ModuleType):
            return self._module(value)
        if isinstance(value, type):
            return self._class(value)
        return self._object(value)

    def _code(self, code: types.CodeType) -> Iterator[str | bytes]:
        yield from (code.co_code, code.co_exceptiontable)
        arguments = code.co_varnames[: code.co_argcount + code.co_kwonlyargcount]
        yield self._visit((code.co_consts, code.co_names, arguments, code.co_argcount))

    def _function(self, function: types.FunctionType) -> Iterator[str | bytes]:
        own = is_own(function.__globals__)
        if not own and (name := _library_name(function, function.__module__, function.__qualname__)):
            yield name
            return
        yield self._visit((function.__code__, function.__defaults__, function.__kwdefaults__, vars(function)))
        cells = zip(function.__code__.co_freevars, function.__closure__ or (), strict=True)
        yield from self._named((name, cell.cell_contents) for name, cell in cells)
        if not own:
            yield library_version(function.__globals__["__name__"])
            return
        self.modules.add(function.__globals__.get("__name__", ""))
        names = set()
        for instruction in instructions(function.__code__):
            if instruction.opname in ("LOAD_GLOBAL", "LOAD_NAME"):
                names.add(instruction.argval)
            if instruction.argval == "import_module":
                self.doubts.append(f"{function.__name__} calls import_module()")
            if instruction.opname == "IMPORT_NAME":
                yield self._import(function, instruction.argval)
        for name in sorted(names & _DYNAMIC - function.__globals__.keys()):
            self.doubts.append(f"{function.__name__} calls {name}()")
        named = sorted(names & function.__globals__.keys())
        yield from self._named((name, function.__globals__[name]) for name in named)

    def _import(self, function: types.FunctionType, name: str) -> str:
        top = name.partition(".")[0]
        if top in sys.stdlib_module_names:
            return top
        spec = importlib.util.find_spec(top) if top else None
        if spec is None or is_own({"__name__": top, "__file__": spec.origin}):
            self.doubts.append(f"{function.__name__} imports {name!r} as it runs (import it at the top instead)")
            return top
        importlib.import_module(top)
        return library_version(top)

    def _module(self, module: types.ModuleType) -> Iterable[str | bytes]:
        if not is_own(vars(module)):
            return [module.__name__, library_version(module.__name__)]
        self.modules.add(module.__name__)
        return self._named(item for item in sorted(vars(module).items()) if not item[0].startswith("__"))

    def _class(self, cls: type) -> Iterator[str | bytes]:
        if not is_own_module(cls.__module__):
            yield _versioned(cls.__module__, cls.__qualname__, cls)
            yield str(cls.algorithm) if issubclass(cls, Component) else ""
            return
        self.modules.add(cls.__module__)
        yield self._visit(cls.__bases__)
        yield from self._named(
            (name, hash_without_new_options(cls, member) if name == "__hash__" and issubclass(cls, Spec) else member)
            for name, member in sorted(vars(cls).items())
            if name not in _BOOKKEEPING
            and not isinstance(member, types.MemberDescriptorType | types.GetSetDescriptorType)
            and (not name.startswith("__") or isinstance(member, types.FunctionType | staticmethod | classmethod))
        )

    def _object(self, value: Any) -> Iterable[str | bytes]:
        cls = type(value)
        if any(value is generator for generator in GLOBAL_GENERATORS) or isinstance(value, logging.Logger):
            return [cls.__name__]
        if isinstance(value, np.random.Generator | np.random.RandomState | random.Random):
            raise TypeError("a random generator of its own would repeat in every replicate: use the `rng` argument")
        if isinstance(value, types.MethodType):
            return [self._visit((value.__func__, value.__self__))]
        if isinstance(value, property):
            return [self._visit((value.fget, value.fset))]
        if isinstance(value, functools.cached_property):
            return [self._visit(value.func)]
        if not is_own_module(cls.__module__):
            # These wrappers add nothing to their function's results, and pickling tells nothing stable of them.
            transparent = isinstance(value, _TRANSPARENT) or cls.__module__.startswith("numba.")
            inner = getattr(value, "__wrapped__", None) if transparent else None
            if inner is not None:
                return [self._visit((cls, inner, getattr(value, "targetoptions", None)))]
            if name := _library_name(value, cls.__module__, getattr(value, "name", None)):
                return [name]
        reducer = copyreg.dispatch_table.get(cls)
        saved: Any = reducer(value) if reducer else value.__reduce_ex__(4)
        if isinstance(saved, str):
            module = getattr(value, "__module__", None) or cls.__module__
            if is_own_module(module):
                raise TypeError("it is compiled code")
            return [_versioned(module, saved, value)]
        if isinstance(value, Spec):
            saved = (*saved[:2], without_new_options(value, saved[2]), *saved[3:])
        items = [list(part) if part is not None else None for part in saved[3:5]]
        return [self._visit((saved[:3], items))]

    def _named(self, items: Iterable[tuple[str, Any]]) -> Iterator[str | bytes]:
        outer = self._where
        for name, value in items:
            self._where = f"`{name}`"
            yield from (name, self._visit(value))
        self._where = outer


def _hash(parts: Iterable[str | bytes]) -> bytes:
    total = hashlib.sha256()
    for part in parts:
        total.update(hashlib.sha256(part.encode() if isinstance(part, str) else part).digest())
    return total.digest()


def instructions(code: types.CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from instructions(constant)


def library_version(module: str) -> str:
    top = module.partition(".")[0]
    version = "" if top in sys.stdlib_module_names else getattr(sys.modules.get(top), "__version__", "")
    return VERSIONS.get(top, f"{top} {version}")


def _versioned(module: str, name: str, value: Any) -> str:
    path = permanent_name(module, name, value) if is_ours(module) else f"{module}.{name}"
    return f"{path} {library_version(path)}"


def _library_name(value: Any, module: str | None, name: Any) -> str | None:
    """How a library names `value`, if it is one of its module-level objects, as `scipy.stats.norm` is."""
    if not module or not isinstance(name, str) or is_own_module(module):
        return None
    found: Any = sys.modules[module]
    for part in name.split("."):
        found = getattr(found, part, None)
    return _versioned(module, name, value) if found is value else None


def installed_source(target: Any) -> Iterator[bytes]:
    """A method that is itself installed may be reinstalled with edits and no new version: hash its package."""
    named = target if isinstance(target, types.FunctionType) else type(target)
    top = (named.__module__ or "").partition(".")[0]
    file = getattr(sys.modules.get(top), "__file__", None)
    if file and is_installed(file) and top not in sys.stdlib_module_names and not top.startswith("coverlab"):
        path = Path(file)
        for source in sorted(path.parent.rglob("*.py")) if path.stem == "__init__" else [path]:
            yield _hash([source.read_bytes()])
