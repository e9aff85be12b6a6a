"""A whole search for the sample size of a t test, beside SimDesign's SimSolve.

With an effect of 0.5, the exact size for 80% power is 63.77. SimSolve runs at its defaults. It then uses about 13,200
replicates, and that is coverlab's budget.
"""

import shutil
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.engine import run_python
from benchmarks.timing import spread

_ROUNDS = 3
_EXACT = 63.766
_STUDIES = Path(__file__).parents[1] / "studies"
_OURS = """
import sys, coverlab as cl
from two_groups import student, trial

search = cl.Search(over={"n": (5, 500)}, measure="rejection_rate", find=0.8)
generate = cl.vary(trial, effect=[0.5])
seed = int(sys.argv[1])
study = cl.Experiment(name="t", generate=generate, methods=student, replicates=13_200, seed=seed, search=search)
with cl.Client(f"home-{seed}", workers=2) as client:
    print(client.submit(study).wait().found()["value"][0])
"""
_SIMSOLVE = """
suppressMessages(library(SimDesign))
given <- as.integer(commandArgs(TRUE))
set.seed(given[1])
generate <- function(condition, fixed_objects) list(x = rnorm(condition$n, 0.5), y = rnorm(condition$n))
analyse <- function(condition, dat, fixed_objects) {
    t <- (mean(dat$x) - mean(dat$y)) / sqrt((var(dat$x) + var(dat$y)) / condition$n)
    c(p = 2 * pt(-abs(t), 2 * condition$n - 2))
}
summarise <- function(condition, results, fixed_objects) c(power = unname(EDR(results, alpha = 0.05)))
solved <- SimSolve(createDesign(n = NA), b = 0.8, interval = c(5, 500), generate = generate, analyse = analyse,
                   summarise = summarise, parallel = given[2] > 1, ncores = given[2], verbose = FALSE)
cat("", solved$n)
"""


def solve() -> str:
    """Time whole commands in turn. SimSolve runs on one core and on two, and the quicker of those counts."""
    if not _has_simdesign():
        return "solve is skipped: it needs an Rscript that has SimDesign."
    seconds: dict[str, list[float]] = {"coverlab": [], "SimSolve on 1 core": [], "SimSolve on 2 cores": []}
    sizes: dict[str, list[float]] = {name: [] for name in seconds}
    with tempfile.TemporaryDirectory() as folder:
        shutil.copy(_STUDIES / "two_groups.py", folder)
        Path(folder, "ours.py").write_text(_OURS)
        Path(folder, "theirs.R").write_text(_SIMSOLVE)
        for seed in map(str, range(1, _ROUNDS + 1)):
            for cores, name in enumerate(seconds):
                began = time.perf_counter()
                printed = _simsolve(folder, seed, cores) if cores else run_python(folder, "ours.py", seed).output
                seconds[name].append(time.perf_counter() - began)
                sizes[name].append(float(printed.split()[-1]))
    ours, *theirs = (np.array(times) for times in seconds.values())
    lines = [f"solve: {spread(min(theirs, key=np.median) / ours)} times as fast as SimSolve"]
    for name, times in seconds.items():
        error = np.sqrt(np.mean(np.square(np.array(sizes[name]) - _EXACT)))
        lines.append(f"  {name}: {spread(times)} s, with a root mean squared error of {error:.2f} in {_ROUNDS} runs")
    return "\n".join(lines)


def _has_simdesign() -> bool:
    command = ["Rscript", "-e", "library(SimDesign)"]
    return bool(shutil.which("Rscript")) and subprocess.run(command, capture_output=True).returncode == 0


def _simsolve(folder: str, seed: str, cores: int) -> str:
    command = ["Rscript", "theirs.R", seed, str(cores)]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True, check=True).stdout
