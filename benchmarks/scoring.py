"""Scoring a file of ten million synthetic estimates."""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import csv

_SCORE = """
import sys, time, coverlab as cl
cl.score
began = time.process_time()
cl.score(sys.argv[1], by="n", truth=0, null=0)
print(time.process_time() - began, next(x.split()[1] for x in open("/proc/self/status") if x.startswith("VmHWM")))"""


def _scored(rows: int) -> tuple[float, float]:
    """Give the processor's seconds and the most megabytes, for two methods in two settings."""
    rng = np.random.default_rng(0)
    row = np.arange(rows)
    columns = {"n": 25 + 75 * (2 * row // rows), "replicate": row // 2, "method": pa.array(["a", "b"]).take(row % 2)}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "estimates.csv")
        csv.write_csv(pa.table(columns | {"estimate": rng.normal(size=rows), "se": rng.uniform(0.9, 1.1, rows)}), path)
        printed = subprocess.run(
            [sys.executable, "-c", _SCORE, path], capture_output=True, text=True, check=True
        ).stdout
    seconds, kilobytes = map(float, printed.split())
    return seconds, kilobytes / 1000


def score() -> str:
    small, _ = _scored(1_000_000)
    large, megabytes = _scored(10_000_000)
    return (
        f"10 million rows take {large:.0f} s, {large / small:.1f} times as long as 1 million, and {megabytes:,.0f} MB"
    )
