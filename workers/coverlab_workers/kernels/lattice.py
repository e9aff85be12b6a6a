"""Burg's (1975) estimator of an autoregression, averaged over orders, on many series side by side.

A model is held as its partial autocorrelations. Each lies inside (-1, 1), so every estimate is stationary.
"""

import math

import numpy as np

from coverlab_workers.arrays import Floats
from coverlab_workers.kernels import kernel
from coverlab_workers.kernels.autoregression import LANES, _put, _strip, _take, load, spread
from coverlab_workers.kernels.vectors import store


@kernel
def burg(x: Floats, stride: int, order: int) -> Floats:
    """The partial autocorrelations at lags `stride`, 2 `stride`, ... A few series at a time stay in the cache."""
    n, count = x.shape
    forward, backward, own, partials = _strip(n), _strip(n), _strip(order), np.empty((order, count))
    for first in range(0, count, LANES):
        _take(x, first, forward)
        for t in range(n):
            store(backward, t, 0, load(forward, t, 0))
        for m in range(order):
            lag, products, squares = (m + 1) * stride, spread(0.0), spread(1e-300)
            for t in range(lag, n):
                f, b = load(forward, t, 0), load(backward, t - lag, 0)
                products, squares = products + f * b, squares + (f * f + b * b)
            partial = products * (1.999_999 / squares)
            for t in range(lag, n if m + 1 < order else lag):
                f, b = load(forward, t, 0), load(backward, t - lag, 0)
                store(forward, t, 0, f - partial * b)
                store(backward, t - lag, 0, b - partial * f)
            store(own, m, 0, partial)
        _put(own, count - first, partials, first)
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
    order, count = coefficients.shape
    series, weights = _strip(len(y)), _strip(order)
    for first in range(0, count, LANES):
        _take(y, first, series)
        _take(coefficients, first, weights)
        for t in range(len(y) - 1, order * stride - 1, -1):
            left = load(series, t, 0)
            for j in range(order):
                left = left - load(weights, j, 0) * load(series, t - (j + 1) * stride, 0)
            store(series, t, 0, left)
        _put(series, count - first, z[: len(y)], first)
