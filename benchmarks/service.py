"""The queue service: what workers, storage and SQL cost, and how large a study it can hold."""

import statistics
import subprocess
import sys
import tempfile
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import psutil

import coverlab as cl
from benchmarks.timing import spread


@contextmanager
def serving(workers: int) -> Iterator[tuple[cl.Client, psutil.Popen]]:
    """A service whose own process has Dask's scheduler too, once its workers have loaded their kernels."""
    with tempfile.TemporaryDirectory() as home, cl.Client(**(where := _within(home))) as client:
        options = [f"--{key}={value}" for key, value in {**where, "workers": workers}.items()]
        command = [sys.executable, "-m", "coverlab", "serve", *options]
        service = psutil.Popen(command, stderr=subprocess.DEVNULL)
        try:
            client.submit(_sieve(100), detach=True, block_size=10).wait(progress=False)
            yield client, service
        finally:
            service.terminate()
            service.wait()


def _within(home: str) -> dict[str, Any]:
    return {"catalogue": f"{home}/catalogue.sqlite", "store": f"{home}/store.zarr"}


def _sieve(replicates: int, **changes: Any) -> cl.CoverageStudy:
    """With a new seed, so that nothing is found stored."""
    given = {"processes": cl.processes.Arima(ar=[0.75, -0.5]), "methods": "sieve", "n": [80, 100], "horizons": 3}
    fresh = uuid.uuid4()
    return cl.CoverageStudy(name=fresh.hex, seed=fresh.time_low, replicates=replicates, **given | changes)


def _seconds(client: cl.Client, study: cl.CoverageStudy, **options: Any) -> float:
    began = time.perf_counter()
    run = client.submit(study, detach=True, **options)
    while run.status()["state"] in ("queued", "running"):
        time.sleep(0.5)
    assert run.status()["replicates_computed"] == run.status()["replicates_planned"]
    return time.perf_counter() - began


def _bare(study: cl.CoverageStudy) -> float:
    """The same replicates in a loop that keeps nothing."""
    began = time.perf_counter()
    for scenario in study._scenarios():
        for replicate in range(study.replicates):
            scenario.condition.evaluate(replicate, {}.__getitem__)
    return time.perf_counter() - began


def scaling() -> str:
    _bare(_sieve(10))
    replicates = round(500 * 70 / _bare(_sieve(500)))
    turns = []
    for _ in range(3):
        turn = [_bare(_sieve(replicates))]
        for workers in (1, 2):
            with serving(workers) as (client, _):
                turn.append(_seconds(client, _sieve(replicates)))
        turns.append(turn)
    seconds = statistics.median(turn[1] for turn in turns)
    return (
        f"A study of {seconds:.0f} s on one worker, from submission to its end, in three turns.\n"
        f"  Over a bare loop of its kernels: {spread([one / bare for bare, one, _ in turns])}. Target: 1.10.\n"
        f"  Two workers' throughput over one's: {spread([one / two for _, one, two in turns])}. Target: 1.85."
    )


def _busy(processes: list[psutil.Process]) -> float:
    return sum(sum(each.cpu_times()[:2]) for each in processes)


def block() -> str:
    with serving(2) as (client, service):
        sides = [service], service.children(recursive=True)
        before = list(map(_busy, sides))
        _seconds(client, _sieve(500, methods="seasonal-naive"), block_size=1)
        own, workers = (_busy(side) - was for side, was in zip(sides, before, strict=True))
    return (
        f"A block of one trivial replicate takes {own:.1f} ms of the service's CPU, and {workers:.1f} ms of a worker's."
    )


def huge() -> str:
    study = _sieve(10, methods="seasonal-naive", n=range(20, 10_020), futures=20)
    with serving(2) as (client, service):
        began, peak = time.perf_counter(), 0
        run = client.submit(study, detach=True, block_size=1)
        while (status := run.status())["state"] in ("queued", "running"):
            peak = max(peak, service.memory_info().rss)
            time.sleep(2)
        assert (status["state"], status["blocks_done"]) == ("done", 100_000)
        minutes, times = (time.perf_counter() - began) / 60, []
        for _ in range(5):
            began = time.perf_counter()
            rows = len(client.query("select * from results where study = ?", [study.name]))
            times.append(time.perf_counter() - began)
    return (
        f"100,000 blocks in 10,000 conditions, in {minutes:.0f} minutes.\n"
        f"  The service's peak memory, with Dask's scheduler: {peak / 1e6:.0f} MB. Target: 500.\n"
        f"  All {rows:,} rows of results: {spread(times)} s. Target: 1."
    )
