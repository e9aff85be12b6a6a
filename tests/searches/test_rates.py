"""How near searches come, and how often their limits hold, over many seeds on exact curves."""

import itertools
import math

import numpy as np
import pytest
from scipy.special import ndtr

from coverlab.searches.strategy import Visit
from tests.searches import curves
from tests.searches.curves import answers, crossing, extreme, means, root_and_limit, shares, t_power

pytestmark = pytest.mark.slow


def share_error(share, runs):
    return math.sqrt(share * (1 - share) / runs)


def covered(found, root):
    return np.mean([answer.lower <= root <= answer.upper for answer in found])


@pytest.mark.parametrize(
    ("curve", "sd", "ends", "goal", "exact"),
    [
        (t_power(0.2), None, (5, 2000), 0.8, 393.41),
        (t_power(0.5), None, (5, 500), 0.8, 63.77),
        (t_power(0.8), None, (5, 500), 0.8, 25.52),
        (curves.t_length, curves.t_length_sd, (5, 500), 0.5, 63.40),
    ],
    ids=["d=0.2", "d=0.5", "d=0.8", "length"],
)
def test_a_crossing_is_placed_nearly_as_well_as_it_can_be(curve, sd, ends, goal, exact):
    """The exact sizes of the t tests are those of R's power.t.test."""
    runs = 2000
    root, limit = root_and_limit(curve, goal, ends, sd or (lambda n: 0.4), 20_000)
    assert root == pytest.approx(exact, abs=0.01)
    found = answers(crossing(ends, goal, is_share=not sd), means(curve, sd) if sd else shares(curve), runs)
    assert sum(not answer.point for answer in found) <= runs / 500
    found = [answer for answer in found if answer.point]
    squares = np.square([(answer.point[0] - root) / limit for answer in found])
    error = math.sqrt(squares.mean())
    print(f"error {error:.3f} times the limit, coverage {covered(found, root):.3f}, of {len(found)}")
    assert error <= 1.15 + squares.std() / math.sqrt(runs) / error  # two of its standard errors
    assert abs(covered(found, root) - 0.95) <= 0.02 + 2 * share_error(0.95, runs)


@pytest.mark.parametrize(
    ("curve", "ends", "goal", "budget"),
    [
        (t_power(0.5), (5, 500), 0.8, 1000),
        (t_power(0.5), (5, 2000), 0.99, 20_000),
        (lambda x: ndtr(10 * (x - 0.5)), (0.0, 100.0), 0.8, 20_000),
        (lambda n: 0.95 - 1.2 / n, (20, 1000), 0.94, 100_000),
    ],
    ids=["small budget", "near one", "steep", "shallow"],
)
def test_limits_hold_on_harder_curves(curve, ends, goal, budget):
    root, _ = root_and_limit(curve, goal, ends, lambda n: 1, budget)
    found = [answer for answer in answers(crossing(ends, goal, budget), shares(curve), 400) if answer.point]
    print(f"coverage {covered(found, root):.3f}, of {len(found)}")
    assert len(found) > 350
    assert covered(found, root) >= 0.93 - 2 * share_error(0.95, len(found))


@pytest.mark.parametrize("budget", [500, 20_000])
@pytest.mark.parametrize("measure", ["true or false", "squared error"])
def test_limits_hold_for_the_mean_of_a_skewed_output(measure, budget):
    def squared_errors(rng, point, count):
        squares = rng.normal(size=count) ** 2 / point[0]
        return np.array([squares.sum(), np.square(squares).sum()])

    draw, goal, root = (squared_errors, 0.02, 50) if measure == "squared error" else (shares(t_power(0.5)), 0.8, 63.77)
    found = [answer for answer in answers(crossing((5, 500), goal, budget, is_share=False), draw, 400) if answer.point]
    print(f"coverage {covered(found, root):.3f}, of {len(found)}")
    assert len(found) > 380
    assert covered(found, root) >= 0.93 - 2 * share_error(0.95, len(found))


