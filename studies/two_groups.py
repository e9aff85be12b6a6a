"""Student's test for the difference between two groups of the same size."""

import numpy as np
from scipy.special import stdtr

import coverlab as cl


def trial(rng: np.random.Generator, n: int, effect: float) -> tuple[np.ndarray, np.ndarray]:
    return rng.normal(effect, 1, n), rng.normal(0, 1, n)


def student(data: tuple[np.ndarray, np.ndarray], n: int) -> cl.Estimate:
    treated, control = data
    t = (treated.mean() - control.mean()) / np.sqrt((treated.var() + control.var()) / (n - 1))
    return cl.Estimate(p_value=2 * stdtr(2 * n - 2, -abs(t)))
