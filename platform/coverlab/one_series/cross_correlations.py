"""How a series follows its inputs: prewhitened cross-correlations (Box and Jenkins 1976, chapter 11)."""

import math
from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy.special import ndtri

from coverlab_workers.arrays import Floats
from coverlab_workers.diagnostics.stationarity import choose_differencing
from coverlab_workers.errors import listed
from coverlab_workers.kernels import arma_forecast
from coverlab_workers.methods.inputs import about_covariate
from coverlab_workers.models.arima_search import rank_arima

COLUMNS = ["covariate", "lag", "correlation", "weight", "band"]


def table(series: Floats, covariates: Mapping[str, Floats], period: int) -> pd.DataFrame:
    """The filter that makes a covariate white is applied to the series too. At a positive lag the covariate leads."""
    rows = []
    for name, values in covariates.items():
        with about_covariate(name, values):
            fit = rank_arima(values, choose_differencing(values, period, reluctant=True), None, "ml")[0]
        w = fit.differencing.apply(series)
        x, y = (
            each - each.mean()
            for each in (fit.residuals, arma_forecast.innovations(fit.values, fit.shape, w - w.mean()))
        )
        n, most = x.size, min(max(12, period), x.size // 4)
        for lag, total in enumerate(np.correlate(y, x, "full")[n - 1 - most : n + most], start=-most):
            rows.append((name, lag, total / math.sqrt((x @ x) * (y @ y)), total / (x @ x), 1.96 / math.sqrt(n)))
    return pd.DataFrame(rows, columns=COLUMNS)


def remarks(correlations: pd.DataFrame) -> list[str]:
    """A correlation is clear if chance would give one as large, at any of the lags, one time in twenty."""
    lines = []
    for name, rows in correlations.groupby("covariate", sort=False):
        clear = rows["lag"][rows["correlation"].abs() > rows["band"] / 1.96 * -ndtri(0.025 / len(rows))]
        if leading := clear[clear >= 0].tolist():
            lags = f"lag{'s' * (len(leading) > 1)} {listed(list(map(str, leading)), 6)}"
            lines.append(f"The series follows {name} at {lags}, so its delay is {leading[0]}. Give it as a covariate.")
        else:
            lines.append(f"The series does not clearly follow {name} at any lag.")
        if (clear < 0).any():
            lines.append(f"{name} follows the series, which a transfer function leaves out: try the method var-sieve.")
    return lines
