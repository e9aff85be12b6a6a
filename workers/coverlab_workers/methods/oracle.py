"""The control: limits from the true process."""

from collections.abc import Sequence

import numpy as np

from coverlab_workers.arrays import Floats
from coverlab_workers.data.history import History
from coverlab_workers.errors import InputError
from coverlab_workers.methods.base import Method, check_resamples
from coverlab_workers.methods.forecast import Forecast, sample_limits
from coverlab_workers.methods.inputs import Names
from coverlab_workers.methods.regions import Regions
from coverlab_workers.spec import Paths


class Oracle(Method):
    """Equal-tailed limits of futures of its own, drawn from the true process given the true past shocks.

    Accounts for future shocks, and nothing else is unknown to it. So it covers at the nominal level, and its
    interval score is the least that a method can expect (Gneiting and Raftery 2007). Its point forecast is
    the median. It runs in coverage studies only. For two series, its region is the ellipse of its futures.

    Parameters
    ----------
    resamples : int, default 3999
        How many futures it draws.
    regressors : str or list of str, optional
        The inputs of the process whose future it is told.
    label : str, optional

    Examples
    --------
    >>> import coverlab as cl
    >>> study = cl.CoverageStudy(
    ...     name="control", processes=[cl.processes.Arima(ar=[0.5])], methods=[cl.methods.Oracle()], n=[50]
    ... )
    """

    type = "oracle"
    needs_true_process = takes_regressors = True
    series_at_once = (1, 2)

    resamples: Paths = 3999
    regressors: Names = ()

    def check(self, horizon: int, levels: Sequence[float]) -> None:
        check_resamples(self.resamples, horizon, levels)

    def regions(self, history: History, horizon: int, levels: Floats, rng: np.random.Generator) -> Regions:
        return Regions.of_paths(self._paths(history, rng), levels)

    def _paths(self, history: History, rng: np.random.Generator) -> Floats:
        if history.future is None:
            raise InputError("the oracle needs the true process, so it runs in coverage studies only.")
        return history.future(self.resamples, rng)

    def forecast(self, history: History, horizon: int, levels: Floats, rng: np.random.Generator) -> Forecast:
        paths = self._paths(history, rng)
        # The median is the interval of level zero.
        lower, upper = sample_limits(paths.T, np.append(levels, 0.0))
        return Forecast(point=lower[:, -1], lower=lower[:, :-1], upper=upper[:, :-1], levels=levels, paths=paths)
