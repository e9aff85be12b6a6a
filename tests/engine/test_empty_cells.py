"""Cells with no data at all are left out. The same grid without them says what is right."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import coverlab as cl
from coverlab.studies import observed
from tests.helpers import synthetic_grid

pytestmark = pytest.mark.filterwarnings("ignore:.*no data at all")
COAST = synthetic_grid()
COAST["cloud"][:, 0] = np.nan
COAST["cloud"][:-2, 1, 0] = np.nan  # too short, which is a real failure


def backtest(name="b", data=COAST):
    return cl.BacktestStudy(name=name, data=data, methods="seasonal-naive", origins=9)


def views(client, name):
    queries = (f"select * from {view} where study = ?" for view in ("results", "series_results", "failures"))
    apart = ["study", "condition", "source_params", "replicate", "traceback"]
    return [client.query(each, [name]).drop(columns=apart, errors="ignore") for each in queries]


def test_a_backtest(client):
    with pytest.warns(UserWarning, match="4 of the 12 cells of cloud have no data at all"):
        run = client.submit(backtest(), block_size=3).wait()
    client.submit(backtest("sea", COAST.isel(lat=[1, 2]))).wait()
    for found, expected in zip(views(client, "b"), views(client, "sea"), strict=True):
        pd.testing.assert_frame_equal(found, expected)
    assert run.failures()["replicate"].tolist() == list(range(4, 108, 12))
    assert run.map()["replicates"].squeeze().isnull().all("longitude").values.tolist() == [True, False, False]
    run.export("r.csv", "replicates")
    assert pd.read_csv("r.csv")["replicate"].tolist() == list(range(108))
    page = Path(run.report()).read_text()
    assert "seasonal-naive in 9 of 72" in page
    assert "8 series, leaving out 4 cells with no data" in page


def test_a_forecast(client):
    run = client.submit(cl.ForecastStudy(name="f", data=COAST, methods="seasonal-naive")).wait()
    assert (run.failures()["series"].tolist(), run.status()["failures"], len(run.summary())) == (["40N 10W"], 1, 7)


def test_running_again_clears_a_catalogue_that_counted_them(client, monkeypatch):
    with monkeypatch.context() as older:
        older.setattr(observed, "_count_empty", lambda *_: 0)
        assert len(client.submit(backtest()).wait().failures()) == 45
    status = client.submit(backtest()).wait().status()
    assert (status["failures"], status["replicates_computed"]) == (9, 0)
    assert [len(each) for each in views(client, "b")] == [1, 8, 9]


def test_empty_cells_do_not_hide_that_all_others_failed(client):
    with pytest.raises(cl.RunError, match="every replicate"):
        client.submit(backtest(data=COAST.isel(lat=[0, 1], lon=[0]))).wait()
    with pytest.raises(cl.InputError, match="no data in any cell"):
        backtest(data=COAST.isel(lat=[0]))._scenarios()
