"""The historical matrix and the forecasters that learn from it, against plain twins and statsmodels."""

import importlib.util
from collections import deque

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import coverlab as cl
from coverlab_workers.kernels.smoothers import left_out
from coverlab_workers.methods.functional import depth
from coverlab_workers.models.kernel_regression import Smoother

m = cl.methods
PROCESS = cl.processes.SmoothAr(below=[-0.7], above=[0.5])
SERIES = PROCESS.simulate(150, 1, np.random.default_rng(0))[0]
X, Y = np.column_stack([SERIES[1:-2], SERIES[:-3]]), SERIES[3:]  # lags 1 and 2, horizon 2
LEARNERS = [m.NadarayaWatson, m.MarkovBootstrap, m.Semiparametric, m.PartiallyLinear, m.QuantileRegression]
LEARNERS += [m.NeuralNetwork, m.FunctionalKernel, m.Arh]


@given(
    st.integers(0, 10**6), st.integers(1, 4), st.sampled_from([60, 5000]), st.sampled_from(["level", "current-level"])
)
def test_a_matrix_is_what_putting_the_newest_in_and_the_oldest_out_leaves(seed, horizon, n, memory):
    rng = np.random.default_rng(seed)
    series, edges = np.where(rng.random(n) < 0.1, np.nan, rng.exponential(size=n)), [1, 4, 8]
    series[0] = 1.0
    strata = [deque(maxlen=6) for _ in range(4)]
    for origin in range(2, n - horizon):
        case = (series[origin], series[origin - 2], series[origin + horizon], origin + 1)
        if not np.isnan(case).any():
            strata[np.searchsorted(edges, case[2 if memory == "level" else 0])].append(case)
    found = m.NadarayaWatson(lags=[1, 3], memory=memory, edges=edges, size=24).cases(series, horizon)
    expected = sorted((case for stratum in strata for case in stratum), key=lambda case: case[-1])
    np.testing.assert_array_equal(found.drop(columns="stratum").to_numpy(float), expected)


def test_shapes_are_those_of_the_curve_that_ends_in_the_response():
    curves = {"rise": [0, 2, 4, 6, 8, 10], "fall": [10, 8, 6, 4, 2, 0], "plateau": [5, 5.5, 5, 5, 5.9, 5]}
    curves |= {"change": [0, 2, 4, 2, 0, 2], "other": [0, 2, 4, 4, 6, 8]}
    method = m.Arh(memory="shape", flat=1.0)
    assert [method.cases([1] * 9 + curve, 6)["stratum"].iloc[-1] for curve in curves.values()] == list(curves)


def test_earlier_cases_start_a_matrix_and_are_the_first_to_go():
    cases = pd.DataFrame({0: np.arange(30.0) + 100, -2: np.arange(30.0), -3: -np.arange(30.0)})
    found = m.NadarayaWatson(memory="level", edges=[50], size=20).cases([1, 2, 3, 4, 200], 2, cases=cases)
    assert found["response"].tolist() == [*range(121, 130), 4, 200]
    assert found.iloc[0, :2].tolist() == [21, -21]
    with pytest.raises(cl.InputError, match="has none"):
        m.NadarayaWatson().predict(SERIES, cases=cases)


@pytest.mark.filterwarnings("ignore")
def test_kernel_means_and_bandwidths_are_those_of_statsmodels():
    theirs = sm.nonparametric.KernelReg(Y, X, "cc", "lc", bw=[0.4, 0.4]).fit([SERIES[:-3:-1]])[0]
    assert m.NadarayaWatson(bandwidth=0.4).predict(SERIES, 2).point[1] == pytest.approx(theirs.item(), rel=1e-10)
    searched = sm.nonparametric.KernelReg(SERIES[1:], SERIES[:-1], "c", "lc", bw="cv_ls")
    ours = m.NadarayaWatson(lags=1).predict(SERIES).details["bandwidth"] * SERIES[:-1].std()
    assert ours == pytest.approx(searched.bw.item(), rel=0.03)


@pytest.mark.slow
@given(st.integers(0, 10**6), st.integers(20, 80), st.integers(1, 3), st.integers(0, 4))
def test_squaring_the_weights_gives_the_means_of_each_bandwidth(seed, n, dimensions, apart):
    rng, times = np.random.default_rng(seed), np.arange(n, dtype=float)
    x, y = rng.standard_t(3, (n, dimensions)), rng.normal(size=n)
    widest = 4 * np.linalg.norm(x, axis=1).max()
    expected = [Smoother.fit(x, y, times, apart, widest / 2 ** (k / 2)).held_out(y) for k in range(24)]
    np.testing.assert_allclose(left_out(x, y, times, float(apart), widest, 24), expected, atol=1e-6)


