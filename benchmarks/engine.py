"""Whole commands, on two workers, from an empty home to their exit."""

import contextlib
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import psutil
import xarray as xr

from benchmarks.isccp import TWENTY, d2_archive
from benchmarks.timing import seconds, spread
from coverlab_workers.isccp.names import SLOTS

_STUDY = """
name = "benchmark"
replicates = {}
n = [50, 100]
horizons = 3
process = [{{ type = "arima", ar = [0.75, -0.5] }}]
method = [{{ type = "sieve" }}, {{ type = "box-jenkins", order = [2, 0, 0] }}]
"""
_BACKTEST = 'name = "grid"\nhorizons = 12\ndata = {{ path = "{}" }}\nmethod = [{{ type = "sieve" }}]'
_JOBLIB = """
import joblib, numpy as np, coverlab as cl

def block(condition, replicates):
    return [condition.evaluate(replicate, None)["coverage"] for replicate in replicates]

study = cl.load_study("study.toml")
parts = np.array_split(np.arange(study.replicates), 20)
jobs = (joblib.delayed(block)(each.condition, part.tolist()) for each in study._scenarios() for part in parts)
print(np.concatenate(joblib.Parallel(2)(jobs)).mean())
"""


class Cost(NamedTuple):
    """`megabytes` is the peak resident memory of all its processes together."""

    seconds: float
    megabytes: float
    output: str


def run_python(folder: str, *arguments: str, **environment: str) -> Cost:
    command, began, peak = [sys.executable, *arguments], time.perf_counter(), 0
    with tempfile.TemporaryFile("w+") as output:
        process = psutil.Popen(command, cwd=folder, stdout=output, env=os.environ | environment)
        while process.poll() is None:
            with contextlib.suppress(psutil.NoSuchProcess, psutil.TimeoutExpired):
                # A child that was only just forked still counts its parent's memory.
                children = [each for each in process.children(recursive=True) if each.cmdline() != command]
                peak = max(peak, sum(each.memory_info().rss for each in [process, *children]))
                process.wait(0.5)
        assert process.wait() == 0
        output.seek(0)
        return Cost(time.perf_counter() - began, peak / 1e6, output.read())


def _coverlab(folder: str, *arguments: str, **environment: str) -> Cost:
    with tempfile.TemporaryDirectory() as home:
        return run_python(folder, "-m", "coverlab", *arguments, "--workers", "2", "--home", home, **environment)


def _run(folder: str, study: str, **environment: str) -> Cost:
    Path(folder, "study.toml").write_text(study)
    return _coverlab(folder, "run", "study.toml", "--format", "json", **environment)


def joblib() -> str:
    with tempfile.TemporaryDirectory() as folder:
        _, least, more = (_run(folder, _STUDY.format(count)).seconds for count in (2, 2, 6002))
        study, turns = _STUDY.format(round(6000 * (60 - least) / (more - least))), []
        for _ in range(3):
            ours, theirs = _run(folder, study), run_python(folder, "-c", _JOBLIB)
            assert abs(np.mean([row["coverage"] for row in json.loads(ours.output)]) - float(theirs.output)) < 1e-12
            turns.append((ours.seconds, theirs.seconds))
    a, b = np.transpose(turns)
    return f"A study of {np.median(a):.0f} s takes {spread(a / b)} times as long as under joblib. Target: 1.1."


def tenfold() -> str:
    with tempfile.TemporaryDirectory() as folder:
        # Even the smaller must outlast one block, or its second worker would never load the kernels.
        for rows in (15, 150):
            months = pd.date_range("2000-01", periods=72, freq="MS")
            grid = {"time": months, "lat": np.arange(rows) / 2, "lon": range(200)}
            noise = np.random.default_rng(1).normal(size=(72, rows, 200))
            xr.DataArray(noise, grid, name="noise").to_netcdf(Path(folder, f"{rows}.nc"))
        files = [path.name for path in d2_archive(Path(folder), SLOTS)]
        ingest = ["isccp", "ingest", "--name", "d2", "--variables", ",".join(TWENTY)]
        jobs: dict[str, Callable[[int], Cost]] = {
            "replicates (10,000)": lambda times: _run(folder, _STUDY.format(2500 * times)),
            "cells (3,000)": lambda times: _run(folder, _BACKTEST.format(f"{15 * times}.nc")),
            "files (225)": lambda times: _coverlab(folder, *ingest, *files[: 225 * times]),
        }
        lines = ["Ten times as many. Targets: 11 times the time, and 1.2 times the memory."]
        for name, job in jobs.items():
            _, small, large = job(1), job(1), job(10)
            lines.append(
                f"{name}: {large.seconds / small.seconds:.1f} times the time ({large.seconds:.0f} s), and "
                f"{large.megabytes / small.megabytes:.2f} times the memory ({large.megabytes:.0f} MB)."
            )
    return "\n  ".join(lines)


def _imports(folder: str) -> float:
    return seconds(lambda: subprocess.run([sys.executable, "-c", "import numpy, pandas, sqlalchemy.orm"], cwd=folder))


def _command(folder: str, home: str, *options: str, **environment: str) -> float:
    command = [sys.executable, "-m", "coverlab", "run", "study.toml", "--workers", "2", "--home", home, *options]
    return seconds(
        lambda: subprocess.run(command, cwd=folder, env=os.environ | environment, capture_output=True, check=True)
    )


def start() -> str:
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "study.toml").write_text(_STUDY.format(5))
        first = _command(folder, "first", NUMBA_CACHE_DIR=folder)
        later, base = np.transpose(
            [(_command(folder, f"{k}", NUMBA_CACHE_DIR=folder), _imports(folder)) for k in range(7)]
        )
    return (
        f"A study of 20 replicates takes {np.median(later):.1f} s: {spread(later / base)} times as long as the "
        f"imports. Target: 3. Its first run takes {first - np.median(later):.1f} s more."
    )


def rerun() -> str:
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "study.toml").write_text(_STUDY.format(2000))
        _command(folder, "home", "--block-size", "20")
        ratios = [_command(folder, "home") / _imports(folder) for _ in range(7)]
    return f"A finished study of 400 blocks runs again in {spread(ratios)} times as long as the imports. Target: 3."
