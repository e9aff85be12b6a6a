"""Random streams that depend on nothing but their names."""

import functools
import json
import threading
from collections.abc import Mapping
from typing import Any

import numpy as np

from coverlab_workers.hashing import digest
from coverlab_workers.usercode import generators

# It is odd, so that consecutive replicates get distinct and distant seeds.
_STRIDE = 0x9E3779B97F4A7C15


def stream(*key: object) -> np.random.Generator:
    """Make the generator that belongs to `key`. It does not depend on what was drawn before, or elsewhere."""
    # These are the words that NumPy would make of the digest as one number, which takes it longer.
    words = np.frombuffer(bytes.fromhex(digest(key))[::-1], "<u4").astype(np.uint32)
    return np.random.Generator(np.random.PCG64(np.random.SeedSequence(words)))


class Streams(np.random.bit_generator.ISpawnableSeedSequence):
    """The streams of all replicates of `key`, from one generator. Setting its counter is far quicker than a new one."""

    def __init__(self, *key: object) -> None:
        self.entropy = int(digest(key), 16)
        self._first_seed = self.entropy % 2**64
        self._replicate = 0
        self._spawned = 0
        self._counter = [0, 0, 0, 0]
        self._is_made = False
        self._bits = np.random.Philox(self)  # type: ignore[arg-type]
        self._is_made = True
        self._generator = np.random.Generator(self._bits)
        state: Any = self._bits.state
        self._state = state | {"state": {"counter": self._counter, "key": state["state"]["key"].tolist()}}
        self._state["buffer"] = [0, 0, 0, 0]

    def start(self, replicate: int) -> np.random.Generator:
        """Seed the global generators for that replicate, and give its own generator."""
        generators.seed(self._first_seed + _STRIDE * replicate)
        self._counter[3] = self._replicate = replicate
        self._bits.state = self._state
        self._spawned = 0
        return self._generator

    def generate_state(self, n_words: int, dtype: Any = np.uint32) -> Any:
        """Give the key of all the replicates as the generator is made. Afterwards, give words of this replicate."""
        spawn_key = (self._replicate,) if self._is_made else ()
        return np.random.SeedSequence(self.entropy, spawn_key=spawn_key).generate_state(n_words, dtype)

    def spawn(self, n_children: int) -> list[Any]:
        """Make the children of `rng.spawn`. They too depend on the replicate alone."""
        first = self._spawned
        self._spawned = self._spawned + n_children
        return [
            np.random.SeedSequence(self.entropy, spawn_key=(self._replicate, k)) for k in range(first, self._spawned)
        ]


def user_streams(seed: int, factors: Mapping[str, Any], purpose: str) -> Streams:
    """Give the streams of users' code under `streams = 2`. The manual has their recipe, so they must never change."""
    return _streams_of_thread(json.dumps([seed, _whole(dict(factors)), purpose]), threading.get_ident())


@functools.lru_cache(maxsize=16)
def _streams_of_thread(key: str, thread: int) -> Streams:
    """Keep them, since making them costs more than a cheap replicate does."""
    return Streams(*json.loads(key))


def _whole(value: Any) -> Any:
    """Write 20.0 as 20, at any depth."""
    if isinstance(value, dict):
        return {key: _whole(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_whole, value))
    return int(value) if isinstance(value, float) and value.is_integer() else value
