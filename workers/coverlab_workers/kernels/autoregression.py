"""Least squares for multiplicative autoregressions, on many series side by side.

Yule-Walker is the same computation on a series with zeros added at both ends, so one solver serves both
estimators. Each lane may have its own orders, so it also serves for choosing among them.
"""

from typing import Any

import numpy as np

from coverlab_workers.arrays import Bools, Floats
from coverlab_workers.kernels import kernel
from coverlab_workers.kernels.vectors import fused, if_above, of_width, store, total

# So many series of a few hundred values stay in the fastest cache.
LANES = 16
load, spread = of_width(LANES)


@kernel
def aligned(size: int) -> Floats:
    """Room for so many values, from the start of a line of the cache. Vectors load twice as fast from there."""
    room = np.empty(size + 8)
    skip = (8 - np.int64(room.ctypes.data) // 8 % 8) % 8
    return room[skip : skip + size]


@kernel
def _strip(rows: int) -> Floats:
    """Zeros, in `LANES` columns."""
    strip = aligned(rows * LANES).reshape(rows, LANES)
    for row in range(rows):
        store(strip, row, 0, spread(0.0))
    return strip


@kernel
def _take(x: Floats, first: int, strip: Floats) -> Any:
    """Fill a strip from the column `first` of `x` on, with its last column again if they run out. Returns the sums."""
    sums = spread(0.0)
    for t in range(len(strip)):
        if first + LANES <= x.shape[1]:
            store(strip, t, 0, load(x, t, first))
        else:
            store(strip, t, 0, spread(x[t, x.shape[1] - 1]))
            for k in range(x.shape[1] - 1 - first):
                strip[t, k] = x[t, first + k]
        sums = sums + load(strip, t, 0)
    return sums


@kernel
def _put(strip: Floats, count: int, x: Floats, first: int) -> None:
    """Write at most `count` of a strip's columns to `x`, from its column `first` on."""
    for t in range(len(x)):
        if count >= LANES:
            store(x, t, first, load(strip, t, 0))
        else:
            for k in range(count):
                x[t, first + k] = strip[t, k]


@kernel
def _lagged_products(z: Floats, start: int, stride: int, order: int, g: Floats) -> None:
    """Row i (order + 1) + j of `g` gets the sum over t >= start of z[t - i stride] z[t - j stride], for i <= j."""
    end, size = len(z), order + 1
    # Two or three lags a pass, since the loop is bound by loads. An odd count begins with three.
    three = size % 2 == 1 and size > 1
    if three:
        a, b, c = spread(0.0), spread(0.0), spread(0.0)
        for t in range(start, end):
            now = load(z, t, 0)
            a, b = fused(now, now, a), fused(now, load(z, t - stride, 0), b)
            c = fused(now, load(z, t - 2 * stride, 0), c)
        store(g, 0, 0, a)
        store(g, 1, 0, b)
        store(g, 2, 0, c)
    for j in range(3 * three, size, 2):
        other, a, b = min(j + 1, order), spread(0.0), spread(0.0)
        for t in range(start, end):
            now = load(z, t, 0)
            a, b = fused(now, load(z, t - j * stride, 0), a), fused(now, load(z, t - other * stride, 0), b)
        store(g, j, 0, a)
        store(g, other, 0, b)
    # Down a diagonal the sum only slides: a few products enter and a few leave.
    for i in range(1, size):
        for j in range(i, size):
            slid = load(g, (i - 1) * size + j - 1, 0)
            for u in range(stride):
                enters = load(z, start - i * stride + u, 0) * load(z, start - j * stride + u, 0)
                slid = slid + (enters - load(z, end - i * stride + u, 0) * load(z, end - j * stride + u, 0))
            store(g, i * size + j, 0, slid)


@kernel
def _solve(g: Floats, orders: Any, coefficients: Floats, tolerance: float) -> bool:
    """Solve the normal equations in place, and say whether every coefficient moved by less than `tolerance`.

    The first row is left with the sums of squares. A lag past its lane's order, or one that earlier lags determine,
    gets the coefficient zero.
    """
    size = len(coefficients) + 1
    # Below the diagonal there is room for each pivot's inverse.
    for i in range(1, size):
        pivot, own = load(g, i * size + i, 0), load(g, i, 0)
        inverse = if_above(orders, i - 1, if_above(pivot, 1e-12 * load(g, size + 1, 0), 1.0 / pivot))
        store(g, i * size, 0, inverse)
        store(g, 0, 0, load(g, 0, 0) - own * own * inverse)
        for j in range(i + 1, size):
            link = load(g, i * size + j, 0) * inverse
            store(g, j, 0, load(g, j, 0) - link * own)
            for m in range(j, size):
                store(g, j * size + m, 0, load(g, j * size + m, 0) - link * load(g, i * size + m, 0))
    settled = spread(0.0)
    for i in range(size - 1, 0, -1):
        value = load(g, i, 0)
        for j in range(i + 1, size):
            value = value - load(g, i * size + j, 0) * load(g, j, 0)
        store(g, i, 0, value * load(g, i * size, 0))
        move = load(g, i, 0) - load(coefficients, i - 1, 0)
        settled = settled + if_above(tolerance, move, if_above(move, -tolerance, 1.0))
        store(coefficients, i - 1, 0, load(g, i, 0))
    return total(settled) == len(coefficients) * LANES


@kernel
def _whiten(y: Floats, coefficients: Floats, stride: int, z: Floats) -> None:
    """Put the residuals in `z`, from the first row that has all its lags. Two rows a pass share the weights' loads."""
    for t in range(len(coefficients) * stride, len(y), 2):
        other = min(t + 1, len(y) - 1)
        a, b = spread(0.0), spread(0.0)
        for j in range(len(coefficients)):
            weight, lag = load(coefficients, j, 0), (j + 1) * stride
            a, b = fused(weight, load(y, t - lag, 0), a), fused(weight, load(y, other - lag, 0), b)
        store(z, t, 0, load(y, t, 0) - a)
        store(z, other, 0, load(y, other, 0) - b)


@kernel
def least_squares(
    x: Floats,
    centre: bool,
    pad: int,
    period: int,
    orders: Floats,
    p: int,
    tolerance: float,
    rounds: int,
    found: Floats,
    offset: int,
) -> None:
    """Fit each column of `x` with a column of `orders` (p, P). Either may have one column that serves for all.

    From `offset`, a column of `found` has the starting values of the plain factor's `p` coefficients and then of the
    seasonal factor's. It gets the estimates, and in its last two rows the mean and the sum of squared residuals.

    All share one sample: the rows that have every lag of the largest model, after `pad` zeros at each end. Either
    factor is linear once the other is fixed, so the two are solved in turn until nothing moves by `tolerance`.
    """
    n, count, size = len(x), max(x.shape[1], orders.shape[1]), len(found) - 2
    seasonal_p, rows = size - p, n + 2 * pad
    y, z, g = _strip(rows), _strip(rows if seasonal_p else 0), _strip((max(p, seasonal_p) + 1) ** 2)
    own, wanted = _strip(size + 2), _strip(len(orders))
    series, ar, seasonal_ar = y[pad : pad + n], own[:p], own[p:size]
    for first in range(0, count, LANES):
        _take(orders, first, wanted)
        _take(found, offset + first, own)
        sums = _take(x, first, series)
        mean = sums / n if centre else spread(0.0)
        for t in range(n):
            store(series, t, 0, load(series, t, 0) - mean)
        for _ in range(rounds):
            settled = True
            for factor in range(2 if seasonal_p else 1):
                solved, other = (seasonal_ar, ar) if factor else (ar, seasonal_ar)
                if seasonal_p:
                    _whiten(y, other, 1 if factor else period, z)
                stride = period if factor else 1
                _lagged_products(z if seasonal_p else y, p + seasonal_p * period, stride, len(solved), g)
                settled &= _solve(g, load(wanted, factor, 0), solved, tolerance)
            if p == 0 or seasonal_p == 0 or settled:
                break
        store(own, size, 0, mean)
        store(own, size + 1, 0, load(g, 0, 0))
        _put(own, count - first, found, offset + first)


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
