"""The model of `kalman`, given that all shocks before the first time are zero. Its shocks follow by a recursion."""

import math

import numpy as np

from coverlab_workers.arrays import Floats, Ints
from coverlab_workers.kernels import kernel
from coverlab_workers.kernels.vectors import fused, of_width, store

WIDTH = 32
load, spread = of_width(WIDTH)


@kernel
def colour(shocks: Floats, weights: Floats, mean: Floats) -> Floats:
    """A series for each row of shocks. `weights[j, t]` is sigma times psi_j at time t."""
    count, length = shocks.shape
    series = np.empty((count, length))
    for b in range(count):
        for t in range(length):
            series[b, t] = mean[t]
        for j in range(min(weights.shape[0], length)):
            target, weight, source = series[b, j:], weights[j, j:], shocks[b]
            for t in range(length - j):
                target[t] += weight[t] * source[t]
    return series


@kernel
def likelihood(
    series: Floats, which: Ints, x: Floats, basis: Floats, splits: Ints, ratios: Floats
) -> tuple[Floats, Floats]:
    """As `kalman.likelihood`, for series without gaps, and a vector's width of them side by side."""
    length, size, lags = series.shape[1], x.shape[1], ratios.shape[1]
    values, gradients = np.zeros(which.size), np.empty((which.size, size))
    scaled, thetas, inverses = np.empty((length, WIDTH)), np.empty((length, WIDTH)), np.empty((length, WIDTH))
    shocks, drifts = np.empty((length, WIDTH)), np.empty((length, WIDTH))
    point, slope, sums = np.empty((size, WIDTH)), np.empty((size, WIDTH)), np.empty((1, WIDTH))
    for first in range(0, which.size, WIDTH):
        lanes = min(WIDTH, which.size - first)
        for k in range(WIDTH):
            b = which[first + min(k, lanes - 1)]
            for t in range(length):
                scaled[t, k] = series[b, t]
            for i in range(size):
                point[i, k], slope[i, k] = x[b, i], 0.0

        squares, product = spread(0.0), spread(1.0)
        for t in range(length):
            theta, sigma, centred = spread(0.0), spread(0.0), load(scaled, t, 0)
            for i in range(splits[0]):
                theta = fused(basis[t, i], load(point, i, 0), theta)
            for i in range(splits[0], splits[1]):
                sigma = fused(basis[t, i], load(point, i, 0), sigma)
            for i in range(splits[1], size):
                centred = fused(-basis[t, i], load(point, i, 0), centred)
            # Horner's rule, for what the earlier shocks explain and for its slope in theta.
            expected, drift = spread(0.0), spread(0.0)
            for j in range(min(lags, t) - 1, -1, -1):
                ratio, inner = fused(ratios[1, j], theta, ratios[0, j]), load(shocks, t - j - 1, 0) + expected
                drift, expected = fused(ratio, drift, inner * ratios[1, j]), ratio * inner
            inverse = 1.0 / sigma
            shock = centred * inverse - expected
            store(scaled, t, 0, centred * inverse)
            store(shocks, t, 0, shock)
            store(thetas, t, 0, theta)
            store(inverses, t, 0, inverse)
            store(drifts, t, 0, drift)
            squares, product = fused(shock, shock, squares), product * sigma
            if t % 64 == 63 or t == length - 1:
                store(sums, 0, 0, product)
                for k in range(lanes):
                    values[first + k] += math.log(sums[0, k])
                product = spread(1.0)
        store(sums, 0, 0, squares)

        # Backwards, each shock becomes the slope of the whole in that time's scaled value.
        for t in range(length - 1, -1, -1):
            smoothed, theta = load(shocks, t, 0), load(thetas, t, 0)
            passed = smoothed
            for j in range(min(lags, t)):
                passed = passed * fused(ratios[1, j], theta, ratios[0, j])
                store(shocks, t - j - 1, 0, load(shocks, t - j - 1, 0) - passed)
            by_theta, by_mean = smoothed * load(drifts, t, 0), smoothed * load(inverses, t, 0)
            by_sigma = by_mean * load(scaled, t, 0) - load(inverses, t, 0)
            for i in range(size):
                by = by_theta if i < splits[0] else by_sigma if i < splits[1] else by_mean
                store(slope, i, 0, fused(-basis[t, i], by, load(slope, i, 0)))
        for k in range(lanes):
            values[first + k] += 0.5 * sums[0, k]
            for i in range(size):
                gradients[first + k, i] = slope[i, k]
    return values, gradients
