"""Two t tests, with their intervals, for the difference between two means."""

import numpy as np
from scipy.special import stdtr

import coverlab as cl

Groups = tuple[np.ndarray, np.ndarray]


def groups(rng: np.random.Generator, n1: int, n2: int, sd1: float, shift: float) -> cl.Sample:
    return cl.Sample((rng.normal(shift, sd1, n1), rng.normal(0, 1, n2)), truth=shift)


def student(data: Groups, n1: int, n2: int) -> cl.Estimate:
    x, y = data
    df = n1 + n2 - 2
    pooled = (n1 * x.var() + n2 * y.var()) / df
    return t_test(x.mean() - y.mean(), np.sqrt(pooled * (1 / n1 + 1 / n2)), df)


def welch(data: Groups, n1: int, n2: int) -> cl.Estimate:
    x, y = data
    a, b = x.var(ddof=1) / n1, y.var(ddof=1) / n2
    df = (a + b) ** 2 / (a**2 / (n1 - 1) + b**2 / (n2 - 1))
    return t_test(x.mean() - y.mean(), np.sqrt(a + b), df)


def t_test(difference: float, se: float, df: float) -> cl.Estimate:
    return cl.Estimate(difference, se=se, df=df, p_value=2 * stdtr(df, -abs(difference / se)))
