"""Linear trends, with intervals that allow for autocorrelation."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from coverlab_workers.arrays import Floats
from coverlab_workers.data.grids import Times
from coverlab_workers.data.timeaxis import TimeAxis
from coverlab_workers.errors import InputError
from coverlab_workers.experiments.outputs import Estimate
from coverlab_workers.steps.base import Tile
from coverlab_workers.steps.fitting import LinearFit
from coverlab_workers.steps.nodes import Node
from coverlab_workers.steps.regress_out import RegressOut
from coverlab_workers.steps.seasons import Anomaly
from coverlab_workers.steps.terms import (
    Shifts,
    advice_on_anomalies,
    dates_or_numbers,
    shift_advice,
    shift_starts,
    shift_terms,
    trend_term,
)
from coverlab_workers.steps.variables import Effect, Variable

MEASURES = ("trend", "lower", "upper", "p_value")


class Trend(LinearFit):
    """Each cell's least-squares `trend` a decade, with its `lower` and `upper` limit, `p_value` and `significant`.

    `significant` is 1 for the cells that the procedure of Benjamini and Hochberg selects over the whole map, at a false
    discovery rate of 1 - `level`.

    Parameters
    ----------
    level : float, default 0.95
    interval : {"sieve", "effective-size", "least-squares"}
        A studentised autoregressive bootstrap; the effective sample size of Santer et al. (2000); or the usual
        interval, which is too short wherever the series is autocorrelated.
    resamples : int, default 999
        For the sieve.
    shifts : list of str, optional
        Dates from which the level may differ, as after a change of instrument: ["1998-06"]. They are fitted together
        with the trend. `Regression` also gives their sizes.

    References
    ----------
    Bühlmann, P. (1997). Sieve bootstrap for time series. Bernoulli 3, 123-148. Santer, B. D. et al. (2000). Statistical
    significance of trends and trend differences in layer-average atmospheric temperature time series. Journal of
    Geophysical Research 105, 7337-7356. Wilks, D. S. (2016). "The stippling shows statistically significant grid
    points". Bulletin of the American Meteorological Society 97, 2263-2273.

    Examples
    --------
    >>> import coverlab as cl
    >>> round(cl.steps.Trend(level=0.9).estimate([1, 3, 2, 5, 4, 6, 8, 7]).estimate, 2)
    0.93
    """

    type = "trend"
    noun = "trend"

    shifts: Shifts = ()

    def identity(self) -> dict[str, Any]:
        """The effective size has had a correction that the other intervals did not need."""
        return super().identity() | {"algorithm": self.algorithm + (self.interval == "effective-size")}

    def describe(self, given: Variable) -> Variable:
        shift_starts(given.calendar_times(), self.shifts)  # raises an error if one does not fit the times
        self._require_enough_times(given)
        return given.as_measures(MEASURES)

    def effects(self, variable: Variable) -> tuple[Effect, ...]:
        trend, lower, upper, p_value = MEASURES
        return (Effect(trend, lower, upper, p_value, "significant", "trend", self.level, self.interval, is_slope=True),)

    def advice(self, given: Node) -> list[str]:
        shifts = shift_advice(given.variable.calendar_times(), self.shifts)
        anomalies = advice_on_anomalies(given.variable, self.shifts)
        return [*super().advice(given), *shifts, *anomalies, *RegressOut.advice_for_a_trend(given)]

    def estimate(self, values: ArrayLike, *, monthly: bool = False, rng: np.random.Generator | None = None) -> Estimate:
        """Estimate the trend a step of one evenly spaced series with NaN for gaps, as a method of an experiment.

        If it is `monthly`, the trend is that of its anomalies. For `shifts`, its values are months from January 1970.
        """
        series = np.array(values, float)
        if series.ndim != 1 or np.isinf(series).any() or np.isnan(series).all():
            raise InputError("values must be one series of finite numbers, with NaN for gaps.")
        variable = Variable("series", None, "series", Times(TimeAxis("month", 0, 1), 0, series.size))
        tile = Tile.of_series(variable, series, int(rng.integers(2**62)) if rng else 0)
        if monthly:
            tile = replace(tile, variable=Anomaly().describe(variable), values=Anomaly().apply(tile))
        trend, lower, upper, p_value = self.apply(tile)[0].tolist()
        return Estimate(trend / 120, lower=lower / 120, upper=upper / 120, p_value=p_value)

    def apply(self, tile: Tile) -> Floats:
        times = dates_or_numbers(tile.variable)
        terms = [trend_term(times), *shift_terms(times, self.shifts)]
        return self._estimate(tile, terms, wanted=1).measures[:, 0]

    @property
    def _term_count(self) -> int:
        return 1 + len(self.shifts)

    @property
    def _subject(self) -> str:
        if not self.shifts:
            return "a trend"
        return "a trend with a shift" if len(self.shifts) == 1 else f"a trend with {len(self.shifts)} shifts"
