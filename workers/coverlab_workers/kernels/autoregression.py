"""Least squares for multiplicative autoregressions, on many series side by side.

Yule-Walker is the same computation on a series with zeros added at both ends, so one solver serves both
estimators. Each lane may have its own orders, so it also serves for choosing among them.
"""

import numpy as np

from coverlab_workers.arrays import Bools, Floats, Ints
from coverlab_workers.kernels import kernel


@kernel
def centre_and_pad(x: Floats, centre: bool, y: Floats) -> Floats:
    """Put the series in the middle of `y`, between zeros, less their means if `centre`. Returns the means."""
    n, lanes = x.shape
    mean = np.zeros(lanes)
    if centre:
        for t in range(n):
            for k in range(lanes):
                mean[k] += x[t, k]
        for k in range(lanes):
            mean[k] /= n
    pad = (y.shape[0] - n) // 2
    for t in range(pad):
        for k in range(lanes):
            y[t, k] = y[pad + n + t, k] = 0.0
    for t in range(n):
        source, target = x[t], y[pad + t]
        for k in range(lanes):
            target[k] = source[k] - mean[k]
    return mean


@kernel
def _lagged_products(z: Floats, start: int, stride: int, order: int) -> Floats:
    """g[i, j] = sum over t >= start of z[t - i stride] z[t - j stride], for i <= j."""
    end, lanes = z.shape
    g = np.zeros((order + 1, order + 1, lanes))
    for j in range(order + 1):
        total, lag = g[0, j], j * stride
        # Four rows a pass: the loop is bound by loads and stores of the total.
        whole = end - (end - start) % 4
        for t in range(start, whole, 4):
            a0, a1, a2, a3 = z[t], z[t + 1], z[t + 2], z[t + 3]
            b0, b1, b2, b3 = z[t - lag], z[t - lag + 1], z[t - lag + 2], z[t - lag + 3]
            for k in range(lanes):
                total[k] += (a0[k] * b0[k] + a1[k] * b1[k]) + (a2[k] * b2[k] + a3[k] * b3[k])
        for t in range(whole, end):
            a0, b0 = z[t], z[t - lag]
            for k in range(lanes):
                total[k] += a0[k] * b0[k]
    # Down a diagonal the sum only slides: a few products enter and a few leave.
    for i in range(1, order + 1):
        for j in range(i, order + 1):
            total, above = g[i, j], g[i - 1, j - 1]
            for k in range(lanes):
                total[k] = above[k]
            for u in range(stride):
                a0, b0 = z[start - i * stride + u], z[start - j * stride + u]
                a1, b1 = z[end - i * stride + u], z[end - j * stride + u]
                for k in range(lanes):
                    total[k] += a0[k] * b0[k] - a1[k] * b1[k]
    return g


@kernel
def _solve(g: Floats, orders: Ints, coefficients: Floats, squares: Floats) -> float:
    """Solve the normal equations in place, and return the largest move of a coefficient.

    A lag past its lane's order, or one that earlier lags determine, gets the coefficient zero.
    """
    order, lanes = coefficients.shape
    inverse = np.empty((order + 1, lanes))
    for k in range(lanes):
        squares[k] = g[0, 0, k]
    for i in range(1, order + 1):
        for k in range(lanes):
            usable = (i <= orders[k]) & (g[i, i, k] > 1e-12 * g[1, 1, k])
            inverse[i, k] = 1.0 / g[i, i, k] if usable else 0.0
            squares[k] -= g[0, i, k] * g[0, i, k] * inverse[i, k]
        pivot = inverse[i]
        for j in range(i + 1, order + 1):
            link, target, source = g[i, j], g[0, j], g[0, i]
            for k in range(lanes):
                target[k] -= link[k] * pivot[k] * source[k]
            for m in range(j, order + 1):
                target, source = g[j, m], g[i, m]
                for k in range(lanes):
                    target[k] -= link[k] * pivot[k] * source[k]
    moved = 0.0
    for i in range(order, 0, -1):
        target = g[0, i]
        for j in range(i + 1, order + 1):
            link, source = g[i, j], coefficients[j - 1]
            for k in range(lanes):
                target[k] -= link[k] * source[k]
        for k in range(lanes):
            value = target[k] * inverse[i, k]
            moved = max(moved, abs(value - coefficients[i - 1, k]))
            coefficients[i - 1, k] = value
    return moved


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


@kernel
def least_squares(
    y: Floats,
    ar: Floats,
    seasonal_ar: Floats,
    period: int,
    orders: Ints,
    seasonal_orders: Ints,
    tolerance: float,
    rounds: int,
) -> Floats:
    """Improve the coefficients in place, and return each lane's sum of squared residuals.

    All lanes share one sample: the rows that have every lag of the largest model. Either factor is linear
    once the other is fixed, so the two are solved in turn until no coefficient moves by `tolerance`.
    """
    p, seasonal_p = ar.shape[0], seasonal_ar.shape[0]
    start = p + seasonal_p * period
    squares = np.empty(y.shape[1])
    z = np.empty(y.shape) if seasonal_p else y
    for _ in range(rounds):
        moved = 0.0
        for factor in range(2 if seasonal_p else 1):
            if factor:
                own, own_orders, stride, other, other_stride = seasonal_ar, seasonal_orders, period, ar, 1
            else:
                own, own_orders, stride, other, other_stride = ar, orders, 1, seasonal_ar, period
            if seasonal_p:
                whiten(y, other, other_stride, z)
            g = _lagged_products(z, start, stride, own.shape[0])
            moved = max(moved, _solve(g, own_orders, own, squares))
        if p == 0 or seasonal_p == 0 or moved < tolerance:
            break
    return squares


@kernel
def stabilise(coefficients: Floats) -> Bools:
    """Push the roots of each explosive lane outwards, by 1% at a time, until it is stationary; say which."""
    order, lanes = coefficients.shape
    changed = np.zeros(lanes, np.bool_)
    a = np.empty(order)
    for k in range(lanes):
        for _ in range(10_000):
            for j in range(order):
                a[j] = coefficients[j, k]
            # Levinson's recursion backwards: stationary if every partial autocorrelation is inside (-1, 1).
            m = order - 1
            while m >= 0 and abs(a[m]) < 1.0:
                scale = 1.0 / (1.0 - a[m] * a[m])
                for j in range((m + 1) // 2):
                    low, high = a[j], a[m - 1 - j]
                    a[j] = (low + a[m] * high) * scale
                    a[m - 1 - j] = (high + a[m] * low) * scale
                m -= 1
            if m < 0:
                break
            changed[k] = True
            shrink = 1.0
            for j in range(order):
                shrink *= 0.99
                coefficients[j, k] *= shrink
    return changed
