"""A user's R function as an interval method."""

from typing import Any, Self

import numpy as np

from coverlab_workers.arrays import Floats
from coverlab_workers.data.history import History
from coverlab_workers.methods.base import Method
from coverlab_workers.methods.forecast import Forecast, InvalidForecast
from coverlab_workers.methods.series import require_usable
from coverlab_workers.methods.user import as_forecast
from coverlab_workers.spec import Period
from coverlab_workers.usercode.r import component
from coverlab_workers.usercode.r.call import RCall
from coverlab_workers.usercode.r.function import Named, TimeSeries


class R(component.R, Method):
    """Your own method, in R. A study makes this of a `cl.R`; do so yourself for a period or conformal limits.

    Parameters
    ----------
    function : str
        The name of a `function(series, horizon, levels)`, after the path of its file; or both, as "methods.R:fit".
        `series` is a `ts`, and `levels` are fractions. It returns an object of the package forecast, or
        `list(lower = , upper = )` with a row for each step and a column for each level, and perhaps a `mean`.
    period : int, optional
        The frequency of the `ts`. By default that of the dates or the process.
    arguments : dict, optional
        Passed to it by name. In a study file, any other key is one of these.
    fixed_objects : optional
        Passed to the argument of that name.
    literals : dict, optional
        For an argument that has a tuple in it, which a file cannot say: its value as Python writes it.
    version, directory, label : str, optional
        As for `Python`.

    Examples
    --------
    >>> import coverlab as cl
    >>> cl.methods.R("methods.R", "automatic", period=12).name
    'automatic'
    """

    period: Period | None = None

    def for_period(self, period: int) -> Self:
        return self if self.period or period == 1 else self.model_copy(update={"period": period})

    def check(self, horizon: int, levels: Any) -> None:
        self._call()

    def forecast(self, history: History, horizon: int, levels: Floats, rng: np.random.Generator) -> Forecast:
        result = self._call().with_values([TimeSeries(history.values, self.period or 1), horizon, levels], rng)
        forecast = _as_forecast(result, horizon, levels)
        if np.isnan(forecast.lower).any() or np.isnan(forecast.upper).any():
            require_usable(history.values, 1)  # gaps are the usual reason, and the plainer one
        return forecast

    def _call(self) -> RCall:
        return RCall(self, "forecast", {})


def _as_forecast(result: Any, horizon: int, levels: Floats) -> Forecast:
    if isinstance(result, list) and len(result) == 2:
        return as_forecast(list(map(_numbers, result)), horizon, levels)
    named = dict(zip(result.names, result.values, strict=True)) if isinstance(result, Named) else {}
    if named.get("lower") is None or named.get("upper") is None:
        raise InvalidForecast(
            "an R method must return list(lower = , upper = ), or an object of the package forecast that has limits"
        )
    lower, upper = _numbers(named["lower"]), _numbers(named["upper"])
    point = _numbers(named["mean"]).ravel() if named.get("mean") is not None else np.full(horizon, np.nan)
    if named.get("level") is not None:  # it may have other levels too, and further steps
        columns = _columns(_numbers(named["level"]).ravel(), levels)
        lower, upper = (limit.reshape(-1, np.size(named["level"]))[:horizon, columns] for limit in (lower, upper))
        if len(lower) < horizon:
            raise InvalidForecast(f"the forecast has {len(lower)} steps, and must have {horizon}. Give it h = horizon")
        return as_forecast(Forecast(point=point[:horizon], lower=lower, upper=upper, levels=levels), horizon, levels)
    checked = as_forecast((lower, upper), horizon, levels)
    return as_forecast(Forecast(point=point, lower=checked.lower, upper=checked.upper, levels=levels), horizon, levels)


def _numbers(value: Any) -> Floats:
    return np.asarray(value.values if isinstance(value, Named) else value, float)


def _columns(given: Floats, levels: Floats) -> list[int]:
    """Find each of the study's levels among those of a forecast, which are percentages unless all are below 1."""
    fractions = given if (given < 1).all() else given / 100
    matches = [np.flatnonzero(np.isclose(fractions, level, rtol=0, atol=1e-9)) for level in levels]
    if not all(match.size for match in matches):
        has, wanted = (", ".join(f"{100 * level:g}%" for level in some) for some in (fractions, levels))
        raise InvalidForecast(f"the forecast has limits for {has}, and must have {wanted}. Give it level = levels")
    return [int(match[0]) for match in matches]
