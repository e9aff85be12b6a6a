"""What the methods that choose for themselves cost, on one thread."""

import itertools
import multiprocessing
import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import coverlab as cl
from benchmarks import auto_series, r
from benchmarks.timing import race, spread
from coverlab_workers.arrays import Floats
from coverlab_workers.judge import interval_score


def _monthly() -> tuple[str, list[Floats]]:
    if folder := os.environ.get("COVERLAB_TEST_DATA"):
        table = pd.read_csv(Path(folder) / "series/m3_monthly.csv.gz").query("holdout == 0")
        return "M3", [each["value"].to_numpy() for _, each in table.groupby("series", sort=False)][3::36]
    shapes = [{"ar": 0.6, "seasonal_ar": 0.5}, {"ma": -0.4, "seasonal_ma": -0.6, "d": 1, "seasonal_d": 1}, {"d": 1}]
    processes = [cl.processes.Arima(**shape, period=12) for shape in shapes] * 8
    return "synthetic", [each.simulate(120, 1, np.random.default_rng(seed))[0] for seed, each in enumerate(processes)]


def search() -> str:
    """Searches take different paths, so the check is that ours ends no worse, by AICc on the same differences."""
    from statsforecast.models import AutoARIMA

    origin, many = _monthly()

    def ours(i: int) -> Any:
        fit = cl.methods.BoxJenkins(period=12).fit(many[i])
        return fit.aicc, fit.differencing.d, fit.differencing.seasonal_d

    def statsforecast(i: int) -> Any:
        model = AutoARIMA(season_length=12).fit(many[i]).model_
        return model["aicc"], *model["arma"][5:7]

    sides: dict[str, Callable[[int], Any]] = {"ours": ours, "statsforecast": statsforecast}
    if r.is_there():
        r.give(many)
        sides["R"] = lambda i: r.numbers(f"with(auto.arima(many[[{i + 1}]]), c(aicc, arma[6:7]))")
    sides["auto"] = lambda i: cl.methods.Auto(period=12).predict(many[i], 18)
    found, times = {name: [side(0)] for name, side in sides.items()}, np.zeros((len(sides), len(many)))
    for i, (j, (name, side)) in itertools.product(range(len(many)), enumerate(sides.items())):
        began = time.perf_counter()
        found[name].append(side(i))
        times[j, i] = time.perf_counter() - began
    ms = 1000 * times.mean(axis=1)
    lines = [f"The ARIMA search on {len(many)} monthly {origin} series: {ms[0]:.1f} ms each. Target: 50."]
    for j, name in enumerate(list(sides)[1:-1], start=1):
        a, b = np.array(found["ours"][1:]), np.array(found[name][1:])
        lower = (b - a)[(a[:, 1:] == b[:, 1:]).all(axis=1), 0]
        error = lower.std(ddof=1) / np.sqrt(lower.size)
        assert lower.mean() > -4 * error
        lines.append(
            f"Beside {name}: {ms[j] / ms[0]:.0f} times as fast in total; by series {spread(times[j] / times[0])}. Our "
            f"AICc is lower by {lower.mean():.1f} (standard error {error:.1f}) on {lower.size} differenced alike."
        )
    lines.append(f"auto takes {ms[-1]:.0f} ms: {ms[-1] / ms[1]:.3f} of statsforecast's time.")
    return "\n  ".join(lines + [r.ABSENT] * (not r.is_there()))


def calibrated() -> str:
    lines = []
    for n in (50, 100):
        series = cl.processes.Arima(ar=[0.75, -0.5]).simulate(n, 1, np.random.default_rng(1))[0]
        plain, ours = (
            lambda m=m, x=series: m.predict(x, 3) for m in (cl.methods.Sieve(), cl.methods.CalibratedSieve())
        )
        lines.append(f"The plain sieve beside the calibrated one, n = {n}: {race(plain, ours, 100)}. Target: 3.")
    return "\n".join(lines)


def _scores(case: auto_series.Case) -> list[float]:
    levels = np.array([0.8, 0.95])
    found = cl.methods.Auto(period=case.period).predict(case.past, case.futures.shape[1], levels)
    below, above = found.lower - case.futures[..., None], case.futures[..., None] - found.upper
    inside = (below <= 0) & (above <= 0)
    score = interval_score(found.upper - found.lower, below.clip(0) + above.clip(0), levels)
    return [*inside.mean(axis=(0, 1)), *inside[:, [0, -1], 1].mean(axis=0), score[..., 1].mean() / case.scale]


def unseen() -> str:
    """How `auto` does on the series that its constants were not fitted on."""
    sets = auto_series.real(seen=False) | auto_series.synthetic(seen=False)
    with multiprocessing.Pool() as pool:
        rows = {name: [len(each), *np.mean(pool.map(_scores, each, 10), axis=0)] for name, each in sets.items()}
    columns = ["series", "80%", "95%", "95%, first step", "95%, last step", "scaled interval score"]
    return pd.DataFrame(rows, columns).T.astype({"series": int}).round(3).to_string()


def auto() -> str:
    rng, lines = np.random.default_rng(0), []
    hours = np.arange(8760)
    year = 10 * np.sin(hours * np.pi / 12) - 5 * (hours % 168 >= 120) + rng.normal(size=hours.size).cumsum() / 5
    for name, many, period, horizon, target in (
        ("monthly", _monthly()[1], 12, 18, 50),
        ("hourly", [year] * 5, 24, 48, 1000),
    ):
        (method := cl.methods.Auto(period=period)).predict(many[0], horizon)
        began = time.perf_counter()
        for series in many:
            method.predict(series, horizon)
        lines.append(f"auto, {name}: {1000 * (time.perf_counter() - began) / len(many):.0f} ms. Target: {target}.")
    return "\n".join(lines)
