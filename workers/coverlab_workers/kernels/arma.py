"""The likelihood of a seasonal ARMA model, and the filter that gives it.

`shape` is (p, q, seasonal p, seasonal q, period). A model is searched for through `angles`, one for each
coefficient in that order: the sine of an angle is a partial autocorrelation of its factor. So every point is
stationary and invertible (Jones 1980), the edge lies at a finite distance, and the curvature is close to 1
everywhere, which suits a quasi-Newton search.

The recursions run on `LANES` models at once, a column each.
"""

import math
from typing import cast

import numpy as np

from coverlab_workers.arrays import Floats, Ints
from coverlab_workers.kernels import kernel
from coverlab_workers.kernels.vectors import fused, of_width, store

LANES = 8
load, spread = of_width(LANES)

EDGE = 0.9999
# Numba would compile a kernel again for each plain literal that is passed to it.
_AR, _MA = np.int64(0), np.int64(1)
_NONE = cast(int, np.int64(0))


@kernel
def coefficients(angles: Floats, shape: Ints) -> Floats:
    """The coefficients of the four factors, end to end, with the signs of R and statsmodels."""
    out = np.empty(angles.size)
    first = 0
    for factor in range(4):
        for m in range(shape[factor]):
            partial = EDGE * math.sin(angles[first + m])
            for j in range((m + 1) // 2):
                low, high = out[first + j], out[first + m - 1 - j]
                out[first + j] = low - partial * high
                out[first + m - 1 - j] = high - partial * low
            out[first + m] = partial
        if factor % 2:
            for m in range(shape[factor]):
                out[first + m] = -out[first + m]
        first += shape[factor]
    return out


@kernel
def in_every_lane(values: Floats) -> Floats:
    out = np.empty((values.size, LANES))
    for i in range(values.size):
        store(out, i, 0, spread(values[i]))
    return out


@kernel
def _multiply_out(values: Floats, shape: Ints, side: np.int64) -> tuple[Floats, Ints]:
    """The lag weights of the whole AR side or MA side, and the rows that are not always zero."""
    order, seasonal_order, period = shape[side], shape[2 + side], shape[4]
    first = side * shape[0]
    seasonal_first = shape[0] + shape[1] + side * shape[2]
    sign = 1.0 if side else -1.0
    out = np.zeros((order + seasonal_order * period, LANES))
    for i in range(order):
        store(out, i, 0, load(values, first + i, 0))
    for j in range(seasonal_order):
        lag, seasonal = (j + 1) * period, load(values, seasonal_first + j, 0)
        store(out, lag - 1, 0, load(out, lag - 1, 0) + seasonal)
        for i in range(order):
            store(out, lag + i, 0, fused(sign * seasonal, load(values, first + i, 0), load(out, lag + i, 0)))
    rows, used = np.empty(len(out), np.int64), 0
    for row in range(len(out)):
        if (row + 1) % period <= order:
            rows[used] = row
            used += 1
    return out, rows[:used]


@kernel
def _autocovariances(ar: Floats, ar_rows: Ints, ma: Floats, count: int) -> Floats:
    """Lags 0 to count - 1 for unit shocks: those of the AR part, convolved with those of the MA part."""
    p, q = len(ar), len(ma)
    a = np.empty((p, LANES))
    for j in range(p):
        store(a, j, 0, load(ar, j, 0))
    variance = spread(1.0)
    # Step down to the partial autocorrelations, which are left in `a`, then up again to the covariances.
    for m in range(p - 1, -1, -1):
        partial = load(a, m, 0)
        scale = 1.0 / (1.0 - partial * partial)
        variance = variance * scale
        for j in range((m + 1) // 2):
            low, high = load(a, j, 0), load(a, m - 1 - j, 0)
            store(a, j, 0, fused(partial, high, low) * scale)
            store(a, m - 1 - j, 0, fused(partial, low, high) * scale)
    pure = np.empty((max(count + q, p + 1), LANES))
    store(pure, 0, 0, variance)
    for m in range(p):
        partial, total = load(a, m, 0), spread(0.0)
        for j in range((m + 1) // 2):
            low, high = load(a, j, 0), load(a, m - 1 - j, 0)
            store(a, j, 0, low - partial * high)
            store(a, m - 1 - j, 0, high - partial * low)
        for j in range(m + 1):
            total = fused(load(a, j, 0), load(pure, m - j, 0), total)
        store(pure, m + 1, 0, total)
    for lag in range(p + 1, len(pure)):
        total = spread(0.0)
        for j in ar_rows:
            total = fused(load(ar, j, 0), load(pure, lag - 1 - j, 0), total)
        store(pure, lag, 0, total)
    out = np.zeros((count, LANES))
    for shift in range(q + 1):
        weight = load(ma, shift - 1, 0) if shift else spread(1.0)
        for j in range(q - shift):
            weight = fused(load(ma, j, 0), load(ma, j + shift, 0), weight)
        weight = weight * (1.0 if shift else 0.5)
        for lag in range(count):
            both = load(pure, lag + shift, 0) + load(pure, abs(lag - shift), 0)
            store(out, lag, 0, fused(weight, both, load(out, lag, 0)))
    return out


@kernel
def kalman_filter(values: Floats, shape: Ints, w: Floats, with_ones: bool, ahead: int) -> tuple[Floats, ...]:
    """The Kalman filter from the stationary start, by the fast recursions of Morf, Sidhu and Kailath (1974).

    The state is the next r predictions, and a step costs O(r), not O(r^2). Returns, for each time, the
    prediction of `w`; that of a series of ones, which gives the mean by generalised least squares; the variance of
    their error; and, for each of the `ahead` times past the end, r rows of gains.
    """
    (ar, ar_rows), (ma, _) = _multiply_out(values, shape, _AR), _multiply_out(values, shape, _MA)
    n, r = w.size, max(len(ar), len(ma), 1)
    steps = n + ahead
    gain = _autocovariances(ar, ar_rows, ma, r + 1)
    # The vectors that shift at each step slide along a long array instead.
    series, ones, change = np.zeros((steps + r, LANES)), np.zeros((steps + r, LANES)), np.empty((steps + r, LANES))
    for i in range(r):
        store(change, i, 0, load(gain, i + 1, 0))
    variances, gains = np.empty((steps, LANES)), np.empty((ahead * r, LANES))
    variance = load(gain, 0, 0)
    for t in range(steps):
        store(variances, t, 0, variance)
        inverse = 1.0 / variance
        new, new_of_ones, new_change = spread(0.0), spread(0.0), spread(0.0)
        for j in ar_rows:
            weight = load(ar, j, 0)
            new = fused(weight, load(series, t + r - 1 - j, 0), new)
            new_of_ones = fused(weight, load(ones, t + r - 1 - j, 0), new_of_ones)
            new_change = fused(weight, load(change, t + r - 1 - j, 0), new_change)
        store(series, t + r, 0, new)
        store(ones, t + r, 0, new_of_ones)
        store(change, t + r, 0, new_change)
        if t >= n:
            surprise = spread(0.0)
            for i in range(r):
                store(gains, (t - n) * r + i, 0, load(gain, i + 1, 0) * inverse)
        else:
            surprise = (w[t] - load(series, t, 0)) * inverse
            if with_ones:
                of_ones = (1.0 - load(ones, t, 0)) * inverse
                for i in range(1, r + 1):
                    store(ones, t + i, 0, fused(load(gain, i, 0), of_ones, load(ones, t + i, 0)))
        reflection = (0.0 - load(change, t, 0)) * inverse
        variance = fused(load(change, t, 0), reflection, variance)
        for i in range(1, r + 1):
            old, other = load(gain, i, 0), load(change, t + i, 0)
            store(series, t + i, 0, fused(old, surprise, load(series, t + i, 0)))
            store(gain, i, 0, fused(reflection, other, old))
            store(change, t + i, 0, fused(reflection, old, other))
    return series, ones, variances, gains


@kernel
def profiles(values: Floats, shape: Ints, w: Floats, constant: bool, exact: bool) -> Floats:
    """The three results of `profile`, a row each."""
    n, out = w.size, np.zeros((3, LANES))
    ww, wo, oo = spread(0.0), spread(0.0), spread(0.0)
    if exact:
        series, ones, variances, _ = kalman_filter(values, shape, w, constant, _NONE)
        store(out, 1, 0, spread(1.0))
        for t in range(n):
            variance = load(variances, t, 0)
            e, o, inverse = w[t] - load(series, t, 0), 1.0 - load(ones, t, 0), 1.0 / variance
            ww, wo, oo = fused(e * e, inverse, ww), fused(e * o, inverse, wo), fused(o * o, inverse, oo)
            store(out, 1, 0, load(out, 1, 0) * variance)
            for k in range(LANES):
                out[0, k] = out[0, k] if variances[t, k] > 0.999 else np.inf
            if t % 8 == 7 or t == n - 1:
                for k in range(LANES):
                    if out[1, k] > 1e100 or t == n - 1:
                        out[0, k], out[1, k] = out[0, k] + math.log(out[1, k]), 1.0
    else:
        # As in R: condition on the first values, and take the shocks before them to be zero.
        (ar, ar_rows), (ma, ma_rows) = _multiply_out(values, shape, _AR), _multiply_out(values, shape, _MA)
        shocks, shocks_of_ones = np.zeros((len(ma) + n, LANES)), np.zeros((len(ma) + n, LANES))
        for t in range(len(ar), n):
            e, o, now = spread(w[t]), spread(1.0), len(ma) + t
            for j in ar_rows:
                e, o = e - load(ar, j, 0) * w[t - 1 - j], o - load(ar, j, 0)
            for j in ma_rows:
                e = e - load(ma, j, 0) * load(shocks, now - 1 - j, 0)
                o = o - load(ma, j, 0) * load(shocks_of_ones, now - 1 - j, 0)
            store(shocks, now, 0, e)
            store(shocks_of_ones, now, 0, o)
            ww, wo, oo = fused(e, e, ww), fused(e, o, wo), fused(o, o, oo)
        n -= len(ar)
    mean = wo / oo if constant else spread(0.0)
    store(out, 1, 0, mean)
    store(out, 2, 0, (ww - mean * wo) / n)
    for k in range(LANES):
        deviance = math.log(out[2, k]) + out[0, k] / n
        out[0, k] = deviance if abs(deviance) < np.inf else np.inf
    return out


def profile(values: Floats, shape: Ints, w: Floats, constant: bool, exact: bool) -> tuple[float, float, float]:
    """The deviance for each value, with the mean and the variance at their best; that mean; that variance.

    The deviance is -2 log likelihood / n, less its constant log(2 pi) + 1. It is infinite where rounding
    has broken the recursions, next to a repeated unit root.
    """
    found = profiles(in_every_lane(values), shape, w, constant, exact)
    return found.item(0, 0), found.item(1, 0), found.item(2, 0)
