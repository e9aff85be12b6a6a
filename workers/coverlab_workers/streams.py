"""Stable hashes, and the random streams that are derived from them."""

import hashlib
import json

import numpy as np


def digest(value: object) -> str:
    """128 bits, in hexadecimal, that identify a JSON value in any process and on any machine."""
    text = json.dumps(value, sort_keys=True, separators=(",", ":"), allow_nan=False)
    return hashlib.sha256(text.encode()).hexdigest()[:32]


def stream(*key: object) -> np.random.Generator:
    """The generator that belongs to `key`. It owes nothing to what was drawn before, or elsewhere."""
    return np.random.Generator(np.random.PCG64(int(digest(key), 16)))


def keys(rng: np.random.Generator) -> tuple[np.uint64, np.uint64]:
    """Two names of resamples, for the kernel that draws them."""
    first, second = rng.bit_generator.random_raw(2)
    return first, second
