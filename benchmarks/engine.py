"""Whole runs of the command, on two workers, from an empty home."""

import contextlib
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil

_STUDY = """
name = "benchmark"
replicates = {replicates}
n = 50
horizons = 3
[[process]]
type = "arima"
ar = [0.5]
[[method]]
type = "sieve"
resamples = 199
"""


def run(replicates: int) -> tuple[float, float]:
    """The seconds from start to exit; and the peak resident memory of all its processes together, in MB."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "study.toml").write_text(_STUDY.format(replicates=replicates))
        command = [sys.executable, "-m", "coverlab", "run", "study.toml", "--workers", "2", "--home", "home"]
        began, peak = time.perf_counter(), 0
        process = psutil.Popen(command, cwd=folder, stdout=subprocess.DEVNULL)
        while process.poll() is None:
            with contextlib.suppress(psutil.NoSuchProcess):
                # A child that was only just forked still counts its parent's memory.
                children = [each for each in process.children(recursive=True) if each.cmdline() != command]
                peak = max(peak, sum(each.memory_info().rss for each in [process, *children]))
            time.sleep(0.1)
        assert process.returncode == 0
        return time.perf_counter() - began, peak / 1e6


def tiny() -> str:
    run(20)  # compiles the kernels
    times = [run(20)[0] for _ in range(5)]
    spread = f"{min(times):.1f} to {max(times):.1f}"
    return f"A study of 20 replicates, kernels cached: {statistics.median(times):.1f} s ({spread}). Target: 10."


def memory() -> str:
    (short, small), (long, large) = run(20_000), run(200_000)
    return (
        f"Peak memory at 200,000 replicates over 20,000: {large / small:.2f} ({large:.0f} MB in {long:.0f} s "
        f"against {small:.0f} MB in {short:.0f} s). Target: 1.2."
    )
