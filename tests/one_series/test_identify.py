"""The diagnostics against statsmodels and closed forms, and the verdicts on series whose faults are known."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import coverlab as cl
from coverlab_workers.diagnostics import correlation, residuals, stationarity


def simulate(n, **model):
    return cl.processes.Arima(**model).simulate(n, 1, np.random.default_rng(0))[0]


SERIES = simulate(300, ar=0.7, ma=0.4, constant=-1.0)


@pytest.fixture(scope="module")
def found():
    return cl.identify(SERIES, order=(1, 0, 1))


def test_estimates_and_tests_are_those_of_statsmodels(found):
    theirs = sm.tsa.ARIMA(SERIES, order=(1, 0, 1)).fit(cov_type="approx")
    order, ours = [1, 2, 0], found.estimates
    np.testing.assert_allclose(ours[["estimate", "se"]].T, [theirs.params[order], theirs.bse[order]], atol=1e-3)
    related = (theirs.cov_params() / np.outer(theirs.bse, theirs.bse))[np.ix_(order, order)]
    np.testing.assert_allclose(ours.filter(like="r_"), related, atol=2e-3)
    np.testing.assert_allclose(
        found.residuals / np.sqrt(theirs.params[-1]), theirs.standardized_forecasts_error[0], atol=2e-3
    )
    used = found.models.query("used").iloc[0]
    assert (used["aicc"], used["bic"]) == pytest.approx((theirs.aicc, theirs.bic), abs=1e-3)
    tests = found.tests.set_index("test")[["statistic", "p_value"]]
    np.testing.assert_allclose(tests.iloc[0], sm.stats.acorr_ljungbox(found.residuals, [10], model_df=2).iloc[0])
    gain = 2 * (sm.tsa.ARIMA(SERIES, order=(2, 0, 1)).fit().llf - theirs.llf)
    assert tests["statistic"]["one more term: ar2"] == pytest.approx(gain, abs=1e-3)


def test_correlations_of_the_sample_and_of_the_model(found):
    table, (a, b) = found.correlations, found.estimates["estimate"][:2]
    np.testing.assert_allclose(table["pacf"], sm.tsa.pacf(SERIES, 24, "ywm")[1:])

    def arma11(ar, ma):
        return (1 + ar * ma) * (ar + ma) / (1 + 2 * ar * ma + ma**2) * ar ** np.arange(24)

    np.testing.assert_allclose(table[["acf_model", "iacf_model"]].T, [arma11(a, b), arma11(-b, -a)], atol=1e-10)
    sample, model = (
        correlation.of_sample(simulate(100_000, ar=0.7, ma=0.4), 24),
        correlation.of_model(np.array([1, -0.7]), np.array([1, 0.4]), 24),
    )
    for name in sample:
        np.testing.assert_allclose(sample[name], model[name], atol=4 * 2 / np.sqrt(100_000))


@pytest.mark.parametrize("lags", [0, 3])
def test_dickey_fuller_is_that_of_statsmodels(lags):
    assert stationarity.dickey_fuller(SERIES, lags) == pytest.approx(sm.tsa.adfuller(SERIES, lags, autolag=None)[0])


@pytest.mark.slow
def test_the_periodogram_test_is_exact_for_white_noise_and_sees_a_cycle():
    noise = np.random.default_rng(0).normal(size=(300, 41))
    assert stats.kstest([residuals.cumulative_periodogram(each)[3].p_value for each in noise], "uniform").pvalue > 1e-4
    assert residuals.cumulative_periodogram(noise[0] + 3 * np.sin(np.arange(41) / 3))[3].p_value < 1e-4


@pytest.mark.parametrize(
    ("series", "options", "words"),
    [
        (SERIES, {"order": (1, 0, 1)}, ["no clear pattern", "adequate"]),
        (
            SERIES,
            {"order": (0, 0, 1)},
            ["fits better", "still hold a pattern", "gain from the term ar1", "Do not rely"],
        ),
        (simulate(300, ar=0.5, errors="chi2"), {"order": (1, 0, 0)}, ["not normal", "arima-bootstrap"]),
        (
            simulate(300, period=4, seasonal_sigma=[1, 1, 3, 1]),
            {"period": 4},
            ["with season", "(3)", 'spread = "seasonal"'],
        ),
        (simulate(300) * np.linspace(1, 4, 300), {}, ["with time", "(last third)"]),
        (simulate(300), {"order": (0, 1, 1)}, ["nearly undo the differencing"]),
        (simulate(240, ar=0.5, sigma=0.5, log=True), {}, ["on the log scale"]),
    ],
)
def test_verdicts(series, options, words):
    verdict = " ".join(cl.identify(series, **options).verdict.split())
    assert [word for word in words if word not in verdict] == []


def test_the_airline_model_is_found_and_can_forecast(real_data):
    with pytest.warns(UserWarning, match="144 values"):
        found = cl.identify(real_data / "series/AirPassengers.csv")
    assert (found.method.order, found.method.seasonal_order, found.method.transform) == ((0, 1, 1), (0, 1, 1), "log")
    np.testing.assert_allclose(found.estimates["se"], [0.0896, 0.0731], atol=1e-4)  # as R prints them


def test_a_few_gaps_are_filled_and_many_are_refused():
    series = pd.Series(SERIES, pd.date_range("2000-01", periods=300, freq="MS"))
    with pytest.warns(UserWarning, match="2 gaps are filled"):
        assert len(cl.identify(series.drop(series.index[[5, 9]]), order=(1, 0, 1)).residuals) == 300
    with pytest.raises(cl.SeriesError, match="too many gaps"):
        cl.identify(series.where(np.arange(300) % 3 > 0))
