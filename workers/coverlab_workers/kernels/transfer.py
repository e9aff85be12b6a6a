"""Least squares for an autoregression with inputs, on many series side by side. They share the inputs."""

import itertools
from functools import lru_cache
from typing import Any

import numpy as np

from coverlab_workers.arrays import Floats, Ints
from coverlab_workers.kernels import kernel
from coverlab_workers.kernels.autoregression import (
    LANES,
    _lagged_products,
    _put,
    _solve,
    _strip,
    _take,
    _whiten,
    load,
    spread,
)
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
    orders: Floats,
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
    (terms, summed, slid), n, count = layout, len(y), max(y.shape[1], orders.shape[1])
    size, p, rows = terms.size - 1, -terms.min(), n * (len(inputs) + 1)
    seasonal_p = len(found) - 1 - size
    data, own, sums = _strip(rows), _strip(len(found)), _strip((size + 1) ** 2)
    z, errors = (_strip(rows), _strip(n)) if seasonal_p else (data, data)
    weights, seasonal_ar, g = own[:size], own[size:-1], _strip((max(size, seasonal_p) + 1) ** 2)
    start, wanted = p + seasonal_p * period, _strip(len(orders))
    for v in range(len(inputs)):
        for t in range(n):
            store(data, (v + 1) * n + t, 0, spread(inputs[v, t]))
    for first in range(0, count, LANES):
        _take(orders, first, wanted)
        _take(found, offset + first, own)
        _take(y, first, data[:n])
        for t in range(n):
            store(data, t, 0, load(data, t, 0) + added[t])
        for _ in range(rounds):
            for row in range(0, rows if seasonal_p else 0, n):
                _whiten(data[row : row + n], seasonal_ar, period, z[row : row + n])
            _sum_products(z, start, n, summed, sums)
            _slide_products(z, start, n, slid, sums)
            for a in range(size + 1):
                for b in range(a * (size + 1) + a, (a + 1) * (size + 1)):
                    store(g, b, 0, load(sums, b, 0))
            settled = _solve(g, load(wanted, 0, 0), weights, tolerance)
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
            if _solve(g, load(wanted, 1, 0), seasonal_ar, tolerance) and settled:
                break
        store(own, len(own) - 1, 0, load(g, 0, 0))
        _put(own, count - first, found, offset + first)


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
