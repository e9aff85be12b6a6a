"""Two methods of an experiment, compared on the replicates in which both gave an output."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from coverlab.results import masked
from coverlab.results.compare import Pair
from coverlab_workers.arrays import Floats
from coverlab_workers.engine.summaries import Totals
from coverlab_workers.engine.sums import Sum
from coverlab_workers.experiments import scores
from coverlab_workers.experiments.scores import Scoring, Term
from coverlab_workers.storage.rows import Rows

RELATIVE_PRECISION = "relative_precision"


class Difference(NamedTuple):
    target: str
    measure: str
    level: float | None
    difference: float
    mcse: float
    pairs: int


def differences(pair: Pair) -> list[Difference]:
    """Give the first method less the second, in each measure that is a mean."""
    scoring = Scoring.of(pair.scenario.definition)
    totals = Totals(0, 0)
    for _, batch in masked.batches(pair.first, pair.second):
        a, b = (dict(scoring.terms(rows)) for rows in batch)
        terms = ((term, a[term] - b[term]) for term in a if term in b and term.measure in scores.MEASURES)
        totals += Totals(0, 0, named=scores.summed(terms))
    return [Difference._make([*term, *scores.mean_of(sums)]) for term, sums in totals.named.items()]


def precisions(pair: Pair) -> list[Difference]:
    """Give by how many percent the first method is more precise (Morris, White and Crowther 2019, table 6)."""
    scoring = Scoring.of(pair.scenario.definition)
    totals = Totals(0, 0)
    for _, (a, b) in masked.batches(pair.first, pair.second):
        totals += Totals(0, 0, named=scores.summed(_shared_errors(scoring, a, b)))
    sums = totals.named
    return [
        _precision(target, *(sums[Term(target, part)] for part in ("first", "second", "difference")))
        for target in sorted({term.target for term in sums})
    ]


def _shared_errors(scoring: Scoring, a: Rows, b: Rows) -> Iterator[tuple[Term, Floats]]:
    """Where the truth is known, it is the errors whose spread counts, since the truth may differ by replicate."""
    for target in set(scores.targets_in(a)) & set(scores.targets_in(b)):
        outputs = [scoring.output(rows, target) for rows in (a, b)]
        first, second = (output.estimate - np.nan_to_num(output.truth) for output in outputs)
        is_unshared = np.isnan(first - second)
        yield Term(target, "first"), np.where(is_unshared, np.nan, first)
        yield Term(target, "second"), np.where(is_unshared, np.nan, second)
        yield Term(target, "difference"), first - second


def _precision(target: str, first: Sum, second: Sum, difference: Sum) -> Difference:
    a, b, between = (sums.standard_error() ** 2 for sums in (first, second, difference))
    if not (a > 0 and b > 0 and first.count > 2):
        return Difference(target, RELATIVE_PRECISION, None, math.nan, math.nan, first.count)
    correlation = (a + b - between) / (2 * math.sqrt(a) * math.sqrt(b))
    # The table divides by one replicate more. This is as Stata's simsum has it (White 2010).
    mcse = 200 * b / a * math.sqrt(max(0, 1 - correlation**2) / (first.count - 2))
    return Difference(target, RELATIVE_PRECISION, None, 100 * (b / a - 1), mcse, first.count)