def test_outside_its_support_it_uses_the_nearest_case():
    method = m.NadarayaWatson(lags=1, bandwidth=0.5)
    series = np.append(SERIES, [np.nan, 50])
    far, near = method.predict(series), method.predict(np.append(series[:-1], SERIES[:-1].max()))
    assert (far.point, far.details["outside"], near.details["outside"]) == (pytest.approx(near.point), True, False)


@pytest.mark.filterwarnings("ignore")
def test_quantiles_are_those_of_statsmodels():
    at = np.append(1, SERIES[:-3:-1])
    theirs = [
        sm.QuantReg(Y, sm.add_constant(X)).fit(q, p_tol=1e-10, max_iter=20_000).params @ at for q in (0.1, 0.5, 0.9)
    ]
    found = m.QuantileRegression().predict(SERIES, 2, 0.8)
    np.testing.assert_allclose([found.lower[1, 0], found.point[1], found.upper[1, 0]], theirs, atol=1e-4)


def test_arh_with_every_component_is_least_squares():
    expected = sm.OLS(Y, sm.add_constant(X)).fit().params @ np.append(1, SERIES[:-3:-1])
    assert m.Arh(lags=2, components=2).predict(SERIES, 2).point[1] == pytest.approx(expected)


def test_depth_by_hand():
    np.testing.assert_allclose(depth(np.array([[1.0, 5], [2, 6], [3, 4], [3, 9]])), np.array([3, 4, 3, 3]) / 8)


def test_the_semiparametric_errors_make_up_for_what_the_kernel_misses():
    series = cl.processes.Arima(ar=0.95).simulate(300, 1, np.random.default_rng(0))[0]
    flat = m.Semiparametric(bandwidth=1e6, recent=250).predict(series)
    expected = m.BoxJenkins().predict(series[-250:])
    np.testing.assert_allclose([flat.point, flat.upper[0]], [expected.point, expected.upper[0]], atol=0.05)


@pytest.mark.parametrize("cls", LEARNERS)
@pytest.mark.slow
def test_each_covers_a_nonlinear_process_about_as_it_claims(cls):
    rng, shares = np.random.default_rng(0), []
    for _ in range(25):
        series = PROCESS.simulate(400, 1, rng)[0]
        found = cls(lags=1).predict(series, 1, 0.8, seed=rng)
        shares.append(
            np.diff(stats.norm.cdf([found.lower.item(), found.upper.item()], PROCESS.conditional_mean(series[-1])))
        )
        # A resampled case can hold several percent, so the tail lies between the chances on either side of a limit.
        beyond, from_it = (found.exceedance(found.upper.item() + step).item() for step in (1e-9, -1e-9))
        assert cls is m.QuantileRegression or beyond - 0.02 < 0.1 < from_it + 0.02
    assert abs(np.mean(shares) - 0.8) < 4 * stats.sem(shares)


@pytest.mark.parametrize("cls", LEARNERS)
def test_ties_gaps_and_empty_strata_are_counted_or_refused(cls):
    found = cls(memory="level", edges=[0, 99]).predict(np.append(SERIES, np.nan))
    assert (found.details["empty_strata"], found.details["carried"]) == (1, True)
    tied = cls(lags=1).predict(np.append(np.zeros(90), 1.0))
    assert np.isfinite(tied.upper).all()
    assert tied.details.get("tied", True)
    for series, reason in ((SERIES[:1], "lags reach back"), (SERIES[:15], "complete cases"), ([3] * 99, "constant")):
        with pytest.raises(cl.SeriesError, match=reason):
            cls().predict(series)
    with pytest.raises(cl.SeriesError, match="gaps at the origin"):
        cls().predict([*SERIES, *[None] * 4])


def test_a_missing_extra_and_covariates_on_another_grid_are_named(monkeypatch):
    hours = pd.date_range("2020", periods=150, freq="h")
    finer = pd.DataFrame({"wind": np.arange(300.0)}, pd.date_range("2020", periods=300, freq="30min"))
    with pytest.raises(cl.InputError, match="covariates: .*step of the series"):
        m.PartiallyLinear(covariates="wind").predict(pd.Series(SERIES, hours), covariates=finer)
    with pytest.raises(cl.InputError, match="covariates: .*step of the series"):
        m.PartiallyLinear(covariates="wind").predict(pd.Series(SERIES, hours), covariates=finer[::6])
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    with pytest.raises(cl.InputError, match=r"coverlab\[neural\]"):
        m.NeuralNetwork().predict(SERIES)
