"""Burg's (1975) estimator of an autoregression, averaged over orders, on many series side by side.

A model is held as its partial autocorrelations. Each lies inside (-1, 1), so every estimate is stationary.
"""

import math

import numpy as np

from coverlab_workers.arrays import Floats
from coverlab_workers.kernels import kernel
from coverlab_workers.kernels.vectors import of_width, store

_LANES = 16
_load, _spread = of_width(_LANES)


@kernel
def burg(x: Floats, stride: int, order: int) -> Floats:
    """The partial autocorrelations at lags `stride`, 2 `stride`, ... A few series at a time stay in the cache."""
    n, count = x.shape
    work, partials = np.empty((2 * n + 1, _LANES)), np.empty((order, count))
    forward, backward = work[:n], work[n : 2 * n]
    for first in range(0, count, _LANES):
        for t in range(n):
            if first + _LANES <= count:
                store(forward, t, 0, _load(x, t, first))
            else:
                for k in range(_LANES):
                    forward[t, k] = x[t, min(first + k, count - 1)]
            store(backward, t, 0, _load(forward, t, 0))
        for m in range(order):
            lag, products, squares = (m + 1) * stride, _spread(0.0), _spread(1e-300)
            for t in range(lag, n):
                f, b = _load(forward, t, 0), _load(backward, t - lag, 0)
                products, squares = products + f * b, squares + (f * f + b * b)
            partial = products * (1.999_999 / squares)
            for t in range(lag, n if m + 1 < order else lag):
                f, b = _load(forward, t, 0), _load(backward, t - lag, 0)
                store(forward, t, 0, f - partial * b)
                store(backward, t - lag, 0, b - partial * f)
            store(work, 2 * n, 0, partial)
            for k in range(min(_LANES, count - first)):
                partials[m, first + k] = work[2 * n, k]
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
    whole = lanes - lanes % _LANES
    for t in range(order * stride, y.shape[0]):
        for first in range(0, whole, _LANES):
            left = _load(y, t, first)
            for j in range(order):
                left = left - _load(coefficients, j, first) * _load(y, t - (j + 1) * stride, first)
            store(z, t, first, left)
        for k in range(whole, lanes):
            rest = y[t, k]
            for j in range(order):
                rest -= coefficients[j, k] * y[t - (j + 1) * stride, k]
            z[t, k] = rest
