"""The nearest observations in space and time."""

import numpy as np

from coverlab_workers.arrays import Floats, Ints
from coverlab_workers.kernels import kernel


@kernel
def nearest(values: Floats, order: Ints, space: Floats, pace: float, times: Ints, count: int) -> tuple[Ints, Ints]:
    """For each of `times`, the cells and times of the `count` nearest values that are not NaN. There must be enough.

    Cell `order[i]` lies `space[i]` away, in rising order, and each step of time adds `pace`. Ties go to the nearer
    cell, and then to the earlier time.
    """
    cells, moments = np.zeros((times.size, count), np.int64), np.zeros((times.size, count), np.int64)
    length = values.shape[1]
    for g in range(times.size):
        best = np.full(count, np.inf)
        for i in range(order.size):
            if space[i] >= best[-1]:
                break
            for turn in range(2 * length):
                lag = (turn + 1) // 2
                distance, t = space[i] + pace * lag, times[g] - lag if turn % 2 else times[g] + lag
                if distance >= best[-1]:
                    break
                if 0 <= t < length and not np.isnan(values[order[i], t]):
                    k = count - 1
                    while k and best[k - 1] > distance:
                        best[k], cells[g, k], moments[g, k] = best[k - 1], cells[g, k - 1], moments[g, k - 1]
                        k -= 1
                    best[k], cells[g, k], moments[g, k] = distance, order[i], t
    return cells, moments
