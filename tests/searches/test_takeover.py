"""A search gives the same bits whatever befalls it."""

import shutil
import signal
import subprocess

import pandas as pd
import pytest

import coverlab as cl
from coverlab.scheduling import stages
from coverlab.scheduling.holding import Stopped
from coverlab.scheduling.recording import Recorder
from tests.helpers import COVERLAB, ROOT, until, write
from tests.kinds.test_contract import take_over

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::coverlab_workers.errors.Note")]

EXPERIMENT = """
name = "s"
kind = "experiment"
replicates = 1500
truth = "mine:effect"
search = { over = { effect = [0.0, 1.0] }, measure = "bias", find = "lowest" }
process = [{ type = "python", function = "mine:mean", vary = { n = [100, 900] } }]
method = [{ type = "python", function = "mine:biased" }]
"""
COVERAGE = """
name = "s"
replicates = 1500
futures = 100
search = { over = { n = [10, 200] }, measure = "coverage", find = 0.91 }
process = [{ type = "arima", ar = 0.5 }]
method = [{ type = "sieve", resamples = 99 }]
"""


def study_file(text):
    shutil.copy(ROOT / "tests/searches/code.py", "mine.py")
    return write("s.toml", text)


def assert_same(run, expected):
    assert run.status()["state"] == "done"
    assert expected.found()["value"].notna().all()
    pd.testing.assert_frame_equal(run.found(), expected.found(), check_exact=True)
    pd.testing.assert_frame_equal(run.summary(), expected.summary(), check_exact=True)


@pytest.mark.parametrize("text", [EXPERIMENT, COVERAGE], ids=["experiment", "coverage"])
def test_another_service_takes_it_over_within_and_between_all_stages(text, on_cluster, monkeypatch):
    def stop_once(moment):
        if (point := (moment, run.status()["replicates_planned"])) not in passed:
            passed.append(point)
            raise Stopped

    def record_and_stop(recorder, seconds_left):
        works = record(recorder, seconds_left)
        stop_once("within")
        return works

    def stop_and_begin_next(hold):
        stop_once("after")
        if schedule := begin_next(hold):
            stop_once("before")
        return schedule

    passed, record, begin_next = [], Recorder.record, stages.begin_next
    with cl.Client("whole") as whole, cl.Client("queue") as client:
        expected = whole.submit(study_file(text)).wait()
        run = client.submit("s.toml", detach=True, block_size=17)
        write("mine.py", "raise ImportError('the service must use the copy in the store')")
        monkeypatch.setattr(Recorder, "record", record_and_stop)
        monkeypatch.setattr(stages, "begin_next", stop_and_begin_next)
        while run.status()["state"] == "queued":
            take_over(client)
        assert_same(run, expected)
        assert [moment for moment, _ in passed].count("after") == 6


def test_it_goes_on_after_a_kill_with_other_workers(client):
    expected = client.submit(study_file(EXPERIMENT)).wait()
    with cl.Client("killed", scheduler=client._backend.settings.scheduler) as other:
        sql = "SELECT * FROM studies WHERE replicates_done > 1200"
        other.query(sql)
        with subprocess.Popen([*COVERLAB, "run", "s.toml", "--home", "killed", "--workers", "1"]) as process:
            try:
                until(lambda: len(other.query(sql)), 300)
            finally:
                process.send_signal(signal.SIGKILL)
        assert other.run("s").found().empty
        run = other.submit("s.toml").wait()
        assert run.status()["replicates_computed"] < 3000 - 1200
        assert_same(run, expected)
