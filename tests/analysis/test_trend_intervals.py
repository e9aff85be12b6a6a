"""The intervals of trends cover, and the map's false discoveries are controlled."""

import numpy as np
import pytest
from scipy.signal import lfilter

import coverlab as cl
from coverlab_workers.data.geography import Cells
from coverlab_workers.data.grids import Times
from coverlab_workers.data.timeaxis import TimeAxis
from coverlab_workers.steps.base import Tile
from coverlab_workers.steps.fitting import threshold
from coverlab_workers.steps.variables import Variable
from tests.analysis import twin


def records(ar, count, n=120, seed=1):
    return lfilter([1], [1, *np.negative(ar)], np.random.default_rng(seed).normal(size=(count, n + 100)))[:, 100:]


def trends(values, *steps):
    variable = Variable("a", None, "a", Times(TimeAxis("month", 0, 1), 0, values.shape[1]))
    cells = Cells.of(np.outer(np.linspace(0, 80, len(values)), [1, 1, 1]))
    for step in steps:
        values, variable = step.apply(Tile(variable, values, [], cells, 1)), step.describe(variable)
    return values.T


@pytest.mark.slow
@pytest.mark.parametrize("ar", [0, 0.3, 0.6, 0.8])
@pytest.mark.parametrize("gaps", ["none", "scattered", "winters"])
def test_the_sieve_covers(ar, gaps):
    """The band is 5 standard errors to each side."""
    values = records([ar], 3000)
    values[
        {"none": False, "scattered": records([0], 3000, seed=2) > 0.8, "winters": np.s_[:, np.arange(120) % 12 < 3]}[
            gaps
        ]
    ] = np.nan
    _, lower, upper, p_value = trends(
        values, *[cl.steps.Anomaly()] * (gaps == "winters"), cl.steps.Trend(resamples=399)
    )
    assert 0.93 < np.mean((lower <= 0) & (upper >= 0)) < 0.97
    np.testing.assert_array_equal(p_value <= 0.05, (lower > 0) | (upper < 0))


@pytest.mark.parametrize("stray", [False, True])
def test_the_effective_size_of_one_season_is_that_of_its_years(stray):
    """At an autocorrelation of 0.6, least squares would cover 0.67. One stray value must not bring that back."""
    yearly = records([0.6], 2000, n=100)
    seasonal = np.full((2000, 400), np.nan)
    seasonal[:, ::4] = yearly
    step = cl.steps.Trend(interval="effective-size")
    if stray:
        seasonal[:, 201] = yearly[:, 50]
    else:
        np.testing.assert_allclose(4 * trends(seasonal, step)[:3], trends(yearly, step)[:3], atol=1e-12)
    _, lower, upper, _ = trends(seasonal, step)
    # That of the same years with no gaps is 0.935, and the standard error is 0.0055.
    assert abs(np.mean((lower <= 0) & (upper >= 0)) - 0.935) < 4 * 0.0055


def test_the_effective_size_needs_neighbours():
    values = np.full(30, np.nan)
    values[[0, 2, 5, 9, 14, 20, 27]] = [1, 3, 2, 5, 4, 6, 8]
    with pytest.raises(cl.InputError, match="too few values in a row"):
        cl.steps.Trend(interval="effective-size").estimate(values)


@pytest.mark.parametrize(("ar", "period"), [([0.5], 0), ([1.0, -0.4], 12)])
def test_the_twin_gives_the_same_intervals(ar, period):
    values, rng = records(ar, 60), np.random.default_rng(3)
    values[rng.random(values.shape) < 0.1] = np.nan
    if period:
        values -= np.tile(np.nanmean(values.reshape(60, -1, 12), axis=1), 10)
    slopes, reach = 120 * np.array([twin.sieve(each, rng, period=period) for each in values])[..., 0].T
    trend, _, upper, _ = trends(values, *[cl.steps.Anomaly()] * bool(period), cl.steps.Trend())
    np.testing.assert_allclose(trend, slopes)
    logs = np.log((upper - trend) / reach)
    assert abs(logs.mean()) < 4 * logs.std() / 60**0.5
    assert logs.std() < 0.08  # each critical value has an error of about 4%


@pytest.mark.slow
def test_false_discoveries_are_rare_and_a_small_strong_trend_is_found():
    p_values = trends(records([0.6], 16_000), cl.steps.Trend(resamples=199))[3].reshape(160, 100)
    assert np.mean([threshold(each, 0.95) >= 0 for each in p_values]) < 0.05 + 3 * (0.05 * 0.95 / 160) ** 0.5
    values = records([0.3], 2000)
    values[:5] += 0.1 * np.arange(120)  # too few for p-values of one in a thousand to count
    p_values = trends(values, cl.steps.Trend())[3]
    chosen = p_values <= threshold(p_values, 0.95)
    assert chosen[:5].all()
    assert chosen[5:].sum() <= 2  # 0.3 are to be expected, with a standard error of 0.55
