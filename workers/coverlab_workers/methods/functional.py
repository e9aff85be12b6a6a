"""Forecasts of a whole curve from the one before it, with bands by depth."""

import math
from collections.abc import Sequence
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from coverlab_workers.arrays import Floats
from coverlab_workers.data.history import History
from coverlab_workers.methods.base import check_resamples
from coverlab_workers.methods.kernel import MIN_EFFECTIVE_CASES, Kernel
from coverlab_workers.methods.learner import Answer, Lags, Learner, TrainingSet
from coverlab_workers.spec import Paths


class Functional(Learner):
    """A learner that forecasts all the steps ahead together, as one curve."""

    lags: Annotated[Lags, Field(min_length=1)] = (1, 2, 3, 4, 5, 6)
    resamples: Paths = 1000

    def check(self, horizon: int, levels: Sequence[float]) -> None:
        super().check(horizon, levels)
        check_resamples(self.resamples, horizon, levels)

    def _groups(self, steps: tuple[int, ...]) -> list[tuple[int, ...]]:
        return [steps]


def depth(curves: Floats) -> Floats:
    """Each row's depth (Fraiman and Muniz 2001): the mean over its points of the share of rows on its rarer side."""
    total = np.zeros(len(curves))
    for column in curves.T:
        ordered = np.sort(column)
        total += np.minimum(np.searchsorted(ordered, column, "right"), column.size - np.searchsorted(ordered, column))
    return total / curves.size


def _bands(point: Floats, curves: Floats, levels: Floats, details: dict[str, Any]) -> Answer:
    """The band at each level is the envelope of that share of the curves, taking the deepest first."""
    deepest = curves[np.argsort(-depth(curves), kind="stable")]
    kept = [deepest[: math.ceil(level * len(curves) - 1e-9)] for level in levels]
    lower, upper = (np.column_stack([end(each, axis=0) for each in kept]) for end in (np.min, np.max))
    return Answer(point, lower, upper, details, lambda value: np.mean(curves > value, axis=0))


class FunctionalKernel(Functional, Kernel):
    """Resamples the curves that followed past curves, by their kernel weights in the L2 distance.

    Its level is that of the whole band over the horizons asked for, so each horizon alone is covered more often.
    Accounts for future shocks of any distribution. Its limits never leave the range of its cases.

    Parameters
    ----------
    lags : int or list of int, default 6
        The points of the past curve.
    resamples : int, default 1000
    covariates, memory, size, strata, edges, floor, flat, bandwidth, label
        As for `NadarayaWatson`.

    References
    ----------
    Fernández de Castro, Guillas and González Manteiga (2005).

    Examples
    --------
    >>> import numpy as np
    >>> import coverlab as cl
    >>> cl.methods.FunctionalKernel().predict(np.random.default_rng(1).normal(size=300), horizon=6).upper.shape
    (6, 1)
    """

    type = "functional-kernel"

    def _answer(self, training: TrainingSet, history: History, levels: Floats, rng: np.random.Generator) -> Answer:
        smoother = training.smoother(training.y.mean(axis=1), self.bandwidth, sphered=bool(self.covariates))
        weights, details = self._weights(smoother, training.at, MIN_EFFECTIVE_CASES)
        return _bands(weights @ training.y, rng.choice(training.y, self.resamples, p=weights), levels, details)


class Arh(Functional):
    """The autoregression of curves, ARH(1): a linear map from the leading components of the past curve.

    Its level is that of the whole band over the horizons asked for. Accounts for future shocks of any distribution,
    but of one size, and takes the map to be the truth.

    Parameters
    ----------
    components : int, optional
        By default the number with the least error on cases left out.
    lags, resamples, covariates, memory, size, strata, edges, floor, flat, label
        As for `FunctionalKernel`.

    References
    ----------
    Bosq (2000); Fernández de Castro, Guillas and González Manteiga (2005).

    Examples
    --------
    >>> import numpy as np
    >>> import coverlab as cl
    >>> cl.methods.Arh(components=2).predict(np.random.default_rng(1).normal(size=300), 6).details["components"]
    2
    """

    type = "arh"

    components: Annotated[int, Field(ge=1, le=50)] | None = None

    def _answer(self, training: TrainingSet, history: History, levels: Floats, rng: np.random.Generator) -> Answer:
        centre, y = training.x.mean(axis=0), training.y - training.y.mean(axis=0)
        scores, sizes, axes = np.linalg.svd(training.x - centre, full_matrices=False)
        rank, effects = int((sizes > 1e-10 * np.abs(training.x).max()).sum()), scores.T @ y

        def left_out(k: int) -> float:
            leverage = 1 / len(y) + np.square(scores[:, :k]).sum(axis=1, keepdims=True)
            return float(np.square((y - scores[:, :k] @ effects[:k]) / np.maximum(1 - leverage, 1e-6)).sum())

        k = min(self.components, rank) if self.components else min(range(rank + 1), key=left_out)
        point = training.y.mean(axis=0) + (axes[:k] @ (training.at - centre) / sizes[:k]) @ effects[:k]
        # The residual curves' principal coordinates are resampled each by itself.
        own, spreads, turn = np.linalg.svd(y - scores[:, :k] @ effects[:k], full_matrices=False)
        drawn = np.take_along_axis(own * spreads, rng.integers(len(y), size=(self.resamples, spreads.size)), axis=0)
        return _bands(point, point + drawn @ turn, levels, {"components": k})
