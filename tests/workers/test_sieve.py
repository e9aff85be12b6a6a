import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, signal, stats
from statsmodels.tsa.ar_model import AutoReg

import coverlab as cl
from coverlab_workers.kernels.autoregression import stabilise
from coverlab_workers.kernels.resampling import resample
from coverlab_workers.methods.forecast import sample_limits
from coverlab_workers.models.autoregression import Autoregression, Coefficients
from coverlab_workers.models.polynomials import persistence
from tests import twins

Sieve, Arima = cl.methods.Sieve, cl.processes.Arima


def simulate(n, seed=0, **process):
    return Arima(**process).simulate(n, 1, np.random.default_rng(seed))[0]


def lagged(series, ar, seasonal_ar, period):
    seasonal = np.zeros(len(seasonal_ar) * period + 1)
    seasonal[0], seasonal[period::period] = 1, -np.asarray(seasonal_ar)
    return np.convolve(series, np.convolve(np.r_[1, -np.asarray(ar)], seasonal), mode="valid")


def test_resampling_is_splitmix64_and_can_start_anywhere():
    values = np.arange(2**16, dtype=float)
    # The generator's published first output from state 0 is 0xE220A8397B1DCDAF.
    assert list(resample(values, np.uint64(0), 0, np.empty(2))) == [0x7B1D, 0xE220]
    expected = twins.splitmix_indices(99, 500, 37)
    assert np.array_equal(resample(values[:37].copy(), np.uint64(99), 120, np.empty(380)), expected[120:])
    assert np.array_equal(resample(values[:37].copy(), np.uint64(99), 121, np.empty(378)), expected[121:499])
    for skip, size in np.random.default_rng(0).integers(0, 100, (200, 2)):
        room = np.full(size + 2, -1.0)
        resample(values[:37].copy(), np.uint64(99), skip, room[1:-1])
        assert list(room) == [-1, *expected[skip : skip + size], -1]


def test_resampled_neighbours_are_uniform_and_independent():
    drawn = resample(np.arange(20.0), np.uint64(1), 0, np.empty(400_000)).astype(int).reshape(-1, 2, 64)
    for first, second in ((drawn[:, 0], drawn[:, 1]), (drawn[..., ::2], drawn[..., 1::2])):
        assert stats.chisquare(np.bincount((20 * first + second).ravel())).pvalue > 1e-4


@pytest.mark.parametrize("order", [0, 1, 4, 9])
def test_the_whole_interval_equals_the_numpy_twin_given_the_same_draws(order):
    series = 5 + simulate(90, ar=[0.75, -0.5], errors="exponential")
    keys = iter(np.random.default_rng(7).integers(0, 2**64, size=2, dtype=np.uint64))

    def indices(rows, columns, size):
        flat = twins.splitmix_indices(next(keys), rows * columns, size)
        if rows == 5:
            return flat.reshape(rows, columns)
        return np.hstack([tile.reshape(rows, -1) for tile in np.split(flat, range(256 * rows, flat.size, 256 * rows))])

    model = Autoregression(1, "yule-walker", True)
    lower, upper = twins.sieve(series, order, 5, 0.9, 599, indices, model.fit(series, order, 0).burn_in())
    found = Sieve(order=order, resamples=599).predict(series, 5, 0.9, seed=7)
    np.testing.assert_allclose([found.lower[:, 0], found.upper[:, 0]], [lower, upper], rtol=1e-10)


@given(st.integers(0, 10**6), st.sampled_from(["aic", "aicc", "bic"]), st.sampled_from([25, 50, 120]))
def test_yule_walker_orders_follow_the_criterion(seed, criterion, n):
    series = simulate(n, seed, ma=[-0.3, 0.7])
    k = np.arange({25: 3, 50: 5, 120: 12}[n] + 1)
    penalty = {"aic": 2 * k / n, "aicc": (n + k) / (n - k - 2), "bic": k * np.log(n) / n}[criterion]
    expected = np.argmin(np.log(twins.yule_walker(series[:, None], k[-1])[1][:, 0]) + penalty)
    assert Sieve(criterion=criterion, resamples=39).predict(series).details["p"] == expected


