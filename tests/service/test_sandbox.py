"""A user's method that hangs, exits or eats all memory."""

import ctypes
import os
import signal
import time
from pathlib import Path

import distributed
import numpy as np
import psutil
import pytest

import coverlab as cl
from coverlab_workers.kinds.intervals import IntervalCondition
from tests.helpers import COVERLAB, SMALL, bits, calls, coverlab, naive, study, until, write
from tests.service.rig import undisturbed


def deadly(how, folder):
    """`naive`; but while the file `cursed` exists, fatal on the third series that it is called on."""

    def method(series, horizon, levels, rng):
        cursed = folder / "cursed"
        if cursed.exists():
            seen = list(dict.fromkeys([*cursed.read_text().split(), str(series[0])]))
            cursed.write_text(" ".join(seen))
            if seen.index(str(series[0])) == 2:
                how()
        return naive(series, horizon, levels, rng)

    return method


def hang():
    sum(range(10**15))  # in C, and holding the interpreter's lock


def eat():
    food = []
    for _ in range(300):
        food.append(np.ones(1_000_000))
    time.sleep(60)


@pytest.fixture(scope="module")
def small_worker():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "memory_limit": "900MB"}
    with (
        distributed.LocalCluster(n_workers=1, threads_per_worker=1, **options) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.mark.slow
@pytest.mark.parametrize(
    ("how", "error", "message", "where"),
    [
        (hang, "TimeLimit", "more than 2 s. If it needs longer, raise the study's time_limit", "in hang"),
        (lambda: os._exit(3), "Crash", "exit code 3", ""),
        (lambda: ctypes.string_at(0), "Crash", "SIGSEGV", "in method"),
        (eat, "MemoryLimit", "more than 0.7 GB", "in eat"),
    ],
    ids=["hang", "exit", "segfault", "memory"],
)
def test_that_replicate_fails_with_its_cause_and_can_be_retried(small_worker, tmp_path, how, error, message, where):
    Path("cursed").touch()
    given = study(methods=[deadly(how, tmp_path), naive], time_limit=2 if how is hang else 50)
    before = small_worker.run(os.getpid)
    with cl.Client(scheduler=small_worker) as client:
        run = client.submit(given, block_size=25).wait()
        (failure,) = run.failures().itertuples()
        assert (failure.replicate, failure.error, failure.machine_dependent) == (2, error, 1)
        assert message in failure.message
        assert where in failure.traceback
        assert "--retry-failed" in coverlab("status", "small").stderr
        lower = run.replicates()["lower"].drop_sel(replicate=2).squeeze().values
        np.testing.assert_array_equal(*lower)
        Path("cursed").unlink()
        assert bits(client.submit(given, retry_failed=True).wait()) == undisturbed(small_worker, given)
    assert small_worker.run(os.getpid) == before


@pytest.mark.slow
def test_a_process_that_is_lost_once_is_no_failure(client, dask_client, tmp_path):
    def once(name, how):
        def method(series, horizon, levels, rng):
            if not (tmp_path / name).exists():
                (tmp_path / name).touch()
                how()
            return naive(series, horizon, levels, rng)

        return cl.methods.Python(function=method, label=name)

    given = study(
        methods=[once("exit", lambda: os._exit(1)), once("kill", lambda: signal.raise_signal(signal.SIGKILL))]
    )
    assert bits(client.submit(given).wait()) == undisturbed(dask_client, given)
    assert client.query("select * from failures").empty


@pytest.mark.slow
def test_other_studies_go_on_beside_a_hang_and_cancelling_ends_it(small_worker, tmp_path):
    def hung(series, horizon, levels, rng):
        (tmp_path / "calls").write_text(str(os.getpid()))
        time.sleep(1000)

    with cl.Client(scheduler=small_worker) as client:
        run = client.submit(study(name="hung", methods=hung))
        child = psutil.Process(int(until(lambda: calls("calls"))[0]))
        client.submit(study(methods=["sieve", naive])).wait(timeout=120)
        assert (run.status()["state"], child.is_running(), run.cancel()) == ("running", True, True)
        until(lambda: not child.is_running())


@pytest.mark.slow
def test_a_method_that_always_exits_fails_its_condition(client):
    with pytest.raises(cl.RunError, match="every replicate of lambda .* Crash: it ended its process, with exit code 1"):
        client.submit(study(methods=[lambda *_: os._exit(1), naive])).wait()
    assert client.run("small").summary().groupby("method")["replicates"].max().tolist() == [0, 60]


@pytest.mark.slow
def test_a_built_in_block_that_keeps_losing_its_worker_runs_apart(dask_client):
    class Poison(distributed.WorkerPlugin):
        """Ends each worker that computes a replicate itself."""

        def setup(self, worker):
            IntervalCondition.evaluate = lambda *_: os._exit(1)

    with cl.Client(workers=1) as client:
        client._backend.cluster.connect().register_plugin(Poison())
        assert bits(client.submit(study()).wait()) == undisturbed(dask_client, study())


@pytest.mark.slow
def test_a_method_that_hangs_in_compiled_code_dies_with_its_run(processes):
    """It holds the interpreter's lock, so no thread of its own process could end it."""
    hangs = (
        "import os, re\ndef f(*_):\n    open('pid', 'w').write(str(os.getpid()))\n    re.match('(a*)*b', 'a' * 99)\n"
    )
    write("mine.py", hangs)
    path = write("s.toml", SMALL.replace('"sieve"\nresamples = 99', '"python"\nfunction = "mine:f"'))
    run = processes.start(*COVERLAB, "run", path, "--workers", "1")
    method = psutil.Process(int(until(lambda: calls("pid"))[0]))
    method.parent().kill()
    run.kill()
    until(lambda: not method.is_running() or method.status() == psutil.STATUS_ZOMBIE, 20)
