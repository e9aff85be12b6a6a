"""The Kalman filter of y[t] = mean[t] + sigma[t] sum_j psi_j(theta[t]) z[t - j], and its exact likelihood.

The state is the last shocks. Each keeps one slot of a ring, so the transition only clears a slot, and a step costs
one pass over the covariance where a general filter multiplies matrices.

`basis` has a row for each time. Its columns, times the parameters, give theta up to `splits[0]`, sigma up to
`splits[1]`, and then the mean. psi_j is psi_(j-1) (ratios[0, j - 1] + ratios[1, j - 1] theta).

An ARMA or ARFIMA model has several curves in place of theta, each with an equal share of those columns. `splits` then
goes on with the numbers of AR curves, of MA curves and of curves d, which is 0 or 1.

Once the variances of the past shocks add up to less than `known`, the filter has settled: it takes them as zero, and
needs no pass until the next gap. The results are then wrong by about that much.
"""

import math
import threading
from functools import lru_cache

import numpy as np

from coverlab_workers.arrays import Floats, Ints
from coverlab_workers.kernels import kernel
from coverlab_workers.kernels.vectors import fused, of_width, store, total

WIDTH = 16
load, spread = of_width(WIDTH)

# Rows of the notes.
THETA, SIGMA, MEAN, EXPECTED, VARIANCE, _DRIFT, _SETTLED = range(7)

Workspace = tuple[Floats, Floats, Floats, Floats, Floats, Floats, Floats]
"""By time: the notes; the weights, their slopes in theta, and the covariance times each. Then a matrix and 4 rows."""


def workspace(length: int, truncation: int) -> Workspace:
    """This thread's own. It is kept, since fresh memory would cost a fit a fifth of its time."""
    return _workspace(length, truncation, threading.get_ident())


