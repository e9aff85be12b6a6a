"""Drawing with replacement, and reading limits off what was drawn."""

import numpy as np

from coverlab_workers.arrays import Floats
from coverlab_workers.kernels import kernel

_CHUNK = 2048
_STEP, _LOW = np.uint64(0x9E3779B97F4A7C15), np.uint64(0xFFFFFFFF)


@kernel
def resample(values: Floats, key: np.uint64, skip: int, out: Floats) -> Floats:
    """Fill `out` from the endless resample of `values` that `key` names, after its first `skip` draws.

    The indices come from SplitMix64 (Steele, Lea and Flood 2014), two from each output. Its i-th output is a
    function of i alone, so no table of all indices is ever held, and a tile of resamples can start anywhere.
    """
    words, size = np.empty(_CHUNK // 2 + 1, np.uint64), np.uint64(values.size) & _LOW
    indices = words.view(np.uint32)[skip % 2 :]
    for first in range(0, out.size, _CHUNK):
        part = out[first : first + _CHUNK]
        counter = key + np.uint64((skip + first) // 2) * _STEP
        for i in range(part.size // 2 + 1):
            counter += _STEP
            z = (counter ^ (counter >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
            z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
            z ^= z >> np.uint64(31)
            words[i] = ((z & _LOW) * size >> np.uint64(32)) | ((z >> np.uint64(32)) * size & ~_LOW)
        # A loop of its own, since the look-up would keep the one above from becoming vector instructions.
        whole = part.size // 8
        for eight in range(whole):
            for i in range(8):
                part[np.uint64(8 * eight + i)] = values[indices[np.uint64(8 * eight + i)]]
        for i in range(8 * whole, part.size):
            part[i] = values[indices[i]]
    return out


@kernel
def tails(ordered: Floats, levels: Floats) -> tuple[Floats, Floats]:
    """The lower and upper limits of each sorted row, by level. A row that ends in NaN has none."""
    rows, last = ordered.shape[0], ordered.shape[1] - 1
    both = np.empty((2, rows, levels.size))
    for side in range(2):
        for j in range(levels.size):
            position = min(max((0.5 + (side - 0.5) * levels[j]) * (last + 2) - 1, 0.0), last)
            below = int(position)
            for i in range(rows):
                low, high = ordered[i, below], ordered[i, min(below + 1, last)]
                both[side, i, j] = np.nan if np.isnan(ordered[i, last]) else low + (position - below) * (high - low)
    return both[0], both[1]
