"""Episodes in studies: the scores, and that nothing after an origin reaches its forecast."""

import shutil

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import coverlab as cl
from coverlab_workers.methods import METHODS
from tests.helpers import ROOT, coverlab, naive, write

m = cl.methods
HOURS = pd.date_range("2020-01-01", periods=200, freq="6h")
FRAME = pd.DataFrame({"y": cl.processes.Episodes(rate=0.03).simulate(200, 1, np.random.default_rng(0))[0]}, HOURS)
FRAME["wind"] = np.random.default_rng(1).normal(size=200)
GIVEN = {
    "python": {"function": naive},
    "adapter": {"function": "statsmodels.tsa.ar_model:AutoReg", "arguments": {"lags": 1}},
}
# Stored forecasts were made elsewhere, chronos needs a download, and r needs R.
EVERY = [
    cls(**GIVEN.get(name, {}))
    for name, cls in METHODS.items()
    if cls.series_at_once == (1,) and name not in ("stored", "chronos", "r")
]
EVERY += [m.NadarayaWatson(memory=each, covariates="wind") for each in ("level", "current-level", "shape")]
EVERY += [cls(covariates="wind") for cls in (m.Sieve, m.CalibratedSieve, m.BoxJenkins)]
EVERY += [m.PartiallyLinear(covariates="wind", conformal="adaptive", calibration=20)]


@pytest.mark.parametrize("method", EVERY, ids=lambda method: method.name)
def test_values_after_the_origin_do_not_move_the_forecast(method):
    def run(frame):
        data = cl.Data(values=frame, variables="y")
        (scenario,) = (
            cl.BacktestStudy(name="b", data=data, methods=method, horizons=2, origins=2, step=70, threshold=50)
            .sealed()
            ._scenarios()
        )
        found = scenario.condition.evaluate(1, scenario.panels().get)
        return np.hstack([found[name].ravel() for name in ("point", "lower", "upper", "probability")]), found[
            "observed"
        ]

    changed = FRAME.copy()
    changed.iloc[128:] = 1000 * changed.iloc[128:] + 7
    (before, seen), (after, other) = run(FRAME), run(changed)
    np.testing.assert_array_equal(after, before)
    assert (seen != other).all()
    changed.iloc[127] += 1
    assert not np.array_equal(run(changed)[0], before, equal_nan=True)


def persistence(series, horizon, levels, rng):
    limits = np.full((horizon, 1), series[-1])
    paths = series[-1] + np.array([[-10.0], [10.0]]).repeat(horizon, axis=1)
    return cl.Forecast(point=limits[:, 0], lower=limits - 10, upper=limits + 10, levels=levels, paths=paths)


def test_episode_figures_are_those_counted_by_hand(client):
    y = FRAME["y"].to_numpy()
    study = cl.BacktestStudy(name="b", data=FRAME["y"], methods=persistence, horizons=[1, 3], origins=190, threshold=20)
    run = client.submit(study, block_size=64).wait()
    now, later = y[7:197], np.array([y[7 + h : 197 + h] for h in (1, 2, 3)])
    inside, alarm, episode = np.abs(later - now) <= 10, now + 10 > 20, later[2] > 20
    row = run.episodes().iloc[1]
    counts = [episode.sum(), (~episode).sum(), (alarm & episode).sum(), (alarm & ~episode).sum()]
    assert row[["episodes", "calm", "hits", "false_alarms"]].tolist() == counts
    onset = (now <= 20) & (later > 20).any(axis=0)
    brier = np.mean((0.5 * alarm + 0.5 * (now - 10 > 20) - episode) ** 2)
    expected = [inside[2, episode].mean(), inside[2, ~episode].mean(), 3 * alarm[onset].mean(), brier]
    np.testing.assert_allclose(
        row[["episode_coverage", "calm_coverage", "warning_time", "brier"]].astype(float), expected
    )
    np.testing.assert_allclose(run.summary()["path_coverage"], [inside[0].mean(), (inside[0] & inside[2]).mean()])
    run.export("e.csv", "episodes")
    assert pd.read_csv("e.csv")["hits"][1] == counts[2]


