"""Errors of the point forecast, and conditions whose older replicates were stored without them."""

import tarfile
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import coverlab as cl
from tests.helpers import ROOT, naive, study
from tests.saved.make import studies

ERRORS = ["bias", "mae", "rmse", "mase"]
SERIES = pd.Series(np.random.default_rng(0).normal(0.3, 1, 80).cumsum(), name="y")


def point_if_positive(series, horizon, levels, rng):
    lower, upper = naive(series, horizon, levels, rng)
    return cl.Forecast(
        point=np.full(horizon, 0.0 if series[-1] > 0 else np.nan), lower=lower, upper=upper, levels=levels
    )


def test_a_backtests_errors_are_those_worked_out_by_hand(client):
    y = SERIES.to_numpy()
    methods = ["seasonal-naive", "regression"]
    run = client.submit(cl.BacktestStudy(name="b", data=SERIES, methods=methods, origins=40, levels=[0.5, 0.9])).wait()
    errors = y[39:79] - y[40:]
    scaled = np.abs(errors) / [np.abs(np.diff(y[:known])).mean() for known in range(40, 80)]
    rmse = np.sqrt(np.mean(errors**2))
    means = [errors.mean(), np.abs(errors).mean(), rmse, scaled.mean()]
    sems = [stats.sem(errors), stats.sem(np.abs(errors)), stats.sem(errors**2) / 2 / rmse, stats.sem(scaled)]
    rows = client.query("select * from results where method = 'seasonal-naive'")
    np.testing.assert_allclose(rows[ERRORS + [f"{name}_mcse" for name in ERRORS]], [means + sems] * 2)
    assert run.compare(*methods)["measure"].unique().tolist() == [
        *("coverage", "below", "above", "length", "interval_score", "path_coverage", "scaled_interval_score")
    ]
    mae = run.summary().query("level == 0.9")["mae"].tolist()
    assert run.compare(*methods, measures="mae")["difference"].tolist() == pytest.approx([mae[0] - mae[1]] * 2)
    with pytest.raises(cl.InputError, match="Compare its square, mse"):
        run.compare(*methods, measures=["rmse"])
    assert "RMSE" in repr(run.table(ERRORS))


def test_a_simulations_errors_are_the_shocks_and_are_null_unless_all_replicates_have_them(client):
    summary = client.submit(study(methods=["oracle", naive, point_if_positive], levels=0.9)).wait().summary()
    oracle, sizes = summary[:2], np.sqrt([1, 1 + 0.36 + 0.36**2])
    for name, expected in (("bias", 0), ("mae", sizes * np.sqrt(2 / np.pi)), ("rmse", sizes)):
        assert (np.abs(oracle[name] - expected) < 4 * oracle[f"{name}_mcse"]).all()
    assert oracle["mase"].notna().all()
    assert summary[2:].filter(regex="|".join(ERRORS)).isna().all(axis=None)
    assert summary["coverage"].notna().all()


@pytest.mark.slow
def test_old_and_new_blocks_of_one_condition(on_cluster):
    with tarfile.open(ROOT / "tests/saved/catalogue-1-store-1.tar.gz") as saved:
        saved.extractall("saved", filter="data")
    longer = studies()[1].model_copy(update={"origins": 20})
    with (
        cl.Client("saved/coverlab-data", owner="coverlab") as mixed,
        cl.Client("new", owner="coverlab") as new,
        cl.Client("other", owner="coverlab") as other,
    ):
        fresh = new.submit(longer, block_size=5).wait().summary()
        assert fresh[ERRORS].notna().all(axis=None)
        # Old blocks go into a home that has new ones, and take nothing from it.
        other.submit(longer.model_copy(update={"name": "short", "origins": 4})).wait()
        mixed.copy(other, ["backtest"])
        assert other.run("short").replicates()["mae"].notnull().all()

        run = mixed.submit(longer).wait()
        assert run.status()["replicates_computed"] == 11
        assert run.summary()[ERRORS].isna().all(axis=None)
        assert run.episodes()["log_score"].isna().all()
        pd.testing.assert_series_equal(run.summary()["interval_score"], fresh["interval_score"])
        assert run.replicates()["mae"].notnull().sum() == 2 * 11
        with warnings.catch_warnings(action="error"):
            assert run.replay(0)["mae"].notnull().all()
        mixed.copy(other, ["backtest"])
        assert other.verify().empty
        assert mixed.verify().empty

        # New blocks fill in what the old ones lack.
        new.copy(mixed)
        assert mixed.verify().empty
        again = mixed.submit(longer).wait()
        assert again.status()["replicates_computed"] == 0
        pd.testing.assert_frame_equal(again.summary(), fresh)
