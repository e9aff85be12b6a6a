"""Tests and estimators alone, against arch, numerical integration and closed forms."""

import numpy as np
import pytest
import statsmodels.api as sm
from arch import bootstrap as arch
from scipy import stats

import coverlab as cl
from coverlab.studies.components import build
from coverlab_workers.inference import PROCEDURES, blocks
from coverlab_workers.inference.base import known
from tests import twins

i = cl.inference
SERIES = cl.processes.Arima(ar=0.6).simulate(200, 1, np.random.default_rng(0))[0]
SCHEMES = ["independent", "stute", "moving-block", "circular-block", "stationary", "subsampling"]


def middle(series):
    return np.median(series)


def sign_test(series, levels, rng):
    return stats.binomtest(int((series > 0).sum()), series.size).pvalue


EXAMPLES = cl.vary(i.Bootstrap(resamples=99), scheme=SCHEMES, parameter=["mean", "ar2"])
EXAMPLES += cl.vary(i.Statistic(function=middle, resamples=99), scheme=SCHEMES)
EXAMPLES += cl.vary(i.KernelBootstrap(resamples=99), scheme=["wild", "regression", "autoregressive"])
EXAMPLES += cl.vary(i.Bootstrap(resamples=99, studentised=True), parameter=["mean", "ar2"])
EXAMPLES += cl.vary(i.SpecificationTest(order=3, bandwidth="rule-of-thumb"), null=["additive", "first-lags"])
EXAMPLES += [i.SpecificationTest(order=2, constant=True), i.Python(function=sign_test)]


def test_every_procedure_has_an_example_here():
    assert {type(each) for each in EXAMPLES} == set(PROCEDURES.values())


@pytest.mark.parametrize("procedure", EXAMPLES, ids=lambda each: each.name)
def test_contract(procedure):
    rebuilt = build("method", {"type": procedure.type, **procedure.parameters()}, PROCEDURES)[0]
    found, again = (each.run(SERIES, [0.5, 0.9], seed=1) for each in (procedure, rebuilt))
    assert repr(found) == repr(again)
    assert (found.p_value is None) != (found.estimate is None)
    assert found.estimate is None or (np.diff([*found.lower[::-1], *found.upper]) > 0).all()
    if procedure.type != "python":
        for series, reason in (([2.0] * 50, "constant"), (SERIES[:5], "too short"), ([*SERIES, None], "gaps")):
            with pytest.raises(cl.SeriesError, match=reason):
                procedure.run(series)


@pytest.mark.parametrize("ar", [0.3, 0.6, 0.8, -0.5])
def test_block_lengths_are_those_of_arch(ar):
    series = cl.processes.Arima(ar=ar).simulate(2000, 1, np.random.default_rng(0))[0]
    found = [blocks.block_length(series, stationary=each) for each in (True, False)]
    np.testing.assert_allclose(found, arch.optimal_block_length(series).iloc[0], rtol=1e-9)


@pytest.mark.parametrize(
    ("scheme", "theirs"),
    [
        ("independent", arch.IIDBootstrap(SERIES, seed=1)),
        ("moving-block", arch.MovingBlockBootstrap(7, SERIES, seed=1)),
        ("stationary", arch.StationaryBootstrap(7, SERIES, seed=1)),
    ],
)
def test_intervals_are_those_of_arch(scheme, theirs):
    count, block = 10_000, None if scheme == "independent" else 7
    expected = theirs.conf_int(np.mean, count, "basic", 0.9)[:, 0]
    found = i.Bootstrap(scheme=scheme, block=block, resamples=count).run(SERIES, 0.9)
    error = np.ptp(expected) / 3.29 * np.sqrt(2 * 0.05 * 0.95 / count) / stats.norm.pdf(1.645)
    np.testing.assert_allclose([found.lower.item(), found.upper.item()], expected, atol=4 * error)


def test_estimates_are_those_of_statsmodels():
    assert i.Bootstrap(parameter="ar1", order=3).run(SERIES).estimate == pytest.approx(
        sm.tsa.AutoReg(SERIES, 3).fit().params[1]
    )
    e, lags = SERIES - SERIES.mean(), np.arange(200)
    covariance = (e[1:] @ e[:-1] / (e[:-1] @ e[:-1])) ** np.abs(lags[:, None] - lags)
    assert i.Bootstrap(scheme="stute").run(SERIES).estimate == pytest.approx(
        sm.GLS(SERIES, np.ones(200), covariance).fit().params[0]
    )


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_long_series_gets_the_asymptotic_interval_of_its_coefficient(scheme):
    series = cl.processes.Arima(ar=0.6).simulate(4000, 1, np.random.default_rng(0))[0]
    found = i.Bootstrap(parameter="ar1", scheme=scheme, resamples=399).run(series, 0.8)
    # A length from 60 subsamples that do not overlap has a relative error of about 0.1, and from resamples less.
    assert (found.upper - found.lower).item() == pytest.approx(2 * 1.2816 * np.sqrt(0.64 / 4000), rel=0.3)


