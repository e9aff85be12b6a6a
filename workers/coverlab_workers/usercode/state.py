"""Observing whether replicates change anything that outlives them: the user's variables, or libraries' settings."""

import gc
import random
import types
import zlib
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from coverlab_workers.usercode import settings
from coverlab_workers.usercode.generators import GLOBAL_GENERATORS
from coverlab_workers.usercode.r import embedded
from coverlab_workers.usercode.walk import CACHED, Namespace, Walk, is_dunder

_GENERATORS = (
    np.random.Generator,
    np.random.RandomState,
    np.random.BitGenerator,
    np.random.SeedSequence,
    random.Random,
)


class StateWalk(Walk):
    """A walk that is quick, and looks into whatever pickling refuses. Only processes of one worker compare these."""

    def _bytes(self, contents: Any) -> str:
        return str(zlib.crc32(contents))

    def _library(self, value: Any, module: str, name: str) -> Iterable[str]:
        return [module, name]

    def _note_names(self, function: types.FunctionType, code: Any) -> None:
        pass

    def _unknown(self, value: Any, error: Exception) -> Iterable[str]:
        self.doubts.append(type(value).__name__)
        if isinstance(value, types.GeneratorType) and value.gi_frame:
            return [str(value.gi_frame.f_lasti), self.visit(dict(value.gi_frame.f_locals))]
        return [type(value).__name__]


@dataclass(frozen=True, eq=False)
class Held:
    """An object in the user's state, with the name of the variable that holds it."""

    name: str
    value: Any


class State:
    """The state of these modules and `values`, as it is now. Names are as a message would give them.

    Attributes
    ----------
    objects : dict
        All that it holds, by id.
    caches, generators, compiled : list of Held
        The functions under `functools.cache`, the random generators, and the functions that Numba compiles.
    """

    def __init__(self, modules: Iterable[types.ModuleType], values: Mapping[str, Any]) -> None:
        self._namespaces: list[Namespace] = [vars(module) for module in modules]
        self._values = values
        self._settings = settings.observe()
        embedded.watch()
        walks = dict(self._walks())
        self._digests = {key: walk.digest for key, walk in walks.items()}
        self.objects: dict[int, Any] = {}
        self.caches: list[Held] = []
        self.generators: list[Held] = []
        self.compiled: list[Held] = []
        for (_, name), walk in walks.items():
            for part in (part for parts in walk.parts.values() for part in parts):
                self._note(Held(name, part))
        self._drawn = self.generator_states()

    def changes(self) -> list[str]:
        """Name what has changed since then."""
        digests = {key: walk.digest for key, walk in self._walks()}
        keys = [*self._digests, *digests]
        names = [key[1] for key in keys if digests.get(key) != self._digests.get(key)]
        names += [f"`{title}`" for title, now in settings.observe().items() if now != self._settings.get(title)]
        return list(dict.fromkeys(names + embedded.changes()))

    def generator_states(self) -> list[str]:
        return [StateWalk(generator.value).digest for generator in self.generators]

    def generators_used(self, since: list[str] | None = None) -> list[str]:
        """Name the generators that have been drawn from since they had those states, or since the start."""
        states = zip(self.generators, since or self._drawn, self.generator_states(), strict=True)
        return list(dict.fromkeys(generator.name for generator, then, now in states if then != now))

    def _walks(self) -> Iterator[tuple[tuple[int, str], Walk]]:
        for number, namespace in enumerate(self._namespaces):
            for name, value in list(namespace.items()):
                if not is_dunder(name):
                    yield (number, f"`{name}`"), StateWalk(value)
        for name, value in self._values.items():
            yield (-1, name), StateWalk(value)

    def _note(self, held: Held) -> None:
        value = held.value
        if id(value) in self.objects:
            return
        self.objects[id(value)] = value
        if type(value) is CACHED:
            self.caches.append(held)
        elif isinstance(value, _GENERATORS) and not any(value is shared for shared in GLOBAL_GENERATORS):
            self.generators.append(held)
        elif str(type(value).__module__).startswith("numba.") and hasattr(value, "signatures"):
            self.compiled.append(held)


def entries(cache: Any) -> frozenset[str]:
    """Hash each argument and result that a cached function keeps. Only the garbage collector can list them."""
    kept: list[Any] = []
    for referent in gc.get_referents(cache):
        kept += referent.items() if type(referent) is dict else [referent]
    return frozenset(StateWalk(part).digest for part in kept)
