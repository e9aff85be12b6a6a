"""Audits of 10 million quantiles."""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import ndtri

import coverlab as cl
from benchmarks.timing import race

_LEVELS = [50, 80, 90, 95, 98]
_PEAK = """
import sys, time, coverlab as cl
cl.audit
began = time.perf_counter()
str(cl.audit(sys.argv[1]))
print(time.perf_counter() - began, next(x.split()[1] for x in open("/proc/self/status") if x.startswith("VmHWM")))"""


def _wide(series: int) -> pd.DataFrame:
    """As statsforecast gives it: 500 rows a series, each with two models of ten quantiles."""
    which, origin, step = np.mgrid[:series, :50, 1:11].reshape(3, -1)
    days, rng = pd.date_range("2024-01-01", periods=60), np.random.default_rng(0)
    ids = np.array([f"s{k}" for k in range(series)], object)
    frame = pd.DataFrame({"unique_id": ids[which], "ds": days[origin + step], "cutoff": days[origin]})
    frame["y"] = rng.normal(size=which.size).round(4)
    for model in "ab":
        frame[model] = (0.1 * rng.normal(size=which.size)).round(4)
        for level, (side, sign) in ((level, side) for level in _LEVELS for side in (("lo", -1), ("hi", 1))):
            frame[f"{model}-{side}-{level}"] = (frame[model] + sign * ndtri(0.5 + level / 200)).round(4)
    return frame


def audit() -> str:
    """Beside utilsforecast's coverage, interval score and mean pinball loss, which have no standard errors."""
    from utilsforecast import losses
    from utilsforecast.evaluation import evaluate

    frame = _wide(1000)

    def theirs() -> pd.DataFrame:
        metrics = [losses.coverage, losses.winkler_score, losses.mqloss]
        return evaluate(frame, metrics, ["a", "b"], level=_LEVELS, agg_fn="mean").groupby("metric")["a"].mean()

    ours, other = cl.audit(frame).summary().query("model == 'a'"), theirs()
    np.testing.assert_allclose(ours["coverage"], [other[f"coverage_level{level}"] for level in _LEVELS])
    np.testing.assert_allclose(ours["wis"], 2 * other["mqloss"])
    return (
        f"An audit of 10 million quantiles beside utilsforecast: {race(lambda: cl.audit(frame).summary(), theirs, 3)}."
    )


def long_audit() -> str:
    """From a CSV file with a row for each quantile to the verdict, in a fresh process."""
    found = []
    for series in (250, 1000):
        long = _wide(series).drop(columns=["a", "b"]).melt(["unique_id", "ds", "cutoff", "y"], value_name="predicted")
        names = long.pop("variable").astype("category")
        parts = [name.split("-") for name in names.cat.categories]
        long["model"] = np.array([each[0] for each in parts])[names.cat.codes]
        long["quantile_level"] = np.round([0.5 + int(x[2]) / (200 if x[1] == "hi" else -200) for x in parts], 3)[
            names.cat.codes
        ]
        with tempfile.TemporaryDirectory() as folder:
            _write(long, path := Path(folder, "long.csv"))
            seconds, peak = subprocess.check_output([sys.executable, "-W", "ignore", "-c", _PEAK, path]).split()
        found.append((float(seconds), int(peak) / 1e6))
    (small, _), (large, peak) = found
    return f"10 million rows of CSV: {large:.1f} s and {peak:.2f} GB; {large / small:.1f} times as long as a quarter."


def _write(frame: pd.DataFrame, path: Path) -> None:
    import pyarrow as pa
    from pyarrow import csv

    dates = {name: frame[name].dt.date for name in ("ds", "cutoff")}
    csv.write_csv(pa.Table.from_pandas(frame.assign(**dates), preserve_index=False), path)
