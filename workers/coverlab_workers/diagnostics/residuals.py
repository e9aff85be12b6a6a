"""Tests of whether residuals are independent, normal and of one size."""

import math
from typing import NamedTuple

import numpy as np
from scipy import stats
from statsmodels.tsa.stattools import acf

from coverlab_workers.arrays import Floats


class Test(NamedTuple):
    statistic: float
    p_value: float


def ljung_box(residuals: Floats, lags: int, coefficients: int) -> Test:
    """Ljung and Box (1978), for a model with that many ARMA coefficients."""
    n = residuals.size
    q = n * (n + 2) * float((acf(residuals, nlags=lags)[1:] ** 2 / (n - np.arange(1, lags + 1))).sum())
    return Test(q, float(stats.chi2.sf(q, lags - coefficients)))


def cumulative_periodogram(residuals: Floats) -> tuple[Floats, Floats, float, Test]:
    """Frequencies, the share of the variance up to each, the half-width of its 95% band, and Bartlett's test.

    For normal white noise all the shares but the last are ordered uniform values, so Kolmogorov's test applies.
    """
    count = (residuals.size - 1) // 2
    power = np.abs(np.fft.rfft(residuals)[1 : count + 1]) ** 2
    shares = power.cumsum() / power.sum()
    found = stats.kstest(shares[:-1], "uniform")
    band = float(stats.kstwo.ppf(0.95, count - 1))
    return np.arange(1, count + 1) / residuals.size, shares, band, Test(float(found.statistic), float(found.pvalue))


def skewness(residuals: Floats) -> Test:
    return Test(float(stats.skew(residuals)), float(stats.skewtest(residuals).pvalue))


def kurtosis(residuals: Floats) -> Test:
    """The excess kurtosis. Its test needs 20 values."""
    p_value = float(stats.kurtosistest(residuals).pvalue) if residuals.size >= 20 else math.nan
    return Test(float(stats.kurtosis(residuals)), p_value)


def equal_spread(groups: list[Floats]) -> Test:
    """Brown and Forsythe (1974), which does not need normal values. Each group needs three."""
    if min(map(len, groups)) < 3:
        return Test(math.nan, math.nan)
    return Test(*map(float, stats.levene(*groups, center="median")))
