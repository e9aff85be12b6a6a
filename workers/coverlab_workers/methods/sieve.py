"""The sieve bootstrap."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, PlainValidator

from coverlab_workers.arrays import Floats
from coverlab_workers.diagnostics.stationarity import choose_differencing
from coverlab_workers.draws import History
from coverlab_workers.errors import InputError, SeriesError
from coverlab_workers.kernels.resampling import resample
from coverlab_workers.methods.base import ModelMethod, check_resamples, practice_series
from coverlab_workers.methods.forecast import Forecast, sample_limits
from coverlab_workers.models.autoregression import Autoregression, Criterion, Estimator
from coverlab_workers.spec import Paths

_FEWEST = 8


def _differences(value: Any) -> int | str:
    if value == "auto" or (type(value) is int and 0 <= value <= 2):
        return value
    raise InputError(f'must be 0, 1, 2 or "auto", not {value!r}.')


Differences = Annotated[int | str, PlainValidator(_differences)]


class Sieve(ModelMethod):
    """The sieve bootstrap: approximate the series by an autoregression, and resample its residuals.

    Accounts for future shocks of any distribution and, with `refit`, for the error in the coefficients. It
    does not account for the choice of orders, differencing or power, nor for the error in the mean of a
    series that is not differenced.

    Parameters
    ----------
    resamples : int, default 1000
    refit : bool, default True
        Estimate the coefficients again in each resample. False is the conditional bootstrap of Cao (1997).
    estimator : {"yule-walker", "least-squares"}, optional
        By default Yule-Walker, or least squares if the sieve is seasonal.
    criterion : {"aicc", "aic", "bic"}
        Chooses the orders.
    order, seasonal_order : int, optional
        Fix an autoregressive order instead.
    d, seasonal_d : {0, 1, 2, "auto"}, default 0
        How often to difference.
    constant : bool, optional
        Whether the differenced series has a mean. By default it has, unless it is differenced twice or more.
    period : int, optional
        By default that of the dates or the process. Above 1 the sieve is seasonal; 1 makes it plain.
    transform : {"none", "log", "box-cox"}
    power : float, optional
        The Box-Cox power. By default it is chosen from the series.
    by_source : dict, optional
        In a study: other values of these parameters for some sources, as {source: {parameter: value}}.
    label : str, optional

    References
    ----------
    Quispe Vargas (2006), section 4.3.

    Examples
    --------
    >>> import numpy as np
    >>> import coverlab as cl
    >>> series = np.random.default_rng(1).normal(size=100)
    >>> forecast = cl.methods.Sieve().predict(series, horizon=3, levels=[0.8, 0.95], seed=1)
    >>> forecast.lower.shape, forecast.paths.shape
    ((3, 2), (1000, 3))
    """

    type = "sieve"

    resamples: Paths = 1000
    refit: bool = True
    estimator: Estimator | None = None
    criterion: Criterion = "aicc"
    order: Annotated[int, Field(ge=0, le=200)] | None = None
    seasonal_order: Annotated[int, Field(ge=0, le=10)] | None = None
    d: Differences = 0
    seasonal_d: Differences = 0
    constant: bool | None = None

    def for_period(self, period: int) -> Self:
        period = self.period or period
        estimator = self.estimator or ("least-squares" if period > 1 else "yule-walker")
        return self.model_copy(update={"period": period, "estimator": estimator})

    def check(self, horizon: int, levels: Sequence[float]) -> None:
        check_resamples(self.resamples, horizon, levels)
        if self.seasonal_d in (1, 2) or self.seasonal_order:
            self._require_period("`seasonal_order`" if self.seasonal_order else "`seasonal_d`")

    def warm_up(self) -> None:
        Sieve(resamples=39).predict(practice_series())

    def _fewest(self) -> int:
        return _FEWEST

    def _forecast(self, history: History, horizon: int, levels: Floats, rng: np.random.Generator) -> Forecast:
        series = history.values
        assert self.estimator is not None
        d, seasonal_d = (None if isinstance(times, str) else times for times in (self.d, self.seasonal_d))
        differencing = choose_differencing(series, self._period, d, seasonal_d)
        orders, seasonal_orders = self._candidates(series.size, differencing.lost)
        w = differencing.apply_for_fit(series)
        centre = differencing.times < 2 if self.constant is None else self.constant
        model = Autoregression(self._period, self.estimator, centre)
        p, seasonal_p = model.choose(w, orders, seasonal_orders, self.criterion)
        fit = model.fit(w, p, seasonal_p)
        residuals = model.residuals(w, fit)

        past_key, future_key = rng.integers(0, 2**64, size=2, dtype=np.uint64)
        if self.refit:
            fits = model.refit(fit, residuals, w.size, self.resamples, past_key)
            # The published algorithm keeps the observed mean. But the mean of differences is a drift, whose
            # error grows with the horizon, so there each resample keeps its own.
            if not differencing.times:
                fits = replace(fits, mean=fit.mean.repeat(self.resamples))
        else:
            fits = fit.repeated(self.resamples)
        shocks = resample(residuals, future_key, 0, np.empty(horizon * self.resamples)).reshape(horizon, -1)
        paths = differencing.undo(series, model.extend(w, fits, shocks))
        point = differencing.undo(series, model.extend(w, fit, np.zeros((horizon, 1))))[:, 0]
        lower, upper = sample_limits(paths, levels)

        details: dict[str, Any] = {"p": p}
        if self._period > 1:
            details["seasonal_p"] = seasonal_p
        if d is None or seasonal_d is None:
            details |= {"d": differencing.d, "seasonal_d": differencing.seasonal_d}
        if self.estimator == "least-squares":
            details |= {"explosive_fit": bool(fit.explosive[0]), "explosive_refits": int(fits.explosive.sum())}
        return Forecast(point=point, lower=lower, upper=upper, levels=levels, details=details, paths=paths.T)

    def _candidates(self, n: int, lost: int) -> tuple[Sequence[int], Sequence[int]]:
        """The orders to compare. The largest model leaves at least half of the differences to fit on."""
        period, p, seasonal_p = self._period, self.order or 0, self.seasonal_order or 0
        needed = lost + (p + seasonal_p * period) + (p + seasonal_p) + _FEWEST
        if n < needed:
            raise SeriesError(
                f"the series is too short: it has {n} values, and with these orders and differences the sieve "
                f"needs {needed}"
            )
        size = n - lost
        orders: Sequence[int] = [p]
        seasonal_orders: Sequence[int] = [seasonal_p]
        if self.order is None:
            usual = math.floor(min(n / 10, 10 * math.log10(n)) + 0.5)
            orders = range(min(usual, (size - seasonal_p * (period + 1) - 3) // 3) + 1)
        if self.seasonal_order is None and period > 1:
            room = size // 2 - orders[-1]
            seasonal_orders = range(max(0, min(3, room // period, (size // 2 - orders[-1] - 3))) + 1)
        return orders, seasonal_orders
