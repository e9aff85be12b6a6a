"""Regression on time, and classical decomposition."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from coverlab_workers.arrays import Floats
from coverlab_workers.data.history import History
from coverlab_workers.display import card
from coverlab_workers.errors import InputError, SeriesError
from coverlab_workers.methods.base import ModelMethod, warm_up_series
from coverlab_workers.methods.forecast import Forecast, require_inexact_fit, symmetric
from coverlab_workers.methods.regression_terms import Degree, RegressionMethod
from coverlab_workers.methods.series import require_usable
from coverlab_workers.models import means, seasons
from coverlab_workers.models.regression import RegressionFit, fit_regression


class Regression(RegressionMethod):
    """A polynomial trend, a season and regressors, with Student's limits. Without `ar` it takes gaps.

    Accounts for future shocks, taken to be normal, and for the error in the mean's coefficients and the variance.
    It takes the form of the mean, and any autoregression, to be the truth.

    Parameters
    ----------
    degree : int, default 1
        Of the trend. 0 is a constant.
    dummies : bool, optional
        A term for each season but the last, counting from the first value. By default it has them if there is a
        period, and no `harmonics`.
    harmonics : int, default 0
        How many sine and cosine pairs of the period.
    cycles : float or list of float, optional
        The lengths of further cycles, in time steps.
    regressors : str or list of str, optional
        Other variables, known over the horizon.
    ar : int, default 0
        The order of the errors' autoregression.
    period, transform, power, by_source, label
        As for `Sieve`.

    References
    ----------
    Pérez Cortez (2012), chapter 3.

    Examples
    --------
    >>> import coverlab as cl
    >>> fit = cl.methods.Regression().fit([3.1, 4.9, 6.9, 9.1])
    >>> {term: round(value, 6) for term, value in fit.coefficients.items()}
    {'constant': 1.0, 'trend': 2.0}
    """

    type = "regression"

    degree: Degree = 1
    dummies: bool | None = None
    ar: Annotated[int, Field(ge=0, le=30)] = 0

    def fit(self, series: Any, regressors: Any = None) -> RegressionFit:
        """The model behind `predict`, with its `coefficients`, `standard_errors`, `sigma` and `durbin_watson`."""
        method, history = self._prepare(series, 0, regressors)
        return method._fit(history, 0)

    def check(self, horizon: int, levels: Sequence[float]) -> None:
        super().check(horizon, levels)
        if self.dummies:
            self._require_period("`dummies`")
            if self.harmonics:
                raise InputError("`dummies` and `harmonics` both model the same season. Keep one of them.")

    def warm_up(self) -> None:
        Regression(ar=min(self.ar, 1)).predict(warm_up_series())

    def _min_length(self) -> int:
        return 3

    def _fit(self, history: History, horizon: int) -> RegressionFit:
        if self.ar:
            require_usable(history.values, 3)
        dummies = self._period if self.dummies or (self.dummies is None and not self.harmonics) else 1
        terms = means.columns(history.values.size + horizon, self.degree, self._cycles, history.regressors, dummies)
        return fit_regression(history.values, terms, horizon, self.ar)

    def _forecast(self, history: History, horizon: int, levels: Floats, rng: np.random.Generator) -> Forecast:
        fit = self._fit(history, horizon)
        require_inexact_fit(fit.residuals, history.values)
        details = {"sigma": fit.sigma, "durbin_watson": fit.durbin_watson, "durbin_watson_p": fit.durbin_watson_p}
        return symmetric(fit.point, fit.error, levels, fit.df, **details)


@dataclass(frozen=True)
class DecompositionFit:
    """`seasons` has an index for each, from that of the first value. `trend` is the regression of what they leave."""

    seasons: Floats
    trend: RegressionFit

    def _repr_html_(self) -> str:
        indices = {f"season {i}": x for i, x in enumerate(self.seasons, start=1)}
        return card("Decomposition", {}, {"index": indices}) + self.trend._repr_html_()


class Decomposition(ModelMethod):
    """Seasonal indices from a centred moving average, and a polynomial trend in what they leave.

    Accounts for future shocks, taken to be normal and independent, and for the error in the trend, the indices and
    the variance. It takes the form of the trend to be the truth.

    Parameters
    ----------
    seasonal : {"additive", "multiplicative"}
    degree : int, default 1
        Of the trend.
    period, transform, power, by_source, label
        As for `Sieve`. It needs a period.

    References
    ----------
    Pérez Cortez (2012), chapter 3.

    Examples
    --------
    >>> import coverlab as cl
    >>> cl.methods.Decomposition(period=2).fit([1, 4, 3, 6, 5, 8, 7, 10]).seasons
    array([-1.,  1.])
    """

    type = "decomposition"

    seasonal: Literal["additive", "multiplicative"] = "additive"
    degree: Degree = 1

    def fit(self, series: Any) -> DecompositionFit:
        """The model behind `predict`."""
        method, history = self._prepare(series)
        return method._fit(history.values, 0)

    def check(self, horizon: int, levels: Sequence[float]) -> None:
        self._require_period("a decomposition")

    def _min_length(self) -> int:
        return max(2 * self._period, self._period + self.degree + 2)

    def _fit(self, series: Floats, horizon: int) -> DecompositionFit:
        if (multiplicative := self.seasonal == "multiplicative") and series.min() <= 0:
            raise SeriesError("a multiplicative season needs positive values. Use an additive one")
        indices = seasons.indices(series, self._period, multiplicative)
        cycle = np.resize(indices, series.size)
        adjusted = series / cycle if multiplicative else series - cycle
        trend = fit_regression(adjusted, means.columns(series.size + horizon, self.degree, (), {}), horizon)
        return DecompositionFit(indices, trend)

    def _forecast(self, history: History, horizon: int, levels: Floats, rng: np.random.Generator) -> Forecast:
        n, spent = history.values.size, self._period - 1
        fit = self._fit(history.values, horizon)
        trend, index = fit.trend, np.resize(fit.seasons, n + horizon)[n:]
        require_inexact_fit(trend.residuals, history.values)
        # The indices come from the same values, less the cycle that the moving average loses.
        df, noise = trend.df - spent, spent / (n - spent)
        additive = self.seasonal == "additive"
        reach: Floats | float = 1.0
        if not additive:  # a relative error in an index grows with the trend
            past = history.values / np.resize(fit.seasons, n) - trend.residuals
            reach = trend.point**2 / np.mean(past**2)
        error = np.sqrt(trend.error**2 + noise * reach * trend.sigma**2) * math.sqrt(trend.df / (df + spent * noise))
        point = trend.point + index if additive else trend.point * index
        return symmetric(point, error if additive else error * index, levels, df, durbin_watson=trend.durbin_watson)
