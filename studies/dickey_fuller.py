"""The t statistic for a unit root, when there is one."""

import numpy as np
from scipy.special import ndtr

import coverlab as cl


def random_walk(rng: np.random.Generator, n: int) -> np.ndarray:
    """It starts at zero, and takes n steps."""
    return np.append(0, rng.normal(size=n).cumsum())


def dickey_fuller(walk: np.ndarray, n: int, trend: str) -> dict[str, float | cl.Estimate]:
    """`trend` is "n" for none, "c" for a constant, or "ct" for a constant and a linear trend."""
    terms = np.vander(np.arange(n), {"n": 0, "c": 1, "ct": 2}[trend])
    x, steps = np.column_stack([walk[:-1], terms]), np.diff(walk)
    inverse = np.linalg.inv(x.T @ x)
    coefficients = inverse @ x.T @ steps
    residuals = steps - x @ coefficients
    tau = coefficients[0] / np.sqrt(inverse[0, 0] * residuals @ residuals / (n - x.shape[1]))
    return {"tau": tau, "normal_test": cl.Estimate(p_value=ndtr(tau))}
