"""The queue service: what workers, storage and SQL cost, and how large a study it can hold."""

import asyncio
import gc
import logging
import multiprocessing
import os
import socket
import statistics
import subprocess
import sys
import tempfile
import time
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import dask
import distributed
import numpy as np
import psutil

import coverlab as cl
from benchmarks.timing import spread
from coverlab_workers.engine import host, worker_checks
from coverlab_workers.kinds.intervals import IntervalCondition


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


def _sleeping_worker(address: str, pause: Any, slept: Any) -> None:
    """A real worker, in which a replicate sleeps before it is computed."""
    evaluate = IntervalCondition.evaluate

    def slowly(*arguments: Any) -> Any:
        time.sleep(seconds := pause.value)
        with slept.get_lock():
            slept.value += seconds
        return evaluate(*arguments)

    async def work() -> None:
        options: Any = {"nthreads": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "memory_limit": 0}
        async with distributed.Worker(address, **options) as worker:
            await worker.finished()

    IntervalCondition.evaluate = slowly  # type: ignore[method-assign]
    os.nice(10)  # they share this machine's cores with the service
    logging.disable(logging.CRITICAL)
    # Dask's own timers, in so many processes, would take more than two cores.
    quiet = {"admin.tick.interval": "5s", "admin.system-monitor.interval": "30s", "worker.profile.enabled": False}
    with dask.config.set({f"distributed.{key}": value for key, value in quiet.items()}):
        asyncio.run(work())


def crowd(workers: int = 200) -> str:
    """One condition on many workers, from its submission to its end. The scheduler has a process of its own.

    A second study has short blocks. Its tasks hold as many as ten times the workers would have of three seconds.
    """
    _bare(_sieve(1, methods="seasonal-naive"))  # the forks then share its imports and kernels
    with socket.create_server(("127.0.0.1", 0)) as probe:
        address = f"tcp://127.0.0.1:{probe.getsockname()[1]}"
    forks, silent = multiprocessing.get_context("fork"), {"stderr": subprocess.DEVNULL}
    pause, slept = forks.Value("d", 1.0), forks.Value("d")
    with tempfile.TemporaryDirectory() as home, ExitStack() as stack:
        options = ["--host", address, "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        scheduler = psutil.Popen([sys.executable, "-m", "dask", "scheduler", *options], **silent)
        stack.callback(scheduler.kill)
        time.sleep(5)
        asyncio.run(worker_checks.examine(None, []))
        host.code_version()
        gc.freeze()
        for _ in range(workers):
            (worker := forks.Process(target=_sleeping_worker, args=(address, pause, slept))).start()
            stack.callback(worker.kill)
        with distributed.Client(address) as cluster:
            cluster.wait_for_workers(workers, timeout=600)
        options = [f"--{key}={value}" for key, value in {**_within(home), "scheduler": address}.items()]
        service = psutil.Popen([sys.executable, "-m", "coverlab", "serve", *options], **silent)
        stack.callback(service.kill)
        client = stack.enter_context(cl.Client(**_within(home)))
        _seconds(client, _sieve(2 * workers, methods="seasonal-naive", n=30), block_size=1)

        def measure(replicates: int, **options: Any) -> tuple[Any, ...]:
            """Seconds, blocks, and the seconds of sleep, of the service and of the scheduler."""
            study, before = _sieve(replicates, methods="seasonal-naive", n=30), spent()
            seconds = _seconds(client, study, **options)
            return seconds, client.run(study.name).status()["blocks_done"], *np.subtract(spent(), before)

        def spent() -> list[float]:
            return [slept.value, _busy([service]), _busy([scheduler])]

        seconds, blocks, asleep, own, dasks = measure(workers * 300)
        pause.value = 0.3
        _, many, _, own_grouped, dasks_grouped = measure(workers * 100, block_size=1)
    return (
        f"{workers} workers slept for {asleep / workers / seconds:.1%} of a study of {seconds:.0f} s and {blocks:,} "
        f"blocks. Target: 90%.\n"
        f"  The service took {own / seconds:.1%} of a core, and the scheduler {dasks / seconds:.1%}.\n"
        f"  In tasks for {10 * workers:,} workers, a block takes {1000 * own_grouped / many:.2f} ms of the service, "
        f"and {1000 * dasks_grouped / many:.2f} ms of the scheduler. Target: {3000 / (10 * workers):.2f} each."
    )
