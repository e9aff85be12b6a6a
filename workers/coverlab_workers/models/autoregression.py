"""Multiplicative autoregressions AR(p) x AR(P): choosing the orders, fitting, and resampling."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from coverlab_workers.arrays import Bools, Floats
from coverlab_workers.kernels.autoregression import centre_and_pad, least_squares, stabilise
from coverlab_workers.kernels.filters import autoregress, continue_series
from coverlab_workers.kernels.resampling import resample
from coverlab_workers.models.polynomials import multiply

Estimator = Literal["yule-walker", "least-squares"]
Criterion = Literal["aic", "aicc", "bic"]
Tiles = Iterator[tuple[slice, Floats]]
"""Some resamples' numbers and their values, a column each. The values last until the next tile."""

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
        residuals = np.convolve(series - self.mean[0], self._polynomial(), mode="valid")
        return residuals - residuals.mean()

    def colour(self, shocks: Floats) -> Floats:
        """Turn columns of shocks into centred series of the model, in place."""
        autoregress(shocks, self.ar.ravel(), 1, 0)
        autoregress(shocks, self.seasonal_ar.ravel(), self.period, 0)
        return shocks

    def burn_in(self) -> int:
        """The published length, less any part of it that would add under a millionth of the variance."""
        response = np.zeros((100 + (10 * self.period if self.period > 1 else 0), 1))
        response[0] = 1.0
        still_to_come = np.square(self.colour(response)[::-1, 0]).cumsum()
        return int(np.count_nonzero(still_to_come > 1e-6 * still_to_come[-1]))

    def resamples(self, residuals: Floats, n: int, count: int, key: np.uint64, end: Floats | None = None) -> Tiles:
        """`count` centred series of `n` values. Given a series to `end` as, they are built backwards from its end."""
        burn_in = self.burn_in() if end is None else 0
        rows = burn_in + n
        lanes = side_by_side(rows)
        # One buffer for all tiles: fresh arrays of this size cost more in page faults than the arithmetic does.
        room = np.empty(min(lanes, count) * rows)
        for first in range(0, count, lanes):
            tile = slice(first, min(first + lanes, count))
            x = resample(residuals, key, first * rows, room[: (tile.stop - first) * rows]).reshape(rows, -1)
            if end is None:
                yield tile, self.colour(x)[burn_in:]
            else:
                x[: self.lags] = end[::-1][: self.lags, None] - self.mean[0]
                autoregress(x, -self._polynomial()[1:], 1, self.lags)
                yield tile, x[::-1].copy()

    def _polynomial(self) -> Floats:
        return multiply(-self.ar[:, 0], -self.seasonal_ar[:, 0], self.period)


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
        lanes = side_by_side(series.size)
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
        return Coefficients(mean, ar, seasonal_ar, self.period, stabilise(ar) | stabilise(seasonal_ar))

    def refit(self, fit: Coefficients, resamples: Tiles, count: int) -> tuple[Coefficients, Floats]:
        """Estimates of the same orders from `count` resamples; and the last values of each, enough to continue it."""
        out, ends, room = fit.repeated(count), np.empty((fit.lags, count)), None
        for tile, x in resamples:
            if room is None:
                room = np.empty(x.shape[1] * self._padded(len(x), len(fit.ar), len(fit.seasonal_ar)))
            ar, seasonal_ar = out.ar[:, tile].copy(), out.seasonal_ar[:, tile].copy()
            out.mean[tile] += self._estimate(x, ar, seasonal_ar, _ROUGH, room)
            out.ar[:, tile], out.seasonal_ar[:, tile], ends[:, tile] = ar, seasonal_ar, x[len(x) - fit.lags :]
        if self.estimator == "least-squares":
            out.explosive[:] = stabilise(out.ar) | stabilise(out.seasonal_ar)
        return out, ends + fit.mean[0]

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


def side_by_side(rows: int) -> int:
    """How many series to hold side by side: what fits a core's cache, but at least 64 while that is under 32 MB.

    It decides which draws go to which resample, so a change is a change of the sieve's algorithm.
    """
    in_cache = min(256, 52_000 // rows // 32 * 32)
    return max(in_cache, min(64, 4_000_000 // rows), 1)
