import numpy as np
import pytest
from scipy import stats
from statsmodels.tsa.arima_process import arma2ma, arma_acovf

import coverlab as cl

Arima = cl.processes.Arima
LAWS = {
    "normal": stats.norm.cdf,
    "t": stats.t(5, scale=np.sqrt(3 / 5)).cdf,
    "exponential": stats.expon(-1).cdf,
    "chi2": stats.chi2(1, -1 / np.sqrt(2), 1 / np.sqrt(2)).cdf,
    "uniform": stats.uniform(-np.sqrt(3), 2 * np.sqrt(3)).cdf,
    "contaminated": lambda x: 0.9 * stats.norm.cdf(x * np.sqrt(10) + 1) + 0.1 * stats.norm.cdf(x * np.sqrt(10) - 9),
}


def within_four_errors(samples, expected):
    return (np.abs(samples.mean(axis=0) - expected) <= 4 * samples.std(axis=0) / np.sqrt(len(samples))).all()


@pytest.mark.parametrize("law", LAWS)
def test_error_laws(law):
    shocks = Arima(errors=law, df=5).simulate(100_000, 1, np.random.default_rng(0))[0]
    assert stats.kstest(shocks, LAWS[law]).pvalue > 1e-4
    assert within_four_errors(np.column_stack([shocks, shocks**2]), [0, 1])


def test_the_very_first_values_are_stationary():
    process = Arima(ar=[0.9], ma=[0.4], seasonal_ar=[0.8], seasonal_ma=[-0.3], period=4, constant=0.2, sigma=2.0)
    rng = np.random.default_rng(0)
    centred = np.array([process.simulate(6, 1, rng)[0] for _ in range(4000)]) - 0.2 / (0.1 * 0.2)
    ar, ma = np.convolve([1, -0.9], [1, 0, 0, 0, -0.8]), np.convolve([1, 0.4], [1, 0, 0, 0, -0.3])
    assert within_four_errors(centred, 0)
    assert within_four_errors(centred * centred[:, :1], arma_acovf(ar, ma, 6, sigma2=4))


def test_futures_continue_the_series_with_its_own_past_shocks():
    process = Arima(ar=[0.5], ma=[0.6], seasonal_ma=[-0.5], d=1, seasonal_d=1, period=4, constant=0.1, sigma=0.5)
    series, future = process.simulate(300, 9, np.random.default_rng(0))
    futures = future(50_000, np.random.default_rng(1))
    ar = np.convolve(np.convolve([1, -0.5], [1, -1]), [1, 0, 0, 0, -1])
    ma = np.convolve([1, 0.6], [1, 0, 0, 0, -0.5])
    # The model is invertible, so the series gives its shocks away.
    path, shocks = np.r_[series, np.zeros(9)], np.zeros(309)
    for t in range(6, 309):
        expected = 0.1 - ar[1:] @ path[t - 6 : t][::-1] + ma[1:] @ shocks[t - 5 : t][::-1]
        path[t], shocks[t] = (path[t], path[t] - expected) if t < 300 else (expected, 0)
    assert within_four_errors(futures, path[300:])
    assert within_four_errors((futures - path[300:]) ** 2, 0.25 * np.cumsum(arma2ma(ar, ma, 9) ** 2))


def test_log_exponentiates_the_series_and_its_futures():
    (plain, future), (logged, log_future) = (
        Arima(ar=0.5, log=log).simulate(9, 2, np.random.default_rng(0)) for log in (False, True)
    )
    assert np.array_equal(np.exp(plain), logged)
    np.testing.assert_allclose(np.exp(future(5, np.random.default_rng(1))), log_future(5, np.random.default_rng(1)))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"ar": [1.0]}, "not stationary.*use d = 1"),
        ({"ar": [0.5, 0.6]}, "not stationary"),
        ({"ar": [2.0, -1.0]}, "not stationary"),
        ({"ar": [0.999999]}, "near to a unit root"),
        ({"seasonal_ar": [-1.1], "period": 4}, "seasonal_ar.*use seasonal_d = 1"),
        ({"seasonal_ma": [0.5]}, "need a period"),
        ({"errors": "t"}, "df = 5"),
        ({"errors": "t", "df": 2}, "df: must be above 2"),
        ({"errors": "exponental"}, "Did you mean 'exponential'"),
        ({"sigma": 0}, "sigma: must be above 0"),
        ({"ma": [float("nan")]}, "ma, item 1: must be finite"),
    ],
)
def test_bad_processes(arguments, message):
    with pytest.raises(cl.InputError, match=message):
        Arima(**arguments)


def test_garch_futures_start_from_the_variance_that_the_past_left():
    rng = np.random.default_rng(0)
    series, future = cl.processes.Arima(garch=[0.2, 0.7]).simulate(300, 4, rng)
    variance = 1.0
    for value in series:
        variance = 0.1 + 0.2 * value**2 + 0.7 * variance
    squares = future(100_000, rng) ** 2
    expected = 1 + (variance - 1) * 0.9 ** np.arange(4)
    assert (np.abs(squares.mean(axis=0) - expected) < 4 * squares.std(axis=0) / np.sqrt(100_000)).all()


def test_seasonal_sigma_counts_from_the_first_value_and_runs_on_into_the_future():
    rng = np.random.default_rng(0)
    series, future = cl.processes.Arima(ma=[0.0], period=3, seasonal_sigma=[1, 2, 4]).simulate(30_001, 3, rng)
    found = [*series[:-1].reshape(-1, 3).std(axis=0), *future(10_000, rng).std(axis=0)]
    np.testing.assert_allclose(found, [1, 2, 4, 2, 4, 1], rtol=4 / np.sqrt(20_000))


def test_outliers_strike_past_and_future_alike_and_leave_no_trace():
    rng = np.random.default_rng(0)
    series, future = cl.processes.Arima(ar=0.5, outliers=0.1, outlier_size=1000).simulate(20_000, 1, rng)
    for values in (series, future(20_000, rng)):
        assert abs(np.mean(np.abs(values) > 20) - 0.1) < 4 * np.sqrt(0.09 / 20_000)
    with pytest.raises(cl.InputError, match="sum below 1"):
        cl.processes.Arima(garch=[0.5, 0.5])
    with pytest.raises(cl.InputError, match="one for each season"):
        cl.processes.Arima(seasonal_sigma=[1, 2])
