"""Linear regression on time, with independent or autoregressive errors."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from statistics import NormalDist

import numpy as np

from coverlab_workers.arrays import Floats
from coverlab_workers.display import card
from coverlab_workers.errors import SeriesError
from coverlab_workers.kernels import arma_forecast
from coverlab_workers.models import means
from coverlab_workers.models.arima import Orders, fit_arima
from coverlab_workers.models.differencing import Differencing


@dataclass(frozen=True)
class RegressionFit:
    """A regression of one series, on the scale where it was fitted. Time runs from 1.

    Attributes
    ----------
    coefficients, standard_errors : dict
        By term.
    ar : ndarray
        The coefficients of the errors' autoregression.
    residuals : ndarray
        With that autoregression taken out.
    sigma : float
        Their standard deviation, on `df` degrees of freedom.
    durbin_watson, durbin_watson_p : float
        The statistic, and the chance of one as low if the residuals are independent.
    point, error : ndarray
        The forecasts and their standard errors.
    """

    coefficients: dict[str, float]
    standard_errors: dict[str, float]
    ar: Floats
    sigma: float
    df: int
    durbin_watson: float
    durbin_watson_p: float
    residuals: Floats = field(repr=False)
    point: Floats = field(repr=False)
    error: Floats = field(repr=False)

    def _repr_html_(self) -> str:
        facts = {key: getattr(self, key) for key in ("sigma", "df", "durbin_watson", "durbin_watson_p")}
        facts |= {f"ar{lag}": float(x) for lag, x in enumerate(self.ar, start=1)}
        return card("Regression", facts, {"estimate": self.coefficients, "standard error": self.standard_errors})


def fit_regression(series: Floats, terms: Mapping[str, Floats], horizon: int, order: int = 0) -> RegressionFit:
    """By least squares. With AR errors, by exact likelihood: the mean and the autoregression are fitted in turn."""
    seen = ~np.isnan(series)
    n, k = int(seen.sum()), len(terms)
    if (df := n - k - order) < 2:
        raise SeriesError(
            f"the series is too short: it has {n} values, and a model with {k + order} coefficients needs "
            f"{k + order + 2}. Use fewer terms, such as a few harmonics in place of dummies"
        )
    matrix = means.design(terms, seen, series.size + horizon)
    past, ahead = np.column_stack([matrix[: series.size][seen], series[seen]]), matrix[series.size :]
    orders, ar, white = Orders(order, 0, 0, 0, False), np.zeros(order), past
    for _ in range(200):
        q, r = np.linalg.qr(white[:, :k])
        inverse = np.linalg.inv(r)
        beta = inverse @ (q.T @ white[:, k])
        residuals = white[:, k] - white[:, :k] @ beta
        if not order or not residuals.any():
            break
        ar, before = fit_arima(past[:, k] - past[:, :k] @ beta, Differencing(0, 0, 1), orders, "ml").values, ar
        if np.abs(ar - before).max() < 1e-6:
            break
        white = np.column_stack([arma_forecast.innovations(ar, orders.shape(1), column) for column in past.T.copy()])
    sigma, carried, shocks = math.sqrt(residuals @ residuals / df), np.zeros((horizon, k + 1)), np.ones(horizon)
    if order and horizon:
        found = [arma_forecast.forecast(ar, orders.shape(1), column, np.empty(0), shocks) for column in past.T.copy()]
        carried, shocks = np.column_stack([each[0] for each in found]), found[0][1]
    ahead = ahead - carried[:, :k]
    point, error = ahead @ beta + carried[:, k], sigma * np.sqrt(shocks + np.square(ahead @ inverse).sum(axis=1))
    coefficients = dict(zip(terms, beta.tolist(), strict=True))
    spreads = dict(zip(terms, (sigma * np.linalg.norm(inverse, axis=1)).tolist(), strict=True))
    return RegressionFit(coefficients, spreads, ar, sigma, df, *_durbin_watson(residuals, q), residuals, point, error)


def _durbin_watson(residuals: Floats, q: Floats) -> tuple[float, float]:
    """The p-value is from the normal law with the statistic's exact mean and variance (Durbin and Watson 1950)."""
    (n, k), changes = q.shape, np.diff(q, axis=0)
    statistic = float(np.square(np.diff(residuals)).sum() / max(residuals @ residuals, 1e-300))
    first = 2 * (n - 1) - np.square(changes).sum()
    twice = np.diff(np.pad(changes, ((1, 1), (0, 0))), axis=0)
    second = 2 * (3 * n - 4) - 2 * np.square(twice).sum() + np.square(changes.T @ changes).sum()
    variance = 2 * (second - first**2 / (n - k)) / ((n - k) * (n - k + 2))
    return statistic, NormalDist(first / (n - k), math.sqrt(max(variance, 1e-12))).cdf(statistic)
