"""Models of statsmodels and statsforecast as methods."""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from pydantic import Field, JsonValue, field_validator

from coverlab_workers.arrays import Floats
from coverlab_workers.data.history import History
from coverlab_workers.errors import InputError
from coverlab_workers.methods.base import Method
from coverlab_workers.methods.forecast import Forecast
from coverlab_workers.methods.series import require_usable
from coverlab_workers.usercode.component import UserCode


def is_from(library: str, target: Any) -> bool:
    classes = (target if isinstance(target, type) else type(target)).__mro__
    return any(cls.__module__.partition(".")[0] == library for cls in classes)


class Adapter(UserCode, Method):
    """A model of statsmodels or statsforecast, fitted afresh to each series, with that library's intervals.

    It accounts for whatever uncertainty the library's own intervals do.

    Parameters
    ----------
    function : class, object, callable or str
        A model class of either library, or its "module:name"; a statsforecast model; or a function that
        takes a series and returns a statsmodels model, fitted or not.
    arguments : dict, optional
        Keyword arguments for the class or function.
    version, directory, label : str, optional
        As for `Python`.

    Examples
    --------
    >>> import numpy as np
    >>> import coverlab as cl
    >>> from statsmodels.tsa.ar_model import AutoReg
    >>> method = cl.methods.Adapter(function=AutoReg, arguments={"lags": 2})
    >>> method.predict(np.random.default_rng(1).normal(size=80), horizon=3).lower.shape
    (3, 1)
    """

    type = "adapter"

    arguments: dict[str, JsonValue] = Field(default_factory=dict)

    @field_validator("arguments", mode="before")
    @classmethod
    def _as_json(cls, value: Any) -> Any:
        if not isinstance(value, dict):
            return value
        return {key: list(item) if isinstance(item, tuple) else item for key, item in value.items()}

    def forecast(self, history: History, horizon: int, levels: Floats, rng: np.random.Generator) -> Forecast:
        require_usable(history.values, 2)
        target = self._target()
        run = _statsforecast if is_from("statsforecast", target) else _statsmodels
        with self._seeded(rng):
            return from_library(partial(run, target, self.arguments), history, horizon, levels)

    def _callable(self, target: Any) -> Callable[..., Any]:
        if is_from("statsforecast", target) and not isinstance(target, type):
            if self.arguments:
                raise InputError("a statsforecast model already has its arguments. Pass its class, or drop them.")
            return target.forecast
        if not callable(target):
            raise InputError(
                f"a {type(target).__name__} cannot be fitted to other series. Pass its class and `arguments`, as "
                'in Adapter(function=ARIMA, arguments={"order": [1, 0, 0]}).'
            )
        series = () if is_from("statsforecast", target) else ("series",)
        try:
            inspect.signature(target).bind(*series, **self.arguments)
        except TypeError as error:
            raise InputError(f"arguments: {getattr(target, '__name__', target)} refuses them: {error}.") from None
        return target


def from_library(
    run: Callable[[Floats, int, Floats], tuple[Any, list[Any]]],
    history: History,
    horizon: int,
    levels: Floats,
) -> Forecast:
    """`run` gives the point forecasts, and for each level a table with a column for each limit."""
    point, limits = run(history.values.copy(), horizon, levels)
    lower, upper = np.array(limits, dtype=float).transpose(2, 1, 0)
    return Forecast(point=np.asarray(point, dtype=float), lower=lower, upper=upper, levels=levels)


def _statsforecast(
    target: Any, arguments: dict[str, Any], series: Floats, horizon: int, levels: Floats
) -> tuple[Any, list[Any]]:
    model = target(**arguments) if isinstance(target, type) else target
    percents = [round(100 * float(level), 10) for level in levels]
    found = model.forecast(y=series, h=horizon, level=sorted(percents))
    return found["mean"], [np.column_stack([found[f"lo-{p}"], found[f"hi-{p}"]]) for p in percents]


def _statsmodels(
    target: Any, arguments: dict[str, Any], series: Floats, horizon: int, levels: Floats
) -> tuple[Any, list[Any]]:
    import pandas as pd

    # Some of its models can forecast only from a pandas index, and some insist on tuples.
    keywords = {key: tuple(item) if isinstance(item, list) else item for key, item in arguments.items()}
    fit = target(pd.Series(series), **keywords)
    if hasattr(fit, "fit"):
        fit = fit.fit(**({"disp": False} if "disp" in inspect.signature(fit.fit).parameters else {}))
    if hasattr(fit, "prediction_intervals"):
        return fit.forecast(horizon), [fit.prediction_intervals(horizon, alpha=1 - level) for level in levels]
    if not hasattr(fit, "get_prediction"):
        raise InputError(f"{type(fit).__name__} gives no prediction intervals. Use ARIMA, ETSModel or the like.")
    found = fit.get_prediction(start=series.size, end=series.size + horizon - 1)
    interval = found.pred_int if hasattr(found, "pred_int") else found.conf_int
    return found.predicted_mean, [interval(alpha=1 - level) for level in levels]
