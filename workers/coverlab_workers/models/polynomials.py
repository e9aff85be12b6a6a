"""Lag polynomials. AR weights stand for 1 - sum(ar[j] B^(j+1)), MA weights for 1 + sum(ma[j] B^(j+1))."""

from collections.abc import Sequence

import numpy as np

from coverlab_workers.arrays import Floats
from coverlab_workers.kernels.filters import autoregress


def multiply(weights: Sequence[float] | Floats, seasonal: Sequence[float] | Floats, period: int) -> Floats:
    """All the coefficients of (1 + sum weights[j] B^(j+1)) (1 + sum seasonal[j] B^((j+1) period))."""
    spread = np.zeros(len(seasonal) * period + 1)
    spread[0], spread[period::period] = 1.0, seasonal
    return np.convolve(np.concatenate([[1.0], weights]), spread)


def drive(shocks: Floats, ma_side: Floats, ar: Floats, seasonal_ar: Floats, period: int) -> Floats:
    """The ARMA series that each column of shocks gives, from rest."""
    x, weights = np.zeros_like(shocks), ma_side[: len(shocks)]
    for lag in np.flatnonzero(weights):
        x[lag:] += weights[lag] * shocks[: len(x) - lag]
    autoregress(x, ar, 1, 0)
    autoregress(x, seasonal_ar, period, 0)
    return x


def persistence(ar: Sequence[float] | Floats) -> float:
    """The largest inverse root, in modulus. The autoregression is stationary if it is below 1."""
    if len(ar) == 1:
        return abs(float(ar[0]))
    return float(np.abs(np.roots(np.concatenate([[1.0], np.negative(ar)]))).max(initial=0.0))
