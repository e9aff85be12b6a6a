"""Whole studies against independent figures. Tolerances are in Monte Carlo standard errors."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import coverlab as cl
from tests.helpers import REFERENCE, ROOT

Arima = cl.processes.Arima
LAWS = ["normal", "t", "exponential", "chi2", "uniform", "contaminated"]
SHAPES = [
    Arima(label="arma", ar=[0.75, -0.5], ma=[0.4], df=3),
    Arima(label="integrated", d=2, ma=[-0.5], constant=0.1, df=3),
    Arima(label="airline", d=1, seasonal_d=1, ma=[-0.6], seasonal_ma=[-0.95], period=12, sigma=0.05, log=True, df=3),
]


def assert_agrees_with_the_reference(run, rows):
    ours = run.summary().query("method != 'oracle'").astype({"refit": bool})
    ours["process"] = ours["source"].str[:3]
    keys = ["process", "errors", "n", "refit", "horizon"]
    both = ours.merge(pd.read_csv(REFERENCE / "sieve_coverage.csv"), on=keys, suffixes=("", "_expected"))
    assert len(both) == rows
    for name in ("coverage", "length"):
        errors = both[f"{name}_mcse"], both[f"{name}_mcse_expected"]
        assert (abs(both[name] - both[f"{name}_expected"]) < 4 * np.hypot(*errors)).all()
        assert (errors[0] / errors[1]).between(2 / 3, 3 / 2).all()
    for name in ("below", "above"):  # the reference gives no error for these, so ours stands for both
        assert (abs(both[name] - both[f"{name}_expected"]) < 4 * np.sqrt(2) * both[f"{name}_mcse"]).all()


def test_the_sieve_agrees_with_part_of_the_reference(client):
    whole = cl.load_study(ROOT / "studies/sieve-coverage.toml")
    part = whole.model_copy(update={"processes": whole.processes[1::4], "n": (50,), "methods": whole.methods[:2]})
    assert_agrees_with_the_reference(client.submit(part).wait(), 8)


@pytest.mark.slow
def test_the_sieve_agrees_with_all_of_the_reference(client):
    assert_agrees_with_the_reference(client.submit(ROOT / "studies/sieve-coverage.toml").wait(), 48)


@pytest.mark.parametrize("replicates", [200, pytest.param(5000, marks=pytest.mark.slow)])
def test_the_oracle_covers_at_the_nominal_level(client, replicates):
    study = cl.CoverageStudy(
        name="oracle",
        processes=cl.vary(SHAPES, errors=LAWS),
        methods=cl.methods.Oracle(resamples=199),
        n=40,
        horizons=[1, 14],
        levels=[0.8, 0.95],
        futures=200,
        replicates=replicates,
    )
    found = client.submit(study).wait().summary()
    assert len(found) == 72
    assert (abs(found["coverage"] - found["level"]) < 4 * found["coverage_mcse"]).all()
    assert (abs(found["below"] - (1 - found["level"]) / 2) < 4 * found["below_mcse"]).all()


def test_figures_match_closed_forms_for_gaussian_noise(client):
    def textbook(series, horizon, levels, rng):
        half = stats.t.ppf(0.5 + levels / 2, 9) * series.std(ddof=1) * np.sqrt(1.1)
        return series.mean() - half, series.mean() + half

    methods = [textbook, cl.methods.BoxJenkins(order=(0, 0, 0)), cl.methods.Oracle()]
    study = cl.CoverageStudy(name="noise", processes=Arima(), methods=methods, n=10, replicates=2000)
    found = client.submit(study).wait().summary().set_index("method")
    z = stats.norm.ppf(0.975)
    for method, measure, expected in [
        ("textbook", "coverage", 0.95),
        ("box-jenkins", "coverage", 2 * stats.t.cdf(z * np.sqrt(9 / 11), 9) - 1),
        ("oracle", "length", 2 * z),
        ("oracle", "interval_score", 4 * stats.norm.pdf(z) / 0.05),
    ]:
        assert found.loc[method, measure] == pytest.approx(expected, abs=4 * found.loc[method, f"{measure}_mcse"])


@pytest.mark.slow
def test_a_backtest_of_true_random_walks_covers_and_its_error_is_honest(client):
    """Sixty backtests at once: the spread of their coverages should be what each reports as its error."""
    walks = pd.DataFrame(np.random.default_rng(0).normal(size=(400, 60)).cumsum(axis=0))

    def true_interval(series, horizon, levels, rng):
        half = stats.norm.ppf(0.9) * np.sqrt(np.arange(1, horizon + 1))
        return series[-1] - half, series[-1] + half

    study = cl.BacktestStudy(name="walks", data=walks, methods=true_interval, horizons=[6], levels=0.8, origins=300)
    found = client.submit(study).wait().summary()
    scores = (found["coverage"] - 0.8) / np.sqrt(np.mean(found["coverage_mcse"] ** 2))
    assert abs(scores.mean()) < 4 / np.sqrt(60)
    assert abs(scores.std() - 1) < 4 / np.sqrt(2 * 60)


def calibration(client, **changes):
    """Its coverage, and its paired excess over 1.02 times the plain sieve's score, in standard errors."""
    whole = cl.load_study(ROOT / "studies/calibrated-sieve.toml")
    run = client.submit(whole.model_copy(update={"processes": whole.processes[changes.pop("part")], **changes})).wait()
    ours = run.summary().query("method == 'calibrated-sieve'")
    assert not ours["failures"].any()
    for row in ours.itertuples():
        plain, own = (
            run.replicates(source=row.source, n=row.n, method=name)["interval_score"].sel(horizon=row.horizon).values
            for name in ("sieve", "calibrated-sieve")
        )
        excess = (own - 1.02 * plain).ravel()
        yield row, excess.mean() / stats.sem(excess)


