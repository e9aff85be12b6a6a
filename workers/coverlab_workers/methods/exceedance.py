"""The probability of a value above a threshold, modelled directly."""

from collections.abc import Callable
from functools import cache
from typing import Any, Literal

import numpy as np

from coverlab_workers.arrays import Floats
from coverlab_workers.data.history import History
from coverlab_workers.methods.learner import Answer, Learner, TrainingSet
from coverlab_workers.models.additive import Additive, Likelihood, fit_additive, logistic, scoring_step
from coverlab_workers.models.splines import Splines

# A normal prior with a standard deviation of 2.5 on each standardised slope, after Gelman et al. (2008).
_RIDGE = 0.16
_LINK_ROUNDS = 10


class Exceedance(Learner):
    """The probability of an episode, by a binary regression on the inputs. It gives no point forecast and no limits.

    The model is P(value > threshold) = H(f_1(z_1) + f_2(z_2) + ...). In a study it is fitted for the study's
    `threshold`, and otherwise for each value that is passed to the forecast's `exceedance`.

    Parameters
    ----------
    model : {"gam", "glm", "single-index", "unknown-link"}
        In a GLM each f is a line, and in a GAM a penalised spline. Both have a logistic H. The single index model is
        the GLM with H estimated too, and "unknown-link" is the GAM with H estimated.
    lags, covariates, memory, size, strata, edges, floor, flat, label
        As for `NadarayaWatson`.

    References
    ----------
    Roca-Pardiñas, González-Manteiga, Febrero-Bande, Prada-Sánchez and Cadarso-Suárez (2004).

    Examples
    --------
    >>> import numpy as np
    >>> import coverlab as cl
    >>> series = np.random.default_rng(1).normal(size=1000)
    >>> cl.methods.Exceedance(model="glm").predict(series, horizon=2).exceedance(0).round(1)
    array([0.5, 0.5])
    """

    type = "exceedance"
    gives_limits, weighs_cases = False, True

    model: Literal["gam", "glm", "single-index", "unknown-link"] = "gam"

    def _answer(self, training: TrainingSet, history: History, levels: Floats, rng: np.random.Generator) -> Answer:
        @cache
        def at_origin(threshold: float) -> tuple[Floats, dict[str, Any]]:
            chances, details = fit_chances(training.x, training.y[:, 0] > threshold, training.weights, self.model)
            return chances(training.at[None]), details

        blank, details = np.full(1, np.nan), {} if history.threshold is None else at_origin(history.threshold)[1]
        return Answer(blank, blank, blank, details, lambda threshold: at_origin(threshold)[0])


def fit_chances(
    x: Floats, outcomes: Any, weights: Floats, model: str
) -> tuple[Callable[[Floats], Floats], dict[str, Any]]:
    """A function from rows of inputs to probabilities, and the details of the fit."""
    from scipy.special import expit

    if outcomes.all() or not outcomes.any():  # half a case of the other sort keeps it from being certain
        chance = (outcomes.sum() + 0.5) / (outcomes.size + 1)
        return lambda at: np.full(len(at), chance), {"one_sided": True, "separated": False, "converged": True}
    basis = Splines(x, 0 if model in ("glm", "single-index") else None)
    columns, likelihood = basis(x), logistic(1.0 * outcomes, weights)
    fit = fit_additive(columns, basis.groups, likelihood)
    index = columns @ fit.coefficients
    if separated := bool(np.abs(index).max() > 15 and index[outcomes].min() > index[~outcomes].max() - 1e-3):
        fit = fit_additive(columns, basis.groups, likelihood, ridge=_RIDGE)
    details = {"one_sided": False, "separated": separated, "converged": fit.converged}
    if model in ("glm", "gam") or separated or np.ptp(index) < 1e-6:
        return lambda at: expit(basis(at) @ fit.coefficients), details
    fit, link = _with_link(columns, likelihood, fit)
    return lambda at: expit(link(basis(at) @ fit.coefficients)), details


def _with_link(columns: Floats, likelihood: Likelihood, fit: Additive) -> tuple[Additive, Callable[[Floats], Floats]]:
    """A spline of the index and a Gauss-Newton step for the index take turns. The index keeps its mean and scale."""
    index = columns @ fit.coefficients
    basis, centre, scale = Splines(index[:, None]), index.mean(), index.std()
    curve = fit_additive(basis(index[:, None]), basis.groups, likelihood, ridge=1e-3)

    def link(values: Floats) -> Floats:
        return basis(values[:, None]) @ curve.coefficients

    def through_link(values: Floats) -> tuple[float, Floats, Floats]:
        loss, scores, information = likelihood(logits := link(values))
        slopes = (link(values + 1e-6 * scale) - logits) / (1e-6 * scale)
        return loss, scores * slopes, information * slopes**2

    for _ in range(_LINK_ROUNDS):
        coefficients = scoring_step(columns, through_link, fit)[0]
        coefficients = coefficients * scale / (columns @ coefficients).std()
        coefficients[0] += centre - (columns @ coefficients).mean()
        fit, before, index = fit._replace(coefficients=coefficients), index, columns @ coefficients
        curve = fit_additive(basis(index[:, None]), basis.groups, likelihood, curve, ridge=1e-3)
        if (index - before).std() < 1e-3 * scale:
            break
    return fit, link
