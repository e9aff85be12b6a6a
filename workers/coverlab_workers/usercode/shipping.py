"""Sending users' code to workers, and calling it there so that no replicate can affect another."""

import functools
import io
import marshal
import pickle
import sys
import threading
import types
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any, Protocol

import cloudpickle

from coverlab_workers.errors import InputError, RunError
from coverlab_workers.usercode.compiled import CompiledReducer
from coverlab_workers.usercode.fingerprint import Fingerprint
from coverlab_workers.usercode.generators import GLOBAL_GENERATORS
from coverlab_workers.usercode.loading import load
from coverlab_workers.usercode.modules import Importer, Module, root_of
from coverlab_workers.usercode.ownership import is_own
from coverlab_workers.usercode.state import is_constant, lasting_cache

_PICKLING = threading.Lock()


class Source(Protocol):
    """The user's modules, in the store."""

    @property
    def key(self) -> str: ...

    def modules(self) -> dict[str, Module]: ...

    def __hash__(self) -> int: ...


@dataclass(frozen=True)
class ShippedCode:
    """A function or object as it was at submission. Its pickle travels to the workers, and is never stored.

    Code from the queue is not `pickled`. It is imported when opened: from its stored `source`, or else from
    `directory` if that has its module.
    """

    reference: str
    fingerprint: str
    pickled: bytes | None = field(default=None, repr=False)
    directory: str | None = None
    source: Source | None = None

    def contents(self) -> bytes:
        return self.pickled or _imported(self.reference, self.directory, self.fingerprint, self.source)

    def open(self) -> Any:
        """With none of the state that an earlier call may have left: a fresh copy, unless it can have no state."""
        if (reusable := _reusable(contents := self.contents())) is None:
            return pickle.loads(contents)
        for cache in reusable[1]:
            cache.cache_clear()
        return reusable[0]


@functools.lru_cache(maxsize=64)
def _reusable(contents: bytes) -> tuple[Any, list[Any]] | None:
    """The code and its cached functions, if it has no mutable state."""
    target, seen = pickle.loads(contents), dict[int, Any]()
    if not is_constant(target, seen):
        return None
    return target, [
        each for each in seen.values() if isinstance(each, functools._lru_cache_wrapper) and hasattr(each, "lasting")
    ]


@functools.lru_cache(maxsize=64)
def _imported(reference: str, directory: str | None, fingerprint: str, source: Source | None) -> bytes:
    return _checked(reference, directory, fingerprint, Importer(source.modules()) if source else None)


def own_modules(code: ShippedCode, directory: str | None) -> dict[str, Module]:
    """The user's modules that importing the code needs. Raises `RunError` if that would give other code."""
    root = root_of(code.reference, directory)
    _checked(code.reference, directory, code.fingerprint, importer := Importer({}, root))
    return importer.modules


def _checked(reference: str, directory: str | None, fingerprint: str, importer: Importer | None) -> bytes:
    try:
        found = pack(load(reference, directory, importer), reference, versioned=True)
    except InputError as error:
        raise RunError(
            f"{reference} cannot be imported: {error} The workers must have the libraries and files that it needs, "
            "and any module that is not in the store, in the same folder or on their PYTHONPATH."
        ) from None
    if found.fingerprint != fingerprint:
        raise RunError(
            f"{reference} is not the code that was submitted: it, or a file that it reads, has been edited, or it has "
            "another Python or other libraries there. Use the same on both, and submit the study again."
        )
    return found.contents()


def pack(target: Any, reference: str, versioned: bool) -> ShippedCode:
    fingerprint = Fingerprint(target)
    if fingerprint.doubts and not versioned:
        raise InputError(
            f"cannot tell when {reference} is edited, because {fingerprint.doubts[0]}. Change that, or give it "
            'a `version` (version = "1") and raise the version with each edit.'
        )
    # The user's modules go by value. A worker may not have them, or may have imported them before an edit.
    modules = [sys.modules[name] for name in fingerprint.modules - {"__main__"} if name in sys.modules]
    contents = io.BytesIO()
    with _PICKLING:
        modules = [m for m in modules if m.__name__ not in cloudpickle.list_registry_pickle_by_value()]
        for module in modules:
            cloudpickle.register_pickle_by_value(module)
        try:
            _Pickler(contents).dump(target)
        except Exception as error:
            raise InputError(
                f"{reference} cannot be sent to the workers: {error}. Open files, locks and connections "
                "inside the function, not outside it."
            ) from None
        finally:
            for module in modules:
                cloudpickle.unregister_pickle_by_value(module)
    return ShippedCode(reference, fingerprint.digest, contents.getvalue())


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self._compiled = CompiledReducer()

    def reducer_override(self, value: Any) -> Any:
        for index, generator in enumerate(GLOBAL_GENERATORS):
            if value is generator:
                return _global_generator, (index,)
        if isinstance(value, functools._lru_cache_wrapper) and is_own(getattr(value.__wrapped__, "__globals__", {})):
            return lasting_cache, (value.__wrapped__, value.cache_parameters())
        # As `scipy.stats.norm` is. A copy would take milliseconds, and would count as state.
        name = str(getattr(value, "name", "")) if str(type(value).__module__).startswith("scipy.stats.") else ""
        if name and getattr(sys.modules["scipy.stats"], name, None) is value:
            return getattr, (sys.modules["scipy.stats"], name)
        if isinstance(value, types.CodeType):
            return marshal.loads, (marshal.dumps(value),)  # keeps the file's name, for tracebacks
        if isinstance(value, ContextVar):  # as in a function under a library's decorator, such as np.errstate
            for module in list(sys.modules.values()):
                namespace = getattr(module, "__dict__", {})
                if names := [name for name, each in list(namespace.items()) if each is value and not is_own(namespace)]:
                    return getattr, (module, names[0])
        saved = self._compiled.reduce(value, super().reducer_override)
        if isinstance(value, type) and isinstance(saved, tuple) and "skeleton" in saved[0].__name__:
            # With its tracking id, unpickling it in the user's own process would overwrite her class,
            # whose methods would then no longer see her edits to globals.
            return (saved[0], (*saved[1][:-2], None, saved[1][-1]), *saved[2:])
        return saved


def _global_generator(index: int) -> Any:
    return GLOBAL_GENERATORS[index]
