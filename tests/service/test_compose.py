"""The real Dockerfile and docker-compose.yml, under Podman."""

import json
import os
import re
import shlex
import shutil
import sys
from pathlib import Path

import pytest
import xarray as xr
import yaml
from playwright.sync_api import expect

import coverlab as cl
from tests.browser import chromium
from tests.helpers import COVERLAB, ROOT, SMALL, bits, python, synthetic_grid, write
from tests.service.containers import Host, extras_of_the_image
from tests.service.rig import wait_for

PROGRAMS = ["podman", "runc", "catatonit", "iptables", "ip", "curl", "mmdebstrap", "docker-compose", "chromium"]
PASSWORD, TOKEN = "password-of-the-test", "token-of-the-test"
CATALOGUE = f"postgresql://coverlab:{PASSWORD}@127.0.0.1:5432/coverlab"
PAGE = "http://127.0.0.1:8765"

# While the file `slow` lies beside it, the experiment takes far longer than the test, so every fault interrupts it.
MODULE = """
import os, time
import coverlab as cl

def generate(rng, n):
    time.sleep(0.5 * os.path.exists("/studies/slow"))
    return rng.exponential(size=n)

def mean(data):
    return cl.Estimate(data.mean(), se=data.std(ddof=1) / data.size**0.5, df=data.size - 1)
"""
EXPERIMENT = """
name = "means"
kind = "experiment"
replicates = 20000
truth = 1.0
process = [{ type = "python", function = "mine:generate", n = 20 }]
method = [{ type = "python", function = "mine:mean" }]
"""
ANALYSIS = """
name = "trends"
kind = "analysis"
data = { path = "clouds.nc" }
step = [{ type = "anomaly" }, { type = "trend" }]
"""
NEURAL = """
name = "neural"
replicates = 4
n = [100]
process = [{ type = "arima", ar = [0.6] }]
method = [{ type = "neural-network" }]
"""
# The libraries of the image's extras. Some load system libraries, which a slim base image may lack.
IMPORTS = "import bokeh, cfgrib, eccodes, psycopg, pyhdf.SD, s3fs, sklearn; eccodes.codes_get_api_version()"


def test_every_container_comes_back_after_a_restart():
    services = yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"]
    assert {service["restart"] for service in services.values()} == {"unless-stopped"}


def test_the_image_has_the_extras_that_shipped_studies_name_except_chronos_and_r():
    texts = " ".join(path.read_text() for path in (ROOT / "studies").glob("*.toml"))
    needed = set(re.findall(r"(?:extra `|pip install '(?:coverlab|\.)\[)(\w+)", texts))
    assert "neural" in needed
    assert needed - {"chronos", "r"} <= set(extras_of_the_image())


class Stack:
    """The compose file on a host, with its settings in the file .env of the current folder."""

    def __init__(self, host):
        self.host = host

    def compose(self, *arguments, **options):
        files = ["--file", ROOT / "docker-compose.yml", "--env-file", ".env"]
        return self.host.run("docker-compose", "--project-name", "coverlab", *files, *arguments, **options)

    def up(self, *options):
        self.compose("up", "--detach", "--pull", "never", *options)

    def coverlab(self, *arguments):
        return self.compose("exec", "-T", "service", "coverlab", *arguments)

    def ask(self, sql):
        """Give the answer to a query, which is empty while the database is down."""
        return self.compose("exec", "-T", "postgres", "psql", "-U", "coverlab", "-Atc", sql, check=False)

    def await_workers(self, count):
        """Wait until Dask's dashboard, at its published port, counts this many."""
        fetch = ["curl", "--silent", "--fail", "http://127.0.0.1:8787/json/counts.json"]
        wait_for(lambda: json.loads(self.host.run(*fetch, check=False) or "{}").get("workers") == count)

    def await_health(self):
        """Run every container's own check afresh, until all of them pass."""
        for container in self.host.containers():
            check = f"podman healthcheck run {container['Id']} > /dev/null && echo passed"
            wait_for(lambda check=check: self.host.run("sh", "-c", check, check=False))

    def await_progress(self):
        """Wait until more replicates of the experiment are recorded, and check that it is still unfinished."""
        sql = "select replicates_done from studies where name = 'means'"
        before = int(self.ask(sql))
        wait_for(lambda: int(self.ask(sql) or 0) > before)
        assert self.ask("select state from studies where name = 'means'") == "running"

    def kill(self, service):
        """Kill the first process of one container, as a crash would, and wait until the engine has restarted it."""
        victim = self.host.containers(service)[0]
        self.host.run("kill", "-KILL", str(victim["State"]["Pid"]))
        started = ["podman", "inspect", "--format={{.State.Pid}}", victim["Id"]]
        wait_for(lambda: int(self.host.run(*started)) not in (0, victim["State"]["Pid"]))

    def reboot(self):
        """Cut the power, and then start what Docker's engine would: by restart policy, and in no order."""
        self.host.cut_power()
        self.host.boot()
        for container in self.host.containers():
            if container["HostConfig"]["RestartPolicy"]["Name"] in ("always", "unless-stopped"):
                self.host.run("podman", "start", container["Id"])


