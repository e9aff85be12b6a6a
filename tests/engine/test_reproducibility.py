"""The same study gives the same bits, and nothing finished is computed again."""

import os
import signal
import subprocess
import warnings
from pathlib import Path

import numpy as np
import psutil
import pytest

import coverlab as cl
from tests.helpers import (
    COVERLAB,
    SMALL,
    bits,
    calls,
    counted,
    coverlab,
    naive,
    python,
    slow_naive,
    study,
    until,
    write,
)
from tests.service.rig import undisturbed

m = cl.methods
METHODS = [m.Sieve(resamples=99), m.BoxJenkins(order=(1, 0, 1)), m.Oracle(resamples=199), naive]


def test_workers_and_block_sizes_change_no_bit(dask_client):
    expected = undisturbed(dask_client, study(methods=METHODS))
    with cl.Client("one", workers=1) as client:
        run = client.submit(study(methods=METHODS), block_size=7).wait()
        assert (run.status()["blocks_done"], bits(run)) == (4 * 9, expected)
    with cl.Client("two", scheduler=dask_client.scheduler.address) as client:
        run = client.submit(study(methods=METHODS), block_size=25).wait()
        assert (run.status()["blocks_done"], bits(run)) == (4 * 3, expected)


@pytest.mark.parametrize("block_size", [None, 25])
def test_extending_computes_only_what_is_missing(client, dask_client, tmp_path, block_size):
    mine = counted(tmp_path / "calls")
    client.submit(study(methods=[mine], replicates=40), block_size=block_size).wait()
    client.submit(study(methods=[mine])).wait()
    # A few run twice: to compare them with a fresh process, and with what is stored.
    assert 60 < (before := len(calls("calls"))) <= 60 + 10
    run = client.submit(study(methods=[mine, METHODS[0]])).wait()
    assert (len(calls("calls")), run.status()["replicates_computed"]) == (before + 5, 60)
    assert str(os.getpid()) not in calls("calls")
    assert bits(run) == undisturbed(dask_client, study(methods=[mine, METHODS[0]]))


def test_a_finished_study_needs_no_cluster_and_labels_are_not_identity(client):
    expected = bits(client.submit(study()).wait())
    write("small.toml", SMALL + 'label = "renamed"\nestimator = "yule-walker"\nrefit = true\n')
    with cl.Client(scheduler="not even an address://") as other:
        run = other.submit("small.toml").wait()
    assert run.status()["replicates_computed"] == 0
    assert bits(run)[2] == expected[2]
    assert set(run.summary()["method"]) == {"renamed"}


def test_studies_that_share_conditions_keep_their_own_figures(client, dask_client):
    first = client.submit(study(name="first"), block_size=25).wait()
    before = bits(first)
    assert client.submit(study(name="longer", replicates=110)).wait().status()["replicates_computed"] == 50
    assert bits(first) == before
    shorter = client.submit(study(name="longer", replicates=33)).wait()
    assert shorter.status()["replicates_computed"] == 0
    assert bits(shorter) == undisturbed(dask_client, study(replicates=33))
    assert bits(first) == before


@pytest.mark.slow
def test_studies_that_run_at_once_on_one_condition_do_not_harm_each_other(client, dask_client):
    runs = [
        client.submit(study(name=f"r{count}", methods=[slow_naive], replicates=count), block_size=40)
        for count in (75, 50, 62)
    ]
    for run in runs:
        run.wait()
    for run, count in zip(runs, (75, 50, 62), strict=True):
        assert bits(run) == undisturbed(dask_client, study(methods=[slow_naive], replicates=count))


def test_all_methods_see_the_same_series_and_the_seed_changes_them(client):
    run = client.submit(study(methods=METHODS)).wait()
    seen = [run.replay(5, method=label)["history"] for label in ("sieve", "oracle", "naive")]
    assert seen[0].equals(seen[1])
    assert seen[0].equals(seen[2])
    assert not seen[0].equals(run.replay(6, method="sieve")["history"])
    assert not seen[0].equals(client.submit(study(name="other", seed=4)).wait().replay(5)["history"])


@pytest.mark.slow
def test_a_killed_worker_changes_nothing_and_everything_listens_on_loopback(dask_client, held):
    with cl.Client(workers=2) as client:
        run = client.submit("held.toml", block_size=50)
        held.await_stall(client)
        family = [psutil.Process(), *psutil.Process().children(recursive=True)]
        listening = {each.laddr.ip for one in family for each in one.net_connections() if each.status == "LISTEN"}
        held.worker().kill()
        held.release()
        found = bits(run.wait())
    assert len(calls("calls")) > 200
    assert listening == {"127.0.0.1"}
    assert found == undisturbed(dask_client, "held.toml")


