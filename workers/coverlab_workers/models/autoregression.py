"""Multiplicative autoregressions AR(p) x AR(P): choosing the orders, fitting, and resampling."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from coverlab_workers.arrays import Bools, Floats, Ints
from coverlab_workers.kernels.autoregression import aligned, least_squares, stabilise
from coverlab_workers.kernels.filters import autoregress, centred_residuals, continue_series, memory
from coverlab_workers.kernels.resampling import resample
from coverlab_workers.models.polynomials import multiply

Estimator = Literal["yule-walker", "least-squares"]
Criterion = Literal["aic", "aicc", "bic"]
Tiles = Iterator[tuple[slice, Floats]]
"""Some resamples' numbers and their values, a column each. The values last until the next tile."""

# When to stop alternating between the two factors: (largest move of a coefficient, most rounds). A refit or
# a candidate only has to be right to well within its sampling error, which is of the order of 0.05.
PRECISE = (1e-10, 1000)
ROUGH = (1e-4, 30)
_ROOM = np.zeros((2, 1))


@dataclass(frozen=True)
class Coefficients:
    """One or many sets of estimates: each column is one."""

    mean: Floats
    ar: Floats
    seasonal_ar: Floats
    period: int
    explosive: Bools  # whether the estimate had to be shrunk to make it stationary

    @property
    def lags(self) -> int:
        return len(self.ar) + len(self.seasonal_ar) * self.period

    def repeated(self, count: int) -> "Coefficients":
        parts = (self.mean, self.ar, self.seasonal_ar)
        mean, ar, seasonal_ar = (part.repeat(count, axis=-1) for part in parts)
        return Coefficients(mean, ar, seasonal_ar, self.period, np.zeros(count, bool))

    def extend(self, series: Floats, shocks: Floats) -> Floats:
        """Continue one series, or a column of `series` each, with a column of `shocks` each."""
        past = np.ascontiguousarray(series[:, None] if series.ndim == 1 else series)
        return continue_series(past, self.mean, self.ar, self.seasonal_ar, self.period, shocks)

    def expect(self, series: Floats, horizon: int) -> Floats:
        return self.extend(series, np.zeros((horizon, self.mean.size)))

    def responses(self, horizon: int) -> Floats:
        """The effects of a unit shock, at lags 0 to horizon - 1."""
        shocks = np.zeros((horizon, self.mean.size))
        shocks[0] = 1.0
        return replace(self, mean=np.zeros(self.mean.size)).extend(np.zeros(self.lags), shocks)

    # The rest is for a single set of estimates.

    def residuals(self, series: Floats) -> Floats:
        """The residuals of the values that have all their lags, centred."""
        return centred_residuals(np.array(series, float), self.ar, self.seasonal_ar, self.period)

    def colour(self, shocks: Floats) -> Floats:
        """Turn columns of shocks into centred series of the model, in place."""
        autoregress(shocks, self.ar.ravel(), 1, 0)
        if self.seasonal_ar.size:
            autoregress(shocks, self.seasonal_ar.ravel(), self.period, 0)
        return shocks

    def burn_in(self) -> int:
        """The published length, less any part of it that would add under a millionth of the variance."""
        response = np.zeros((100 + (10 * self.period if self.period > 1 else 0), 1))
        response[0] = 1.0
        return memory(self.colour(response))

    def resamples(self, residuals: Floats, n: int, count: int, key: np.uint64, end: Floats | None = None) -> Tiles:
        """`count` centred series of `n` values. Given a series to `end` as, they are built backwards from its end."""
        burn_in = self.burn_in() if end is None else 0
        rows = burn_in + n
        lanes = series_per_batch(rows)
        # One buffer for all tiles: fresh arrays of this size cost more in page faults than the arithmetic does.
        room = aligned(min(lanes, count) * rows)
        for first in range(0, count, lanes):
            tile = slice(first, min(first + lanes, count))
            x = resample(residuals, key, first * rows, room[: (tile.stop - first) * rows]).reshape(rows, -1)
            if end is None:
                yield tile, self.colour(x)[burn_in:]
            else:
                x[: self.lags] = end[::-1][: self.lags, None] - self.mean[0]
                autoregress(x, -multiply(-self.ar[:, 0], -self.seasonal_ar[:, 0], self.period)[1:], 1, self.lags)
                yield tile, x[::-1].copy()


