"""The likelihood of a seasonal ARMA model, its maximisation, and exact forecasts.

`shape` is (p, q, seasonal p, seasonal q, period). A model is searched for through `angles`, one for each
coefficient in that order: the sine of an angle is a partial autocorrelation of its factor. So every point is
stationary and invertible (Jones 1980), the edge lies at a finite distance, and the curvature is close to 1
everywhere, which suits a quasi-Newton search.
"""

import math
from typing import Any

import numpy as np

from coverlab_workers.arrays import Floats, Ints
from coverlab_workers.kernels import kernel

EDGE = 0.9999
# Numba would compile a kernel again for each plain literal that is passed to it.
_AR, _MA, _NONE = np.int64(0), np.int64(1), np.int64(0)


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
def _multiply_out(values: Floats, shape: Ints, side: np.int64) -> Floats:
    """The lag weights of the whole AR side or MA side."""
    order, seasonal_order, period = shape[side], shape[2 + side], shape[4]
    first = side * shape[0]
    seasonal_first = shape[0] + shape[1] + side * shape[2]
    sign = 1.0 if side else -1.0
    out = np.zeros(order + seasonal_order * period)
    for i in range(order):
        out[i] = values[first + i]
    for j in range(seasonal_order):
        out[(j + 1) * period - 1] += values[seasonal_first + j]
        for i in range(order):
            out[(j + 1) * period + i] += sign * values[first + i] * values[seasonal_first + j]
    return out


