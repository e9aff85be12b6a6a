"""Hashing a value by what it holds, in a way that any process repeats.

The user's functions count by their instructions, defaults and closures. The globals that they name are listed, and
not followed. Libraries' objects count by name, and data by the state that pickling would save. Docstrings, comments,
line numbers and the names of functions do not count.
"""

import copyreg
import dis
import functools
import hashlib
import importlib.util
import inspect
import logging
import marshal
import os
import sys
import threading
import types
from collections import defaultdict
from collections.abc import Iterable, Iterator
from concurrent.futures import Executor
from dataclasses import dataclass
from pathlib import PurePath
from typing import Any

import numpy as np
import pydantic

from coverlab_workers.data.stamps import stamp
from coverlab_workers.spec import Component, Spec
from coverlab_workers.usercode.generators import GLOBAL_GENERATORS
from coverlab_workers.usercode.names import permanent_name, without_new_options
from coverlab_workers.usercode.ownership import is_ours, is_own, is_own_module, library_name

Namespace = dict[str, Any]
"""The globals of a module, a script or a notebook."""

ATOMS = frozenset([type(None), bool, int, float, complex, str, bytes, type(Ellipsis), type(NotImplemented)])
LOCKS = {type(threading.Lock()): threading.Lock, type(threading.RLock()): threading.RLock}
CACHED = type(functools.cache(len))
_DYNAMIC = {"eval", "exec", "globals", "__import__"}
_BOOKKEEPING = {"_abc_impl", "_is_protocol", "_value2member_map_", "__hash__", "__signature__"}
_LONGEST_TEXT = 2000
# A list or a dict with more entries is data, and no text in it is a formula.
_LONG = 1000
# A variable in a file that is larger than this is not read to be hashed.
_LARGEST_READ = 250_000_000


@dataclass(frozen=True, eq=False)
class Variable:
    namespace: Namespace
    name: str

    @property
    def value(self) -> Any:
        return self.namespace[self.name]

    @property
    def key(self) -> tuple[int, str]:
        return id(self.namespace), self.name


@dataclass(frozen=True)
class Instructions:
    """What a function's code does, apart from its docstring. `imports` has the arguments of `__import__`."""

    digest: str
    globals: tuple[str, ...]
    words: frozenset[str]
    imports: tuple[tuple[str, Any, int], ...]
    texts: frozenset[str]


