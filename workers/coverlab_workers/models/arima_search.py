"""Choosing ARIMA orders by AICc, step by step (Hyndman and Khandakar 2008)."""

import contextlib
import math
from collections.abc import Iterator

import numpy as np

from coverlab_workers.arrays import Floats
from coverlab_workers.errors import SeriesError
from coverlab_workers.kernels.autoregression import stabilise
from coverlab_workers.models.arima import ArimaFit, Differenced, Estimator, Orders
from coverlab_workers.models.differencing import Differencing

_MAX_ORDER, _MAX_SEASONAL_ORDER = 5, 2
_EDGE = 0.99
_MOVES = [(-1, 0), (0, -1), (1, 0), (0, 1), (-1, -1), (-1, 1), (1, -1), (1, 1)]


def rank_arima(
    series: Floats, differencing: Differencing, constant: bool | None, estimator: Estimator
) -> list[ArimaFit]:
    """The admissible models that were tried, best first. The search moves to a neighbour while that lowers the AICc.

    Candidates are always ranked by the exact likelihood: conditional sums of squares of different orders
    cover different samples. With `constant` None, a mean or a drift is one more thing to choose.
    """
    n, period = series.size - differencing.lost, differencing.period
    constants = [constant] if constant is not None else [True, False] if differencing.times < 2 else [False]
    if constant is None and differencing.times == 0:
        constants = [True]  # a zero mean would tie the forecast to the origin of the units
    most_seasonal = min(_MAX_SEASONAL_ORDER, series.size // (3 * period)) if period > 1 else 0
    most = min(_MAX_ORDER, n // 3)
    differenced = Differenced(series, differencing)
    fits: dict[Orders, ArimaFit] = {}
    scores: dict[Orders, float] = {}

    def score(orders: Orders) -> float:
        if orders not in scores:
            scores[orders] = math.inf
            within = min(orders[:4]) >= 0 and max(orders[:2]) <= most and max(orders[2:4]) <= most_seasonal
            if within and n >= orders.needs(period, estimator):
                with contextlib.suppress(SeriesError):
                    fits[orders] = fit = differenced.fit(orders, "ml", np.zeros(sum(orders[:4])))
                    scores[orders] = fit.aicc if _is_admissible_fit(fit) else math.inf
        return scores[orders]

    one = min(1, most_seasonal)
    starts = [(0, 0, 0, 0), (2, 2, one, one), (1, 0, one, 0), (0, 1, 0, one)]
    best = min([Orders(*start, constants[0]) for start in starts] + [Orders(0, 0, 0, 0, constants[-1])], key=score)
    while better := next((near for near in _neighbours(best, constants) if score(near) < score(best)), None):
        best = better
    others = [fits[orders] for orders in sorted(fits, key=score) if orders != best and score(orders) < math.inf]
    # The fit that won is the one to use: a wider search could move it to a peak that is not admissible.
    return [fits[best] if estimator == "ml" and best in fits else differenced.fit(best, estimator), *others]


def _neighbours(orders: Orders, constants: list[bool]) -> Iterator[Orders]:
    for ar, ma in _MOVES:
        yield orders._replace(seasonal_p=orders.seasonal_p + ar, seasonal_q=orders.seasonal_q + ma)
    for ar, ma in _MOVES:
        yield orders._replace(p=orders.p + ar, q=orders.q + ma)
    for constant in constants:
        yield orders._replace(constant=constant)


def _is_admissible_fit(fit: ArimaFit) -> bool:
    """Refuse roots next to the unit circle: there the two sides cancel, and the model fits noise.

    A seasonal moving average may go to the edge, since that is how a fixed annual cycle looks once it is
    differenced.
    """
    factors = fit.factors
    roots = (factors["ar"], factors["sar"], -factors["ma"])
    stretched = (weights / _EDGE ** np.arange(1, weights.size + 1) for weights in roots if weights.size)
    return fit.converged and not any(stabilise(weights[:, None].copy())[0] for weights in stretched)
