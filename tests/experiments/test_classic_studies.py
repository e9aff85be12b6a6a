"""The experiments in studies/, against exact values, statsmodels and plain loops.

Each runs with its own seed: in part and with few replicates, and as it is shipped if `slow`. The time-series study,
sieve-coverage.toml, is checked against independent code in engine/test_statistics.py.
"""

import numpy as np
import pytest
from scipy import stats
from statsmodels.regression.linear_model import OLS
from statsmodels.stats.power import TTestIndPower
from statsmodels.stats.proportion import proportion_confint
from statsmodels.tsa.adfvalues import mackinnoncrit, mackinnonp
from statsmodels.tsa.api import VAR
from statsmodels.tsa.stattools import adfuller

import coverlab as cl
from coverlab_workers.usercode.loading import load
from tests.helpers import ROOT

STUDIES = ROOT / "studies"
# In Monte Carlo standard errors. If all is right, the chance that any of some 110 comparisons fails is about 1%.
TOLERANCE = 4


@pytest.fixture(params=["short", pytest.param("whole", marks=pytest.mark.slow)])
def run_study(request, client):
    def run_study(name, replicates, **factors):
        study = cl.load_study(STUDIES / f"{name}.toml")
        if request.param == "short":
            part = [each for each in study.generate if all(each.arguments[key] in factors[key] for key in factors)]
            study = study.model_copy(update={"generate": tuple(part), "replicates": replicates})
        run = client.submit(study).wait()
        assert run.failures().empty
        assert run.warnings().empty
        return run

    return run_study


def shipped(reference):
    return load(reference, str(STUDIES))


def rows_of(run, query):
    rows = run.summary().query(query)
    assert len(rows)
    return rows.itertuples()


def assert_share(found, exact, replicates):
    assert abs(found - exact) <= TOLERANCE * np.sqrt(exact * (1 - exact) / replicates)


def assert_mean(row, values):
    """`values` are those of an independent simulation."""
    assert abs(row.estimate - np.mean(values)) <= TOLERANCE * np.hypot(row.mcse, stats.sem(values)), row


def test_every_shipped_experiment_is_checked_here():
    names = [path.stem for path in STUDIES.glob("*.toml") if 'kind = "experiment"' in path.read_text()]
    assert [name for name in names if f"test_{name.replace('-', '_')}" not in globals()] == []


def test_wald_wilson(run_study):
    """Against sums over the binomial distribution."""
    for row in rows_of(run_study("wald-wilson", 2000, n=[20], p=[0.05, 0.5]), "measure in ['coverage', 'length']"):
        successes = np.arange(row.n + 1)
        chances = stats.binom.pmf(successes, row.n, row.p)
        if row.method == "wilson":
            lower, upper = proportion_confint(successes, row.n, method="wilson")
        else:  # statsmodels would cut these off at 0 and 1
            half = stats.norm.ppf(0.975) * np.sqrt(successes * (row.n - successes) / row.n**3)
            lower, upper = successes / row.n - half, successes / row.n + half
        values = (lower <= row.p) & (row.p <= upper) if row.measure == "coverage" else upper - lower
        exact = chances @ values
        assert abs(row.estimate - exact) <= TOLERANCE * np.sqrt(chances @ (values - exact) ** 2 / row.replicates), row


def test_welch_student(run_study):
    """Against the noncentral t distribution where Student's test is exact, and against SciPy's tests everywhere."""
    run, rng = run_study("welch-student", 1000, sd1=[1, 2], shift=[0, 1]), np.random.default_rng(0)
    for row in rows_of(run, "method == 'student' and sd1 == 1 and measure == 'rejection_rate'"):
        critical, shifted = stats.t.ppf(0.975, 38), row.shift / np.sqrt(1 / 10 + 1 / 30)
        assert_share(row.estimate, stats.nct.sf(critical, 38, [shifted, -shifted]).sum(), row.replicates)
    x, y = rng.normal(size=(10, 10_000)), rng.normal(size=(30, 10_000))
    for row in rows_of(run, "measure in ['rejection_rate', 'coverage']"):
        rejects = row.measure == "rejection_rate"
        p = stats.ttest_ind(row.sd1 * x + row.shift * rejects, y, equal_var=row.method == "student").pvalue
        assert_mean(row, (p < 0.05) == rejects)
    for method in ("student", "welch"):
        ours = shipped(f"welch_student:{method}")((x[:, 0], y[:, 0]), 10, 30)
        theirs = stats.ttest_ind(x[:, 0], y[:, 0], equal_var=method == "student")
        assert (ours.df, ours.p_value) == pytest.approx((theirs.df, theirs.pvalue))


