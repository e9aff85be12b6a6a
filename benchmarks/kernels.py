"""One thread, through the public interface, beside a peer that is checked to give the same answer."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np

import coverlab as cl
from coverlab_workers.arrays import Floats, Ints
from tests import twins


def race(ours: Callable[[], object], theirs: Callable[[], object], rounds: int, share: int = 1) -> str:
    """The two take turns, so that a busy machine slows both alike. Ours does the job `share` times."""

    def seconds(function: Callable[[], object]) -> float:
        began = time.perf_counter()
        function()
        return time.perf_counter() - began

    times = np.array([[min(seconds(side) for _ in range(3)) for side in (ours, theirs)] for _ in range(rounds)])
    times[:, 0] /= share
    low, middle, high = np.percentile(times[:, 1] / times[:, 0], [10, 50, 90])
    ours_ms, theirs_ms = 1000 * np.median(times, axis=0)
    return f"{middle:.1f} times as fast (deciles {low:.1f} to {high:.1f}; {ours_ms:.3g} ms against {theirs_ms:.1f} ms)"


def sieve() -> str:
    rng = np.random.default_rng(1)
    series = cl.processes.Arima(ar=[0.75, -0.5]).simulate(100, 1, rng)[0]
    method = cl.methods.Sieve(order=4, resamples=1000)

    def indices(rows: int, columns: int, size: int) -> Ints:
        return rng.integers(size, size=(rows, columns))

    def ours() -> list[object]:
        found = method.predict(series, 3, 0.95, seed=rng)
        return [found.lower[:, 0], found.upper[:, 0]]

    def theirs() -> object:
        return twins.sieve(series, 4, 3, 0.95, 1000, indices)

    a, b = (np.array([side() for _ in range(100)]) for side in (ours, theirs))
    assert (np.abs(a.mean(0) - b.mean(0)) < 4 * np.sqrt((a.var(0) + b.var(0)) / 100)).all()
    return f"Sieve, n = 100, p = 4, 1,000 refits, beside vectorised NumPy: {race(ours, theirs, 100)}. Target: 5."


def airline() -> str:
    from statsforecast.models import ARIMA
    from statsmodels.tsa.statespace.sarimax import SARIMAX

    process = cl.processes.Arima(ma=[-0.66], seasonal_ma=[-0.93], d=1, seasonal_d=1, period=12)
    many = [process.simulate(246, 1, np.random.default_rng(seed))[0] for seed in range(5)]
    orders = {"order": (0, 1, 1), "seasonal_order": (0, 1, 1)}
    method = cl.methods.BoxJenkins(**orders, period=12)

    def ours() -> list[dict[str, float]]:
        return [method.fit(series).coefficients for series in many]

    def theirs() -> list[dict[str, float]]:
        return [ARIMA(**orders, season_length=12).fit(series).model_["coef"] for series in many]

    # A third party judges the estimates: ours must be at least as likely as the peer's.
    for series, *estimates in zip(many, ours(), theirs(), strict=True):
        w = np.diff(series[12:] - series[:-12])
        judge = SARIMAX(w, order=(0, 0, 1), seasonal_order=(0, 0, 1, 12), concentrate_scale=True)
        a, b = (judge.loglike(np.array([each["ma1"], each["sma1"]])) for each in estimates)
        assert a >= b - 1e-4
    return f"Five exact airline fits, n = 246, beside statsforecast: {race(ours, theirs, 5)}. Target: 20."


def local() -> str:
    """The peer is given the same limits, by transforming the curves' ends, and starts from constant curves too."""
    processes = [
        cl.processes.Lsar(phi=[-0.4, 0.8], sigma=[0.5, 0.5]),
        cl.processes.Lsfn(d=[0.2, 0.25], sigma=[0.5, 0.5]),
    ]
    return "\n".join(line for process in processes for line in _local(process))


def _local(process: cl.processes.Lsar | cl.processes.Lsfn) -> list[str]:
    model, largest = process.type, {"lsar": 0.99, "lsfn": 0.49}[process.type]
    many = [process.simulate(128, 15, np.random.default_rng(seed))[0] for seed in range(5)]
    ends = np.kron(np.eye(2), [[1, 0], [-1, 1]])

    class Peer(twins.LocalStateSpace):
        def transform_params(self, free: Floats) -> Floats:
            return ends @ np.append(largest * np.sin(free[:2]), np.exp(free[2:]))

    def theirs(**options: bool) -> list[Any]:
        starts = [np.log([1, 1, series.std(), series.std()]) for series in many]
        peers = (Peer(series, model, 15) for series in many)
        return [
            peer.fit(start, transformed=False, disp=False, **options) for peer, start in zip(peers, starts, strict=True)
        ]

    def fits() -> list[Any]:
        return [cl.methods.StateSpace(model=model).fit(series, 15) for series in many]

    def refits(refit: str) -> Callable[[], object]:
        method = cl.methods.StateSpaceBootstrap(model=model, refit=refit)
        return lambda: [method.predict(series, 15) for series in many]

    for ours, peer in zip(fits(), theirs(), strict=True):
        assert -1e-6 < ours.loglik - peer.llf < 1e-2
    name = f"Five {model} series, n = 128, beside statsmodels"
    return [
        f"{name}, an exact fit: {race(fits, theirs, 3)}. Target: 300.",
        f"  Beside its search alone, with no smoothing or errors: {race(fits, lambda: theirs(return_params=True), 3)}.",
        f"  A default refit, its path included: {race(refits('conditional'), theirs, 3, 1000)}. Target: 3,000.",
        f"  An exact refit, likewise: {race(refits('exact'), theirs, 3, 1000)}.",
    ]
