"""A user's own function or object as a method."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from coverlab_workers.arrays import Floats
from coverlab_workers.data.history import History
from coverlab_workers.methods.base import Method
from coverlab_workers.methods.forecast import Forecast, InvalidForecast, Probability
from coverlab_workers.methods.series import require_usable
from coverlab_workers.usercode.component import UserCode


class Python(UserCode, Method):
    """Your own method. A study wraps a bare function or object in this; do so yourself for a label or version.

    Parameters
    ----------
    function : callable, object or str
        `(series, horizon, levels, rng) -> (lower, upper)`, an object with such a `predict`, or
        "module:name". Each limit has the shape (horizon, len(levels)), or (horizon,) for a single level.
        It may return a `Forecast` instead. To give a probability and no limits, it returns a function from a
        threshold to the chance of a value above it at each step.
    version : str, optional
        Needed only where coverlab cannot tell for itself when the function is edited.
    directory : str, optional
        Where to look for the module. By default beside the study file, or in the working directory.
    label : str, optional
        By default the function's name.

    Examples
    --------
    >>> import numpy as np
    >>> import coverlab as cl
    >>> def spread(series, horizon, levels, rng):
    ...     tails = (1 - levels) / 2
    ...     lower, upper = np.quantile(series, [tails, 1 - tails])
    ...     return np.tile(lower, (horizon, 1)), np.tile(upper, (horizon, 1))
    >>> cl.methods.Python(function=spread).predict(range(101), horizon=1, levels=0.5).upper
    array([[75.]])
    """

    entry = "predict"
    expects = ("series", "horizon", "levels", "rng")

    def forecast(self, history: History, horizon: int, levels: Floats, rng: np.random.Generator) -> Forecast:
        function = self._function()
        with self._seeded(rng):
            result = function(history.values.copy(), horizon, levels.copy(), rng)
        if isinstance(result, Probability):
            result = result.exceedance
        if callable(result):
            return Probability.of(partial(self._chances, result, horizon, rng), horizon, levels)
        forecast = as_forecast(result, horizon, levels)
        if np.isnan(forecast.lower).any() or np.isnan(forecast.upper).any():
            require_usable(history.values, 1)  # gaps are the usual reason, and the plainer one
        return forecast

    def _chances(self, law: Any, horizon: int, rng: np.random.Generator, threshold: float) -> Floats:
        with self._seeded(rng):
            chances = np.asarray(law(threshold), float)
        if chances.shape not in ((), (horizon,)):
            raise InvalidForecast(
                f"the probabilities have the shape {chances.shape}. Give one, or one for each of {horizon}"
            )
        return np.full(horizon, chances)


def as_forecast(result: Any, horizon: int, levels: Floats) -> Forecast:
    if isinstance(result, Forecast):
        if not np.array_equal(result.levels, levels):
            raise InvalidForecast(f"the forecast is for the levels {result.levels}, not for {levels}")
        point = np.asarray(result.point, dtype=float)
        if point.shape != (horizon,):
            raise InvalidForecast(f"the point forecast has the shape {point.shape}, and must have {(horizon,)}")
        lower, upper = (_limit(limit, horizon, levels.size) for limit in (result.lower, result.upper))
        return replace(result, point=point, lower=lower, upper=upper, levels=levels)
    if not isinstance(result, tuple | list) or len(result) != 2:
        raise InvalidForecast(f"a method must return a pair (lower, upper) or a Forecast, not {result!r:.60}")
    lower, upper = (_limit(limit, horizon, levels.size) for limit in result)
    if horizon == levels.size > 1:
        _refuse_transposed(upper - lower, levels)
    return Forecast(point=np.full(horizon, np.nan), lower=lower, upper=upper, levels=levels)


def _limit(given: Any, horizon: int, count: int) -> Floats:
    """Only shapes that can be read in one way are stretched to (horizon, level)."""
    limit = np.asarray(given, dtype=float)
    if limit.shape in ((horizon,), (1, horizon)) and count == 1:
        limit = limit.reshape(-1, 1)
    for_every_horizon = [(1, count), *([(count,)] if count != horizon or horizon == 1 else [])]
    if limit.shape in [(horizon, count), *for_every_horizon] or (limit.ndim == 0 and count == 1):
        return np.full((horizon, count), limit)
    raise InvalidForecast(
        f"a limit has the shape {limit.shape}. It must have a row for each step up to the largest horizon and "
        f"a column for each level: {(horizon, count)}"
    )


def _refuse_transposed(length: Floats, levels: Floats) -> None:
    """A square array has the right shape either way round, but a higher level must widen the interval."""
    order = np.argsort(levels)
    widens_across = (np.diff(length[:, order], axis=1) > 0).any()
    if not widens_across and (np.diff(length[order], axis=0) > 0).all():
        raise InvalidForecast(
            "the intervals do not widen from column to column. Rows must be horizons and columns levels: "
            "transpose the limits"
        )
