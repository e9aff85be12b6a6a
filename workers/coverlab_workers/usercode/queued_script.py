"""A script's functions for the queue, which holds no pickle: their transcript, and running it in place of the script.

None of the script's own statements run again, so any script or notebook is safe to queue from. Where its values cannot
be written out, a script with a `__main__` guard makes them again itself, as if it were imported.
"""

import ast
import enum
import functools
import inspect
import linecache
import os
import sys
import types
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from coverlab_workers.usercode import settings
from coverlab_workers.usercode.excerpts import NoText
from coverlab_workers.usercode.modules import Module, importing
from coverlab_workers.usercode.ownership import is_own_module
from coverlab_workers.usercode.program import Program, ShippedCode
from coverlab_workers.usercode.reach import Reach, Walks
from coverlab_workers.usercode.transcript import Transcript
from coverlab_workers.usercode.views import shared_views, writable_arrays
from coverlab_workers.usercode.walk import ATOMS, Namespace, Variable, Walk

# Two variables of the transcript: the fields of each `Transcribed`, and the settings of the script's session.
_FUNCTIONS = "__functions__"
_SETTINGS = "__settings__"
_PLAIN_VALUES = (tuple, frozenset, str)
_GUARDS = ("__name__ == '__main__'", "'__main__' == __name__")


@dataclass(frozen=True)
class GuardedScript:
    """The running script, and its `text` with the `__main__` guard made false."""

    namespace: Namespace
    text: str


@dataclass(frozen=True)
class Transcribed:
    """A function, and the `labels` of the factors that are bound to it. Equal objects differ only in those."""

    fingerprint: str
    labels: Mapping[str, Any]
    function: Any

    def matches(self, code: ShippedCode) -> bool:
        return self.fingerprint == code.fingerprint and self.labels.items() <= code.factors.items()


def guarded_script() -> GuardedScript | None:
    """Give the script that is running, if it has come here from under `if __name__ == "__main__":`."""
    frame = inspect.currentframe()
    while frame and (frame.f_code.co_name, frame.f_globals.get("__name__")) != ("<module>", "__main__"):
        frame = frame.f_back
    if frame is None or "__file__" not in frame.f_globals:
        return None
    linecache.checkcache(frame.f_globals["__file__"])
    lines = list(linecache.getlines(frame.f_globals["__file__"]))
    try:
        statements = ast.parse("".join(lines)).body
    except SyntaxError:  # it is being edited
        return None
    guards = [node for node in statements if isinstance(node, ast.If) and ast.unparse(node.test) in _GUARDS]
    if not any(guard.lineno <= frame.f_lineno <= (guard.end_lineno or 0) for guard in guards):
        return None
    for guard in guards:
        lines[guard.lineno - 1] = lines[guard.lineno - 1].replace("if", "if False and", 1)
    return GuardedScript(frame.f_globals, "".join(lines) + "\n\n")


def transcribe(
    program: Program, codes: Iterable[ShippedCode], texts: frozenset[str], script: GuardedScript | None = None
) -> Module:
    """Write those functions of a program, after the `script` if it is given. `texts` will be passed to them.

    Raises `NoText` if that cannot be done.
    """
    assert program.origin is not None
    parcel = program.origin.parcel
    transcript = _ExactTranscript(program, texts, script.namespace if script else {})
    try:
        entries = dict.fromkeys(_entry(transcript, code, program.origin.functions) for code in codes)
        transcript.define(f"{_FUNCTIONS} = [{', '.join(entries)}]")
        transcript.define(f"{_SETTINGS} = {transcript.of(parcel.settings)}")
    except RecursionError:
        raise NoText("one of the script's variables holds itself") from None
    # A copy of such a function would not share its module's variables with the others.
    if imported := {namespace["__name__"] for namespace in transcript.scripts} & transcript.imported:
        raise NoText(f"a function of the module {min(imported)} is a lambda, or is defined inside another")
    file = next((attributes["__file__"] for attributes in parcel.scripts if "__file__" in attributes), None)
    return Module((script.text if script else "") + (transcript.text() or ""), file, None)


def run(transcript: Module, script: types.ModuleType) -> list[Transcribed]:
    """Run a transcript in the empty namespace of its script, and return its functions."""
    name = f"<{transcript.path or 'notebook'}, as it was queued>"
    linecache.cache[name] = (len(transcript.text), None, transcript.text.splitlines(keepends=True), name)
    if transcript.path:
        sys.path.insert(0, os.path.dirname(os.path.abspath(transcript.path)))
    with importing(transcript.path or "the notebook"):
        exec(compile(transcript.text, name, "exec", dont_inherit=True), vars(script))
    settings.write(vars(script).pop(_SETTINGS))
    return [Transcribed(*fields) for fields in vars(script).pop(_FUNCTIONS)]