def test_hac_regression(run_study):
    """Against Student's t where there is no autocorrelation, and against a loop of statsmodels' fits."""
    run, rng = run_study("hac-regression", 500, n=[50], rho=[0, 0.8]), np.random.default_rng(0)
    for row in rows_of(run, "method == 'ols' and rho == 0 and measure == 'coverage'"):
        assert_share(row.estimate, 0.95, row.replicates)

    def fits(x, y):
        fit = OLS(y, np.column_stack([np.ones(len(x)), x])).fit()
        hac = {k: fit.get_robustcov_results("HAC", maxlags=k, use_correction=True, use_t=True) for k in (2, 8)}
        return {"ols": fit} | {f"newey_west[lags={k}]": each for k, each in hac.items()}

    root = np.linalg.cholesky(0.8 ** abs(np.subtract.outer(range(50), range(50))) / (1 - 0.8**2))
    samples = [(x, x + errors) for x, errors in rng.normal(size=(500, 2, 50)) @ root.T]
    loop = [fits(*sample) for sample in samples]
    for row in rows_of(run, "n == 50 and rho == 0.8 and measure in ['coverage', 'length', 'mse']"):
        errors, se = np.array([(each[row.method].params[1] - 1, each[row.method].bse[1]) for each in loop]).T
        half = stats.t.ppf(0.975, 48) * se
        assert_mean(row, {"coverage": abs(errors) <= half, "length": 2 * half, "mse": errors**2}[row.measure])
    assert shipped("hac_regression:ols")(samples[0], 50).se == pytest.approx(loop[0]["ols"].bse[1])
    hac = shipped("hac_regression:newey_west")(samples[0], 50, 8)
    assert hac.se == pytest.approx(loop[0]["newey_west[lags=8]"].bse[1])


@pytest.mark.filterwarnings("ignore:adfuller:FutureWarning")
def test_dickey_fuller(run_study):
    """Against the critical values of MacKinnon (2010), and at the longest length his asymptotic p-values (1994)."""
    run = run_study("dickey-fuller", 1500, n=[25, 500])
    groups = run.estimates().query("target == 'tau'").groupby(["trend", "n"])["estimate"]
    assert groups.ngroups >= 6
    for (trend, n), tau in groups:
        for share, critical in zip((0.01, 0.05, 0.1), mackinnoncrit(1, trend, n), strict=True):
            assert_share((tau < critical).mean(), share, len(tau))
    walk = np.random.default_rng(0).normal(size=26).cumsum()
    for row in rows_of(run, "n == 500 and measure == 'rejection_rate'"):
        assert_share(row.estimate, mackinnonp(stats.norm.ppf(0.05), row.trend), row.replicates)
        ours = shipped("dickey_fuller:dickey_fuller")(walk, 25, row.trend)["tau"]
        assert ours == pytest.approx(adfuller(walk, 0, row.trend, autolag=None)[0])


def test_var_region(run_study):
    """Against a loop of statsmodels' fits."""
    run, rng = run_study("var-region", 400, n=[30], correlation=[0.8]), np.random.default_rng(0)

    def regions(past, following):
        fit = VAR(past).fit(1)
        error, covariance = following - fit.forecast(past, 1)[0], fit.sigma_u
        axes = np.sqrt(radius2 * np.linalg.eigvalsh(covariance))
        found = {"ellipse": (error @ np.linalg.inv(covariance) @ error <= radius2, np.pi * axes.prod())}
        for bonferroni, alpha in (("false", 0.05), ("true", 0.025)):
            _, lower, upper = fit.forecast_interval(past, 1, alpha)
            inside = (lower <= following) & (following <= upper)
            found[f"box[bonferroni={bonferroni}]"] = inside.all(), (upper - lower).prod()
        return {method: dict(zip(("covered", "area"), each, strict=True)) for method, each in found.items()}

    radius2 = stats.chi2.ppf(0.95, 2)
    values = rng.multivariate_normal([0, 0], [[1, 0.8], [0.8, 1]], size=(400, 131))
    for t in range(1, 131):
        first, second = values[:, t - 1].T
        values[:, t] += np.column_stack([0.5 * first + 0.1 * second, 0.4 * first + 0.5 * second])
    samples = [(each[100:-1], each[-1]) for each in values]
    loop = [regions(*sample) for sample in samples]
    for row in rows_of(run, "n == 30 and correlation == 0.8 and measure == 'mean'"):
        assert_mean(row, [float(each[row.method][row.target]) for each in loop])
    ellipse, box = shipped("var_region:ellipse"), shipped("var_region:box")
    for sample, theirs in zip(samples[:100], loop, strict=False):
        ours = [ellipse(sample, 0.95), box(sample, 0.95, False), box(sample, 0.95, True)]
        assert ours == [pytest.approx(each) for each in theirs.values()]