class Walk:
    """Hashes `value`, which messages call `name`. Paths count as if the folder `mirror` were the root.

    Attributes
    ----------
    digest : str
    variables : list of Variable
        The globals that its functions name.
    namespaces : list of dict
        Those of the user's functions, classes and modules that it holds.
    imports : list
        The imports of the user's modules that its functions make as they run, each with the function's namespace.
    libraries, words, texts : set of str
        The libraries that it names, all the names in its code, and the short texts that it holds.
    doubts : list of str
        What could not be followed. Where there are any, an edit may leave `digest` as it was.
    parts : dict
        The objects that it holds, itself included, by their own digests.
    """

    def __init__(self, value: Any, name: str = "it", mirror: str = "") -> None:
        self.variables: list[Variable] = []
        self.namespaces: list[Namespace] = []
        self.imports: list[tuple[Namespace, tuple[str, Any, int]]] = []
        self.libraries: set[str] = set()
        self.words: set[str] = set()
        self.texts: set[str] = set()
        self.doubts: list[str] = []
        self.parts: defaultdict[str, list[Any]] = defaultdict(list)
        self._name = name
        self._mirror = mirror
        self._digests: dict[int, str] = {}
        self.digest = hashed([self.visit(value)])

    def visit(self, value: Any) -> str:
        kind = type(value)
        if kind is str and len(value) <= _LONGEST_TEXT:
            self.texts.add(value)
            return ascii(value.replace(self._mirror, "") if self._mirror else value)
        if kind in ATOMS:
            return hex(value) if kind is int else ascii(value)
        if id(value) not in self._digests:
            self._digests[id(value)] = f"cycle {len(self._digests)}"
            try:
                digest = hashed(self._describe(value))
            except Exception as error:
                digest = hashed(self._unknown(value, error))
            self._digests[id(value)] = digest
            self.parts[digest].append(value)  # which also keeps its id from being given to another
        return self._digests[id(value)]

    def _describe(self, value: Any) -> Iterable[str]:
        kind = type(value)
        if kind in (tuple, list):
            return [kind.__name__, *self._each(value)]
        if kind is dict and len(value) > _LONG:
            return ["dict", *self._each(list(value)), *self._each(list(value.values()))]
        if kind in (dict, types.MappingProxyType):
            return ["dict", *self._items(value)]
        if isinstance(value, set | frozenset):
            return [self.visit(kind), *sorted(map(self.visit, value))]
        if kind is np.ndarray and not value.dtype.hasobject:
            return ["array", str(value.dtype), str(value.shape), self._bytes(np.ravel(value).view(np.uint8))]
        if isinstance(value, types.ModuleType):
            return self._module(value)
        if any(value is generator for generator in GLOBAL_GENERATORS):
            return [kind.__name__]
        if place := library_name(value):
            return self._library(value, *place)
        if isinstance(value, types.FunctionType):
            return self._function(value)
        if isinstance(value, type):
            return self._class(value)
        return self._wrapper(value) or self._object(value)

    def _each(self, values: list[Any] | tuple[Any, ...]) -> Iterable[str]:
        if len(values) > _LONG and ATOMS.issuperset(map(type, values)):
            # Later versions of this format also tell which texts are the same object.
            return [self._bytes(marshal.dumps(values, 2))]
        return map(self.visit, values)

    def _items(self, mapping: Any) -> Iterator[str]:
        for key, value in list(mapping.items()):
            if not (type(key) is str and key == "__doc__"):
                yield self.visit(key)
                yield self.visit(value)

    def _bytes(self, contents: Any) -> str:
        return hashlib.sha256(contents).hexdigest()

    def _unknown(self, value: Any, error: Exception) -> Iterable[str]:
        self.doubts.append(f"{self._name} holds a {type(value).__name__} ({error})")
        return ["unknown"]

    def _library(self, value: Any, module: str, name: str) -> Iterable[str]:
        self._note_library(module)
        if not is_ours(module):
            return [module, name]
        is_component = isinstance(value, type) and issubclass(value, Component)
        return [permanent_name(module, name, value), str(value.algorithm) if is_component else ""]

    def _note_library(self, module: str) -> None:
        self.libraries.add("coverlab" if is_ours(module) else module.partition(".")[0])

    def _module(self, module: types.ModuleType) -> Iterable[str]:
        namespace = vars(module)
        if not is_own(namespace):
            self._note_library(module.__name__)
            return [module.__name__]
        self.namespaces.append(namespace)
        self.variables += [Variable(namespace, name) for name in sorted(namespace) if not is_dunder(name)]
        return ["module", module.__name__]

    def _function(self, function: types.FunctionType) -> Iterator[str]:
        if is_single_dispatch(function):
            yield self.visit(vars(function)["registry"])
            return
        namespace = function.__globals__
        code = instructions(function.__code__)
        yield code.digest
        if is_own(namespace):
            self._note_names(function, code)
        else:
            self._note_library(namespace["__name__"])
        yield self.visit((function.__defaults__, function.__kwdefaults__, vars(function), function.__closure__))

    def _note_names(self, function: types.FunctionType, code: Instructions) -> None:
        namespace = function.__globals__
        self.namespaces.append(namespace)
        self.words |= code.words
        self.texts |= code.texts
        self.variables += [Variable(namespace, name) for name in code.globals if name in namespace]
        dynamic = _DYNAMIC.intersection(code.globals).difference(namespace) | (code.words & {"import_module"})
        self.doubts += [f"{function.__name__} calls {name}()" for name in sorted(dynamic)]
        for arguments in code.imports:
            top = arguments[0].partition(".")[0]
            level = arguments[2]
            if level or not _is_installed(top):
                self.imports.append((namespace, arguments))
            else:
                self._note_library(top)

    def _class(self, cls: type) -> Iterator[str]:
        if not is_own_module(cls.__module__):
            yield from self._library(cls, cls.__module__, cls.__qualname__)
            return
        if module := sys.modules.get(cls.__module__):
            self.namespaces.append(vars(module))
        yield self.visit((type(cls), cls.__bases__))
        yield from self._items({name: member for name, member in sorted(vars(cls).items()) if _counts(name, member)})
        if issubclass(cls, pydantic.BaseModel):
            for name in sorted(cls.model_fields.keys() & inspect.get_annotations(cls).keys()):
                field = cls.model_fields[name]
                yield self.visit((name, field.annotation, field.default, field.default_factory, field.metadata))

    def _wrapper(self, value: Any) -> list[str]:
        """Describe the objects of which pickling tells nothing, or nothing stable. Others give an empty list."""
        kind = type(value)
        if kind is types.CellType:
            return ["cell", self.visit(value.cell_contents)]
        if kind is types.MethodType:
            return [self.visit((value.__func__, value.__self__))]
        if kind in LOCKS or isinstance(value, logging.Logger | Executor):
            return [kind.__name__]
        if isinstance(value, PurePath):
            return ["path", self.visit(os.fspath(value))]
        if isinstance(value, property):
            return [self.visit((value.fget, value.fset))]
        if isinstance(value, functools.cached_property):
            return [self.visit(value.func)]
        if isinstance(value, np.vectorize):
            return [self.visit((kind, value.pyfunc, value.otypes, value.excluded, value.signature))]
        library = str(kind.__module__).partition(".")[0]
        if isinstance(value, staticmethod | classmethod | CACHED) or library == "numba":
            if hasattr(value, "__wrapped__"):
                return [self.visit((kind, value.__wrapped__, getattr(value, "targetoptions", None)))]
        elif library == "xarray" and isinstance(value, sys.modules["xarray"].Variable):
            return [self.visit((kind, value.dims, value.attrs, _contents(value)))]
        return []

    def _object(self, value: Any) -> Iterable[str]:
        reducer = copyreg.dispatch_table.get(type(value))
        saved: Any = reducer(value) if reducer else value.__reduce_ex__(4)
        if isinstance(saved, str):
            module = getattr(value, "__module__", None) or type(value).__module__
            if is_own_module(module) and callable(value):
                raise TypeError("it is compiled code")
            return [saved] if is_own_module(module) else self._library(value, module, saved)
        if isinstance(value, Spec):
            saved = (*saved[:2], without_new_options(value, saved[2]), *saved[3:])
        elif type(value).__module__.startswith("xarray.core.data"):  # it also holds the function that closes its file
            saved = (type(value), value.attrs, dict(value.coords.variables), _variables(value))
            return [self.visit(saved)]
        items = [None if part is None else list(part) for part in saved[3:5]]
        return [self.visit((saved[:3], items))]


