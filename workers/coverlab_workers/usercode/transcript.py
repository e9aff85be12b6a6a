"""A module that gives the functions of a script or a notebook, and nothing else of it.

Functions and classes keep their text. The variables that they read are written by value, as they are at submission, so
importing the module runs none of the script's own statements.
"""

import ast
import builtins
import collections
import inspect
import itertools
import keyword
import re
import sys
import types
import warnings
from collections.abc import Callable, Collection, Iterable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from coverlab_workers.usercode import excerpts
from coverlab_workers.usercode.excerpts import Excerpt, NoText
from coverlab_workers.usercode.expressions import Expressions
from coverlab_workers.usercode.importable import home_of, import_place
from coverlab_workers.usercode.ownership import is_own, is_own_module
from coverlab_workers.usercode.packing import running_namespaces
from coverlab_workers.usercode.reach import formula_names, possible_names
from coverlab_workers.usercode.walk import ATOMS, Namespace, instructions, is_dunder, is_single_dispatch

_HEADER = '"""The functions of the study, and the values that they read, as they were when it was submitted."""'
_NUMPY_ERRORS = {"divide": "warn", "over": "warn", "under": "ignore", "invalid": "warn"}


class Transcript(Expressions):
    """Gathers the module's statements. `texts` are those that its functions will be passed, in case they are formulas.

    Attributes
    ----------
    modules : set of str
        Those that it imports, or that its references name.
    scripts : list of dict
        The namespaces whose functions it has written.
    """

    def __init__(self, folders: Iterable[str], texts: Collection[str]) -> None:
        super().__init__(folders)
        self.modules: set[str] = set()
        self.scripts: list[Namespace] = []
        self._passed = texts
        self._running = running_namespaces()
        self._imports: list[str] = []
        self._statements: list[str] = []
        self._values: dict[str, Any] = {}
        self._names: dict[int, str] = {}
        self._cells: dict[int, bool] = {}
        self._later: collections.deque[Callable[[], None]] = collections.deque()

    def reference(self, value: Any, hint: str, *, here: bool = False) -> str:
        """Give the "module:name" of a value. The module is left out if it is this one, as it must be with `here`."""
        if not here and (place := import_place(value, self._running)):
            self.modules.add(place[0])
            return ":".join(place)
        name = self._names.get(id(value)) or self._new_name(value, hint)
        self._complete()
        return f":{name}"

    def assign(self, module: types.ModuleType, name: str) -> None:
        """Set a variable of another module to the value that it has now."""
        value = vars(module)[name]
        if import_place(value, self._running) == (module.__name__, name):
            raise NoText(f"`{module.__name__}.{name}` was edited after it had been imported")
        self._statements.append(f"{self.of(module)}.{name} = {self.of(value)}")
        self._complete()

    def define(self, text: str) -> None:
        if text not in self._statements:
            self._statements.append(text)

    def text(self) -> str | None:
        """Give the module, unless nothing needs it."""
        if not (self._statements or self._imports):
            return None
        settings = self._settings() if self.scripts else []
        parts = [f"{_HEADER}\n\n" + "\n".join(self._imports), *self._statements, *settings]
        return "\n\n\n".join(part.rstrip() for part in parts) + "\n"

    def name_of(self, value: Any) -> str | None:
        if type(value) in ATOMS:
            return None
        if id(value) in self._names:
            return self._names[id(value)]
        is_code = isinstance(value, types.ModuleType | types.FunctionType | type) or hasattr(value, "__wrapped__")
        return self._new_name(value, "function") if is_code or import_place(value, self._running) else None

    def _complete(self) -> None:
        """Write what has been put off, and the variables that formulas name."""
        count = -1
        while count != len(self._values):
            count = len(self._values)
            while self._later:
                self._later.popleft()()
            names = {name for text in self._texts for name in formula_names(text)}
            names.update(name for text in self._passed for name in possible_names(text))
            for namespace, name in itertools.product(list(self.scripts), sorted(names - self._values.keys())):
                with suppress(NoText):  # it may be no more than a word that is also a name
                    self._global(namespace, name)

    def _new_name(self, value: Any, hint: str) -> str:
        """Write a value under a name that means nothing else to any function."""
        own = getattr(value, "__name__", None)
        if isinstance(value, types.ModuleType):  # as the script calls it
            own = next((name for script in self.scripts for name in list(script) if script[name] is value), own)
        stem = own.rpartition(".")[2] if isinstance(own, str) and "<" not in own else re.sub(r"\W+|^(?=\d)", "_", hint)
        if getattr(builtins, stem, None) is value:
            return stem
        stem = "function" if keyword.iskeyword(stem) else stem
        name = stem
        number = 1
        while not self._is_free(name, value):
            number += 1
            name = f"{stem}_{number}"
        self._write(name, value)
        return name

    def _is_free(self, name: str, value: Any) -> bool:
        namespaces = [self._values, vars(builtins), *self.scripts, vars(sys.modules["__main__"]), home_of(value) or {}]
        return all(namespace.get(name, value) is value for namespace in namespaces)

    def _global(self, namespace: Namespace, name: str) -> None:
        """Write a variable that a function reads."""
        if name not in namespace or is_dunder(name):
            return
        if name not in self._values:
            try:
                self._write(name, namespace[name])
            except NoText as error:
                del self._values[name]
                raise NoText(str(error) if "`" in str(error) else f"in `{name}`, {error}") from None
        elif self._values[name] is not namespace[name]:
            raise NoText(f"`{name}` means one thing to some functions, and another thing to others")

    def _write(self, name: str, value: Any) -> None:
        self._values[name] = value
        if isinstance(value, types.ModuleType):
            self._import_module(name, value)
        elif known := self._names.get(id(value)):
            self._statements.append(f"{name} = {known}")
        elif place := import_place(value, self._running):
            self._import(name, *place)
        elif isinstance(value, type):
            self._class(name, value)
        elif isinstance(value, types.FunctionType) or self._is_decorated(value):
            self._function(name, value)
        else:
            self._statements.append(f"{name} = {self.spelled(value)}")
        if type(value) not in ATOMS:
            self._names.setdefault(id(value), name)

    def _import(self, name: str, module: str, member: str) -> None:
        self.modules.add(module)
        self._imports.append(f"from {module} import {member}" + ("" if name == member else f" as {name}"))

    def _import_module(self, name: str, module: types.ModuleType) -> None:
        if module.__name__ == "__main__":
            raise NoText(f"`{name}` is the script itself")
        self.modules.add(module.__name__)
        self._imports.append(f"import {module.__name__}" + ("" if name == module.__name__ else f" as {name}"))

    def _import_parts(self, text: str, namespace: Namespace) -> None:
        """Import the parts of packages that a text names, as `import scipy.stats` has done in the script."""
        for node in ast.walk(ast.parse(text)):
            top, *path = ast.unparse(node).split(".") if isinstance(node, ast.Attribute) else [""]
            package = namespace.get(top)
            part = ".".join([package.__name__, *path]) if isinstance(package, types.ModuleType) else ""
            if part in sys.modules and f"import {part}" not in self._imports:
                self.modules.add(part)
                self._imports.append(f"import {part}")

    def _is_decorated(self, value: Any) -> bool:
        """Tell whether it is what the decorators of a definition have made, under that definition's name."""
        inner = inspect.unwrap(value) if callable(value) else value
        if inner is value or not isinstance(inner, types.FunctionType) or inner.__closure__:
            return False
        return inner.__globals__.get(inner.__name__) is value and bool(excerpts.of_function(inner).decorators)

    def _function(self, name: str, value: Any) -> None:
        is_decorated = self._is_decorated(value)
        function = inspect.unwrap(value) if is_decorated else value
        namespace = function.__globals__
        if not is_own(namespace):
            raise NoText(f"`{name}` was made by the library {namespace.get('__name__')}")
        self._names[id(value)] = name
        excerpt = excerpts.of_function(function)
        changes = self._defaults(excerpt, function)
        own = function.__code__.co_name
        cells = dict(zip(function.__code__.co_freevars, function.__closure__ or (), strict=True))
        self._note_cells(cells, excerpt)
        given = {free: cell.cell_contents for free, cell in cells.items() if cell.cell_contents is not value}
        if isinstance(excerpt.node, ast.Lambda):
            text = excerpt.text(changes=changes)
            body = f"    return {text}"
            text = f"{name} = {text}"
        else:
            text = excerpt.text(decorated=is_decorated, changes=changes)
            body = excerpt.text(indent=4, decorated=is_decorated, changes=changes)
            body += f"\n\n{body[: len(body) - len(body.lstrip())]}return {own}"
        if given or own not in (name, "<lambda>"):
            arguments = ", ".join(f"{free}={self.of(item)}" for free, item in given.items())
            text = f"def _make_{name}({', '.join(given)}):\n{body}\n\n\n{name} = _make_{name}({arguments})"
        self._add(text, namespace, is_lazy=not is_decorated)
        if not is_decorated:
            self._set_attributes(name, vars(function))
        elif isinstance(value, types.FunctionType) and is_single_dispatch(value):
            for kind, variant in vars(value)["registry"].items():
                self._statements.append(f"{name}.register({self.of(kind)}, {self.of(variant)})")

    def _note_cells(self, cells: dict[str, types.CellType], excerpt: Excerpt) -> None:
        """Each closure is written with copies of its variables, so none may set a variable that another has too."""
        assigned = {name for node in ast.walk(excerpt.node) if isinstance(node, ast.Nonlocal) for name in node.names}
        for name, cell in cells.items():
            if id(cell) in self._cells and (name in assigned or self._cells[id(cell)]):
                raise NoText(f"several functions share the nonlocal variable `{name}`")
            self._cells[id(cell)] = name in assigned

    def _set_attributes(self, name: str, attributes: Namespace) -> None:
        for attribute, value in attributes.items():
            self._statements.append(f"{name}.{attribute} = {self.of(value)}")

    def _defaults(self, excerpt: Excerpt, function: types.FunctionType) -> dict[ast.expr, str]:
        """Give text for the defaults whose own text may now mean something else, as in `lambda x, k=k:`."""
        assert not isinstance(excerpt.node, ast.ClassDef)
        arguments = excerpt.node.args
        values = dict(zip(arguments.defaults, function.__defaults__ or (), strict=True))
        for argument, node in zip(arguments.kwonlyargs, arguments.kw_defaults, strict=True):
            if node:
                values[node] = (function.__kwdefaults__ or {})[argument.arg]
        free = function.__code__.co_freevars
        named = {
            node: function.__globals__.get(node.id, ...)
            for node in values
            if isinstance(node, ast.Name) and node.id not in free
        }
        written = {node: node.value for node in values if isinstance(node, ast.Constant)}
        now: dict[Any, Any] = named | written
        return {node: self.of(value) for node, value in values.items() if now.get(node, ...) is not value}

    def _class(self, name: str, cls: type) -> None:
        namespace = home_of(cls)
        if namespace is None or not is_own_module(cls.__module__):
            raise NoText(f"the class `{cls.__name__}` cannot be imported")
        self._names[id(cls)] = name
        outer, _, inner = cls.__qualname__.partition(".")
        if inner and "<" not in inner:
            self._global(namespace, outer)
            self._statements.append(f"{name} = {cls.__qualname__}")
            return
        if issubclass(cls, tuple) and cls.__bases__ == (tuple,) and "__annotations__" not in vars(cls):
            fields = {"defaults": list(cls._field_defaults.values()) or None}  # type: ignore[attr-defined]
            made = self._call(collections.namedtuple, (cls.__name__, cls._fields), fields)  # type: ignore[attr-defined]
            self._statements.append(f"{name} = {made}")
            return
        excerpt = excerpts.of_class(cls, namespace)
        text = excerpt.text()
        self._later.append(partial(self._set_attributes, name, excerpts.changed_attributes(excerpt, cls)))
        self._add(text if name == cls.__name__ else f"{text}\n\n\n{name} = {cls.__name__}", namespace)

    def _add(self, text: str, namespace: Namespace, *, is_lazy: bool = False) -> None:
        """Add a definition, with the variables that it reads. If it `is_lazy`, those of its body may come after it."""
        if not any(namespace is known for known in self.scripts):
            self.scripts.append(namespace)
        code = instructions(compile(text, "", "exec", dont_inherit=True))
        at_once = _read_at_once(text)
        self._import_parts(text, namespace)
        for name in code.globals:
            if is_lazy and name not in at_once:
                self._later.append(partial(self._global, namespace, name))
            else:
                self._global(namespace, name)
        self.modules.update(module for module, _, level in code.imports if not level)
        self._statements.append(text)
        self._texts |= code.texts

    def _settings(self) -> list[str]:
        """Write the session's settings that turn a doubtful replicate into a failure."""
        statements = []
        if np.geterr() != _NUMPY_ERRORS:
            statements.append(f"{self.of(np)}.seterr(**{np.geterr()!r})")
        filters = list(warnings.filters)
        last = max((position for position, (action, *_) in enumerate(filters) if action == "error"), default=-1)
        for action, message, category, module, _ in reversed(filters[: last + 1]):
            if not is_own_module(category.__module__):
                patterns = [getattr(given, "pattern", given or "") for given in (message, module)]
                arguments = (action, patterns[0], category, patterns[1])
                statements.append(self._call(warnings.filterwarnings, arguments, {}))
        return ["\n".join(statements)] if statements else []


def _read_at_once(text: str) -> set[str]:
    """Name the variables that a definition reads as it is made, in its decorators, defaults and annotations."""
    tree = ast.parse(text)
    for node in ast.walk(tree):
        if isinstance(node, ast.Lambda):
            node.body = ast.Constant(None)
        elif isinstance(node, ast.FunctionDef) and not node.name.startswith("_make_"):
            node.body = []
    return {node.id for node in ast.walk(tree) if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Load)}
