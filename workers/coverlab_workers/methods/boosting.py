"""Boosting: a weak learner is fitted again and again to what the fits so far leave."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from coverlab_workers.arrays import Floats
from coverlab_workers.data.history import History
from coverlab_workers.errors import InputError
from coverlab_workers.methods.kernel import Kernel
from coverlab_workers.methods.learner import Answer, TrainingSet, scaled_errors
from coverlab_workers.methods.machine_learning import fit_network, require_sklearn
from coverlab_workers.models.kernel_regression import Smoother

Weak = Callable[[Floats], Floats]
"""From the residuals of the cases: its fit to them, at those cases and then at the points that are wanted."""

_MAX_ROUNDS, _PATIENCE, _MAX_SIZE = 200, 5, 5000
# A weak kernel is this much wider than the best single one.
_WIDER = 2.0


class Boosting(Kernel):
    """L2 boosting of a learner, with limits from its errors on cases held out.

    Accounts for the same as `NadarayaWatson`, but not for the choice of the number of rounds.

    Parameters
    ----------
    base : {"nadaraya-watson", "neural-network", "functional-kernel", "arh"}
        What is made weak, and boosted: a kernel of twice the cross-validated bandwidth; a network of two units; that
        kernel in the L2 distance between past curves; or a line in the one principal component that helps most.
    rounds : int, optional
        By default the number with the least error on cases held out, up to 200.
    step : float, default 1
        The share of each fit that is added.
    bandwidth : float, optional
        Of a kernel base, in the units of the inputs.
    lags, covariates, memory, size, strata, edges, floor, flat, label
        As for `NadarayaWatson`.

    References
    ----------
    Bühlmann and Yu (2003); Fernández de Castro and González Manteiga (2008).

    Examples
    --------
    >>> import numpy as np
    >>> import coverlab as cl
    >>> cl.methods.Boosting(base="arh", rounds=3).predict(np.random.default_rng(1).normal(size=300)).details["rounds"]
    3
    """

    type = "boosting"

    base: Literal["nadaraya-watson", "neural-network", "functional-kernel", "arh"] = "nadaraya-watson"
    rounds: Annotated[int, Field(ge=1, le=10_000)] | None = None
    step: Annotated[float, Field(gt=0, le=1)] = 1.0

    def check(self, horizon: int, levels: Sequence[float]) -> None:
        super().check(horizon, levels)
        if self.base == "neural-network":
            require_sklearn()
        if self.base in ("neural-network", "arh"):
            if self.bandwidth and "base" not in self._varied:
                raise InputError(f"the base {self.base} has no `bandwidth`. Remove it.")
        elif self.size > _MAX_SIZE:
            raise InputError(f"size: a boosted kernel holds a weight for each two cases. Use at most {_MAX_SIZE:,}.")

    def _answer(self, training: TrainingSet, history: History, levels: Floats, rng: np.random.Generator) -> Answer:
        (x, at, y), scale = training.standardised(), training.y.std()
        if self.base in ("nadaraya-watson", "functional-kernel"):
            smoother = training.smoother(
                y, self.bandwidth, sphered=self.base == "nadaraya-watson" or bool(self.covariates)
            )
            at, outside = smoother.within(training.at)
            projection, details = smoother.projection / (1 if self.bandwidth else _WIDER), {"outside": outside}
            x, at = training.x @ projection, at @ projection
        else:
            details = {}
        folds = [self._stages(x[fitted], y[fitted], x[wanted], rng) for fitted, wanted in training.folds()]
        least, best, errors = np.inf, 0, y
        for number in range(1, (self.rounds or _MAX_ROUNDS) + 1):
            missed = y - np.concatenate([next(fold) for fold in folds])
            if self.rounds or missed @ missed < least * (1 - 1e-6):
                least, best, errors = missed @ missed, number, missed
            elif number >= best + _PATIENCE:
                break
        point = next(itertools.islice(self._stages(x, y, at[None], rng), best - 1, None))[0] * scale + training.y.mean()
        return Answer.of_sample(point, point + scaled_errors(training, scale * errors), levels, rounds=best, **details)

    def _stages(self, x: Floats, y: Floats, wanted: Floats, rng: np.random.Generator) -> Iterator[Floats]:
        """The predictions at the points that are wanted, after each round."""
        points = np.vstack([x, wanted])
        weak, total = self._weak(x, points, rng), np.full(len(points), y.mean())
        while True:
            total = total + self.step * weak(y - total[: y.size])
            yield total[y.size :]

    def _weak(self, x: Floats, points: Floats, rng: np.random.Generator) -> Weak:
        if self.base == "neural-network":
            return lambda residuals: fit_network(x, residuals, 2, 20, int(rng.integers(2**32))).predict(points)
        if self.base != "arh":
            return Smoother(x, np.empty(0), 0, np.eye(x.shape[1]), 1.0).weights(points).__matmul__
        _, sizes, axes = np.linalg.svd(x - x.mean(axis=0), full_matrices=False)
        scores = (points - x.mean(axis=0)) @ axes.T / np.where(sizes > 1e-8, sizes, np.inf)

        def best_component(residuals: Floats) -> Floats:
            slopes = residuals @ scores[: len(x)]
            return scores[:, (best := np.abs(slopes).argmax())] * slopes[best]

        return best_component
