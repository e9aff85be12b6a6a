"""Probabilities of episodes, quantile curves and boosting, against statsmodels, SciPy and closed forms."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import optimize, stats
from scipy.special import expit

import coverlab as cl
from coverlab_workers.methods.exceedance import fit_chances
from coverlab_workers.models import additive
from coverlab_workers.models.folds import folds
from coverlab_workers.models.quantiles import check_loss, fit_quantiles
from coverlab_workers.models.splines import Splines
from tests.helpers import coverlab, simulated_coverage

m = cl.methods
THRESHOLD_AR = cl.processes.ThresholdAr(below=-0.7, above=0.5)
SERIES = cl.processes.Arima(ar=0.7).simulate(400, 1, np.random.default_rng(0))[0]
X, Y = np.column_stack([SERIES[1:-1], SERIES[:-2]]), SERIES[2:]


def test_the_splines_are_cubic_inside_and_lines_beyond():
    x = np.sort(np.random.default_rng(0).exponential(size=(200, 1)), axis=0)
    basis = Splines(x)
    weights = np.linalg.lstsq(basis(x), x[:, 0] ** 3)[0]
    np.testing.assert_allclose(basis(x) @ weights, x[:, 0] ** 3, atol=1e-6)
    assert basis(x[-1:] + 2) @ weights == pytest.approx(x[-1] ** 3 + 6 * x[-1] ** 2)


def test_folds_are_contiguous_and_keep_their_distance():
    found = folds(times := np.arange(100.0), 3)
    assert np.concatenate([times[wanted] for _, wanted in found]).tolist() == times.tolist()
    assert {np.abs(times[fitted, None] - times[wanted]).min() for fitted, wanted in found} == {4}


def test_the_glm_is_that_of_statsmodels():
    theirs = sm.Logit(Y > 1, sm.add_constant(X)).fit(disp=0).predict([1, SERIES[-1], SERIES[-2]])
    found = m.Exceedance(model="glm").predict(SERIES)
    assert found.exceedance(1) == pytest.approx(theirs, abs=1e-6)
    assert np.isnan([found.point[0], found.lower[0, 0], found.upper[0, 0]]).all()


def test_a_curves_smoothness_is_that_of_a_mixed_model():
    x, noise = np.random.default_rng(1).normal(size=(2, 500))
    y = np.sin(2 * x) + 0.5 * noise
    columns = (basis := Splines(x[:, None]))(x[:, None])
    fit = additive.fit_additive(columns, basis.groups, additive.normal(y, np.ones(500)))
    fixed, random = columns[:, :2], columns[:, 2:]

    def restricted(logs):
        covariance = np.exp(logs[0]) * np.eye(500) + np.exp(logs[1]) * random @ random.T
        inverse = np.linalg.inv(covariance)
        left = y - fixed @ np.linalg.solve(fixed.T @ inverse @ fixed, fixed.T @ inverse @ y)
        return (
            np.linalg.slogdet(covariance)[1] + np.linalg.slogdet(fixed.T @ inverse @ fixed)[1] + left @ inverse @ left
        )

    assert 1 / fit.penalties[-1] == pytest.approx(np.exp(optimize.minimize(restricted, [-1, 0]).x[1]), rel=0.02)


@pytest.mark.parametrize(
    ("link", "most"),
    [
        (expit, {"gam": 0.039, "unknown-link": 0.044}),
        (lambda v: (expit(5 * v + 5) + expit(5 * v - 5)) / 2, {"gam": 0.089, "unknown-link": 0.054}),
    ],
)
def test_the_probabilities_are_as_close_as_independent_code_gets(link, most):
    rng, errors = np.random.default_rng(0), {model: [] for model in most}
    for _ in range(20):
        z = rng.uniform(-2, 2, (1000, 2))
        truth = link(z[:, 0] + np.sin(1.5 * z[:, 1]))
        outcomes = rng.random(1000) < truth
        for model, found in errors.items():
            found.append(np.sqrt(np.mean((fit_chances(z, outcomes, np.ones(1000), model)[0](z) - truth) ** 2)))
    assert all(np.mean(found) < most[model] + 3 * stats.sem(found) for model, found in errors.items())


def test_a_single_index_learns_its_link():
    rng = np.random.default_rng(1)
    z = rng.normal(size=(4000, 2))
    truth = 0.2 + 0.5 * expit(4 * (z @ [1, -0.5]))
    outcomes, ones = rng.random(4000) < truth, np.ones(4000)
    glm, own = (np.std(fit_chances(z, outcomes, ones, model)[0](z) - truth) for model in ("glm", "single-index"))
    assert own < 0.5 * glm


@pytest.mark.parametrize("memory", ["level", "shape", "current-level"])
def test_a_matrix_does_not_make_episodes_look_common(memory):
    noise = np.random.default_rng(2).normal(size=(12, 20_000))
    found = [m.Exceedance(model="glm", memory=memory).predict(each).exceedance(1.5)[0] for each in noise]
    assert abs(np.mean(found) - stats.norm.sf(1.5)) < 4 * stats.sem(found)


def test_no_episode_or_perfectly_foretold_ones_do_not_give_certainty():
    assert m.Exceedance().predict(SERIES).exceedance(99) == pytest.approx(0.5 / 399)
    for model in ("glm", "gam", "single-index", "unknown-link"):
        chances, details = fit_chances(X, X[:, 0] > 1, np.ones(len(X)), model)
        assert details["separated"]
        assert 0.01 < chances(np.array([[1.0, 0.7]])) < 0.99


def test_equal_edges_give_equal_counts_above_the_floor():
    series = np.random.default_rng(3).exponential(size=4096)
    cases = m.NadarayaWatson(memory="level", edges="equal", floor=0.5, strata=4, size=20_000).cases(series)
    assert len(cases) == (series[2:] > 0.5).sum()
    assert np.ptp(cases["stratum"].value_counts()) <= 3


def test_quantile_fits_reach_the_least_loss():
    columns, shares = sm.add_constant(X), np.array([[0.05], [0.5], [0.975]])
    found = fit_quantiles(columns, Y, shares, np.ones((3, Y.size)), np.zeros(3))
    for share, ours in zip(shares[:, 0], found, strict=True):
        theirs = sm.QuantReg(Y, columns).fit(share).params
        assert check_loss(Y - columns @ ours, share).sum() < 1.002 * check_loss(Y - columns @ theirs, share).sum()


@pytest.mark.parametrize(("method", "curve"), [(m.AdditiveQuantiles, np.square), (m.MedianBootstrap, np.negative)])
def test_limits_follow_the_mean_and_the_scale(method, curve):
    rng = np.random.default_rng(4)
    wind, noise = rng.uniform(-2, 2, 3000), rng.normal(size=3000)
    series = curve(np.roll(wind, 1)) + (1 + 0.3 * np.roll(wind, 1)) * noise
    for last in (-1.5, 0, 1.5):
        found = method(lags=1, covariates="wind", size=3000).predict(
            series, 1, 0.8, covariates=np.append(wind[:-1], last)
        )
        scale = 1 + 0.3 * last
        expected = curve(last) + scale * stats.norm.ppf([0.1, 0.5, 0.9])
        # A quantile from a sixth of the cases has a standard error of 0.08 scales.
        np.testing.assert_allclose(
            [found.lower.item(), found.point.item(), found.upper.item()], expected, atol=0.32 * scale
        )


@pytest.mark.parametrize(("rounds", "step"), [(1, 1.0), (7, 1.0), (5, 0.3)])
def test_a_boosted_kernel_has_its_closed_form(rounds, step):
    points = np.vstack([X, [SERIES[-1], SERIES[-2]]])
    weights = np.exp(-np.square(points[:, None] - X).sum(axis=2) / 2 / 0.8**2)
    weights /= weights.sum(axis=1, keepdims=True)
    left = sum(np.linalg.matrix_power(np.eye(len(X)) - step * weights[:-1], k) for k in range(rounds))
    found = m.Boosting(bandwidth=0.8, rounds=rounds, step=step).predict(SERIES)
    assert found.point[0] == pytest.approx(Y.mean() + step * weights[-1] @ left @ (Y - Y.mean()))


def test_boosted_components_end_at_least_squares():
    expected = sm.OLS(Y, sm.add_constant(X)).fit().predict([1, SERIES[-1], SERIES[-2]])
    assert m.Boosting(base="arh", rounds=2).predict(SERIES).point == pytest.approx(expected)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "n", "replicates"),
    [
        *((method, 200, 30) for method in (m.AdditiveQuantiles(), m.MedianBootstrap(), m.Boosting())),
        (m.Boosting(base="neural-network"), 200, 100),
        *((m.NeuralNetwork(), n, 300) for n in (50, 200)),
    ],
    ids=str,
)
def test_learners_cover(method, n, replicates):
    coverage, error = simulated_coverage(THRESHOLD_AR, method, n, replicates)
    assert 0.945 - 3 * error < coverage < 0.96 + 3 * error


def test_the_networks_limits_are_not_those_of_its_own_residuals():
    """With 30 cases of noise and 12 lags it fits them almost exactly."""
    found = m.NeuralNetwork(lags=12).predict(np.random.default_rng(5).normal(size=50))
    assert found.upper - found.lower > 3


def base_rate(series, horizon, levels, rng):
    return lambda threshold: np.mean(series > threshold)


@pytest.mark.slow
def test_a_probability_alone_is_scored_and_drawn(client):
    methods = [base_rate, m.Exceedance(model="glm"), "seasonal-naive"]
    run = client.submit(
        cl.BacktestStudy(name="b", data=pd.Series(SERIES), methods=methods, origins=100, threshold=1)
    ).wait()
    chances, outcomes = (np.cumsum(SERIES > 1) / np.arange(1, 401))[299:399], SERIES[300:] > 1
    row = run.episodes().iloc[0]
    assert row["log_score"] == pytest.approx(-stats.bernoulli.logpmf(outcomes, chances).mean())
    assert row["brier"] == pytest.approx(np.mean((chances - outcomes) ** 2))
    assert (row["episodes"], row["calm"]) == (outcomes.sum(), 100 - outcomes.sum())
    assert row[["hits", "false_alarms", "hit_rate", "episode_coverage"]].isna().all()
    summary = run.summary()
    assert (summary["replicates"].tolist(), summary["coverage"].isna().tolist()) == ([100] * 3, [True, True, False])
    assert client.query("select observations from series_results")["observations"].tolist() == [100] * 3
    assert run.compare("exceedance", "base_rate", measures="log_score")["difference"].item() < 0
    np.testing.assert_allclose(
        cl.figures.reliability(run, method="base_rate").axes[0].lines[0].get_xydata(),
        [[chances.mean(), outcomes.mean()]],
    )
    assert "Mean Brier scores for a value above 1, best first: exceedance" in run.report().read_text()

    ahead = client.submit(cl.ForecastStudy(name="f", data=pd.Series(SERIES), methods=base_rate, threshold=1)).wait()
    assert ahead.summary().loc[0, ["probability", "lower"]].tolist() == pytest.approx(
        [np.mean(SERIES > 1), np.nan], nan_ok=True
    )
    assert "of exceeding 1" in ahead.report().read_text()


def test_a_probability_needs_a_threshold_and_must_be_one():
    def evaluate(method, **given):
        study = cl.CoverageStudy(name="c", processes="arima", n=50, methods=method, **given)
        study._scenarios()[0].condition.evaluate(0, None)

    for call, message in (
        (lambda: evaluate("exceedance"), "Give the study one: threshold"),
        (lambda: evaluate(base_rate), "needs a `threshold`"),
        (lambda: evaluate(lambda *_: lambda threshold: 50, threshold=1), "lies from 0 to 1"),
        (lambda: evaluate(lambda *_: lambda threshold: [0.1, 0.2], threshold=1), "one for each of 1"),
        (lambda: m.Exceedance(conformal="split"), "cannot be conformal"),
        (lambda: m.Exceedance(memory="level", floor=0).predict(SERIES), "takes no `floor`"),
        (lambda: cl.check(SERIES, 1, method="exceedance"), "no limits to check"),
    ):
        with pytest.raises(cl.CoverlabError, match=message):
            call()
    pd.Series(SERIES, name="y").to_csv("y.csv", index=False)
    assert "--threshold 50" in coverlab("forecast", "y.csv", "--horizon=1", "--method=exceedance").stderr


@pytest.mark.parametrize("method", [m.AdditiveQuantiles(), m.MedianBootstrap()], ids=repr)
def test_inputs_that_repeat_each_other_are_no_obstacle(method):
    assert method.predict(np.arange(120.0)).point == pytest.approx([120], abs=0.01)
