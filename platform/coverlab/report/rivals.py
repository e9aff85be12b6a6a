"""Methods that are compared in pairs by one measure, over the settings that both have."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.special import ndtri

from coverlab.report.ranking import Contest, rank, ratio
from coverlab_workers.arrays import Floats, Ints
from coverlab_workers.judge import RISK


@dataclass(frozen=True)
class Rivals:
    """The arrays are by setting, by method and by rival, with NaN where a pair lacks a setting.

    Attributes
    ----------
    contrasts
        How much worse the method is than the rival: the logarithm of a ratio, or else a difference.
    errors
        Their standard errors, or bounds on those.
    clusters
        For each setting, a number that it shares with those that it may depend on.
    """

    methods: list[str]
    contrasts: Floats
    errors: Floats
    clusters: Ints

    @staticmethod
    def of_sizes(sizes: pd.DataFrame, errors: pd.DataFrame, clusters: Ints) -> "Rivals":
        """Compare means with a column for each method. The errors hold whatever the correlation of two methods."""
        values = sizes.to_numpy(float)
        with np.errstate(all="ignore"):
            contrasts = np.log(ratio(values[:, :, None], values[:, None, :]))
            relative = np.nan_to_num(errors.to_numpy(float) / values, nan=np.inf, posinf=np.inf)
        return Rivals(sizes.columns.tolist(), contrasts, relative[:, :, None] + relative[:, None, :], clusters)

    def among(self, methods: list[str]) -> "Rivals":
        """Keep only those methods."""
        kept = [self.methods.index(method) for method in methods]
        pairs = np.ix_(range(len(self.clusters)), kept, kept)
        return replace(self, methods=methods, contrasts=self.contrasts[pairs], errors=self.errors[pairs])

    @cached_property
    def shared(self) -> Ints:
        """How many settings each pair of methods has."""
        return np.count_nonzero(~np.isnan(self.contrasts), axis=0)

    @cached_property
    def mean_contrasts(self) -> Floats:
        with np.errstate(all="ignore"):
            return np.nansum(self.contrasts, axis=0) / self.shared

    @cached_property
    def ratios(self) -> Floats:
        """The geometric mean of each method's measure over each rival's."""
        return np.exp(self.mean_contrasts)

    def contests(self) -> list[Contest]:
        """Rank the methods, each pair on the settings that both have."""
        return rank(self.ratios, self.shared)

    def settings(self, members: list[int]) -> int:
        """Count the settings that any of those methods has."""
        return int((~np.isnan(self.contrasts[:, members, members])).any(axis=1).sum())

    def is_sure(self, i: int, j: int) -> bool:
        """Say whether the one is shown to be worse on average."""
        known = ~np.isnan(self.contrasts[:, i, j])
        by_cluster = np.bincount(self.clusters[known], self.errors[known, i, j])
        error = np.sqrt(np.square(by_cluster).sum()) / self.shared[i, j]
        pairs = len(self.methods) * (len(self.methods) - 1)
        return bool(self.mean_contrasts[i, j] > -ndtri(RISK / pairs) * error)

    def losses(self, i: int, j: int) -> int:
        """Count the settings in which the one is shown to be worse."""
        quantile = -ndtri(RISK / (len(self.clusters) * len(self.methods) * (len(self.methods) - 1)))
        return int(np.count_nonzero(self.contrasts[:, i, j] > quantile * self.errors[:, i, j]))
