"""A studentised sieve bootstrap of trends, and of the coefficients of any other fixed terms, in many series with gaps.

A series is a row. Its resamples lie side by side in lanes, and have the gaps that it has.
"""

import numpy as np

from coverlab_workers.arrays import Bools, Floats, Ints
from coverlab_workers.kernels import kernel
from coverlab_workers.kernels.vectors import fused, of_width, store

LANES = 16
load, spread = of_width(LANES)
# Batches of resamples that measure the errors of the fitted autoregression.
PILOT = 4
MAX_ORDER, MAX_REFLECTION = 12, 0.995
_POOL = 2048
_STEP = np.uint64(0x9E3779B97F4A7C15)


@kernel
def _mixed(z: np.uint64) -> np.uint64:
    """SplitMix64 (Steele, Lea and Flood 2014)."""
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


@kernel
def _below(counter: np.uint64, size: int) -> int:
    return np.int64((_mixed(counter) >> np.uint64(32)) * np.uint64(size) >> np.uint64(32))  # type: ignore[return-value]


@kernel
def _remove_seasons(y: Floats, seasons: Ints, weights: Floats, means: Floats) -> None:
    means[:] = 0.0
    for t in range(len(y)):
        store(means, seasons[t], 0, fused(weights[t], load(y, t, 0), load(means, seasons[t], 0)))
    for t in range(len(y)):
        store(y, t, 0, load(y, t, 0) - load(means, seasons[t], 0))


@kernel
def _regress(y: Floats, basis: Floats, runs: Ints, count: int, projections: Floats, fit: Floats) -> None:
    """Leave the residuals in `y`, and put their sum of squares in the first row of `fit`.

    The rows of `basis` are orthonormal, with mean 0. Each pass takes one of them out, and projects on the next.
    """
    total = spread(0.0)
    projection = spread(0.0)
    squares = spread(0.0)
    for t in range(len(y)):
        if runs[t]:
            total, projection = total + load(y, t, 0), fused(basis[0, t], load(y, t, 0), projection)
    mean = total / count
    for j in range(len(basis)):
        store(projections, j, 0, projection)
        x, following = basis[j], basis[min(j + 1, len(basis) - 1)]
        next_projection, squares = spread(0.0), spread(0.0)
        for t in range(len(y)):
            if runs[t]:
                residual = load(y, t, 0) - fused(x[t], projection, mean)
                squares = fused(residual, residual, squares)
                next_projection = fused(following[t], residual, next_projection)
                store(y, t, 0, residual)
        projection, mean = next_projection, spread(0.0)
    store(fit, 0, 0, squares)


@kernel
def _burg(forward: Floats, backward: Floats, runs: Ints, order: int, reflections: Floats) -> None:
    """Burg's reflection coefficients, from the runs that have no gap (de Waele and Broersen 2000).

    `runs` counts the values since the last gap. `forward` holds the residuals, and is overwritten.
    """
    for k in range(1, order + 1):
        past = forward if k == 1 else backward
        product, energy = spread(0.0), spread(1e-300)
        for t in range(k, len(forward)):
            if runs[t] > k:
                f, b = load(forward, t, 0), load(past, t - 1, 0)
                product, energy = fused(f, b, product), energy + fused(f, f, b * b)
        reflection = 2.0 * product / energy
        store(reflections, k - 1, 0, reflection)
        for t in range(len(forward) - 1, k - 1 if k < order else len(forward), -1):
            if runs[t] > k:
                f, b = load(forward, t, 0), load(past, t - 1, 0)
                store(forward, t, 0, f - reflection * b)
                store(backward, t, 0, b - reflection * f)