@pytest.mark.slow
@pytest.mark.parametrize(
    "how", ["kill", pytest.param("interrupt", marks=pytest.mark.slow), pytest.param("cancel", marks=pytest.mark.slow)]
)
def test_a_stopped_run_resumes_to_the_same_bits(client, dask_client, held, how):
    command = [*COVERLAB, "run", "held.toml", "--workers", "2", "--block-size", "50"]
    with subprocess.Popen(
        command,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        held.await_stall(client)
        workers = psutil.Process(process.pid).children(recursive=True)
        if how == "kill":
            process.kill()
        elif how == "interrupt":
            os.killpg(process.pid, signal.SIGINT)  # as a terminal does
        else:
            assert coverlab("cancel", "small").returncode == 0
        _, said = process.communicate(timeout=60)
    until(lambda: not any(each.is_running() and each.status() != psutil.STATUS_ZOMBIE for each in workers))
    if how != "kill":
        assert process.returncode == 1
        assert "Traceback" not in said
        assert len(said.splitlines()) == 1
        assert ("To resume: coverlab run held.toml" if how == "interrupt" else "was cancelled") in said

    stopped = client.run("small")
    status = stopped.status()
    assert status["state"] == ("cancelled" if how == "cancel" else "interrupted")
    partial = stopped.replicates(method="held").isel(source=0, n=0, horizon=0, level=0)
    recorded = int((partial["status"] == 1).sum())
    assert 0 < recorded < 200
    assert int(partial["coverage"].count()) == recorded

    held.release()
    resumed = client.submit("held.toml").wait()
    assert resumed.status()["replicates_computed"] == 400 - status["replicates_done"]
    assert bits(resumed) == undisturbed(dask_client, "held.toml")


def test_a_block_that_was_written_but_not_recorded_counts_as_missing(client, monkeypatch):
    client.submit(study(replicates=30), block_size=25).wait()

    def die(*_, **__):
        raise OSError("disk full")

    with monkeypatch.context() as patch:
        patch.setattr("coverlab.catalogue.ledger.record", die)
        with pytest.raises(cl.RunError, match="disk full.*run it again"):
            client.submit(study(replicates=50)).wait()
    run = client.run("small")
    assert set(run.summary()["replicates"]) == {30}
    assert np.isnan(run.replicates()["lower"].isel(replicate=slice(30, None))).all()
    assert client.submit(study(replicates=50)).wait().status()["replicates_computed"] == 20


def test_a_catalogue_refuses_another_store(client, dask_client):
    client.submit(study()).wait()
    with cl.Client(store="elsewhere", scheduler=dask_client) as other, pytest.raises(cl.InputError, match="is missing"):
        other.submit(study())


def test_methods_share_each_draw_and_its_warnings(client):
    def costly(n, horizon, rng):
        with open(path, "a") as file:
            file.write("x")
        warnings.warn("rough", stacklevel=1)
        return rng.normal(size=n), lambda count, rng: rng.normal(size=(count, horizon))

    path, methods = str(Path("draws").resolve()), ["seasonal-naive", "sieve", "oracle", naive]
    together = client.submit(study(processes=costly, methods=methods, replicates=30)).wait()
    # A few are drawn again, to see that the code is reproducible.
    assert 30 <= Path(path).stat().st_size <= 30 + 1 + len(methods)
    assert together.warnings()["count"].tolist() == [30] * 4
    assert (
        together.replay(7, method="sieve")["upper"].item(0)
        == together.replicates(method="sieve")["upper"].values.reshape(30, -1)[7, 0]
    )


def test_small_work_starts_no_cluster_and_has_the_same_bits(client, monkeypatch):
    small = study(methods=["sieve", "oracle"], replicates=10)
    expected = bits(client.submit(small).wait())
    for each in small._scenarios():
        each.condition.warm_up()
    monkeypatch.setattr("coverlab.scheduling.placement._SECONDS_HERE", 60)
    filters = list(warnings.filters)
    with cl.Client("alone") as alone:
        assert bits(alone.submit(small).wait()) == expected
        assert alone._backend.cluster.would_start_workers()
    assert warnings.filters == filters


FIRST_RUN = """
import psutil, sys, time, coverlab as cl
with cl.Client("first") as client:
    client.submit("study.toml").wait()
    deadline = time.monotonic() + 60
    while psutil.Process().children() and time.monotonic() < deadline:
        time.sleep(0.1)
    print("distributed" in sys.modules, psutil.Process().children())
"""


@pytest.mark.slow
def test_small_work_that_has_to_compile_starts_no_cluster_and_leaves_no_process(client):
    write(
        "study.toml",
        'name = "first"\nreplicates = 5\nn = 40\nprocess = [{ type = "arima", ar = [0.5] }]\n'
        'method = [{ type = "sieve" }, { type = "box-jenkins", order = [1, 0, 0] }]',
    )
    environment = os.environ | {"NUMBA_CACHE_DIR": str(Path("empty").resolve())}
    done = python("-c", FIRST_RUN, env=environment)
    assert (done.stdout, done.stderr.count("Compiling")) == ("False []\n", 1), done.stderr
    with cl.Client("first") as first:
        assert bits(first.run("first")) == bits(client.submit("study.toml").wait())


@pytest.mark.slow
def test_small_work_that_lasts_moves_to_workers(client, monkeypatch):
    small = study(methods=["sieve", "oracle"], n=[30, 40, 50, 60], replicates=200)
    monkeypatch.setattr("coverlab.scheduling.placement._SECONDS_HERE", 0.05)
    with cl.Client("alone", workers=1) as alone:
        assert bits(alone.submit(small, block_size=10).wait()) == bits(client.submit(small).wait())
        assert not alone._backend.cluster.would_start_workers()