def test_simulated_episode_figures_match_closed_forms(client):
    options = {"n": 5, "horizons": 2, "levels": 0.8, "replicates": 1500, "futures": 50, "threshold": 1}
    run = client.submit(cl.CoverageStudy(name="c", processes="arima", methods="oracle", **options)).wait()
    row, whole, above = run.episodes().iloc[0], run.summary().iloc[1], stats.norm.sf(1)
    expected = {
        "episode_coverage": 1 - 0.1 / above,
        "calm_coverage": 1 - 0.1 / (1 - above),
        "brier": above * (1 - above),
    }
    assert [name for name, value in expected.items() if abs(row[name] - value) > 4 * row[f"{name}_mcse"]] == []
    assert abs(whole["path_coverage"] - 0.64) < 4 * whole["path_coverage_mcse"]


@pytest.mark.parametrize(
    "method", [m.BoxJenkins(transform="log"), m.Regression(), m.Smoothing(), m.Auto(), m.Sieve()], ids=repr
)
def test_the_chance_of_passing_an_upper_limit_is_its_tail(method):
    found = method.predict(FRAME["y"], 2, 0.8)
    assert found.exceedance(found.upper[1, 0])[1] == pytest.approx(0.1, abs=0.002)


def test_a_forecast_study_and_the_command_give_the_probability(client):
    expected = m.SeasonalNaive().predict(FRAME["y"], 2).exceedance(20)
    study = cl.ForecastStudy(name="f", data=FRAME["y"], methods="seasonal-naive", horizons=2, threshold=20)
    np.testing.assert_allclose(client.submit(study).wait().summary()["probability"], expected)
    FRAME["y"].to_csv("y.csv")
    done = coverlab("forecast", "y.csv", "--horizon", "2", "--method", "seasonal-naive", "--threshold", "20")
    assert float(done.stdout.split(",")[-1]) == pytest.approx(expected[1])


def test_a_backtest_walks_through_a_gap(client):
    series = FRAME["y"].mask((np.arange(200) >= 150) & (np.arange(200) < 170))
    run = client.submit(cl.BacktestStudy(name="b", data=series, methods=m.Arh(), origins=60)).wait()
    # Six origins have a value to score, and a lag deep in the gap.
    assert run.summary()[["replicates", "failures"]].values.tolist() == [[34, 6]]
    assert run.failures()["message"].str.contains("gaps at the origin").all()


def test_a_file_of_cases_gives_only_those_from_before_the_series(client):
    early = pd.DataFrame({"now": np.arange(40.0), "before": np.arange(40.0) ** 2}, HOURS[:40] - pd.Timedelta(days=8))
    early.sample(frac=1, random_state=0).to_csv("cases.csv")
    FRAME[:9].to_csv("y.csv")
    text = """name = "s"\n[data]\npath = "y.csv"\nvariables = "y"\n[data.cases]\npath = "cases.csv"
        columns.y = { now = 0, before = -1 }\n[[method]]\ntype = "arh"\nlags = 1\nmemory = "level"\n"""
    with pytest.warns(UserWarning, match="8 cases from 2020-01-01.* are left out"):
        run = client.submit(write("s.toml", text)).wait()
    assert run.replay(0)["detail_cases"] == 32 + 7
    with pytest.raises(cl.InputError, match="name the response of y"):
        client.submit(write("s.toml", text.replace("now = 0", "now = -2")))


@pytest.mark.slow
def test_the_real_studies_run_on_the_files_as_published(real_data, client):
    files = {"marylebone": "openair_marylebone_hourly", "pollution": "aspontes_so2_nox_history_matrix"}
    for name, source in (files | {"pollution_episode": "aspontes_so2_nox_episode_5min"}).items():
        shutil.copy(real_data / f"series/{source}.csv", f"{name}.csv")
    for name in ("marylebone", "as-pontes"):
        study = cl.load_study(shutil.copy(ROOT / f"studies/{name}.toml", "."))
        methods = tuple(method for method in study.methods if method.memory == "level")
        run = client.submit(study.model_copy(update={"origins": 2, "methods": methods})).wait()
        assert (run.summary()["replicates"] == 2).all()
