"""A factorial design of many small conditions, beside a joblib loop and SimDesign.

The study has generators of two normal samples, with n from 10 to 160, and four t intervals for their difference.
"""

import json
import shutil
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.engine import run_python
from benchmarks.timing import spread

_ROUNDS = 3
_CODE = """
import numpy as np
from scipy import stats

SIZES = [10, 20, 40, 80, 160]

def samples(rng, n, ratio):
    return rng.normal(0, 1, n), rng.normal(0, ratio, 2 * n)

def limits(difference, variance, df):
    half = stats.t.ppf(0.975, df) * variance**0.5
    return difference, difference - half, difference + half

def pooled(x, y):
    df = len(x) + len(y) - 2
    variance = ((len(x) - 1) * x.var(ddof=1) + (len(y) - 1) * y.var(ddof=1)) / df
    return limits(x.mean() - y.mean(), variance * (1 / len(x) + 1 / len(y)), df)

def welch(x, y):
    a, b = x.var(ddof=1) / len(x), y.var(ddof=1) / len(y)
    return limits(x.mean() - y.mean(), a + b, (a + b) ** 2 / (a**2 / (len(x) - 1) + b**2 / (len(y) - 1)))

def hsu(x, y):
    return limits(x.mean() - y.mean(), x.var(ddof=1) / len(x) + y.var(ddof=1) / len(y), len(x) - 1)

def unpooled(x, y):
    return limits(x.mean() - y.mean(), x.var(ddof=1) / len(x) + y.var(ddof=1) / len(y), len(x) + len(y) - 2)

INTERVALS = {"pooled": pooled, "welch": welch, "hsu": hsu, "unpooled": unpooled}

def ratios(generators):
    return np.linspace(0.5, 2, generators // len(SIZES)).tolist()
"""
_STUDY = """
import coverlab as cl
from intervals import INTERVALS, SIZES, ratios, samples

def interval(data, name):
    estimate, lower, upper = INTERVALS[name](*data)
    return cl.Estimate(estimate, lower=lower, upper=upper)

def study(generators, replicates):
    generate = cl.vary(samples, n=SIZES, ratio=ratios(generators))
    methods = cl.vary(interval, name=list(INTERVALS))
    return cl.Experiment(name="t", generate=generate, methods=methods, truth=0, replicates=replicates)
"""
_OURS = """
import sys, coverlab as cl, design

with cl.Client(sys.argv[3], workers=2) as client:
    summary = client.submit(design.study(int(sys.argv[1]), int(sys.argv[2]))).wait().summary()
print(summary.query("measure == 'coverage' and name == 'welch'")["estimate"].mean())
"""
_JOBLIB = """
import sys, joblib, numpy as np
from intervals import INTERVALS, SIZES, ratios, samples

def coverage(seed, n, ratio, replicates):
    rng = np.random.default_rng(seed)
    draws = (samples(rng, n, ratio) for _ in range(replicates))
    limits = np.array([[interval(*data) for interval in INTERVALS.values()] for data in draws])
    return ((limits[..., 1] <= 0) & (0 <= limits[..., 2])).mean(axis=0)

design = [(n, ratio) for n in SIZES for ratio in ratios(int(sys.argv[1]))]
tasks = (joblib.delayed(coverage)(seed, *factors, int(sys.argv[2])) for seed, factors in enumerate(design))
print(np.mean(joblib.Parallel(2)(tasks), axis=0)[1])
"""
_SIMDESIGN = """
suppressMessages(library(SimDesign))
given <- as.integer(commandArgs(TRUE))
design <- createDesign(n = c(10, 20, 40, 80, 160), ratio = seq(0.5, 2, length.out = given[1] / 5))
generate <- function(condition, fixed_objects) {
    list(x = rnorm(condition$n), y = rnorm(2 * condition$n, 0, condition$ratio))
}
analyse <- function(condition, dat, fixed_objects) {
    x <- dat$x; y <- dat$y; m <- length(x); n <- length(y)
    covers <- function(variance, df) abs(mean(x) - mean(y)) <= qt(0.975, df) * sqrt(variance)
    a <- var(x) / m; b <- var(y) / n
    c(pooled = covers(((m - 1) * var(x) + (n - 1) * var(y)) / (m + n - 2) * (1 / m + 1 / n), m + n - 2),
      welch = covers(a + b, (a + b)^2 / (a^2 / (m - 1) + b^2 / (n - 1))),
      hsu = covers(var(x) / m + var(y) / n, m - 1),
      unpooled = covers(var(x) / m + var(y) / n, m + n - 2)) + 0
}
summarise <- function(condition, results, fixed_objects) colMeans(results)
results <- runSimulation(design, given[2], generate, analyse, summarise, parallel = TRUE, ncores = 2, verbose = FALSE)
cat(mean(results$welch))
"""
# It prints the processor time of the submitting process for each step, and that process's peak memory in MB.
_STEPS = """
import json, resource, sys, time, coverlab as cl, design

def timed(step):
    began = time.process_time()
    step()
    return time.process_time() - began

def submit():
    with cl.Client(sys.argv[3], workers=2) as client:
        client.submit(design.study(int(sys.argv[1]), int(sys.argv[2]))).wait()

seconds = {"submitting": timed(submit)}
megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1000
if "all" in sys.argv:
    seconds["running again"] = timed(submit)
    with cl.Client(sys.argv[3]) as client:
        run = client.run("t")
        seconds["compare"] = 2 * timed(lambda: run.compare("interval[name=welch]", "interval[name=pooled]"))
        seconds["estimates"] = timed(run.estimates)
print(json.dumps([seconds, megabytes]))
"""
_FILES = {
    "intervals.py": _CODE,
    "design.py": _STUDY,
    "ours.py": _OURS,
    "theirs.py": _JOBLIB,
    "theirs.R": _SIMDESIGN,
    "steps.py": _STEPS,
}


