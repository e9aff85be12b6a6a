"""The recursion of a two-regime autoregression, on many series side by side."""

import math

from coverlab_workers.arrays import Floats
from coverlab_workers.kernels import kernel


@kernel
def two_regimes(
    x: Floats, start: int, below: Floats, above: Floats, delay: int, threshold: float, width: float
) -> None:
    """In place, from row `start`: add to each shock the mean that its past gives. With no `width` regimes switch."""
    for t in range(start, len(x)):
        for k in range(x.shape[1]):
            lead = x[t - delay, k] - threshold
            share = 0.5 + 0.5 * math.tanh(0.5 * lead / width) if width > 0 else 1.0 * (lead > 0)
            for j in range(below.size):
                x[t, k] += (below[j] + share * (above[j] - below[j])) * x[t - 1 - j, k]
