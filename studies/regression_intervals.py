"""Intervals for a regressor, a trend and a shift, in a monthly series with autocorrelated noise and gaps."""

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import coverlab as cl

TRUTH = {"x": 0.5, "trend": 1.0, "shift_2005_01": 2.0}


def autoregression(rng: np.random.Generator, n: int, ar: float) -> np.ndarray:
    return lfilter([1], [1, -ar], rng.normal(size=n + 100))[100:]


def record(rng: np.random.Generator, n: int, ar: float, gaps: float) -> cl.Sample:
    months = np.arange(n)
    x = autoregression(rng, n, 0.8)
    y = TRUTH["x"] * x + TRUTH["trend"] * months / 120 + TRUTH["shift_2005_01"] * (months >= 60)
    y = np.where(rng.random(n) < gaps, np.nan, y + autoregression(rng, n, ar))
    dates = (np.datetime64("2000-01") + months).astype("datetime64[s]")
    return cl.Sample(pd.DataFrame({"y": y, "x": x}, dates), truth=TRUTH)


def regression(data: pd.DataFrame, rng: np.random.Generator, interval: str) -> dict[str, cl.Estimate]:
    step = cl.steps.Regression(of="y", on="x", trend=True, shifts="2005-01", interval=interval)
    return step.estimate(data, rng=rng)
