"""The search for the most likely seasonal ARMA model, through the `angles` of `arma`.

The lanes hold a model and the neighbours that give its gradient.
"""

import numpy as np

from coverlab_workers.arrays import Floats, Ints
from coverlab_workers.kernels import kernel
from coverlab_workers.kernels.arma import LANES, coefficients, in_every_lane, profiles


@kernel
def _loss(x: Floats, shape: Ints, w: Floats, constant: bool, exact: bool, precise: bool, gradient: Floats) -> float:
    """Half the deviance. Its gradient is by central differences where they are needed, or cost nothing."""
    size = x.size
    sides = 2 if precise or 2 * size < LANES else 1
    step = 1e-5 if sides == 2 else 1e-7
    losses, values = np.empty(sides * size + 1), in_every_lane(coefficients(x, shape))
    for first in range(0, losses.size, LANES):
        for point in range(max(first, 1), min(first + LANES, losses.size)):
            i = (point - 1) % size
            centre = x[i]
            x[i] += step if point <= size else -step
            moved = coefficients(x, shape)
            x[i] = centre
            for j in range(size):
                values[j, point - first] = moved[j]
        found = profiles(values, shape, w, constant, exact)
        for point in range(first, min(first + LANES, losses.size)):
            losses[point] = 0.5 * found[0, point - first]
    for i in range(size):
        gradient[i] = (losses[1 + i] - losses[1 + size + i if sides == 2 else 0]) / (sides * step)
    return losses[0]


@kernel
def maximise(
    start: Floats, shape: Ints, w: Floats, constant: bool, exact: bool, tolerance: float
) -> tuple[Floats, float, bool]:
    """BFGS from `start`. Returns the angles, their deviance, and whether the gradient vanished."""
    size, precise = start.size, tolerance < 1e-5
    x, trial, room, inverse = start.copy(), start.copy(), np.zeros((5, size)), np.zeros((size, size))
    gradient, tried, change, step, scaled = room[0], room[1], room[2], room[3], room[4]
    loss = _loss(x, shape, w, constant, exact, precise, gradient)
    afresh = True
    steepest = np.inf
    for _ in range(300):
        steepest = 0.0
        for i in range(size):
            if not abs(gradient[i]) < np.inf:
                return x, 2.0 * loss, False
            steepest = max(steepest, abs(gradient[i]))
        if steepest < tolerance:
            break
        curvature = bend = 0.0
        for i in range(size):
            curvature += step[i] * change[i]
            scaled[i] = 0.0
            for j in range(size):
                scaled[i] += inverse[i, j] * change[j]
            bend += scaled[i] * change[i]
        for i in range(size):
            for j in range(size):
                if afresh:
                    inverse[i, j] = 1.0 if i == j else 0.0
                elif curvature > 0.0:
                    own = (1.0 + bend / curvature) * step[i] * step[j]
                    inverse[i, j] += (own - scaled[i] * step[j] - step[i] * scaled[j]) / curvature
        slope = longest = 0.0
        for i in range(size):
            step[i] = change[i] = 0.0
            for j in range(size):
                step[i] -= inverse[i, j] * gradient[j]
            slope += step[i] * gradient[i]
            longest = max(longest, abs(step[i]))
        # A long step could leap over the edge, and land on the far side of the optimum.
        furthest = 0.4 / longest
        length, best_length, best = min(1.0, furthest), 0.0, loss
        for _attempt in range(20):
            for i in range(size):
                trial[i] = x[i] + length * step[i]
            value = _loss(trial, shape, w, constant, exact, precise, tried)
            if value < best and value <= loss + 1e-4 * length * slope:
                best_length, best = length, value
                for i in range(size):
                    change[i] = tried[i] - gradient[i]
                # Still falling as fast as at the start: a plateau, as near the edge. Stride out.
                if value > loss + 0.9 * length * slope or length >= furthest:
                    break
                length = min(3.0 * length, furthest)
            elif best_length > 0.0:
                break
            else:
                length *= 0.3
        if best_length == 0.0 and afresh:
            break
        afresh = best_length == 0.0
        loss = best
        for i in range(size):
            step[i] *= best_length
            x[i] += step[i]
            gradient[i] += change[i]
    return x, 2.0 * loss, steepest < max(tolerance, 1e-3)
