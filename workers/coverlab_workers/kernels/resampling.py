"""Drawing with replacement, and reading limits off what was drawn."""

import numpy as np

from coverlab_workers.arrays import Floats
from coverlab_workers.kernels import kernel

_WORDS = 16
_STEP, _LOW, _HALF = np.uint64(0x9E3779B97F4A7C15), np.uint64(0xFFFFFFFF), np.uint64(32)


@kernel
def resample(values: Floats, key: np.uint64, skip: int, out: Floats) -> Floats:
    """Fill `out` from the endless resample of `values` that `key` names, after its first `skip` draws.

    The indices come from SplitMix64 (Steele, Lea and Flood 2014), two from each output. Its i-th output is a
    function of i alone, so no table of all indices is ever held, and a tile of resamples can start anywhere.
    """
    words, size = np.empty(2 * _WORDS, np.uint64), np.uint64(values.size) & _LOW
    counter = key + np.uint64(skip // 2) * _STEP
    # A turn makes the next few words and looks up those of the last turn. The CPU does both at the same time.
    new, old = np.uint64(0), np.uint64(_WORDS)
    for first in range(-2 * _WORDS - skip % 2, out.size, 2 * _WORDS):
        for i in range(_WORDS):
            z = counter + np.uint64(i + 1) * _STEP
            z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
            z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
            z ^= z >> np.uint64(31)
            words[new + np.uint64(i)] = ((z & _LOW) * size >> _HALF) | ((z >> _HALF) * size & ~_LOW)
        if 0 <= first <= out.size - 2 * _WORDS:
            for i in range(_WORDS):
                word, place = words[old + np.uint64(i)], first + 2 * i
                out[np.uint64(place)], out[np.uint64(place + 1)] = values[word & _LOW], values[word >> _HALF]
        else:
            for i in range(max(0, -first), min(2 * _WORDS, out.size - first)):
                word = words[old + np.uint64(i // 2)]
                out[first + i] = values[word >> _HALF if i % 2 else word & _LOW]
        counter, new, old = counter + np.uint64(_WORDS) * _STEP, old, new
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
