"""Clusters that others start: workers that come and go, TLS, SLURM and Compose."""

import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import distributed
import psutil
import pytest
import sqlalchemy as sa
import yaml

import coverlab as cl
from coverlab.scheduling.slurm import Jobs
from tests.helpers import ROOT, SMALL, bits, coverlab, python, slow_naive, study, until, write
from tests.service.rig import free_port, is_listening, undisturbed


@pytest.mark.slow
def test_workers_join_and_leave_over_tls_and_one_with_another_coverlab_is_named(processes, dask_client, monkeypatch):
    import dask

    keys, address = distributed.Security.temporary(), f"tls://127.0.0.1:{free_port()}"
    key, certificate = (
        str(Path(write(name, getattr(keys, f"tls_client_{name}"))).resolve()) for name in ("key", "cert")
    )
    roles = {role: {"key": key, "cert": certificate} for role in ("scheduler", "worker", "client")}
    settings = {"distributed": {"comm": {"require-encryption": True, "tls": {"ca-file": certificate, **roles}}}}
    given = study(methods=slow_naive, replicates=300)
    expected = undisturbed(dask_client, given)
    monkeypatch.setenv("DASK_CONFIG", str(Path(write("dask.yaml", yaml.dump(settings))).resolve()))
    processes.scheduler(address)
    monkeypatch.setattr("coverlab.scheduling.cluster._CONNECT_SECONDS", 2)
    with cl.Client(scheduler=address) as client, pytest.raises(cl.InputError, match="distributed.comm.tls"):
        client.submit(study(name="keyless")).wait()
    monkeypatch.setattr("coverlab.scheduling.cluster._CONNECT_SECONDS", 30)

    comm = dask.config.merge(dask.config.get("distributed.comm"), settings["distributed"]["comm"])
    with dask.config.set({"distributed.comm": comm}), cl.Client(scheduler=address) as client:
        run = client.submit(given, block_size=10)
        first = processes.worker(address, "--no-nanny")
        until(lambda: run.status()["replicates_done"])
        first.terminate()
        processes.worker(address, "--no-nanny")
        assert bits(run.wait(timeout=200)) == expected

        cluster = client._backend.cluster.connect()
        until(lambda: len(cluster.nthreads()) == 1)
        sound = set(cluster.nthreads())
        shutil.copytree(ROOT / "workers", "edited", ignore=shutil.ignore_patterns("*.nb?"))
        write("edited/coverlab_workers/more.py", "MORE = 1")
        processes.worker(address, "--no-nanny", PYTHONPATH=str(Path("edited").resolve()))
        (odd,) = until(lambda: set(cluster.nthreads()) - sound)
        with pytest.raises(cl.RunError, match=f"small: worker {odd} has coverlab .*, and the study has coverlab"):
            client.submit(study()).wait()
        assert client.run("small").status()["replicates_done"] == 0


SBATCH = """#!/bin/sh
cp "$1" job-$$.sh
setsid bash job-$$.sh > job-$$.log 2>&1 &
echo "Submitted batch job $!"
"""


@pytest.mark.slow
def test_slurm_gets_job_scripts_that_work(dask_client, monkeypatch):
    """With stand-ins for `sbatch` and `scancel` that run each script here."""
    for name, text in {"sbatch": SBATCH, "scancel": '#!/bin/bash\nkill -9 -- -"$1"; true'}.items():
        Path(write(f"bin/{name}", text)).chmod(0o755)
    monkeypatch.setenv("PATH", f"{Path('bin').resolve()}{os.pathsep}{os.environ['PATH']}")
    address = "slurm://short?host=127.0.0.1&workers=1&memory=3GB&walltime=1-02:00:00&account=clouds"
    done = python("-m", "coverlab", "run", write("s.toml", SMALL), "--scheduler", address)
    assert (done.returncode, done.stderr) == (0, "")
    assert bits(cl.Client().run("small")) == undisturbed(dask_client, study())
    (script,) = (path.read_text() for path in Path().glob("job-*.sh"))
    for part in ("-p short", "-A clouds", "--cpus-per-task=1", "--mem=3G", "-t 1-02:00:00"):
        assert f"#SBATCH {part}\n" in script
    assert re.search("tls://127.0.0.1:.* --nthreads 1 .*--lifetime 93300s --lifetime-stagger 100s .*--tls-key", script)
    assert not list(Path().glob(".dask-jobqueue*"))


