"""One round of BFGS for each of many small problems, all under the constraints `rules @ x >= bounds`."""

import numpy as np

from coverlab_workers.arrays import Floats, Ints
from coverlab_workers.kernels import kernel

# Columns of a state's numbers.
VALUE, SLOPE, STEP, CONVERGED = range(4)

State = tuple[Floats, Floats, Floats, Floats, Floats, Floats]
"""By problem: the next trial; the best point, its gradient and the direction from it; the inverse Hessian; numbers."""


@kernel
def _constrain(x: Floats, direction: Floats, inverse: Floats, rules: Floats, bounds: Floats, room: Floats) -> None:
    """Turn the least of the quadratic model into its least within the constraints (Goldfarb and Idnani 1983).

    `room` has, for each active constraint, a row of the inverse Hessian times it; and then their Gram matrix.
    """
    size, count = x.size, 0
    images, gram, active, forces, change = room[:size], room[size : 2 * size], room[-3], room[-2], room[-1]
    image = room[2 * size]
    for _ in range(50 * size):
        worst, slack = -1, -1e-11
        for c in range(bounds.size):
            found = -bounds[c]
            for i in range(size):
                found += rules[c, i] * (x[i] + direction[i])
            if found < slack:
                worst, slack = c, found
        if worst < 0:
            return
        force, whole = 0.0, 0.0
        for i in range(size):
            image[i] = 0.0
            for k in range(size):
                image[i] += inverse[i, k] * rules[worst, k]
            whole += rules[worst, i] * image[i]
        while True:
            # How the forces of the active constraints must change to keep them active.
            for a in range(count):
                change[a] = 0.0
                for b in range(count):
                    gram[a, b] = 0.0
                for i in range(size):
                    rule = rules[int(active[a]), i]
                    change[a] += rule * image[i]
                    for b in range(count):
                        gram[a, b] += rule * images[b, i]
            reach = whole
            for a in range(count):
                reach -= change[a] * change[a] / gram[a, a]
                for b in range(a + 1, count):
                    factor = gram[b, a] / gram[a, a]
                    change[b] -= factor * change[a]
                    for k in range(a, count):
                        gram[b, k] -= factor * gram[a, k]
            step, released = -slack / reach if reach > 1e-12 * whole and count < size else np.inf, -1
            for a in range(count - 1, -1, -1):
                for b in range(a + 1, count):
                    change[a] -= gram[a, b] * change[b]
                change[a] /= gram[a, a]
                if change[a] > 0 and forces[a] < step * change[a]:
                    step, released = forces[a] / change[a], a
            if not step < np.inf:
                return
            for i in range(size):
                direction[i] += step * image[i]
                for a in range(count):
                    direction[i] -= step * change[a] * images[a, i]
            for a in range(count):
                forces[a] -= step * change[a]
            force, slack = force + step, slack + step * reach
            if released < 0:
                break
            count -= 1
            active[released], forces[released] = active[count], forces[count]
            for i in range(size):
                images[released, i] = images[count, i]
        active[count], forces[count] = worst, force
        for i in range(size):
            images[count, i] = image[i]
        count += 1


@kernel
def advance(
    which: Ints, values: Floats, gradients: Floats, state: State, rules: Floats, bounds: Floats, tolerance: float
) -> Ints:
    """Take in what was found at the trials of the problems `which`, set their next trials, and return those not done.

    A problem is done when a whole step promises less than `tolerance`. That step is taken, and ends on any
    constraint that binds.
    """
    trials, points, slopes, directions, inverses, numbers = state
    size, left = trials.shape[1], 0
    room, remaining = np.empty((2 * size + 4, size)), np.empty(which.size, np.int64)
    for w in range(which.size):
        b = which[w]
        step, slope, rise = numbers[b, STEP], numbers[b, SLOPE], values[w] - numbers[b, VALUE]
        if rise <= 1e-4 * step * slope + 0.1 * tolerance:
            curvature, bend = 0.0, 0.0
            for i in range(size):
                room[0, i] = 0.0
                for k in range(size):
                    room[0, i] += inverses[b, i, k] * (gradients[w, k] - slopes[b, k])
                curvature += step * directions[b, i] * (gradients[w, i] - slopes[b, i])
                bend += room[0, i] * (gradients[w, i] - slopes[b, i])
            if curvature > -1e-3 * step * slope:  # or the matrix could stop being positive definite
                inward, outward = step / curvature, (1.0 + bend / curvature) * step * step / curvature
                for i in range(size):
                    for k in range(size):
                        crossed = directions[b, i] * room[0, k] + room[0, i] * directions[b, k]
                        inverses[b, i, k] += outward * (directions[b, i] * directions[b, k]) - inward * crossed
            for i in range(size):
                points[b, i], slopes[b, i], directions[b, i] = trials[b, i], gradients[w, i], 0.0
                for k in range(size):
                    directions[b, i] -= inverses[b, i, k] * gradients[w, k]
            _constrain(points[b], directions[b], inverses[b], rules, bounds, room)
            step, slope = 1.0, 0.0
            for i in range(size):
                slope += slopes[b, i] * directions[b, i]
            numbers[b, VALUE], numbers[b, SLOPE] = values[w], slope
            if abs(slope) < tolerance:
                numbers[b, CONVERGED] = 1.0
                for i in range(size):
                    points[b, i] += directions[b, i]
                continue
        else:
            # To the least of the parabola through what is known. A value that is NaN gives the shortest step.
            share = -0.5 * step * slope / (rise - step * slope)
            step *= min(share, 0.5) if share > 0.1 else 0.1
        if slope < 0 and step > 1e-9:
            numbers[b, STEP], remaining[left] = step, b
            left += 1
            for i in range(size):
                trials[b, i] = points[b, i] + step * directions[b, i]
    return remaining[:left]
