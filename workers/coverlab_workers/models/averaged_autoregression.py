"""An autoregression that is averaged over its orders, and what it does on resamples of itself."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from coverlab_workers.arrays import Floats
from coverlab_workers.kernels.autoregression import aligned
from coverlab_workers.kernels.lattice import average, burg, step_up, whiten
from coverlab_workers.models.autoregression import Coefficients, Tiles

_PILOT = 96
# The bias grows towards the truth, so the bias at the estimate is too small.
_CORRECTION = 1.25


class Estimates(NamedTuple):
    """A column for each series. `partials` are of the plain factor, then of the seasonal one."""

    mean: Floats
    partials: Floats
    sigma: Floats
    ends: Floats


@dataclass(frozen=True)
class AveragedAutoregression:
    """AR(p) x AR(P) by Burg's method, each factor averaged over all orders up to these."""

    p: int
    seasonal_p: int
    period: int
    centre: bool

    def fit(self, series: Floats) -> Estimates:
        return self.refit(iter([(slice(0, 1), series[:, None].copy())]), 1)

    def refit(self, resamples: Tiles, count: int) -> Estimates:
        lags, room = self.p + self.seasonal_p * self.period, None
        partials, ends = np.empty((self.p + self.seasonal_p, count)), np.empty((lags, count))
        out = Estimates(np.zeros(count), partials, np.empty(count), ends)
        for tile, x in resamples:
            room = aligned(x.size) if room is None else room
            out.ends[:, tile] = x[len(x) - lags :]
            if self.centre:
                out.mean[tile] = x.mean(axis=0)
                x -= out.mean[tile]
            out.partials[:, tile], residuals = self._estimate(x, room)
            squares = np.einsum("tk,tk->k", residuals, residuals) / len(residuals) - residuals.mean(axis=0) ** 2
            out.sigma[tile] = np.sqrt(np.maximum(squares, 0))
        return out

    def coefficients(self, estimates: Estimates) -> Coefficients:
        ar, seasonal_ar = step_up(estimates.partials[: self.p]), step_up(estimates.partials[self.p :])
        return Coefficients(estimates.mean, ar, seasonal_ar, self.period, np.zeros(estimates.mean.size, bool))

    def unbiased(self, estimates: Estimates, shocks: Floats, n: int, key: np.uint64) -> Coefficients:
        """A centred model whose estimates would tend to be these (Kilian 1998). It stays stationary."""
        pilot = self.refit(self.coefficients(estimates).resamples(shocks, n, _PILOT, key), _PILOT)
        own = np.arctanh(estimates.partials)
        bias = np.arctanh(pilot.partials).mean(axis=1, keepdims=True) - own
        corrected = self.coefficients(estimates._replace(partials=np.tanh(own - _CORRECTION * bias)))
        return replace(corrected, mean=np.zeros(1))

    def _estimate(self, x: Floats, room: Floats) -> tuple[Floats, Floats]:
        """The partial autocorrelations and the residuals. Each factor is fitted to what the other leaves."""
        z = room[: x.size].reshape(x.shape)

        def factor(y: Floats, stride: int, order: int) -> Floats:
            partials = burg(y, stride, order)
            average(partials, len(y), stride)
            return partials

        def leave(y: Floats, partials: Floats, stride: int, out: Floats) -> Floats:
            whiten(y, step_up(partials), stride, out)
            return out[len(partials) * stride : len(y)]

        if not self.seasonal_p:
            plain = factor(x, 1, self.p)
            return plain, leave(x, plain, 1, z)
        left = x
        for _ in range(2):
            seasonal = factor(left, self.period, self.seasonal_p)
            plain = factor(leave(x, seasonal, self.period, z), 1, self.p)
            left = leave(x, plain, 1, z)
        return np.concatenate([plain, seasonal]), leave(left, seasonal, self.period, x)
