"""Comparing models on the forecasts that they share."""

import itertools
from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.special import stdtr

from coverlab.audits import scores
from coverlab.audits.standard_errors import Clusters, split
from coverlab.readers.forecasts import Forecasts
from coverlab.readers.forecasts.model import count_distinct, group_codes
from coverlab_workers.arrays import Floats, Ints

COLUMNS = ["measure", "level", "pairs", "ratio", "difference", "mcse", "statistic", "p_value"]


class Pairs:
    """Two forecasts are a pair if they are of the same series, time and horizon, and met the same value."""

    def __init__(self, found: Forecasts) -> None:
        self._found, keys = found, found.keys
        models = keys["model"].array.codes
        # Teams may date the forecasts of one round a day apart.
        for origin in ([], [found.origin]) if found.time and found.horizon else ([found.origin],):
            columns = [keys[name] for name in (*found.series, found.time, found.horizon, *origin) if name]
            self._units, self._count = group_codes(columns, len(found))
            if count_distinct(self._units * (int(models.max()) + 1) + models) == len(found):
                break
        labels, groups = split(found, ["model"])
        self.rows = {name: np.arange(len(found))[rows] for name, rows in zip(labels["model"], groups, strict=True)}

    def of(self, a: str, b: str) -> tuple[Ints, Ints]:
        place = np.full(self._count, -1)
        place[self._units[self.rows[b]]] = self.rows[b]
        second = place[self._units[first := self.rows[a]]]
        alike = (second >= 0) & np.isclose(self._found.observed[first], self._found.observed[second], 1e-6, 0)
        return first[alike], second[alike]

    @cached_property
    def _wis(self) -> Floats:
        return scores.wis(self._found.probabilities, self._found.quantiles, self._found.observed)

    @cached_property
    def _patterns(self) -> Ints:
        """The same for forecasts that have the same quantiles."""
        weights = np.random.default_rng(0).integers(2**62, size=self._found.probabilities.size)
        return sum(
            (weight * np.isnan(row) for weight, row in zip(weights, self._found.quantiles, strict=True)),
            np.zeros(1, int),
        )

    def wis(self, first: Ints, second: Ints) -> Floats:
        """A row for each of the two, over the quantiles that both have. A score depends on which those are."""
        found, both = self._found, self._wis[[first, second]]
        if (unlike := self._patterns[first] != self._patterns[second]).any():
            one, other = found.quantiles[:, first[unlike]], found.quantiles[:, second[unlike]]
            for row, own in zip(both, (one, other), strict=True):
                shared = np.where(np.isnan(one) | np.isnan(other), np.nan, own)
                row[unlike] = scores.wis(found.probabilities, shared, found.observed[first[unlike]])
        return both

    def _measures(self, first: Ints, second: Ints) -> Iterator[tuple[str, float, Floats]]:
        found, observed, pair = self._found, self._found.observed[first], np.array([first, second])
        if found.samples is not None:
            yield "crps", np.nan, np.array([scores.crps(found.samples[:, each], observed) for each in pair])
        for level, low, high in (each for each in found.intervals if each.side == "both"):
            lower, upper = found.quantiles[low][pair], found.quantiles[high][pair]
            missed = np.maximum(lower - observed, 0) + np.maximum(observed - upper, 0)
            yield "interval_score", level, upper - lower + 2 / (1 - level) * missed

    def compare(self, a: str, b: str, by: Sequence[str], *, only_wis: bool = False) -> pd.DataFrame:
        """The test of Diebold and Mariano (1995), as corrected by Harvey, Leybourne and Newbold (1997)."""
        first, second = self.of(a, b)
        if not first.size:
            return pd.DataFrame(columns=[*by, *COLUMNS])
        codes, labels = self._found.groups(by)
        order = np.argsort(codes[first], kind="stable")
        rows, which = [], []
        for part in np.split(order, np.flatnonzero(np.diff(codes[first][order])) + 1):
            pair, clusters = (first[part], second[part]), Clusters(self._found, first[part])
            for measure, level, both in [
                ("wis", np.nan, self.wis(*pair)),
                *(() if only_wis else self._measures(*pair)),
            ]:
                if (known := ~np.isnan(both).any(axis=0)).any():
                    with np.errstate(all="ignore"):
                        mean, ratio = clusters.mean(both[0] - both[1], known), np.divide(*both[:, known].mean(axis=1))
                        statistic = np.divide(mean.value, mean.error)
                    p_value = 2 * stdtr(mean.clusters - 1, -abs(statistic))
                    rows.append((measure, level, mean.size, ratio, mean.value, mean.error, statistic, p_value))
                    which.append(codes[pair[0][0]])
        return pd.concat([scores.plain(labels.iloc[which]), pd.DataFrame(rows, columns=COLUMNS)], axis=1)

    def relative_skill(self, by: Sequence[str]) -> pd.DataFrame:
        """The geometric mean of a model's ratios of mean scores to each model, itself too (Cramer and others 2022)."""
        codes, labels = self._found.groups(by)
        models = list(self.rows)
        logs, counts = np.zeros((2, len(models), len(labels)))
        for (i, a), (j, b) in itertools.combinations(enumerate(models), 2):
            first, second = self.of(a, b)
            known = ~np.isnan(both := self.wis(first, second)).any(axis=0)
            with np.errstate(all="ignore"):
                ratio = np.log(np.divide(*(np.bincount(codes[first[known]], x[known], len(labels)) for x in both)))
            shared = np.isfinite(ratio)
            logs[i, shared] += ratio[shared]
            logs[j, shared] -= ratio[shared]
            counts[[i, j]] += shared
        table = scores.plain(labels.iloc[np.tile(np.arange(len(labels)), len(models))])
        skill = np.where(counts > 0, np.exp(logs / (counts + 1)), np.nan).ravel()
        return table.assign(model=np.repeat(np.array(models, object), len(labels)), relative_skill=skill)
