"""What coverlab adds to the cost of users' own code."""

import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import coverlab as cl
from benchmarks.engine import run_python
from benchmarks.timing import seconds, spread

_N, _FEW = 100, 2000
_COSTLY = """
import numpy as np

def generate(rng):
    return np.sort(rng.normal(size=60_000))[::3].copy()

def trimmed(data, share):
    return float(np.sort(np.sin(data) + share)[100:-100].mean())
"""
_OURS = """
import sys, coverlab as cl, costly

if __name__ == "__main__":
    methods = cl.vary(costly.trimmed, share=[0.1, 0.2, 0.3])
    study = cl.Experiment(name="e", generate=costly.generate, methods=methods, replicates=int(sys.argv[1]))
    with cl.Client(sys.argv[2], workers=2) as client:
        print(client.submit(study).wait().summary()["estimate"][0])
"""
_JOBLIB = """
import sys, joblib, numpy as np, costly

def block(seed, count):
    rng = np.random.default_rng(seed)
    draws = (costly.generate(rng) for _ in range(count))
    return [[costly.trimmed(data, share) for share in (0.1, 0.2, 0.3)] for data in draws]

parts = joblib.Parallel(2)(joblib.delayed(block)(seed, int(sys.argv[1]) // 40) for seed in range(40))
print(np.concatenate(parts).mean(axis=0)[0])
"""
_MANY = """
import sys, coverlab as cl

if __name__ == "__main__":
    generate, methods = lambda rng: rng.normal(), lambda x: cl.Estimate(x, se=1.0)
    study = cl.Experiment(name="e", generate=generate, methods=methods, truth=0, replicates=int(sys.argv[1]))
    with cl.Client(sys.argv[2], workers=2) as client:
        client.submit(study).wait()
"""


def _generate(rng: np.random.Generator) -> Any:
    return rng.normal(size=_N)


def _estimate(data: Any) -> tuple[float, float]:
    return data.mean(), data.std(ddof=1) / _N**0.5


def _method(data: Any) -> cl.Estimate:
    mean, se = _estimate(data)
    return cl.Estimate(mean, se=se)


def _process(n: int, horizon: int, rng: np.random.Generator) -> tuple[Any, Any]:
    return _generate(rng), lambda count, rng: rng.normal(size=(count, horizon))


def _limits(series: Any, levels: Any, rng: np.random.Generator) -> tuple[float, float, float]:
    mean, se = _estimate(series)
    return mean, mean - 1.96 * se, mean + 1.96 * se


def _interval(series: Any, horizon: int, levels: Any, rng: np.random.Generator) -> tuple[float, float]:
    mean, se = _estimate(series)
    return mean - 19.6 * se, mean + 19.6 * se


def _loop(count: int) -> list[tuple[float, float]]:
    rng = np.random.default_rng(0)
    return [_estimate(_generate(rng)) for _ in range(count)]


def cheap() -> str:
    """The cost of one more replicate, on one worker: a long run less a short one, each with a new seed."""
    simulated: dict[str, Any] = {"name": "e", "processes": _process, "n": _N}
    estimator = cl.inference.Python(function=_limits, truth=0)
    studies: dict[str, tuple[float, int, Callable[..., Any]]] = {
        "An experiment": (
            2.5,
            400_000,
            lambda **x: cl.Experiment(name="e", generate=_generate, methods=_method, truth=0, **x),
        ),
        "An inference study": (12, 50_000, lambda **x: cl.InferenceStudy(methods=estimator, **simulated, **x)),
        "A coverage study": (12, 50_000, lambda **x: cl.CoverageStudy(methods=_interval, futures=1, **simulated, **x)),
    }
    lines = ["One more replicate, beside a plain loop."]
    with tempfile.TemporaryDirectory() as home, cl.Client(home, workers=1) as client:

        def run(study: Any) -> float:
            began = time.perf_counter()
            assert client.submit(study).wait().failures().empty
            return time.perf_counter() - began

        for name, (target, more, make) in studies.items():
            run(make(replicates=10))
            turns = []
            for seed in (1, 2, 3):
                extra = run(make(replicates=_FEW + more, seed=seed)) - run(make(replicates=_FEW, seed=10 + seed))
                turns.append((extra / more, seconds(lambda: _loop(200_000)) / 200_000))
            ours, loop = 1e6 * np.transpose(turns)
            lines.append(
                f"{name}: {spread(ours / loop)} times, or {np.median(ours):.0f} µs against {np.median(loop):.0f}. "
                f"Target: {target}."
            )
    return "\n  ".join(lines)


def shared() -> str:
    with tempfile.TemporaryDirectory() as folder:
        for name, text in {"costly.py": _COSTLY, "ours.py": _OURS, "theirs.py": _JOBLIB}.items():
            Path(folder, name).write_text(text)
        least, more = (run_python(folder, "theirs.py", str(count)).seconds for count in (40, 8040))
        count, turns = str(round(200 * (60 - least) / (more - least)) * 40), []
        for turn in range(3):
            ours, theirs = run_python(folder, "ours.py", count, f"home{turn}"), run_python(folder, "theirs.py", count)
            assert abs(float(ours.output) - float(theirs.output)) < 1e-3
            turns.append((ours.seconds, theirs.seconds))
    a, b = np.transpose(turns)
    return f"Three methods on one generator take {np.median(a):.0f} s: {spread(a / b)} times joblib's. Target: 1.15."


def draws() -> str:
    def costly(n: int, horizon: int, rng: np.random.Generator) -> Any:
        pool = np.sort(rng.normal(size=500_000))
        return rng.choice(pool, n), lambda count, rng: rng.choice(pool, (count, horizon))

    def run(methods: int, seed: int) -> float:
        cheap = [cl.methods.Sieve(order=order, refit=False, label=f"order {order}") for order in range(methods)]
        study = cl.CoverageStudy(name=f"{methods}-{seed}", processes=[costly], methods=cheap, n=50, seed=seed)
        return seconds(lambda: client.submit(study).wait())

    with tempfile.TemporaryDirectory() as home, cl.Client(home, workers=2) as client:
        run(5, 0)
        ratios = [run(5, seed) / run(1, 10 + seed) for seed in range(1, 4)]
    return f"Five cheap methods on a costly process take {spread(ratios)} times as long as one."


def memory() -> str:
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "many.py").write_text(_MANY)
        few, many = (run_python(folder, "many.py", str(count), f"home{count}") for count in (10**6, 10**7))
    return (
        f"Ten million replicates take {many.megabytes / few.megabytes:.2f} times the memory of one million "
        f"({many.megabytes:.0f} MB), and {many.seconds:.0f} s."
    )
