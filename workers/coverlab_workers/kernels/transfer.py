"""Least squares for an autoregression with inputs, on many series side by side. They share the inputs."""

import numpy as np

from coverlab_workers.arrays import Floats, Ints
from coverlab_workers.kernels import kernel
from coverlab_workers.kernels.autoregression import LANES, _aligned, _lagged_products, _solve, _whiten, load, spread
from coverlab_workers.kernels.vectors import fused, store


@kernel
def _products(z: Floats, start: int, n: int, terms: Ints, g: Floats) -> None:
    """Row a size + b of `g` gets the sum over t >= start of the product of the terms a and b, for a <= b."""
    size = terms.shape[1]
    for a in range(size):
        first = terms[0, a]
        for b in range(a, size):
            second, total = terms[0, b], spread(0.0)
            if terms[1, a] < 0 or terms[1, b] < 0:
                for t in range(start, n):
                    total = fused(load(z, first + t, 0), load(z, second + t, 0), total)
            else:  # with both a step further back, one product enters and one leaves
                earlier = min(terms[1, a], terms[1, b]) * size + max(terms[1, a], terms[1, b])
                enters = load(z, first + start, 0) * load(z, second + start, 0)
                total = load(g, earlier, 0) + (enters - load(z, first + n, 0) * load(z, second + n, 0))
            store(g, a * size + b, 0, total)


@kernel
def least_squares(
    y: Floats,
    inputs: Floats,
    terms: Ints,
    p: int,
    period: int,
    orders: Ints,
    tolerance: float,
    rounds: int,
    found: Floats,
) -> None:
    """Regress the columns of `y`, or its one column again and again, on terms; with seasonal AR errors.

    `y` and the rows of `inputs` lie end to end. A column of `terms` has where that term's time 0 lies among them, and
    which term is the same with one lag less, or -1. The first is the response, and the largest lag is `p`.

    A column of `orders` says how many more terms to use, and the seasonal order. A column of `found` has starting
    values for all the terms and then the seasonal lags. It gets the estimates, and last the sum of squared residuals.
    """
    n, count, size = len(y), orders.shape[1], terms.shape[1] - 1
    seasonal_p, rows = len(found) - 1 - size, n * (len(inputs) + 1)
    data, own, g = _aligned(rows), _aligned(len(found)), _aligned((max(size, seasonal_p) + 1) ** 2)
    z, errors = (_aligned(rows), _aligned(n)) if seasonal_p else (data, data)
    weights, seasonal_ar, wanted = own[:size], own[size:-1], np.empty((2, LANES), np.int64)
    start = p + seasonal_p * period
    for v in range(len(inputs)):
        for t in range(n):
            store(data, (v + 1) * n + t, 0, spread(inputs[v, t]))
    for first in range(0, count, LANES):
        for t in range(n):
            if first + LANES <= y.shape[1]:
                store(data, t, 0, load(y, t, first))
            else:
                for k in range(LANES):
                    data[t, k] = y[t, min(first + k, y.shape[1] - 1)]
        for k in range(LANES):
            lane = min(first + k, count - 1)
            wanted[0, k], wanted[1, k] = orders[0, lane], orders[1, lane]
            for i in range(len(own)):
                own[i, k] = found[i, lane]
        for _ in range(rounds):
            for row in range(0, rows if seasonal_p else 0, n):
                _whiten(data[row : row + n], seasonal_ar, period, z[row : row + n])
            _products(z, start, n, terms, g)
            moved = _solve(g, wanted[0], weights)
            if not seasonal_p:
                break
            for t in range(p, n):
                error = load(data, t, 0)
                for i in range(size):
                    error = error - load(weights, i, 0) * load(data, terms[0, i + 1] + t, 0)
                store(errors, t, 0, error)
            _lagged_products(errors, start, period, seasonal_p, g)
            if max(moved, _solve(g, wanted[1], seasonal_ar)) < tolerance:
                break
        store(own, len(own) - 1, 0, load(g, 0, 0))
        for k in range(min(LANES, count - first)):
            for i in range(len(own)):
                found[i, first + k] = own[i, k]


@kernel
def effects(inputs: Floats, weights: Floats, constant: Floats, seasonal_ar: Floats, period: int) -> Floats:
    """What the inputs and the constant add to each value that has all its lags, by time and column of estimates.

    `inputs` is by input, time and column, and may have one column for all. `weights` is by lag, input and column.
    """
    p, count = len(weights) - 1, constant.size
    total, reach = np.empty((inputs.shape[1] - p, count)), len(seasonal_ar) * period
    for t in range(len(total)):
        for k in range(count):
            total[t, k] = constant[k]
        for j in range(p + 1):
            for v in range(len(inputs)):
                x = inputs[v, t + p - j]
                if x.size == 1:
                    for k in range(count):
                        total[t, k] += weights[j, v, k] * x[0]
                else:
                    for k in range(count):
                        total[t, k] += weights[j, v, k] * x[k]
    for t in range(len(total) - 1, reach - 1, -1):
        for j in range(len(seasonal_ar)):
            for k in range(count):
                total[t, k] -= seasonal_ar[j, k] * total[t - (j + 1) * period, k]
    return total[reach:]
