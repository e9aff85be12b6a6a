"""Drawing with replacement."""

import numpy as np

from coverlab_workers.arrays import Floats
from coverlab_workers.kernels import kernel


@kernel
def resample(values: Floats, key: np.uint64, skip: int, out: Floats) -> Floats:
    """Fill `out` from the endless resample of `values` that `key` names, after its first `skip` draws.

    The indices come from SplitMix64 (Steele, Lea and Flood 2014), two from each output. Its i-th output is a
    function of i alone, so no table of all indices is ever held, and a tile of resamples can start anywhere.
    """
    words = np.empty(out.size // 2 + 1, np.uint64)
    for i in range(words.size):
        z = key + np.uint64(skip // 2 + i + 1) * np.uint64(0x9E3779B97F4A7C15)
        z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
        z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
        words[i] = z ^ (z >> np.uint64(31))
    # A loop of its own, since the look-up would keep the one above from becoming vector instructions.
    halves, size = words.view(np.uint32)[skip % 2 :], np.uint64(values.size)
    for i in range(out.size):
        out[i] = values[(np.uint64(halves[i]) * size) >> np.uint64(32)]
    return out
