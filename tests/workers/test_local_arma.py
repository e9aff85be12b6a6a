"""Locally stationary ARMA and ARFIMA models, against statsmodels and a dense likelihood; and the studentised SSB."""

import numpy as np
import pytest
from scipy import signal, special, stats
from statsmodels.tsa.arima.model import ARIMA

import coverlab as cl
from coverlab_workers.models.local import Form, LocalModel
from tests.helpers import simulated_coverage

m, p = cl.methods, cl.processes
PROCESS = p.Lsarfima(ar=[[-0.4, 0.5], [0.2]], ma=[[0.5, -0.3]], d=[0.1, 0.2], sigma=[0.5, 0.5], truncation=12)


def covariance(ar, ma, d, sigma, truncation):
    """Of all the times, from curves by time."""
    lags, matrix = np.arange(truncation + 1), np.zeros((len(d), len(d) + truncation))
    for t in range(len(d)):
        fractional = special.binom(-d[t], lags) * (-1) ** lags
        matrix[t, t + truncation - lags] = sigma[t] * signal.lfilter([1, *ma[t]], [1, *-ar[t]], fractional)
    return matrix @ matrix.T


def test_the_process_has_the_covariance_of_its_weights():
    u, rng = np.arange(1, 9) / 8, np.random.default_rng(0)
    draws = (PROCESS.simulate(6, 2, rng) for _ in range(3000))
    paths = np.array([np.append(series, future(1, rng)) for series, future in draws])
    ar = np.column_stack([-0.4 + 0.5 * u, 0.2 + 0 * u])
    products = paths[:, None] * paths[:, :, None]
    expected = covariance(ar, 0.5 - 0.3 * u[:, None], 0.1 + 0.2 * u, 0.5 + 0.5 * u, 12)
    assert (np.abs(products.mean(axis=0) - expected) < 4 * stats.sem(products)).all()


def test_the_likelihood_and_the_forecast_are_those_of_the_dense_covariance():
    y = PROCESS.simulate(120, 2, np.random.default_rng(1))[0]
    y[[7, 50]] = np.nan
    method = m.StateSpace(model="lsarfima", order=(2, 1), truncation=12)
    fit, found = method.fit(y, 2), method.predict(y, 2)
    curves = (fit.curves[names].to_numpy() for names in (["ar1", "ar2"], ["ma1"], "d", "sigma"))
    whole, seen = covariance(*curves, 12), np.flatnonzero(~np.isnan(y))
    inner = whole[np.ix_(seen, seen)]
    assert fit.loglik == pytest.approx(stats.multivariate_normal(cov=inner).logpdf(y[seen]))
    np.testing.assert_allclose(found.point, whole[120:, seen] @ np.linalg.solve(inner, y[seen]))
    assert list(method.windows(y, 60, 60))[3:-1:2] == ["ar1", "ar2", "ma1", "d", "sigma"]


def test_the_gradient_is_the_slope():
    y = PROCESS.simulate(80, 1, np.random.default_rng(2))[0]
    model = LocalModel(y, Form("lsarfima", 1, 1, 20, (2, 2)), np.ones((80, 1)))
    point = np.array([0.2, 0.1, -0.1, 0.1, 0.3, -0.1, 0.1, 0.05, 0.2, 0.1, 1, 0.2, 0.1])
    slopes = [
        (model.objective(point + step)[0] - model.objective(point - step)[0]) / 2e-6 for step in 1e-6 * np.eye(13)
    ]
    np.testing.assert_allclose(model.objective(point)[1], slopes, atol=1e-5)


@pytest.mark.parametrize("order", [(1, 1), (2, 0), (0, 2), (2, 1)])
def test_constant_curves_give_the_fit_of_statsmodels(order):
    y = p.Arima(ar=[0.5, -0.3], ma=0.4).simulate(200, 1, np.random.default_rng(3))[0]
    theirs = ARIMA(y, order=(order[0], 0, order[1]), trend="n").fit()
    fit = m.StateSpace(model="lsarma", order=order, degree=0, sigma_degree=0, truncation=60).fit(y)
    assert fit.loglik == pytest.approx(theirs.llf, abs=1e-4)
    np.testing.assert_allclose(list(fit.coefficients.values())[:-1], theirs.params[:-1], atol=1e-3)


def test_the_simpler_models_are_special_cases():
    y = p.Lsfn(d=[0.1, 0.2]).simulate(150, 1, np.random.default_rng(4))[0]
    for simple, general, order in (("lsar", "lsarma", (1, 0)), ("lsfn", "lsarfima", (0, 0))):
        expected = m.StateSpace(model=simple).predict(y, 3).upper
        np.testing.assert_allclose(m.StateSpace(model=general, order=order).predict(y, 3).upper, expected, atol=1e-4)
    with pytest.raises(cl.InputError, match=r"not stationary at u = 0\.5"):
        p.Lsarma(ar=[[0.5, 1.0]])


@pytest.mark.slow
@pytest.mark.parametrize("replicates", [40, pytest.param(1000, marks=pytest.mark.slow)])
def test_the_studentised_bootstrap_covers_on_a_short_skewed_series(replicates):
    process = p.Lsfn(d=[0.2, 0.25], sigma=[0.5, 0.5], errors="chi2")
    method = m.StateSpaceBootstrap(model="lsfn", studentised=True, resamples=299)
    coverage, error = simulated_coverage(process, method, 64, replicates, (1, 5, 15))
    # Independent code gives these. Its standard errors are taken to be 0.005.
    assert (np.abs(coverage - [0.967, 0.945, 0.948]) < 4 * np.hypot(error, 0.005)).all()