@pytest.fixture
def stack(tmp_path, request):
    """The image is built, and nothing runs yet. Debian's packages and the wheels stay in pytest's cache."""
    if sys.platform != "linux" or os.geteuid():
        pytest.skip("containers in a network namespace need Linux and root")
    if missing := [name for name in PROGRAMS if not shutil.which(name)]:
        pytest.skip(f"not on the PATH: {', '.join(missing)}")
    write(".env", f"COVERLAB_PASSWORD={PASSWORD}\nCOVERLAB_STUDIES={tmp_path / 'studies'}\n")
    (folder := tmp_path / "host").mkdir()
    stack = Stack(host := Host(folder))
    host.boot()
    try:
        host.build_stand_ins(request.config.cache.mkdir("containers"))
        stack.compose("build", "scheduler", seconds=1800)  # the other services then find every layer ready
        yield stack
        print(stack.compose("logs", "--tail=40", check=False))
        stack.compose("down", "--volumes")
    finally:
        host.cut_power()
        shutil.rmtree(folder)


def read_the_page(host, monkeypatch):
    """Open the published port in a browser on the host, and check that it shows the studies and their map."""
    launcher = shlex.join([*host.enter("--net"), shutil.which("chromium")])
    Path(write("bin/chromium", f'#!/bin/sh\nexec {launcher} "$@"\n')).chmod(0o755)
    monkeypatch.setenv("PATH", str(Path("bin").resolve()), prepend=os.pathsep)
    with chromium() as open_page:
        page = open_page(PAGE, extra_http_headers={"Authorization": f"Bearer {TOKEN}"})
        expect(page.locator(".state")).to_have_text(["done"] * 4)
        page.screenshot(path="studies.png")
        page.get_by_role("link", name="trends", exact=True).click()
        expect(page.locator("[data-frame]")).to_be_visible(timeout=60_000)
        page.wait_for_load_state("networkidle")
        page.screenshot(path="trends.png", full_page=True)


@pytest.mark.slow
def test_the_containers_survive_faults_and_give_the_bits_of_a_local_run(stack, monkeypatch):
    host = stack.host
    files = {"mine.py": MODULE, "means.toml": EXPERIMENT, "trends.toml": ANALYSIS, "neural.toml": NEURAL, "slow": ""}
    for name, text in (files | {"small.toml": SMALL}).items():
        write(f"studies/{name}", text)
    synthetic_grid(months=120).to_netcdf("studies/clouds.nc")

    # Without a token the page says what it lacks, and the rest works.
    stack.up("--build")
    stack.await_workers(2)
    assert "Put COVERLAB_TOKEN in the file .env" in stack.compose("logs", "ui")
    assert [container["RestartCount"] for container in host.containers("ui")] == [0]
    write(".env", f"{Path('.env').read_text()}COVERLAB_TOKEN={TOKEN}\n")
    stack.up("--no-deps", "ui")
    stack.compose("exec", "-T", "worker", "python", "-c", IMPORTS)

    stack.coverlab("submit", "/studies/trends.toml", "--owner", "ana")
    stack.coverlab("submit", "/studies/neural.toml", "--owner", "ana")
    host.run(*COVERLAB, "submit", "studies/small.toml", "--catalogue", CATALOGUE)  # from outside the containers
    stack.coverlab("status", "--watch")
    stack.coverlab("submit", "/studies/means.toml", "--owner", "ben")
    stack.await_progress()

    stack.up("--no-recreate", "--scale", "worker=3")
    stack.await_workers(3)
    for service in ("worker", "scheduler"):
        stack.kill(service)
        stack.await_workers(3)
        stack.await_progress()

    stack.compose("restart")
    stack.await_health()
    stack.await_progress()
    stack.reboot()
    stack.await_health()
    stack.await_progress()

    # New containers find everything in the volumes.
    stack.compose("down")
    Path("studies/slow").unlink()
    stack.up("--wait")
    stack.coverlab("status", "--watch")
    assert stack.ask("select state, failures, count(*) from studies group by 1, 2") == "done|0|4"
    assert "Give the value of COVERLAB_TOKEN" in host.run("curl", "--silent", PAGE)
    read_the_page(host, monkeypatch)

    stack.coverlab("verify")
    stack.coverlab("replay", "means", "--replicate", "7", "--yes")
    stack.coverlab("copy", "--to", "fetched")
    stack.compose("cp", "service:/home/coverlab/fetched", "fetched")
    # The containers do not inherit a choice of OpenBLAS's kernels, so the local runs must not have one either.
    plain = {name: value for name, value in os.environ.items() if not name.startswith("OPENBLAS_")}
    for name in ("means", "small", "neural", "trends"):
        ran = python("-m", "coverlab", "run", f"studies/{name}.toml", "--home", "local", env=plain)
        assert ran.returncode == 0, ran.stderr
    with cl.Client("fetched") as fetched, cl.Client("local") as local:
        for name in ("means", "small", "neural"):
            assert bits(fetched.run(name)) == bits(local.run(name))
        xr.testing.assert_equal(fetched.run("trends").dataset(), local.run("trends").dataset())