def test_limits_hold_if_the_points_share_their_random_numbers():
    """Replicate r rejects if its one uniform number is below the power, so the errors are as alike as they can be."""
    power, strategy, found = t_power(0.5), crossing((5, 500), 0.8, shares_numbers=True), []
    for seed in range(400):
        numbers, visits = np.random.default_rng(seed).random(strategy.budget), {}
        while requests := strategy.next_round(list(visits.values())):
            for request in requests:
                count = request.replicates
                share = (numbers[:count] < power(*request.point)).mean()
                visits[request.point] = Visit(request, count, count, share, share_error(share, count))
        found.append(strategy.answer(list(visits.values())))
    found = [answer for answer in found if answer.point]
    print(f"coverage {covered(found, 63.77):.3f}, error {np.std([answer.point for answer in found]):.2f}, {len(found)}")
    assert len(found) > 390
    assert covered(found, 63.77) >= 0.93 - 2 * share_error(0.95, len(found))


@pytest.mark.parametrize(
    ("curve", "ends", "goal"),
    [
        (lambda n: 0.05, (5, 500), 0.05),
        (lambda n: 0.95 - 1.2 / n**1.5, (5, 5000), 0.95),
        (lambda x: 0.5 + 0.1 * math.sin(x), (1.0, 11.0), 0.5),
    ],
    ids=["flat", "never quite", "waves"],
)
def test_false_answers_are_rare(curve, ends, goal):
    false = np.mean([bool(answer.point) for answer in answers(crossing(ends, goal), shares(curve), 400)])
    print(f"false answers {false:.3f}")
    assert false <= 0.01 + 2 * share_error(0.01, 400)


@pytest.mark.parametrize("name", ["wald", "wilson"])
def test_the_worst_case_of_a_saw(name):
    runs, coverage = 400, curves.binomial_coverage(name)
    least = min(map(coverage, np.linspace(0.1, 0.9, 40_001)))
    assert name != "wald" or least == pytest.approx(0.8591, abs=2e-4)
    found = answers(extreme({"p": (0.1, 0.9)}, 200_000), shares(coverage), runs)
    exact = np.array([coverage(*answer.point) for answer in found])
    errors = np.array([answer.estimate for answer in found]) - exact
    print(
        f"least {least:.4f}, excess {np.quantile(exact - least, [0.5, 0.95])}, near {np.mean(exact - least <= 0.015)}"
    )
    print(f"bias {errors.mean():.5f} ({errors.std() / math.sqrt(runs):.5f})")
    assert np.mean(exact - least <= 0.015) >= 0.95
    assert abs(errors.mean()) < 3 * errors.std() / math.sqrt(runs)


@pytest.mark.parametrize("shape", ["bowl", "well", "skewed"])
def test_a_smooth_minimum_is_found_nearer_than_by_any_grid(shape):
    budget, centre, rng = 50_000, np.array([0.31, 0.64, 0.47]), np.random.default_rng(0)

    def surface(*point):
        offsets = np.array(point) - centre
        squares = np.square(offsets).sum()
        return {"bowl": squares, "well": -np.exp(-10 * squares), "skewed": (np.exp(3 * offsets) - 3 * offsets).sum()}[
            shape
        ]

    found = answers(extreme(dict.fromkeys("abc", (0.0, 1.0)), budget), means(surface, lambda *point: 1), 100)
    ours = np.mean([np.linalg.norm(answer.point - centre) for answer in found])
    theirs = []
    for steps in range(3, 16):
        grid = np.array(list(itertools.product(np.linspace(0, 1, steps), repeat=3)))
        estimates = [surface(*point) for point in grid] + rng.normal(size=(100, len(grid))) / math.sqrt(
            budget / len(grid)
        )
        theirs.append(np.linalg.norm(grid[estimates.argmin(axis=1)] - centre, axis=1).mean())
    print(f"distance {ours:.3f}, and {min(theirs):.3f} for the best grid")
    assert ours < min(theirs)
