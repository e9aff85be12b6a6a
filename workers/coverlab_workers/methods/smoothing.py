"""Exponential smoothing."""

import contextlib
from collections.abc import Sequence
from typing import Annotated, Any, Literal, Self, get_args

import numpy as np
from pydantic import Field, model_validator

from coverlab_workers.arrays import Floats
from coverlab_workers.data.history import History
from coverlab_workers.errors import InputError, SeriesError
from coverlab_workers.methods.base import ModelMethod, warm_up_series
from coverlab_workers.methods.forecast import Forecast, require_inexact_fit, symmetric
from coverlab_workers.models.smoothing import POSITIONS, Form, Seasonal, SmoothingFit, Trend, fit_smoothing

Weight = Annotated[float, Field(ge=0, le=1)]


class Smoothing(ModelMethod):
    """Simple, Holt, damped or Holt-Winters smoothing, with Gaussian limits. It takes gaps.

    Accounts for future shocks, taken to be normal. It takes the form and the estimates to be the truth.

    Parameters
    ----------
    trend : {"auto", "none", "linear", "damped"}
    seasonal : {"auto", "none", "additive", "multiplicative"}
        AICc chooses what is "auto".
    level_weight, slope_weight, season_weight, damping : float, optional
        From 0 to 1. By default they make the sum of squared one-step errors least, with a damping of 0.8 to 0.98.
    initial_level, initial_slope : float, optional
    initial_seasons : sequence of float, optional
        The state before the first value, whose season comes first. By default it is estimated too.
    period, transform, power, by_source, label
        As for `Sieve`.

    References
    ----------
    Pérez Cortez (2012), chapter 4.

    Examples
    --------
    >>> import coverlab as cl
    >>> simple = cl.methods.Smoothing(trend="none", level_weight=0.5, initial_level=0.0)
    >>> simple.predict([0, 0, 0, 0, 8, 8], horizon=2).point
    array([6., 6.])
    """

    type = "smoothing"
    takes_gaps = True

    trend: Literal["auto", Trend] = "auto"
    seasonal: Literal["auto", Seasonal] = "auto"
    level_weight: Weight | None = None
    slope_weight: Weight | None = None
    season_weight: Weight | None = None
    damping: Weight | None = None
    initial_level: float | None = None
    initial_slope: float | None = None
    initial_seasons: tuple[float, ...] | None = None

    @model_validator(mode="after")
    def _has_what_is_given(self) -> Self:
        if self.initial_seasons is not None and self.seasonal == "auto":
            raise InputError('`initial_seasons` needs seasonal = "additive" or "multiplicative".')
        if self.seasonal == "multiplicative" and min(self.initial_seasons or (1,)) <= 0:
            raise InputError("initial_seasons: multiplicative seasons must be above 0.")
        if not self._forms():
            name = next(name for name in self._given if not any(name in form.terms() for form in self._forms({})))
            raise InputError(f"trend = {self.trend!r} with seasonal = {self.seasonal!r} has no `{name}`. Remove it.")
        return self

    def fit(self, series: Any) -> SmoothingFit:
        """The model behind `predict`, with its form, `parameters`, `sse` and `tracking()` signals."""
        method, history = self._prepare(series)
        return method._fit(history.values)

    def check(self, horizon: int, levels: Sequence[float]) -> None:
        if all(form.seasonal != "none" for form in self._forms()):
            self._require_period("a seasonal form")
        if self.initial_seasons is not None and len(self.initial_seasons) != self._period:
            raise InputError(f"initial_seasons: give one for each of the {self._period} seasons.")

    def warm_up(self) -> None:
        Smoothing(trend="none").predict(warm_up_series())

    @property
    def _given(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in POSITIONS if getattr(self, name) is not None}

    def _forms(self, given: dict[str, Any] | None = None) -> list[Form]:
        """The forms that are allowed, and have every parameter that is given. The simplest is first."""
        forms = [Form(trend, seasonal) for seasonal in get_args(Seasonal) for trend in get_args(Trend)]
        allowed = [form for form in forms if self.trend in ("auto", form[0]) and self.seasonal in ("auto", form[1])]
        return [form for form in allowed if set(self._given if given is None else given) <= set(form.terms())]

    def _min_length(self) -> int:
        return 4

    def _fit(self, series: Floats) -> SmoothingFit:
        excluded = {"multiplicative"} if np.nanmin(series) <= 0 else set()
        excluded |= {"additive", "multiplicative"} if self._period == 1 else set()
        if not (forms := [form for form in self._forms() if form.seasonal not in excluded]):
            raise SeriesError("a multiplicative season needs positive values. Use an additive one")
        fits = [fit_smoothing(series, forms[0], self._period, self._given)]
        for form in forms[1:]:
            with contextlib.suppress(SeriesError):
                fits.append(fit_smoothing(series, form, self._period, self._given))
        return min(fits, key=lambda fit: fit.aicc)

    def _forecast(self, history: History, horizon: int, levels: Floats, rng: np.random.Generator) -> Forecast:
        fit = self._fit(history.values)
        require_inexact_fit(fit.series - fit.fitted, fit.series)
        point, error = fit.forecast(horizon)
        weights = {name: value for name, value in fit.parameters.items() if "initial" not in name}
        return symmetric(point, error, levels, trend=fit.trend, seasonal=fit.seasonal, sse=fit.sse, **weights)
