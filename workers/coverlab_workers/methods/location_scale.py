"""The location-scale model of two series."""

from typing import Any

import numpy as np

from coverlab_workers.arrays import Floats
from coverlab_workers.data.history import History
from coverlab_workers.errors import SeriesError
from coverlab_workers.methods.joint import JointLearner
from coverlab_workers.methods.learner import TrainingSet
from coverlab_workers.methods.regions import Regions, distances
from coverlab_workers.models import additive
from coverlab_workers.models.splines import Splines
from coverlab_workers.models.vector_autoregression import standardise


class LocationScale(JointLearner):
    """Joint regions for two series, from additive models of both means, both log variances and the correlation.

    The region is the ellipse that holds the level's share of the whitened residuals of cases held out. Accounts for
    future shocks of any distribution, whose sizes and correlation may depend on the inputs, and for the error of the
    five models on the average case.

    Parameters
    ----------
    transform
        As for `VarSieve`.
    lags, covariates, memory, size, strata, edges, floor, flat, label
        As for `NadarayaWatson`. Every model has the lags of both series.

    References
    ----------
    Oviedo de la Fuente, Ordóñez and Roca-Pardiñas (2020); Roca-Pardiñas, Ordóñez and Lado-Baleato (2021).

    Examples
    --------
    >>> import numpy as np
    >>> import coverlab as cl
    >>> cl.methods.LocationScale(lags=1).predict(np.random.default_rng(1).normal(size=(300, 2))).area.shape
    (1, 1)
    """

    type = "location-scale"
    weighs_cases = True

    def _region(self, training: TrainingSet, history: History, levels: Floats, rng: np.random.Generator) -> Regions:
        (y, centre, scale), x, weights = standardise(training.y, history.names), training.x, training.weights
        basis = Splines(x)
        columns, whole = basis(x), dict[str, additive.Additive]()
        # Few cases say little about variances and correlations, so those have their slopes shrunk too.
        groups = np.where(basis.groups < 0, x.shape[1], basis.groups)
        groups[0] = -1

        def fit(cases: Any, wanted: Floats) -> tuple[Floats, Floats, Floats]:
            """The means, scales and correlation at the rows `wanted`. The folds start from the fit to all cases."""
            own, shares = columns[cases], weights[cases]

            def curve(name: str, likelihood: additive.Likelihood, bounded: bool = True) -> tuple[Floats, Floats]:
                found = additive.fit_additive(
                    own, groups if bounded else basis.groups, likelihood, whole.get(name), ridge=1e-3
                )
                whole.setdefault(name, found)
                inside, outside = own @ found.coefficients, wanted @ found.coefficients
                return inside, np.clip(outside, inside.min(), inside.max()) if bounded else outside

            means, scales, standard = [], [], []
            for k, values in enumerate(y[cases].T):
                fitted, mean = curve(f"mean {k}", additive.normal(values, shares), bounded=False)
                if (variance := np.average(np.square(values - fitted), weights=shares)) < 1e-12:
                    raise SeriesError(f"the model fits {history.names[k]} exactly, so a region would have no area")
                # The floor keeps a stretch of equal values from giving a scale of nearly zero.
                squares = np.square(values - fitted) / variance + 1e-3
                inside, outside = curve(f"scale {k}", additive.log_variance(squares, shares))
                means.append(mean)
                scales.append(np.sqrt(variance * np.exp(outside)))
                standard.append((values - fitted) / np.sqrt(variance * np.exp(inside)))
            predictor = curve("correlation", additive.correlation(*standard, shares))[1]  # type: ignore[call-arg]
            return np.column_stack(means), np.column_stack(scales), np.tanh(np.clip(predictor, -5, 5))

        def held_out(fitted: Any, wanted: Any) -> Floats:
            means, scales, correlation = fit(fitted, columns[wanted])
            return distances((y[wanted] - means) / scales, correlation)

        means, scales, correlation = fit(slice(None), basis(training.at[None]))
        reach = training.held_out(held_out)
        shares = weights[order := np.argsort(reach)].cumsum() / (reach.size + 1)
        if levels.max() > shares[-1] + 1e-9:
            raise SeriesError(f"{reach.size} cases are too few for a region at level {levels.max():g}. Give more data")
        return Regions(
            centre=centre + scale * means,
            scale=scale * scales,
            correlation=correlation,
            radius=np.interp(levels, shares, reach[order])[None],
            levels=levels,
            details={"converged": all(each.converged for each in whole.values())},
        )