@dataclass(frozen=True)
class Autoregression:
    """How to fit a stationary series. `centre` says whether it has a mean to estimate."""

    period: int
    estimator: Estimator
    centre: bool

    def choose(
        self, series: Floats, orders: Sequence[int], seasonal_orders: Sequence[int], criterion: Criterion
    ) -> tuple[int, int]:
        """The pair of orders with the least criterion, all compared on one sample."""
        if len(orders) == len(seasonal_orders) == 1:
            return orders[0], seasonal_orders[0]
        pairs = np.array([[*orders] * len(seasonal_orders), [each for each in seasonal_orders for _ in orders]], float)
        p, seasonal_p = max(orders), max(seasonal_orders)
        found = np.zeros((p + seasonal_p + 2, pairs.shape[1]))
        self._estimate(series[:, None].copy(), pairs, p, ROUGH, found)
        n = series.size - (p + seasonal_p * self.period if self.estimator == "least-squares" else 0)
        centred = series - found[-2, 0]
        best = best_by(criterion, found[-1], n, pairs[0] + pairs[1], float(centred @ centred))
        return int(pairs[0, best]), int(pairs[1, best])

    def fit(self, series: Floats, p: int, seasonal_p: int) -> Coefficients:
        found = np.zeros((p + seasonal_p + 2, 1))
        self._estimate(series[:, None].copy(), np.array([[p], [seasonal_p]], float), p, PRECISE, found)
        ar, seasonal_ar = found[:p], found[p:-2]
        return Coefficients(found[-2], ar, seasonal_ar, self.period, stabilise(ar) | stabilise(seasonal_ar))

    def refit(self, fit: Coefficients, resamples: Tiles, count: int) -> tuple[Coefficients, Floats]:
        """Estimates of the same orders from `count` resamples; and the last values of each, enough to continue it."""
        p, lags, orders = len(fit.ar), fit.lags, np.array([[len(fit.ar)], [len(fit.seasonal_ar)]], float)
        found, ends = np.concatenate([fit.ar, fit.seasonal_ar, _ROOM]).repeat(count, axis=1), np.empty((lags, count))
        for tile, x in resamples:
            self._estimate(x, orders, p, ROUGH, found, tile.start)
            ends[:, tile] = x[len(x) - lags :]
        ar, seasonal_ar, stable = found[:p], found[p:-2], self.estimator == "yule-walker"
        explosive = np.zeros(count, bool) if stable else stabilise(ar) | stabilise(seasonal_ar)
        return Coefficients(found[-2] + fit.mean[0], ar, seasonal_ar, self.period, explosive), ends + fit.mean[0]

    def _estimate(
        self, x: Floats, orders: Floats, p: int, effort: tuple[float, int], found: Floats, offset: int = 0
    ) -> None:
        # Zeros at both ends turn least squares into Yule-Walker.
        pad = p + (len(found) - 2 - p) * self.period if self.estimator == "yule-walker" else 0
        least_squares(x, self.centre, pad, self.period, orders, p, *effort, found, offset)


def best_by(criterion: Criterion, squares: Floats, n: int, k: Ints | Floats, total: float) -> int:
    """The best of some models, from their residual sums of squares on `n` values and their counts of coefficients."""
    penalty = (n + k) / (n - k - 2) if criterion == "aicc" else k * (2 if criterion == "aic" else math.log(n)) / n
    # The floor lets the penalty decide among models that fit exactly.
    return int((np.log(np.maximum(squares, max(1e-13 * total, 1e-300)) / n) + penalty).argmin())


def series_per_batch(rows: int) -> int:
    """How many series to hold side by side: what fits a core's cache, but at least 64 while that is under 32 MB.

    It decides which draws go to which resample, so a change is a change of the sieve's algorithm.
    """
    in_cache = min(256, 52_000 // rows // 32 * 32)
    return max(in_cache, min(64, 4_000_000 // rows), 1)
