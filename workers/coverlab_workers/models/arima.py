"""Seasonal ARIMA: estimation by exact likelihood or conditional least squares, and Gaussian forecasts."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from itertools import accumulate
from typing import Literal, NamedTuple

import numpy as np

from coverlab_workers.arrays import Floats, Ints
from coverlab_workers.display import card
from coverlab_workers.errors import SeriesError, no_forecast_errors
from coverlab_workers.kernels import arma, arma_forecast, arma_search
from coverlab_workers.kernels.filters import autoregress
from coverlab_workers.models.differencing import Differencing
from coverlab_workers.models.polynomials import multiply

Estimator = Literal["ml", "css"]

ROUGH = 1e-4
"""The gradient at which a search is near enough to rank models, or for a refit."""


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

    def split(self, values: Floats) -> list[Floats]:
        """The rows of each of the four factors."""
        ends = list(accumulate(self[:4]))
        return [values[end - order : end] for order, end in zip(self[:4], ends, strict=True)]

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
        `ar1`.., `ma1`.., `sar1`.., `sma1`.., and `mean`, the mean of the differenced series. An input's effect is named
        as in `x lag 0`, and the others are then of what the inputs leave.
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
    angles: Floats = field(default_factory=lambda: np.empty(0), repr=False)
    inputs: dict[str, float] = field(default_factory=dict, repr=False)

    def _repr_html_(self) -> str:
        orders, differencing = self.orders, self.differencing
        name = f"ARIMA({orders.p},{differencing.d},{orders.q})"
        if differencing.period > 1:
            name += f"({orders.seasonal_p},{differencing.seasonal_d},{orders.seasonal_q})[{differencing.period}]"
        facts = {key: getattr(self, key) for key in ("sigma2", "loglik", "aicc", "converged")}
        return card(name, facts, {"estimate": self.coefficients})

    @property
    def factors(self) -> dict[str, Floats]:
        return dict(zip(("ar", "ma", "sar", "sma"), self.orders.split(self.values), strict=True))

    @property
    def coefficients(self) -> dict[str, float]:
        named = {f"{name}{j + 1}": float(x) for name, part in self.factors.items() for j, x in enumerate(part)}
        return named | ({"mean": self.mean} if self.orders.constant else {}) | self.inputs

    @property
    def aicc(self) -> float:
        n, k = self.series.size - self.differencing.lost, self.orders.parameters + len(self.inputs)
        return -2 * self.loglik + 2 * k * n / (n - k - 1)

    @property
    def shape(self) -> Ints:
        return self.orders.shape(self.differencing.period)

    @cached_property
    def differences(self) -> Floats:
        return self.differencing.apply(self.series)

    @cached_property
    def residuals(self) -> Floats:
        """The one-step errors of the differenced series, each scaled to the variance of the shocks."""
        return arma_forecast.innovations(self.values, self.shape, self.differences - self.mean)

    def polynomials(self) -> tuple[Floats, Floats]:
        """All the coefficients of the AR side and of the MA side, without the differencing."""
        ar, ma, sar, sma = self.factors.values()
        return multiply(-ar, -sar, self.differencing.period), multiply(ma, sma, self.differencing.period)

    def responses(self, count: int) -> Floats:
        """The effects of a shock on the series, at lags 0 to count - 1."""
        ar, ma = self.polynomials()
        found = np.zeros((count, 1))
        found[: ma.size, 0] = ma[:count]
        autoregress(found, -np.convolve(ar, np.append(1.0, -self.differencing.weights))[1:], 1, 0)
        return found[:, 0]

    def forecast(self, horizon: int, scales: Floats | None = None) -> tuple[Floats, Floats]:
        """The forecasts and their standard errors, with the estimates taken as true.

        `scales` has the size of each future shock, relative to the usual.
        """
        ahead = self.sigma2 * (np.ones(horizon) if scales is None else np.square(scales))
        centred = self.differences - self.mean
        point, variance = arma_forecast.forecast(self.values, self.shape, centred, self.differencing.weights, ahead)
        return self.differencing.undo(self.series, (point + self.mean)[:, None])[:, 0], np.sqrt(variance)


class Differenced:
    """A series on which any number of models can be fitted. On a standard scale a search behaves alike in any units."""

    def __init__(self, series: Floats, differencing: Differencing) -> None:
        self.series, self.differencing = series, differencing
        self._scaled: dict[bool, tuple[Floats, float, float]] = {}

    def fit(self, orders: Orders, estimator: Estimator, start: Floats | None = None) -> ArimaFit:
        """From one `start`, the search is rough, as is enough for ranking candidates."""
        needed = self.differencing.lost + orders.needs(self.differencing.period, estimator)
        if self.series.size < needed:
            raise SeriesError(
                f"the series is too short for this model: it has {self.series.size} values and needs {needed}. "
                "Give more data, or lower orders"
            )
        w, centre, scale = self._standard(orders.constant)
        shape, exact = orders.shape(self.differencing.period), estimator == "ml"
        if start is None:
            angles, converged = _search(w, orders, shape, exact)
        else:
            angles, _, converged = arma_search.maximise(start, shape, w, orders.constant, exact, ROUGH)
        values = arma.coefficients(angles, shape)
        deviance, mean, variance = arma.profile(values, shape, w, orders.constant, exact)
        if not math.isfinite(deviance):
            raise no_forecast_errors("the model fits the series exactly")
        loglik = -0.5 * w.size * (deviance + 2 * math.log(scale) + math.log(2 * math.pi) + 1)
        estimates = (values, centre + scale * mean, variance * scale**2)
        return ArimaFit(self.series, self.differencing, orders, *estimates, loglik, converged, angles)

    def _standard(self, constant: bool) -> tuple[Floats, float, float]:
        if constant not in self._scaled:
            w = self.differencing.apply_for_fit(self.series)
            centre = float(w.mean()) if constant else 0.0
            scale = float(np.abs(w - centre).max())
            self._scaled[constant] = (w - centre) / scale, centre, scale
        return self._scaled[constant]


def fit_arima(series: Floats, differencing: Differencing, orders: Orders, estimator: Estimator) -> ArimaFit:
    return Differenced(series, differencing).fit(orders, estimator)


def _search(w: Floats, orders: Orders, shape: Ints, exact: bool) -> tuple[Floats, bool]:
    def maximise(start: Floats, exact: bool = exact, tolerance: float = 1e-6) -> tuple[Floats, float, bool]:
        return arma_search.maximise(start, shape, w, orders.constant, exact, tolerance)

    zeros = np.zeros(sum(orders[:4]))
    found = [maximise(zeros)]
    mixed = (orders.p and orders.q) or (orders.seasonal_p and orders.seasonal_q)
    moving = np.repeat([False, True, False, True], orders[:4])
    if mixed:
        # The two sides cancel along a ridge through zero, and there is often a peak towards either end.
        firsts = np.concatenate([np.arange(order) == 0 for order in orders[:4]])
        found += [maximise(sign * firsts) for sign in (-1.0, 1.0)]
    if exact and (mixed or zeros.size > 2) and w.size >= orders.needs(shape[4], "css"):
        found.append(maximise(inside(maximise(zeros, False, ROUGH)[0])))
    # The exact likelihood is level at the edge of invertibility. A search can stall there, or stop at a
    # peak inside when a higher one lies on the edge. So look from the other side too.
    best = _fold(min(found, key=lambda result: result[1])[0])
    for i in np.flatnonzero(moving & (np.abs(best) > 0.8)):
        start = inside(best)
        start[i] = math.copysign(0.9 if abs(best[i]) > 1.4 else 1.5, best[i])
        found.append(maximise(start))
    angles, _, converged = min(found, key=lambda result: result[1])
    return angles, converged


def _fold(angles: Floats) -> Floats:
    return np.arcsin(np.sin(angles))


def inside(angles: Floats) -> Floats:
    """The same point, kept off the edge, where the gradient in angles is zero."""
    return np.clip(_fold(angles), -1.4, 1.4)