@pytest.mark.parametrize("constant", [False, True])
def test_the_quadratic_form_is_the_integral(constant):
    found = i.SpecificationTest(bandwidth=0.4, resamples=19, constant=constant).run(SERIES[:60], seed=3)
    statistic, p_value = twins.specification_test(SERIES[:60], 0.4, 19, constant, np.random.default_rng(3))
    assert (found.statistic, found.p_value) == pytest.approx((statistic, p_value), rel=1e-7)


def test_a_mean_far_from_zero_brings_a_constant_and_a_near_one_a_note():
    assert i.SpecificationTest().run(SERIES + 10).details["constant"]
    with pytest.warns(UserWarning, match="constant = true"):
        assert not i.SpecificationTest().run(SERIES + 1).details["constant"]


def test_true_values():
    process = cl.processes.Arima(ma=0.5, constant=2.0)
    assert [known(process, name, None) for name in ("mean", "ar1", "ar2")] == pytest.approx([2, 0.4, -0.16 / 0.84])
    assert process.conditional_mean(3.0) == pytest.approx(2.4)
    assert cl.processes.Arima(d=1).mean() is None
    series = cl.processes.Episodes().simulate(400_000, 1, np.random.default_rng(0))[0].reshape(100, -1).mean(axis=1)
    assert abs(series.mean() - cl.processes.Episodes().mean()) < 4 * stats.sem(series)


@pytest.mark.parametrize(
    "process",
    [
        cl.processes.ThresholdAr(below=[-0.7, 0.2], above=0.5, delay=2),
        cl.processes.SmoothAr(below=0.9, above=0.0),
        cl.processes.Episodes(rate=0.2),
    ],
    ids=repr,
)
def test_futures_continue_the_new_processes_as_their_own_past_does(process):
    rng, pairs = np.random.default_rng(0), []
    for _ in range(1500):
        series, future = process.simulate(4, 2, rng)
        ahead = future(1, rng)[0]
        pairs.append([series[3] - series[1], ahead[1] - series[3]])
    assert stats.ks_2samp(*np.transpose(pairs)).pvalue > 1e-4


def test_a_threshold_process_follows_its_regimes_and_must_be_stable():
    series = cl.processes.ThresholdAr(below=-0.7, above=0.5, threshold=0.3).simulate(5000, 1, np.random.default_rng(0))[
        0
    ]
    fit = sm.OLS(series[1:], series[:-1, None] * np.column_stack([series[:-1] <= 0.3, series[:-1] > 0.3])).fit()
    assert (np.abs(fit.params - [-0.7, 0.5]) < 4 * fit.bse).all()
    for below, above in ((0.5, 1.0), (-2.0, -0.6), ([0.9, 0.5], [0.9, 0.5])):
        with pytest.raises(cl.InputError, match="explodes"):
            cl.processes.ThresholdAr(below=below, above=above)


def test_the_prewhitened_standard_error_is_that_of_statsmodels():
    centred = SERIES - SERIES.mean()
    whitened = sm.OLS(centred[1:], centred[:-1]).fit()
    long_run = sm.stats.sandwich_covariance.S_hac_simple(whitened.resid, 5).item() / 199
    assert blocks.standard_errors(SERIES[None], 5) == pytest.approx(np.sqrt(long_run / 200) / (1 - whitened.params))


def shares(process, procedure, n, count):
    """Of series on which a test rejects at 5%, or an interval covers zero."""
    rng = np.random.default_rng(0)
    found = [procedure.run(process.simulate(n, 1, rng)[0], seed=rng) for _ in range(count)]
    return np.mean([each.lower <= 0 <= each.upper if each.p_value is None else each.p_value <= 0.05 for each in found])


def test_the_studentised_block_bootstrap_covers_where_the_plain_one_does_not():
    studentised = i.Bootstrap(scheme="circular-block", studentised=True, resamples=199)
    assert shares(cl.processes.Arima(ar=0.8), studentised, 100, 1000) == pytest.approx(0.932, abs=4 * 0.008)
    with pytest.raises(cl.InputError, match="cannot be studentised"):
        i.Bootstrap(scheme="stute", studentised=True).run(SERIES)


def test_the_rule_of_thumb():
    found = i.SpecificationTest(constant=True, bandwidth="rule-of-thumb").run(SERIES)
    assert found.details["bandwidth"] == pytest.approx(1.06 * SERIES.std(ddof=1) * 200**-0.2)


@pytest.mark.parametrize(
    ("process", "rejected"),
    [
        (cl.processes.ThresholdAr(below=-0.7, above=0.5), ()),
        (cl.processes.Arima(ar=[0.3, 0.4]), ("first-lags",)),
        (cl.processes.ThresholdAr(below=-0.6, above=0.6, delay=2), ("first-lags", "additive")),
    ],
)
@pytest.mark.parametrize("null", ["first-lags", "additive"])
def test_the_other_nulls_are_rejected_only_where_they_are_false(process, rejected, null):
    test = i.SpecificationTest(null=null, order=2, bandwidth="rule-of-thumb", resamples=99)
    if null in rejected:
        assert shares(process, test, 150, 30) > 0.6
    else:
        assert shares(process, test, 150, 200) < 0.05 + 3 * np.sqrt(0.05 * 0.95 / 200)
    with pytest.raises(cl.InputError, match="always true of order 1"):
        i.SpecificationTest(null=null).run(SERIES)
