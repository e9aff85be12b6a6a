"""Keeping the functions that users compile with Numba away from Numba's cache on disk.

Numba caches a gufunc's kernel and its wrapper apart, and joins them by a name that counts the functions which the
process has compiled so far. An unpickled gufunc misses the kernel's entry, since its signatures are no longer text,
but finds the wrapper's. If the count differs, it calls a null pointer, and leaves the odd pair on disk. Workers that
import a module at the same time can do likewise. Nor does the cache notice an edit to a helper in another file.

So the user's cache is neither read nor written, and each process compiles her functions in memory. This needs private
parts of Numba, so `pyproject.toml` bounds its version.
"""

import functools
import sys
import types
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from coverlab_workers.usercode.ownership import is_own

_importing = ContextVar("importing", default=False)


@contextmanager
def without_disk_cache() -> Iterator[None]:
    """Ignore `cache=True` on those of the user's functions that this thread defines meanwhile."""
    _guard_caches()
    before = _importing.set(True)
    try:
        yield
    finally:
        _importing.reset(before)


@functools.cache
def _guard_caches() -> None:
    from numba.core import caching

    cache: Any = caching.Cache
    enable = cache.enable
    # They are remembered because a lazy gufunc opens its wrapper's cache only when it is called.
    uncached: weakref.WeakSet[Any] = weakref.WeakSet()

    def enable_unless_imported_here(self: Any) -> None:
        if _importing.get() and is_own(self._py_func.__globals__):
            uncached.add(self._py_func)
        (cache.disable if self._py_func in uncached else enable)(self)

    cache.enable = enable_unless_imported_here


class CompiledReducer:
    """Pickles the compiled functions of one pickle.

    Numba's own way would keep `cache=True`, hand back the original or an older copy where the process has one, and give
    each function a copy of its globals.
    """

    def __init__(self) -> None:
        self._met: set[int] = set()

    def reduce(self, value: Any, ordinarily: Callable[[Any], Any]) -> Any:
        """Reduce as `reducer_override` does. What has nothing to do with Numba is left to `ordinarily`."""
        if "numba" not in sys.modules:
            return ordinarily(value)
        from numba.core import serialize
        from numba.core.ccallback import CFunc
        from numba.core.dispatcher import Dispatcher
        from numba.np.ufunc.dufunc import DUFunc
        from numba.np.ufunc.gufunc import GUFunc
        from numba.np.ufunc.ufuncbuilder import UFuncDispatcher

        if type(value) in serialize.NumbaPickler.disabled_types:
            raise TypeError(f"Numba cannot pickle a {type(value).__name__}")
        it: Any = value
        if isinstance(value, Dispatcher):
            made = (type(it), (it.py_func, it.locals, it.targetoptions))
            # A recursive function is met again within its own globals, and cannot be compiled until they are whole.
            if it._can_compile or id(value) in self._met:
                return made
            self._met.add(id(value))
            return *made, it._reduce_states()["sigs"], None, None, _compile
        if isinstance(value, GUFunc | DUFunc | UFuncDispatcher):
            states = it._reduce_states() | ({"cache": False} if isinstance(value, GUFunc) else {})
            return functools.partial(type(it)._rebuild, **states), ()
        if isinstance(value, CFunc):
            compiler = it._compiler
            options = {"locals": compiler.locals, "pipeline_class": compiler.pipeline_class, **compiler.targetoptions}
            return _cfunc, (it._pyfunc, it._sig, options)
        saved = ordinarily(value)
        if isinstance(value, types.FunctionType) and isinstance(saved, tuple) and (overloads := _overloads(value)):
            return *saved[:2], (overloads, saved[5], saved[2]), None, None, _fill_and_overload
        return saved


def _compile(dispatcher: Any, signatures: list[Any]) -> None:
    if dispatcher._can_compile:
        for signature in signatures:
            dispatcher.compile(signature)
        dispatcher.disable_compile()


def _cfunc(function: Any, signature: Any, options: dict[str, Any]) -> Any:
    numba: Any = sys.modules["numba"]
    return numba.cfunc(signature, **options)(function)


def _overloads(function: Any) -> list[tuple[Any, ...]]:
    """Find what `@register_jitable` or `@overload` said of `function`, which Numba would not know of a copy."""
    from numba.core.typing.templates import builtin_registry

    templates = [each for known, kind in builtin_registry.globals if known is function for each in kind.templates]
    return [
        (each._overload_func, dict(each._jit_options), each._strict, each._inline.value)
        for each in templates
        if hasattr(each, "_overload_func")
    ]


def _fill_and_overload(function: Any, state: tuple[Any, ...]) -> None:
    from numba import extending

    overloads, fill, contents = state
    fill(function, contents)
    overload: Any = extending.overload
    for implementation, *options in overloads:
        overload(function, *options)(implementation)
