"""Locally stationary processes and their methods, against statsmodels, SciPy and whole matrices."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.polynomial.polynomial import polyval
from scipy import optimize, stats
from statsmodels.tsa.arima.model import ARIMA
from statsmodels.tsa.stattools import acf

import coverlab as cl
from coverlab_workers.models import local
from coverlab_workers.models.local import Form, LocalModel
from coverlab_workers.models.minimise import minimise
from tests import twins

ST, SSB = cl.methods.StateSpace, cl.methods.StateSpaceBootstrap
PROCESSES = {
    "lsar": cl.processes.Lsar(phi=[-0.4, 0.8], sigma=[0.5, 0.5]),
    "lsfn": cl.processes.Lsfn(d=[0.2, 0.25], sigma=[0.5, 0.5]),
}
models = pytest.mark.parametrize("model", PROCESSES)


def simulate(model, n, horizon=5, seed=0, gaps=()):
    series = PROCESSES[model].simulate(n, horizon, np.random.default_rng(seed))[0]
    series[list(gaps)] = np.nan
    return series


def values(mapping):
    return np.array(list(mapping.values()))


@models
def test_a_series_and_its_futures_have_the_covariance_of_the_definition(model):
    process = PROCESSES[model].model_copy(update={"truncation": 4})
    rng, u = np.random.default_rng(1), np.arange(1, 10) / 9
    matrix = twins.local_matrix(model, polyval(u, process._memory), 0.5 + 0.5 * u, 4)
    draws = [process.simulate(3, 6, rng) for _ in range(4000)]
    whole = np.array([np.concatenate([series, *future(2, rng)]) for series, future in draws])
    # Two futures share the shocks up to the origin, and no others.
    loads = np.block([[matrix, np.zeros((9, 6))], [matrix[3:, :7], np.zeros((6, 6)), matrix[3:, 7:]]])
    expected = loads @ loads.T
    errors = np.sqrt((np.outer(np.diag(expected), np.diag(expected)) + expected**2) / 4000)
    assert (np.abs(whole.T @ whole / 4000 - expected) < 4 * errors).all()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: cl.processes.Lsar(phi=[0.5, 1]), "phi.*between -1 and 1.*at u = 0.5, and is 1.5 at u = 1"),
        (lambda: cl.processes.Lsfn(d=[0, 3, -3]), "at u = 0.211, and is 0.75 at u = 0.5"),
        (lambda: cl.processes.Lsfn(d=-0.5), "at u = 0, and is -0.5"),
        (lambda: cl.processes.Lsar(sigma=[1, -4, 4]), "sigma.*above 0.*at u = 0.5, and is 0 at u = 0.5"),
        (lambda: cl.processes.Lsar(sigma=0), "sigma.*above 0"),
        (lambda: cl.processes.Lsar(d=0.2), "unknown key 'd'"),
    ],
)
def test_a_curve_that_leaves_its_range(make, message):
    with pytest.raises(cl.InputError, match=message):
        make()


@models
@pytest.mark.parametrize(
    ("n", "gaps", "options"),
    [
        (128, [], {}),
        (400, [3, 150, 151, 300, 398], {}),
        (120, [1, *range(20, 70), 119], {"degree": 0, "sigma_degree": 2, "truncation": 7}),
        (90, [40], {"degree": 3, "truncation": 40, "mean": "trend", "harmonics": 2, "period": 4, "cycles": 30.5}),
    ],
)
def test_likelihood_innovations_and_forecasts_are_those_of_statsmodels(model, n, gaps, options):
    method, t = ST(model=model, **options), np.arange(1, n + 16)
    design = regressor = None
    series = simulate(model, n, 15, gaps=gaps)
    if "mean" in options:
        regressor = np.random.default_rng(2).normal(size=t.size)
        waves = [wave(2 * np.pi * t / cycle) for cycle in (4, 2, 30.5) for wave in (np.cos, np.sin)]
        design = np.column_stack([t**0, t, *waves[:3], *waves[4:], regressor])
        series = series + design[:n] @ [100, 0.1, 1, 2, 3, 4, 5, 6]
    fit, forecast = method.fit(series, 15, regressor), method.predict(series, 15, regressors=regressor)
    peer = twins.LocalStateSpace(series, model, 15, (method.degree, method.sigma_degree), design, method.truncation)
    found = peer.filter(values(fit.coefficients), return_ssm=True)
    assert fit.converged
    assert fit.loglik == pytest.approx(found.llf, abs=1e-8)
    spread = np.sqrt(found.forecasts_error_cov[0, 0])
    np.testing.assert_allclose(fit.innovations, (found.forecasts_error[0] / spread)[:n], rtol=0, atol=1e-8)
    mean = np.zeros(t.size) if design is None else design @ values(fit.coefficients)[-8:]
    point = mean + np.einsum("jt,jt->t", peer["design"][0], found.predicted_state[:, :-1])
    np.testing.assert_allclose(forecast.point, point[n:], rtol=0, atol=1e-8)
    np.testing.assert_allclose(forecast.upper[:, 0], (point + stats.norm.ppf(0.975) * spread)[n:], rtol=0, atol=1e-8)
    np.testing.assert_allclose(fit.curves["mean"], mean, rtol=0, atol=1e-8)


@models
def test_estimates_and_errors_are_those_of_statsmodels(model):
    """statsmodels has no constraints, so the curves are far from their limits."""
    process = PROCESSES[model].model_copy(update={local_name(model): (-0.1, 0.2)})
    series = process.simulate(300, 0, np.random.default_rng(3))[0] + 2
    series[100] = np.nan
    fit = ST(model=model, mean="constant").fit(series)
    peer = twins.LocalStateSpace(series, model, 0, design=np.ones((300, 1)))
    found = peer.fit([0, 0, 1, 0, 2], disp=False, cov_type="none")
    assert (fit.boundary, fit.loglik > found.llf - 1e-7) == ((), True)
    np.testing.assert_allclose(values(fit.coefficients), found.params, atol=1e-3)
    bread, scores = np.linalg.inv(peer.hessian(found.params) * peer.nobs), peer.score_obs(found.params)
    covariance = bread @ scores.T @ scores @ bread
    np.testing.assert_allclose(values(fit.standard_errors), np.sqrt(np.diag(covariance)), rtol=1e-2)
    last = fit.curves.iloc[-1]
    assert (last["u"], last["sigma"]) == (1, pytest.approx(found.params[2:4].sum(), abs=1e-3))
    assert last["sigma_se"] == pytest.approx(np.sqrt(covariance[2:4, 2:4].sum()), rel=1e-2)


def random_model(seed, gaps):
    rng = np.random.default_rng(seed)
    kind, n, columns = rng.choice(list(PROCESSES)), rng.integers(50, 200), rng.integers(3)
    memory = rng.uniform(-1, 1, 2) * {"lsar": 0.99, "lsfn": 0.49}[kind]
    update = {local_name(kind): (memory[0], memory[1] - memory[0]), "errors": rng.choice(["normal", "chi2"])}
    series = PROCESSES[kind].model_copy(update=update).simulate(n, 5, rng)[0]
    series[1:][rng.random(n - 1) < gaps * rng.choice([0, 0.02, 0.3])] = np.nan
    form = Form(kind, int(rng.integers(4)), int(rng.integers(3)), int(rng.choice([5, 30, 31, 32, 70])))
    return LocalModel(series, form, rng.normal(size=(n + 5, columns))), rng


def local_name(model):
    return {"lsar": "phi", "lsfn": "d"}[model]


@given(st.integers(0, 10**6), st.booleans())
def test_gradients_agree_with_finite_differences(seed, exact):
    model, rng = random_model(seed, gaps=exact)
    point = model._start() * 0.8 + rng.uniform(-0.02, 0.02, model.basis.shape[1])

    def objective(x):
        return (
            model.objective(x)
            if exact
            else [each[0] for each in model._conditional(model.y[None], np.zeros(1, int), x[None])]
        )

    steps = 1e-5 * np.eye(point.size)
    expected = np.array([objective(point + step)[0] - objective(point - step)[0] for step in steps]) / 2e-5
    np.testing.assert_allclose(objective(point)[1], expected, atol=1e-6 * (1 + np.abs(expected).max()))


@given(st.integers(0, 10**6))
def test_estimates_are_admissible_and_scipy_cannot_improve_them(seed):
    model = random_model(seed, gaps=True)[0]
    point, converged = model.estimate()
    dense = np.linspace(-1, 1, 2001)
    theta, sigma = (np.polynomial.legendre.legval(dense, part) for part in np.split(point, model.splits)[:2])
    assert converged
    assert np.abs(theta).max() < {"lsar": 0.992, "lsfn": 0.491}[model.form.kind]
    assert sigma.min() > 0
    rules = optimize.LinearConstraint(*model._limits)
    polished = optimize.minimize(model.objective, point, jac=True, method="SLSQP", constraints=rules, tol=1e-10)
    assert model.objective(point)[0] < polished.fun + 1e-5


@settings(max_examples=25)
@given(st.integers(0, 10**6))
def test_constrained_minima_are_those_of_bounded_least_squares(seed):
    rng = np.random.default_rng(seed)
    a, targets = rng.normal(size=(12, 5)), 5 * rng.normal(size=(7, 12))

    def objective(which, x):
        errors = x[which] @ a.T - targets[which]
        return np.square(errors).sum(axis=1) / 2, errors @ a

    limits = np.vstack([np.eye(5), -np.eye(5), 2 * np.eye(5)]), np.repeat([-1.0, -0.5, -2.0], 5)
    found = minimise(objective, 7, np.zeros(5), np.eye(5), limits, 1e-12)
    assert found.converged.all()
    expected = [optimize.lsq_linear(a, target, (-1, 0.5), "bvls").x for target in targets]
    np.testing.assert_allclose(found.points, expected, atol=1e-5)


def test_constant_curves_give_the_stationary_model():
    series = cl.processes.Arima(ar=0.5, constant=3.0).simulate(200, 1, np.random.default_rng(4))[0]
    series[[50, 198]] = np.nan
    method = ST(degree=0, sigma_degree=0, mean="constant", truncation=60)
    fit, peer = method.fit(series), ARIMA(series, order=(1, 0, 0))
    phi, sigma, mean = fit.coefficients.values()
    np.testing.assert_allclose([mean, phi, sigma**2], peer.fit().params, atol=1e-3)
    same = peer.filter([mean, phi, sigma**2])
    assert fit.loglik == pytest.approx(same.llf, abs=1e-7)
    found = method.predict(series, 6)
    np.testing.assert_allclose(np.hstack([found.lower, found.upper]), same.get_forecast(6).conf_int(), atol=1e-7)


@models
@pytest.mark.parametrize(("refit", "gaps"), [("conditional", []), ("exact", []), ("conditional", [7, 58])])
def test_the_bootstrap_is_its_twin_given_the_same_draws(model, refit, gaps, monkeypatch):
    monkeypatch.setattr(local, "_VALUES_AT_ONCE", 1)
    series, count = simulate(model, 60, seed=5, gaps=gaps), 40
    method = SSB(model=model, refit=refit, resamples=count)
    keys = np.random.default_rng(6).integers(0, 2**64, size=2, dtype=np.uint64)
    past, future = (
        twins.splitmix_indices(key, count * size, 60 - len(gaps)).reshape(count, -1)[::5]
        for key, size in zip(keys, (60, 5), strict=True)
    )
    estimates = values(method.fit(series, 5).coefficients)
    expected = twins.local_bootstrap(series, model, estimates, 5, past, future, refit == "exact" or bool(gaps))
    found = method.predict(series, 5, seed=6)
    # A refit stops within a hundredth of its standard error.
    np.testing.assert_allclose(found.paths[::5], expected, atol=0.005)
    np.testing.assert_array_equal(found.point, ST(model=model).predict(series, 5).point)


def test_boundaries_and_failed_refits_are_counted(monkeypatch):
    walk = np.random.default_rng(7).normal(size=150).cumsum()
    method = SSB(model="lsfn", resamples=99, mean="constant")
    fit, details = method.fit(walk, 30), method.predict(walk, 30).details
    assert (fit.boundary, fit.curves["d"].max()) == (("d",), pytest.approx(0.49))
    assert np.isnan(values(fit.standard_errors)).tolist() == [True, True, False, False, False]
    assert (details["boundary"], details["boundary_sigma"], details["unconverged_refits"]) == (True, False, 0)
    assert details["boundary_refits"] > 50
    fading = np.random.default_rng(8).normal(size=100) * np.linspace(1, 0.1, 100)
    ahead = ST().fit(fading, 50)
    assert (ahead.boundary, ahead.curves["sigma"].min() > 0) == (("sigma",), True)
    monkeypatch.setattr(local, "_ROUGH", 0.0)
    assert SSB(resamples=39).predict(simulate("lsar", 60)).details["unconverged_refits"] == 39


def test_windows_and_blocks():
    series = cl.processes.Lsar(phi=[-0.8, 1.6], sigma=[1, 2]).simulate(2000, 1, np.random.default_rng(9))[0] + 10
    series[1000:1200] = np.nan
    found = ST(mean="constant").windows(series, length=200, shift=200)
    assert found[["first", "last"]].iloc[-1].tolist() == [1801, 2000]
    assert found["phi"].isna().tolist() == [i == 5 for i in range(10)]
    found = found.dropna()
    for name, true in {"phi": -0.8 + 1.6 * found["u"], "sigma": 1 + 2 * found["u"]}.items():
        assert (np.abs(found[name] - true) < 4 * found[f"{name}_se"]).all()
    blocks = ST().block_acf(series, blocks=4, lags=3)
    np.testing.assert_allclose(blocks.query("block == 2")["acf"], acf(series[500:1000], nlags=3)[1:])
    assert (len(blocks), blocks["acf"].notna().all()) == (12, True)
    assert len(ST(model="lsfn").windows(series[:289])) == 24  # as in the thesis


def test_regressors_are_matched_by_date_and_by_name():
    days = pd.date_range("2020-01-01", periods=110)
    table = pd.DataFrame(np.random.default_rng(10).normal(size=(110, 2)), days, ["other", "heat"])
    series = 3 * table["heat"].iloc[5:105] + simulate("lsar", 100)
    series.iloc[:2] = np.nan
    dated = ST(regressors="heat").predict(series.drop(days[50]), 5, regressors=table[::-1])
    unknown = ST(regressors="heat").predict(series.drop(days[50]), 5, regressors=table.drop(days[50]))
    np.testing.assert_array_equal(dated.upper, unknown.upper)
    plain = ST().predict(series.where(series.index != days[50]).values[2:], 5, regressors=table["heat"].values[7:])
    np.testing.assert_array_equal(dated.upper, plain.upper)
    fit = ST(regressors="heat").fit(series, regressors=table)
    assert abs(fit.coefficients["heat"] - 3) < 4 * fit.standard_errors["heat"] < 0.5


@pytest.mark.parametrize(
    "form",
    [
        lambda series: series.to_xarray(),
        lambda series: series.set_axis(series.index.astype(str)),
        lambda series: series.set_axis(series.index.date),
        lambda series: series.to_period(),
    ],
    ids=["xarray", "text", "date", "period"],
)
def test_regressors_are_matched_by_dates_of_any_form(form):
    days = pd.date_range("2020-01-01", periods=110, name="time")
    heat = pd.Series(np.random.default_rng(10).normal(size=110), days, name="heat")
    series = 3 * heat.iloc[5:105] + simulate("lsar", 100)
    method = cl.methods.Regression(regressors="heat", period=1)
    expected = method.predict(series.values, 5, regressors=heat.values[5:])
    for regressors in (heat, form(heat)):
        np.testing.assert_array_equal(method.predict(form(series), 5, regressors=regressors).upper, expected.upper)


Y = simulate("lsar", 60)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ST(degree=6, sigma_degree=6, mean="trend").predict(Y), "60 values, and a model with 16 parameters"),
        (
            lambda: ST().predict(Y, 5, regressors=np.arange(62.0)),
            "'x1' is missing for the forecast period, from horizon 3",
        ),
        (lambda: ST().predict(Y, regressors=[*Y[:9], None, *Y[9:]]), "missing for value 10"),
        (lambda: ST().predict(Y, regressors=np.ones(61)), "'x1' is zero, or a sum of the terms before it"),
        (lambda: ST().predict(Y, regressors=[*2 * Y, 0]), "fits the series exactly"),
        (lambda: ST().predict(Y, regressors=pd.DataFrame({"day": ["a"] * 61})), "does not hold numbers"),
        (lambda: ST(regressors="heat").predict(Y), "needs heat"),
        (lambda: ST(regressors="heat").predict(Y, regressors={"haet": Y}), "Did you mean 'haet'"),
        (lambda: cl.methods.Stine().predict(Y, regressors=Y), "takes no regressors"),
        (lambda: ST(harmonics=1).fit(Y), "needs a period"),
        (lambda: ST(harmonics=4, period=7).predict(Y), "has only 3"),
        (lambda: ST(transform="log").predict([np.nan, 1, np.nan, *Y]), "needs positive values"),
        (lambda: ST().predict([2.0, np.nan] * 30), "constant"),
        (lambda: ST().windows(Y, length=61), "fewer than a window"),
        (lambda: ST().block_acf(Y, lags=20), "too few for 4 blocks"),
        (lambda: SSB(resamples=38).predict(Y), "at least 39"),
    ],
)
def test_bad_requests(call, message):
    with pytest.raises(cl.InputError, match=message):
        call()
