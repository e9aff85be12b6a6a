"""Regression, decomposition and smoothing, against Pérez Cortez (2012) and statsmodels."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats
from statsmodels.tsa.arima_process import arma_acovf
from statsmodels.tsa.exponential_smoothing.ets import ETSModel
from statsmodels.tsa.holtwinters import ExponentialSmoothing
from statsmodels.tsa.seasonal import seasonal_decompose

import coverlab as cl
from tests.helpers import ROOT

m = cl.methods
TEXCOCO = pd.read_csv(ROOT / "studies/texcoco.csv")["humidity"]
THESIS = {method.name: method.for_period(4) for method in cl.load_study(ROOT / "studies/texcoco.toml").methods}
T = np.arange(1.0, 127)
SERIES = 50 + 0.2 * T + 5 * np.sin(T * np.pi / 2)
SERIES += cl.processes.Arima(ar=[0.6, 0.2]).simulate(126, 1, np.random.default_rng(0))[0]
PAST = SERIES[:120]


def test_texcoco_regression():
    # The thesis worked from the values before they were rounded.
    fit = THESIS["regression"].fit(TEXCOCO)
    np.testing.assert_allclose(list(fit.coefficients.values()), [66.655, -0.1208, 4.041, -11.135, -21.397], atol=0.002)
    assert (fit.sigma, fit.durbin_watson) == pytest.approx((2.952, 0.894), abs=0.001)


def test_texcoco_holt_winters():
    found = THESIS["Holt-Winters"].predict(TEXCOCO, 4)
    assert found.details["sse"] == pytest.approx(218.7, abs=0.1)
    weights = [found.details[f"{name}_weight"] for name in ("level", "slope", "season")]
    np.testing.assert_allclose(weights, [0.5675, 0, 0.5344], atol=0.001)
    np.testing.assert_allclose(found.point, [68.08, 52.70, 42.12, 64.48], atol=0.005)
    # Its later limits are those of a level weight cut to 0.56.
    published = [[61.11, 75.04], [46.52, 58.89], [36.59, 47.64]]
    np.testing.assert_allclose(np.hstack([found.lower, found.upper])[:3], published, atol=0.03)


def test_regression_is_that_of_statsmodels_with_gaps_and_regressors():
    other = np.random.default_rng(1).normal(size=126)
    x = np.column_stack([T**0, T, T**2, np.cos(T * np.pi / 6), np.sin(T * np.pi / 6), other])
    series = np.where(T[:120] % 17 == 0, np.nan, PAST)
    theirs = sm.OLS(series, x[:120], missing="drop").fit()
    method = m.Regression(degree=2, harmonics=1, period=12)
    fit, found = method.fit(series, other), method.predict(series, 6, 0.9, regressors=other)
    np.testing.assert_allclose(
        [[*fit.coefficients.values()], [*fit.standard_errors.values()]], [theirs.params, theirs.bse]
    )
    assert fit.durbin_watson == pytest.approx(sm.stats.durbin_watson(theirs.resid))
    limits = theirs.get_prediction(x[120:]).conf_int(obs=True, alpha=0.1)
    np.testing.assert_allclose(np.hstack([found.lower, found.upper]), limits)


def test_regression_with_ar_errors_is_that_of_the_exact_likelihood():
    x = np.column_stack([T**0, T, *(k == T % 4 for k in (1, 2, 3))])
    theirs = sm.tsa.ARIMA(PAST, x[:120], (2, 0, 0), trend="n").fit(method="innovations_mle")
    method = m.Regression(period=4, ar=2)
    fit, ahead = method.fit(PAST), theirs.get_forecast(6, exog=x[120:])
    np.testing.assert_allclose([*fit.coefficients.values(), *fit.ar], theirs.params[:-1], atol=1e-3)
    # The error of the best linear unbiased predictor, from whole matrices.
    v = arma_acovf(np.append(1, -fit.ar), [1], 126)[np.abs(T[:, None] - T).astype(int)]
    weights = np.linalg.solve(v[:120, :120], v[:120, 120:]).T
    rest, information = x[120:] - weights @ x[:120], x[:120].T @ np.linalg.solve(v[:120, :120], x[:120])
    variance = np.diag(v[120:, 120:] - weights @ v[:120, 120:] + rest @ np.linalg.solve(information, rest.T))
    half = stats.t.ppf(0.975, 113) * fit.sigma * np.sqrt(variance)
    np.testing.assert_allclose(method.predict(PAST, 6).upper[:, 0], ahead.predicted_mean + half, atol=2e-3)


def test_durbin_watson_rejects_independent_errors_as_often_as_it_says():
    noise = np.random.default_rng(0).normal(size=(1500, 28))
    p = np.array([m.Regression(period=4).fit(each).durbin_watson_p for each in noise])
    assert abs(np.mean(p < 0.1) - 0.1) < 4 * np.sqrt(0.09 / p.size)


@pytest.mark.parametrize("period", [4, 7])
@pytest.mark.parametrize("kind", ["additive", "multiplicative"])
def test_seasonal_indices_are_those_of_statsmodels(kind, period):
    expected = seasonal_decompose(PAST, kind, period=period).seasonal[:period]
    np.testing.assert_allclose(m.Decomposition(seasonal=kind, period=period).fit(PAST).seasons, expected)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["additive", "multiplicative"])
def test_a_decomposition_covers_at_its_level_where_its_model_is_true(kind):
    rng, times, shares = np.random.default_rng(0), np.arange(49), []
    trend, season = 100 + 0.5 * times, 0.2 * np.sin(times * np.pi / 6)
    scale = 1 + season if kind == "multiplicative" else np.ones(49)
    mean = trend * scale if kind == "multiplicative" else trend + 50 * season
    for _ in range(1000):
        found = m.Decomposition(seasonal=kind, period=12).predict((mean + scale * rng.normal(size=49))[:48])
        shares.append(np.diff(stats.norm.cdf([found.lower.item(), found.upper.item()], mean[48], scale[48])))
    assert abs(np.mean(shares) - 0.95) < 4 * stats.sem(shares)


def test_additive_smoothing_is_the_state_space_model_of_statsmodels():
    weights = {"level_weight": 0.4, "slope_weight": 0.2, "season_weight": 0.3, "damping": 0.9}
    state = {"initial_level": 50.0, "initial_slope": 0.2, "initial_seasons": [5.0, 0, -5, 0]}
    method = m.Smoothing(trend="damped", seasonal="additive", period=4, **weights, **state)
    known = {"initial_level": 50, "initial_trend": 0.2, "initial_seasonal": [5, 0, -5, 0]}
    model = ETSModel(pd.Series(PAST), "add", "add", True, "add", 4, initialization_method="known", **known)
    theirs = model.smooth([0.4, 0.4 * 0.2, 0.6 * 0.3, 0.9])
    np.testing.assert_allclose(method.fit(PAST).fitted, theirs.fittedvalues)
    found = method.predict(PAST, 10)
    np.testing.assert_allclose(np.hstack([found.lower, found.upper]), theirs.get_prediction(120, 129).pred_int())


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("seasonal", ["none", "additive"])
@pytest.mark.parametrize("trend", ["none", "linear"])
def test_the_least_squares_are_no_worse_than_those_of_statsmodels(trend, seasonal):
    form = {"trend": "add" if trend == "linear" else None, "seasonal": "add" if seasonal == "additive" else None}
    theirs = ExponentialSmoothing(PAST, **form, seasonal_periods=4).fit()
    assert m.Smoothing(trend=trend, seasonal=seasonal, period=4).fit(PAST).sse <= theirs.sse * (1 + 1e-6)


def test_multiplicative_errors_are_those_of_simulated_futures():
    weights = {"level_weight": 0.4, "slope_weight": 0.1, "season_weight": 0.5}
    fit = m.Smoothing(trend="linear", seasonal="multiplicative", period=4, **weights).fit(PAST)
    rng, count = np.random.default_rng(0), 20_000
    level, slope, seasons, spread = fit.last[4], fit.last[5], list(fit.last[6:]), []
    for h in range(10):
        value = (level + slope) * seasons[h] * (1 + fit.sigma * rng.normal(size=count))
        level, before = 0.4 * value / seasons[h] + 0.6 * (level + slope), level
        slope = 0.1 * (level - before) + 0.9 * slope
        seasons.append(0.5 * value / level + 0.5 * seasons[h])
        spread.append(value.std())
    np.testing.assert_allclose(fit.forecast(10)[1], spread, rtol=4 / np.sqrt(2 * count))


def test_the_form_is_chosen_and_a_gap_at_the_end_lengthens_the_horizon():
    noise = np.random.default_rng(0).normal(size=120)
    growing = (10 + T[:120]) * (1 + 0.3 * np.sin(T[:120] * np.pi / 2) + 0.02 * noise)
    assert m.Smoothing(period=4).fit(growing).seasonal == "multiplicative"
    assert m.Smoothing(period=4).fit(noise.cumsum()).seasonal == "none"
    method = m.Smoothing(period=4, trend="linear", seasonal="additive")
    np.testing.assert_allclose(method.predict([*PAST, None, None], 2).upper, method.predict(PAST, 4).upper[2:], 1e-4)


def test_tracking_signals_by_hand():
    # The errors are 1, -1, 2, 2, 2, 4, whose mean size is 2.
    found = m.Smoothing(trend="none", level_weight=0, initial_level=0).fit([1, -1, 2, 2, 2, 4]).tracking(0.5)
    np.testing.assert_allclose(
        found[["mad", "cusum", "smoothed"]][:3].T,
        [[1.5, 1.25, 1.625], [2 / 3, 0, 2 / 1.625], [1 / 3, -0.2, 0.875 / 1.625]],
    )


@pytest.mark.parametrize(
    "method",
    [m.Regression(), m.Decomposition(), m.Smoothing(), m.BoxJenkins(), m.Auto(), m.CalibratedSieve()],
    ids=repr,
)
def test_weeks(method):
    weeks = pd.date_range("2015-01-04", periods=364, freq="W")
    truth = 50 + 10 * np.sin(np.arange(364) * np.pi / 26)
    found = method.predict(pd.Series(truth + np.random.default_rng(0).normal(size=364), weeks)[:312], 52)
    assert np.abs(found.point - truth[312:]).mean() < 1
    assert np.mean(found.upper - found.lower) < 8
