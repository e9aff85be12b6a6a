"""Forecasts by quantile regression and by a neural network."""

import importlib.util
import warnings
from collections.abc import Sequence
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from coverlab_workers.arrays import Floats
from coverlab_workers.data.history import History
from coverlab_workers.errors import InputError, SeriesError
from coverlab_workers.methods.learner import Answer, Learner, TrainingSet, scaled_errors


class QuantileRegression(Learner):
    """Each limit, and the median, is a linear function of the inputs.

    Accounts for future shocks of any distribution, whose quantiles are linear in the inputs. It takes the estimates to
    be the truth. Quantiles that cross are sorted.

    Parameters
    ----------
    lags, covariates, memory, size, strata, edges, floor, flat, label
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

        x, at, y = training.standardised()
        x, at = np.column_stack([np.ones(len(x)), x]), np.append(1.0, at)

        def quantile(share: float) -> float:
            # The dual has one constraint for each coefficient, and those are its multipliers.
            dual = linprog(-y, A_eq=x.T, b_eq=(1 - share) * x.sum(axis=0), bounds=(0, 1), options={"presolve": False})
            if not dual.success:
                raise SeriesError(f"the quantile regression has no solution: {dual.message}")
            return float(-dual.eqlin.marginals @ at)

        return Answer.of_quantiles(training, levels, quantile)


class NeuralNetwork(Learner):
    """One hidden layer of logistic units, with limits from its errors on cases held out. It needs the extra `neural`.

    Accounts for future shocks of any distribution, whose size may depend on the inputs, and for the error of the
    network on the average case. It is fitted six times: to all cases, and without each of five folds.

    Parameters
    ----------
    units : int, default 10
    lags, covariates, memory, size, strata, edges, floor, flat, label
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
    algorithm = 2

    units: Annotated[int, Field(ge=1, le=1000)] = 10

    def check(self, horizon: int, levels: Sequence[float]) -> None:
        super().check(horizon, levels)
        require_sklearn()

    def _answer(self, training: TrainingSet, history: History, levels: Floats, rng: np.random.Generator) -> Answer:
        (x, at, y), seed = training.standardised(), int(rng.integers(2**32))
        network = fit_network(x, y, self.units, 200, seed)
        point = training.y.mean() + training.y.std() * network.predict(at[None])[0]
        held_out = training.held_out(lambda i, j: fit_network(x[i], y[i], self.units, 200, seed).predict(x[j]))
        errors = scaled_errors(training, training.y.std() * (y - held_out))
        return Answer.of_sample(point, point + errors, levels, converged=network.n_iter_ < network.max_iter)


def require_sklearn() -> None:
    if importlib.util.find_spec("sklearn") is None:
        raise InputError("the neural network needs scikit-learn. Install it with: pip install 'coverlab[neural]'")


def fit_network(x: Floats, y: Floats, units: int, iterations: int, seed: int) -> Any:
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.neural_network import MLPRegressor

    options = {"solver": "lbfgs", "alpha": 0.1, "max_iter": iterations, "random_state": seed}
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        return MLPRegressor(hidden_layer_sizes=(units,), activation="logistic", **options).fit(x, y)
