"""Forecasts by additive quantile curves, and by a bootstrapped median."""

from collections.abc import Sequence

import numpy as np

from coverlab_workers.arrays import Floats
from coverlab_workers.data.history import History
from coverlab_workers.methods.base import check_resamples
from coverlab_workers.methods.learner import Answer, Learner, TrainingSet
from coverlab_workers.models.quantiles import check_loss, fit_quantiles
from coverlab_workers.models.splines import Splines
from coverlab_workers.spec import Paths

_PENALTIES = np.array([1e6, 30.0, 3.0, 0.3])
_FUTURES, _VALUES_AT_ONCE = 10, 500_000


class AdditiveQuantiles(Learner):
    """Each limit, and the median, is a sum of penalised splines of the inputs.

    Accounts for future shocks of any distribution, whose quantiles are additive in the inputs. Each curve's smoothness
    is chosen on cases held out, and each limit is then moved so that the right share of those lie beyond it.

    Parameters
    ----------
    lags, covariates, memory, size, strata, edges, floor, flat, label
        As for `NadarayaWatson`.

    References
    ----------
    Martínez-Silva, Roca-Pardiñas and Ordóñez (2016).

    Examples
    --------
    >>> import numpy as np
    >>> import coverlab as cl
    >>> cl.methods.AdditiveQuantiles().predict(np.random.default_rng(1).normal(size=300)).details["crossed"]
    False
    """

    type = "additive-quantiles"

    def _answer(self, training: TrainingSet, history: History, levels: Floats, rng: np.random.Generator) -> Answer:
        x, at, y = training.standardised()
        basis = Splines(x)
        columns, (fitted, held_out) = basis(x), map(np.array, zip(*training.folds(), strict=True))
        # For each penalty: a fit without each fold, and then one to all cases.
        weights = np.tile(np.vstack([fitted, np.ones(y.size)]), (_PENALTIES.size, 1))
        penalties = np.outer(_PENALTIES.repeat(len(fitted) + 1), basis.groups >= 0)

        def quantile(share: float) -> float:
            fits = fit_quantiles(columns, y, share, weights, penalties).reshape(_PENALTIES.size, -1, columns.shape[1])
            errors = y - (fits[:, :-1] @ columns.T * held_out).sum(axis=1)
            best = check_loss(errors, share).sum(axis=1).argmin()
            return float(basis(at[None])[0] @ fits[best, -1] + np.quantile(errors[best], share, method="weibull"))

        return Answer.of_quantiles(training, levels, quantile)


class MedianBootstrap(Learner):
    """A linear median, plus resampled errors whose scale is linear in the inputs too.

    Accounts for future shocks of any distribution, whose size may depend on the inputs, and for the error in the
    median, which is fitted again to each resample.

    Parameters
    ----------
    resamples : int, default 200
        How often the median is refitted. Each fit is given 10 futures.
    lags, covariates, memory, size, strata, edges, floor, flat, label
        As for `NadarayaWatson`.

    References
    ----------
    Conde-Amboage, González-Manteiga and Sánchez-Sellero (2017).

    Examples
    --------
    >>> import numpy as np
    >>> import coverlab as cl
    >>> cl.methods.MedianBootstrap().predict(np.random.default_rng(1).normal(size=300), horizon=2).upper.shape
    (2, 1)
    """

    type = "median-bootstrap"

    resamples: Paths = 200

    def check(self, horizon: int, levels: Sequence[float]) -> None:
        super().check(horizon, levels)
        check_resamples(self.resamples, horizon, levels, _FUTURES)

    def _answer(self, training: TrainingSet, history: History, levels: Floats, rng: np.random.Generator) -> Answer:
        x, at, y = training.standardised()
        basis = Splines(x, 0)
        columns, origin = basis(x), basis(at[None])[0]

        def medians(rows: Floats) -> Floats:
            return fit_quantiles(columns, rows, 0.5, np.ones_like(rows), np.zeros(origin.size))

        fit = medians(y[None])[0]
        sizes = np.abs(residuals := y - columns @ fit)
        # A line may fall to zero, which no scale can.
        line, floor = medians(sizes[None])[0], 0.25 * max(np.median(sizes), 0.1 * sizes.mean(), 1e-9)
        scales, scale = (np.maximum(each @ line, floor) for each in (columns, origin))
        # The fit passes through as many cases as it has coefficients, so those residuals say nothing.
        shocks = (residuals / scales)[np.argsort(sizes)[origin.size :]]
        parts = np.array_split(np.arange(self.resamples), 1 + self.resamples * y.size // _VALUES_AT_ONCE)
        misses = np.concatenate([medians(scales * rng.choice(shocks, (part.size, y.size))) @ origin for part in parts])
        errors = scale * rng.choice(shocks, (_FUTURES, self.resamples)) - misses
        point = training.y.mean() + training.y.std() * (origin @ fit)
        return Answer.of_sample(point, point + training.y.std() * errors.ravel(), levels)
