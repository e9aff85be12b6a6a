"""Standard errors of means over forecasts whose horizons overlap, and whose series share their dates."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from coverlab.readers.forecasts import Forecasts
from coverlab.readers.forecasts.model import group_codes
from coverlab_workers.arrays import Ints
from coverlab_workers.engine.summaries import FEWEST_CLUSTERS, clustered_error

Rows = Ints | slice
# Fewer stretches of time that share no shock give no standard error. Student's quantiles allow for so few.
_FEWEST_STRETCHES = 3


class Mean(NamedTuple):
    """`clusters` less one are the degrees of freedom. The mean is at least as good as one of `fewest` trials."""

    size: int
    value: float
    error: float = np.nan
    clusters: float = np.nan
    fewest: float = 0.0


def split(found: Forecasts, columns: Sequence[str]) -> tuple[pd.DataFrame, Iterator[Rows]]:
    """The groups, and the forecasts of each."""
    codes, labels = found.groups(columns)
    order = (
        None
        if (codes[1:] >= codes[:-1]).all()
        else np.argsort(codes.astype(np.min_scalar_type(len(labels))), kind="stable")
    )
    ends = np.append(0, np.bincount(codes).cumsum()).tolist()
    spans = map(slice, ends, ends[1:])
    return labels, spans if order is None else (order[span] for span in spans)


class Clusters:
    """Some forecasts, gathered by origin. Where the origins are too few to tell anything, they are gathered by series.

    `basis` says which: "origins", "series", or "forecasts" if they have no times and are taken to be independent.
    """

    def __init__(self, found: Forecasts, rows: Rows) -> None:
        start, target, _ = found.clock
        size, self._span = found.observed[rows].size, 1
        self.basis, self._codes, self._count = "forecasts", np.arange(size), size
        if start is not None and target is not None:
            self._codes, starts = pd.factorize(start[rows], sort=True)
            last = starts.copy()
            np.maximum.at(last, self._codes, target[rows])
            # An origin shares shocks with each later one that comes before its last target.
            self._span = max(1, int((np.searchsorted(starts, last) - np.arange(starts.size)).max()))
            self.basis, self._count = "origins", starts.size
        self._series: tuple[Ints, int] | None = None
        if self.basis == "forecasts" or self.stretches < FEWEST_CLUSTERS:
            series = group_codes([found.keys[name].iloc[rows] for name in found.series], size)
            if series[1] >= FEWEST_CLUSTERS:
                self._series = series
                if self.basis == "forecasts" or self.stretches < _FEWEST_STRETCHES:
                    self.basis, (self._codes, self._count), self._span, self._series = "series", series, 1, None
        self._sizes = np.bincount(self._codes)

    @property
    def stretches(self) -> float:
        """How many clusters there are that share no shock."""
        return self._count / self._span

    def mean(self, values: np.ndarray, known: Any = None) -> Mean:
        """Of the values that are `known`, or else of all."""
        codes, values = (self._codes, values) if known is None else (self._codes[known], values[known])
        sizes = self._sizes if known is None else np.bincount(codes, minlength=self._count)
        if not values.size or not np.isfinite(total := (sums := np.bincount(codes, values, self._count)).sum()):
            return Mean(values.size, values.mean() if values.size else np.nan)
        mean = total / values.size
        deviations, count, span = (sums - mean * sizes) / values.size, np.count_nonzero(sizes), self._span
        variance = deviations @ deviations
        # Errors may stay alike for longer than their horizons overlap, as when volatility lasts.
        while self.basis == "origins" and FEWEST_CLUSTERS * (span + 1) <= count and span < 10 * self._span + 100:
            if not deviations[span:] @ deviations[:-span] > 2 * variance / np.sqrt(count):
                break
            span += 1
        error = float(clustered_error(deviations, np.array(count), span - 1, _FEWEST_STRETCHES))
        # Clusters of unequal size, and those that overlap, are worth fewer.
        clusters = values.size**2 / (sizes @ sizes.astype(float))
        overlap = max(error**2 / variance if variance > 0 else 1.0, span**0.75)
        if self._series:
            by_series = np.bincount(self._series[0] if known is None else self._series[0][known], values - mean)
            error = max(error, float(np.sqrt(by_series @ by_series)) / values.size)
        return Mean(values.size, mean, error, max(clusters / min(overlap, span), 2), clusters / span)
