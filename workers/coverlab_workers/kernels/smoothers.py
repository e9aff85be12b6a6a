"""Gaussian kernel regression at many bandwidths at once."""

import numpy as np

from coverlab_workers.arrays import Floats
from coverlab_workers.kernels import kernel
from coverlab_workers.kernels.vectors import fused, of_width, store

WIDTH = 32
load, spread = of_width(WIDTH)


@kernel
def left_out(x: Floats, y: Floats, times: Floats, apart: float, widest: float, count: int) -> Floats:
    """Each case's mean from the cases more than `apart` in time from it, at the bandwidths `widest` / sqrt(2)^k.

    Halving the squared bandwidth squares every weight, so no exponential is taken. `widest` must be at least twice
    the largest distance. Weights are relative to the nearest case's, so that they cannot all vanish.
    """
    n, dimensions = x.shape
    out, own = np.empty((count, n)), np.empty((dimensions + 1, WIDTH))
    distances, nearest, sums = np.empty((n, WIDTH)), np.empty((1, WIDTH)), np.empty((2 * count, WIDTH))
    for first in range(0, n, WIDTH):
        for k in range(WIDTH):
            i = min(first + k, n - 1)
            own[dimensions, k], nearest[0, k] = times[i], widest * widest
            for d in range(dimensions):
                own[d, k] = x[i, d]
        for j in range(n):
            total = spread(0.0)
            for d in range(dimensions):
                gap = load(own, d, 0) - x[j, d]
                total = fused(gap, gap, total)
            store(distances, j, 0, total)
            for k in range(WIDTH):
                barred = abs(own[dimensions, k] - times[j]) <= apart
                distances[j, k] = np.inf if barred else distances[j, k]
                nearest[0, k] = min(nearest[0, k], distances[j, k])
        for row in range(2 * count):
            store(sums, row, 0, spread(0.0))
        for j in range(n):
            for k in range(WIDTH):
                u = (nearest[0, k] - distances[j, k]) * (0.5 / (widest * widest))
                series = 1.0 + u * (1.0 + u * (0.5 + u * (1 / 6 + u * (1 / 24 + u * (1 / 120 + u * (1 / 720))))))
                distances[j, k] = series if u > -1.0 else 0.0
            weight = load(distances, j, 0)
            for level in range(count):
                store(sums, 2 * level, 0, load(sums, 2 * level, 0) + weight)
                store(sums, 2 * level + 1, 0, fused(weight, y[j], load(sums, 2 * level + 1, 0)))
                weight = fused(weight, weight, 1e-140)  # subnormal numbers are slow
        for level in range(count):
            for k in range(min(WIDTH, n - first)):
                out[level, first + k] = sums[2 * level + 1, k] / sums[2 * level, k]
    return out
