"""The lengths of methods' intervals, compared in pairs."""

import itertools
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.special import ndtri

from coverlab.report.base import Report
from coverlab.report.ranking import Contest, rank, ratio
from coverlab.report.verdicts import setting_keys
from coverlab_workers.arrays import Ints
from coverlab_workers.judge import RISK


@dataclass(frozen=True)
class Lengths:
    """The size of some methods' intervals or regions, and its standard error: a row for each setting."""

    sizes: pd.DataFrame
    errors: pd.DataFrame
    independent_sources: bool

    @staticmethod
    def of(report: Report, rows: pd.DataFrame, methods: list[str]) -> "Lengths":
        sizes, errors = (
            rows.pivot(index=setting_keys(rows), columns="method", values=name).reindex(columns=methods)
            for name in (report.size, f"{report.size}_mcse")
        )
        return Lengths(sizes.astype(float), errors.astype(float), report.independent_sources)

    @cached_property
    def shared(self) -> Ints:
        """How many settings each pair of methods has."""
        known = self.sizes.notna().to_numpy(int)
        return known.T @ known

    def contests(self) -> list[Contest]:
        """Rank the methods, each pair on the settings that both have."""
        ratios = np.ones(self.shared.shape)
        for i, j in itertools.permutations(range(len(ratios)), 2):
            ratios[i, j] = self.ratio(i, j)
        return rank(ratios, self.shared)

    def ratio(self, i: int, j: int) -> float:
        """Give the geometric mean of one method's sizes over another's."""
        sizes = self.sizes.to_numpy()[:, [i, j]]
        sizes = sizes[~np.isnan(sizes).any(axis=1)]
        with np.errstate(all="ignore"):
            return float(np.exp(np.log(ratio(sizes[:, 0], sizes[:, 1])).sum() / len(sizes)))

    def is_sure(self, i: int, j: int) -> bool:
        """Say whether the one is shown to be larger, whatever the correlation within a condition."""
        sizes = self.sizes.iloc[:, [i, j]]
        relative = (self.errors.iloc[:, [i, j]] / sizes).fillna(np.inf)
        summed = relative[sizes.notna().all(axis=1)].sum(axis=1)
        error = summed.mean()
        if self.independent_sources:
            by_condition = summed.groupby([key for key in summed.index.names if key in ("source", "n")]).sum()
            error = np.sqrt((by_condition**2).sum()) / len(summed)
        pairs = self.sizes.shape[1] * (self.sizes.shape[1] - 1)
        return bool(np.log(self.ratio(i, j)) > -ndtri(RISK / pairs) * error)
