"""What every kind of study can do, including one that exists only here."""

import itertools
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import coverlab as cl
from coverlab.catalogue import ledger, queue
from coverlab.catalogue.leases import Submission
from coverlab.kinds import KINDS, Kind
from coverlab.scheduling import runner, stages
from coverlab.scheduling.holding import Stopped
from coverlab.scheduling.recording import Recorder
from tests.helpers import ROOT, coverlab, study, synthetic_grid, write
from tests.kinds.dice.study import DiceStudy
from tests.service.rig import stop

pytestmark = pytest.mark.filterwarnings("ignore::coverlab_workers.errors.Note")


def normal(rng):
    return rng.normal(size=9)


def mean(data):
    return cl.Estimate(data.mean(), se=1 / 3)


REAL = {"data": synthetic_grid(lats=[10.0]), "methods": ["seasonal-naive"], "horizons": 2}
ESTIMATOR = cl.inference.Bootstrap(resamples=99)
STUDIES = {
    "coverage": lambda name: study(name=name, replicates=8, horizons=1, levels=0.9, methods=["oracle"]),
    "backtest": lambda name: cl.BacktestStudy(name=name, origins=2, **REAL),
    "forecast": lambda name: cl.ForecastStudy(name=name, **REAL),
    "inference": lambda name: cl.InferenceStudy(name=name, processes="arima", methods=ESTIMATOR, n=30, replicates=8),
    "experiment": lambda name: cl.Experiment(name=name, generate=normal, methods=mean, truth=0, replicates=8),
    "analysis": lambda name: cl.Analysis(name=name, data=REAL["data"], steps=["anomaly", "trend"]),
    "dice": lambda name: DiceStudy(name=name, sides=20, replicates=8),
}


@pytest.fixture(autouse=True)
def _dice(monkeypatch):
    monkeypatch.setitem(KINDS, "dice", Kind("tests.kinds.dice", "Dice"))


def start(client, kind, name="a", **options):
    if kind in STUDIES:
        return client.submit(STUDIES[kind](name), block_size=2, **options)
    if not Path("archive").exists():
        cl.isccp.sample("archive", months=1)
    # A cube is shared by its name.
    return client.ingest("archive", name="a", variables="total.amount", box=[10, 15, 10, 15], **options)


EVERY_KIND = pytest.mark.parametrize(
    "kind", ["dice", *(pytest.param(kind, marks=[pytest.mark.slow] * (kind != "coverage")) for kind in KINDS)]
)


@EVERY_KIND
def test_a_kind_keeps_every_promise_of_the_engine(kind, on_cluster, monkeypatch):
    with cl.Client("whole") as whole, cl.Client("resumed") as client, cl.Client("copy") as backup:
        expected = start(whole, kind).wait().summary()
        assert len(expected)

        # It resumes.
        with monkeypatch.context() as patch:
            record, count = ledger.record, itertools.count()
            patch.setattr(ledger, "record", lambda *a, **k: record(*a, **k) if next(count) < 1 else 1 / 0)
            with pytest.raises(cl.RunError, match="Finished blocks are kept"):
                start(client, kind).wait()
        run = start(client, kind).wait()
        assert run.status()["kind"] == kind
        assert 0 < run.status()["replicates_computed"] < run.status()["replicates_planned"]
        pd.testing.assert_frame_equal(run.summary(), expected, check_exact=True)

        assert_replays(client.run(run.name))
        assert_exports(run, expected)
        assert re.search(r'<section id="answer".*<li.*<section id="tables">', run.report().read_text(), re.DOTALL)

        # It can be copied, and its replicates are then shared.
        client.copy(backup)
        assert backup.verify().empty
        pd.testing.assert_frame_equal(backup.run(run.name).summary(), expected, check_exact=True)
        shared = start(backup, kind, "b").wait()
        assert shared.status()["replicates_computed"] == 0
        pd.testing.assert_frame_equal(shared.summary(), expected, check_exact=True)

        # Deleting it leaves nothing.
        client.delete(run.name)
        tables = [name for each in KINDS.values() for name in each.tables.metadata.tables]
        assert [name for name in (*tables, "_claim", "_block") if len(client.query(f"SELECT * FROM {name}"))] == []
        assert list(Path("resumed/store.zarr").glob("*/*/zarr.json")) == []


def take_over(client):
    """Do as a service does that has just started."""
    backend = client._backend
    backend.open_store()
    with backend.database.writing() as connection:
        (row,) = queue.waiting(connection)
        taken = queue.take(connection, Submission(row.name, row.token), 30)
    job = KINDS[taken.specification["kind"]].job(backend, taken.specification, taken.run_options)
    assert runner.Runner(job, taken.submission).ended.wait(120)