@pytest.mark.slow
def test_the_calibrated_sieve_covers_on_part_of_the_grid(client):
    for row, excess in calibration(client, part=slice(2, 4), n=(50,), replicates=400):
        assert 0.94 - 3 * row.coverage_mcse < row.coverage < 0.965 + 3 * row.coverage_mcse
        assert excess < 3


@pytest.mark.slow
def test_the_calibrated_sieve_meets_its_targets_on_the_whole_grid(client):
    for row, excess in calibration(client, part=slice(6), replicates=6000):
        assert 0.94 < row.coverage < 0.965
        assert excess < 0


@pytest.mark.slow
def test_a_spread_by_season_halves_the_worst_months_error_at_san_diego(client):
    study = cl.load_study(ROOT / "studies/san-diego.toml").model_copy(update={"replicates": 100})
    found = client.submit(study).wait().summary().pivot_table("coverage", "horizon", "spread")
    assert found["constant"].min() < 0.92
    assert found["constant"].max() > 0.98
    assert (found["seasonal"] - 0.95).abs().max() < (found["constant"] - 0.95).abs().max() / 2


@pytest.mark.slow
@pytest.mark.parametrize(("name", "horizon", "count", "best_of_r"), [("clouds", 12, 120, 5.21), ("m3", 18, 204, 6.02)])
def test_auto_beats_both_methods_of_r_on_real_series(client, real_data, name, horizon, count, best_of_r):
    if name == "m3":
        table = pd.read_csv(real_data / "series/m3_monthly.csv.gz")
        table = table[table["series"].isin(table["series"].unique()[::7])]
        data = cl.Data(values=table, series="series", time="t", variables="value", period=12)
    else:
        layers = ["cloudlow", "cloudmid", "cloudhigh"]
        data = cl.Data(path=real_data / "isccp/dataexpo2006_nasa.nc", variables=layers, box=[15, 25, -87, -63])
    found = client.submit(cl.BacktestStudy(name=name, data=data, methods="auto", horizons=horizon)).wait().summary()
    print(name, found[["coverage", "scaled_interval_score"]].mean().round(3).to_dict())
    assert (found["replicates"].sum(), found["failures"].sum()) == (count * horizon, 0)
    assert 0.93 < found["coverage"].mean() < 0.97
    assert found["scaled_interval_score"].mean() < best_of_r