def hashed(parts: Iterable[str]) -> str:
    return hashlib.sha256("\0".join(parts).encode()).hexdigest()[:32]


def is_dunder(name: str) -> bool:
    return name.startswith("__") and name.endswith("__")


def is_single_dispatch(function: types.FunctionType) -> bool:
    return function.__globals__ is vars(functools) and "registry" in vars(function)


@functools.lru_cache(maxsize=4096)
def instructions(code: types.CodeType) -> Instructions:
    """Read a function's code, with that of the functions inside it."""
    arguments = code.co_varnames[: code.co_argcount + code.co_kwonlyargcount]
    parts = [ascii((arguments, code.co_argcount, code.co_exceptiontable))]
    names = set[str]()
    words = set(code.co_names)
    texts = set[str]()
    imports: list[tuple[str, Any, int]] = []
    steps = [step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"]
    for position, step in enumerate(steps):
        # A docstring shifts the numbers of the constants, so each counts by its value.
        value = code.co_consts[step.arg or 0] if step.opcode in dis.hasconst else step.argval
        if isinstance(value, types.CodeType):
            inner = instructions(value)
            names.update(inner.globals)
            words.update(inner.words)
            texts.update(inner.texts)
            imports += inner.imports
            parts.append(inner.digest)
        elif step.opcode in dis.hasconst:
            constant = Walk(value)
            texts.update(constant.texts)
            parts += [step.opname, constant.digest]
        else:
            parts += [step.opname, ascii(value)]
        if step.opname in ("LOAD_GLOBAL", "LOAD_NAME"):
            names.add(value)
        if step.opname == "IMPORT_NAME":
            imports.append((value, steps[position - 1].argval, steps[position - 2].argval))
    return Instructions(hashed(parts), tuple(sorted(names)), frozenset(words), tuple(imports), frozenset(texts))


def _is_installed(top: str) -> bool:
    if top in sys.stdlib_module_names:
        return True
    if top in sys.modules:
        return not is_own_module(top)
    spec = importlib.util.find_spec(top)
    return spec is not None and not is_own({"__name__": top, "__file__": spec.origin})


def _counts(name: str, member: Any) -> bool:
    """Tell whether an attribute of a class is the user's, and not Python's record of the class."""
    if name in _BOOKKEEPING or isinstance(member, types.MemberDescriptorType | types.GetSetDescriptorType):
        return False
    return not is_dunder(name) or name == "__call__" or hasattr(type(member), "__get__")


def _variables(value: Any) -> Any:
    """Give the variables of an xarray dataset by name, or the name and the variable of an array."""
    return dict(value.variables) if hasattr(type(value), "data_vars") else (value.name, value.variable)


def _contents(variable: Any) -> Any:
    """Give the values of an xarray variable, or what stands for them where reading would take too long."""
    if variable.chunks:
        return variable.data.name
    source = variable.encoding.get("source")
    if source and variable.nbytes > _LARGEST_READ:
        return source, stamp(source), variable.shape
    return variable.values
