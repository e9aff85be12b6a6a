"""Forecasts by quantile regression and by a neural network."""

import importlib.util
import warnings
from collections.abc import Sequence
from typing import Annotated

import numpy as np
from pydantic import Field

from coverlab_workers.arrays import Floats
from coverlab_workers.data.history import History
from coverlab_workers.errors import InputError, SeriesError
from coverlab_workers.methods.learner import Answer, Learner, TrainingSet, scaled_errors


def _standardise(training: TrainingSet) -> tuple[Floats, Floats, Floats]:
    """The inputs, those at the origin, and the response, in standard units. Inputs that are all tied are zero."""
    sizes = training.x.std(axis=0)
    sizes = np.where(sizes > 1e-13 * np.abs(training.x).max(axis=0), sizes, np.inf)
    x, at = ((each - training.x.mean(axis=0)) / sizes for each in (training.x, training.at))
    return x, at, (training.y[:, 0] - training.y.mean()) / training.y.std()


class QuantileRegression(Learner):
    """Each limit, and the median, is a linear function of the inputs.

    Accounts for future shocks of any distribution, whose quantiles are linear in the inputs. It takes the estimates to
    be the truth. Quantiles that cross are sorted.

    Parameters
    ----------
    lags, covariates, memory, size, strata, edges, flat, label
        As for `NadarayaWatson`.

    References
    ----------
    Koenker and Bassett (1978).

    Examples
    --------
    >>> import numpy as np
    >>> import coverlab as cl
    >>> cl.methods.QuantileRegression().predict(np.random.default_rng(1).normal(size=300)).details["crossed"]
    False
    """

    type = "quantile-regression"

    def _answer(self, training: TrainingSet, history: History, levels: Floats, rng: np.random.Generator) -> Answer:
        from scipy.optimize import linprog

        x, at, y = _standardise(training)
        x, at = np.column_stack([np.ones(len(x)), x]), np.append(1.0, at)
        shares, found = np.concatenate([[0.5], 0.5 - levels / 2, 0.5 + levels / 2]), []
        for share in np.sort(shares):
            # The dual has one constraint for each coefficient, and those are its multipliers.
            dual = linprog(-y, A_eq=x.T, b_eq=(1 - share) * x.sum(axis=0), bounds=(0, 1), options={"presolve": False})
            if not dual.success:
                raise SeriesError(f"the quantile regression has no solution: {dual.message}")
            found.append(-dual.eqlin.marginals @ at)
        values = (training.y.mean() + training.y.std() * np.sort(found))[shares.argsort().argsort()]
        lower, upper = values[1:].reshape(2, 1, -1)
        return Answer(values[:1], lower, upper, {"crossed": bool((np.diff(found) < -1e-9).any())})


class NeuralNetwork(Learner):
    """One hidden layer of logistic units, with limits from its residuals. It needs the extra `neural`.

    Accounts for future shocks of any distribution, whose size may depend on the inputs. It takes the weights to be
    the truth, so with few cases it covers too little.

    Parameters
    ----------
    units : int, default 10
    lags, covariates, memory, size, strata, edges, flat, label
        As for `NadarayaWatson`.

    References
    ----------
    Fernández de Castro, Prada-Sánchez, González-Manteiga, Febrero-Bande, Bermúdez-Cela and Hernández-Fernández (2003).

    Examples
    --------
    >>> import numpy as np
    >>> import coverlab as cl
    >>> cl.methods.NeuralNetwork(units=3).predict(np.random.default_rng(1).normal(size=100)).upper.shape
    (1, 1)
    """

    type = "neural-network"

    units: Annotated[int, Field(ge=1, le=1000)] = 10

    def check(self, horizon: int, levels: Sequence[float]) -> None:
        super().check(horizon, levels)
        if importlib.util.find_spec("sklearn") is None:
            raise InputError("the neural network needs scikit-learn. Install it with: pip install 'coverlab[neural]'")

    def _answer(self, training: TrainingSet, history: History, levels: Floats, rng: np.random.Generator) -> Answer:
        from sklearn.exceptions import ConvergenceWarning
        from sklearn.neural_network import MLPRegressor

        x, at, y = _standardise(training)
        options = {"solver": "lbfgs", "alpha": 0.1, "max_iter": 200, "random_state": int(rng.integers(2**32))}
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            network = MLPRegressor(hidden_layer_sizes=(self.units,), activation="logistic", **options).fit(x, y)
        point = training.y.mean() + training.y.std() * network.predict(at[None])[0]
        errors = scaled_errors(training, training.y.std() * (y - network.predict(x)))
        return Answer.of_sample(point, point + errors, levels, converged=network.n_iter_ < network.max_iter)
