import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import coverlab as cl

pytestmark = pytest.mark.filterwarnings("ignore::coverlab_workers.errors.Note")

Auto = cl.methods.Auto
SERIES = 20 + 5 * np.sin(np.arange(120) * np.pi / 6) + np.random.default_rng(0).normal(size=120)


@given(
    st.integers(0, 10**6),
    st.integers(12, 150),
    st.sampled_from([1, 4, 12, 52]),
    st.sampled_from(["noise", "walk", "counts", "rare", "growth", "step", "spike", "line"]),
    st.sampled_from([0, 0.1, 0.6]),
)
def test_it_gives_nested_finite_limits_on_whatever_varies(seed, n, period, shape, missing):
    rng, t = np.random.default_rng(seed), np.arange(n, dtype=float)
    noise = rng.normal(size=n)
    shapes = {"noise": noise, "walk": noise.cumsum(), "counts": rng.poisson(2, n), "rare": (t == 1) * 1.0}
    shapes |= {"growth": np.exp(t / 5 + noise), "step": 1.0 * (t > 2), "spike": noise + 1e6 * (t == n - 1)}
    series = (shapes | {"line": 3 * t})[shape] * 10.0 ** rng.integers(-9, 9)
    series = np.where((rng.random(n) < missing) & (t > 7), np.nan, series)
    found = Auto(period=period).predict(series, 30, [0.5, 0.95])
    assert (np.diff(np.hstack([found.lower[:, ::-1], found.upper])) >= 0).all()
    assert found.lower.min() >= 0 or np.nanmin(series) < 0


def test_scaling_the_units_scales_the_limits():
    plain, scaled = (Auto(period=12).predict(SERIES * scale, 6) for scale in (1, 1e6))
    np.testing.assert_allclose(scaled.upper / 1e6, plain.upper, rtol=1e-3)


def test_a_gap_at_the_end_lengthens_the_horizon():
    method = Auto(period=12)
    np.testing.assert_allclose(method.predict([*SERIES, None, None], 2).upper, method.predict(SERIES, 4).upper[2:])


def test_the_power_follows_how_the_spread_grows():
    level, noise = np.linspace(10, 1000, 600), np.random.default_rng(0).normal(size=600)
    assert Auto().predict(level * (1 + 0.1 * noise)).details["power"] == 0.2
    assert Auto().predict(level + 2 * noise).details["power"] >= 0.9


@pytest.mark.slow
@pytest.mark.parametrize("missing", [0, 0.3])
def test_it_covers_an_autoregression_with_or_without_gaps(missing):
    rng, shares = np.random.default_rng(0), []
    for _ in range(100):
        series, future = cl.processes.Arima(ar=0.6).simulate(150, 3, rng)
        found = Auto().predict(np.where(rng.random(150) < missing, np.nan, series), 3)
        futures = future(500, rng)
        shares.append(np.mean((futures >= found.lower.T) & (futures <= found.upper.T)))
    assert 0.93 - 3 * stats.sem(shares) < np.mean(shares) < 0.97 + 3 * stats.sem(shares)


@pytest.mark.parametrize(("series", "reason"), [([2.5] * 60, "constant"), ([1, 2, 4], "too short"), ([], "empty")])
def test_unusable_series_get_a_plain_reason(series, reason):
    with pytest.raises(cl.SeriesError, match=reason):
        Auto().predict(series)
