"""Multiplicative autoregressions AR(p) x AR(P): choosing the orders, fitting, and resampling."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from coverlab_workers.arrays import Bools, Floats
from coverlab_workers.kernels.autoregression import centre_and_pad, least_squares, stabilise
from coverlab_workers.kernels.filters import autoregress, continue_series
from coverlab_workers.kernels.resampling import resample
from coverlab_workers.models.polynomials import multiply

Estimator = Literal["yule-walker", "least-squares"]
Criterion = Literal["aic", "aicc", "bic"]

# When to stop alternating between the two factors: (largest move of a coefficient, most rounds). A refit or
# a candidate only has to be right to well within its sampling error, which is of the order of 0.05.
_PRECISE = (1e-10, 1000)
_ROUGH = (1e-4, 30)


@dataclass(frozen=True)
class Coefficients:
    """One or many sets of estimates: each column is one."""

    mean: Floats
    ar: Floats
    seasonal_ar: Floats
    explosive: Bools  # whether the estimate had to be shrunk to make it stationary

    def repeated(self, count: int) -> "Coefficients":
        parts = (self.mean, self.ar, self.seasonal_ar)
        mean, ar, seasonal_ar = (part.repeat(count, axis=-1) for part in parts)
        return Coefficients(mean, ar, seasonal_ar, np.zeros(count, bool))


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
        pairs = np.array([(p, seasonal_p) for seasonal_p in seasonal_orders for p in orders])
        if len(pairs) == 1:
            return orders[0], seasonal_orders[0]
        p, seasonal_p = max(orders), max(seasonal_orders)
        y = np.empty((self._padded(series.size, p, seasonal_p), 1))
        centre_and_pad(series[:, None].copy(), self.centre, y)
        lanes = _lanes(series.size)
        squares = np.empty(len(pairs))
        for first in range(0, len(pairs), lanes):
            own, seasonal = pairs[first : first + lanes].T.copy()
            start = np.zeros((p, own.size)), np.zeros((seasonal_p, own.size))
            copies = y.repeat(own.size, axis=1)
            squares[first : first + lanes] = least_squares(copies, *start, self.period, own, seasonal, *_ROUGH)
        n = series.size - (p + seasonal_p * self.period if self.estimator == "least-squares" else 0)
        k = pairs.sum(axis=1)
        penalty = {"aic": 2 * k / n, "aicc": (n + k) / (n - k - 2), "bic": k * math.log(n) / n}[criterion]
        # The floor lets the penalty decide among models that fit exactly.
        floor = max(1e-13 * float(np.square(y).sum()), 1e-300)
        best = pairs[np.argmin(np.log(np.maximum(squares, floor) / n) + penalty)]
        return int(best[0]), int(best[1])

    def fit(self, series: Floats, p: int, seasonal_p: int) -> Coefficients:
        ar, seasonal_ar = np.zeros((p, 1)), np.zeros((seasonal_p, 1))
        room = np.empty(self._padded(series.size, p, seasonal_p))
        mean = self._estimate(series[:, None].copy(), ar, seasonal_ar, _PRECISE, room)
        return Coefficients(mean, ar, seasonal_ar, stabilise(ar) | stabilise(seasonal_ar))

    def residuals(self, series: Floats, fit: Coefficients) -> Floats:
        """The residuals of the values that have all their lags, centred."""
        polynomial = multiply(-fit.ar[:, 0], -fit.seasonal_ar[:, 0], self.period)
        residuals = np.convolve(series - fit.mean[0], polynomial, mode="valid")
        return residuals - residuals.mean()

    def refit(self, fit: Coefficients, residuals: Floats, n: int, count: int, key: np.uint64) -> Coefficients:
        """Estimates of the same orders from `count` series of `n` values, built from resampled residuals."""
        burn_in = self.burn_in(fit)
        rows = burn_in + n
        out = fit.repeated(count)
        lanes = _lanes(rows)
        # One buffer for all tiles: fresh arrays of this size cost more in page faults than the arithmetic does.
        room = np.empty(min(lanes, count) * (rows + self._padded(n, len(fit.ar), len(fit.seasonal_ar))))
        for first in range(0, count, lanes):
            tile = slice(first, min(first + lanes, count))
            x = resample(residuals, key, first * rows, room[: (tile.stop - first) * rows]).reshape(rows, -1)
            self._colour(x, fit)
            ar, seasonal_ar = out.ar[:, tile].copy(), out.seasonal_ar[:, tile].copy()
            out.mean[tile] += self._estimate(x[burn_in:], ar, seasonal_ar, _ROUGH, room[x.size :])
            out.ar[:, tile], out.seasonal_ar[:, tile] = ar, seasonal_ar
        if self.estimator == "least-squares":
            out.explosive[:] = stabilise(out.ar) | stabilise(out.seasonal_ar)
        return out

    def burn_in(self, fit: Coefficients) -> int:
        """The published length, less any part of it that would add under a millionth of the variance."""
        response = np.zeros((100 + (10 * self.period if self.period > 1 else 0), 1))
        response[0] = 1.0
        self._colour(response, fit)
        still_to_come = np.square(response[::-1, 0]).cumsum()
        return int(np.count_nonzero(still_to_come > 1e-6 * still_to_come[-1]))

    def extend(self, series: Floats, fits: Coefficients, shocks: Floats) -> Floats:
        """Continue `series` once for each column of `fits` and of `shocks`."""
        return continue_series(series, fits.mean, fits.ar, fits.seasonal_ar, self.period, shocks)

    def _colour(self, shocks: Floats, fit: Coefficients) -> None:
        """Turn shocks into series of the fitted model, in place."""
        autoregress(shocks, fit.ar.ravel(), 1, 0)
        autoregress(shocks, fit.seasonal_ar.ravel(), self.period, 0)

    def _padded(self, n: int, p: int, seasonal_p: int) -> int:
        """The length of a series with the zeros that turn least squares into Yule-Walker."""
        return n + 2 * (p + seasonal_p * self.period) if self.estimator == "yule-walker" else n

    def _estimate(self, x: Floats, ar: Floats, seasonal_ar: Floats, effort: tuple[float, int], room: Floats) -> Floats:
        """Replace the starting values in `ar` and `seasonal_ar` by the estimates, and return the means."""
        rows = self._padded(len(x), len(ar), len(seasonal_ar))
        y = room[: rows * x.shape[1]].reshape(rows, -1)
        mean = centre_and_pad(x, self.centre, y)
        orders = np.full(mean.size, len(ar)), np.full(mean.size, len(seasonal_ar))
        least_squares(y, ar, seasonal_ar, self.period, *orders, *effort)
        return mean


def _lanes(rows: int) -> int:
    """How many series to hold side by side: what fits a core's cache, but at least 64 while that is under 32 MB.

    It decides which draws go to which resample, so a change is a change of the sieve's algorithm.
    """
    in_cache = min(256, 52_000 // rows // 32 * 32)
    return max(in_cache, min(64, 4_000_000 // rows), 1)
