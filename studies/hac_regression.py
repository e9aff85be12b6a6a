"""Standard errors for the slope of a regression whose regressor and errors are both autocorrelated."""

import numpy as np
from scipy.signal import lfilter

import coverlab as cl

Pair = tuple[np.ndarray, np.ndarray]


def regression(rng: np.random.Generator, n: int, rho: float) -> Pair:
    shocks = rng.normal(size=(2, n))
    shocks[:, 0] /= np.sqrt(1 - rho**2)  # a stationary start
    x, errors = lfilter([1], [1, -rho], shocks)
    return x, x + errors


def ols(data: Pair, n: int) -> cl.Estimate:
    x, slope, residuals = fit(*data)
    return cl.Estimate(slope, se=np.sqrt(residuals @ residuals / (n - 2) / (x @ x)), df=n - 2)


def newey_west(data: Pair, n: int, lags: int) -> cl.Estimate:
    x, slope, residuals = fit(*data)
    u = x * residuals
    variance = u @ u + 2 * sum((1 - k / (lags + 1)) * u[k:] @ u[:-k] for k in range(1, lags + 1))
    return cl.Estimate(slope, se=np.sqrt(variance * n / (n - 2)) / (x @ x), df=n - 2)


def fit(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, float, np.ndarray]:
    """The centred regressor, the slope and the residuals."""
    x, y = x - x.mean(), y - y.mean()
    slope = x @ y / (x @ x)
    return x, slope, y - slope * x