def _entry(transcript: Transcript, code: ShippedCode, functions: list[Any]) -> str:
    """Write a function, and give the text of its fields."""
    assert code.position is not None
    function = functions[code.position]
    bound = function.keywords if isinstance(function, functools.partial) else {}
    labels = {name: label for name, label in code.factors.items() if name in bound and isinstance(label, str)}
    name = transcript.reference(function, f"function_{code.position}", here=True).removeprefix(":")
    return f"({code.fingerprint!r}, {labels!r}, {name})"


class _ExactTranscript(Transcript):
    """One in which an object stays one object, so that `is` and a change to it mean what they do in the script.

    The variables in `given` are taken to be there already.

    Attributes
    ----------
    imported : set of str
        The modules that the workers import.
    """

    def __init__(self, program: Program, texts: frozenset[str], given: Namespace) -> None:
        super().__init__([], texts)
        self._given = given
        assert program.origin is not None
        self.imported = {entry.module for entry in program.imports}
        self._has_settings = bool(program.origin.parcel.settings)
        known = Walks()
        reaches = [Reach(function, texts, known) for function in program.origin.functions]
        variables = {key: variable for reach in reaches for key, variable in reach.variables.items()}
        # They keep their parts alive, whose ids are used below.
        self._walks = [*(reach.walks[0] for reach in reaches), *map(known.of, variables.values())]
        uses = Counter(id(part) for walk in self._walks for part in _objects(walk))
        self._views = shared_views(self._walks)
        self._arrays = writable_arrays(self._walks)
        self._shared = {key for key, count in uses.items() if count > 1}
        self._shared |= {id(view.base) for view in self._views.values()}
        self._owners: dict[int, Variable] = {
            id(part): variable
            for variable in variables.values()
            if variable.namespace is given or variable.namespace.get("__name__") in self.imported
            for part in _objects(known.of(variable))
        }
        self._values |= given
        for name, value in given.items():
            is_code = isinstance(value, types.FunctionType | type) and value.__name__ == name
            if is_code or ((id(given), name) in variables and type(value) not in ATOMS):
                self._names.setdefault(id(value), name)

    def name_of(self, value: Any) -> str | None:
        name = super().name_of(value)
        is_own_object = is_own_module(type(value).__module__) and _has_identity(value)
        if name is None and (id(value) in self._shared or is_own_object):
            return self._new_name(value, f"value_{len(self._names)}")
        return name

    def spelled(self, value: Any) -> str:
        """Take an object from the variable that holds it, if the workers have that anyway."""
        if not (owner := self._owners.get(id(value))):
            view = self._views.get(id(value))
            return self._call(np.ndarray, view, {}) if view else super().spelled(value)
        module = owner.namespace["__name__"]
        for index, item in _items(owner.value):
            if item is value and owner.namespace is self._given:
                return owner.name + index
            if item is value:
                alias = f"_{module.replace('.', '_')}_{owner.name}"
                self._import(alias, module, owner.name)
                return alias + index
        if is_own_module(type(value).__module__) or type(value) in (list, dict, set):
            raise NoText(f"an object is taken from deep inside `{module}.{owner.name}`")
        return super().spelled(value)  # a library's, such as the type of an array

    def _column(self, column: Any) -> str:
        """A table is written by its values, so it would not see what is written to an array, nor the reverse."""
        has_view = isinstance(column, sys.modules["pandas"].Series) and isinstance(column.dtype, np.dtype)
        if has_view and any(map(functools.partial(np.shares_memory, column.to_numpy()), self._arrays)):
            raise NoText("a table shares memory with an array (if it need not, make one of them with `.copy()`)")
        return super()._column(column)

    def _settings(self) -> list[str]:
        """The session's settings count only if some function is the script's own, as when the study runs directly."""
        return super()._settings() if self._has_settings else []


def _objects(walk: Walk) -> Iterator[Any]:
    return (part for parts in walk.parts.values() for part in parts if _has_identity(part))


def _has_identity(value: Any) -> bool:
    """Tell whether a copy of it could be told from it. A member of an enumeration is written by its name."""
    return type(value) not in _PLAIN_VALUES and not isinstance(value, enum.Enum)


def _items(value: Any) -> Iterable[tuple[str, Any]]:
    """Give a value and the items that it holds, each with the text of its index."""
    yield "", value
    if type(value) in (list, tuple, dict):
        pairs = value.items() if type(value) is dict else enumerate(value)
        yield from ((f"[{key!r}]", item) for key, item in pairs if type(key) in (int, str))
