"""A running R, so that its start is not timed. A call costs about a tenth of a millisecond."""

import functools
import shutil
import subprocess

import numpy as np

from coverlab_workers.arrays import Floats

ABSENT = "R is skipped: it needs Debian's r-base-core and r-cran-forecast."
_LOOP = """
suppressMessages(library(forecast)); input <- file("stdin", "r"); cat("ready\\n"); flush(stdout())
while (length(line <- readLines(input, 1))) {
    cat(format(suppressWarnings(eval(parse(text = line))), digits = 15), "\\n"); flush(stdout())
}"""


@functools.cache
def _process() -> subprocess.Popen[str] | None:
    if not shutil.which("Rscript"):
        return None
    process = subprocess.Popen(["Rscript", "-e", _LOOP], stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
    return process if process.stdout and process.stdout.readline() == "ready\n" else None


def is_there() -> bool:
    return _process() is not None


def numbers(expression: str) -> Floats:
    process = _process()
    assert process and process.stdin and process.stdout  # noqa: PT018
    print(expression, file=process.stdin, flush=True)
    return np.array(process.stdout.readline().split(), float)


def give(many: list[Floats]) -> None:
    """As the list `many` of monthly series."""
    listed = ", ".join(f"ts(c({', '.join(map(str, series.tolist()))}), frequency = 12)" for series in many)
    numbers(f"length(many <- list({listed}))")
