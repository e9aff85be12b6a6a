"""Autoregressive recursions, on many series side by side."""

import numpy as np

from coverlab_workers.arrays import Floats
from coverlab_workers.kernels import kernel


@kernel
def autoregress(x: Floats, ar: Floats, stride: int, start: int) -> None:
    """In place, from row `start`: x[t] += sum_j ar[j] x[t - (j + 1) stride], with zeros before row 0."""
    for t in range(start, x.shape[0]):
        now = x[t]
        for j in range(min(ar.size, t // stride)):
            weight = ar[j]
            if weight != 0.0:
                then = x[t - (j + 1) * stride]
                for k in range(now.size):
                    now[k] += weight * then[k]


@kernel
def continue_series(past: Floats, mean: Floats, ar: Floats, seasonal_ar: Floats, period: int, shocks: Floats) -> Floats:
    """Continue one series in many ways: each lane has its own mean, coefficients and shocks."""
    horizon, lanes = shocks.shape
    x = np.empty((horizon, lanes))
    weight = np.empty(lanes)
    for t in range(horizon):
        for k in range(lanes):
            x[t, k] = shocks[t, k]
        for j in range(seasonal_ar.shape[0] + 1):
            for i in range(0 if j else 1, ar.shape[0] + 1):
                if j == 0:
                    for k in range(lanes):
                        weight[k] = ar[i - 1, k]
                elif i == 0:
                    for k in range(lanes):
                        weight[k] = seasonal_ar[j - 1, k]
                else:
                    for k in range(lanes):
                        weight[k] = -ar[i - 1, k] * seasonal_ar[j - 1, k]
                then = t - i - j * period
                if then >= 0:
                    for k in range(lanes):
                        x[t, k] += weight[k] * x[then, k]
                else:
                    observed = past[past.size + then]
                    for k in range(lanes):
                        x[t, k] += weight[k] * (observed - mean[k])
    for t in range(horizon):
        for k in range(lanes):
            x[t, k] += mean[k]
    return x
