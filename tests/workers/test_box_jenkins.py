import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, signal
from statsmodels.tsa.arima.model import ARIMA
from statsmodels.tsa.stattools import kpss as their_kpss

import coverlab as cl
from coverlab_workers.diagnostics.stationarity import kpss, seasonal_strength
from coverlab_workers.kernels import arma, arma_forecast
from coverlab_workers.models.arima import ArimaFit, Orders
from coverlab_workers.models.differencing import Differencing
from coverlab_workers.models.polynomials import multiply, persistence
from tests import twins
from tests.helpers import REFERENCE

pytestmark = pytest.mark.filterwarnings("ignore")
BoxJenkins, Arima = cl.methods.BoxJenkins, cl.processes.Arima
Z = 1.959963984540054
R_FITS = json.loads((REFERENCE / "box_jenkins.json").read_text())


def random_model(seed):
    rng = np.random.default_rng(seed)
    period = [1, 4, 12][seed % 3]
    orders = [*rng.integers(0, 3, 2), *rng.integers(0, 2, 2) * (period > 1)]
    shape = np.array([*orders, period])
    values = arma.coefficients(np.arcsin(rng.uniform(-0.9, 0.9, sum(orders))), shape)
    ar, ma, sar, sma = np.split(values, np.cumsum(orders[:3]))
    process = Arima(ar=ar, ma=ma, seasonal_ar=sar, seasonal_ma=sma, period=period, constant=1.0)
    series = process.simulate(int(rng.choice([60, 150])), 1, rng)[0]
    return series, shape, values, -multiply(-ar, -sar, period)[1:], multiply(ma, sma, period)[1:]


@pytest.mark.parametrize("case", R_FITS, ids=lambda case: f"{case['file']}-{case['estimator']}")
def test_agrees_with_r(case, real_data):
    series = pd.read_csv(real_data / "series" / case["file"])["value"]
    method = BoxJenkins(
        order=case["order"],
        seasonal_order=case["seasonal_order"],
        period=case["period"],
        estimator=case["estimator"].lower(),
        transform="log" if case["log"] else "none",
    )
    fit = method.fit(series)
    expected = {name.replace("intercept", "mean"): value for name, value in case["coefficients"].items()}
    assert fit.coefficients == pytest.approx(expected, abs=0.002)
    assert fit.sigma2 == pytest.approx(case["sigma2"], rel=1e-3)
    assert fit.converged
    found = method.predict(series, 12)
    point, upper = (np.log(x) if case["log"] else x for x in (found.point, found.upper[:, 0]))
    assert (np.abs(point - case["forecast"]) < 0.01 * np.array(case["standard_error"])).all()
    np.testing.assert_allclose((upper - point) / Z, case["standard_error"], rtol=0.001)


@given(st.integers(0, 10**6))
def test_the_likelihood_is_that_of_the_full_covariance_matrix(seed):
    series, shape, values, ar, ma = random_model(seed)
    covariance = twins.arma_covariance(ar, ma, series.size)
    inverse, ones = np.linalg.inv(covariance), np.ones(series.size)
    mean = ones @ inverse @ series / (ones @ inverse @ ones)
    variance = (series - mean) @ inverse @ (series - mean) / series.size
    deviance = np.log(variance) + np.linalg.slogdet(covariance)[1] / series.size
    np.testing.assert_allclose(arma.profile(values, shape, series, True, True), [deviance, mean, variance], atol=1e-6)


