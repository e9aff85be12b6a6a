"""Machines die. Each fault ends in the bits of an undisturbed run, or in a clear error with the finished work kept."""

import os
import random
import resource
import signal
import time
from contextlib import closing
from pathlib import Path

import psutil
import pytest
import sqlalchemy as sa

import coverlab as cl
from tests.helpers import COVERLAB, bits, calls, coverlab, slow_naive, study, until
from tests.service.rig import Relay, free_port, undisturbed

pytestmark = pytest.mark.filterwarnings("ignore::coverlab_workers.errors.Note")


def holder(client):
    return client.query("select pid from _study")["pid"][0]


@pytest.mark.slow
def test_a_worker_the_scheduler_and_the_service_are_killed_in_mid_block(processes, held, dask_client):
    address = f"tcp://127.0.0.1:{free_port()}"
    scheduler = processes.scheduler(address)
    worker, service = processes.worker(address, "--no-nanny"), processes.service("--scheduler", address)

    def stall_again():
        count = len(calls("calls"))
        until(lambda: len(calls("calls")) > count)

    with cl.Client() as client, cl.Client(scheduler=address) as attached:
        run = client.submit(held.path, detach=True, block_size=50)
        held.await_stall(client)
        kept = run.status()["replicates_done"]

        assert held.worker().pid == worker.pid
        processes.kill(worker)
        worker = processes.worker(address, "--no-nanny")
        stall_again()

        unqueued = attached.submit(study(name="unqueued", methods=slow_naive, replicates=100_000), block_size=5)
        until(lambda: unqueued.status()["replicates_done"])
        processes.kill(scheduler)
        processes.kill(worker)
        with pytest.raises(cl.RunError, match="connection to the Dask scheduler was lost.*Finished blocks are kept"):
            unqueued.wait(timeout=120)
        until(lambda: "scheduler was lost" in (run.status()["message"] or ""))
        assert run.status()["state"] == "queued"
        processes.scheduler(address)
        processes.worker(address, "--no-nanny")
        stall_again()

        processes.kill(service)
        assert "Traceback" not in service.said()
        assert run.status()["state"] == "queued"
        # The other method may have finished since. The one that stalls has only its first two blocks.
        assert kept <= run.status()["replicates_done"] <= 200 + 100
        processes.service("--scheduler", address)
        held.release()
        run.wait(timeout=120)
        assert run.status()["replicates_computed"] == 400
        assert bits(run) == undisturbed(dask_client, held.path)


@pytest.mark.slow
def test_a_stalled_service_loses_its_lease_and_wakes_to_no_effect(catalogue, processes, held, dask_client, on_cluster):
    services = {each.pid: each for each in (processes.service("--lease", "3") for _ in range(2))}
    with cl.Client() as client:
        until(lambda: len(client.query("select * from _service")) == 2)
        run = client.submit(held.path, detach=True, block_size=50)
        held.await_stall(client)
        # A SQLite file stays locked by a process that stops within a transaction.
        with client._backend.database.writing():
            first = services.pop(holder(client))
            if isinstance(catalogue, Path):
                first.send_signal(signal.SIGSTOP)
                until(lambda: psutil.Process(first.pid).status() == psutil.STATUS_STOPPED)
        first.send_signal(signal.SIGSTOP)
        until(lambda: holder(client) in services)
        held.release()
        run.wait(timeout=120)
        before = bits(run), run.status()
        first.send_signal(signal.SIGCONT)
        until(lambda: "small: no longer ours" in first.said())
        assert (bits(run), run.status()) == before
        assert client.verify().empty
    assert before[0] == undisturbed(dask_client, held.path)


@pytest.mark.slow
def test_two_runs_of_one_study(processes, held, client, dask_client, on_cluster):
    first = processes.start(*COVERLAB, "run", held.path, "--block-size", "50")
    held.await_stall(client)
    second = processes.start(*COVERLAB, "run", held.path)
    assert (first.wait(120), "submitted again" in first.said(), "Traceback" in first.said()) == (1, True, False)
    held.release()
    assert second.wait(120) == 0
    assert bits(client.run("small")) == undisturbed(dask_client, held.path)


@pytest.mark.slow
def test_the_connection_to_the_database_drops(postgres, processes, held, dask_client, on_cluster, monkeypatch):
    url = sa.make_url(postgres)
    with closing(Relay(url.host, url.port)) as relay, cl.Client(catalogue=postgres) as direct:
        relayed = url.set(host="127.0.0.1", port=relay.port).render_as_string(hide_password=False)
        service = processes.service("--catalogue", relayed)
        run = direct.submit(held.path, detach=True, block_size=50)
        held.await_stall(direct)
        relay.cut()
        held.release()
        until(lambda: "waiting: the catalogue" in service.said() and len(calls("calls")) >= 200)
        relay.is_cut = False
        assert bits(run.wait(timeout=120)) == undisturbed(dask_client, held.path)
        assert (service.poll(), "Traceback" in service.said()) == (None, False)

        monkeypatch.setattr("coverlab.catalogue.database.TIMEOUT", 1)
        given = study(name="unqueued", methods=slow_naive, replicates=200)
        with cl.Client(catalogue=relayed) as client:
            run = client.submit(given, block_size=5)
            until(lambda: run.status()["replicates_done"])
            relay.cut()
            with pytest.raises(cl.RunError, match="the catalogue .* failed: .*Finished blocks are kept"):
                run.wait()
        kept = direct.run("unqueued").status()["replicates_done"]
        run = direct.submit(given).wait()
        assert (run.status()["replicates_computed"], bits(run)) == (200 - kept, undisturbed(dask_client, given))


