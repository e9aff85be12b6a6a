"""The semiparametric model of two series."""

from collections.abc import Sequence
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from coverlab_workers.arrays import Floats
from coverlab_workers.data.history import SECOND, History
from coverlab_workers.methods.base import check_resamples
from coverlab_workers.methods.joint import JointLearner
from coverlab_workers.methods.kernel import latest_errors, without_gaps
from coverlab_workers.methods.learner import TrainingSet
from coverlab_workers.methods.regions import Regions
from coverlab_workers.methods.var_sieve import VarSieve
from coverlab_workers.models.vector_autoregression import VectorAutoregression, standardise
from coverlab_workers.spec import Paths


class Cointegrated(JointLearner):
    """Joint regions for two series: a kernel mean for each, plus a VAR or a VECM of their latest errors.

    Johansen's test gives the rank of the errors, and a bootstrap of that model gives the region. Accounts for future
    shocks of any distribution, of the size of the latest ones, and for the error in the model of the errors.

    Parameters
    ----------
    recent : int, default 72
        How many of the latest errors are modelled.
    resamples : int, default 1000
    transform
        As for `VarSieve`.
    lags, covariates, memory, size, strata, edges, floor, flat, label
        As for `NadarayaWatson`. Each mean has the lags of its own series.

    References
    ----------
    González-Manteiga, Piñeiro-Lamas and Febrero-Bande (2009); Johansen (1991).

    Examples
    --------
    >>> import numpy as np
    >>> import coverlab as cl
    >>> cl.methods.Cointegrated().predict(np.random.default_rng(1).normal(size=(300, 2))).details["rank"]
    2
    """

    type = "cointegrated"

    recent: Annotated[int, Field(ge=24, le=5000)] = 72
    resamples: Paths = 1000

    def check(self, horizon: int, levels: Sequence[float]) -> None:
        super().check(horizon, levels)
        check_resamples(self.resamples, horizon, levels)

    def warm_up(self) -> None:
        super().warm_up()
        VarSieve().warm_up()

    def _region(self, training: TrainingSet, history: History, levels: Floats, rng: np.random.Generator) -> Regions:
        (step,), terms, means, columns = training.steps, self._terms(), [], []
        details: dict[str, Any] = {"outside": False}
        for key, other, y in zip(("", SECOND), (SECOND, ""), training.y.T, strict=True):
            own = [k for k, (name, _) in enumerate(terms) if name != other]
            smoother = training._replace(x=training.x[:, own]).smoother(y)
            at, outside = smoother.within(training.at[own])
            details["outside"] |= outside
            means.append(smoother.weights(at[None])[0] @ y)
            columns.append(latest_errors(history, smoother, y, [*(terms[k] for k in own), (key, step)], self.recent))
        errors, late, details["bridged"] = without_gaps(np.column_stack(columns))
        errors, centre, scale = standardise(errors, tuple(f"the latest error of {name}" for name in history.names))
        model = VectorAutoregression.choose(errors, max(1, min(len(errors) // 12, 10))).cointegrated(errors)
        paths = model.paths(errors, late + step, self.resamples, rng)[:, -1:] * scale + centre + means
        return Regions.of_paths(paths, levels, p=model.order, rank=model.relations.shape[1], **details)
