"""The other bootstraps, conformal limits and seasonal spread, against plain twins and closed forms."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal, stats
from statsmodels.tsa.stattools import pacf_burg

import coverlab as cl
from coverlab_workers.kernels import arma_forecast, lattice
from coverlab_workers.models import arima_refits
from coverlab_workers.models.autoregression import Autoregression
from coverlab_workers.models.shocks import quantiles, seasonal_scales

m = cl.methods


def simulate(n, seed=0, **model):
    return cl.processes.Arima(**model).simulate(n, 1, np.random.default_rng(seed))[0]


def ar1(x):
    """The mean and the least-squares slope of each column."""
    y = x - x.mean(axis=0)
    return x.mean(axis=0), (y[1:] * y[:-1]).sum(axis=0) / (y[:-1] ** 2).sum(axis=0)


@pytest.mark.parametrize("cls", [m.Stine, m.ThombsSchucany, m.Cao])
def test_paths_have_the_law_of_the_published_algorithm(cls):
    # It is short and ends far out, so that the three differ.
    series, rng, count = np.append(simulate(14, ar=0.6, errors="exponential"), 5), np.random.default_rng(1), 40_000
    mean, slope = ar1(series)

    def draw(y, rows):
        residuals = y[1:] - slope * y[:-1]
        return rng.choice(residuals - residuals.mean(), (rows, count))

    shock, last = draw(series, 1)[0], series[-1]
    expected = mean + slope * (last - mean) + shock
    if cls is m.Stine:
        x = mean + signal.lfilter([1], [1, -slope], draw(series, 115), axis=0)[100:]
        means, slopes = ar1(x)
        expected += mean + slope * (x[-1] - mean) - means - slopes * (x[-1] - means)
    elif cls is m.ThombsSchucany:
        shocks = np.vstack([np.full(count, last - mean), draw(series[::-1], 14)])
        means, slopes = ar1(mean + signal.lfilter([1], [1, -slope], shocks, axis=0)[::-1])
        expected = means + np.clip(slopes, -0.995, 0.995) * (last - means) + shock
    found = cls(order=1, resamples=count).predict(series).paths[:, 0]
    assert stats.ks_2samp(found.round(9), expected.round(9)).pvalue > 1e-4


def test_smoothing_adds_the_variance_of_its_kernel():
    series = np.tile([1.0, -1.0], 16)
    paths = m.Cao(order=0, smoothed=True, resamples=40_000).predict(series).paths[:, 0]
    assert abs(paths.var() - 1.25) < 4 * stats.sem(paths**2)


def test_backward_resamples_end_as_the_series_does():
    series = simulate(80, ar=0.5, seasonal_ar=0.4, period=4)
    fit = Autoregression(4, "least-squares", True).fit(series, 2, 1)
    ((_, x),) = fit.resamples(fit.residuals(series[::-1]), 80, 5, np.uint64(1), end=series)
    np.testing.assert_allclose(x[-6:] + fit.mean, series[-6:, None].repeat(5, axis=1))


def test_both_kinds_of_arma_refit_have_the_asymptotic_covariance():
    series, count = simulate(3000, ar=0.6, ma=0.3, seasonal_ma=-0.5, period=12), 400
    fit = m.BoxJenkins(order=(1, 0, 1), seasonal_order=(0, 0, 1), period=12).fit(series)
    (a, b, c), n, key = fit.values, 3000, np.uint64(1)
    factor = ((1 + a * b) / (a + b)) ** 2
    expected = np.array(
        [factor * (1 - a**2), factor * (1 - b**2), 1 - c**2, fit.sigma2 * ((1 + b) * (1 + c) / (1 - a)) ** 2]
    )
    searched = arima_refits.by_search(fit, "ml", fit.residuals, count, key)
    stepped = arima_refits.by_one_step(fit, fit.residuals, count, key)
    for values, means, doubtful in (searched, stepped):
        np.testing.assert_allclose(n * np.vstack([values, means]).var(axis=1), expected, rtol=4 * np.sqrt(2 / count))
        assert doubtful == 0
    assert min(np.corrcoef(x, y)[0, 1] for x, y in zip(searched[0], stepped[0], strict=True)) > 0.95


def test_continuations_are_linear_with_the_exact_forecast_and_variance():
    series = simulate(40, ar=0.5, seasonal_ma=-0.9, period=4, constant=2.0)
    fit = m.BoxJenkins(order=(1, 0, 0), seasonal_order=(0, 0, 1), period=4).fit(series)
    shocks = np.hstack([np.zeros((11, 1)), np.eye(11)]) * np.sqrt(fit.sigma2)
    paths = arma_forecast.continue_series(
        fit.values[:, None].repeat(12, 1), np.full(12, fit.mean), fit.shape, series, shocks
    )
    np.testing.assert_allclose([paths[:, 0], np.linalg.norm(paths - paths[:, :1], axis=1)], fit.forecast(11))


def test_burg_is_that_of_statsmodels_and_orders_weigh_by_aicc():
    series = simulate(60, ar=[0.75, -0.5])
    partials = lattice.burg(series[:, None].copy(), 1, 5)
    expected = pacf_burg(series, 5, demean=False)[0][1:]
    np.testing.assert_allclose(partials[:, 0], expected, atol=1e-5)
    k = np.arange(6)
    aicc = np.append(0, (60 - k[:5]) * np.log(1 - expected**2)).cumsum() + 2 * (k + 2) * 60 / (60 - k - 3)
    weights = np.exp(-aicc / 2) / np.exp(-aicc / 2).sum()
    lattice.average(partials, 60, 1)
    np.testing.assert_allclose(partials[:, 0], expected * (1 - weights.cumsum()[:5]), atol=1e-4)


@given(st.integers(0, 10**6), st.integers(5, 300), st.sampled_from(["normal", "chi2", "uniform", "contaminated"]))
def test_the_law_of_shocks_is_a_centred_quantile_function(seed, n, errors):
    residuals = simulate(n, seed, errors=errors)
    found, trust = quantiles(residuals, 999)
    assert (np.diff(found) >= 0).all()
    assert abs(found.mean()) < 1e-12
    assert 0 <= trust <= 1
    assert found.std() == pytest.approx(residuals.std(), rel=0.5)


def test_seasonal_scales_find_a_real_season_and_not_a_false_one():
    noise, truth = np.random.default_rng(0).normal(size=12_005), np.where(np.arange(12) == 3, 2.0, 1.0)
    found = seasonal_scales(noise * np.resize(truth, noise.size), 12, 12)[-12:]
    np.testing.assert_allclose(found, np.roll(truth, -5) / np.sqrt(np.mean(truth**2)), rtol=4 * 0.76 / np.sqrt(1000))
    assert np.mean([seasonal_scales(part, 12, 0).std() for part in noise[:12_000].reshape(100, -1)]) < 0.03


def zero(series, horizon, levels, rng):
    return np.zeros((horizon, levels.size)), np.zeros((horizon, levels.size))


def test_a_split_interval_is_an_order_statistic_of_errors_from_the_past_alone():
    series = simulate(100, d=1)
    found = m.SeasonalNaive(conformal="split", calibration=39).predict(series, 2, 0.9)
    for h, count, rank in ((1, 40, 37), (2, 39, 36)):
        errors = np.abs(series[h:] - series[:-h])[-count:]
        assert found.upper[h - 1, 0] == pytest.approx(series[-1] + np.sort(errors)[rank - 1])


@pytest.mark.slow
def test_split_covers_exchangeable_values_and_adaptive_does_better_on_a_growing_spread():
    rng = np.random.default_rng(0)

    def shares(kind, scales):
        method = m.Python(function=zero, conformal=kind, calibration=59)
        radii = [method.predict(scales[:-1] * rng.normal(size=60), 1, 0.8).upper.item() for _ in range(80)]
        return 2 * stats.norm.cdf(radii, scale=scales[-1]) - 1

    level = shares("split", np.ones(61))
    assert abs(level.mean() - 0.8) < 4 * stats.sem(level)
    split, adaptive = (shares(kind, np.geomspace(1, 8, 61)) for kind in ("split", "adaptive"))
    assert adaptive.mean() - split.mean() > 4 * np.hypot(stats.sem(split), stats.sem(adaptive))