@EVERY_KIND
def test_a_queued_study_can_be_taken_over_at_any_point(kind, on_cluster, monkeypatch):
    """Its service stops within each stage, after it, and once the next has been entered. Each point stops only one."""

    def stop_once(point):
        if point not in passed:
            passed.append(point)
            raise Stopped

    def record_and_stop(recorder, seconds_left):
        works = record(recorder, seconds_left)
        stop_once(("within", run.status()["conditions"]))
        return works

    def stop_and_begin_next(hold):
        stop_once(("after", run.status()["conditions"]))
        if schedule := begin_next(hold):
            stop_once(("before", run.status()["conditions"]))
        return schedule

    passed, record, begin_next = [], Recorder.record, stages.begin_next
    with cl.Client("whole") as whole, cl.Client("queue") as client:
        expected = start(whole, kind).wait()
        run = start(client, kind, detach=True)
        monkeypatch.setattr(Recorder, "record", record_and_stop)
        monkeypatch.setattr(stages, "begin_next", stop_and_begin_next)
        while run.status()["state"] == "queued":
            take_over(client)
        assert [point for point, _ in passed].count("after") == (2 if kind in ("dice", "ingest") else 1)
        ends = [[each.status()[key] for key in ("state", "message", "conditions")] for each in (run, expected)]
        assert ends[0] == ends[1]
        pd.testing.assert_frame_equal(run.summary(), expected.summary(), check_exact=True)


def test_an_analysis_that_is_taken_over_at_its_end_still_says_what_is_empty(on_cluster, monkeypatch):
    grid = synthetic_grid().assign(void=lambda grid: grid["cloud"] * np.nan)
    with cl.Client() as client:
        run = client.submit(cl.Analysis(name="a", data=grid, steps="anomaly"), detach=True)
        with monkeypatch.context() as patch:
            patch.setattr(stages, "begin_next", stop)
            take_over(client)
        take_over(client)
        assert run.status()["message"].startswith("no cell has a result for void")


def assert_replays(run):
    if not KINDS[run.status()["kind"]].results.has_replicates:
        with pytest.raises(cl.InputError, match="has no replicates to replay. Read the view"):
            run.replay(1)
        return
    stored = run.replicates().isel(source=0, n=0, method=0, replicate=1, missing_dims="ignore").compute()
    again = run.replay(1, source=stored["source"].item()).drop_vars("history", errors="ignore")
    assert len(again)
    for name, values in again.items():
        np.testing.assert_array_equal(values, stored[name])


def assert_exports(run, expected):
    run.export("a.parquet")
    found = pd.read_parquet("a.parquet")
    assert list(found) == ["study", *expected]
    pd.testing.assert_frame_equal(found.select_dtypes("number"), expected.select_dtypes("number"), check_exact=True)
    run.export("a.md")
    assert Path("a.md").read_text().startswith("|")
    if KINDS[run.status()["kind"]].results.has_replicates:
        run.export("a.csv", "replicates")
        assert len(pd.read_csv("a.csv").groupby(["source", "replicate"])) == run.status()["replicates_done"]
        run.export("a.nc")


def test_a_new_kind_joins_a_catalogue_that_exists_and_runs_from_a_file(catalogue, on_cluster, monkeypatch):
    with monkeypatch.context() as patch:
        patch.delitem(KINDS, "dice")
        with cl.Client() as client:
            assert client.query("SELECT * FROM studies").empty  # which makes the catalogue
        assert "there is no view 'dice_results'" in coverlab("query", "SELECT * FROM dice_results").stderr
    done = coverlab("run", write("d.toml", 'name = "d"\nkind = "dice"\nsides = 20\nreplicates = 4000'))
    assert done.stdout.split()[:2] == ["source", "pips"], done.stderr
    with cl.Client() as client:
        first, second = client.query("SELECT * FROM dice_results").itertuples()
        assert abs(first.pips - 10.5) < 4 * first.pips_mcse
        assert second.source == f"{round(first.pips)} sides"
        monkeypatch.delitem(KINDS, "dice")
        with pytest.raises(cl.InputError, match="does not know the kind of study 'dice'"):
            client.run("d").summary()


def test_nothing_outside_the_kinds_tests_a_kinds_name():
    pattern = re.compile(rf"""\bkind\b.*(==|!=|\bin\b|not_in|\.get\().*["']({"|".join(KINDS)})["']""")
    files = [each for each in ROOT.glob("*/coverlab*/**/*.py") if "kinds" not in each.relative_to(ROOT).parts]
    assert len(files) > 100
    found = [line.strip() for each in files for line in each.read_text().splitlines() if pattern.search(line)]
    assert found == []
