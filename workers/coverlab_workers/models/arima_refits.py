"""Estimating a seasonal ARMA model again, on series that its own residuals drive."""

from collections.abc import Iterator

import numpy as np

from coverlab_workers.arrays import Floats
from coverlab_workers.kernels import arma, arma_search
from coverlab_workers.kernels.autoregression import stabilise
from coverlab_workers.kernels.filters import autoregress
from coverlab_workers.kernels.resampling import resample
from coverlab_workers.models.arima import ROUGH, ArimaFit, Estimator, inside
from coverlab_workers.models.autoregression import series_per_batch
from coverlab_workers.models.polynomials import drive

Refits = tuple[Floats, Floats, int]
"""Coefficients and means, a column each; and how many refits did not converge, or had to be shrunk."""

_SIGNS = (1.0, -1.0, 1.0, -1.0)


def by_search(fit: ArimaFit, estimator: Estimator, residuals: Floats, count: int, key: np.uint64) -> Refits:
    """Refit with the original estimator, starting from its estimate. Counts the refits that did not converge."""
    values, means, unconverged = np.empty((fit.values.size, count)), np.empty(count), 0
    start, shape, n, size = inside(fit.angles), fit.shape, fit.differences.size, residuals.std()
    options = (fit.orders.constant, estimator == "ml")
    for tile, shocks in _shocks(fit, residuals / size, count, key):
        series = drive(shocks, fit.polynomials()[1], fit.factors["ar"], fit.factors["sar"], int(shape[4]))
        for lane, w in enumerate(series[-n:].T.copy(), start=tile.start):
            angles, _, converged = arma_search.maximise(start, shape, w, *options, ROUGH)
            values[:, lane] = found = arma.coefficients(angles, shape)
            means[lane] = fit.mean + size * arma.profile(found, shape, w, *options)[1]
            unconverged += not converged
    return values, means, unconverged


def by_one_step(fit: ArimaFit, residuals: Floats, count: int, key: np.uint64) -> Refits:
    """Refit by one Gauss-Newton step from the estimate (Kreiss and Franke 1992). Counts the refits that were shrunk.

    The slope of a shock in a coefficient is the lagged shocks over that coefficient's factor: no series is built.
    """
    values, means = fit.values[:, None].repeat(count, axis=1), np.full(count, fit.mean)
    n, period = fit.differences.size, fit.differencing.period
    ar_side, ma_side = fit.polynomials()
    for tile, shocks in _shocks(fit, residuals, count, key):
        slopes = []
        for weights, sign, stride in zip(fit.factors.values(), _SIGNS, (1, 1, period, period), strict=True):
            filtered = shocks.copy()
            autoregress(filtered, sign * weights, stride, 0)
            slopes += [filtered[-n - lag * stride : -lag * stride] for lag in range(1, weights.size + 1)]
        if slopes:
            z = np.stack(slopes).transpose(2, 0, 1).copy()
            values[:, tile] += (np.linalg.pinv(z @ z.mT, hermitian=True) @ z @ shocks[-n:].T[..., None])[..., 0].T
        if fit.orders.constant:
            means[tile] += shocks[-n:].mean(axis=0) * ma_side.sum() / ar_side.sum()
    shrunk = np.zeros(count, bool)
    for rows, sign in zip(fit.orders.split(values), _SIGNS, strict=True):
        weights = sign * rows
        shrunk |= stabilise(weights)
        rows[:] = sign * weights
    return values, means, int(shrunk.sum())


def _shocks(fit: ArimaFit, residuals: Floats, count: int, key: np.uint64) -> Iterator[tuple[slice, Floats]]:
    """Columns of resampled residuals, with a burn-in, a few at a time."""
    seasonal = fit.orders.seasonal_p or fit.orders.seasonal_q
    rows = fit.differences.size + 100 + (max(10, *fit.orders[2:4]) * fit.differencing.period if seasonal else 0)
    lanes = series_per_batch(rows)
    for first in range(0, count, lanes):
        tile = slice(first, min(first + lanes, count))
        yield tile, resample(residuals, key, first * rows, np.empty((tile.stop - first) * rows)).reshape(rows, -1)