@given(st.integers(0, 10**6))
def test_least_squares_orders_are_compared_on_one_sample(seed):
    series = simulate(80, seed, ma=[-0.3, 0.7])
    centred = series - series.mean()
    lags = np.column_stack([centred[8 - j : 80 - j] for j in range(1, 9)])
    squares = [centred[8:] @ centred[8:]] + [np.linalg.lstsq(lags[:, :p], centred[8:])[1][0] for p in range(1, 9)]
    expected = np.argmin(np.log(squares) + 2 * np.arange(9) / 72)
    found = Sieve(estimator="least-squares", criterion="aic", resamples=39).predict(series)
    assert found.details["p"] == expected


def test_least_squares_agrees_with_statsmodels():
    series = simulate(120, ar=[0.5, 0.2, -0.3])
    fit = Autoregression(1, "least-squares", True).fit(series, 3, 0)
    np.testing.assert_allclose(fit.ar[:, 0], AutoReg(series - series.mean(), 3, trend="n").fit().params, atol=1e-10)


@pytest.mark.parametrize("estimator", ["least-squares", "yule-walker"])
@pytest.mark.parametrize(("p", "seasonal_p", "period"), [(2, 1, 12), (8, 3, 12), (0, 2, 4), (5, 1, 4)])
def test_the_multiplicative_fit_minimises_the_sum_of_squares(estimator, p, seasonal_p, period):
    series = simulate(240, ar=[0.5], seasonal_ma=[-0.7], period=period)
    sample = np.pad(series, p + seasonal_p * period) if estimator == "yule-walker" else series
    best = optimize.least_squares(
        lambda x: lagged(sample, x[:p], x[p:], period), np.zeros(p + seasonal_p), xtol=1e-14, ftol=1e-14
    )
    fit = Autoregression(period, estimator, False).fit(series, p, seasonal_p)
    np.testing.assert_allclose(np.r_[fit.ar[:, 0], fit.seasonal_ar[:, 0]], best.x, atol=1e-6)


def test_seasonal_refits_are_the_fits_of_the_resampled_series():
    series = simulate(150, ar=[0.5, -0.2], seasonal_ar=[0.4], period=12)
    model = Autoregression(12, "least-squares", True)
    fit = model.fit(series, 2, 1)
    residuals = fit.residuals(series)
    refits = model.refit(fit, fit.resamples(residuals, 150, 10, np.uint64(5)), 10)[0]
    rows = fit.burn_in() + 150
    shocks = residuals[twins.splitmix_indices(5, 10 * rows, residuals.size)].reshape(rows, 10)
    polynomial = np.convolve(np.r_[1, -fit.ar[:, 0]], np.r_[1, np.zeros(11), -fit.seasonal_ar[0]])
    for lane, resampled in enumerate(signal.lfilter([1], polynomial, shocks, axis=0)[-150:].T):
        alone = model.fit(resampled.copy(), 2, 1)
        np.testing.assert_allclose(refits.ar[:, lane], alone.ar[:, 0], atol=1e-4)
        np.testing.assert_allclose(refits.seasonal_ar[:, lane], alone.seasonal_ar[:, 0], atol=1e-4)


@pytest.mark.parametrize(("weight", "expected"), [(0.0, 1), (0.5, 10), (0.9, 66), (0.99, 100)])
def test_the_burn_in_is_as_long_as_the_memory(weight, expected):
    # An AR(1) lacks weight^(2t) of its variance after t values.
    fit = Coefficients(np.zeros(1), np.array([[weight]]), np.zeros((0, 1)), 1, np.zeros(1, bool))
    assert fit.burn_in() == expected


