"""Burg's (1975) estimator of an autoregression, averaged over orders, on many series side by side.

A model is held as its partial autocorrelations. Each lies inside (-1, 1), so every estimate is stationary.
"""

import math

import numpy as np

from coverlab_workers.arrays import Floats
from coverlab_workers.kernels import kernel


@kernel
def burg(x: Floats, stride: int, order: int, room: Floats) -> Floats:
    """The partial autocorrelations at lags `stride`, 2 `stride`, ... `room` holds two arrays like `x`."""
    n, lanes = x.shape
    forward, backward = room[: x.size].reshape(n, lanes), room[x.size : 2 * x.size].reshape(n, lanes)
    for t in range(n):
        for k in range(lanes):
            forward[t, k] = backward[t, k] = x[t, k]
    partials, squares = np.zeros((order, lanes)), np.empty(lanes)
    for m in range(order):
        lag, partial = (m + 1) * stride, partials[m]
        for k in range(lanes):
            squares[k] = 1e-300
        for t in range(lag, n):
            f, b = forward[t], backward[t - lag]
            for k in range(lanes):
                partial[k] += f[k] * b[k]
                squares[k] += f[k] * f[k] + b[k] * b[k]
        for k in range(lanes):
            partial[k] *= 1.999_999 / squares[k]
        for t in range(lag, n if m + 1 < order else lag):
            f, b = forward[t], backward[t - lag]
            for k in range(lanes):
                f[k], b[k] = f[k] - partial[k] * b[k], b[k] - partial[k] * f[k]
    return partials


@kernel
def average(partials: Floats, n: int, stride: int) -> None:
    """Scale each by the weight of the orders that have it. An order weighs exp(-AICc / 2)."""
    order, lanes = partials.shape
    weights = np.empty(order + 1)
    for k in range(lanes):
        weights[0] = least = 0.0
        for m in range(order):
            gain = (n - m * stride) * math.log1p(-partials[m, k] * partials[m, k])
            weights[m + 1] = weights[m] + gain + 2 * n * (n - 1) / ((n - m - 3) * (n - m - 4))
            least = min(least, weights[m + 1])
        total = 0.0
        for m in range(order, -1, -1):
            total += math.exp(0.5 * (least - weights[m]))
            weights[m] = total
        for m in range(order):
            partials[m, k] *= weights[m + 1] / total


@kernel
def step_up(partials: Floats) -> Floats:
    """The lag weights that have these partial autocorrelations."""
    order, lanes = partials.shape
    ar = partials.copy()
    for m in range(order):
        for j in range((m + 1) // 2):
            for k in range(lanes):
                low, high = ar[j, k], ar[m - 1 - j, k]
                ar[j, k] = low - partials[m, k] * high
                ar[m - 1 - j, k] = high - partials[m, k] * low
    return ar


@kernel
def whiten(y: Floats, coefficients: Floats, stride: int, z: Floats) -> None:
    """Put the residuals in `z`, from the first row that has all its lags."""
    order, lanes = coefficients.shape
    for t in range(order * stride, y.shape[0]):
        target, source = z[t], y[t]
        for k in range(lanes):
            target[k] = source[k]
        for j in range(order):
            weight, source = coefficients[j], y[t - (j + 1) * stride]
            for k in range(lanes):
                target[k] -= weight[k] * source[k]
