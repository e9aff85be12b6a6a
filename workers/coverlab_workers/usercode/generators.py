"""The global random generators of NumPy, Python and Numba, for users' code that ignores its argument `rng`."""

import _random
import random
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

GLOBAL_GENERATORS = (np.random.mtrand._rand, random.random.__self__)  # type: ignore[attr-defined]
_NUMPY, _PYTHON = GLOBAL_GENERATORS
_LOCK = threading.RLock()
# The calls of users' code that are under way; and one more, unless this process exists only for them.
_users = 1


def belong_to_user() -> None:
    """Say that nothing else in this process draws from them, so that their states need not be restored."""
    global _users
    _users = 0


@contextmanager
def seeded_globals(rng: np.random.Generator) -> Iterator[None]:
    """Seed them from `rng`, and afterwards restore them."""
    global _users
    words = rng.integers(0, 2**32, size=4, dtype=np.uint32)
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


def seed(number: int) -> Any:
    """A quicker way, from a whole number. Returns their `earlier_states`."""
    before = earlier_states()
    _NUMPY.seed(number & 0xFFFFFFFF)
    _random.Random.seed(_PYTHON, number)
    _PYTHON.gauss_next = None
    _seed_numba(number >> 32)
    return before


def earlier_states() -> tuple[Any, ...] | None:
    """What must be restored after a call of users' code, if anything."""
    return states() if _users else None


def states() -> tuple[Any, ...]:
    numba = [(helper.rnd_get_state(at), at) for helper, at in _numba_generators()]
    return _NUMPY.get_state(legacy=False), _PYTHON.getstate(), numba


def restore(saved: tuple[Any, ...]) -> None:
    _NUMPY.set_state(saved[0])
    _PYTHON.setstate(saved[1])
    for state, at in saved[2]:
        sys.modules["numba._helperlib"].rnd_set_state(at, state)


def _seed_numba(number: int) -> None:
    for i, (helper, at) in enumerate(_numba_generators()):
        helper.rnd_seed(at, (number + 0x9E3779B9 * i) & 0xFFFFFFFF)


def _numba_generators() -> list[tuple[Any, int]]:
    """Compiled code has two of its own, for `np.random` and for `random`."""
    helper = sys.modules.get("numba._helperlib")
    return [(helper, helper.rnd_get_np_state_ptr()), (helper, helper.rnd_get_py_state_ptr())] if helper else []
