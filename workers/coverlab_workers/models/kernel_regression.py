"""Nadaraya-Watson regression with a Gaussian kernel, and its bandwidth by cross-validation."""

import math
from dataclasses import dataclass

import numpy as np

from coverlab_workers.arrays import Floats
from coverlab_workers.kernels.smoothers import left_out
from coverlab_workers.models.transforms import divisors

_NARROWEST = 0.02


@dataclass(frozen=True)
class Smoother:
    """A smoother over the cases `x`, a row each. `projection` takes a case to where the kernel has a bandwidth of 1.

    Cross-validation leaves out the cases within `apart` steps of the one it predicts, as they share its shocks.
    """

    x: Floats
    times: Floats
    apart: float
    projection: Floats
    bandwidth: float

    @classmethod
    def fit(
        cls, x: Floats, y: Floats, times: Floats, apart: float, bandwidth: float | None = None, *, sphered: bool = True
    ) -> "Smoother":
        """A given `bandwidth` is in the units of `x`. Otherwise it is cross-validated, in standard deviations.

        If `sphered`, that kernel has the shape of the cases' covariance. Cases that are all tied weigh alike.
        """
        if bandwidth:
            return cls(x, times, apart, np.eye(x.shape[1]) / bandwidth, bandwidth)
        centred = x - x.mean(axis=0)
        sizes = divisors(centred.std(axis=0), x)
        if np.isinf(sizes).all():
            return cls(x, times, apart, np.zeros((x.shape[1], 1)), math.inf)
        if sphered:
            variances, axes = np.linalg.eigh((centred / sizes).T @ (centred / sizes) / len(x))
            # A direction in which the cases hardly vary holds rounding, and is not stretched in full.
            projection = axes / sizes[:, None] / np.sqrt(np.maximum(variances, 1e-4))
        else:
            projection = np.eye(x.shape[1]) / math.sqrt(centred.var(axis=0).sum())
        z = centred @ projection
        widest = 4 * math.sqrt(np.square(z).sum(axis=1).max())
        count = math.ceil(2 * math.log2(widest / _NARROWEST)) + 1
        errors = np.square(left_out(z, np.ascontiguousarray(y), times, apart, widest, count) - y).mean(axis=1)
        # The least of a curve through the five errors around the best.
        best = int(errors.argmin())
        near = np.arange(max(best - 2, 0), min(best + 3, count))
        grid = np.linspace(max(best - 1, 0), min(best + 1, count - 1), 101)
        curve = np.polyval(np.linalg.solve(np.vander(near - best), errors[near]), grid - best)
        bandwidth = float(widest / 2 ** (grid[curve.argmin()] / 2))
        return cls(x, times, apart, projection / bandwidth, bandwidth)

    def distances(self, at: Floats) -> Floats:
        """The squared distances, in bandwidths, from each row of `at` to each case."""
        z, points = (self.x - self.x[0]) @ self.projection, (at - self.x[0]) @ self.projection
        total = np.zeros((len(at), len(z)))
        for column, own in zip(z.T, points.T, strict=True):
            total += np.square(own[:, None] - column)
        return total

    def weights(self, at: Floats, times: Floats | None = None, stretch: float = 1.0) -> Floats:
        """The cases' weights for each row of `at`, which sum to 1. Cases near its `times`, if given, get none."""
        found = self.distances(at)
        if times is not None:
            found[np.abs(times[:, None] - self.times) <= self.apart] = np.inf
        found -= found.min(axis=1, keepdims=True)
        found = np.exp(np.maximum(found * (-0.5 / stretch**2), -300.0), out=found)
        return found / found.sum(axis=1, keepdims=True)

    def widened(self, at: Floats, least: int) -> tuple[Floats, bool]:
        """Weights with an effective sample size of `least`, or of most cases; and whether the kernel was widened."""
        distances, stretch = self.distances(at[None])[0], 1.0
        distances -= distances.min()
        while True:
            weights = np.exp(np.maximum(distances * (-0.5 / stretch**2), -300.0))
            if weights.sum() ** 2 >= min(least, 0.8 * weights.size) * (weights @ weights):
                return weights / weights.sum(), stretch > 1
            stretch *= 1.2

    def held_out(self, y: Floats) -> Floats:
        """The mean of `y`, or of its columns, for each case from the others."""
        rows = max(1, 30_000 // len(y))
        parts = (slice(first, first + rows) for first in range(0, len(y), rows))
        return np.concatenate([self.weights(self.x[part], self.times[part]) @ y for part in parts])

    def within(self, at: Floats) -> tuple[Floats, bool]:
        """The point, or the nearest case if it is outside the cases' range on any axis; and whether it was."""
        outside = bool(((at < self.x.min(axis=0)) | (at > self.x.max(axis=0))).any())
        return self.x[self.distances(at[None]).argmin()] if outside else at, outside
