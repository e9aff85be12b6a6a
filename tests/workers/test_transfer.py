"""Transfer functions, against a NumPy twin, statsmodels and closed forms."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, signal
from statsmodels.tsa.arima.model import ARIMA
from statsmodels.tsa.stattools import ccf

import coverlab as cl
from coverlab_workers.models.transfer import TransferModel
from tests import twins
from tests.helpers import coverlab, simulated_coverage

m = cl.methods
PROCESS = cl.processes.TransferFunction(weights=[2, 1], decay=0.6, delay=1, input_ar=0.7, ar=0.5, ma=0.4)
FRAME = PROCESS.sample(126, np.random.default_rng(0)).set_axis(pd.date_range("2001", periods=126, freq="MS"))
FRAME["z"] = np.random.default_rng(1).normal(size=126)
Y, X, Z = FRAME.to_numpy().T
METHODS = [m.Sieve, m.CalibratedSieve, m.BoxJenkins]


@pytest.mark.parametrize(("order", "inputs"), [(0, [X]), (3, [X]), (2, [X, Z])])
def test_every_path_is_the_twins(order, inputs):
    x, keys = np.array(inputs), iter(np.random.default_rng(5).bit_generator.random_raw(2))

    def indices(rows, columns, size):
        return twins.splitmix_indices(next(keys), rows * columns, size).reshape(rows, columns)

    expected = twins.transfer_sieve(Y[:120], x[:, :120], order, x.T[120:, :, None], 0.9, 99, indices)[0]
    found = m.Sieve(order=order, resamples=99).predict(Y[:120], 6, 0.9, 5, x.T)
    assert found.details["explosive_refits"] == 0
    np.testing.assert_allclose(found.paths.T, expected, atol=1e-7)


def test_a_seasonal_fit_has_the_least_squares_and_continues_its_equation():
    y = Y + 3 * signal.lfilter([1], [1, 0, 0, 0, -0.7], Z)

    def errors(v, y=y):
        u = y[1:] - v[0] * y[:-1] - v[1] * X[1 : y.size] - v[2] * X[: y.size - 1] - v[3]
        return u[4:] - v[4] * u[:-4]

    best = optimize.least_squares(errors, np.zeros(5), args=(y[:120],), xtol=1e-14, ftol=1e-14)
    model = TransferModel(y[:120], X[None, :120], 4, True)
    np.testing.assert_allclose(model.scale * model.residuals(model.fit(1, 1)), best.fun, atol=1e-5)
    point = m.Sieve(order=1, seasonal_order=1, period=4).predict(y[:120], 6, regressors=X).point
    np.testing.assert_allclose(errors(best.x, np.append(y[:120], point))[-6:], 0, atol=1e-5)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("order", "lags"), [((1, 0, 1), 0), ((0, 1, 1), 2)])
def test_box_jenkins_is_the_regression_with_arima_errors_of_statsmodels(order, lags):
    y = 5 + 2 * X + cl.processes.Arima(ar=0.5, ma=0.4, d=order[1]).simulate(126, 1, np.random.default_rng(2))[0]
    columns = np.column_stack([X[lags - j : 126 - j] for j in range(lags + 1)])
    theirs = ARIMA(y[lags:120], columns[:-6], order).fit()
    method = m.BoxJenkins(order=order, input_lags=lags)
    fit, found = method.fit(y[:120], {"x": X}), method.predict(y[:120], 6, regressors=X)
    assert fit.loglik == pytest.approx(theirs.llf, abs=1e-3)
    assert fit.coefficients["x lag 0"] == pytest.approx(theirs.params[1 - order[1]], abs=1e-3)
    expected = theirs.get_forecast(6, exog=columns[-6:])
    np.testing.assert_allclose(found.point, expected.predicted_mean, atol=0.01)
    # Ours also allow for the error in the weights.
    ratio = (found.upper - found.lower)[:, 0] / np.ptp(expected.conf_int(), axis=1)
    assert ((ratio > 1) & (ratio < 1.15)).all()


@pytest.mark.parametrize("method", METHODS)
def test_covariates_that_move_together_are_forecast_together(method):
    """The series is their difference a step earlier, which varies far less than either."""
    common, apart, noise = np.random.default_rng(3).normal(size=(3, 1001))
    a, b = 10 * common, 10 * common + apart
    found = method().predict((b - a)[:-1] + noise[1:], 2, covariates={"a": a[1:], "b": b[1:]})
    np.testing.assert_allclose((found.upper - found.lower)[:, 0], 3.92 * np.sqrt([1, 2]), rtol=0.12)


@pytest.mark.parametrize("method", [m.Sieve(d=1), m.CalibratedSieve(period=4, seasonal_d=1), m.BoxJenkins()], ids=repr)
def test_units_do_not_matter(method):
    plain = method.predict(Y[:120], 6, regressors=Z, covariates={"x": X})
    moved = method.predict(1e6 + 1e3 * Y[:120], 6, regressors=7 + 1e-4 * Z, covariates={"x": 1e8 * X})
    np.testing.assert_allclose((moved.upper - 1e6) / 1e3, plain.upper, atol=0.02)


def test_a_known_input_is_shared_by_the_futures_and_an_unknown_one_is_not():
    noise = signal.lfilter([1, 0.4], [1, -0.5], np.eye(6)[0])
    passed = signal.lfilter([0, 2, 1], np.convolve([1, -0.6], [1, -0.7]), np.eye(6)[0])
    for names, variance in ((("x",), noise**2), ((), noise**2 + passed**2)):
        history = PROCESS.history(50, 6, rng := np.random.default_rng(1), names, ())
        np.testing.assert_allclose(
            history.future(40_000, rng).var(axis=0), variance.cumsum(), rtol=4 * (2 / 40_000) ** 0.5
        )
    quiet = PROCESS.model_copy(update={"sigma": 1e-9})
    history = type(quiet)(**quiet.parameters()).history(200, 6, rng, ("x",), ())
    expected = signal.lfilter([0, 2, 1], [1, -0.6], history.regressors["x"])
    np.testing.assert_allclose(np.append(history.values, history.future(1, rng))[60:], expected[60:], atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("replicates", [150, pytest.param(3000, marks=pytest.mark.slow)])
@pytest.mark.parametrize("role", ["regressors", "covariates"])
@pytest.mark.parametrize(("method", "low"), [(m.Sieve, 0.92), (m.CalibratedSieve, 0.94)])
def test_the_sieves_cover(method, low, role, replicates):
    coverage, error = simulated_coverage(PROCESS, method(**{role: "x"}), 100, replicates, (1, 6))
    assert ((coverage > low - 3 * error) & (coverage < 0.96 + 3 * error)).all()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("inputs", "message"),
    [
        ({"covariates": FRAME[["x"]].shift(60, freq="MS")}, "covariate 'x' has no value at 60 of the 120 times"),
        ({"covariates": FRAME[["x"]].resample("QS").mean()}, "'x' must have one row for each time"),
        ({"covariates": FRAME[["x"]].resample("D").ffill()}, "'x' must have one row for each time"),
        ({"covariates": {"x": X[:100]}}, "covariate 'x' has no value at 20"),
        ({"covariates": {"x": np.ones(120)}}, "covariate 'x' cannot be forecast: the series is constant"),
        ({"regressors": {"x": np.ones(126)}}, "regressor 'x' is constant"),
        ({"regressors": {"x": X, "twice": 2 * X + 1}}, "regressor 'twice' is a sum of the inputs before it"),
        ({"regressors": {"x": X[:121]}}, "regressor 'x' is missing for the forecast period, from horizon 2"),
        ({"regressors": {"x": X}, "covariates": {"x": X}}, "'x' is both a regressor and a covariate"),
        ({"regressors": {"copy": 3 * Y}}, "fits the series exactly"),
    ],
)
def test_inputs_that_do_not_fit_are_named(method, inputs, message):
    with pytest.raises(cl.InputError, match=message):
        method(period=1).predict(FRAME["y"][:120], 3, **inputs)


def test_requests_that_cannot_be_met():
    for call, message in (
        (lambda: m.ArimaBootstrap(covariates="x"), "takes no inputs"),
        (lambda: m.KreissFranke().predict(Y, regressors=X), "takes no regressors"),
        (lambda: m.Sieve(order=30).predict(Y, covariates=X), "too short for these orders and inputs"),
        (lambda: m.Sieve(covariates="x", estimator="yule-walker").predict(Y, covariates=X), "least squares"),
        (lambda: simulated_coverage(PROCESS, m.Sieve(covariates="z"), 50, 1), "lacks 'z'.*x"),
        (lambda: cl.processes.TransferFunction(decay=1.0), r"decay = \[1.0\] is not stationary"),
    ):
        with pytest.raises(cl.InputError, match=message):
            call()


def test_identify_finds_the_delay_and_the_weights():
    frame = PROCESS.sample(3000, np.random.default_rng(1))
    found = cl.identify(frame["y"], order=(2, 0, 0), covariates=frame["x"])
    table = found.cross_correlations.set_index("lag")
    # A weight's standard error is about 0.07.
    np.testing.assert_allclose(table["weight"].loc[0:3], [0, 2, 2.2, 1.32], atol=0.28)
    white = signal.lfilter([1, -0.7], [1], frame.to_numpy().T)
    np.testing.assert_allclose(table["correlation"].loc[0:], ccf(*white, adjusted=False)[:13], atol=0.03)
    assert "its delay is 1" in " ".join(found.verdict.split())
    assert "try the method var-sieve" in " ".join(cl.identify(frame["x"], covariates=frame["y"]).verdict.split())


def test_the_commands_take_inputs_from_the_same_file():
    FRAME.assign(y=FRAME["y"][:120]).rename_axis("month").to_csv("f.csv")
    done = coverlab("identify", "f.csv", "--column=y", "--covariate=x", "--table=cross_correlations", "--plot=a.png")
    assert done.stdout.split()[:3] == ["covariate", "lag", "correlation"], done.stderr
    settings = ["--method=sieve", "--set=regressors=z", "--set=covariates=x"]
    done = coverlab("forecast", "f.csv", "--column=y", "--horizon=6", *settings)
    expected = m.Sieve().predict(FRAME["y"][:120], 6, regressors=FRAME["z"], covariates=FRAME["x"])
    assert [float(line.split(",")[-1]) for line in done.stdout.split()[1:]] == pytest.approx(expected.upper[:, 0])


def test_an_inputs_season_does_not_stand_in_for_that_of_the_series():
    x, y = np.random.default_rng(6).normal(size=(2, 360)) * [[0.3], [1]]
    angles = np.arange(360) * np.pi / 6
    found = m.BoxJenkins(period=12).predict(y + 9 * np.cos(angles), covariates=x + np.sin(angles))
    assert (found.details["seasonal_d"], found.details["input_lags"]) == (1, 0)
