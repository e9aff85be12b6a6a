"""What the methods that choose for themselves cost, on one thread."""

import os
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import coverlab as cl
from benchmarks.kernels import race
from coverlab_workers.arrays import Floats


def _monthly() -> tuple[str, list[Floats]]:
    if folder := os.environ.get("COVERLAB_TEST_DATA"):
        table = pd.read_csv(Path(folder) / "series/m3_monthly.csv.gz").query("holdout == 0")
        return "M3", [each["value"].to_numpy() for _, each in table.groupby("series", sort=False)][3::36]
    shapes = [{"ar": 0.6, "seasonal_ar": 0.5}, {"ma": -0.4, "seasonal_ma": -0.6, "d": 1, "seasonal_d": 1}, {"d": 1}]
    processes = [cl.processes.Arima(**shape, period=12) for shape in shapes] * 8
    return "synthetic", [each.simulate(120, 1, np.random.default_rng(seed))[0] for seed, each in enumerate(processes)]


def search() -> str:
    from statsforecast.models import AutoARIMA

    origin, many = _monthly()
    sides = [
        lambda series: cl.methods.BoxJenkins(period=12).fit(series),
        lambda series: AutoARIMA(season_length=12).fit(series).model_,
        lambda series: cl.methods.Auto(period=12).predict(series, 18),
    ]
    seconds, lower = np.zeros(3), []
    with warnings.catch_warnings(action="ignore"):
        for side in sides:
            side(many[0])
        for series in many:
            found = []
            for j, side in enumerate(sides):
                began = time.perf_counter()
                found.append(side(series))
                seconds[j] += time.perf_counter() - began
            # Criteria compare only on the same differences.
            if (found[0].differencing.d, found[0].differencing.seasonal_d) == tuple(found[1]["arma"][5:7]):
                lower.append(found[1]["aicc"] - found[0].aicc)
    ours, theirs, auto = 1000 * seconds / len(many)
    return (
        f"The ARIMA search on {len(many)} monthly {origin} series, beside statsforecast's AutoARIMA: "
        f"{theirs / ours:.0f} times as fast ({ours:.1f} ms against {theirs:.0f} ms). Target: 20.\n"
        f"  Its AICc is lower by {np.mean(lower):.2f} on average (standard error "
        f"{np.std(lower, ddof=1) / np.sqrt(len(lower)):.2f}), on the {len(lower)} with the same differencing.\n"
        f"  auto takes {auto / theirs:.3f} of that peer's time ({auto:.1f} ms). Target: 0.1."
    )


def calibrated() -> str:
    lines = []
    for n in (50, 100):
        series = cl.processes.Arima(ar=[0.75, -0.5]).simulate(n, 1, np.random.default_rng(1))[0]
        plain, ours = (
            lambda m=m, x=series: m.predict(x, 3) for m in (cl.methods.Sieve(), cl.methods.CalibratedSieve())
        )
        lines.append(f"The plain sieve beside the calibrated one, n = {n}: {race(plain, ours, 100)}. Target: under 10.")
    return "\n".join(lines)
