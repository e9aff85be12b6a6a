"""The choice of points and the answers, on exact curves."""

import math

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from scipy.special import ndtr

from coverlab.searches.space import Factor
from tests.searches.curves import crossing, extreme, means, shares, simulate, t_power


def answer(strategy, draw, seed=0):
    return strategy.answer(simulate(strategy, draw, seed))


WHOLE = st.tuples(st.integers(-20, 300), st.integers(1, 3000)).map(lambda x: (x[0], x[0] + x[1]))
REAL = st.tuples(st.floats(-1e3, 1e3), st.floats(1e-6, 1e4)).map(lambda x: (x[0], x[0] + x[1]))


@example([(1e-313, 1.0)], 100, False, 0.5)  # the ratio of its ends overflows
@given(st.lists(WHOLE | REAL, min_size=1, max_size=4), st.integers(100, 30_000), st.booleans(), st.floats(0.05, 0.95))
def test_a_search_keeps_to_its_budget_and_its_ranges(ranges, budget, is_extreme, goal):
    over = dict(zip("abcd", ranges, strict=False))
    strategy = extreme(over, budget) if is_extreme else crossing(ranges[0], goal, budget)
    factors = strategy.space.factors
    visits = simulate(strategy, shares(lambda x, *_: 0.1 + 0.8 * factors[0].place(x)), 0)
    assert sum(visit.tried for visit in visits) <= budget
    assert len(visits) <= strategy.most_points()
    for visit in visits:
        for factor, value in zip(factors, visit.point, strict=True):
            assert factor.low <= value <= factor.high
            assert type(value) is (int if factor.is_whole else float)
    assert strategy.answer(visits) == strategy.answer(visits)
    assert strategy.answer(visits).point or strategy.answer(visits).notes


def test_a_factor_is_whole_only_if_both_its_ends_are():
    assert [Factor("x", *ends).nearest(0.26) for ends in ((0, 10), (0, 10.0), (1, 10_000))] == [3, 2.6, 11]


@pytest.mark.parametrize(
    ("curve", "ends", "goal", "said"),
    [
        (t_power(0.1), (5, 500), 0.8, "is below 0.8 at every point visited, so that value is not reached"),
        (t_power(3), (10, 500), 0.8, "is above 0.8 at every point visited"),
        (lambda n: 0.05, (5, 500), 0.05, "too flat"),
        (lambda n: 0.95 - 1.2 / n**1.5, (5, 5000), 0.95, "nowhere clearly above 0.95"),
        (lambda x: ndtr(5 * abs(x) - 2), (-1.0, 1.0), 0.8, "crosses 0.8 more than once: it is above at n = -1, below"),
        (lambda x: 0.5 + 0.1 * math.sin(x), (1.0, 11.0), 0.5, "crosses 0.5 more than once"),
    ],
)
def test_a_curve_with_no_single_crossing_gets_no_answer(curve, ends, goal, said):
    found = answer(crossing(ends, goal), shares(curve))
    assert (found.point, found.lower, found.upper, found.estimate) == (None,) * 4
    assert said in found.notes[0]


def test_a_search_that_is_plainly_in_vain_ends_early():
    visits = simulate(crossing((5, 500), 0.8), shares(t_power(0.05)), 0)
    assert sum(visit.tried for visit in visits) == 4000


def test_limits_hold_where_no_smooth_curve_does():
    jump = answer(crossing((0.0, 1.0), 0.8), shares(lambda x: 0.3 + 0.6 * (x > 1 / math.e)))
    assert jump.lower <= 1 / math.e <= jump.upper < jump.lower + 0.005
    exact = answer(crossing((5, 500), 0.5, is_share=False), means(lambda n: 3.92 / math.sqrt(n), lambda n: 0))
    assert (exact.lower, exact.upper, exact.rises) == (pytest.approx(61), pytest.approx(62), False)
    assert exact.point[0] == pytest.approx(7.84**2, abs=0.01)
    two_values = answer(crossing((1, 2), 0.5), shares(lambda n: 0.4 * n))
    assert (two_values.lower, two_values.upper) == (1, 2)


def test_failures_are_told_where_they_matter():
    power = shares(t_power(0.5))
    small_fail = answer(
        crossing((2, 500), 0.8), lambda rng, point, count: power(rng, point, count) if point[0] > 4 else None
    )
    assert small_fail.lower < 65
    assert small_fail.upper > 63
    (note,) = small_fail.notes
    assert "such as n = 2, every replicate failed" in note

    def bowl(rng, point, count):
        return means(lambda x: x, lambda x: 0.1)(rng, point, count) if point[0] > 0.3 else None

    cut = answer(extreme({"x": (0.0, 1.0)}, 5000), bowl)
    assert 0.3 < cut.point[0] < 0.35
    assert "Failures were common near the answer" in cut.notes[0]
    assert "next to the answer, every replicate failed" in cut.notes[1]


def test_an_extreme_says_if_it_is_on_an_edge_or_means_nothing():
    over = {"a": (0.0, 1.0), "b": (0.0, 1.0)}
    ridge = answer(extreme(over, 10_000, is_lowest=False), means(lambda a, b: a - (b - 0.4) ** 2, lambda a, b: 0.2))
    assert ridge.point == (1, pytest.approx(0.4, abs=0.05))
    assert ridge.notes == ("The point is on the edge of the range of a, and the measure may be higher beyond it.",)
    assert "does not clearly differ" in answer(extreme(over, 10_000), shares(lambda a, b: 0.95)).notes[0]


def test_an_extreme_is_estimated_from_fresh_replicates_at_an_allowed_point():
    strategy = extreme({"x": (0.0, 1.0)}, 5000, is_allowed=lambda point: point[0] > 0.5)
    visits = simulate(strategy, means(lambda x: x, lambda x: 0.1), 0)
    (fresh,) = (visit for visit in visits if visit.request.is_fresh)
    assert min(visit.point[0] for visit in visits) > 0.5
    assert (strategy.answer(visits).point, strategy.answer(visits).estimate) == (fresh.point, fresh.estimate)
    assert fresh.tried == 750
    assert np.isclose(fresh.point[0], 0.5, atol=0.05)
