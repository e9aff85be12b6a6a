"""The columns of an additive model: a constant, a line in each input, and cubic B-splines for how each line bends."""

import numpy as np

from coverlab_workers.arrays import Floats, Ints
from coverlab_workers.models.transforms import divisors

_SEGMENTS, _CASES_PER_COLUMN = 8, 4


class Splines:
    """A basis for the cases `x`, a row each. Knots lie at quantiles, and beyond the cases each curve is a line.

    The coefficient of a bend is a change of slope, so a ridge on those is the penalty of Eilers and Marx (1996), for
    uneven knots. `groups` says which input's bend each column is, with -1 for the others.
    """

    def __init__(self, x: Floats, segments: int | None = None) -> None:
        from scipy.interpolate import BSpline

        self._centre, self._sizes = x.mean(axis=0), divisors(x.std(axis=0), x)
        if segments is None:
            segments = min(_SEGMENTS, max(1, len(x) // (_CASES_PER_COLUMN * x.shape[1]) - 2))
        self._bends, groups = {}, [-1] * (1 + x.shape[1])
        for j, values in enumerate(((x - self._centre) / self._sizes).T):
            if segments and np.unique(values).size > 3:
                inner = np.unique(np.quantile(values, np.linspace(0, 1, segments + 1)).round(9))
                knots = np.pad(inner, 3, "edge")
                sites = np.convolve(knots[1:-1], np.ones(3) / 3, "valid")  # a B-spline with these coefficients is x
                self._bends[j] = BSpline(knots, np.maximum(sites[:, None] - sites[1:-1], 0), 3)
                groups += [j] * (sites.size - 2)
        self.groups: Ints = np.array(groups)

    def __call__(self, x: Floats) -> Floats:
        z = (x - self._centre) / self._sizes
        columns = [np.ones((len(z), 1)), z]
        for j, bend in self._bends.items():
            low, high = bend.t[0], bend.t[-1]
            columns.append(bend(np.clip(z[:, j], low, high)) + np.maximum(z[:, j, None] - high, 0))
        return np.hstack(columns)
