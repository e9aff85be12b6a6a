"""The seasonal naive forecast."""

import numpy as np

from coverlab_workers.arrays import Floats
from coverlab_workers.data.history import History
from coverlab_workers.errors import no_forecast_errors
from coverlab_workers.methods.base import ModelMethod
from coverlab_workers.methods.forecast import Forecast, symmetric


class SeasonalNaive(ModelMethod):
    """The last cycle repeats, with the Gaussian limits of a seasonal random walk.

    Accounts for future shocks, taken to be normal and of the size of the past changes from cycle to cycle.

    Parameters
    ----------
    period : int, optional
        By default that of the dates or the process. With period 1 the last value repeats.
    transform : {"none", "log", "box-cox"}
    power : float, optional
        The Box-Cox power. By default it is chosen from the series.
    by_source : dict, optional
        In a study: other values of these parameters for some sources, as {source: {parameter: value}}.
    label : str, optional

    References
    ----------
    Hyndman and Athanasopoulos (2021).

    Examples
    --------
    >>> import coverlab as cl
    >>> cl.methods.SeasonalNaive(period=2).predict([1, 5, 2, 7, 3, 6], horizon=3).point
    array([3., 6., 3.])
    """

    type = "seasonal-naive"

    def _min_length(self) -> int:
        return self._period + 2

    def _forecast(self, history: History, horizon: int, levels: Floats, rng: np.random.Generator) -> Forecast:
        series = history.values
        period = self._period
        sigma = np.sqrt(np.mean(np.square(series[period:] - series[:-period])))
        if sigma == 0:
            raise no_forecast_errors("the series repeats exactly")
        cycles, season = np.divmod(np.arange(horizon), period)
        point = series[-period:][season]
        return symmetric(point, sigma * np.sqrt(cycles + 1), levels)
