"""Seasonal ARIMA: estimation by exact likelihood or conditional least squares, and Gaussian forecasts."""

import math
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np

from coverlab_workers.arrays import Floats, Ints
from coverlab_workers.errors import SeriesError
from coverlab_workers.kernels import arma
from coverlab_workers.models.differencing import Differencing

Estimator = Literal["ml", "css"]


class Orders(NamedTuple):
    """The ARMA part of a model, and whether the differenced series has a mean."""

    p: int
    q: int
    seasonal_p: int
    seasonal_q: int
    constant: bool

    @property
    def parameters(self) -> int:
        """How many numbers are estimated, the variance included."""
        return sum(self) + 1

    def shape(self, period: int) -> Ints:
        return np.array([*self[:4], period], dtype=np.int64)

    def needs(self, period: int, estimator: Estimator) -> int:
        """The fewest differenced values that can carry the model."""
        ar_lags, ma_lags = self.p + self.seasonal_p * period, self.q + self.seasonal_q * period
        conditioned = ar_lags if estimator == "css" else 0
        return max(conditioned + self.parameters, ar_lags, conditioned + ma_lags) + 2


@dataclass(frozen=True)
class ArimaFit:
    """A seasonal ARIMA model of one series, on the scale where it was fitted.

    Attributes
    ----------
    coefficients : dict
        `ar1`.., `ma1`.., `sar1`.., `sma1`.., and `mean`, the mean of the differenced series.
    sigma2 : float
        The variance of the shocks, with no correction for degrees of freedom.
    loglik, aicc : float
        Of the differenced series.
    converged : bool
    """

    series: Floats = field(repr=False)
    differencing: Differencing
    orders: Orders
    values: Floats
    mean: float
    sigma2: float
    loglik: float
    converged: bool

    @property
    def factors(self) -> dict[str, Floats]:
        parts = np.split(self.values, np.cumsum(self.orders[:3]))
        return dict(zip(("ar", "ma", "sar", "sma"), parts, strict=True))

    @property
    def coefficients(self) -> dict[str, float]:
        named = {f"{name}{j + 1}": float(x) for name, part in self.factors.items() for j, x in enumerate(part)}
        return named | ({"mean": self.mean} if self.orders.constant else {})

    @property
    def aicc(self) -> float:
        n, k = self.series.size - self.differencing.lost, self.orders.parameters
        return -2 * self.loglik + 2 * k * n / (n - k - 1)

    def forecast(self, horizon: int) -> tuple[Floats, Floats]:
        """The forecasts and their standard errors, with the estimates taken as true."""
        centred = self.differencing.apply(self.series) - self.mean
        shape = self.orders.shape(self.differencing.period)
        point, variance = arma.forecast(self.values, shape, centred, self.differencing.weights, horizon)
        point = self.differencing.undo(self.series, (point + self.mean)[:, None])[:, 0]
        return point, np.sqrt(self.sigma2 * variance)


def fit_arima(
    series: Floats, differencing: Differencing, orders: Orders, estimator: Estimator, *, thorough: bool = True
) -> ArimaFit:
    """Fit one model. Unless `thorough`, search from one start only, as is enough for ranking candidates."""
    needed = differencing.lost + orders.needs(differencing.period, estimator)
    if series.size < needed:
        raise SeriesError(
            f"the series is too short for this model: it has {series.size} values and needs {needed}. "
            "Give more data, or lower orders"
        )
    w = differencing.apply_for_fit(series)
    # On a standard scale the search behaves alike in any units.
    centre = float(w.mean()) if orders.constant else 0.0
    scale = float(np.abs(w - centre).max())
    w = (w - centre) / scale
    shape, exact = orders.shape(differencing.period), estimator == "ml"
    angles, converged = _search(w, orders, shape, exact, thorough)
    values = arma.coefficients(angles, shape)
    deviance, mean, variance = arma.profile(values, shape, w, orders.constant, exact)
    if not math.isfinite(deviance):
        raise SeriesError("the model fits the series exactly, so there are no errors to build an interval from")
    loglik = -0.5 * w.size * (deviance + 2 * math.log(scale) + math.log(2 * math.pi) + 1)
    return ArimaFit(series, differencing, orders, values, centre + scale * mean, variance * scale**2, loglik, converged)


def _search(w: Floats, orders: Orders, shape: Ints, exact: bool, thorough: bool) -> tuple[Floats, bool]:
    def climb(start: Floats, exact: bool = exact, rough: bool = not thorough) -> tuple[Floats, float, bool]:
        return arma.maximise(start, shape, w, orders.constant, exact, 1e-4 if rough else 1e-6)

    zeros = np.zeros(sum(orders[:4]))
    found = [climb(zeros)]
    if thorough:
        mixed = (orders.p and orders.q) or (orders.seasonal_p and orders.seasonal_q)
        moving = np.repeat([False, True, False, True], orders[:4])
        if mixed:
            # The two sides cancel along a ridge through zero, and there is often a peak towards either end.
            for sign in (-1.0, 1.0):
                firsts = np.concatenate([np.arange(order) == 0 for order in orders[:4]])
                found.append(climb(sign * 1.0 * firsts))
        if exact and (mixed or zeros.size > 2) and w.size >= orders.needs(shape[4], "css"):
            found.append(climb(_inside(climb(zeros, exact=False, rough=True)[0])))
        # The exact likelihood is level at the edge of invertibility. A search can stall there, or stop at a
        # peak inside when a higher one lies on the edge. So look from the other side too.
        best = _fold(min(found, key=lambda result: result[1])[0])
        for i in np.flatnonzero(moving & (np.abs(best) > 0.8)):
            start = _inside(best)
            start[i] = math.copysign(0.9 if abs(best[i]) > 1.4 else 1.5, best[i])
            found.append(climb(start))
    angles, _, converged = min(found, key=lambda result: result[1])
    return angles, converged


def _fold(angles: Floats) -> Floats:
    return np.arcsin(np.sin(angles))


def _inside(angles: Floats) -> Floats:
    """The same point, kept off the edge, where the gradient in angles is zero."""
    return np.clip(_fold(angles), -1.4, 1.4)
