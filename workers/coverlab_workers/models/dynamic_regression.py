"""A regression on inputs and their lags, with seasonal ARIMA errors (Liu and Hanssens 1982)."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from coverlab_workers.arrays import Floats
from coverlab_workers.errors import SeriesError
from coverlab_workers.kernels import arma_forecast
from coverlab_workers.models.arima import ArimaFit, Estimator, fit_arima
from coverlab_workers.models.autoregression import best_by

_MAX_LAGS, _VALUES_PER_WEIGHT = 12, 6


@dataclass(frozen=True)
class DynamicFit:
    """`weights` is by lag and input. `errors` is the model of what the inputs leave."""

    weights: Floats
    errors: ArimaFit

    def responses(self, paths: Floats) -> Floats:
        """What the inputs pass on of paths that start from rest. Those are by input, step and column."""
        lags = len(self.weights) - 1
        padded = np.pad(paths, ((0, 0), (lags, 0), (0, 0))).transpose(2, 0, 1)
        return np.column_stack([_lagged(each, lags) @ self.weights.ravel() for each in padded])

    def forecast(self, inputs: Floats, horizon: int, scales: Floats | None = None) -> tuple[Floats, Floats]:
        """The forecasts and their standard errors, if these inputs, which run over the horizon, are right.

        A long lag has many weights, so the errors allow for their estimation. The ARIMA model is taken as true.
        """
        point, error = self.errors.forecast(horizon, scales)
        if not (count := self.weights.size):
            return point, error
        fit, (past, ahead) = self.errors, np.split(_lagged(inputs, len(self.weights) - 1), [-horizon])
        means = fit.differencing.apply(past).mean(axis=0) * fit.orders.constant
        foreseen = [
            replace(fit, series=x, mean=mean).forecast(horizon)[0] for x, mean in zip(past.T, means, strict=True)
        ]
        white = _whiten(fit, past, fit.series)[:, -1 - count : -1]
        sizes = np.maximum(np.linalg.norm(white, axis=0), 1e-300)
        leverage = np.square((ahead - np.transpose(foreseen)) / sizes @ np.linalg.pinv(white / sizes, 1e-9)).sum(axis=1)
        variance = (np.square(error) + fit.sigma2 * leverage) * len(white) / (len(white) - count)
        return point + ahead @ self.weights.ravel(), np.sqrt(variance)


def fit_dynamic(
    series: Floats, inputs: Floats, lags: int | None, model: Callable[[Floats], ArimaFit], estimator: Estimator
) -> DynamicFit:
    """`model` finds the orders of the errors. Without `lags`, BIC chooses the inputs' largest lag."""
    count, n = inputs.shape
    most = max(0, min(_MAX_LAGS, n // (_VALUES_PER_WEIGHT * count) - 1)) if lags is None else lags
    if n - most < 2 * (most + 1) * count + 4:
        raise SeriesError(f"the series is too short for {count} inputs with {most} lags each. Use fewer of either")
    if lags is None:
        columns, y = _lagged(inputs, most), series[most:]
        white = _whiten(_alternate(y, columns, model, estimator)[1], columns, y)
        sizes = count * np.arange(1, most + 2)
        squares = [_regress(white, size)[1] for size in white.shape[1] - 1 - columns.shape[1] + sizes]
        most = best_by("bic", np.array(squares), len(white), sizes, float(white[:, -1].var() * len(white)))
    weights, errors = _alternate(series[most:], _lagged(inputs, most), model, estimator)
    return DynamicFit(weights.reshape(-1, count), errors)


def _lagged(inputs: Floats, lags: int) -> Floats:
    return np.hstack([inputs[:, lags - j : inputs.shape[1] - j].T for j in range(lags + 1)])


def _alternate(
    y: Floats, columns: Floats, model: Callable[[Floats], ArimaFit], estimator: Estimator
) -> tuple[Floats, ArimaFit]:
    """Generalised least squares and the fit of the errors take turns, which ends at their joint estimate.

    The orders are found again once, since least squares may have left a wrong pattern in the first errors.
    """
    size = columns.shape[1]
    weights = _regress(np.column_stack([columns - columns.mean(axis=0), y - y.mean()]), size)[0]
    errors = model(y - columns @ weights)
    for turn in range(100):
        white, before = _whiten(errors, columns, y), errors
        weights = _regress(white, white.shape[1] - 1)[0][-size:]
        left = y - columns @ weights
        errors = fit_arima(left, errors.differencing, errors.orders, estimator) if turn else model(left)
        if turn and errors.loglik < before.loglik + 1e-7:
            return weights, errors
    return weights, replace(errors, converged=False)


def _whiten(errors: ArimaFit, columns: Floats, y: Floats) -> Floats:
    """Any constant, the columns and the series, each filtered so that those errors would be white."""
    w = errors.differencing.apply(np.column_stack([columns, y]))
    if errors.orders.constant:
        w = np.column_stack([np.ones(len(w)), w - w.mean(axis=0)])
    return np.column_stack([arma_forecast.innovations(errors.values, errors.shape, each) for each in w.T.copy()])


def _regress(table: Floats, count: int) -> tuple[Floats, float]:
    """The last column on the first `count`: the coefficients, and the sum of squared residuals."""
    sizes = np.maximum(np.linalg.norm(table[:, :count], axis=0), 1e-300)
    coefficients = np.linalg.lstsq(table[:, :count] / sizes, table[:, -1], rcond=1e-9)[0] / sizes
    return coefficients, float(np.square(table[:, -1] - table[:, :count] @ coefficients).sum())
