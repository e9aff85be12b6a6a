"""Least squares for an autoregression with inputs, on many series side by side. They share the inputs."""

import itertools
from functools import lru_cache
from typing import Any

import numpy as np

from coverlab_workers.arrays import Floats, Ints
from coverlab_workers.kernels import kernel
from coverlab_workers.kernels.autoregression import LANES, _aligned, _lagged_products, _solve, _whiten, load, spread
from coverlab_workers.kernels.vectors import fused, store


@kernel
def _sum_products(z: Floats, start: int, n: int, pairs: Ints, sums: Floats) -> None:
    """Over t >= start, for each row of `pairs`. Two a pass, since one sum would wait for its own additions."""
    for i in range(0, len(pairs), 2):
        j, one, two = min(i + 1, len(pairs) - 1), spread(0.0), spread(0.0)
        a, b, c, d = pairs[i, 1], pairs[i, 2], pairs[j, 1], pairs[j, 2]
        for t in range(start, n):
            one = fused(load(z, a + t, 0), load(z, b + t, 0), one)
            two = fused(load(z, c + t, 0), load(z, d + t, 0), two)
        store(sums, pairs[i, 0], 0, one)
        store(sums, pairs[j, 0], 0, two)


@kernel
def _slide_products(z: Floats, start: int, n: int, pairs: Ints, sums: Floats) -> None:
    """With both terms a step further back than in another sum, one product enters and one leaves."""
    for i in range(len(pairs)):
        a, b = pairs[i, 1], pairs[i, 2]
        change = load(z, a + start, 0) * load(z, b + start, 0) - load(z, a + n, 0) * load(z, b + n, 0)
        store(sums, pairs[i, 0], 0, load(sums, pairs[i, 3], 0) + change)


@kernel
def least_squares(
    y: Floats,
    added: Floats,
    inputs: Floats,
    layout: tuple[Ints, Ints, Ints],
    period: int,
    orders: Ints,
    tolerance: float,
    rounds: int,
    found: Floats,
    offset: int,
) -> None:
    """Regress each column of `y` plus `added` on some terms, with seasonal AR errors. One column may serve many fits.

    That series and the rows of `inputs` lie end to end. `layout` has where each term's time 0 lies among them, with the
    response first; and the products of terms that are summed in full, and those that slide from another.

    A column of `orders` says how many more terms to use, and the seasonal order. From `offset`, a column of `found` has
    starting values for the terms and then the seasonal lags. It gets the estimates, and the sum of squared residuals.
    """
    (terms, summed, slid), n, count = layout, len(y), orders.shape[1]
    size, p, rows = terms.size - 1, -terms.min(), n * (len(inputs) + 1)
    seasonal_p = len(found) - 1 - size
    data, own, sums = _aligned(rows), _aligned(len(found)), _aligned((size + 1) ** 2)
    z, errors = (_aligned(rows), _aligned(n)) if seasonal_p else (data, data)
    weights, seasonal_ar, g = own[:size], own[size:-1], _aligned((max(size, seasonal_p) + 1) ** 2)
    start, wanted = p + seasonal_p * period, np.empty((2, LANES), np.int64)
    for v in range(len(inputs)):
        for t in range(n):
            store(data, (v + 1) * n + t, 0, spread(inputs[v, t]))
    for first in range(0, count, LANES):
        for t in range(n):
            if first + LANES <= y.shape[1]:
                store(data, t, 0, load(y, t, first) + added[t])
            else:
                for k in range(LANES):
                    data[t, k] = y[t, min(first + k, y.shape[1] - 1)] + added[t]
        for k in range(LANES):
            lane = min(first + k, count - 1)
            wanted[0, k], wanted[1, k] = orders[0, lane], orders[1, lane]
            for i in range(len(own) if seasonal_p else 0):
                own[i, k] = found[i, offset + lane]
        for _ in range(rounds):
            for row in range(0, rows if seasonal_p else 0, n):
                _whiten(data[row : row + n], seasonal_ar, period, z[row : row + n])
            _sum_products(z, start, n, summed, sums)
            _slide_products(z, start, n, slid, sums)
            for a in range(size + 1):
                for b in range(a * (size + 1) + a, (a + 1) * (size + 1)):
                    store(g, b, 0, load(sums, b, 0))
            moved = _solve(g, wanted[0], weights)
            if not seasonal_p:
                # The products of inputs come last, and are the same for the series to come.
                summed, slid = summed[: summed[:, 4].sum()], slid[: slid[:, 4].sum()]
                break
            for t in range(p, n):
                error = load(data, t, 0)
                for i in range(size):
                    error = error - load(weights, i, 0) * load(data, terms[i + 1] + t, 0)
                store(errors, t, 0, error)
            _lagged_products(errors, start, period, seasonal_p, g)
            if max(moved, _solve(g, wanted[1], seasonal_ar)) < tolerance:
                break
        store(own, len(own) - 1, 0, load(g, 0, 0))
        for i in range(len(own)):
            for k in range(min(LANES, count - first)):
                found[i, offset + first + k] = own[i, k]


@lru_cache(maxsize=64)
def layout(n: int, inputs: int, constant: bool, p: int) -> tuple[Ints, Ints, Ints]:
    """The terms are in order of their lag, so that each order uses the first of them. A constant is the last input.

    A product has its row among the sums, where its two terms lie, the row that it slides from, and whether the series
    itself is in it.
    """
    terms = [(v, 0) for v in range(1 + inputs + constant)] + [
        (v, j) for j in range(1, p + 1) for v in range(1 + inputs)
    ]
    # The constant slides as a first lag would.
    places, number = (
        [v * n - (min(p, 1) if v > inputs else j) for v, j in terms],
        {term: k for k, term in enumerate(terms)},
    )
    before = [k if v > inputs else number.get((v, j - 1), -1) for k, (v, j) in enumerate(terms)]
    products: tuple[list[Any], list[Any]] = ([], [])
    for a, b in itertools.combinations_with_replacement(range(size := len(terms)), 2):
        c, d = sorted((before[a], before[b]))
        row = (a * size + b, places[a], places[b], c * size + d, 0 in (terms[a][0], terms[b][0]))
        products[c >= 0 and (c, d) != (a, b)].append(row)
    summed, slid = (np.array(sorted(each, key=lambda row: not row[4]), np.int64).reshape(-1, 5) for each in products)
    return np.array(places), summed, slid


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
