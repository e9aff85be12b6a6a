"""The global random generators of NumPy, Python and Numba, for users' code that ignores its argument `rng`.

Numba has no public way to read or to restore its generators, so `pyproject.toml` bounds its version.
"""

import random
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

GLOBAL_GENERATORS = (np.random.random.__self__, random.random.__self__)  # type: ignore[attr-defined]
_NUMPY, _PYTHON = GLOBAL_GENERATORS
_NUMBA = "numba._helperlib"
_LOCK = threading.RLock()


@dataclass(frozen=True)
class States:
    numpy: Any
    python: Any
    numba: dict[int, Any]


def seed(number: int) -> None:
    """Seed them from the last 64 bits of a whole number."""
    _NUMPY.seed(number & 0xFFFFFFFF)
    _PYTHON.seed(number & 0xFFFFFFFFFFFFFFFF)
    _seed_numba(number >> 32)


@contextmanager
def seeded_globals(rng: np.random.Generator) -> Iterator[None]:
    """Seed them from four words that are drawn from `rng`, and afterwards restore them."""
    words = rng.integers(0, 2**32, size=4, dtype=np.uint32)
    with _LOCK, preserved():
        _NUMPY.seed(words)
        _PYTHON.seed(words.tobytes())
        _seed_numba(int(words[0]))
        yield


@contextmanager
def preserved() -> Iterator[None]:
    """Afterwards, restore their states."""
    before = states()
    try:
        yield
    finally:
        _NUMPY.set_state(before.numpy)
        _PYTHON.setstate(before.python)
        for address, state in before.numba.items():
            sys.modules[_NUMBA].rnd_set_state(address, state)


def states() -> States:
    numba = {}
    if helper := sys.modules.get(_NUMBA):
        addresses = helper.rnd_get_np_state_ptr(), helper.rnd_get_py_state_ptr()
        numba = {address: helper.rnd_get_state(address) for address in addresses}
    return States(_NUMPY.get_state(legacy=False), _PYTHON.getstate(), numba)


def _seed_numba(number: int) -> None:
    """Compiled code has two generators of its own, for `np.random` and for `random`."""
    if helper := sys.modules.get(_NUMBA):
        helper.rnd_seed(helper.rnd_get_np_state_ptr(), number & 0xFFFFFFFF)
        helper.rnd_seed(helper.rnd_get_py_state_ptr(), (number + 0x9E3779B9) & 0xFFFFFFFF)
