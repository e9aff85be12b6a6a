"""Many small minimisations side by side, under linear constraints."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from coverlab_workers.arrays import Bools, Floats, Ints
from coverlab_workers.kernels.quasi_newton import CONVERGED, VALUE, advance

Objective = Callable[[Ints, Floats], tuple[Floats, Floats]]
"""Given some problems' numbers, and a row of parameters for every problem: their values and gradients."""


class Minima(NamedTuple):
    points: Floats
    values: Floats
    converged: Bools
    inverses: Floats
    rounds: int


def minimise(
    objective: Objective, count: int, start: Floats, inverse: Floats, limits: tuple[Floats, Floats], tolerance: float
) -> Minima:
    """All begin at `start`, which must keep `limits[0] @ x >= limits[1]`, with `inverse` for the inverse Hessian.

    Those two are shared, or have a row for each. A problem that does not converge gives the best point that it reached.
    """
    size = start.shape[-1]
    vectors, numbers = np.zeros((4, count, size)), np.zeros((count, 4))
    vectors[:2], numbers[:, VALUE] = start, np.inf
    inverses = np.empty((count, size, size))
    inverses[:] = inverse
    state = (vectors[0], vectors[1], vectors[2], vectors[3], inverses, numbers)
    which, rounds = np.arange(count), 0
    while which.size and rounds < 100 + 20 * size:
        which, rounds = advance(which, *objective(which, state[0]), state, *limits, tolerance), rounds + 1
    return Minima(state[1], numbers[:, VALUE], numbers[:, CONVERGED] > 0, state[4], rounds)
