"""Autoregressions of two series, in the form of an error correction. Series are by resample, time and variable.

    y[t] - y[t - 1] = c + A R' y[t - 1] + sum(1..p - 1) G_j (y[t - j] - y[t - j - 1]) + e[t]

The columns of R are the stationary relations. With two it is a VAR(p), with none a VAR in differences.
"""

import math
import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from coverlab_workers.arrays import Floats
from coverlab_workers.errors import SeriesError
from coverlab_workers.kernels.filters import autoregress_pairs

_VALUES_AT_ONCE = 500_000


@dataclass(frozen=True)
class VectorAutoregression:
    order: int
    relations: Floats = field(default_factory=lambda: np.eye(2))

    @classmethod
    def choose(cls, y: Floats, most: int) -> "VectorAutoregression":
        """The order with the least AICc of Hurvich and Tsai (1993), all compared on one sample."""
        x, changes = (each[0] for each in cls(most)._design(y[None]))
        n, r = len(x), np.asarray(np.linalg.qr(np.hstack([x, changes]), mode="r"))

        def aicc(order: int) -> float:
            k = 2 * order + 1
            left = r[k:, -2:]
            return float(np.linalg.slogdet(left.T @ left + 1e-13 * np.eye(2))[1]) + 2 * (n + k) / (n - k - 3)

        return cls(min(range(1, most + 1), key=aicc))

    def cointegrated(self, y: Floats) -> "VectorAutoregression":
        """With the relations that the trace test of Johansen (1991) finds at 5%."""
        from statsmodels.tsa.vector_ar.vecm import coint_johansen

        with warnings.catch_warnings(action="ignore"):
            # It pairs the changes with the wrong lag if it is given no lagged change.
            test = coint_johansen(y, 0, max(1, self.order - 1))
        rank = int(np.cumprod(test.trace_stat > test.trace_stat_crit_vals[:, 1]).sum())
        return VectorAutoregression(self.order, np.eye(2) if rank == 2 else np.real(test.evec[:, :rank]))

    def fit(self, y: Floats) -> tuple[Floats, Floats, Floats]:
        """For each series: its constant, its matrices as a plain VAR by lag, and its residuals."""
        x, changes = self._design(y)
        products = x.mT @ x
        # The slight ridge serves where a series has stayed level, and its lags are all alike.
        found: Any = np.linalg.solve(products + 1e-12 * (1 + products) * np.eye(x.shape[2]), x.mT @ changes)
        rank = self.relations.shape[1]
        lagged = found[:, 1 + rank :].reshape(len(y), self.order - 1, 2, 2).mT
        ar = np.zeros((len(y), self.order, 2, 2))
        ar[:, 0] = np.eye(2) + (self.relations @ found[:, 1 : 1 + rank]).mT
        ar[:, :-1] += lagged
        ar[:, 1:] -= lagged
        return found[:, :1], ar, changes - x @ found

    def paths(self, y: Floats, horizon: int, count: int, rng: np.random.Generator) -> Floats:
        """Each resample begins as `y` does, and is refitted. Those estimates continue `y`. Shocks come in pairs."""
        p, (constant, ar, residuals) = self.order, self.fit(y[None])
        if (root := np.abs(roots(ar[0])).max()) > 1 + 1e-9:  # resamples of an explosive fit would overflow
            ar /= root ** np.arange(1, p + 1)[:, None, None]
            left = y[p:] - sum(y[p - 1 - j : -1 - j] @ ar[0, j].T for j in range(p))
            constant, residuals = left.mean(axis=0), (left - left.mean(axis=0))[None]
        n, spent = len(y) - p, 2 * p - 1 + self.relations.shape[1]
        shocks, parts = residuals[0] * math.sqrt(n / (n - spent)), []
        size = max(1, _VALUES_AT_ONCE // (n * spent))
        for first in range(0, count, size):
            drawn = shocks[rng.integers(n, size=(min(size, count - first), n + horizon))]
            own_constant, own_ar, _ = self.fit(_continued(y[:p], ar, constant + drawn[:, :n]))
            parts.append(_continued(y[-p:], own_ar, own_constant + drawn[:, n:])[:, p:])
        return np.concatenate(parts)

    def _design(self, y: Floats) -> tuple[Floats, Floats]:
        p, changes = self.order, np.diff(y, axis=1)
        lagged = [changes[:, p - 1 - j : -j] for j in range(1, p)]
        levels = y[:, p - 1 : -1] @ self.relations
        return np.concatenate([np.ones((*levels.shape[:2], 1)), levels, *lagged], axis=2), changes[:, p - 1 :]


def roots(ar: Floats) -> Any:
    """The eigenvalues of the companion matrix. A VAR is stationary if all are inside the unit circle."""
    companion = np.eye(2 * len(ar), k=-2)
    companion[:2] = np.hstack(list(ar))
    return np.linalg.eigvals(companion)


def _continued(start: Floats, ar: Floats, shocks: Floats) -> Floats:
    x = np.empty((len(shocks), len(start) + shocks.shape[1], 2))
    x[:, : len(start)], x[:, len(start) :] = start, shocks
    autoregress_pairs(x, ar, len(start))
    return x


def standardise(y: Floats, names: tuple[str, ...]) -> tuple[Floats, Floats, Floats]:
    """The pair in standard units, its means and its standard deviations. Refuses a pair that lies on one line."""
    centre, scale = y.mean(axis=0), y.std(axis=0)
    if (flat := scale <= 1e-13 * np.abs(y).max(axis=0)).any():
        raise SeriesError(f"{names[flat.argmax()]} is constant, so a region would have no area")
    y = (y - centre) / scale
    if abs(np.mean(y[:, 0] * y[:, 1])) > 1 - 1e-10:
        raise SeriesError(f"{names[1]} is a linear function of {names[0]}, so a region would have no area")
    return y, centre, scale
