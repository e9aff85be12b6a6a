"""The intervals of regressions, differences and shifts cover, and a trend alone has kept its numbers."""

import numpy as np
import pytest

import coverlab as cl
from coverlab_workers.data.geography import Cells
from coverlab_workers.data.grids import Times
from coverlab_workers.data.timeaxis import TimeAxis
from coverlab_workers.steps.base import Tile
from coverlab_workers.steps.fitting import threshold
from coverlab_workers.steps.variables import Variable
from tests.analysis import twin
from tests.analysis.test_trend_intervals import records, trends

MONTHS = np.arange(120)


def fit(step, values, *regressors):
    """Give the estimates, the limits and the p-values, each by series and term. The series begin in 1970."""
    variable = Variable("a", None, "a", Times(TimeAxis("month", 0, 1), 0, values.shape[1]))
    cells = Cells.of(np.outer(np.linspace(0, 80, len(values)), [1, 1, 1]))
    rows = step.apply(Tile(variable, values, list(regressors), cells, 1))
    terms = rows.shape[1] // 4
    return rows[:, : 4 * terms].reshape(len(values), terms, 4).transpose(2, 0, 1)


@pytest.mark.slow
@pytest.mark.parametrize("gaps", [0, 0.2])
@pytest.mark.parametrize("ar", [0, 0.3, 0.6, 0.8])
def test_every_coefficient_is_covered(ar, gaps):
    """The band is 0.93 to 0.97, or from 0.92 at 0.8 and for a trend and a shift together. The error is 0.0036."""
    noise, x = records([ar], 4000), records([0.8], 4000, seed=2)
    noise[np.random.default_rng(3).random(noise.shape) < gaps] = np.nan
    line, shift = MONTHS / 120, MONTHS >= 60
    least = 0.93 if ar < 0.8 else 0.92
    joint = cl.steps.Regression(on="x", trend=True, shifts=1975, resamples=399)
    cases = [
        (cl.steps.Regression(on="x", resamples=399), 2 * x, [x], [2], least),
        (joint, 2 * x + line - shift, [x], [2, 1, -1], [least, 0.92, 0.92]),
        (cl.steps.Trend(shifts=1975, resamples=399), line + 5 * shift, [], [1], 0.92),
        (cl.steps.Difference(a=[1970, 1973], b=[1975, 1979], resamples=399), 3 * shift, [], [3], least),
        (cl.steps.Difference(a=[1970, 1976], b=[1973, 1979], resamples=399), 0, [], [0], least),
    ]
    for step, signal, regressors, truth, floor in cases:
        _, lower, upper, p_values = fit(step, signal + noise, *regressors)
        coverage = ((lower <= truth) & (upper >= truth)).mean(axis=0)
        assert (coverage > floor).all(), step
        assert (coverage < 0.97).all(), step
        np.testing.assert_array_equal(p_values <= 0.05, (lower > 0) | (upper < 0))


@pytest.mark.slow
def test_false_discoveries_are_rare_for_a_term_with_no_effect_beside_one_with_a_strong_one():
    x, z = (records([0.8], 16_000, seed=seed) for seed in (2, 3))
    p_values = fit(cl.steps.Regression(on=["x", "z"], resamples=199), 3 * x + records([0.6], 16_000), x, z)[3]
    strong, absent = p_values.T.reshape(2, 160, 100)
    assert np.mean([threshold(one_map, 0.95) >= 0 for one_map in absent]) < 0.05 + 3 * (0.05 * 0.95 / 160) ** 0.5
    assert all((one_map <= threshold(one_map, 0.95)).all() for one_map in strong)


def test_the_twin_gives_the_same_intervals():
    values, x, rng = records([1.0, -0.4], 40), records([0.8], 40, seed=2), np.random.default_rng(3)
    x[rng.random(x.shape) < 0.1] = np.nan
    designs = [np.array([row, MONTHS / 120, MONTHS >= 84]) for row in x]
    twins = [twin.sieve(series, rng, terms=terms) for series, terms in zip(values, designs, strict=True)]
    coefficients, reach = np.transpose(twins, (1, 0, 2))
    estimates, _, upper, _ = fit(cl.steps.Regression(on="x", trend=True, shifts=1977), values, x)
    np.testing.assert_allclose(estimates, coefficients)
    logs = np.log((upper - estimates) / reach)
    assert (np.abs(logs.mean(axis=0)) < 4 * logs.std(axis=0) / 40**0.5).all()
    assert (logs.std(axis=0) < 0.08).all()  # each critical value has an error of about 4%


@pytest.mark.parametrize("interval", ["sieve", "effective-size", "least-squares"])
def test_units_the_order_of_terms_and_other_cells_change_nothing(interval):
    values, x, z = (records([0.5], 5, seed=seed) for seed in range(3))
    values[values > 1.5] = np.nan
    step = cl.steps.Regression(on=["x", "z"], interval=interval)
    measures = fit(step, values, x, z[:1])
    np.testing.assert_array_equal(fit(step, values[:1], x[:1], z[:1]), measures[:, :1])
    np.testing.assert_allclose(fit(step, values, z[:1], x)[..., ::-1], measures, rtol=1e-8)
    rescaled = fit(step, 1000 + values + 4 * x, 1e-6 * x + 3e-4, z[:1])[:3, :, 0]
    np.testing.assert_allclose(1e-6 * rescaled - 4, measures[:3, :, 0], rtol=1e-6)


def test_rounding_does_not_pass_for_an_effect():
    """A value that only jumps, as a coded pressure may, has no trend at all."""
    values = 1000.1 - np.linspace(0.1, 230, 50)[:, None] * (MONTHS >= 41)
    estimates, lower, upper, p_values = fit(cl.steps.Regression(trend=True, shifts="1973-06"), values)
    assert (p_values == [1, 0]).all()
    assert (lower == upper).all()
    assert (estimates[:, 0] == 0).all()


def test_a_regression_on_a_trend_alone_is_the_trend_which_has_kept_its_numbers():
    values = records([0.6], 1)
    values[0, ::7] = np.nan
    measures = trends(values, cl.steps.Trend())[:, 0]
    np.testing.assert_array_equal(fit(cl.steps.Regression(trend=True), values).ravel(), measures)
    np.testing.assert_allclose(measures, [-0.307109830703186, -1.417410155901436, 0.8031904944950642, 0.565], rtol=1e-9)
    assert cl.steps.Trend(shifts=[]).identity() == {"type": "trend", "algorithm": 1}
