"""The global random generators of NumPy, Python and Numba, for users' code that ignores its argument `rng`."""

import ctypes
import importlib
import random
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import numpy as np

GLOBAL_GENERATORS = (np.random.mtrand._rand, random.random.__self__)  # type: ignore[attr-defined]
_NUMPY, _PYTHON = GLOBAL_GENERATORS
_ARBITRARY = 0x5851F42D4C957F2D
_WORDS = 624  # of a Mersenne Twister
_LOCK, _NOTHING = threading.RLock(), nullcontext()
# The calls of users' code that are under way; and one more, unless this process exists only for them.
_users = 1
_is_skipped = False


def belong_to_user() -> None:
    """Say that nothing else in this process draws from them, so that their states need not be restored."""
    global _users
    _users = 0


def seeded_globals(rng: np.random.Generator) -> AbstractContextManager[None]:
    """Seed them from `rng`, and afterwards restore them."""
    if _is_skipped:
        rng.random(4, np.float32)  # the quickest way to use up the same four words
        return _NOTHING
    return _seeded(rng.integers(0, 2**32, size=4, dtype=np.uint32))


@contextmanager
def _seeded(words: Any) -> Iterator[None]:
    global _users
    with _LOCK:
        before, _users = earlier_states(), _users + 1
        _NUMPY.seed(words)
        _PYTHON.seed(words.tobytes())
        _seed_numba(int(words[0]))
        try:
            yield
        finally:
            _users -= 1
            if before:
                restore(before)


def seed(number: int) -> None:
    """A quicker way, from the last 64 bits of a whole number. The caller restores their `earlier_states`."""
    if not _is_skipped:
        _NUMPY.seed(number & 0xFFFFFFFF)
        _PYTHON.seed(number & 0xFFFFFFFFFFFFFFFF)
        _seed_numba(number >> 32)


class _Watched(np.random.MT19937):
    """Code can also draw from a copy of NumPy's global generator, so reading its state counts as a use."""

    was_read = False

    def __getattribute__(self, name: str) -> Any:
        if name in ("state", "__reduce__", "__reduce_ex__"):
            self.was_read = True
        return super().__getattribute__(name)


@contextmanager
def unseeded() -> Iterator[Callable[[], bool] | None]:
    """Skip the seeding, which costs as much as a cheap replicate, though most code never draws from them.

    It yields a function to ask after each replicate whether they were used. If so, that one must run again outside.
    It yields None, and skips nothing, in a process that is not the user's alone.
    """
    global _is_skipped
    helper: Any = importlib.import_module("numba._helperlib")

    # Numba's state begins with its position and its first word, one of which changes with any draw.
    ours, theirs = (
        ctypes.c_uint64.from_address(x()) for x in (helper.rnd_get_np_state_ptr, helper.rnd_get_py_state_ptr)
    )
    if not _users:
        _seed_numba(_ARBITRARY)
    unused = ours.value, theirs.value
    if _users or any(each & 0xFFFFFFFF != _WORDS for each in unused):
        yield None
        return
    usual, watched = np.random.mtrand.get_bit_generator(), _Watched(_ARBITRARY)
    twins = np.random.RandomState(np.random.MT19937(_ARBITRARY)), random.Random(_ARBITRARY)
    np.random.mtrand.set_bit_generator(watched)
    _PYTHON.seed(_ARBITRARY)
    _is_skipped, watched.was_read = True, False
    try:
        yield (
            lambda: (
                watched.was_read
                or (ours.value, theirs.value) != unused
                or _NUMPY.random() != twins[0].random()
                or _PYTHON.random() != twins[1].random()
            )
        )
    finally:
        _is_skipped = False
        np.random.mtrand.set_bit_generator(usual)


def earlier_states() -> tuple[Any, ...] | None:
    """What must be restored after a call of users' code, if anything."""
    return states() if _users else None


def states() -> tuple[Any, ...]:
    helper: Any = sys.modules.get("numba._helperlib")
    addresses = (helper.rnd_get_np_state_ptr(), helper.rnd_get_py_state_ptr()) if helper else ()
    numba = [(helper.rnd_get_state(at), at) for at in addresses]
    return _NUMPY.get_state(legacy=False), _PYTHON.getstate(), numba


def restore(saved: tuple[Any, ...]) -> None:
    _NUMPY.set_state(saved[0])
    _PYTHON.setstate(saved[1])
    for state, at in saved[2]:
        sys.modules["numba._helperlib"].rnd_set_state(at, state)


def _seed_numba(number: int) -> None:
    """Compiled code has two generators of its own, for `np.random` and for `random`."""
    if helper := sys.modules.get("numba._helperlib"):
        helper.rnd_seed(helper.rnd_get_np_state_ptr(), number & 0xFFFFFFFF)
        helper.rnd_seed(helper.rnd_get_py_state_ptr(), (number + 0x9E3779B9) & 0xFFFFFFFF)
