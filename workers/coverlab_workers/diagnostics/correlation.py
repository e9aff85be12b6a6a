"""The three correlation functions of the Box-Jenkins cycle, of a sample and of a model, from lag 1."""

import numpy as np
from statsmodels.tsa import arima_process, stattools

from coverlab_workers.arrays import Floats


def of_sample(series: Floats, lags: int) -> dict[str, Floats]:
    """The inverse ACF is that of the moving average with a long autoregression's weights (Cleveland 1972)."""
    acf = stattools.acf(series, nlags=lags)
    _, ar, pacf, _, _ = stattools.levinson_durbin(acf, lags, isacov=True)
    weights = np.append(1.0, -ar)
    inverse = np.correlate(weights, weights, "full")[lags:]
    return {"acf": acf[1:], "pacf": pacf[1:], "iacf": inverse[1:] / inverse[0]}


def of_model(ar_side: Floats, ma_side: Floats, lags: int) -> dict[str, Floats]:
    """The inverse ACF is that of the model with its two sides exchanged."""
    count = max(lags + 1, ar_side.size, ma_side.size)
    acf = arima_process.arma_acf(ar_side, ma_side, count)[: lags + 1]
    pacf = stattools.levinson_durbin(acf, lags, isacov=True)[2]
    return {"acf": acf[1:], "pacf": pacf[1:], "iacf": arima_process.arma_acf(ma_side, ar_side, count)[1 : lags + 1]}
