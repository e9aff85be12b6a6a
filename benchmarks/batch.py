"""`submit --serve` on real SLURM, whose two nodes are network namespaces. It needs root, and takes ten minutes."""

import contextlib
import io
import tempfile
import time
from datetime import datetime
from typing import Any

import coverlab as cl
from tests.helpers import until, write
from tests.service.sites import Slurm

_CORES = 4
_SECONDS_EACH = 0.5
_MODULE = f"""
import time

def generate(rng, n):
    time.sleep({_SECONDS_EACH})
    return rng.normal(size=n)

def mean(data):
    return data.mean()
"""
_STUDY = """
name = "sleep"
kind = "experiment"
replicates = {replicates}
[[process]]
type = "python"
function = "sleeper:generate"
n = 10
[[method]]
type = "python"
function = "sleeper:mean"
"""


def allotted(replicates: int = 8400) -> str:
    """The share of all the jobs' core time that goes on replicates. Those sleep, since the nodes share their cores."""
    address = f"slurm://short?interface=eth0&workers={2 * _CORES}&cores={_CORES}&walltime=00:08:00"
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.chdir(folder),
        contextlib.redirect_stdout(io.StringIO()),
        Slurm.started(cores=_CORES) as site,
    ):
        write("sleeper.py", _MODULE)
        path = write("s.toml", _STUDY.format(replicates=replicates))
        began = time.monotonic()
        site.coverlab("submit", path, "--serve", "--scheduler", address)
        submitted = time.monotonic()
        with cl.Client() as client:
            done = client.run("sleep").wait(progress=False).status()["replicates_done"]
        ended = time.monotonic()
        until(lambda: not site.queue())
        jobs = [job for job in site.history() if "BatchHost" in job]
    share = done * _SECONDS_EACH / sum(map(_core_seconds, jobs))
    services = sum(job["JobName"] == "coverlab-service" for job in jobs)
    return (
        f"allotted: replicates took {share:.1%} of the core time of {len(jobs)} jobs, {services} of them the "
        f"service's. The command returned in {submitted - began:.1f} s, and the study ended after {ended - began:.0f} s"
    )


def _core_seconds(job: dict[str, Any]) -> float:
    start, end = (datetime.fromisoformat(job[key]) for key in ("StartTime", "EndTime"))
    return int(job["NumCPUs"]) * (end - start).total_seconds()
