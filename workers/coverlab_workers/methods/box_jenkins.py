"""Seasonal ARIMA with Gaussian limits."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Annotated, Any, Self

import numpy as np
from pydantic import AfterValidator, Field, model_validator

from coverlab_workers.arrays import Floats
from coverlab_workers.data.history import History
from coverlab_workers.diagnostics.stationarity import choose_differencing
from coverlab_workers.errors import InputError
from coverlab_workers.methods.base import ShockMethod, warm_up_series
from coverlab_workers.methods.forecast import Forecast, require_inexact_fit, symmetric
from coverlab_workers.methods.inputs import Inputs, Names, about_covariate
from coverlab_workers.models.arima import ArimaFit, Estimator, Orders, fit_arima
from coverlab_workers.models.arima_search import rank_arima
from coverlab_workers.models.differencing import Differencing
from coverlab_workers.models.dynamic_regression import DynamicFit, fit_dynamic


def _check_order(order: tuple[int, ...]) -> tuple[int, ...]:
    if len(order) != 3:
        raise InputError(f"must be three numbers [p, d, q], not {list(order)}. The period has its own key.")
    if min(order) < 0 or max(order) > 30 or order[1] > 2:
        raise InputError(f"p and q run from 0 to 30, and d from 0 to 2; {list(order)} is outside that.")
    return order


Order = Annotated[tuple[int, ...], AfterValidator(_check_order)]


class BoxJenkins(ShockMethod):
    """A seasonal ARIMA model, stationary and invertible, with Gaussian limits.

    Accounts for future shocks, taken to be normal, and for the finite past. It takes the orders and the
    estimates to be the truth, apart from the weights of any inputs.

    Parameters
    ----------
    order, seasonal_order : (p, d, q), optional
        Without them, tests choose the differencing and a stepwise search by AICc chooses the orders.
    estimator : {"ml", "css"}
        Exact likelihood, or conditional least squares.
    constant : bool, optional
        Whether the differenced series has a mean. By default only an undifferenced one has, but the search
        also tries a drift after one difference.
    regressors : str or list of str, optional
        Other variables that drive the series, and whose future is known. The model is then that of what they leave.
    covariates : str or list of str, optional
        Likewise, but their future is not known. Each is forecast by a searched model, whose errors widen the limits.
    input_lags : int, optional
        The inputs' largest lag. By default BIC chooses it, from 0 to 12.
    spread : {"constant", "seasonal"}
        Whether the shocks are larger in some seasons than in others.
    period : int, optional
        By default that of the dates or the process.
    transform : {"none", "log", "box-cox"}
    power : float, optional
        The Box-Cox power. By default it is chosen from the series.
    by_source : dict, optional
        In a study: other values of these parameters for some sources, as {source: {parameter: value}}.
    label : str, optional

    References
    ----------
    Box and Jenkins (1976). The search is that of Hyndman and Khandakar (2008).

    Examples
    --------
    >>> import numpy as np
    >>> import coverlab as cl
    >>> walk = np.random.default_rng(1).normal(size=100).cumsum()
    >>> forecast = cl.methods.BoxJenkins(order=(0, 1, 0)).predict(walk, horizon=4)
    >>> length = (forecast.upper - forecast.lower)[:, 0]
    >>> float(round(length[3] / length[0], 6))
    2.0
    """

    type = "box-jenkins"
    takes_regressors = takes_covariates = True

    order: Order | None = None
    seasonal_order: Order | None = None
    estimator: Estimator = "ml"
    constant: bool | None = None
    regressors: Names = ()
    covariates: Names = ()
    input_lags: Annotated[int, Field(ge=0, le=100)] | None = None

    @model_validator(mode="after")
    def _orders_come_together(self) -> Self:
        if self.seasonal_order is not None and self.order is None:
            raise InputError(
                "`seasonal_order` needs `order` too, such as order = [0, 0, 0]. Leave both out for a search."
            )
        if not self.takes_regressors and (self.regressors or self.covariates or self.input_lags is not None):
            raise InputError(f"{self.type} takes no inputs. Use box-jenkins, sieve or calibrated-sieve.")
        return self

    def fit(self, series: Any, regressors: Any = None, *, covariates: Any = None) -> ArimaFit:
        """The model behind `predict`, with its `coefficients`, `sigma2`, `loglik`, `aicc` and `converged`."""
        method, history = self._prepare(series, 0, regressors, covariates)
        if not (names := [*history.regressors, *history.covariates]):
            return method._fit(history.values)
        inputs = Inputs.known(history, 0)
        for name, values in history.covariates.items():
            inputs = inputs.joined(name, values, np.empty(0), np.empty((0, 1)))
        found = method._fit_with(history.values, inputs)
        weights = {f"{names[k]} lag {j}": float(x) for (j, k), x in np.ndenumerate(found.weights)}
        return replace(found.errors, inputs=weights)

    def check(self, horizon: int, levels: Sequence[float]) -> None:
        super().check(horizon, levels)
        if self.seasonal_order and any(self.seasonal_order):
            self._require_period("`seasonal_order`")

    def warm_up(self) -> None:
        BoxJenkins(order=(0, 1, 1), spread="seasonal", period=2).predict(warm_up_series())

    def _min_length(self) -> int:
        return 4

    def _fit(self, series: Floats, seasonal_d: int | None = None) -> ArimaFit:
        if self.order is None:
            differencing = choose_differencing(series, self._period, None, seasonal_d)
            return rank_arima(series, differencing, self.constant, self.estimator)[0]
        (p, d, q), (seasonal_p, seasonal_d, seasonal_q) = self.order, self.seasonal_order or (0, 0, 0)
        constant = d + seasonal_d == 0 if self.constant is None else self.constant
        orders = Orders(p, q, seasonal_p, seasonal_q, constant)
        return fit_arima(series, Differencing(d, seasonal_d, self._period), orders, self.estimator)

    def _fit_with(self, series: Floats, inputs: Inputs) -> DynamicFit:
        if not inputs.labels:
            return DynamicFit(np.empty((1, 0)), self._fit(series))
        inputs.require_separable(Differencing(0, 0, 1), constant=True)
        require_inexact_fit(left := inputs.unexplained(series), series)
        # This is settled first, since many lags of any seasonal input could pass for the series' own season.
        seasonal_d = None if self.order else choose_differencing(left, self._period, 0).seasonal_d
        found = fit_dynamic(series, inputs.past, self.input_lags, lambda y: self._fit(y, seasonal_d), self.estimator)
        require_inexact_fit(found.errors.residuals, 1e4 * (series - series.mean()))
        inputs.require_separable(found.errors.differencing, found.errors.orders.constant)
        return found

    def _forecast(self, history: History, horizon: int, levels: Floats, rng: np.random.Generator) -> Forecast:
        # In place of paths, an input has its response to one shock of each covariate.
        inputs = Inputs.known(history, horizon)
        inputs = replace(inputs, paths=np.zeros((len(inputs.labels), horizon, max(1, len(history.covariates)))))
        for k, (name, values) in enumerate(history.covariates.items()):
            with about_covariate(name, values):
                found = BoxJenkins(period=self._period)._fit_with(values, inputs)
            responses = found.responses(inputs.paths)
            responses[:, k] = math.sqrt(found.errors.sigma2) * found.errors.responses(horizon)
            expected = found.forecast(np.hstack([inputs.past, inputs.expected]), horizon)[0]
            inputs = inputs.joined(name, values, expected, responses)
        found = self._fit_with(history.values, inputs)
        scales = self._standardise(found.errors.residuals, horizon)[1] if self.spread == "seasonal" else None
        point, error = found.forecast(np.hstack([inputs.past, inputs.expected]), horizon, scales)
        if history.covariates:
            error = np.sqrt(np.square(error) + np.square(found.responses(inputs.paths)).sum(axis=1).cumsum())
        details = {"input_lags": len(found.weights) - 1} if inputs.labels else {}
        return symmetric(point, error, levels, **self._details(found.errors), **details)

    def _details(self, fit: ArimaFit) -> dict[str, Any]:
        details: dict[str, Any] = {"converged": fit.converged, "sigma2": fit.sigma2}
        if self.order is None:
            details |= fit.orders._asdict()
            details |= {"d": fit.differencing.d, "seasonal_d": fit.differencing.seasonal_d}
        return details
