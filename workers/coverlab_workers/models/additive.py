"""Additive models by penalised likelihood. Each curve's smoothness is by REML, with the updates of Schall (1991)."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from coverlab_workers.arrays import Floats, Ints

Likelihood = Callable[[Floats], tuple[float, Floats, Floats]]
"""From each case's linear predictor: minus the log-likelihood, and each case's score and expected information."""

_TOLERANCE, _ROUNDS = 1e-3, 200
# The range of the penalty on the bends of a curve.
_LEAST, _MOST = 1e-3, 1e7


class Additive(NamedTuple):
    """`penalties` has the ridge on each coefficient."""

    coefficients: Floats
    penalties: Floats
    converged: bool


def fit_additive(
    columns: Floats, groups: Ints, likelihood: Likelihood, start: Additive | None = None, *, ridge: float = 1e-8
) -> Additive:
    """The first column is the constant. Every other has at least the `ridge`."""
    least = np.append(1e-8, np.where(groups[1:] < 0, ridge, max(ridge, _LEAST)))
    found = start or Additive(np.zeros(groups.size), np.where(groups < 0, least, np.maximum(least, 10.0)), False)
    members = groups == np.unique(groups[groups >= 0])[:, None]
    for _ in range(_ROUNDS):
        coefficients, inverse = scoring_step(columns, likelihood, found)
        penalties = found.penalties.copy()
        freedom = members @ np.maximum(1 - penalties * inverse.diagonal(), 1e-12)
        wanted = freedom / np.maximum(members @ np.square(coefficients), 1e-300)
        penalties = np.clip(wanted @ members, least, _MOST)
        moved = np.sqrt(np.mean(np.square(columns @ (coefficients - found.coefficients))))
        if (found := Additive(coefficients, penalties, bool(moved < _TOLERANCE))).converged:
            break
    return found


def scoring_step(columns: Floats, likelihood: Likelihood, start: Additive) -> tuple[Floats, Floats]:
    """A step of Fisher scoring, halved until it does no harm; and the inverse of the penalised information."""
    before, penalties = start.coefficients, start.penalties
    loss, scores, information = likelihood(columns @ before)
    inverse: Any = np.linalg.inv((columns.T * information) @ columns + np.diag(penalties))
    step = inverse @ (scores @ columns - penalties * before)
    for _ in range(30):
        after = before + step
        with np.errstate(over="ignore", invalid="ignore"):
            if likelihood(columns @ after)[0] + penalties @ (after**2 - before**2) / 2 <= loss:
                return after, inverse
        step = step / 2
    return before, inverse


def normal(y: Floats, weights: Floats) -> Likelihood:
    """Of the mean, with the variance profiled out. `y` is in standard units."""

    def likelihood(mean: Floats) -> tuple[float, Floats, Floats]:
        variance = weights @ np.square(y - mean) / weights.sum() + 1e-8
        return weights.sum() * math.log(variance) / 2, weights * (y - mean) / variance, weights / variance

    return likelihood


def logistic(outcomes: Floats, weights: Floats) -> Likelihood:
    from scipy.special import expit

    def likelihood(logits: Floats) -> tuple[float, Floats, Floats]:
        chances, loss = expit(logits), np.logaddexp(0, logits) - outcomes * logits
        return float(weights @ loss), weights * (outcomes - chances), weights * chances * (1 - chances)

    return likelihood


def log_variance(squares: Floats, weights: Floats) -> Likelihood:
    """Of residuals with these squares, whose mean is 1. Heavy tails count as fewer cases, to stop overfitting."""
    weights = weights / max(1.0, np.average(np.square(squares - 1), weights=weights) / 2)

    def likelihood(logs: Floats) -> tuple[float, Floats, Floats]:
        ratios = squares * np.exp(-logs)
        return float(weights @ (logs + ratios)) / 2, weights * (ratios - 1) / 2, weights / 2

    return likelihood


def correlation(a: Floats, b: Floats, weights: Floats) -> Likelihood:
    """Of two standardised residuals, whose correlation is the tanh of the predictor."""
    squares, products = a * a + b * b, a * b
    weights = weights / max(1.0, np.average(np.square(squares), weights=weights) / 16)

    def likelihood(predictor: Floats) -> tuple[float, Floats, Floats]:
        rho = np.tanh(np.clip(predictor, -7, 7))
        free = 1 - rho * rho
        loss = weights @ (np.log(free) + (squares - 2 * rho * products) / free) / 2
        return float(loss), weights * (rho + (products * (2 - free) - rho * squares) / free), weights * (2 - free)

    return likelihood