@kernel
def _variance(fit: Floats, order: int, lane: int, paired: float, persistence: float) -> float:
    """Approximate the variance of a coefficient, up to a factor. The resamples make up for what it gets wrong.

    The noise's dependence at a lag counts as far as the term persists over that lag. Gaps part some neighbours, so
    only the share `paired` of the dependence counts.
    """
    long_run, persisting = 1.0, 1.0
    for k in range(order):
        persisting *= persistence
        reflection = persisting * min(max(fit[1 + k, lane], -MAX_REFLECTION), MAX_REFLECTION)
        long_run *= (1 + reflection) / (1 - reflection)
    return fit[0, lane] * (1 + paired * (long_run - 1))


@kernel
def _choose_order(reflections: Floats, runs: Ints) -> int:
    """By Hannan and Quinn (1979). It is at least one, since dependence too weak to see would still matter."""
    order, best, criterion = 1, 0.0, 0.0
    for k in range(2, len(reflections) + 1):
        cases = int(np.count_nonzero(runs > k))
        criterion += cases * np.log(1 - min(reflections[k - 1] ** 2, MAX_REFLECTION)) + 2 * np.log(
            np.log(max(cases, 3))
        )
        if criterion < best and cases >= 10 * k:
            order, best = k, criterion
    return order


@kernel
def _predictors(reflections: Floats) -> Floats:
    """Row k has the coefficients of order k, and last the factor by which its errors exceed the innovations."""
    order = reflections.size
    table = np.zeros((order + 1, order + 1))
    table[order, order] = 1.0
    for k in range(1, order + 1):
        table[k, k - 1] = reflections[k - 1]
        for j in range(k - 1):
            table[k, j] = table[k - 1, j] - reflections[k - 1] * table[k - 1, k - 2 - j]
        table[order - k, order] = table[order - k + 1, order] / np.sqrt(1 - reflections[order - k] ** 2)
    return table


