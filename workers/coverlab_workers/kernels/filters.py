"""Autoregressive recursions, on many series side by side."""

import numpy as np

from coverlab_workers.arrays import Floats
from coverlab_workers.kernels import kernel


@kernel
def autoregress(x: Floats, ar: Floats, stride: int, start: int) -> None:
    """In place, from row `start`: x[t] += sum_j ar[j] x[t - (j + 1) stride], with zeros before row 0."""
    lags, weights = np.empty(ar.size, np.int64), np.zeros(ar.size)
    count = 0
    for j in range(ar.size):
        if ar[j] != 0.0:
            lags[count], weights[count] = (j + 1) * stride, ar[j]
            count += 1
    reached = 0
    for t in range(start, x.shape[0]):
        while reached < count and lags[reached] <= t:
            reached += 1
        now = x[t]
        # Four lags a pass, since the loop is bound by loads and stores. A short pass repeats a lag, unweighted.
        for j0 in range(0, reached, 4):
            j1, j2, j3 = min(j0 + 1, reached - 1), min(j0 + 2, reached - 1), min(j0 + 3, reached - 1)
            w0, w1, w2, w3 = weights[j0], weights[j1] * (j1 > j0), weights[j2] * (j2 > j1), weights[j3] * (j3 > j2)
            x0, x1, x2, x3 = x[t - lags[j0]], x[t - lags[j1]], x[t - lags[j2]], x[t - lags[j3]]
            for k in range(now.size):
                now[k] += (w0 * x0[k] + w1 * x1[k]) + (w2 * x2[k] + w3 * x3[k])


@kernel
def centred_residuals(x: Floats, ar: Floats, seasonal_ar: Floats, period: int) -> Floats:
    """In place, of the values that have all their lags, for one column of coefficients."""
    first, total = 0, 0.0
    for t in range(x.size - 1, -1, -1):
        x[t] -= x[0]  # a large mean would cost digits
    for weights, stride in ((ar, 1), (seasonal_ar, period)):
        first += len(weights) * stride
        for t in range(x.size - 1, first - 1, -1):
            for j in range(len(weights)):
                x[t] -= weights[j, 0] * x[t - (j + 1) * stride]
    for t in range(first, x.size):
        total += x[t]
    for t in range(first, x.size):
        x[t] -= total / (x.size - first)
    return x[first:]


@kernel
def memory(response: Floats) -> int:
    """After how many rows the squares of a column have all but a millionth of their sum."""
    total, rest, length = 0.0, 0.0, len(response)
    for t in range(length):
        total += response[t, 0] * response[t, 0]
    while length and (rest := rest + response[length - 1, 0] * response[length - 1, 0]) <= 1e-6 * total:
        length -= 1
    return length


@kernel
def continue_series(past: Floats, mean: Floats, ar: Floats, seasonal_ar: Floats, period: int, shocks: Floats) -> Floats:
    """Continue series: each lane has its own mean, coefficients and shocks. `past` has one column, or one for each."""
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
                elif past.shape[1] == 1:
                    observed = past[len(past) + then, 0]
                    for k in range(lanes):
                        x[t, k] += weight[k] * (observed - mean[k])
                else:
                    for k in range(lanes):
                        x[t, k] += weight[k] * (past[len(past) + then, k] - mean[k])
    for t in range(horizon):
        for k in range(lanes):
            x[t, k] += mean[k]
    return x


@kernel
def garch(shocks: Floats, alpha: float, beta: float, variance: Floats) -> None:
    """In place: give unit shocks a GARCH(1, 1) variance that starts at `variance`, and leave the next one there."""
    for t in range(len(shocks)):
        for k in range(variance.size):
            shocks[t, k] *= np.sqrt(variance[k])
            variance[k] = 1.0 - alpha - beta + alpha * shocks[t, k] * shocks[t, k] + beta * variance[k]


@kernel
def autoregress_pairs(x: Floats, ar: Floats, start: int) -> None:
    """In place, from time `start`: x[k, t] += sum_j ar[k, j] @ x[k, t - 1 - j]. One set of `ar` may serve every k."""
    for k in range(len(x)):
        own = ar[min(k, len(ar) - 1)]
        for t in range(start, x.shape[1]):
            for j in range(min(len(own), t)):
                for i in range(2):
                    x[k, t, i] += own[j, i, 0] * x[k, t - 1 - j, 0] + own[j, i, 1] * x[k, t - 1 - j, 1]
