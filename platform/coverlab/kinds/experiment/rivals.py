"""All pairs of an experiment's methods, each on the replicates in which both gave an output."""

import itertools
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from coverlab.report.ranking import ratio
from coverlab.report.rivals import Rivals
from coverlab.report.scored import ScoredReport
from coverlab.results.masked import Replicates
from coverlab_workers.arrays import Floats
from coverlab_workers.experiments.scores import Scoring, Term

# Of each condition. More would change no ranking that matters, and a report would have to read the whole store.
MOST_REPLICATES = 100_000
_VALUES_PER_BATCH = 1_000_000


@dataclass
class _PairSums:
    """Sums over the replicates that a row's method shares with a column's. `totals` and `squares` are the row's."""

    counts: Floats
    totals: Floats
    squares: Floats
    products: Floats

    def add(self, values: Floats) -> None:
        """Take in some replicates, with a column for each method and NaN for what is missing."""
        present = 1.0 - np.isnan(values)
        values = np.nan_to_num(values)
        self.counts += present.T @ present
        self.totals += values.T @ present
        self.squares += np.square(values).T @ present
        self.products += values.T @ values

    def log_ratios(self) -> tuple[Floats, Floats]:
        """Give the logarithms of the ratios of the means, and their standard errors by the delta method."""
        means = self.totals / self.counts
        spread = self.squares / means**2 + self.squares.T / means.T**2 - 2 * self.products / (means * means.T)
        return self._if_shared(np.log(ratio(means, means.T)), spread / self.counts)

    def shortfalls(self) -> tuple[Floats, Floats]:
        """Give the column's mean less the row's, and its standard error."""
        differences = (self.totals.T - self.totals) / self.counts
        variances = (self.squares + self.squares.T - 2 * self.products) / self.counts - differences**2
        return self._if_shared(differences, variances)

    def _if_shared(self, contrasts: Floats, variances: Floats) -> tuple[Floats, Floats]:
        errors = np.sqrt(np.maximum(variances, 0) / (self.counts - 1))
        # What is left of two equal methods after rounding must not pass for a clear difference.
        return np.where(self.counts > 1, contrasts, np.nan), np.nan_to_num(errors, nan=np.inf, posinf=np.inf) + 1e-9


def on_shared_replicates(report: ScoredReport, wanted: Mapping[str, pd.DataFrame]) -> dict[str, Rivals]:
    """Compare the methods by each measure, in the settings of its rows. A higher rejection rate is better."""
    methods = list(report.types)
    terms: defaultdict[str, set[Term]] = defaultdict(set)
    for measure, rows in wanted.items():
        for row in rows.itertuples():
            terms[row.source].add(Term(row.target, measure, None if measure == "mse" else row.level))
    scenarios = sorted((row for row in report.scenarios.values() if row.source in terms), key=lambda row: row.source)
    opened = zip(scenarios, report.results.recorded(scenarios), strict=True)
    compared = defaultdict(list)
    with np.errstate(all="ignore"):
        for number, (source, group) in enumerate(itertools.groupby(opened, lambda both: both[0].source)):
            members = list(group)
            columns = {methods.index(row.method): replicates for row, replicates in members if replicates.arrays}
            scoring = Scoring.of(members[0][0].definition)
            for term, sums in _summed(scoring, columns, len(methods), sorted(terms[source], key=str)).items():
                contrasts = sums.shortfalls() if term.measure == "rejection_rate" else sums.log_ratios()
                compared[term.measure].append((*contrasts, number if report.independent_sources else 0))
    return {measure: Rivals(methods, *map(np.array, zip(*rows, strict=True))) for measure, rows in compared.items()}


def _summed(scoring: Scoring, columns: dict[int, Replicates], methods: int, terms: list[Term]) -> dict[Term, _PairSums]:
    """Add up the terms of one source. `columns` has each method's replicates, by its number."""
    sums = {term: _PairSums(*np.zeros((4, methods, methods))) for term in terms}
    count = min(MOST_REPLICATES, max((replicates.replicates for replicates in columns.values()), default=0))
    size = max(1, _VALUES_PER_BATCH // (methods * len(terms)))
    for first in range(0, count, size):
        last = min(first + size, count)
        values = {term: np.full((last - first, methods), np.nan) for term in terms}
        for column, replicates in columns.items():
            stop = min(last, replicates.replicates)  # it may have stopped sooner, at a precision
            for term, part in scoring.terms(replicates.read(first, stop)) if first < stop else ():
                if term in values:
                    values[term][: stop - first, column] = part
        for term, matrix in values.items():
            sums[term].add(matrix)
    return sums
