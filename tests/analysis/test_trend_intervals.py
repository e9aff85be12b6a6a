"""The intervals of trends cover, and the map's false discoveries are controlled."""

import numpy as np
import pytest
from scipy.signal import lfilter

import coverlab as cl
from coverlab_workers.data.geography import Cells
from coverlab_workers.data.grids import Times
from coverlab_workers.data.timeaxis import TimeAxis
from coverlab_workers.steps.base import Tile, Variable
from coverlab_workers.steps.trend import threshold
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


@pytest.mark.parametrize(("ar", "period"), [([0.5], 0), ([1.0, -0.4], 12)])
def test_the_twin_gives_the_same_intervals(ar, period):
    values, rng = records(ar, 60), np.random.default_rng(3)
    values[rng.random(values.shape) < 0.1] = np.nan
    if period:
        values -= np.tile(np.nanmean(values.reshape(60, -1, 12), axis=1), 10)
    slopes, reach = 120 * np.array([twin.sieve(each, rng, period=period) for each in values]).T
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
