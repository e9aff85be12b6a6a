"""Random streams that depend on nothing but their names."""

import numpy as np

from coverlab_workers.hashing import digest


def stream(*key: object) -> np.random.Generator:
    """The generator that belongs to `key`. It does not depend on what was drawn before, or elsewhere."""
    return np.random.Generator(np.random.PCG64(int(digest(key), 16)))
