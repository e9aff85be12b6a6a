"""Scoring one forecast. With a cheap method, the same in NumPy would cost more than the method."""

import numpy as np

from coverlab_workers.arrays import Floats
from coverlab_workers.kernels import kernel


@kernel
def misses(lower: Floats, upper: Floats, futures: Floats) -> tuple[Floats, Floats]:
    """By horizon and level: the shares covered, below and above, the length, a blank, and the path coverage.

    With those comes each future's distance from the interval.
    """
    (horizons, levels), count = lower.shape, futures.shape[1]
    scores, distances = np.full((6, horizons, levels), np.nan), np.empty((horizons, levels, count))
    for j in range(levels):
        inside, is_known = np.ones(count, np.bool_), True
        for h in range(horizons):
            below = above = always = 0
            for k in range(count):
                under, over = max(lower[h, j] - futures[h, k], 0.0), max(futures[h, k] - upper[h, j], 0.0)
                distances[h, j, k] = under + over
                inside[k] &= under + over == 0
                below, above, always = below + (under > 0), above + (over > 0), always + inside[k]
            if np.isnan(futures[h, 0]):
                is_known = False
                continue
            scores[0, h, j], scores[1, h, j] = (count - below - above) / count, below / count
            scores[2, h, j], scores[3, h, j] = above / count, upper[h, j] - lower[h, j]
            scores[5, h, j] = always / count if is_known else np.nan
    return scores, distances
