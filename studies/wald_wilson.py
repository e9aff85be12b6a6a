"""Two intervals for a binomial proportion."""

import numpy as np
from scipy.special import ndtri

import coverlab as cl


def binomial(rng: np.random.Generator, n: int, p: float) -> cl.Sample:
    return cl.Sample(rng.binomial(n, p), truth=p)


def wald(successes: int, n: int) -> cl.Estimate:
    share = successes / n
    return cl.Estimate(share, se=np.sqrt(share * (1 - share) / n))


def wilson(successes: int, n: int, levels: np.ndarray) -> cl.Estimate:
    z = ndtri(0.5 + levels / 2)
    centre = (successes + z**2 / 2) / (n + z**2)
    half = z * np.sqrt(successes * (n - successes) / n + z**2 / 4) / (n + z**2)
    return cl.Estimate(successes / n, lower=centre - half, upper=centre + half)
