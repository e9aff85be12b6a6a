"""The bounds that a series' own values make evident."""

import math

import numpy as np

from coverlab_workers.arrays import Floats


def has_rare_code(values: Floats) -> bool:
    """Whether the only negative value is a rare code, such as -1 for a trace of rain, under a pile of zeros."""
    negative, zeros = values[values < 0], np.count_nonzero(values == 0)
    rare = 0 < negative.size <= max(1, values.size // 40) and zeros >= max(5, 4 * negative.size)
    return bool(rare and np.ptp(negative) == 0 and -5 * negative[0] <= values.max())


def evident(values: Floats) -> tuple[float, float]:
    """0 under a series with no negative value; an extreme at which values pile up; or the top of a usual scale."""
    low, high = float(values.min()), float(values.max())
    lower = low if _piles_up(-values) else 0.0 if low >= 0 else -math.inf
    if _piles_up(values):
        return lower, high
    if low >= 0:
        eighths = high == 8 and (values % 1 == 0).all() and np.count_nonzero(values == 8) >= max(3, values.size / 25)
        # Shares and percentages, if they often come near the top and never pass it.
        near = np.unique(values)[-max(4, values.size // 100) :][0]
        for top in (1.0, 100.0):
            if high <= top and top - near < 0.6 * values.std() and _visits(values, near) >= 3:
                return lower, top
        if eighths:
            return lower, 8.0
    return lower, math.inf


def _piles_up(values: Floats) -> bool:
    """Whether the largest value keeps coming back, and is not just the thinning end of a tail of counts."""
    counts = np.unique(values, return_counts=True)[1]
    many = counts.size > 1 and counts[-1] >= max(5, values.size / 100, 0.7 * counts[-2])
    return bool(many) and _visits(values, values.max()) >= 3


def _visits(values: Floats, level: float) -> int:
    """How many times the series comes up to that level from clearly below it."""
    there = values[(values >= level) | (values < level - 0.5 * values.std())] >= level
    return int(there[0] + np.count_nonzero(there[1:] > there[:-1]))
