"""Many penalised quantile regressions on the same columns, side by side."""

import numpy as np

from coverlab_workers.arrays import Floats

_ROUNDS = 40


def fit_quantiles(columns: Floats, y: Floats, shares: Floats | float, weights: Floats, penalties: Floats) -> Floats:
    """A row of coefficients for each row of the cases' `weights`. The other arguments may also have a row for each.

    It minimises the check loss plus half of the ridge `penalties`, by the reweighted least squares of Hunter and Lange
    (2000). The corner of the loss is rounded, less in each round. `y` is in standard units.
    """
    size = columns.shape[1]
    upper, lower = np.triu_indices(size)
    products, ridge = columns[:, upper] * columns[:, lower], (penalties + 1e-8)[..., None] * np.eye(size)
    tilt = (weights * (shares - 0.5)) @ columns
    distances, matrices = np.ones_like(weights), np.empty((len(weights), size, size))
    found = np.zeros_like(tilt)
    for turn in range(_ROUNDS):
        pull = weights / (2 * distances)
        matrices[:, upper, lower] = matrices[:, lower, upper] = pull @ products
        matrices[:, range(size), range(size)] *= 1 + 1e-12  # for columns that repeat others
        best = np.linalg.solve(matrices + ridge, ((pull * y) @ columns + tilt)[..., None])[..., 0]
        # Any step of under twice the length still descends, and a long one is far quicker in the tails.
        found += (best - found) * (1.8 if turn else 1.0)
        distances = np.abs(y - found @ columns.T)
        distances += 0.8**turn * 0.3 * distances.mean(axis=1, keepdims=True) + 1e-9
    return found


def check_loss(errors: Floats, shares: Floats | float) -> Floats:
    return errors * (shares - (errors < 0))
