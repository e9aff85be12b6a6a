"""Three intervals for the trend of a monthly series with autocorrelated noise and gaps."""

import numpy as np
from scipy.signal import lfilter

import coverlab as cl


def record(rng: np.random.Generator, n: int, ar: float, gaps: float) -> cl.Sample:
    noise = lfilter([1], [1, -ar], rng.normal(size=n + 100))[100:]
    return cl.Sample(np.where(rng.random(n) < gaps, np.nan, 0.01 * np.arange(n) + noise), truth=0.01)


def trend(data: np.ndarray, rng: np.random.Generator, interval: str, anomalies: bool = False) -> cl.Estimate:
    return cl.steps.Trend(interval=interval).estimate(data, monthly=anomalies, rng=rng)
