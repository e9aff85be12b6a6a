"""One pair of R functions, run by coverlab and by SimDesign as whole commands on two cores."""

import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.timing import spread

_ROUNDS = 3
_CONDITIONS = 4
# A replicate tests two samples, and then bootstraps their medians as often as it takes to last the time that is wanted.
_PAIR = """
Generate <- function(condition, fixed_objects) list(x = rnorm(condition$n), y = rnorm(condition$n, 0, condition$ratio))
Analyse <- function(condition, dat, fixed_objects) {
    medians <- numeric(fixed_objects$resamples + 1)
    for (k in seq_along(medians)) medians[k] <- median(sample(dat$x, replace = TRUE))
    c(rejects = as.numeric(t.test(dat$x, dat$y)$p.value < 0.05), median = mean(medians))
}
"""
_TIMING = """
source("pair.R")
condition <- data.frame(n = 30, ratio = 2)
milliseconds <- function(resamples, times) {
    fixed <- list(resamples = resamples)
    1000 * system.time(for (k in seq_len(times)) Analyse(condition, Generate(condition, fixed), fixed))[[3]] / times
}
invisible(milliseconds(1, 100))
bare <- milliseconds(0, 5000)
resamples <- max(0, round((as.numeric(commandArgs(TRUE)) - bare) / ((milliseconds(200, 100) - bare) / 200)))
cat(resamples, milliseconds(resamples, ceiling(2000 / as.numeric(commandArgs(TRUE)))))
"""
_THEIRS = """
suppressMessages(library(SimDesign))
source("pair.R")
given <- as.integer(commandArgs(TRUE))
summarise <- function(condition, results, fixed_objects) colMeans(results)
results <- runSimulation(createDesign(n = c(20, 40), ratio = c(1, 2)), given[1], Generate, Analyse, summarise,
    fixed_objects = list(resamples = given[2]), parallel = TRUE, ncores = 2, verbose = FALSE)
cat(mean(results$rejects))
"""
_OURS = """
import sys, coverlab as cl

generate = cl.R("pair.R", "Generate", fixed_objects={"resamples": int(sys.argv[2])})
generate = cl.vary(generate, n=[20, 40], ratio=[1, 2])
study = cl.Experiment(name="t", generate=generate, methods=cl.R("pair.R", "Analyse"), replicates=int(sys.argv[1]))
with cl.Client(sys.argv[3], workers=2) as client:
    summary = client.submit(study).wait().summary()
print(summary.query("measure == 'mean' and target == 'rejects'")["estimate"].mean())
"""
_FILES = {"pair.R": _PAIR, "timing.R": _TIMING, "theirs.R": _THEIRS, "ours.py": _OURS}


def r_slow() -> str:
    """Race on replicates of 10 ms."""
    return _race(10, 3000)


def r_quick() -> str:
    """Race on replicates of 0.3 ms."""
    return _race(0.3, 50_000)


def _race(milliseconds: float, replicates: int) -> str:
    has_r = shutil.which("Rscript")
    if not has_r or subprocess.run(["Rscript", "-e", "library(SimDesign)"], capture_output=True).returncode:
        return "SimDesign is skipped: Rscript does not find it."
    with tempfile.TemporaryDirectory() as folder:
        for name, text in _FILES.items():
            Path(folder, name).write_text(text)
        resamples, cost = _output(folder, "Rscript", "timing.R", str(milliseconds)).split()
        sizes = str(replicates), resamples
        ours = []
        theirs = []
        for turn in range(_ROUNDS):
            ours.append(_seconds(folder, sys.executable, "ours.py", *sizes, f"home-{turn}"))
            theirs.append(_seconds(folder, "Rscript", "theirs.R", *sizes))
    return (
        f"{_CONDITIONS * replicates:,} replicates of {float(cost):.2g} ms take {np.median(ours):.0f} s: "
        f"{spread(np.divide(ours, theirs))} times SimDesign's {np.median(theirs):.0f} s."
    )


def _seconds(folder: str, *command: str) -> float:
    """Time a command, which must print the size of Welch's test."""
    began = time.perf_counter()
    size = float(_output(folder, *command))
    assert abs(size - 0.05) < 0.01, size
    return time.perf_counter() - began


def _output(folder: str, *command: str) -> str:
    return subprocess.run(command, cwd=folder, capture_output=True, text=True, check=True).stdout
