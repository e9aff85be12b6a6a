"""Joint prediction regions for the next value of a bivariate VAR(1)."""

import numpy as np
from scipy.special import chdtri, ndtri

PastAndNext = tuple[np.ndarray, np.ndarray]


def var1(rng: np.random.Generator, n: int, correlation: float) -> PastAndNext:
    coefficients = np.array([[0.5, 0.1], [0.4, 0.5]])
    root = np.linalg.cholesky([[1, correlation], [correlation, 1]])
    values = rng.normal(size=(50 + n + 1, 2)) @ root.T  # the first 50 are a burn-in
    for t in range(1, len(values)):
        values[t] += coefficients @ values[t - 1]
    return values[50:-1], values[-1]


def ellipse(data: PastAndNext, level: float) -> dict[str, float]:
    error, covariance = forecast_error(*data)
    radius2 = chdtri(2, 1 - level)
    area = np.pi * radius2 * np.sqrt(np.linalg.det(covariance))
    return {"covered": error @ np.linalg.solve(covariance, error) <= radius2, "area": area}


def box(data: PastAndNext, level: float, bonferroni: bool) -> dict[str, float]:
    error, covariance = forecast_error(*data)
    half = ndtri(1 - (1 - level) / (4 if bonferroni else 2)) * np.sqrt(covariance.diagonal())
    return {"covered": all(abs(error) <= half), "area": np.prod(2 * half)}


def forecast_error(past: np.ndarray, following: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """With its estimated covariance, which ignores the error in the coefficients."""
    x = np.column_stack([np.ones(len(past)), past])
    coefficients = np.linalg.lstsq(x[:-1], past[1:], rcond=None)[0]
    residuals = past[1:] - x[:-1] @ coefficients
    return following - x[-1] @ coefficients, residuals.T @ residuals / (len(residuals) - 3)
