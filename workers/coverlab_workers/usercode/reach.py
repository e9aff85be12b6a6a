"""All that a function can compute with, and its fingerprint under `streams = 2`."""

import ast
import builtins
import functools
import importlib
import re
import sys
from collections.abc import Callable, Iterable
from typing import Any

from coverlab_workers.usercode.fingerprint import Fingerprint, installed_source, library_version
from coverlab_workers.usercode.names import changed_algorithms
from coverlab_workers.usercode.walk import Namespace, Variable, Walk, hashed, is_dunder

_NAME = re.compile(r"(?<![\w.])[^\W\d]\w*")


class Walks:
    """The walks of variables, each made once. Paths count as if the folder `mirror` were the root."""

    def __init__(self, mirror: str = "") -> None:
        self.mirror = mirror
        self._walks: dict[tuple[int, str], Walk] = {}

    def of(self, variable: Variable) -> Walk:
        if variable.key not in self._walks:
            self._walks[variable.key] = Walk(variable.value, f"`{variable.name}`", self.mirror)
        return self._walks[variable.key]

    def reached_from(self, variable: Variable) -> dict[tuple[int, str], Walk]:
        """Give the walk of a variable, and those of all that its code names, in depth."""
        walks = {variable.key: self.of(variable)}
        waiting = list(self.of(variable).variables)
        while waiting:
            named = waiting.pop()
            if named.key not in walks:
                walks[named.key] = self.of(named)
                waiting += self.of(named).variables
        return walks


class Reach:
    """The variables that `target` can read: those that its code names, in depth, and those that its formulas name.

    `texts` are those that it will be passed, in case they are formulas.

    Attributes
    ----------
    variables, namespaces : dict
        By their keys and their ids, in the order in which they were met.
    walks : list of Walk
        That of the target, and then one for each variable.
    doubts : list of str
        What could not be followed.
    """

    def __init__(self, target: Any, texts: Iterable[str], known: Walks) -> None:
        self.variables: dict[tuple[int, str], Variable] = {}
        self.namespaces: dict[int, Namespace] = {}
        self.walks: list[Walk] = []
        self.doubts: list[str] = []
        self._target = target
        self._known = known
        self._imported: set[int] = set()
        self._texts = set(texts)
        self._add(Walk(target, mirror=known.mirror))
        self._add_named(formula_names)

    def fingerprint(self) -> str:
        """Hash it all, with the versions of the libraries that it names, so that an edit makes a new condition."""
        libraries = {library for walk in self.walks for library in walk.libraries}
        for library in libraries.difference(sys.stdlib_module_names, sys.modules):
            importlib.import_module(library)  # a function imports it as it runs
        versions = sorted(library_version(library) for library in libraries - sys.stdlib_module_names)
        words = self._texts.union(*(walk.words for walk in self.walks))
        corrected = changed_algorithms(words) if "coverlab" in libraries else []
        names = [name for _, name in self.variables]
        source = [part.hex() for part in installed_source(self._target)]
        return hashed([*(walk.digest for walk in self.walks), *names, *versions, *corrected, *source])

    def widen(self, texts: Iterable[str]) -> None:
        """Add the variables that it might read by other means, as when one of these texts is put into a formula."""
        self._texts.update(texts)
        self._add_named(possible_names)

    def _add(self, first: Walk) -> None:
        waiting = [first]
        while waiting:
            walk = waiting.pop(0)
            self.walks.append(walk)
            self.doubts += walk.doubts
            self._texts |= walk.texts
            self.namespaces |= {id(namespace): namespace for namespace in walk.namespaces}
            for namespace, arguments in walk.imports:
                waiting += self._import(namespace, *arguments)
            for variable in walk.variables:
                if variable.key not in self.variables:
                    self.variables[variable.key] = variable
                    waiting.append(self._known.of(variable))

    def _import(self, namespace: Namespace, name: str, members: Any, level: int) -> list[Walk]:
        """Make an import that a function would make as it runs. Returns the module's walk, if the module is new."""
        try:
            module = builtins.__import__(name, namespace, None, members, level)
        except ImportError:  # the function will meet that too, and may expect it
            return []
        if id(module) in self._imported:
            return []
        self._imported.add(id(module))
        return [Walk(module)]

    def _add_named(self, names_in: Callable[[str], Iterable[str]]) -> None:
        """Add the variables whose names `names_in` finds in a text, unless they are such as a connection."""
        count = -1
        while count != len(self.variables):
            count = len(self.variables)
            names = sorted({name for text in self._texts for name in names_in(text) if not is_dunder(name)})
            for namespace in list(self.namespaces.values()):
                for variable in (Variable(namespace, name) for name in names if name in namespace):
                    if variable.key in self.variables:
                        continue
                    if not any(walk.doubts for walk in self._known.reached_from(variable).values()):
                        self.variables[variable.key] = variable
                        self._add(self._known.of(variable))


def fingerprint(target: Any, arguments: Any, streams: int, mirror: str = "") -> str:
    """Give the fingerprint that a function has under those streams, when it is passed these arguments."""
    if streams == 1:
        return Fingerprint(target).digest
    return Reach(target, texts_in(arguments), Walks(mirror)).fingerprint()


def texts_in(value: Any) -> frozenset[str]:
    return frozenset(Walk(value).texts)


@functools.lru_cache(maxsize=10_000)
def formula_names(text: str) -> Iterable[str]:
    """Give the names in a model's formula, a query of pandas, or a call such as "bs(x, df=DF)"."""
    return tuple(_NAME.findall(text)) if "~" in text or "@" in text or _has_call(text) else ()


def possible_names(text: str) -> Iterable[str]:
    return (text,) if text.isidentifier() else formula_names(text)


def _has_call(text: str) -> bool:
    if not re.search(r"\w\(", text):
        return False
    try:
        ast.parse(text.strip(), mode="eval")
    except (SyntaxError, ValueError, RecursionError):
        return text.endswith("(")  # the start of a formula that the code puts together
    return True