@kernel
def _autocovariances(ar: Floats, ma: Floats, count: int) -> Floats:
    """Lags 0 to count - 1 for unit shocks: those of the AR part, convolved with those of the MA part."""
    p, q = ar.size, ma.size
    a = ar.copy()
    variance = 1.0
    # Step down to the partial autocorrelations, which are left in `a`, then up again to the covariances.
    for m in range(p - 1, -1, -1):
        scale = 1.0 / (1.0 - a[m] * a[m])
        variance *= scale
        for j in range((m + 1) // 2):
            low, high = a[j], a[m - 1 - j]
            a[j] = (low + a[m] * high) * scale
            a[m - 1 - j] = (high + a[m] * low) * scale
    pure = np.zeros(max(count + q, p + 1))
    pure[0] = variance
    for m in range(p):
        for j in range((m + 1) // 2):
            low, high = a[j], a[m - 1 - j]
            a[j] = low - a[m] * high
            a[m - 1 - j] = high - a[m] * low
        for j in range(m + 1):
            pure[m + 1] += a[j] * pure[m - j]
    for lag in range(p + 1, pure.size):
        for j in range(p):
            pure[lag] += ar[j] * pure[lag - 1 - j]
    out = np.zeros(count)
    for shift in range(q + 1):
        weight = ma[shift - 1] if shift else 1.0
        for j in range(q - shift):
            weight += ma[j] * ma[j + shift]
        if weight != 0.0:
            for lag in range(count):
                out[lag] += weight * (pure[lag + shift] + (pure[abs(lag - shift)] if shift else 0.0))
    return out


@kernel
def _innovations(w: Floats, ar: Floats, ma: Floats, ahead: Any) -> tuple[Floats, Floats, Floats]:
    """The Kalman filter from the stationary start, by the fast recursions of Morf, Sidhu and Kailath (1974).

    The state is the next r predictions, and a step costs O(r), not O(r^2). Returns, for each time, the
    prediction of `w` and of a series of ones (which gives the mean by generalised least squares); the
    variance of its error; and, for the `ahead` times past the end, the gain.
    """
    n, p = w.size, ar.size
    r = max(p, ma.size, 1)
    steps = n + ahead
    gamma = _autocovariances(ar, ma, r + 1)
    # The vectors that shift at each step slide along a long array instead.
    series, ones, change = np.zeros(steps + r), np.zeros(steps + r), np.zeros(steps + r)
    gain = np.empty(r)
    for i in range(r):
        gain[i] = change[i] = gamma[i + 1]
    lags = np.empty(p, np.int64)
    used = 0
    for j in range(p):
        if ar[j] != 0.0:
            lags[used] = j
            used += 1
    predictions, variances, gains = np.empty((2, steps)), np.empty(steps), np.empty((ahead, r))
    variance = gamma[0]
    for t in range(steps):
        predictions[0, t], predictions[1, t], variances[t] = series[t], ones[t], variance
        inverse = 1.0 / variance
        for u in range(used):
            j = lags[u]
            series[t + r] += ar[j] * series[t + r - 1 - j]
            ones[t + r] += ar[j] * ones[t + r - 1 - j]
            change[t + r] += ar[j] * change[t + r - 1 - j]
        if t < n:
            surprise, surprise_of_ones = (w[t] - series[t]) * inverse, (1.0 - ones[t]) * inverse
        else:
            surprise = surprise_of_ones = 0.0
            for i in range(r):
                gains[t - n, i] = gain[i] * inverse
        reflection = change[t] * inverse
        variance -= change[t] * reflection
        next_series, next_ones, next_change = series[t + 1 :], ones[t + 1 :], change[t + 1 :]
        for i in range(r):
            old = gain[i]
            next_series[i] += old * surprise
            next_ones[i] += old * surprise_of_ones
            gain[i] = old - reflection * next_change[i]
            next_change[i] -= reflection * old
    return predictions, variances, gains


@kernel
def profile(values: Floats, shape: Ints, w: Floats, constant: bool, exact: bool) -> tuple[float, float, float]:
    """The deviance for each value, with the mean and the variance at their best; that mean; that variance.

    The deviance is -2 log likelihood / n, less its constant log(2 pi) + 1. It is infinite where rounding
    has broken the recursions, next to a repeated unit root.
    """
    ar, ma = _multiply_out(values, shape, _AR), _multiply_out(values, shape, _MA)
    n = w.size
    ww = wo = oo = log_determinant = 0.0
    if exact:
        predictions, variances, _ = _innovations(w, ar, ma, _NONE)
        product = 1.0
        for t in range(n):
            if not variances[t] > 0.999:
                return np.inf, 0.0, np.inf
            e, o, inverse = w[t] - predictions[0, t], 1.0 - predictions[1, t], 1.0 / variances[t]
            ww, wo, oo = ww + e * e * inverse, wo + e * o * inverse, oo + o * o * inverse
            product *= variances[t]
            if product > 1e100:
                log_determinant, product = log_determinant + math.log(product), 1.0
        log_determinant += math.log(product)
    else:
        # As in R: condition on the first values, and take the shocks before them to be zero.
        start = ar.size
        shocks, shocks_of_ones = w.copy(), np.ones(n)
        for j in range(start):
            if ar[j] != 0.0:
                for t in range(start, n):
                    shocks[t] -= ar[j] * w[t - 1 - j]
                    shocks_of_ones[t] -= ar[j]
        for t in range(start, n):
            e, o = shocks[t], shocks_of_ones[t]
            for j in range(min(ma.size, t - start)):
                if ma[j] != 0.0:
                    e, o = e - ma[j] * shocks[t - 1 - j], o - ma[j] * shocks_of_ones[t - 1 - j]
            shocks[t], shocks_of_ones[t] = e, o
            ww, wo, oo = ww + e * e, wo + e * o, oo + o * o
        n -= start
    mean = wo / oo if constant else 0.0
    variance = (ww - mean * wo) / n
    if not variance > 0.0:
        return np.inf, 0.0, np.inf
    return math.log(variance) + log_determinant / n, mean, variance


@kernel
def _loss(angles: Floats, shape: Ints, w: Floats, constant: bool, exact: bool) -> float:
    return 0.5 * profile(coefficients(angles, shape), shape, w, constant, exact)[0]


@kernel
def maximise(
    start: Floats, shape: Ints, w: Floats, constant: bool, exact: bool, tolerance: float
) -> tuple[Floats, float, bool]:
    """BFGS from `start`. Returns the angles, their deviance, and whether the gradient vanished."""
    size = start.size
    x, trial = start.copy(), start.copy()
    gradient, previous, step = np.zeros(size), np.zeros(size), np.zeros(size)
    scaled = np.zeros(size)
    inverse = np.zeros((size, size))
    loss = _loss(x, shape, w, constant, exact)
    afresh = True
    steepest = np.inf
    for _ in range(300):
        steepest = 0.0
        for i in range(size):
            previous[i], centre = gradient[i], x[i]
            x[i] = centre + 1e-5
            up = _loss(x, shape, w, constant, exact)
            x[i] = centre - 1e-5
            gradient[i] = (up - _loss(x, shape, w, constant, exact)) / 2e-5
            x[i] = centre
            if not abs(gradient[i]) < np.inf:
                return x, 2.0 * loss, False
            steepest = max(steepest, abs(gradient[i]))
        if steepest < tolerance:
            break
        curvature = spread = 0.0
        for i in range(size):
            curvature += step[i] * (gradient[i] - previous[i])
            scaled[i] = 0.0
            for j in range(size):
                scaled[i] += inverse[i, j] * (gradient[j] - previous[j])
            spread += scaled[i] * (gradient[i] - previous[i])
        for i in range(size):
            for j in range(size):
                if afresh:
                    inverse[i, j] = 1.0 if i == j else 0.0
                elif curvature > 0.0:
                    own = (1.0 + spread / curvature) * step[i] * step[j]
                    inverse[i, j] += (own - scaled[i] * step[j] - step[i] * scaled[j]) / curvature
        slope = longest = 0.0
        for i in range(size):
            step[i] = 0.0
            for j in range(size):
                step[i] -= inverse[i, j] * gradient[j]
            slope += step[i] * gradient[i]
            longest = max(longest, abs(step[i]))
        # A long step could leap over the edge, and land on the far side of the optimum.
        furthest = 0.4 / longest
        length, best_length, best = min(1.0, furthest), 0.0, loss
        for _attempt in range(30):
            for i in range(size):
                trial[i] = x[i] + length * step[i]
            value = _loss(trial, shape, w, constant, exact)
            if value < best and value <= loss + 1e-4 * length * slope:
                best_length, best = length, value
                # Still falling as fast as at the start: a plateau, as near the edge. Stride out.
                if value > loss + 0.9 * length * slope or length >= furthest:
                    break
                length = min(3.0 * length, furthest)
            elif best_length > 0.0:
                break
            else:
                length *= 0.3
        if best_length == 0.0 and afresh:
            break
        afresh = best_length == 0.0
        loss = best
        for i in range(size):
            step[i] *= best_length
            x[i] += step[i]
    return x, 2.0 * loss, steepest < max(tolerance, 1e-3)


@kernel
def forecast(values: Floats, shape: Ints, w: Floats, undo: Floats, horizon: int) -> tuple[Floats, Floats]:
    """Forecasts of the centred series `w`; and their variances for unit shocks, once it is integrated.

    `undo` holds the lag weights that undo the differencing. The variances are exact for a finite past, which
    matters when a moving-average root is near the unit circle.
    """
    ar = _multiply_out(values, shape, _AR)
    predictions, variances, gains = _innovations(w, ar, _multiply_out(values, shape, _MA), horizon)
    point, spread, response = np.empty(horizon), np.zeros(horizon), np.empty(horizon)
    for h in range(horizon):
        point[h] = predictions[0, w.size + h]
        response[0] = 1.0
        for lead in range(1, horizon - h):
            if lead <= gains.shape[1]:
                response[lead] = gains[h, lead - 1]
            else:
                response[lead] = 0.0
                for j in range(ar.size):
                    response[lead] += ar[j] * response[lead - 1 - j]
        for lead in range(horizon - h):
            for j in range(min(undo.size, lead)):
                response[lead] += undo[j] * response[lead - 1 - j]
            spread[h + lead] += response[lead] * response[lead] * variances[w.size + h]
    return point, spread
