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
from tests.helpers import ROOT, SMALL, bits, coverlab, slow_naive, study, until, write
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


@pytest.mark.slow
@pytest.mark.parametrize("when", ["before", "after"])
def test_a_worker_without_the_stores_mount_is_retired(processes, dask_client, caplog, when):
    if subprocess.run(["unshare", "--mount", "true"]).returncode:
        pytest.skip("this user may not mount a disk")
    address, given = f"tcp://127.0.0.1:{free_port()}", study(methods=slow_naive, replicates=2500)
    processes.scheduler(address)
    processes.worker(address, "--no-nanny")
    Path("coverlab-data").mkdir()
    hidden = ["unshare", "--mount", "sh", "-c", 'mount -t tmpfs none coverlab-data && exec "$@"', "sh"]
    with cl.Client(scheduler=address) as client:
        cluster = client._backend.cluster.connect()
        (sound,) = until(cluster.nthreads)
        run = when == "after" and client.submit(given, block_size=10)
        until(lambda: not run or run.status()["replicates_done"])
        late = processes.worker(address, "--no-nanny", within=hidden)
        if not run:
            cluster.wait_for_workers(2)
        run = run or client.submit(given, block_size=10)
        assert bits(run.wait(timeout=300)) == undisturbed(dask_client, given)
        assert (late.wait(30), list(cluster.nthreads())) == (0, [sound])
    assert re.search(r"worker tcp://127.0.0.1:\d+ is retired, .* sees no store at", caplog.text)


def compose(**variables):
    """Its services, with the variables put in as Compose would."""

    def value(found):
        name, kind, rest = found.groups()
        return variables[name] if kind == "?" else variables.get(name, rest)

    text = re.sub(r"\$\{(\w+):([-?])([^}]*)\}", value, (ROOT / "docker-compose.yml").read_text())
    return yaml.safe_load(text.replace("$$", "$"))["services"]


def test_the_compose_file_is_safe_by_default():
    with pytest.raises(KeyError, match="COVERLAB_PASSWORD"):
        compose()
    services, dockerfile = compose(COVERLAB_PASSWORD="x"), (ROOT / "workers/Dockerfile").read_text()
    assert all("healthcheck" in each and "container_name" not in each for each in services.values())
    assert [port for each in services.values() for port in each.get("ports", [])] == [
        "127.0.0.1:5432:5432",
        "127.0.0.1:8787:8787",
        "127.0.0.1:8765:8765",
    ]
    assert (re.findall("^USER (.*)", dockerfile, re.MULTILINE), services["postgres"]["user"]) == (["10001"], "postgres")
    assert "store:/data" in set(services["worker"]["volumes"]) & set(services["service"]["volumes"])
    allowed = (ROOT / ".dockerignore").read_text().split()
    for line in re.findall("^COPY (.*) ", dockerfile, re.MULTILINE):
        assert all((ROOT / name).exists() and f"!{name}" in allowed for name in line.split())


@pytest.mark.slow
def test_the_compose_files_commands_serve_a_study(postgres, processes, dask_client, tmp_path):
    """As local processes. Only the addresses and the volume's path are replaced."""
    services = compose(COVERLAB_PASSWORD=sa.make_url(postgres).password or "unused", COVERLAB_TOKEN="t")
    ports = {name: free_port() for name in ("scheduler:8786", "scheduler:8787", "127.0.0.1:8790", "127.0.0.1:8765")}
    places = {name: f"127.0.0.1:{port}" for name, port in ports.items()}
    places |= {"postgresql://coverlab@postgres:5432/coverlab": postgres, "/data": str(tmp_path / "data")}
    places |= {"0.0.0.0": "127.0.0.1", "8765": str(ports["127.0.0.1:8765"])}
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
    for name in ("scheduler", "worker", "service", "ui"):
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