def test_paths_continue_the_observed_series_through_its_differences():
    series = simulate(150, ar=[0.5], seasonal_ar=[-0.4], d=1, seasonal_d=1, period=4)
    found = Sieve(period=4, d=1, seasonal_d=1, order=2, seasonal_order=1, refit=False).predict(series, 11)

    def differences(x):
        return np.diff(x[4:] - x[:-4])

    fit = Autoregression(4, "least-squares", False).fit(differences(series), 2, 1)

    def shocks(path):
        return lagged(differences(np.r_[series, path]), fit.ar[:, 0], fit.seasonal_ar[:, 0], 4)

    np.testing.assert_allclose(shocks(found.point)[-11:], 0, atol=1e-9)
    residuals = shocks([]) - shocks([]).mean()
    for path in found.paths[:20]:
        assert np.abs(shocks(path)[-11:, None] - residuals).min(axis=1).max() < 1e-9


def test_the_error_in_a_drift_widens_long_horizons():
    walk = simulate(50, d=1, constant=0.3)
    spreads = [
        Sieve(d=1, order=0, refit=r, resamples=40_000).predict(walk, 50).paths[:, -1].var() for r in (True, False)
    ]
    # The variance is h + h^2 / n with the drift's error, and h without. Each has a relative error of sqrt(2 / B).
    assert spreads[0] / spreads[1] == pytest.approx(1 + 50 / 49, rel=4 * np.sqrt(4 / 40_000))


def test_explosive_fits_are_shrunk_and_counted():
    series = 1.12 ** np.arange(40) + np.random.default_rng(0).normal(size=40) / 10
    found = Sieve(estimator="least-squares", order=1).predict(series, 20)
    assert found.details["explosive_fit"]
    assert 0 < found.details["explosive_refits"] < 1000
    assert np.abs(found.point - series.mean()).max() < np.abs(series[-1] - series.mean())


@given(st.lists(st.floats(-3, 3, width=16), min_size=1, max_size=6))
def test_stabilise_changes_exactly_the_explosive(weights):
    coefficients = np.array(weights)[:, None].copy()
    changed = stabilise(coefficients)[0]
    assert persistence(coefficients[:, 0]) < 1 + 1e-6
    if abs(persistence(weights) - 1) > 1e-4:
        assert changed == (persistence(weights) > 1)


@given(st.integers(1, 300), st.floats(0.01, 0.999))
def test_limits_are_the_weibull_quantiles(count, level):
    paths = np.random.default_rng(count).normal(size=(2, count))
    expected = np.quantile(paths, [(1 - level) / 2, (1 + level) / 2], axis=1, method="weibull")
    np.testing.assert_allclose(np.array(sample_limits(paths, np.array([level])))[..., 0], expected, atol=1e-12)


@pytest.mark.parametrize(
    ("process", "expected"),
    [({"ar": [0.3]}, (0, 0)), ({"d": 1, "constant": 0.5}, (1, 0)), ({"seasonal_d": 1, "period": 12}, (0, 1))],
)
def test_automatic_differencing_usually_finds_the_truth(process, expected):
    method = Sieve(d="auto", seasonal_d="auto", period=12, resamples=39)
    found = [method.predict(simulate(200, seed, **process)).details for seed in range(30)]
    assert sum((each["d"], each["seasonal_d"]) == expected for each in found) > 15


@given(st.integers(1, 70), st.sampled_from([1, 2, 4, 12]), st.integers(0, 2), st.integers(0, 1), st.booleans())
def test_any_length_gives_an_interval_or_a_plain_reason(n, period, d, seasonal_d, least_squares):
    estimator = "least-squares" if least_squares else "yule-walker"
    method = Sieve(period=period, d=d, seasonal_d=seasonal_d * (period > 1), estimator=estimator, resamples=39)
    series = np.random.default_rng(n).normal(size=n)
    if n < 8 + d + method.seasonal_d * period:
        with pytest.raises(cl.SeriesError, match="too short"):
            method.predict(series, 3)
    else:
        found = method.predict(series, 3)
        assert (found.upper > found.lower).all()
