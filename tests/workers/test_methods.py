"""The contract that every method keeps, and the inputs that `predict` takes."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from statsmodels.tsa.ar_model import AutoReg
from statsmodels.tsa.arima.model import ARIMA
from statsmodels.tsa.exponential_smoothing.ets import ETSModel
from statsmodels.tsa.forecasting.theta import ThetaModel

import coverlab as cl
from coverlab.studies.components import build
from coverlab_workers.data.history import History
from coverlab_workers.methods import METHODS
from coverlab_workers.models.transforms import choose_power
from tests.helpers import naive

m = cl.methods
SERIES, FUTURE = cl.processes.Arima(ar=[0.5], seasonal_ar=[0.5], period=12, constant=5.0).simulate(
    96, 4, np.random.default_rng(0)
)
MONTHLY = pd.Series(SERIES, pd.date_range("2001-01-01", periods=96, freq="MS"))
MODELS = [
    m.Sieve(),
    m.Sieve(period=12, d="auto", seasonal_d=1, refit=False),
    m.BoxJenkins(period=12),
    m.BoxJenkins(order=(1, 1, 1), estimator="css"),
    m.SeasonalNaive(period=12),
    m.CalibratedSieve(),
    m.CalibratedSieve(period=12),
    m.Stine(),
    m.ThombsSchucany(period=12, spread="seasonal"),
    m.Cao(smoothed=True),
    m.KreissFranke(order=(1, 0, 1)),
    m.ArimaBootstrap(order=(1, 0, 0), seasonal_order=(1, 0, 0), period=12, resamples=199),
    m.Regression(period=12, ar=1),
    m.Decomposition(period=12),
    m.Sieve(conformal="split", resamples=39),
]
WITH_GAPS = [m.Smoothing(period=12, seasonal="additive"), m.Regression(period=12, harmonics=2)]
LOCAL = [m.StateSpace(mean="constant"), m.StateSpaceBootstrap(model="lsfn", mean="trend", resamples=199)]
LOCAL += [m.StateSpaceBootstrap(model="lsarma", mean="constant", degree=0, resamples=39, studentised=True)]
LEARNERS = [
    m.NadarayaWatson(memory="level"),
    m.MarkovBootstrap(),
    m.Semiparametric(),
    m.Semiparametric(limits="bootstrap"),
]
LEARNERS += [m.PartiallyLinear(), m.QuantileRegression(), m.FunctionalKernel(), m.Arh(memory="shape")]
LEARNERS += [m.AdditiveQuantiles(), m.MedianBootstrap(), m.Boosting(), m.Boosting(base="arh")]
EXAMPLES = [
    *LEARNERS,
    m.NeuralNetwork(),
    *MODELS,
    *LOCAL,
    *WITH_GAPS,
    m.Auto(period=12),
    m.Oracle(),
    m.Python(function=naive),
]
EXAMPLES += [m.Adapter(function=AutoReg, arguments={"lags": 1}), m.Python(function=naive, conformal="adaptive")]


def same(a, b):
    return np.array_equal(a.lower, b.lower) and np.array_equal(a.upper, b.upper)


def test_every_method_is_public_and_has_an_example_here():
    without_limits = {
        m.Exceedance,
        m.VarSieve,
        m.Cointegrated,
        m.LocationScale,
        m.Chronos,
        m.Stored,
        m.R,
    }  # these have tests of their own
    assert {*map(type, EXAMPLES), *without_limits} == set(METHODS.values()) == {getattr(m, name) for name in m.__all__}


@pytest.mark.parametrize("method", EXAMPLES, ids=lambda method: method.name)
def test_contract(method):
    def run(method):
        values = SERIES.copy()
        found = method.for_period(1).run(History(values, FUTURE), 4, levels, np.random.default_rng(1))
        assert np.array_equal(values, SERIES)
        return found

    levels = np.array([0.95, 0.5, 0.8])
    found = run(method)
    assert (found.point.shape, found.lower.shape, found.upper.shape) == ((4,), (4, 3), (4, 3))
    steps = np.diff(np.hstack([found.lower[:, [0, 2, 1]], found.upper[:, [1, 2, 0]]]))
    # Two bands may be bounded by the same curve.
    assert (steps >= 0).all() if isinstance(method, m.FunctionalKernel | m.Arh) else (steps > 0).all()
    rebuilt = build("method", {"type": method.type, **method.parameters()})[0]
    assert same(found, run(method))
    assert same(found, run(rebuilt))
    assert method.identity() == method.model_copy(update={"label": "other"}).identity()
    assert "Examples" in type(method).__doc__


@pytest.mark.parametrize("method", MODELS + LOCAL + WITH_GAPS + LEARNERS, ids=repr)
@pytest.mark.parametrize(("shift", "scale"), [(1e4, 1e-2), (0, 1e-9), (-3e9, 1e9)])
def test_units_do_not_matter(method, shift, scale):
    plain, moved = (method.predict(series, 4) for series in (SERIES, shift + scale * SERIES))
    np.testing.assert_allclose((moved.upper - shift) / scale, plain.upper, atol=1e-3)


@pytest.mark.parametrize("method", MODELS, ids=repr)
@pytest.mark.parametrize(
    ("series", "reason"),
    [
        ([2.5] * 60, "constant"),
        ([1, 2, 4], "too short: it has 3 values"),
        ([], "empty"),
        ([np.nan] * 60, "empty"),
        (
            np.where(np.arange(96) == 9, np.nan, SERIES),
            "gaps: 1 of its 96 values are missing, the first at position 10",
        ),
        (np.ma.masked_where(np.arange(96) == 9, SERIES), "gaps"),
        ([*SERIES, None], "gaps"),
        (MONTHLY.drop(MONTHLY.index[9]), "gaps"),
        ([*SERIES, np.inf], "infinite"),
        (SERIES * 1e-200, "Rescale"),
    ],
)
def test_unusable_series_get_a_plain_reason(method, series, reason):
    with pytest.raises(cl.SeriesError, match=reason):
        method.predict(series)


def test_exact_patterns_and_values_under_a_log_get_a_plain_reason():
    for method in (m.Sieve(d=1), m.BoxJenkins()):
        with pytest.raises(cl.SeriesError, match="constant once it is differenced"):
            method.predict(np.arange(50) * 0.1)
    with pytest.raises(cl.SeriesError, match="repeats exactly"):
        m.SeasonalNaive(period=2).predict([1, 2] * 9)
    with pytest.raises(cl.SeriesError, match=r"needs positive values.*value 97 is 0"):
        m.Sieve(transform="log").predict([*SERIES, 0])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: m.Sieve().predict(SERIES, levels=95), r"Did you mean 0\.95"),
        (lambda: m.Sieve().predict(SERIES, horizon=0), "horizon: must be at least 1"),
        (lambda: m.Sieve().predict(SERIES, seed=-1), "seed"),
        (lambda: m.Sieve(resamples=38).predict(SERIES), "Use at least 39"),
        (lambda: m.Sieve(resamples=10**6).predict(SERIES, 1000), "the limit is"),
        (lambda: m.Sieve(seasonal_d=1).predict(SERIES), "needs a period"),
        (lambda: m.Sieve().predict(np.ones((30, 2))), "one dimension"),
        (lambda: m.Sieve().predict(["a", "b"]), "real numbers"),
        (lambda: m.Sieve().predict(MONTHLY.iloc[[*range(96), 3]]), "appears twice"),
        (lambda: m.Sieve().predict(xr.DataArray(MONTHLY.rename_axis("time")).convert_calendar("noleap")), "calendar"),
        (lambda: m.Sieve(12), "by name"),
        (lambda: m.Sieve(power=0.5), "box-cox"),
        (lambda: m.BoxJenkins(seasonal_order=(0, 1, 1)), "needs `order`"),
        (lambda: m.BoxJenkins(order=(0, 1, 1), seasonal_order=(0, 1, 1, 12)), "period has its own key"),
        (lambda: m.Sieve(spread="seasonal").predict(SERIES), "needs a period"),
        (lambda: m.Sieve(calibration=50), "Add conformal"),
        (lambda: m.Sieve(conformal="split").predict(SERIES[:25]), "needs 19 past errors"),
        (lambda: m.Arh(edges=[1, 2]).predict(SERIES), 'belongs to memory = "level"'),
        (lambda: m.Arh(memory="level", edges=[2, 1]), "must rise"),
        (lambda: m.Arh(memory="level", edges="even"), "edges: 'even' is not known.*equal"),
        (lambda: m.Arh(memory="level", edges=[1, "a"]), "edges, item 2: must be a number"),
        (lambda: m.Arh(floor=0).predict(SERIES), 'belongs to memory = "level"'),
        (lambda: m.Arh(memory="level", floor=99).predict(SERIES), "Lower the `floor`"),
        (lambda: m.Boosting(base="arh", bandwidth=1).predict(SERIES), "has no `bandwidth`"),
        (lambda: m.StateSpace(order=(2, 0)).predict(SERIES), 'belongs to model = "lsarma"'),
        (lambda: m.StateSpace(model="lsarma", order=(3, 0)), "order, item 1: must be at most 2"),
        (lambda: m.Oracle(conformal="split"), "cannot be conformal"),
        (lambda: m.Smoothing(trend="none", damping=0.9), "has no `damping`"),
        (lambda: m.Smoothing(seasonal="additive").predict(SERIES), "needs a period"),
        (lambda: m.Smoothing(seasonal="multiplicative").predict(-MONTHLY), "needs positive"),
        (lambda: m.Regression(dummies=True, harmonics=1).predict(MONTHLY), "Keep one"),
        (lambda: m.Regression().predict(MONTHLY[:14]), "too short"),
        (lambda: m.Decomposition().predict(SERIES), "needs a period"),
        (lambda: m.Oracle().predict(SERIES), "coverage studies only"),
        (lambda: m.Python(function=lambda series: 0), r"must take \(series, horizon, levels, rng\)"),
        (lambda: m.Adapter(function=AutoReg(SERIES, 1)), "Pass its class"),
        (lambda: m.Adapter(function=AutoReg, arguments={"lag": 1}), "refuses them"),
    ],
)
def test_bad_requests(call, message):
    with pytest.raises(cl.InputError, match=message):
        call()


def test_all_containers_give_the_same_forecast_and_dates_give_the_period():
    expected = m.Sieve(period=12).predict(SERIES, 3)
    for series in (list(SERIES), pd.Series(SERIES), xr.DataArray(SERIES), [np.nan, *SERIES]):
        found = m.Sieve(period=12).predict(series, 3)
        assert same(found, expected)
        assert found.times is None
    for series in (
        MONTHLY,
        MONTHLY[::-1],
        MONTHLY.to_period(),
        xr.DataArray(MONTHLY),
        MONTHLY.shift(14, freq="D"),
        MONTHLY.rename(str),
    ):
        found = m.Sieve().predict(series, 3)
        assert same(found, expected)
        assert list(found.to_frame()["time"].astype(str)) == ["2009-01-01", "2009-02-01", "2009-03-01"]
    assert same(m.Sieve(period=1).predict(MONTHLY), m.Sieve().predict(SERIES))


@pytest.mark.parametrize(
    ("frequency", "zone", "period"),
    [
        ("ME", None, 12),
        ("QS", None, 4),
        ("YE", None, 1),
        ("W", None, 52),
        ("28D", None, 1),
        ("D", "Europe/Madrid", 7),
        ("B", None, 5),
        ("h", "Europe/Madrid", 24),
        ("30min", None, 48),
    ],
)
def test_frequencies(frequency, zone, period):
    times = pd.date_range("2021-03-26", periods=98, freq=frequency, tz=zone)
    found = m.SeasonalNaive().predict(pd.Series(SERIES, pd.DatetimeIndex(list(times[:96]))), 2)
    assert found.point[0] == SERIES[-period]
    assert list(found.times) == list(times[96:])


@pytest.mark.parametrize("cls", [m.Sieve, m.BoxJenkins, m.SeasonalNaive])
def test_limits_are_transformed_back(cls):
    logs = cls().predict(np.log(SERIES), 3)
    found = cls(transform="log").predict(SERIES, 3)
    np.testing.assert_allclose([found.point, found.lower[:, 0]], np.exp([logs.point, logs.lower[:, 0]]))
    roots = cls().predict(np.sqrt(SERIES), 3)
    np.testing.assert_allclose(cls(transform="box-cox", power=0.5).predict(SERIES, 3).upper, roots.upper**2, rtol=1e-4)


@pytest.mark.parametrize("power", [0, 0.5, 1])
def test_the_box_cox_power_follows_how_the_spread_grows(power):
    level = np.geomspace(100, 10_000, 50).repeat(12)
    series = level + level ** (1 - power) * np.tile(np.linspace(-0.2, 0.2, 12), 50)
    assert choose_power(series, 12) == power


def test_seasonal_naive_has_the_limits_of_a_seasonal_random_walk():
    found = m.SeasonalNaive(period=2).predict([0, 10, 3, 7, 0, 10], 5, 0.95)
    np.testing.assert_allclose(found.upper[:, 0], [0, 10, 0, 10, 0] + 1.959964 * 3 * np.sqrt([1, 1, 2, 2, 3]), 1e-6)


@pytest.mark.parametrize(
    ("limits", "levels", "message"),
    [
        ((np.zeros((2, 3)), np.ones((2, 3))), [0.8, 0.9], r"shape \(2, 3\).*\(3, 2\)"),
        ((np.zeros(3), np.ones(3)), [0.8, 0.9], "a column for each level"),
        ((np.zeros(3), np.ones(3)), [0.7, 0.8, 0.9], "a column for each level"),
        ((np.zeros((3, 3)), np.arange(1, 4).repeat(3).reshape(3, 3)), [0.7, 0.8, 0.9], "transpose"),
        ((1, 0), 0.9, "crossed"),
        ((np.nan, 0), 0.9, "NaN"),
        ((0, np.inf), 0.9, "infinite"),
        (None, 0.9, "must return a pair"),
    ],
)
def test_what_a_users_method_returns_is_checked(limits, levels, message):
    with pytest.raises(cl.CoverlabError, match=message):
        m.Python(function=lambda *_: limits).predict(SERIES, 3, levels)


@pytest.mark.filterwarnings("ignore")
def test_adapters_give_the_intervals_of_statsmodels():
    series = pd.Series(SERIES)
    cases = [
        (ARIMA, {"order": (1, 0, 1)}, lambda fit: fit.get_forecast(3).conf_int(alpha=0.2)),
        ("statsmodels.tsa.ar_model:AutoReg", {"lags": 2}, None),
        (ETSModel, {}, lambda fit: fit.get_prediction(96, 98).pred_int(0.2)),
        (ThetaModel, {"period": 12}, lambda fit: fit.prediction_intervals(3, alpha=0.2)),
        (lambda y: AutoReg(y, 2).fit(), {}, None),
    ]
    for model, arguments, interval in cases:
        found = m.Adapter(function=model, arguments=arguments).predict(SERIES, 3, [0.95, 0.8])
        if interval is None:
            expected = AutoReg(series, 2).fit().get_prediction(96, 98).conf_int(alpha=0.2)
        else:
            expected = interval(model(series, **arguments).fit())
        np.testing.assert_allclose(np.column_stack([found.lower[:, 1], found.upper[:, 1]]), expected)


def test_adapters_give_the_intervals_of_statsforecast():
    models = pytest.importorskip("statsforecast.models")
    expected = models.AutoETS(season_length=4).forecast(SERIES, 3, level=[80, 97.5])
    for given in (
        models.AutoETS(season_length=4),
        {"type": "adapter", "function": "statsforecast.models:AutoETS", "arguments": {"season_length": 4}},
    ):
        found = build("method", given)[0].sealed().predict(SERIES, 3, [0.975, 0.8])
        np.testing.assert_allclose(found.lower.T, [expected["lo-97.5"], expected["lo-80"]])
        np.testing.assert_allclose(found.point, expected["mean"])


@pytest.mark.parametrize("method", [each for each in EXAMPLES if not each.needs_true_process], ids=lambda x: x.name)
def test_bounds_cut_the_limits_and_change_nothing_else(method):
    low, high = float(SERIES.min()), float(SERIES.max())
    given = {key: getattr(method, key) for key in method.model_fields_set}
    free, bounded = (type(method)(**given, bounds=x).predict(SERIES, 4, 0.95) for x in ([-np.inf, 1e9], [low, high]))
    for name in ("point", "lower", "upper"):
        np.testing.assert_array_equal(getattr(bounded, name), np.clip(getattr(free, name), low, high))
    assert not (bounded.exceedance(high) > 0).any()
    assert not (bounded.exceedance(low - 1e-9) < 1).any()


def test_bounds_that_cannot_hold_are_refused():
    for given, cause in (([5, 1], "must be below"), (3, "two numbers"), ([0, "a"], "must be a number")):
        with pytest.raises(cl.InputError, match=f"bounds.*{cause}"):
            m.Sieve(bounds=given)
    with pytest.raises(cl.SeriesError, match="leaves its bounds of 0 to inf: 1 of its values lie outside, such as -3"):
        m.Sieve(bounds=[0, np.inf]).predict([*np.abs(SERIES), -3])
    with pytest.raises(cl.InputError, match="apply to one series"):
        m.VarSieve(bounds=[0, 1])
    one_sided = m.Sieve(bounds=[0, np.inf])
    assert build("method", {"type": "sieve", **one_sided.parameters()})[0].identity() == one_sided.identity()
