"""How often a series should be differenced."""

import math

import numpy as np

from coverlab_workers.arrays import Floats
from coverlab_workers.models.differencing import Differencing, is_flat

_KPSS_AT_5_PERCENT = 0.463
_STRONG_SEASON = 0.64


def kpss(series: Floats) -> float:
    """The statistic of Kwiatkowski, Phillips, Schmidt and Shin (1992), for stationarity about a level."""
    n = series.size
    centred = series - series.mean()
    lags = int(3 * math.sqrt(n) / 13)
    long_run = centred @ centred
    for lag in range(1, lags + 1):
        long_run += 2 * (1 - lag / (lags + 1)) * (centred[lag:] @ centred[:-lag])
    return float(np.square(centred.cumsum()).sum() / (n * long_run))


def seasonal_strength(series: Floats, period: int) -> float:
    """The share of the detrended variance that an STL season explains (Wang, Smith and Hyndman 2006)."""
    from statsmodels.tsa.seasonal import STL

    parts = STL(series, period=period, seasonal=11, seasonal_deg=0).fit(inner_iter=2)
    detrended = parts.resid + parts.seasonal
    return 0.0 if is_flat(detrended, series) else max(0.0, 1 - float(parts.resid.var() / detrended.var()))


def choose_differencing(series: Floats, period: int, d: int | None, seasonal_d: int | None) -> Differencing:
    """Fill in what is None: one seasonal difference if the season is strong, then up to two by KPSS tests."""
    if seasonal_d is None:
        testable = period > 1 and series.size >= 2 * period + 8
        seasonal_d = int(testable and seasonal_strength(series, period) > _STRONG_SEASON)
    if d is None:
        d = 0
        w = Differencing(0, seasonal_d, period).apply(series)
        while d + seasonal_d < 2 and w.size > 8 and not is_flat(w, series) and kpss(w) > _KPSS_AT_5_PERCENT:
            d, w = d + 1, np.diff(w)
    return Differencing(d, seasonal_d, period)
