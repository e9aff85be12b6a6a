"""What residuals say of future shocks: their distribution, and their size by season."""

import math
from functools import lru_cache

import numpy as np

from coverlab_workers.arrays import Floats
from coverlab_workers.models import seasons

# How much of a fitted exponential tail is added past the extreme residuals. The whole of it proved too much.
_TAIL = 0.3
_LEAST_SCALE = 0.25


def quantiles(residuals: Floats, count: int) -> tuple[Floats, float]:
    """A shock's quantiles at k / (count + 1), centred; and how far they follow the residuals, from 0 to 1.

    The k-th of m residuals stands at k / (m + 1), with lines between them and exponential tails beyond. This is
    drawn towards the normal law, wholly so if the residuals stray from it no more than normal ones usually do.
    """
    m, size = residuals.size, residuals.std()
    if size == 0:
        return np.zeros(count), 0.0
    z = np.sort(residuals - residuals.mean()) / size
    # Shapiro and Francia's statistic, against its typical value for a normal sample (Royston 1993).
    scores = _normal_scores(m, 0.375)
    misfit = max(1 - (z @ scores) ** 2 / (m * (scores @ scores)), 1e-300)
    typical = math.exp(-1.2725 + 1.0521 * (math.log(math.log(m)) - math.log(m)))
    non_normal = 1 - min(1.0, typical / misfit) ** 2

    at, below, above = _positions(m, count)
    k = min(max(3, round(0.7 * math.sqrt(m))), m - 1)
    low, high = z[k] - z[:k].mean(), z[-k:].mean() - z[-k - 1]
    tails = low * below - high * above
    own = np.interp(at, np.arange(1, m + 1), z) + _TAIL * tails
    mixed = non_normal * own + (1 - non_normal) * _normal_scores(count, 0.0)
    return size * (mixed - mixed.mean()), non_normal


@lru_cache(maxsize=8)
def _positions(m: int, count: int) -> tuple[Floats, Floats, Floats]:
    """Of `count` quantiles among `m` residuals; and the logarithms that place those beyond either end."""
    at = np.arange(1, count + 1) * (m + 1) / (count + 1)
    return at, np.minimum(np.log(at), 0), np.minimum(np.log(at[::-1]), 0)


@lru_cache(maxsize=8)
def _normal_scores(count: int, shift: float) -> Floats:
    from scipy.special import ndtri

    return ndtri((np.arange(1, count + 1) - shift) / (count + 1 - 2 * shift))


def seasonal_scales(residuals: Floats, period: int, ahead: int) -> Floats:
    """The size of a shock relative to the usual, at the times of the residuals and `ahead` more. NaN is a gap.

    It is the mean absolute residual of each season, shrunk so far that a spread with no season stays nearly level.
    """
    sizes = np.abs(residuals - np.nanmean(residuals))
    if period == 1 or np.count_nonzero(sizes > 0) < 3 * period:
        return np.ones(sizes.size + ahead)
    means, variance = seasons.shrink(sizes / np.nanmean(sizes), period, caution=min(1.0, 10 * period / sizes.size))
    means = np.maximum(means, _LEAST_SCALE)
    scales = np.resize(means / math.sqrt(np.mean(means**2)), sizes.size + ahead)
    # The residuals fit their own scales better than new shocks will.
    scales[sizes.size :] *= 1 + 2 * variance
    return scales