@pytest.mark.skipif(not hasattr(resource, "prlimit"), reason="needs Linux, to limit another process's files")
@pytest.mark.slow
def test_the_store_is_full(processes, dask_client):
    """A limit on the size of files fails a write half way, as a full disk does."""
    address = f"tcp://127.0.0.1:{free_port()}"
    processes.scheduler(address)
    worker, given = processes.worker(address, "--no-nanny"), study(replicates=400)
    with cl.Client(scheduler=address) as client:
        client.submit(study(), block_size=200).wait()
        _, most = resource.prlimit(worker.pid, resource.RLIMIT_FSIZE)
        resource.prlimit(worker.pid, resource.RLIMIT_FSIZE, (3000, most))
        with pytest.raises(cl.RunError, match="the store .* failed: File too large. Check free space.*blocks are kept"):
            client.submit(given).wait()
        assert set(client.run("small").summary()["replicates"]) == {60}
        assert client.verify().empty

        processes.service("--scheduler", address)
        run = client.submit(given, detach=True)
        until(lambda: "it will be tried again: the store" in (run.status()["message"] or ""))
        resource.prlimit(worker.pid, resource.RLIMIT_FSIZE, (most, most))
        assert bits(run.wait(timeout=120)) == undisturbed(dask_client, given)
    assert not list(Path("coverlab-data").rglob("*.partial"))


@pytest.mark.slow
def test_a_truncated_chunk_is_found_and_a_service_makes_it_again(processes, client, on_cluster):
    processes.service()
    run = client.submit(study(), detach=True, block_size=25).wait(timeout=120)
    expected = bits(run)
    (chunk,) = Path("coverlab-data/store.zarr").glob("conditions/*/upper/c.*")
    chunk.write_bytes(chunk.read_bytes()[:40])
    with pytest.raises(cl.RunError, match="damaged.*coverlab verify"):
        bits(run)
    assert coverlab("verify").returncode == 1
    assert (bits(run.wait(timeout=120)), run.status()["replicates_computed"]) == (expected, 120)
    assert coverlab("verify").returncode == 0


@pytest.mark.slow
def test_soak(postgres, processes, dask_client):
    """Fifty kills of a worker, a method's process, the scheduler, a service or the database's connections."""
    import psycopg

    address, chance = f"tcp://127.0.0.1:{free_port()}", random.Random(1)
    starts = {
        "scheduler": lambda: processes.scheduler(address),
        **{f"worker {k}": lambda: processes.worker(address, "--no-nanny", "--death-timeout", "5") for k in (1, 2)},
        **{f"service {k}": lambda: processes.service("--scheduler", address, "--catalogue", postgres) for k in (1, 2)},
    }
    alive = {name: start() for name, start in starts.items()}

    def revive():
        alive.update({name: starts[name]() for name, process in alive.items() if process.poll() is not None})

    given = [
        study(name="built in", methods=["sieve", "box-jenkins"], n=[60, 100], replicates=12_000),
        study(name="own", methods=slow_naive, replicates=20_000, target_mcse=1e-4),
    ]
    with cl.Client(catalogue=postgres) as client:
        runs = [client.submit(each, detach=True, block_size=70) for each in given]

        def done():
            revive()
            return sum(run.status()["replicates_done"] for run in runs)

        for _ in range(50):
            before = done()
            until(lambda before=before: done() > before, 300)
            time.sleep(chance.uniform(0, 0.5))
            assert {run.status()["state"] for run in runs} - {"done"}, "the studies ended before the kills did"
            victim = chance.choice([*starts, "method", "connections"])
            if victim == "connections":
                with psycopg.connect(postgres) as connection:
                    others = "datname = current_database() and pid <> pg_backend_pid()"
                    connection.execute(f"select pg_terminate_backend(pid) from pg_stat_activity where {others}")
            elif victim == "method":
                for child in (each for k in (1, 2) for each in psutil.Process(alive[f"worker {k}"].pid).children()):
                    os.kill(child.pid, signal.SIGKILL)
            else:
                processes.kill(alive[victim])
        until(lambda: done() and {run.status()["state"] for run in runs} <= {"done", "failed"}, 1800)
        assert client.verify().empty
        for run, each in zip(runs, given, strict=True):
            assert bits(run.wait()) == undisturbed(dask_client, each)
