"""Tests of one series' sequence of misses: their rate (Kupiec 1995), and whether they cluster (Christoffersen 1998)."""

import numpy as np
import pandas as pd
from scipy.special import chdtrc, xlogy

from coverlab.audits import scores
from coverlab.readers.forecasts import Forecasts
from coverlab.readers.forecasts.model import limits
from coverlab_workers.arrays import Floats
from coverlab_workers.errors import note

_FEWEST = 10
# Each with its degrees of freedom.
_TESTS = {"kupiec": 1, "independence": 1, "christoffersen": 2}


def tests(found: Forecasts) -> pd.DataFrame:
    """They assume that no two forecasts of a sequence overlap, so the sequences that do have no row."""
    series = [name for name in found.series if name != "row"]
    codes, labels = found.groups(["model", *series, *filter(None, [found.horizon])])
    start, target, _ = found.clock
    order = np.argsort(codes, kind="stable") if target is None else np.lexsort([target, codes])
    applies = np.bincount(codes) >= _FEWEST
    if start is not None and target is not None:
        later, earlier = order[1:], order[:-1]
        applies[codes[later[(codes[later] == codes[earlier]) & (start[later] < target[earlier])]]] = False
    if left := np.count_nonzero(~applies):
        note(
            f"the tests of Kupiec and Christoffersen need {_FEWEST} forecasts of one series that do not overlap, so "
            f"they do not apply to {left:,} of the {applies.size:,} sequences."
        )
    tables = []
    for interval in found.intervals:
        lower, upper = limits(found.quantiles, interval)
        rows = order[(applies[codes] & ~np.isnan(lower) & ~np.isnan(upper))[order]]
        missed, own = ((found.observed < lower) | (found.observed > upper))[rows], codes[rows]
        count, misses = (np.bincount(own, each, len(labels)).astype(int) for each in (None, missed))
        kupiec = 2 * (
            _likelihood(misses, count) - xlogy(misses, 1 - interval.level) - xlogy(count - misses, interval.level)
        )
        moves = (4 * own[1:] + 2 * missed[:-1] + missed[1:])[own[1:] == own[:-1]]
        after = np.bincount(moves, minlength=4 * len(labels)).reshape(-1, 2, 2)
        apart = _likelihood(after[..., 1], after.sum(axis=2)).sum(axis=1)
        independence = 2 * (apart - _likelihood(after[..., 1].sum(axis=1), after.sum(axis=(1, 2))))
        common = scores.plain(labels).assign(level=interval.level, side=interval.side, forecasts=count, misses=misses)
        for (test, df), statistic in zip(_TESTS.items(), (kupiec, independence, kupiec + independence), strict=True):
            statistic = np.maximum(statistic, 0)
            tables.append(
                common.assign(test=test, statistic=statistic, p_value=chdtrc(df, statistic))[count >= _FEWEST]
            )
    return pd.concat(tables).sort_index(kind="stable").reset_index(drop=True)


def _likelihood(misses: np.ndarray, count: np.ndarray) -> Floats:
    """The binomial log-likelihood at its maximum."""
    share = misses / np.maximum(count, 1)
    return xlogy(misses, share) + xlogy(count - misses, 1 - share)