@pytest.mark.slow
def test_trend_intervals(run_study):
    """The sieve keeps its band. Least squares covers as its slope's true variance says, to a first approximation."""
    run = run_study("trend-intervals", 300, ar=[0.6], gaps=[0])
    for row in rows_of(run, "measure == 'coverage' and method.str.contains('sieve')"):
        assert 0.93 - TOLERANCE * row.mcse < row.estimate < 0.97 + TOLERANCE * row.mcse
    x = np.column_stack([np.ones(120), np.arange(120)])
    weights, residual_maker = np.linalg.pinv(x)[1], np.eye(120) - x @ np.linalg.pinv(x)
    for row in rows_of(run, "measure == 'coverage' and method.str.contains('least-squares') and gaps == 0"):
        correlations = row.ar ** np.abs(np.subtract.outer(x[:, 1], x[:, 1]))
        claimed = np.trace(residual_maker @ correlations) / 118 * (weights @ weights)
        reach = stats.t.ppf(0.975, 118) * np.sqrt(claimed / (weights @ correlations @ weights))
        assert_share(row.estimate, 2 * stats.t.cdf(reach, 118) - 1, row.replicates)


@pytest.mark.slow
def test_regression_intervals(run_study):
    """The sieve keeps its band for each term, where least squares is right only for independent noise."""
    run = run_study("regression-intervals", 300, ar=[0.6], gaps=[0.2])
    sieve = list(rows_of(run, "measure == 'coverage' and method.str.contains('sieve')"))
    assert {row.target for row in sieve} == {"x", "trend", "shift_2005_01"}
    for row in sieve:
        assert 0.93 - TOLERANCE * row.mcse < row.estimate < 0.97 + TOLERANCE * row.mcse
    for row in rows_of(run, "measure == 'coverage' and method.str.contains('least-squares')"):
        if row.ar == 0:
            assert_share(row.estimate, 0.95, row.replicates)
        else:
            assert row.estimate < 0.93 - TOLERANCE * row.mcse


@pytest.mark.slow
def test_audit_verdicts(client):
    """They are wrong no more often than they claim."""
    replicates = 300
    study = cl.load_study(STUDIES / "audit-verdicts.toml").model_copy(update={"replicates": replicates})
    rates = client.submit(study).wait().summary().query("measure == 'mean' and target != 'coverage'")
    wrong = rates[rates["target"] != np.where(rates["covers"] == 0.95, "says_keeps", "says_short")]
    assert len(wrong) == 16
    assert (wrong["estimate"] < 0.05 + 3 * np.sqrt(0.05 * 0.95 / replicates)).all()


def test_warp_speed(run_study):
    """One resample for each replicate gives the coverage of the double loop."""
    scores = run_study("warp-speed", 1500, n=[50]).score(measures={"warp": shipped("warp_speed:coverage")})
    full = rows_of(scores, "measure == 'coverage' and method == 'double_loop'")
    for quick, exact in zip(rows_of(scores, "measure == 'warp'"), full, strict=True):
        assert (quick.method, quick.target, quick.n) == ("one_resample", "value", exact.n)
        assert abs(quick.estimate - exact.estimate) < TOLERANCE * np.hypot(quick.mcse, exact.mcse)


@pytest.mark.slow
def test_sample_size(client):
    """Against the noncentral t distribution."""
    found = client.submit(STUDIES / "sample-size.toml").wait().found()
    for row, effect in zip(found.itertuples(), (0.2, 0.5, 0.8), strict=True):
        exact = TTestIndPower().solve_power(effect, alpha=0.05, power=0.8)
        assert abs(row.value - exact) <= TOLERANCE * (row.upper - row.lower) / (2 * 1.96), row


@pytest.mark.slow
def test_worst_proportion(client):
    """Against sums over the binomial distribution, at the points that were found."""
    successes = np.arange(41)
    for row in client.submit(STUDIES / "worst-proportion.toml").wait().found().itertuples():
        lower, upper = proportion_confint(successes, 40, method={"wald": "normal", "wilson": "wilson"}[row.method])
        exact = stats.binom.pmf(successes, 40, row.value) @ ((lower <= row.value) & (row.value <= upper))
        assert abs(row.estimate - exact) <= TOLERANCE * row.mcse, row