def factorial() -> str:
    """Time whole commands on 400 conditions."""
    has_simdesign = shutil.which("Rscript") and not _run_r(".", "-e", "library(SimDesign)").returncode
    lines = ["400 conditions." if has_simdesign else "400 conditions. SimDesign is skipped: Rscript does not find it."]
    with _folder() as folder:
        for replicates in ("1000", "100"):
            seconds: dict[str, list[float]] = {"coverlab": [], "joblib": [], "SimDesign": []}
            for turn in range(_ROUNDS):
                ours = run_python(folder, "ours.py", "100", replicates, f"home-{replicates}-{turn}")
                theirs = run_python(folder, "theirs.py", "100", replicates)
                seconds["coverlab"].append(ours.seconds)
                seconds["joblib"].append(theirs.seconds)
                coverages = [ours.output, theirs.output]
                if has_simdesign:
                    began = time.perf_counter()
                    coverages.append(_run_r(folder, "theirs.R", "100", replicates).stdout)
                    seconds["SimDesign"].append(time.perf_counter() - began)
                assert all(abs(float(coverage) - 0.95) < 0.01 for coverage in coverages), coverages
            own = np.array(seconds.pop("coverlab"))
            ratios = [
                f"{spread(own / times)} times {name}'s {np.median(times):.1f} s"
                for name, times in seconds.items()
                if times
            ]
            lines.append(f"{replicates} replicates take {np.median(own):.1f} s: {', and '.join(ratios)}.")
    return "\n  ".join(lines)


def condition() -> str:
    """Find what one more condition of 1,000 replicates costs the submitting process: 1,000 of them less 200."""
    with _folder() as folder:
        few, many = (
            json.loads(run_python(folder, "steps.py", count, "1000", f"home{count}", "all").output)[0]
            for count in ("50", "250")
        )
    costs = (f"{step} {1000 * (many[step] - few[step]) / 800:.1f} ms" for step in many)
    return f"One more condition costs the submitting process: {', '.join(costs)}."


def conditions() -> str:
    """Compare 20,000 conditions of 100 replicates with 2,000."""
    with _folder() as folder:
        few, many = (run_python(folder, "steps.py", count, "100", f"home{count}") for count in ("500", "5000"))
    return (
        f"20,000 conditions take {many.seconds:.0f} s, which is {many.seconds / few.seconds:.1f} times as long as "
        f"2,000. The submitting process peaks at {json.loads(many.output)[1]:.0f} MB, and all together at "
        f"{many.megabytes:.0f} MB."
    )


def _folder() -> tempfile.TemporaryDirectory[str]:
    folder = tempfile.TemporaryDirectory()
    for name, text in _FILES.items():
        Path(folder.name, name).write_text(text)
    return folder


def _run_r(folder: str, *arguments: str) -> subprocess.CompletedProcess[str]:
    return subprocess.run(["Rscript", *arguments], cwd=folder, capture_output=True, text=True)