@given(st.integers(0, 10**6))
def test_forecasts_are_the_conditional_moments_of_the_integrated_series(seed):
    series, shape, values, ar, ma = random_model(seed)
    n, horizon = series.size, 30
    covariance = twins.arma_covariance(ar, ma, n + horizon)
    weights = np.linalg.solve(covariance[:n, :n], covariance[:n, n:]).T
    integrate = np.tril(np.ones((horizon, horizon)))
    spread = np.diag(integrate @ (covariance[n:, n:] - weights @ covariance[:n, n:]) @ integrate.T)
    found = arma_forecast.forecast(values, shape, series, np.array([1.0]), np.ones(horizon))
    np.testing.assert_allclose(found, [weights @ series, spread], rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("seed", range(24))
def test_agrees_with_statsmodels_on_random_models(seed):
    series, (p, q, sp, sq, period), *_ = random_model(seed)
    fit = BoxJenkins(order=(p, 0, q), seasonal_order=(sp, 0, sq), period=period).fit(series)
    model = ARIMA(series, order=(p, 0, q), seasonal_order=(sp, 0, sq, period if period > 1 else 0))
    assert fit.converged
    assert fit.loglik >= model.fit().llf - 1e-3
    at_ours = model.filter(np.r_[fit.mean, fit.values, fit.sigma2])
    assert fit.loglik == pytest.approx(at_ours.llf, abs=1e-4)
    theirs = at_ours.get_forecast(15)
    np.testing.assert_allclose(fit.forecast(15), [theirs.predicted_mean, theirs.se_mean], rtol=1e-4, atol=1e-4)
    for name, factor in fit.factors.items():
        assert persistence(-factor if "ma" in name else factor) < 1


@pytest.mark.slow
@pytest.mark.parametrize("n", [60, 246])
@pytest.mark.parametrize("seed", range(12))
def test_finds_the_highest_peak_with_a_seasonal_moving_average_near_minus_one(seed, n):
    # The airline model of liquid stratocumulus amount has these sizes (Quispe Vargas 2006, table 5.3).
    process = Arima(ma=[-0.66], seasonal_ma=[-0.95], d=1, seasonal_d=1, period=12)
    series = process.simulate(n, 1, np.random.default_rng(seed))[0]
    fit = BoxJenkins(order=(0, 1, 1), seasonal_order=(0, 1, 1), period=12).fit(series)
    w, shape = np.diff(series[12:] - series[:-12]), np.array([0, 1, 0, 1, 12])

    def deviance(values):
        return arma.profile(np.array(values), shape, w, False, True)[0]

    grid = np.linspace(-0.9999, 0, 60)
    assert deviance(fit.values) <= min(deviance([a, b]) for a in grid for b in grid) + 1e-8
    assert fit.converged
    assert np.abs(fit.values).max() < 1
    if seed < 2:
        theirs = ARIMA(w, order=(0, 0, 1), seasonal_order=(0, 0, 1, 12), trend="n").fit()
        assert fit.loglik >= theirs.llf - 1e-4


def test_conditional_least_squares_minimises_its_sum():
    series = Arima(ar=[0.6], ma=[0.3], constant=2.0).simulate(150, 1, np.random.default_rng(1))[0]

    def shocks(x):
        return signal.lfilter([1], [1, x[1]], (series[1:] - x[2]) - x[0] * (series[:-1] - x[2]))

    best = optimize.least_squares(shocks, [0, 0, series.mean()], xtol=1e-14, ftol=1e-14)
    fit = BoxJenkins(order=(1, 0, 1), estimator="css").fit(series)
    np.testing.assert_allclose([*fit.coefficients.values(), fit.sigma2], [*best.x, 2 * best.cost / 149], atol=1e-5)


def test_san_diego_half_widths():
    # Table IV of the study of San Diego's temperatures, which assumes an infinite past.
    values, past = np.array([0.3616, 0.1318, -0.9626]), np.zeros(3000)
    fit = ArimaFit(past, Differencing(0, 1, 12), Orders(2, 0, 0, 1, False), values, 0.0, 2.94, 0.0, True)
    np.testing.assert_allclose(Z * fit.forecast(12)[1], [3.36, 3.57, 3.68, 3.71, 3.72, *[3.73] * 7], atol=0.005)


@pytest.mark.parametrize("estimator", ["ml", "css"])
def test_an_explosive_series_still_gets_a_stationary_model(estimator):
    series = 1.1 ** np.arange(50) + np.random.default_rng(0).normal(size=50)
    assert 0.9 < BoxJenkins(order=(1, 0, 0), estimator=estimator).fit(series).coefficients["ar1"] < 1


@pytest.mark.parametrize("seed", range(6))
def test_the_search_does_at_least_as_well_as_the_true_orders(seed):
    process = Arima(ar=[0.6], seasonal_ma=[-0.5], seasonal_d=1, period=12)
    series = process.simulate(300, 1, np.random.default_rng(seed))[0] + 20 * np.sin(np.arange(300) * np.pi / 6)
    found = BoxJenkins(period=12).fit(series)
    assert found.differencing.seasonal_d == 1
    true = BoxJenkins(order=(1, found.differencing.d, found.differencing.d), seasonal_order=(0, 1, 1), period=12)
    if found.differencing.d == 0:
        assert found.aicc <= true.fit(series).aicc + 1e-3
    assert found.sigma2 == pytest.approx(1, abs=4 * np.sqrt(2 / 288))


def test_the_search_finds_a_drift():
    series = Arima(d=1, constant=1.0).simulate(200, 1, np.random.default_rng(0))[0]
    fit = BoxJenkins().fit(series)
    assert fit.differencing.d == 1
    assert fit.coefficients["mean"] == pytest.approx(1, abs=4 / np.sqrt(199))


@given(st.integers(4, 45), st.sampled_from([1, 2, 4, 12]), st.sampled_from(["ml", "css"]))
def test_the_search_copes_with_short_series(n, period, estimator):
    found = BoxJenkins(period=period, estimator=estimator).predict(np.random.default_rng(n).normal(size=n), 3)
    assert (found.upper > found.lower).all()


@given(st.integers(20, 400))
def test_kpss_agrees_with_statsmodels(n):
    series = np.random.default_rng(n).normal(size=n).cumsum()
    assert kpss(series) == pytest.approx(their_kpss(series, nlags=int(3 * np.sqrt(n) / 13))[0])


def test_seasonal_strength_is_the_share_of_the_season():
    noise = np.random.default_rng(0).normal(size=2400)
    assert seasonal_strength(noise + 3 * np.sqrt(2) * np.sin(np.arange(2400) * np.pi / 6), 12) > 0.88
    assert seasonal_strength(noise, 12) < 0.4