@pytest.mark.slow
def test_a_real_slurm_replaces_the_workers_that_reach_their_wall_time(dask_client):
    if not (address := os.environ.get("COVERLAB_TEST_SLURM")):
        pytest.skip("set COVERLAB_TEST_SLURM to an address such as slurm://debug?host=127.0.0.1")
    given = study(methods=slow_naive, replicates=12_000)
    with cl.Client(scheduler=f"{address}&workers=2&memory=1GB&walltime=00:01:00") as client:
        run, seen = client.submit(given), set()
        cluster = client._backend.cluster.connect()
        until(lambda: seen.update(cluster.nthreads()) or run.status()["state"] != "running", 900)
        assert len(seen) > 2
        until(lambda: not subprocess.check_output(["squeue", "--noheader", "--name", "coverlab"]), 200)
    assert bits(run.wait()) == undisturbed(dask_client, given)


@pytest.mark.parametrize(
    ("query", "message"),
    [
        ("", "say where it is to listen"),
        ("?host=a&worker=3", "Did you mean 'workers'"),
        ("?host=a&workers=many", "workers: must be a whole number"),
        ("?host=a&walltime=90", "as in 02:00:00"),
        ("?host=a&memory=4", "as in 2GB"),
        ("?host=a&account=x%0Arm", "must be a plain name"),
    ],
)
def test_bad_slurm_addresses(query, message):
    with pytest.raises(cl.InputError, match=message):
        Jobs.of(f"slurm://short{query}")


def compose(**variables):
    """Its services, with the variables put in as Compose would."""

    def value(found):
        name, kind, rest = found.groups()
        return variables[name] if kind == "?" else variables.get(name, rest)

    text = re.sub(r"\$\{(\w+):([-?])([^}]*)\}", value, (ROOT / "docker-compose.yml").read_text())
    return yaml.safe_load(text)["services"]


def test_the_compose_file_is_safe_by_default():
    with pytest.raises(KeyError, match="COVERLAB_PASSWORD"):
        compose()
    services, dockerfile = compose(COVERLAB_PASSWORD="x"), (ROOT / "workers/Dockerfile").read_text()
    assert all("healthcheck" in each and "container_name" not in each for each in services.values())
    assert [port for each in services.values() for port in each.get("ports", [])] == [
        "127.0.0.1:5432:5432",
        "127.0.0.1:8787:8787",
    ]
    assert (re.findall("^USER (.*)", dockerfile, re.MULTILINE), services["postgres"]["user"]) == (["10001"], "postgres")
    assert "store:/data" in set(services["worker"]["volumes"]) & set(services["service"]["volumes"])
    allowed = (ROOT / ".dockerignore").read_text().split()
    for line in re.findall("^COPY (.*) ", dockerfile, re.MULTILINE):
        assert all((ROOT / name).exists() and f"!{name}" in allowed for name in line.split())


@pytest.mark.slow
def test_the_compose_files_commands_serve_a_study(postgres, processes, dask_client, tmp_path):
    """As local processes. Only the addresses and the volume's path are replaced."""
    services = compose(COVERLAB_PASSWORD=sa.make_url(postgres).password or "unused")
    ports = {name: free_port() for name in ("scheduler:8786", "scheduler:8787", "127.0.0.1:8790")}
    places = {name: f"127.0.0.1:{port}" for name, port in ports.items()}
    places |= {"postgresql://coverlab@postgres:5432/coverlab": postgres, "/data": str(tmp_path / "data")}
    places["eth0"] = next(name for name, found in psutil.net_if_addrs().items() if found[0].address == "127.0.0.1")
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"

    def here(text):
        return re.sub("|".join(map(re.escape, places)), lambda found: places[found[0]], text)

    def variables(name):
        return {"PATH": path} | {key: here(value) for key, value in services[name].get("environment", {}).items()}

    def is_healthy(name):
        form, *command = map(here, services[name]["healthcheck"]["test"])
        assert form == "CMD"
        return subprocess.run(command, env=os.environ | variables(name), capture_output=True).returncode == 0

    assert not shutil.which("pg_isready") or is_healthy("postgres")
    for name in ("scheduler", "worker", "service"):
        assert not is_healthy(name)
        processes.start(*map(here, services[name]["command"]), **variables(name))
        until(lambda name=name: is_healthy(name))
    assert all(map(is_listening, ports.values()))

    where = {key: variables("service")[f"COVERLAB_{key.upper()}"] for key in ("catalogue", "store")}
    assert coverlab(*shlex.split(f"submit {write('s.toml', SMALL)} --catalogue {where['catalogue']}")).returncode == 0
    with cl.Client(**where) as client:
        assert bits(client.run("small").wait(timeout=200)) == undisturbed(dask_client, study())
    started = [psutil.Process(each.pid) for each in processes.started]
    family = [*started, *(child for each in started for child in each.children(recursive=True))]
    assert {each.laddr.ip for one in family for each in one.net_connections() if each.status == "LISTEN"} == {
        "127.0.0.1"
    }
