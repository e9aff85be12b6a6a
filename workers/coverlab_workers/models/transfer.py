"""An autoregression with inputs, which approximates any transfer function as its order p grows.

Phi(B^s) (y[t] - sum(1..p) a_j y[t - j] - sum(0..p) b_j x[t - j] - c) = e[t],    with a set of b for each input x
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from coverlab_workers.arrays import Floats
from coverlab_workers.kernels import transfer
from coverlab_workers.kernels.autoregression import aligned, stabilise
from coverlab_workers.kernels.resampling import resample
from coverlab_workers.models.autoregression import PRECISE, ROUGH, Coefficients, Criterion, best_by, series_per_batch


@dataclass(frozen=True)
class Estimates:
    """One or many sets, on the model's standard scale: the last axis of each array runs over them."""

    values: Floats  # as the kernel has them
    noise: Coefficients
    weights: Floats  # by lag and input
    constant: Floats
    df: int

    @property
    def sigma(self) -> Floats:
        return np.sqrt(np.maximum(self.values[-1], 0) / self.df)

    def effects(self, inputs: Floats) -> Floats:
        return transfer.effects(inputs, self.weights, self.constant, self.noise.seasonal_ar, self.noise.period)


class TransferModel:
    """A stationary series and its inputs, a row each. Inside, each has a root mean square of 1."""

    def __init__(self, series: Floats, inputs: Floats, period: int, centre: bool) -> None:
        rows = np.ones((len(inputs) + 1 + centre, series.size))
        both = rows[: len(inputs) + 1]
        both[0], both[1:] = series, inputs
        self._centres = both.sum(axis=1, keepdims=True) * (centre / series.size)
        both -= self._centres
        self._scales = np.sqrt(np.vecdot(both, both)[:, None] / series.size)
        both /= self._scales
        self._y, self._x, self._period, self._centre = both[0], both[1:], period, centre
        self._shared = rows[1:]
        self.scale = float(self._scales[0, 0])

    def terms(self, p: int) -> int:
        """How many coefficients it has at that order, apart from the seasonal ones."""
        return len(self._shared) + p * (len(self._x) + 1)

    def choose(self, orders: Sequence[int], seasonal_orders: Sequence[int], criterion: Criterion) -> tuple[int, int]:
        """The pair of orders with the least criterion, all compared on one sample."""
        pairs = [(p, seasonal_p) for seasonal_p in seasonal_orders for p in orders]
        if len(pairs) == 1:
            return pairs[0]
        sizes = np.array([[self.terms(p) for p, _ in pairs], [seasonal_p for _, seasonal_p in pairs]], float)
        p, seasonal_p = pairs[-1]
        found = np.zeros((self.terms(p) + seasonal_p + 1, len(pairs)))
        self._estimate(np.zeros((self._y.size, 1)), self._y, p, sizes, ROUGH, found)
        n = self._y.size - p - seasonal_p * self._period
        return pairs[best_by(criterion, found[-1], n, sizes.sum(axis=0) - self._centre, n)]

    def fit(self, p: int, seasonal_p: int) -> Estimates:
        found = np.zeros((self.terms(p) + seasonal_p + 1, 1))
        sizes = np.array([[self.terms(p)], [seasonal_p]], float)
        self._estimate(np.zeros((self._y.size, 1)), self._y, p, sizes, PRECISE, found)
        return self.unpack(found, p)

    def residuals(self, fit: Estimates) -> Floats:
        """Of the values that have all their lags, centred, and on the standard scale."""
        effects = fit.effects(self._x[:, :, None])[:, 0]
        return fit.noise.residuals(self._y) - (effects - effects.sum() / effects.size)

    def refit(self, fit: Estimates, shocks: Floats, count: int, key: np.uint64) -> Estimates:
        """From series that begin as the observed one does, have its inputs, and are driven by resampled shocks."""
        n, lags, p = self._y.size, fit.noise.lags, len(fit.noise.ar)
        quiet = np.append(self._y[:lags], fit.noise.extend(self._y[:lags], fit.effects(self._x[:, :, None])))
        sizes, lanes = np.array([[self.terms(p)], [len(fit.noise.seasonal_ar)]], float), series_per_batch(n)
        room, found = aligned(min(lanes, count) * n), fit.values.repeat(count, axis=1)
        for first in range(0, count, lanes):
            size = min(lanes, count - first)
            y = resample(shocks, key, first * n, room[: size * n]).reshape(n, size)
            y[:lags] = 0.0
            fit.noise.colour(y[lags:])
            self._estimate(y, quiet, p, sizes, ROUGH, found, first)
        return self.unpack(found, p)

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
        constant = found[inputs] if self._centre else noise.mean
        return Estimates(found, noise, weights, constant, n - noise.lags - len(found) + 1)

    def _estimate(
        self, y: Floats, added: Floats, p: int, sizes: Floats, effort: tuple[float, int], found: Floats, offset: int = 0
    ) -> None:
        layout = transfer.layout(len(y), len(self._x), self._centre, p)
        transfer.least_squares(y, added, self._shared, layout, self._period, sizes, *effort, found, offset)
