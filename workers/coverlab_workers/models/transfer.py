"""An autoregression with inputs, which approximates any transfer function as its order p grows.

Phi(B^s) (y[t] - sum(1..p) a_j y[t - j] - sum(0..p) b_j x[t - j] - c) = e[t],    with a set of b for each input x
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from coverlab_workers.arrays import Floats, Ints
from coverlab_workers.kernels import transfer
from coverlab_workers.kernels.autoregression import stabilise
from coverlab_workers.kernels.resampling import resample
from coverlab_workers.models.autoregression import PRECISE, ROUGH, Coefficients, Criterion, best_by, series_per_batch


@dataclass(frozen=True)
class Estimates:
    """One or many sets, on the model's standard scale: the last axis of each array runs over them."""

    values: Floats  # as the kernel has them
    noise: Coefficients
    weights: Floats  # by lag and input
    constant: Floats
    sigma: Floats

    def effects(self, inputs: Floats) -> Floats:
        return transfer.effects(inputs, self.weights, self.constant, self.noise.seasonal_ar, self.noise.period)


class TransferModel:
    """A stationary series and its inputs, a row each. Inside, each has a root mean square of 1."""

    def __init__(self, series: Floats, inputs: Floats, period: int, centre: bool) -> None:
        both = np.vstack([series, inputs])
        self._centres = both.mean(axis=1, keepdims=True) * centre
        both -= self._centres
        self._scales = np.sqrt(np.square(both).mean(axis=1, keepdims=True))
        both /= self._scales
        self._y, self._x, self._period, self._centre = both[0], both[1:], period, centre
        self._shared = np.vstack([self._x, np.ones(series.size)]) if centre else self._x
        self.scale = float(self._scales[0, 0])

    def terms(self, p: int) -> int:
        """How many coefficients it has at that order, apart from the seasonal ones."""
        return len(self._shared) + p * (len(self._x) + 1)

    def choose(self, orders: Sequence[int], seasonal_orders: Sequence[int], criterion: Criterion) -> tuple[int, int]:
        """The pair of orders with the least criterion, all compared on one sample."""
        pairs = [(p, seasonal_p) for seasonal_p in seasonal_orders for p in orders]
        sizes = np.array([[self.terms(p) for p, _ in pairs], [seasonal_p for _, seasonal_p in pairs]])
        p, seasonal_p = pairs[-1]
        found = np.zeros((self.terms(p) + seasonal_p + 1, len(pairs)))
        self._estimate(self._y[:, None].copy(), p, sizes, ROUGH, found)
        n = self._y.size - p - seasonal_p * self._period
        return pairs[best_by(criterion, found[-1], n, sizes.sum(axis=0) - self._centre, n)]

    def fit(self, p: int, seasonal_p: int) -> Estimates:
        found = np.zeros((self.terms(p) + seasonal_p + 1, 1))
        self._estimate(self._y[:, None].copy(), p, np.array([[self.terms(p)], [seasonal_p]]), PRECISE, found)
        return self.unpack(found, p)

    def residuals(self, fit: Estimates) -> Floats:
        """Of the values that have all their lags, centred, and on the standard scale."""
        effects = fit.effects(self._x[:, :, None])[:, 0]
        return fit.noise.residuals(self._y) - (effects - effects.mean())

    def refit(self, fit: Estimates, shocks: Floats, count: int, key: np.uint64) -> Estimates:
        """From series that begin as the observed one does, have its inputs, and are driven by resampled shocks."""
        n, lags, p = self._y.size, fit.noise.lags, len(fit.noise.ar)
        quiet = np.append(self._y[:lags], fit.noise.extend(self._y[:lags], fit.effects(self._x[:, :, None])))
        sizes, lanes, parts = [[self.terms(p)], [len(fit.noise.seasonal_ar)]], series_per_batch(n), []
        room = np.empty(min(lanes, count) * n)
        for first in range(0, count, lanes):
            size = min(lanes, count - first)
            y = resample(shocks, key, first * n, room[: size * n]).reshape(n, size)
            y[:lags] = 0.0
            fit.noise.colour(y[lags:])
            y += quiet[:, None]
            parts.append(fit.values.repeat(size, axis=1))
            self._estimate(y, p, np.repeat(sizes, size, axis=1), ROUGH, parts[-1])
        return self.unpack(np.hstack(parts), p)

    def extend(self, estimates: Estimates, ahead: Floats, shocks: Floats | float = 0.0) -> Floats:
        """Continue the observed series, in its own units, once for each set of estimates.

        `ahead` is by input and step, with a column for each set or one for all. `shocks` are on the standard scale.
        """
        lags = estimates.noise.lags
        inputs = np.empty((len(ahead), lags + ahead.shape[1], ahead.shape[2]))
        inputs[:, :lags] = self._x[:, self._y.size - lags :, None]
        inputs[:, lags:] = (ahead - self._centres[1:, None]) / self._scales[1:, None]
        return self._centres[0] + self.scale * estimates.noise.extend(self._y, estimates.effects(inputs) + shocks)

    def unpack(self, found: Floats, p: int) -> Estimates:
        """From the kernel's columns. An autoregression that is explosive is shrunk."""
        (inputs, n), first, size, count = self._x.shape, len(self._shared), self.terms(p), found.shape[1]
        lagged = found[first:size].reshape(p, inputs + 1, count)
        ar, seasonal_ar = lagged[:, 0].copy(), found[size:-1].copy()
        noise = Coefficients(np.zeros(count), ar, seasonal_ar, self._period, stabilise(ar) | stabilise(seasonal_ar))
        weights = np.ascontiguousarray(np.concatenate([found[None, :inputs], lagged[:, 1:]]))
        sigma = np.sqrt(np.maximum(found[-1], 0) / (n - noise.lags - len(found) + 1))
        return Estimates(found, noise, weights, found[inputs] if self._centre else np.zeros(count), sigma)

    def _estimate(self, y: Floats, p: int, sizes: Ints, effort: tuple[float, int], found: Floats) -> None:
        """The terms are in order of their lag, so that each order uses the first of them."""
        lagged = range(len(self._x) + 1)
        terms = [(v, 0) for v in range(len(self._shared) + 1)] + [(v, j) for j in range(1, p + 1) for v in lagged]
        places = {term: k for k, term in enumerate(terms)}
        table = np.array([[v * len(y) - j for v, j in terms], [places.get((v, j - 1), -1) for v, j in terms]])
        transfer.least_squares(y, self._shared, table, p, self._period, sizes, *effort, found)
