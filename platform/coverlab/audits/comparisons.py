"""Comparing models on the forecasts that they share."""

import itertools
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import stdtr

from coverlab.audits import scores
from coverlab.audits.standard_errors import Clusters, split
from coverlab.readers.forecasts import Forecasts
from coverlab.readers.forecasts.model import count_distinct, group_codes
from coverlab.report.ranking import ratio
from coverlab_workers import judge
from coverlab_workers.arrays import Bools, Floats, Ints


class _Difference(NamedTuple):
    pairs: int
    ratio: float
    difference: float
    mcse: float
    statistic: float
    p_value: float


COLUMNS = ["measure", "level", *_Difference._fields]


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
        self.models = list(self.rows)

    def of(self, a: str, b: str) -> tuple[Ints, Ints]:
        place = np.full(self._count, -1)
        place[self._units[self.rows[b]]] = self.rows[b]
        second = place[self._units[first := self.rows[a]]]
        alike = (second >= 0) & np.isclose(self._found.observed[first], self._found.observed[second], 1e-6, 0)
        return first[alike], second[alike]

    def all(self) -> Iterator[tuple[int, int, Ints, Ints]]:
        """Give the numbers of every two models that share forecasts, and their pairs."""
        for (i, a), (j, b) in itertools.combinations(enumerate(self.models), 2):
            first, second = self.of(a, b)
            if first.size:
                yield i, j, first, second

    def count(self, rows: Ints) -> int:
        """Count the different things that those forecasts are of."""
        return count_distinct(self._units[rows])

    def share_a_limit(self, first: Ints, second: Ints) -> Bools:
        """Say which pairs share a quantile other than the median, which alone says nothing of their intervals."""
        return (self._limits.take(first, axis=1) & self._limits.take(second, axis=1)).any(axis=0)

    @cached_property
    def _limits(self) -> np.ndarray:
        """A bit for each quantile but the median, which is set if the forecast has it."""
        return np.packbits(~np.isnan(self._found.quantiles)[self._found.probabilities != 0.5], axis=0)

    @cached_property
    def _wis(self) -> Floats:
        return judge.weighted_interval_score(self._found.probabilities, self._found.quantiles, self._found.observed)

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
                row[unlike] = judge.weighted_interval_score(found.probabilities, shared, found.observed[first[unlike]])
        return both

    def _measures(self, first: Ints, second: Ints) -> Iterator[tuple[str, float, Floats]]:
        found, observed, pair = self._found, self._found.observed[first], np.array([first, second])
        if found.samples is not None:
            yield "crps", np.nan, np.array([judge.crps(found.samples[:, each], observed) for each in pair])
        for level, low, high in (each for each in found.intervals if each.side == "both"):
            lower, upper = found.quantiles[low][pair], found.quantiles[high][pair]
            distance = judge.distance_outside(lower, upper, observed)
            yield "interval_score", level, judge.interval_score(upper - lower, distance, level)

    def compare(self, a: str, b: str, by: Sequence[str], *, only_wis: bool = False) -> pd.DataFrame:
        """Test the difference between two models in each group and measure."""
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
                    rows.append((measure, level, *_difference(clusters, both, known)))
                    which.append(codes[pair[0][0]])
        return pd.concat([scores.plain(labels.iloc[which]), pd.DataFrame(rows, columns=COLUMNS)], axis=1)

    def p_value(self, first: Ints, second: Ints) -> float:
        """Test the difference in the weighted interval score of those pairs."""
        return _difference(Clusters(self._found, first), self.wis(first, second), np.ones(first.size, bool)).p_value

    def skill(self, by: Sequence[str], baseline: str | None) -> pd.DataFrame:
        """Give each model's `relative_skill` in each group, and its `baseline_ratio` if there is a baseline.

        The skill is the geometric mean of its ratios of mean scores to each model, itself too (Cramer and others 2022).
        With a baseline, it is divided by the baseline's.
        """
        codes, labels = self._found.groups(by)
        logs, counts, endless = np.zeros((3, len(self.models), len(labels)))
        beside = np.full(logs.shape, np.nan)
        for i, j, first, second in self.all():
            both = self.wis(first, second)
            known = ~np.isnan(both).any(axis=0)
            groups = codes[first[known]]
            totals = [np.bincount(groups, each[known], len(labels)) for each in both]
            has_met = np.bincount(groups, minlength=len(labels)) > 0
            for one, other, ratios in ((i, j, ratio(*totals)), (j, i, ratio(*totals[::-1]))):
                # One perfect score would make every other skill infinite, so it counts only where nothing else does.
                is_finite = has_met & (ratios > 0) & (ratios < np.inf)
                logs[one, is_finite] += np.log(ratios[is_finite])
                counts[one] += is_finite
                endless[one] += np.where(is_finite, 0, np.sign(ratios - 1))
                if self.models[other] == baseline:
                    beside[one, has_met] = ratios[has_met]
        skill = np.select([counts > 0, endless > 0, endless < 0], [np.exp(logs / (counts + 1)), np.inf, 0], np.nan)
        table = scores.plain(labels.iloc[np.tile(np.arange(len(labels)), len(self.models))])
        table["model"] = np.repeat(np.array(self.models, object), len(labels))
        if baseline is None:
            return table.assign(relative_skill=skill.ravel())
        number = self.models.index(baseline)
        beside[number, codes[self.rows[baseline]]] = 1
        skill = np.where(np.isnan(beside), np.nan, ratio(skill, skill[number]))
        return table.assign(relative_skill=skill.ravel(), baseline_ratio=beside.ravel())


def _difference(clusters: Clusters, both: Floats, known: Any) -> _Difference:
    """Do the test of Diebold and Mariano (1995), as corrected by Harvey, Leybourne and Newbold (1997)."""
    with np.errstate(all="ignore"):
        mean = clusters.mean(both[0] - both[1], known)
        statistic = np.divide(mean.value, mean.error)
    p_value = 2 * stdtr(mean.clusters - 1, -abs(statistic))
    of_means = float(ratio(*both[:, known].mean(axis=1)))
    return _Difference(mean.size, of_means, mean.value, mean.error, statistic, p_value)
