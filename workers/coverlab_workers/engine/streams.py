"""Random streams that depend on nothing but their names."""

from typing import Any

import numpy as np

from coverlab_workers.hashing import digest


def stream(*key: object) -> np.random.Generator:
    """The generator that belongs to `key`. It does not depend on what was drawn before, or elsewhere."""
    # These are the words that NumPy would make of the digest as one number, which takes it longer.
    words = np.frombuffer(bytes.fromhex(digest(key))[::-1], "<u4").astype(np.uint32)
    return np.random.Generator(np.random.PCG64(np.random.SeedSequence(words)))


class Streams(np.random.bit_generator.ISpawnableSeedSequence):
    """The streams of all replicates of `key`, from one generator. Setting its counter is far quicker than a new one."""

    def __init__(self, *key: object) -> None:
        self.entropy, self._replicate, self._spawned = int(digest(key), 16), 0, 0
        self._bits = np.random.Philox(self)  # type: ignore[arg-type]
        self._generator, self._state = np.random.Generator(self._bits), dict[str, Any](self._bits.state)
        self._counter = [0, 0, 0, 0]
        self._state |= {"state": {"counter": self._counter, "key": self._state["state"]["key"].tolist()}}
        self._state["buffer"] = [0, 0, 0, 0]

    def at(self, replicate: int) -> np.random.Generator:
        self._counter[3] = self._replicate = replicate
        self._bits.state, self._spawned = self._state, 0  # type: ignore[assignment]
        return self._generator

    def generate_state(self, n_words: int, dtype: Any = np.uint32) -> Any:
        return np.random.SeedSequence(self.entropy).generate_state(n_words, dtype)

    def spawn(self, n_children: int) -> list[Any]:
        """For `rng.spawn`. The children too depend on the replicate alone."""
        first, self._spawned = self._spawned, self._spawned + n_children
        return [
            np.random.SeedSequence(self.entropy, spawn_key=(self._replicate, k)) for k in range(first, self._spawned)
        ]