@lru_cache(maxsize=4)
def _workspace(length: int, truncation: int, thread: int) -> Workspace:
    ring = max(WIDTH, 1 << truncation.bit_length())
    # Rows that begin a line of the cache load twice as fast.
    room = np.zeros((4 * length + ring + 4) * ring + 8)
    rows = room[-room.ctypes.data // 8 % 8 :][: room.size - 8].reshape(-1, ring)
    a, b, c, d = rows[: 4 * length].reshape(4, length, ring)
    return np.zeros((7, length + WIDTH)), a, b, c, d, rows[4 * length : -4], rows[-4:]


@kernel
def _prepare(
    x: Floats, basis: Floats, splits: Ints, ratios: Floats, length: int, slopes: bool, work: Workspace
) -> None:
    notes, weights, turns, _, _, _, rows = work
    last = weights.shape[1] - 1
    for t in range(length):
        notes[THETA, t] = notes[SIGMA, t] = notes[MEAN, t] = 0.0
        weights[t, t & last] = 1.0
    for i in range(x.size):
        row = THETA if i < splits[0] else SIGMA if i < splits[1] else MEAN
        for t in range(length):
            notes[row, t] += basis[t, i] * x[i]
    for first in range(0, length, WIDTH):
        theta, psi, slope = load(notes, THETA, first), spread(1.0), spread(0.0)
        for j in range(ratios.shape[1]):
            ratio = fused(ratios[1, j], theta, ratios[0, j])
            psi, slope = psi * ratio, fused(slope, ratio, psi * ratios[1, j])
            store(rows, 0, 0, psi)
            store(rows, 1, 0, slope)
            for k in range(min(WIDTH, length - first)):
                time, slot = np.uint64(first + k), np.uint64((first + k - j - 1) & last)
                weights[time, slot] = rows[0, k]
                if slopes:
                    turns[time, slot] = rows[1, k]


@kernel
def _prepare_arma(x: Floats, basis: Floats, splits: Ints, lags: int, length: int, curve: int, work: Workspace) -> None:
    """After `_prepare`: the weights of Theta(B) / Phi(B) (1 - B)^-d, and their slopes in one of the curves."""
    weights, turns = work[1], work[2]
    p, q, last = splits[2], splits[3], weights.shape[1] - 1
    size = splits[0] // (p + q + splits[4])
    # Before each expansion lie zeros for the negative lags.
    values, series, pad = np.zeros(p + q + 1), np.zeros((4, lags + 1 + p + q)), p + q
    fraction, fraction_slope, psi, slope = series[0], series[1], series[2], series[3]
    fraction[pad] = psi[pad] = 1.0
    for t in range(length):
        values[:] = 0.0
        for i in range(splits[0]):
            values[i // size] += basis[t, i] * x[i]
        for j in range(1, lags + 1):
            k, ratio = pad + j, (j - 1 + values[pad]) / j
            fraction[k] = fraction[k - 1] * ratio
            if curve == pad:
                fraction_slope[k] = fraction_slope[k - 1] * ratio + fraction[k - 1] / j
            weight, turn = fraction[k], fraction_slope[k]
            for i in range(p):
                weight += values[i] * psi[k - 1 - i]
                turn += values[i] * slope[k - 1 - i] + (psi[k - 1 - i] if curve == i else 0.0)
            for i in range(q):
                weight += values[p + i] * fraction[k - 1 - i]
                turn += values[p + i] * fraction_slope[k - 1 - i] + (fraction[k - 1 - i] if curve == p + i else 0.0)
            psi[k], slope[k] = weight, turn
            weights[t, (t - j) & last], turns[t, (t - j) & last] = weight, turn


@kernel
def _forwards(y: Floats, shocks: Floats, slopes: bool, known: float, work: Workspace) -> None:
    """Note each value's expectation and variance, in units of sigma. A gap that has a shock is filled by it."""
    notes, weights, turns, gains, levers, covariance, rows = work
    ring = weights.shape[1]
    state, pending = 0, 1
    for i in range(ring):
        for k in range(0, ring, WIDTH):
            store(covariance, i, k, spread(0.0))
        covariance[i, i], rows[state, i], rows[pending, i] = 1.0, 0.0, 0.0
    shrink, settled = 0.0, False
    for t in range(y.size):
        slot, following = t & (ring - 1), (t + 1) & (ring - 1)
        expected, variance, drift = spread(0.0), spread(0.0), spread(0.0)
        for k in range(0, ring, WIDTH):
            if not settled:
                # One pass takes in the last observation, and multiplies by the weights.
                taken, gain, lever = load(rows, pending, k) * shrink, spread(0.0), spread(0.0)
                for i in range(ring):
                    row = fused(rows[pending, i], taken, load(covariance, i, k))
                    store(covariance, i, k, row)
                    gain = fused(weights[t, i], row, gain)
                    if slopes:
                        lever = fused(turns[t, i], row, lever)
                store(gains, t, k, gain)
                variance = fused(load(weights, t, k), gain, variance)
                if slopes:
                    store(levers, t, k, lever)
            expected = fused(load(weights, t, k), load(rows, state, k), expected)
            if slopes:
                drift = fused(load(turns, t, k), load(rows, state, k), drift)
        notes[EXPECTED, t], notes[VARIANCE, t] = total(expected), 1.0 if settled else total(variance)
        notes[_DRIFT, t], notes[_SETTLED, t] = total(drift), settled
        if t < shocks.size and np.isnan(y[t]):
            y[t] = notes[MEAN, t] + notes[SIGMA, t] * (notes[EXPECTED, t] + math.sqrt(notes[VARIANCE, t]) * shocks[t])
        shrink = surprise = 0.0
        if not np.isnan(y[t]):
            shrink = -1.0 / notes[VARIANCE, t]
            surprise = (notes[EXPECTED, t] - (y[t] - notes[MEAN, t]) / notes[SIGMA, t]) * shrink
        if settled:
            rows[state, slot] = surprise
            if not shrink:  # a gap, whose shock stays unknown
                for i in range(ring):
                    for k in range(0, ring, WIDTH):
                        store(covariance, i, k, spread(0.0))
                covariance[slot, slot], settled = 1.0, False
        else:
            for k in range(0, ring, WIDTH):
                store(rows, pending, k, load(gains, t, k))
                store(rows, state, k, fused(surprise, load(gains, t, k), load(rows, state, k)))
            if shrink and t % 4 == 3:
                unknown = 0.0
                for i in range(ring):
                    unknown += covariance[i, i] if i != slot and i != following else 0.0
                settled = unknown < known
        rows[state, following] = rows[pending, following] = 0.0
        if not settled:
            _clear(covariance, following)
            covariance[following, following] = 1.0


@kernel
def _clear(matrix: Floats, slot: int) -> None:
    for k in range(0, matrix.shape[0], WIDTH):
        store(matrix, slot, k, spread(0.0))
    for i in range(matrix.shape[0]):
        matrix[i, np.uint64(slot)] = 0.0


@kernel
def _backwards(y: Floats, basis: Floats, splits: Ints, work: Workspace, gradient: Floats) -> float:
    """Minus the log-likelihood, less its constant; and its gradient, by the smoother of de Jong (1989).

    What settled steps say of the variance of earlier shocks is as small as what they left unknown, and is dropped.
    """
    notes, weights, _, gains, levers, information, rows = work
    ring = weights.shape[1]
    score, image, partner, held = 0, 1, 2, 3
    for k in range(0, ring, WIDTH):
        store(rows, score, k, spread(0.0))
    gradient[:] = 0.0
    value, product, stale = 0.0, 1.0, True
    for t in range(y.size - 1, -1, -1):
        slot, sigma = t & (ring - 1), notes[SIGMA, t]
        precision = 0.0 if np.isnan(y[t]) else 1.0 / notes[VARIANCE, t]
        scaled = (y[t] - notes[MEAN, t]) / sigma if precision else 0.0
        error, pull = scaled - notes[EXPECTED, t], spread(0.0)
        if notes[_SETTLED, t]:
            smoothed, stale = precision * (error - rows[score, slot]), True
            for k in range(0, ring, WIDTH):
                store(rows, score, k, fused(smoothed, load(weights, t, k), load(rows, score, k)))
        else:
            if stale:
                for i in range(ring):
                    for k in range(0, ring, WIDTH):
                        store(information, i, k, spread(0.0))
                    rows[image, i] = rows[partner, i] = rows[held, i] = 0.0
            carried, echo, stale = spread(0.0), spread(0.0), False
            for k in range(0, ring, WIDTH):
                # One pass adds the later step's part, and multiplies by the gain.
                a, b, found = load(rows, image, k), load(rows, held, k), spread(0.0)
                for i in range(ring):
                    row = fused(rows[held, i], a, fused(rows[partner, i], b, load(information, i, k)))
                    store(information, i, k, row)
                    found = fused(gains[t, i], row, found)
                found = found * -precision
                store(rows, image, k, found)
                carried = fused(load(gains, t, k), load(rows, score, k), carried)
                echo = fused(load(gains, t, k), found, echo)
            _clear(information, slot)
            smoothed, spread_of_it = precision * (error - total(carried)), precision * (1.0 - total(echo))
            for k in range(0, ring, WIDTH):
                both = fused(spread_of_it, load(weights, t, k), load(rows, image, k))
                store(rows, partner, k, both)
                store(rows, held, k, load(weights, t, k))
                store(rows, score, k, fused(smoothed, load(weights, t, k), load(rows, score, k)))
                pull = fused(load(levers, t, k), fused(-smoothed, load(rows, score, k), both), pull)
        rows[score, slot] = rows[image, slot] = rows[partner, slot] = rows[held, slot] = 0.0
        if precision:
            value += 0.5 * error * error * precision
            product *= sigma * sigma * notes[VARIANCE, t]
            if not 1e-100 < product < 1e100:  # a logarithm for each time would cost a tenth of the whole
                value, product = value + 0.5 * math.log(product), 1.0
            by_theta = total(pull) - smoothed * notes[_DRIFT, t]
            by_sigma, by_mean = (1.0 - smoothed * scaled) / sigma, -smoothed / sigma
            for i in range(gradient.size):
                gradient[i] += basis[t, i] * (by_theta if i < splits[0] else by_sigma if i < splits[1] else by_mean)
    return value + 0.5 * math.log(product)


@kernel
def likelihood(
    series: Floats, which: Ints, x: Floats, basis: Floats, splits: Ints, ratios: Floats, work: Workspace, known: float
) -> tuple[Floats, Floats]:
    """`_backwards` for the rows `which` of `series`, each at its own row of `x`."""
    values, gradients, none = np.empty(which.size), np.empty((which.size, x.shape[1])), np.empty(0)
    curves, slopes = splits[2] + splits[3] + splits[4] if splits.size > 2 else 1, np.empty(x.shape[1])
    for i in range(which.size):
        y = series[which[i]]
        _prepare(x[which[i]], basis, splits, ratios, y.size, True, work)
        # A pass gives the slopes of one curve's coefficients, and the later passes write over those after it.
        for curve in range(curves):
            if splits.size > 2:
                _prepare_arma(x[which[i]], basis, splits, ratios.shape[1], y.size, curve, work)
            _forwards(y, none, True, known, work)
            values[i] = _backwards(y, basis, splits, work, slopes)
            for k in range(curve * splits[0] // curves, slopes.size):
                gradients[i, k] = slopes[k]
    return values, gradients


@kernel
def complete(
    y: Floats, shocks: Floats, x: Floats, basis: Floats, splits: Ints, ratios: Floats, work: Workspace, known: float
) -> Floats:
    """For each row of `x`, filter `y`; and replace that row of `shocks` by the values that it gives the last times.

    This is the innovation form: a shock is a standardised innovation. The notes of the last row stay in `work`.
    """
    first = y.size - shocks.shape[1]
    filled, padded = np.empty(y.size), np.full(y.size, np.nan)
    for b in range(x.shape[0]):
        for t in range(y.size):
            filled[t] = y[t]
        for t in range(first, y.size):
            padded[t] = shocks[b, t - first]
        _prepare(x[b], basis, splits, ratios, y.size, False, work)
        if splits.size > 2:
            _prepare_arma(x[b], basis, splits, ratios.shape[1], y.size, -1, work)
        _forwards(filled, padded, False, known, work)
        for t in range(first, y.size):
            shocks[b, t - first] = filled[t]
    return shocks


@kernel
def rebuild(y: Floats, shocks: Floats, work: Workspace) -> Floats:
    """In place: the series that have the gaps of `y`, and each row of standardised innovations.

    Gains do not depend on the values, so those serve that filtering `y` has just left in `work`.
    """
    notes, weights, _, gains, _, _, rows = work
    ring = weights.shape[1]
    for b in range(len(shocks)):
        for i in range(ring):
            rows[0, i] = 0.0
        for t in range(y.size):
            expected, error = spread(0.0), math.sqrt(notes[VARIANCE, t])
            surprise = 0.0 if np.isnan(y[t]) else shocks[b, t] / error
            for k in range(0, ring, WIDTH):
                expected = fused(load(weights, t, k), load(rows, 0, k), expected)
                if not notes[_SETTLED, t]:
                    store(rows, 0, k, fused(surprise, load(gains, t, k), load(rows, 0, k)))
            if notes[_SETTLED, t]:
                rows[0, t & (ring - 1)] = surprise
            rows[0, (t + 1) & (ring - 1)] = 0.0
            value = notes[MEAN, t] + notes[SIGMA, t] * (total(expected) + error * shocks[b, t])
            shocks[b, t] = np.nan if np.isnan(y[t]) else value
    return shocks
