"""The kernel methods beside their peers, and the memory of a historical matrix."""

import tracemalloc
import warnings

import numpy as np

import coverlab as cl
from benchmarks.timing import race
from coverlab_workers.data.history import History
from tests import twins


def specification() -> str:
    series = cl.processes.Arima(ar=-0.9).simulate(100, 1, np.random.default_rng(1))[0]
    test = cl.inference.SpecificationTest(resamples=200, constant=False)
    bandwidth = test.run(series).details["bandwidth"] * series[:-1].std()

    def ours() -> tuple[float | None, float | None]:
        found = test.run(series, seed=1)
        return found.statistic, found.p_value

    def theirs() -> tuple[float, float]:
        return twins.specification_test(series, bandwidth, 200, False, np.random.default_rng(1))

    np.testing.assert_allclose(ours(), theirs(), rtol=1e-5)
    return (
        f"The specification test, beside quadrature that is given our bandwidth: {race(ours, theirs, 5)}. Target: 200."
    )


def kernel() -> str:
    from statsmodels.nonparametric.kernel_regression import KernelReg

    series = cl.processes.SmoothAr(below=-0.7, above=0.5).simulate(502, 1, np.random.default_rng(1))[0]
    lines = []
    for lags in (1, 2):
        method = cl.methods.NadarayaWatson(lags=lags, size=500)
        x = np.column_stack([series[2 - lag : -lag] for lag in range(1, lags + 1)])

        def ours(method: cl.methods.NadarayaWatson = method) -> float:
            return method.predict(series).point.item()

        def theirs(x: np.ndarray = x, lags: int = lags) -> float:
            with warnings.catch_warnings(action="ignore"):
                return KernelReg(series[2:], x, "c" * lags, "lc", "cv_ls").fit([series[: -lags - 1 : -1]])[0].item()

        # With two lags the peer has a bandwidth for each, and we have one with the cases' covariance.
        assert abs(ours() - theirs()) < (0.01 if lags == 1 else 0.3)
        lines.append(f"A kernel interval, {lags} lags, beside KernelReg's mean: {race(ours, theirs, 3)}. Target: 50.")
    return "\n".join(lines)


def matrix() -> str:
    series = cl.processes.Episodes().simulate(1_000_000, 1, np.random.default_rng(1))[0]
    # Nothing reaches the top stratum, so the whole past is walked.
    method, peaks = cl.methods.NadarayaWatson(memory="level", edges=[20, 100, 1e9]), []
    method.warm_up()
    for n in (10_000, 100_000, 1_000_000):
        tracemalloc.start()
        method.run(History(series[:n]), 1, np.array([0.95]), np.random.default_rng(1))
        peaks.append(f"{tracemalloc.get_traced_memory()[1] / 1e6:.2f} MB after {n:,} steps")
        tracemalloc.stop()
    return f"The peak memory of a forecast from a historical matrix, beyond the series: {'; '.join(peaks)}."
