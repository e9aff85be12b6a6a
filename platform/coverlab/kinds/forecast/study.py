"""The specification of a forecast study."""

import numpy as np

from coverlab.studies.observed import ObservedStudy
from coverlab_workers.data.panel import Panel
from coverlab_workers.engine.summaries import Design
from coverlab_workers.errors import InputError
from coverlab_workers.kinds.sources import Observed


class ForecastStudy(ObservedStudy):
    """Every method's intervals for every series or cell, from the end of its data.

    Parameters
    ----------
    name : str
    data : Data, dict, path, or pandas or xarray object
    methods : list
    horizons : int or list of int, default 1
        A single number H means 1 to H.
    levels : float or list of float, default 0.95
    window : int, optional
        How many of the last values a method sees. By default all.
    threshold : float, optional
        The view `forecasts` then has the `probability` of a value above it.
    seed, time_limit, warnings, streams, common, depends, aims
        As for `CoverageStudy`.

    Examples
    --------
    >>> import coverlab as cl
    >>> study = cl.ForecastStudy(name="next", data=cl.Data(example="elnino"), methods=["sieve"], horizons=12)
    """

    kind = "forecast"

    def _source(self, variable: str, panel: Panel, period: int) -> Observed:
        if (longest := int(np.diff(panel.offsets).max())) < (self.window or 0):
            raise InputError(f"{variable} is too short: it has {longest} values. Lower the window to that.")
        return Observed(variable, panel.key, period, 1, self.window, held_out=False, neighbours=self.data._neighbours)

    def _design(self, panel: Panel, scores: tuple[str, ...]) -> Design:
        return Design(scores, self.horizons, "series", len(panel.names))
