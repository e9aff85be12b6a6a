"""Forecasts by kernel regression."""

from collections.abc import Sequence
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from coverlab_workers.arrays import Floats
from coverlab_workers.data.history import History
from coverlab_workers.errors import SeriesError
from coverlab_workers.methods.base import Method, check_resamples
from coverlab_workers.methods.box_jenkins import BoxJenkins
from coverlab_workers.methods.classical_bootstraps import ThombsSchucany
from coverlab_workers.methods.learner import Answer, Lags, Learner, TrainingSet, scaled_errors
from coverlab_workers.models import seasons
from coverlab_workers.models.kernel_regression import Smoother
from coverlab_workers.models.memory import Term, take
from coverlab_workers.spec import Paths, Positive

MIN_EFFECTIVE_CASES = 20


class Kernel(Learner):
    """A learner that weights its cases by how near their inputs are to those at the origin."""

    bandwidth: Positive | None = None

    def _weights(self, smoother: Smoother, at: Floats, least: int = 0) -> tuple[Floats, dict[str, Any]]:
        """The cases' weights at the origin, widened to an effective sample size of `least`; and the details."""
        at, outside = smoother.within(at)
        weights, widened = smoother.widened(at, least)
        tied = not smoother.projection.any()
        details = {"bandwidth": 0.0 if tied else smoother.bandwidth, "outside": outside, "tied": tied}
        return weights, details | ({"widened": widened} if least else {})


class NadarayaWatson(Kernel):
    """The kernel mean of what followed similar past values, with limits from its errors on cases left out.

    Accounts for future shocks of any distribution, whose size may depend on the inputs, and for the error of the mean
    on the average case. It does not account for the choice of bandwidth.

    Parameters
    ----------
    lags : int or list of int, default 2
        The inputs. Lag 1 is the value at the origin, and a single number L means 1 to L.
    covariates : str or list of str, optional
        Other variables, whose values at the origin are inputs too.
    memory : {"window", "level", "current-level", "shape"}
        The latest cases, or a historical matrix: by the level that followed, by that at the origin, or by shape.
    size : int, default 1000
        How many cases it holds.
    strata : int, default 10
    edges : list of float or "equal", optional
        The levels between strata. By default quantiles that crowd towards the top; "equal" gives equal counts.
    floor : float, optional
        For a matrix by level: cases at or below this level are left out.
    flat : float, optional
        For shapes, the largest change that counts as none. By default half of the mean change.
    bandwidth : float, optional
        In the units of the inputs. By default it is cross-validated.
    label : str, optional

    References
    ----------
    Carballo Fraguas (2024), section 2.5.1.

    Examples
    --------
    >>> import numpy as np
    >>> import coverlab as cl
    >>> series = np.random.default_rng(1).normal(size=300)
    >>> cl.methods.NadarayaWatson(size=200).predict(series, horizon=2).details["cases"]
    200
    """

    type = "nadaraya-watson"

    def _answer(self, training: TrainingSet, history: History, levels: Floats, rng: np.random.Generator) -> Answer:
        y = training.y[:, 0]
        smoother = training.smoother(y, self.bandwidth)
        weights, details = self._weights(smoother, training.at)
        errors = scaled_errors(training, y - smoother.held_out(y))
        return Answer.of_sample(weights @ y, weights @ y + errors, levels, **details)


class MarkovBootstrap(Kernel):
    """Resamples what followed past values, by their kernel weights.

    Accounts for future shocks of any distribution, given the inputs. Its limits never leave the range of its cases.

    Parameters
    ----------
    resamples : int, default 1000
    lags, covariates, memory, size, strata, edges, floor, flat, bandwidth, label
        As for `NadarayaWatson`.

    References
    ----------
    Cao (1999).

    Examples
    --------
    >>> import coverlab as cl
    >>> cl.methods.MarkovBootstrap(lags=1, bandwidth=0.1).predict([1, 2, 3] * 40, horizon=2).upper[:, 0]
    array([1., 2.])
    """

    type = "markov-bootstrap"

    resamples: Paths = 1000

    def check(self, horizon: int, levels: Sequence[float]) -> None:
        super().check(horizon, levels)
        check_resamples(self.resamples, horizon, levels)

    def _answer(self, training: TrainingSet, history: History, levels: Floats, rng: np.random.Generator) -> Answer:
        y = training.y[:, 0]
        weights, details = self._weights(training.smoother(y, self.bandwidth), training.at, MIN_EFFECTIVE_CASES)
        return Answer.of_sample(weights @ y, rng.choice(y, self.resamples, p=weights), levels, **details)


def latest_errors(history: History, smoother: Smoother, y: Floats, terms: list[Term], count: int) -> Floats:
    """The kernel mean's errors on the latest cases, each left out, with NaN for gaps. The last term is the response."""
    end = history.values.size - terms[-1][1]
    origins = np.arange(max(0, end - count), end)
    latest, errors = take(history.variables(), terms, origins), np.full(origins.size, np.nan)
    known = np.isfinite(latest.sum(axis=1))
    errors[known] = latest[known, -1] - smoother.weights(latest[known, :-1], origins[known].astype(float)) @ y
    return errors


