"""The specification of a backtest."""

from typing import Literal

import numpy as np

from coverlab.studies.observed import Count, ObservedStudy
from coverlab_workers import limits
from coverlab_workers.data.panel import Panel
from coverlab_workers.engine.summaries import FEWEST_CLUSTERS, Design
from coverlab_workers.errors import InputError
from coverlab_workers.kinds.sources import Observed
from coverlab_workers.methods.stored import Stored


class BacktestStudy(ObservedStudy):
    """Every method on every series, from origins that step back from the end of the data.

    Parameters
    ----------
    name : str
    data : Data, dict, path, or pandas or xarray object
    methods : list
    horizons : int or list of int, default 1
        A single number H means 1 to H.
    levels : float or list of float, default 0.95
    origins : int, default 1
        The latest origin holds out the last H values.
    step : int, default 1
        Time steps between origins.
    window : int, optional
        How many values a method sees. By default all up to the origin.
    cluster : {"origin", "series"}, optional
        What is independent, for the standard errors. By default the series of a table that has at least
        eight, and otherwise the origins. Say "origin" if a table's series move together.
    threshold : float, optional
        Values above it are episodes. It adds the view `episode_results`.
    seed, time_limit, warnings, streams, common, depends, aims
        As for `CoverageStudy`.

    Examples
    --------
    >>> import coverlab as cl
    >>> study = cl.BacktestStudy(
    ...     name="elnino", data=cl.Data(example="elnino"), methods=[cl.methods.Sieve()],
    ...     horizons=12, origins=20, step=12,
    ... )
    """

    kind = "backtest"

    origins: Count = 1
    step: Count = 1
    cluster: Literal["origin", "series"] | None = None

    def _source(self, variable: str, panel: Panel, period: int) -> Observed:
        self._check_size(variable, panel)
        return Observed(variable, panel.key, period, self.step, self.window, neighbours=self.data._neighbours)

    def _stored(self, method: Stored, panel: Panel, source: Observed) -> Panel:
        from coverlab.kinds.backtest.stored import by_draw

        return by_draw(method, panel, source, self.origins, self.horizons, self.levels)

    def _design(self, panel: Panel, scores: tuple[str, ...]) -> Design:
        unrelated = panel.cells is None and len(panel.names) >= FEWEST_CLUSTERS
        cluster = self.cluster or ("series" if unrelated else "origin")
        return Design(scores, self.horizons, cluster, len(panel.names), self.origins, self.step)

    def _check_size(self, variable: str, panel: Panel) -> None:
        longest, horizon = int(np.diff(panel.offsets).max()), self.horizons[-1]
        fewest = self.window or 2
        most = (longest - horizon - fewest) // self.step + 1
        if self.origins > most:
            cure = f"Use origins = {most} or fewer." if most >= 1 else "Lower the horizon or the window."
            raise InputError(
                f"{variable} is too short: it has {longest} values, and {self.origins} origins with step "
                f"{self.step} and horizon {horizon} leave fewer than {fewest} to fit on. {cure}"
            )
        if (draws := len(panel.names) * self.origins) > limits.REPLICATES:
            raise InputError(
                f"series x origins is {draws:,}, and the limit is {limits.REPLICATES:,}. Use fewer origins."
            )
