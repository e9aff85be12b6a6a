"""Summaries that merge as blocks arrive, and the standard errors that follow from them."""

import functools
import math
import operator
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from coverlab_workers.arrays import Floats, Ints
from coverlab_workers.engine.sums import Sum, Sums
from coverlab_workers.storage.rows import FAILED, SCORED, STATUS, Rows

# With fewer clusters that do not overlap, a standard error would itself be wrong by a quarter or more.
FEWEST_CLUSTERS = 8
# Past this, neighbours are pooled, which keeps the memory fixed and the standard error valid.
_MAX_CLUSTERS = 2048
# Episodes are long, so even origins that are many horizons apart can share one.
_MAX_CLUSTERS_WITH_EPISODES = 64
_VALUES_AT_ONCE = 50_000


@dataclass(frozen=True)
class Totals:
    """What some replicates add up to.

    `clusters` is by cluster, horizon, level and score. A backtest also has `by_series`, by series, level and
    score; and `outcomes`, the shares of each series' draws that were scored and that failed. Scores that are not known
    in advance are `named`.
    """

    draws: int
    failures: int
    clusters: Sums | None = None
    by_series: Sums | None = None
    outcomes: Sums | None = None
    named: dict[Any, Sum] = field(default_factory=dict)

    def __add__(self, other: "Totals") -> "Totals":
        return Totals(
            self.draws + other.draws,
            self.failures + other.failures,
            self.clusters and other.clusters and self.clusters + other.clusters,
            self.by_series and other.by_series and self.by_series + other.by_series,
            self.outcomes and other.outcomes and self.outcomes + other.outcomes,
            self.named | {key: self.named[key] + x if key in self.named else x for key, x in other.named.items()},
        )


@dataclass(frozen=True)
class Design:
    """Which scores to summarise, and which replicates are independent of which.

    In a backtest, replicate r is series `r % series` at origin `r // series`, and origins lie `step` apart.
    `empty` of the series are cells with no data at all. They keep their numbers, and are left out of the results.
    A scenario may read the replicates of those that have a lower `depth`, and so waits for them.
    """

    scores: tuple[str, ...] = ()
    horizons: tuple[int, ...] = ()
    cluster: Literal["replicate", "origin", "series"] = "replicate"
    series: int = 1
    origins: int = 1
    step: int = 1
    empty: int = 0
    depth: int = 0

    def totals(self, first: int, rows: Rows) -> Totals:
        """Sum up `rows`, which hold the replicates from `first` on."""
        if not self.scores:
            return Totals(len(rows[STATUS]), int((rows[STATUS] == FAILED).sum()))
        size = max(1, _VALUES_AT_ONCE // (rows[self.scores[0]][0].size * len(self.scores)))
        slabs = (
            self._totals(first + i, {name: values[i : i + size] for name, values in rows.items()})
            for i in range(0, len(rows[STATUS]), size)
        )
        return functools.reduce(operator.add, slabs)

    def _totals(self, first: int, rows: Rows) -> Totals:
        values = np.full((*rows[self.scores[0]].shape, len(self.scores)), np.nan)
        for k, name in enumerate(self.scores):
            if name in rows:  # one that has no level is repeated for each
                values[..., k] = rows[name] if rows[name].ndim == values.ndim - 1 else rows[name][..., None]
        draws = len(values)
        failed = rows[STATUS] == FAILED
        if self.cluster == "replicate":
            return Totals(draws, int(failed.sum()), Sums.of(values, np.zeros(draws, np.int64), squares=True))
        origin, series = np.divmod(first + np.arange(draws), self.series)
        clusters = (origin if self.cluster == "origin" else series) // self._pooled
        scored = (rows[STATUS] == SCORED) & ~np.isnan(values[..., self.counted]).all(axis=(1, 2, 3))
        return Totals(
            draws,
            int(failed.sum()),
            Sums.of(values, clusters),
            Sums.of(values.reshape(-1, *values.shape[2:]), series.repeat(values.shape[1])),
            # Sums count what is not NaN, so their counts are the numbers of draws scored and failed.
            Sums.of(np.where(np.column_stack([scored, failed]), 0.0, np.nan), series),
        )

    def estimates(self, totals: Totals) -> tuple[Ints, Floats, Floats]:
        """Give the count, mean and standard error of each score, by horizon and level. NaN stands for unknown."""
        sums = totals.clusters
        assert sums is not None
        counts = sums.counts.sum(axis=0)
        mean = sums.mean()
        if self.cluster == "replicate":
            return counts, mean, sums.standard_error()
        deviations = np.zeros((int(sums.groups[-1]) + 1, *mean.shape))
        deviations[sums.groups] = np.nan_to_num(sums.counts * (sums.means() - mean) / np.maximum(counts, 1))
        clusters = (sums.counts > 0).sum(axis=0)
        errors = [
            clustered_error(deviations[:, h], clusters[h], self._overlap(horizon))
            for h, horizon in enumerate(self.horizons)
        ]
        return counts, mean, np.array(errors)

    def clusters(self, draws: int, horizon: int) -> int:
        """Say about how many independent clusters that many scored draws make."""
        if self.cluster == "replicate":
            return draws
        series = self.series - self.empty
        units = min(series, draws) if self.cluster == "series" else min(self.origins, math.ceil(draws / series))
        return math.ceil(units / self._pooled) // (self._overlap(horizon) + 1)

    @property
    def counted(self) -> list[int]:
        """The scores that show whether a value was scored: its coverage, or the Brier score if it had no limits."""
        return [0, self.scores.index("brier")] if "brier" in self.scores else [0]

    @property
    def _pooled(self) -> int:
        if self.cluster == "series":
            return math.ceil(self.series / _MAX_CLUSTERS)
        return math.ceil(self.origins / (_MAX_CLUSTERS_WITH_EPISODES if "brier" in self.scores else _MAX_CLUSTERS))

    def _overlap(self, horizon: int) -> int:
        """Count the later clusters whose forecast errors share a shock with a cluster's own."""
        return math.ceil((math.ceil(horizon / self.step) - 1) / self._pooled) if self.cluster == "origin" else 0


def clustered_error(deviations: Floats, clusters: Ints, overlap: int, fewest: int = FEWEST_CLUSTERS) -> Floats:
    """Estimate the standard error from each cluster's share of the mean's error (Hansen and Hodrick 1980).

    The small-sample factor is that of Harvey, Leybourne and Newbold (1997), and is G / (G - 1) where nothing
    overlaps. Overlap is never allowed to lower the error, which also keeps the variance positive.
    """
    span = overlap + 1
    enough = clusters >= fewest * span
    if not enough.any():
        return np.full(clusters.shape, np.nan)
    variance = np.square(deviations).sum(axis=0)
    covariance = sum((deviations[lag:] * deviations[:-lag]).sum(axis=0) for lag in range(1, span))
    g = np.where(enough, clusters, np.nan)
    return np.sqrt((variance + 2 * np.maximum(covariance, 0)) * g / (g + 1 - 2 * span + span * (span - 1) / g))
