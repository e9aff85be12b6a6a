"""How often a series should be differenced."""

import math

import numpy as np

from coverlab_workers.arrays import Floats
from coverlab_workers.models.differencing import Differencing, is_flat

KPSS_AT_5_PERCENT = 0.463
STRONG_SEASON = 0.64
# Three random walks in four lie below this, and next to no stationary series above.
_DICKEY_FULLER_CUTOFF = -1.0


def kpss(series: Floats) -> float:
    """The statistic of Kwiatkowski, Phillips, Schmidt and Shin (1992), for stationarity about a level."""
    n = series.size
    centred = series - series.mean()
    lags = int(3 * math.sqrt(n) / 13)
    long_run = centred @ centred
    for lag in range(1, lags + 1):
        long_run += 2 * (1 - lag / (lags + 1)) * (centred[lag:] @ centred[:-lag])
    return float(np.square(centred.cumsum()).sum() / (n * long_run))


def dickey_fuller(series: Floats, lags: int | None = None) -> float:
    """The augmented statistic of Dickey and Fuller (1979), with a constant. Low values speak against a unit root."""
    lags = int((series.size - 1) ** (1 / 3)) - 1 if lags is None else lags
    standard = (series - series.mean()) / series.std()
    changes = np.lib.stride_tricks.sliding_window_view(np.diff(standard), lags + 1)
    x = np.column_stack([changes[:, :-1], np.ones(len(changes)), standard[lags:-1], changes[:, -1]])
    r = np.asarray(np.linalg.qr(x, mode="r"))
    error = max(abs(r[-1, -1]), 1e-300) / math.sqrt(len(x) - lags - 2)
    return float(r[-2, -1] * np.sign(r[-2, -2]) / error)


def seasonal_strength(series: Floats, period: int) -> float:
    """The share of the detrended variance that an STL season explains (Wang, Smith and Hyndman 2006)."""
    from statsmodels.tsa.seasonal import STL

    parts = STL(series, period=period, seasonal=11, seasonal_deg=0).fit(inner_iter=2)
    detrended = parts.resid + parts.seasonal
    return 0.0 if is_flat(detrended, series) else max(0.0, 1 - float(parts.resid.var() / detrended.var()))


def choose_differencing(
    series: Floats, period: int, d: int | None = None, seasonal_d: int | None = None, *, reluctant: bool = False
) -> Differencing:
    """Fill in what is None: one seasonal difference if the season is strong, then up to two by KPSS tests.

    KPSS often rejects a series that is only persistent. So a `reluctant` choice asks Dickey and Fuller too.
    """
    if seasonal_d is None:
        testable = period > 1 and series.size >= 2 * period + 8
        seasonal_d = int(testable and seasonal_strength(series, period) > STRONG_SEASON)
    if d is None:
        d = 0
        w = Differencing(0, seasonal_d, period).apply(series)
        while d + seasonal_d < 2 and w.size > 8 and not is_flat(w, series) and kpss(w) > KPSS_AT_5_PERCENT:
            if reluctant and dickey_fuller(w) < _DICKEY_FULLER_CUTOFF:
                break
            d, w = d + 1, np.diff(w)
    return Differencing(d, seasonal_d, period)
