"""The studies of Rubilar Parra (2023), and regressors in studies."""

import shutil

import numpy as np
import pandas as pd
import pytest

import coverlab as cl
from tests.helpers import REFERENCE, ROOT, coverlab, study, synthetic_grid, write

FULL = ROOT / "studies/local-stationary.toml"


def part(client, methods, errors, **changes):
    whole = cl.load_study(FULL)
    kept = tuple(method for method in whole.methods if method.name in methods)
    found = client.submit(whole.model_copy(update={"methods": kept, **changes})).wait().summary()
    assert not found["failures"].any()
    return found[found["errors"].isin(errors)].assign(process=found["source"].str[:4])


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes", [{"replicates": 150, "n": (64,)}, pytest.param({}, marks=pytest.mark.slow)], ids=["part", "whole"]
)
def test_st_agrees_with_the_reference_and_the_oracle_with_its_level(client, changes):
    found = part(client, ["ST", "oracle"], ["normal", "chi2"], **changes)
    oracle = found.query("method == 'oracle'")
    assert (np.abs(oracle["coverage"] - 0.95) < 4 * oracle["coverage_mcse"]).all()
    reference = pd.read_csv(REFERENCE / "local_stationary.csv")
    both = found.query("method == 'ST' and errors == 'normal'").merge(reference, on=["process", "n", "horizon"])
    assert len(both) == (6 if changes else 24)
    for name in ("coverage", "length"):
        errors = np.hypot(both[f"{name}_mcse_x"], both[f"{name}_mcse_y"])
        assert (np.abs(both[f"{name}_x"] - both[f"{name}_y"]) < 4 * errors).all()


@pytest.mark.slow
def test_ssb_covers_and_balances_its_tails(client):
    found = part(client, ["ST", "SSB"], ["normal", "chi2"], n=(512,), replicates=1000)
    bootstrap = found.query("method == 'SSB'")
    assert (np.abs(bootstrap["coverage"] - 0.95) < 0.02).all()
    first = found.query("errors == 'chi2' and horizon == 1").groupby("method")[["below", "above"]].mean()
    imbalance = (first["above"] - first["below"]).abs()
    assert imbalance["SSB"] < imbalance["ST"] / 2


@pytest.mark.slow
def test_boundaries_are_counted_and_reported(client, on_cluster):
    text = 'name = "s"\nn = 40\nreplicates = 30\n[[process]]\ntype = "lsfn"\nd = 0.45\n'
    done = coverlab("run", write("s.toml", text + '[[method]]\ntype = "state-space"\nmodel = "lsfn"'))
    run = client.run("s")
    count = int(run.replicates()["detail_boundary"].sum())
    assert (count > 5, done.stderr) == (True, f"note: state-space, in 30 fits: {count} ended on a boundary.\n")
    found = run.details().set_index("detail")
    assert found.loc["boundary", ["replicates", "total", "mean"]].tolist() == [30, count, count / 30]
    assert list(found.index) == ["boundary", "boundary_sigma", "converged"]


def table():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"heat": rng.normal(size=80)}, pd.date_range("2020-01-01", periods=80, name="day"))
    return frame.assign(y=(5 * frame["heat"] + rng.normal(size=80)).iloc[4:-3])


METHOD = cl.methods.StateSpace(regressors="heat")


def test_regressors_come_from_the_data_of_a_study(client):
    frame = table()
    ahead = client.submit(cl.ForecastStudy(name="f", data=frame, methods=METHOD, horizons=3)).wait()
    expected = METHOD.predict(frame["y"].dropna(), 3, regressors=frame)
    assert ahead.summary()["source"].tolist() == ["y"] * 3
    np.testing.assert_array_equal(ahead.summary()["upper"], expected.upper[:, 0])
    np.testing.assert_array_equal(client.run("f").replay(0)["upper"], expected.upper)
    back = cl.BacktestStudy(name="b", data=frame, methods=[METHOD, "sieve"], horizons=3, origins=2, step=5, window=40)
    assert client.plan(back)["missing"].tolist() == [2, 2]
    found = client.submit(back).wait().replicates(method="state-space")["upper"].squeeze()[1]
    np.testing.assert_array_equal(found, METHOD.predict(frame["y"].iloc[29:69], 3, regressors=frame).upper[:, 0])
    edited = back.model_copy(update={"data": cl.Data(values=frame.assign(heat=frame["heat"] ** 3))})
    assert client.plan(edited)["missing"].tolist() == [2, 0]


def test_one_regressor_serves_every_cell(client):
    grid = synthetic_grid(lats=[10.0])
    grid["heat"] = ("time", np.random.default_rng(1).normal(size=60))
    data = cl.Data(values=grid, variables="cloud", box=[0, 20, 5, 25], until="2004-10")
    found = client.submit(cl.ForecastStudy(name="f", data=data, methods=METHOD, horizons=2)).wait().summary()
    expected = METHOD.predict(grid["cloud"].values[:-2, 0, 3], 2, regressors=grid["heat"].values)
    np.testing.assert_array_equal(found["upper"][-2:], expected.upper[:, 0])


def test_bad_regressors_are_refused_before_any_work():
    for given, message in [
        (cl.ForecastStudy(name="f", data=table(), methods=METHOD, horizons=4), "forecast period, from 2020-03-21"),
        (
            cl.ForecastStudy(name="f", data={"values": table(), "variables": "heat"}, methods=METHOD),
            "its own regressor",
        ),
        (cl.ForecastStudy(name="f", data=table()[["y"]], methods=METHOD), "no column of values 'heat'"),
        (study(methods=METHOD), "has regressors, and arima lacks 'heat'"),
    ]:
        with pytest.raises(cl.InputError, match=message):
            given._scenarios()


@pytest.mark.slow
def test_the_covid_study_on_the_file_as_published(real_data, client):
    shutil.copy(real_data / "series/chile_covid_TotalesNacionales.csv", "TotalesNacionales.csv")
    path = shutil.copy(ROOT / "studies/covid-chile.toml", ".")
    series = cl.load_study(path)._scenarios()[0].panel.values
    assert (series.size, round(series.mean(), 2)) == (289, 5267.53)
    run = client.submit(path).wait()
    assert (run.summary()["replicates"] == 1).all()
    found = run.replicates().compute()
    assert (found["detail_converged"].all(), found["detail_unconverged_refits"].sum()) == (True, 0)
