"""What the bootstraps of an autoregression share."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from typing import Annotated, Any, NamedTuple, Self

import numpy as np
from pydantic import Field, PlainValidator

from coverlab_workers.arrays import Floats
from coverlab_workers.data.history import History
from coverlab_workers.diagnostics.stationarity import choose_differencing
from coverlab_workers.errors import InputError, SeriesError
from coverlab_workers.kernels.resampling import resample
from coverlab_workers.methods.base import ShockMethod, check_resamples, resample_keys, warm_up_series
from coverlab_workers.methods.forecast import Forecast, sample_limits
from coverlab_workers.models.autoregression import Autoregression, Coefficients, Criterion, Estimator
from coverlab_workers.models.differencing import Differencing
from coverlab_workers.spec import Paths

_MIN_LENGTH = 8


def _differences(value: Any) -> int | str:
    if value == "auto" or (type(value) is int and 0 <= value <= 2):
        return value
    raise InputError(f'must be 0, 1, 2 or "auto", not {value!r}.')


Differences = Annotated[int | str, PlainValidator(_differences)]


class Autoregressive(ShockMethod):
    """Differences the series, and models the differences as an autoregression."""

    resamples: Paths = 1000
    d: Differences = 0
    seasonal_d: Differences = 0
    constant: bool | None = None

    def check(self, horizon: int, levels: Sequence[float]) -> None:
        super().check(horizon, levels)
        if self.seasonal_d in (1, 2):
            self._require_period("`seasonal_d`")

    def warm_up(self) -> None:
        type(self)(resamples=39).predict(warm_up_series())

    def _min_length(self) -> int:
        return _MIN_LENGTH

    def _differencing(self, series: Floats, *, reluctant: bool = False) -> tuple[Differencing, dict[str, Any]]:
        """The differencing, and the details to report if it was chosen automatically."""
        d, seasonal_d = (None if isinstance(times, str) else times for times in (self.d, self.seasonal_d))
        found = choose_differencing(series, self._period, d, seasonal_d, reluctant=reluctant)
        return found, {"d": found.d, "seasonal_d": found.seasonal_d} if None in (d, seasonal_d) else {}

    def _has_mean(self, differencing: Differencing) -> bool:
        return differencing.times < 2 if self.constant is None else self.constant

    def _candidates(
        self, n: int, lost: int, order: int | None = None, seasonal_order: int | None = None
    ) -> tuple[Sequence[int], Sequence[int]]:
        """The orders to compare. The largest model leaves at least half of the differences to fit on."""
        period, p, seasonal_p = self._period, order or 0, seasonal_order or 0
        needed = lost + (p + seasonal_p * period) + (p + seasonal_p) + _MIN_LENGTH
        if n < needed:
            raise SeriesError(
                f"the series is too short: it has {n} values, and with these orders and differences the method "
                f"needs {needed}"
            )
        size = n - lost
        orders: Sequence[int] = [p]
        seasonal_orders: Sequence[int] = [seasonal_p]
        if order is None:
            usual = math.floor(min(n / 10, 10 * math.log10(n)) + 0.5)
            orders = range(min(usual, (size - seasonal_p * (period + 1) - 3) // 3) + 1)
        if seasonal_order is None and period > 1:
            room = size // 2 - orders[-1]
            seasonal_orders = range(max(0, min(3, room // period, room - 3)) + 1)
        return orders, seasonal_orders


class Fitted(NamedTuple):
    differencing: Differencing
    differences: Floats
    model: Autoregression
    fit: Coefficients
    residuals: Floats


class Bootstrap(Autoregressive):
    """Fits one pair of orders, and takes its limits from paths with resampled residuals."""

    estimator: Estimator | None = None
    criterion: Criterion = "aicc"
    order: Annotated[int, Field(ge=0, le=200)] | None = None
    seasonal_order: Annotated[int, Field(ge=0, le=10)] | None = None

    def for_period(self, period: int) -> Self:
        period = self.period or period
        return self.model_copy(
            update={"period": period, "estimator": self.estimator or self._default_estimator(period)}
        )

    def check(self, horizon: int, levels: Sequence[float]) -> None:
        check_resamples(self.resamples, horizon, levels)
        if self.seasonal_order:
            self._require_period("`seasonal_order`")
        super().check(horizon, levels)

    def _forecast(self, history: History, horizon: int, levels: Floats, rng: np.random.Generator) -> Forecast:
        series = history.values
        assert self.estimator is not None
        differencing, chosen = self._differencing(series)
        candidates = self._candidates(series.size, differencing.lost, self.order, self.seasonal_order)
        w = differencing.apply_for_fit(series)
        model = Autoregression(self._period, self.estimator, self._has_mean(differencing))
        p, seasonal_p = model.choose(w, *candidates, self.criterion)
        fit = model.fit(w, p, seasonal_p)
        residuals, scales = self._standardise(fit.residuals(w), horizon)

        past_key, future_key = resample_keys(rng)
        shocks = resample(residuals, future_key, 0, np.empty(horizon * self.resamples)).reshape(horizon, -1)
        shocks = self._smooth(shocks, residuals, rng) * scales[:, None]
        ahead, fits = self._continue(Fitted(differencing, w, model, fit, residuals), shocks, past_key)
        paths = differencing.undo(series, ahead)
        point = differencing.undo(series, fit.expect(w, horizon))[:, 0]
        lower, upper = sample_limits(paths, levels)

        details: dict[str, Any] = {"p": p, **({"seasonal_p": seasonal_p} if self._period > 1 else {}), **chosen}
        if self.estimator == "least-squares":
            details |= {"explosive_fit": bool(fit.explosive[0]), "explosive_refits": int(fits.explosive.sum())}
        return Forecast(point=point, lower=lower, upper=upper, levels=levels, details=details, paths=paths.T)

    def _default_estimator(self, period: int) -> Estimator:
        return "least-squares"

    def _smooth(self, shocks: Floats, residuals: Floats, rng: np.random.Generator) -> Floats:
        return shocks

    @abstractmethod
    def _continue(self, fitted: Fitted, shocks: Floats, key: np.uint64) -> tuple[Floats, Coefficients]:
        """The next differences for each column of `shocks`, and the estimates behind them."""