def without_gaps(errors: Floats) -> tuple[Floats, int, int]:
    """The columns with their gaps bridged; the steps that a gap at the end adds to the horizon; and the gaps inside."""
    known = np.isfinite(errors.sum(axis=1))
    if known.sum() < max(12, known.size / 2):
        raise SeriesError(f"the series has gaps or is too short: only {known.sum()} of its latest errors are known")
    late = int(known[::-1].argmax())
    errors = np.column_stack([seasons.bridge(each) for each in errors[known.argmax() : known.size - late].T])
    return errors, late, int(len(errors) - known.sum())


class Semiparametric(Kernel):
    """A kernel mean, plus an ARIMA forecast of its latest errors.

    Accounts for future shocks of the size of the latest ones. With bootstrap limits they may have any distribution,
    and the error in the autoregression counts too.

    Parameters
    ----------
    limits : {"gaussian", "bootstrap"}
        From a searched ARIMA model, or from `ThombsSchucany` with a chosen differencing.
    recent : int, default 72
        How many of the latest errors are modelled.
    resamples : int, default 1000
    lags, covariates, memory, size, strata, edges, floor, flat, bandwidth, label
        As for `NadarayaWatson`.

    References
    ----------
    García-Jurado, González-Manteiga, Prada-Sánchez, Febrero-Bande and Cao (1995).

    Examples
    --------
    >>> import numpy as np
    >>> import coverlab as cl
    >>> series = np.random.default_rng(1).normal(size=300)
    >>> cl.methods.Semiparametric(limits="bootstrap").predict(series, horizon=2).lower.shape
    (2, 1)
    """

    type = "semiparametric"

    limits: Literal["gaussian", "bootstrap"] = "gaussian"
    recent: Annotated[int, Field(ge=16, le=5000)] = 72
    resamples: Paths = 1000

    def check(self, horizon: int, levels: Sequence[float]) -> None:
        super().check(horizon, levels)
        self._error_model().check(horizon, levels)

    def warm_up(self) -> None:
        super().warm_up()
        self._error_model().warm_up()

    def _error_model(self) -> Method:
        gaussian = self.limits == "gaussian"
        return (BoxJenkins() if gaussian else ThombsSchucany(d="auto", resamples=self.resamples)).for_period(1)

    def _answer(self, training: TrainingSet, history: History, levels: Floats, rng: np.random.Generator) -> Answer:
        y, (step,) = training.y[:, 0], training.steps
        smoother = training.smoother(y, self.bandwidth)
        weights, details = self._weights(smoother, training.at)
        errors = latest_errors(history, smoother, y, [*self._terms(), ("", step)], self.recent)
        errors, late, details["bridged"] = without_gaps(errors[:, None])
        found, mean = self._error_model().forecast(History(errors[:, 0]), late + step, levels, rng), float(weights @ y)
        point, lower, upper = (mean + each[-1:] for each in (found.point, found.lower, found.upper))
        return Answer(point, lower, upper, details, lambda value: found.exceedance(value - mean)[-1:])


class PartiallyLinear(Kernel):
    """A kernel mean in the lags, plus a linear term in the covariates, by the estimator of Speckman (1988).

    Accounts for the same as `NadarayaWatson`.

    Parameters
    ----------
    covariates : str or list of str, optional
        Their values at the origin enter linearly.
    linear_lags : list of int, optional
        Further lags of the series that do. With no covariates, by default the one after the last of `lags`.
    lags, memory, size, strata, edges, floor, flat, bandwidth, label
        As for `NadarayaWatson`.

    References
    ----------
    Prada-Sánchez, Febrero-Bande, Cotos-Yáñez, González-Manteiga, Bermúdez-Cela and Lucas-Domínguez (2000).

    Examples
    --------
    >>> import numpy as np
    >>> import coverlab as cl
    >>> wind, noise = np.random.default_rng(1).normal(size=(2, 500))
    >>> series = 2 * np.roll(wind, 1) + 0.1 * noise
    >>> round(cl.methods.PartiallyLinear(covariates="wind").predict(series, covariates=wind).details["slope_1"], 1)
    2.0
    """

    type = "partially-linear"

    linear_lags: Lags = ()

    def _terms(self) -> list[Term]:
        further = self.linear_lags or (() if self.covariates else (self.lags[-1] + 1,))
        return super()._terms() + [("", 1 - lag) for lag in further if lag not in self.lags]

    def _answer(self, training: TrainingSet, history: History, levels: Floats, rng: np.random.Generator) -> Answer:
        y, k = training.y[:, 0], len(self.lags)
        centre = training.x.mean(axis=0)
        linear = (training.x - centre)[:, k:]
        # The bandwidth suits what a first, wholly linear fit leaves.
        slopes = np.linalg.lstsq(training.x - centre, y - y.mean())[0][k:]
        smoother = training.smoother(y - linear @ slopes, self.bandwidth, k)
        both = np.column_stack([linear, y])
        both -= smoother.held_out(both)
        slopes = np.linalg.lstsq(both[:, :-1], both[:, -1])[0]
        weights, details = self._weights(smoother, training.at[:k])
        point = (training.at - centre)[k:] @ slopes + weights @ (y - linear @ slopes)
        errors = scaled_errors(training, both[:, -1] - both[:, :-1] @ slopes, k)
        details |= {f"slope_{j}": slope for j, slope in enumerate(slopes.tolist(), start=1)}
        return Answer.of_sample(point, point + errors, levels, **details)
