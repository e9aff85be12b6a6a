"""Real SLURM and real Grid Engine, each with two nodes. These tests need root."""

import re
import sys
from pathlib import Path

import psutil
import pytest

import coverlab as cl
from tests.helpers import COVERLAB, SMALL, bits, write
from tests.service.network import HOSTS
from tests.service.rig import undisturbed, wait_for
from tests.service.sites import LOGIN, GridEngine, Slurm

pytestmark = pytest.mark.slow

METHOD = """
import os, time

def f(series, horizon, levels, rng):
    time.sleep(float(os.environ.get("PAUSE", 0)))
    return [[-1 - rng.random()] * 2] * 3, [[1, 1]] * 3
"""
SCRIPT = """
import os, time
import coverlab as cl

def generate(rng, n):
    time.sleep(float(os.environ.get("PAUSE", 0)))
    return rng.exponential(size=n)

study = cl.Experiment(name="small", generate=cl.vary(generate, n=[5, 9]), methods=lambda x: x.mean(), replicates=350)
with cl.Client(os.environ["FOLDER"], scheduler=os.environ["ADDRESS"]) as client:
    run = client.submit(study, serve=os.environ["ADDRESS"].startswith("slurm"))
    if os.environ["FOLDER"] == "local":
        run.wait()
"""


def study_file(replicates, name="small"):
    write("mine.py", METHOD)
    text = SMALL.replace("= 60", f"= {replicates}").replace('"small"', f'"{name}"').partition("[[method]]")[0]
    return write(f"{name}.toml", text + '[[method]]\ntype = "python"\nfunction = "mine:f"\n')


def status(name="small"):
    with cl.Client() as client:
        return client.run(name).status()


def finished(name="small", seconds=900):
    wait_for(lambda: status(name)["state"] not in ("queued", "running"), seconds)
    return status(name)


def logs():
    return "".join(file.read_text() for file in Path("coverlab-data/logs").glob("*.out"))


def processes_on(site, host):
    network = site.run("readlink", "/proc/self/ns/net", host=host).stdout.strip()
    return [pid for pid in psutil.pids() if _network_of(pid) == network]


def _network_of(pid):
    try:
        return str(Path(f"/proc/{pid}/ns/net").readlink())
    except OSError:
        return None


def test_slurm_from_the_login_node(dask_client):
    path = study_file(600)
    with Slurm.started(cores=2) as site:
        for given, words in [
            ("long?workers=2", "sbatch: error: .*[Ii]nvalid partition"),
            ("short?walltime=02:00:00", "could never start: PartitionTimeLimit"),
        ]:
            done = site.coverlab("run", path, "--scheduler", f"slurm://{given}&interface=eth0", check=False)
            assert (done.returncode, bool(re.search(words, done.stderr))) == (1, True), done.stderr

        # The jobs reach their wall time, and are replaced.
        address = "slurm://short?interface=eth0&workers=4&cores=2&walltime=00:01:00"
        hiding = {"SQUEUE_STATES": "FAILED", "SQUEUE_PARTITION": "other", "SBATCH_PARTITION": "other"}
        done = site.coverlab("run", path, "--scheduler", address, host="head", PAUSE="0.4", **hiding)
        assert (done.returncode, done.stderr) == (0, "")
        hosts = [job["BatchHost"] for job in site.history() if "BatchHost" in job]
        assert (set(hosts), len(hosts) > 2) == ({"node1", "node2"}, True)
        wait_for(lambda: not site.queue(), 60)
    assert bits(cl.Client().run("small")) == undisturbed(dask_client, path)