@kernel
def _pool(residuals: Floats, runs: Ints, coefficients: Floats, key: np.uint64) -> Floats:
    """The centred innovations, each equally often, shuffled and closed to a ring.

    A window at a random place then gives a draw for every lane, at the cost of one random number.
    """
    order, shocks, count = coefficients.size, np.empty(residuals.size), 0
    for t in range(residuals.size):
        if runs[t] > order:
            shocks[count] = residuals[t]
            for j in range(order):
                shocks[count] -= coefficients[j] * residuals[t - 1 - j]
            count += 1
    shocks = shocks[:count] if count >= 2 * LANES else np.concatenate((shocks[:count], -shocks[:count]))
    shocks = shocks - shocks.mean()
    size = shocks.size * (1 + _POOL // shocks.size)
    pool = np.empty((1, size + LANES))
    for i in range(size):
        j = _below(key - np.uint64(i) * _STEP, i + 1)
        pool[0, i] = pool[0, j]
        pool[0, j] = shocks[i % shocks.size]
    for i in range(LANES):
        pool[0, size + i] = pool[0, i]
    return pool


@kernel
def _simulate(y: Floats, table: Floats, pool: Floats, counter: np.uint64) -> None:
    """The first values come from the lower orders, which makes the series stationary with no burn-in."""
    order, size, last = len(table) - 1, pool.shape[1] - LANES, spread(0.0)
    for t in range(len(y)):
        counter += _STEP
        k = min(t, order)
        value = load(pool, 0, _below(counter, size)) * table[k, order]
        for j in range(1, k):
            value = fused(table[k, j], load(y, t - 1 - j, 0), value)
        last = fused(table[k, 0], last, value)
        store(y, t, 0, last)


@kernel
def _resample(
    values: Floats,
    basis: Floats,
    loadings: Floats,
    persistence: Floats,
    seasons: Ints,
    baseline: Bools,
    key: np.uint64,
    scales: Floats,
    statistics: Floats,
) -> None:
    """Fill in one series' `scales` and `statistics`, unless it has too few values in a row."""
    n, present = values.size, ~np.isnan(values)
    count, runs, sizes = present.sum(), np.zeros(n, np.int64), np.zeros(seasons.max() + 1)
    for t in range(n):
        runs[t] = (runs[t - 1] if t else 0) + 1 if present[t] else 0
        sizes[seasons[t]] += present[t] and baseline[t]
    if (runs > 1).sum() < 3:
        return
    weights = (present & baseline) / np.maximum(sizes[seasons], 1)
    paired = min((runs > 1).sum() / (count - 1), 1.0)
    y, work, means = np.empty((n, LANES)), np.empty((n, LANES)), np.empty((sizes.size, LANES))
    # The residuals' sum of squares, and then their reflection coefficients.
    fit = np.zeros((1 + MAX_ORDER, LANES))
    projections = np.empty((len(basis), LANES))
    for t in range(n):
        store(y, t, 0, spread(values[t] - values[0]))
    _regress(y, basis, runs, count, projections, fit)
    residuals, squares = y[:, 0].copy(), fit[0, 0]
    _burg(y, work, runs, MAX_ORDER, fit[1:])
    order = _choose_order(fit[1:, 0], runs)
    terms, resamples = statistics.shape
    for j in range(terms):
        scales[j] = np.sqrt(_variance(fit, order, 0, paired, persistence[j]))
    fitted = np.minimum(np.maximum(fit[1 : 1 + order, 0], -MAX_REFLECTION), MAX_REFLECTION)
    table, pilots = _predictors(fitted), np.empty((PILOT * LANES, order))
    pool = _pool(residuals, runs, table[order, :order], key)
    for batch in range(PILOT + (resamples + LANES - 1) // LANES):
        if batch >= PILOT:
            # The fit less a pilot's error is free of bias, and varies as much as the true model is uncertain.
            plausible = 2 * fitted - pilots[(batch - PILOT) % len(pilots)]
            table = _predictors(np.minimum(np.maximum(plausible, -MAX_REFLECTION), MAX_REFLECTION))
        _simulate(y, table, pool, key + np.uint64(batch * n) * _STEP)
        if sizes.size > 1:
            _remove_seasons(y, seasons, weights, means)
        _regress(y, basis, runs, count, projections, fit)
        _burg(y, work, runs, order, fit[1:])
        for lane in range(LANES):
            number = (batch - PILOT) * LANES + lane
            if number < 0:
                for k in range(order):
                    pilots[batch * LANES + lane, k] = fit[1 + k, lane]
            elif number < resamples and fit[0, lane] > 1e-20 * squares:  # a flat one keeps its zero
                for j in range(terms):
                    coefficient = 0.0
                    for m in range(j, len(basis)):
                        coefficient += loadings[j, m] * projections[m, lane]
                    variance = _variance(fit, order, lane, paired, persistence[j])
                    statistics[j, number] = abs(coefficient) / np.sqrt(variance)


@kernel
def sieve(
    values: Floats,
    bases: Floats,
    loadings: Floats,
    persistence: Floats,
    seasons: Ints,
    baseline: Bools,
    keys: Ints,
    statistics: Floats,
) -> Floats:
    """Fill `statistics`, by series, term and resample, with the |t| of resamples whose true coefficients are zero.

    That is done for as many of the first terms as it has room for. Return the series' own denominators of t, for terms
    whose spread is 1; or NaN for a series that has too few values in a row.

    `bases`, `loadings` and `persistence` come from `least_squares`. If there are several `seasons`, each resample loses
    its mean for each within the `baseline`, as the series has.
    """
    scales = np.full(statistics.shape[:2], np.nan)
    for i in range(len(values)):
        times, stride = np.flatnonzero(~np.isnan(values[i])), 0
        for t in times:
            stride = np.gcd(stride, t - times[0])  # a series may have values for one season alone
        if stride:
            kept = np.arange(times[0], times[-1] + 1, stride)
            basis = np.ascontiguousarray(bases[i, :, times[0] : times[-1] + 1 : stride])
            key = _mixed(np.uint64(keys[i]))
            _resample(
                values[i][kept],
                basis,
                loadings[i],
                persistence[i],
                seasons[kept],
                baseline[kept],
                key,
                scales[i],
                statistics[i],
            )
    return scales