@pytest.mark.parametrize(("kind", "scheme"), [(Slurm, "slurm"), (GridEngine, "sge")])
def test_submit_and_log_out(kind, scheme, dask_client):
    """The study outlasts the wall time, and the service's job is killed once."""
    path, replicates = study_file(1400), 1400
    submit = ["--serve", "--scheduler", f"{scheme}://short?interface=eth0&workers=4&cores=2&walltime=00:02:00"]
    with kind.started(cores=2) as site:
        reach = f"import socket; socket.create_connection(({HOSTS[LOGIN]!r}, 22), 5)"
        assert "PermissionError" in site.run(sys.executable, "-c", reach, host="node1", check=False).stderr
        said = site.coverlab("submit", path, *submit, PAUSE="0.4").stderr
        assert re.search(rf"(?s)coverlab status small --watch.*coverlab-data/logs/{scheme}-1.out", said), said
        assert not processes_on(site, LOGIN)

        # The second study joins the first service, and is cancelled while that runs.
        site.coverlab("submit", study_file(5000, "unwanted"), *submit)
        wait_for(lambda: status("unwanted")["replicates_done"])
        site.coverlab("cancel", "unwanted")

        wait_for(lambda: "the next job takes over" in logs())
        handed_over = status()["replicates_done"]
        wait_for(lambda: status()["replicates_done"] > handed_over)
        wait_for(lambda: re.search(r"The service runs on node\d as job (\d+)", site.coverlab("status").stderr))
        assert site.kill_service()
        assert status()["replicates_done"] < replicates

        assert (finished()["state"], status("unwanted")["state"]) == ("done", "cancelled"), logs()
        wait_for(lambda: not site.queue(), 60)
        assert ("Registered to" in logs(), "another job has taken over" in logs()) == (True, False)
        assert re.search(r"dashboard: http://127.0.0.1:\d+/status on node\d", logs())
        assert not list(Path("coverlab-data/logs").glob(".dask*"))
    assert bits(cl.Client().run("small")) == undisturbed(dask_client, path)


def test_where_nodes_may_not_submit_one_job_runs_a_scripts_study_alone(dask_client):
    refusal = '#!/bin/sh\n[ "$(hostname)" = laptop ] && exec /usr/bin/{} "$@"\necho "not from a node" >&2; exit 1\n'
    for name in ("sbatch", "squeue", "scancel"):
        Path(write(f"bin/{name}", refusal.format(name))).chmod(0o755)
    variables = {"PATH": f"{Path('bin').resolve()}:/usr/sbin:/usr/bin:/bin", "FOLDER": "coverlab-data", "PAUSE": "0.3"}
    address = "slurm://short?cores=2&workers=2&walltime=00:02:00&successors=4"
    with Slurm.started(cores=2) as site:
        site.run(sys.executable, write("script.py", SCRIPT), ADDRESS=address, **variables)
        assert len(site.queue()) == 5
        Path("script.py").rename("moved.py")
        assert finished()["state"] == "done", logs()
        wait_for(lambda: not site.queue())
        assert {job["JobName"] for job in site.history()} == {"coverlab-service"}
        assert all(words in logs() for words in ("the next job takes over", "no longer needed"))
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("FOLDER", "local")
        patch.setenv("ADDRESS", dask_client.scheduler.address)
        psutil.Popen([sys.executable, "moved.py"]).wait()
    with cl.Client("local") as local, cl.Client() as served:
        assert local.run("small").estimates().equals(served.run("small").estimates())


@pytest.mark.parametrize(
    ("kind", "scheme", "reason"), [(Slurm, "slurm", "PartitionTimeLimit"), (GridEngine, "sge", "h_rt.* cannot run")]
)
def test_status_says_what_the_service_waits_for_and_cancel_ends_the_wait(kind, scheme, reason):
    with kind.started(cores=1) as site:
        submit = [*COVERLAB, "submit", study_file(10), "--serve", "--scheduler"]
        site.run(*submit, f"{scheme}://short?walltime=02:00:00")
        waiting = site.queue()
        wait_for(lambda: re.search(f"The service waits as job 1 .*{reason}", site.coverlab("status").stderr))
        site.run(*submit, f"{scheme}://short?walltime=02:00:00")
        assert sorted(site.queue()) == sorted(waiting)
        site.coverlab("cancel", "small")
        wait_for(lambda: not site.queue(), 30)

        refused = site.run(*submit, f"{scheme}://long", check=False)
        assert (refused.returncode, "refused a job" in refused.stderr, status()["state"]) == (2, True, "failed")
        # With no interface, the scheduler listens under the node's name.
        site.run(*submit, f"{scheme}://short", "--home", "a home with 100% spaces")
        site.coverlab("status", "small", "--watch", "--home", "a home with 100% spaces")
        log = next(Path("a home with 100% spaces/logs").glob("*.out"))
        wait_for(lambda: "small: done" in log.read_text(), 30)  # it is logged after it is recorded
