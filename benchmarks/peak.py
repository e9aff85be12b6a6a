"""The kernels that take most of a sieve study's time, against what this core can do.

A multiplication and an addition count as one operation each. The peak is that of fused ones in registers.
"""

from collections.abc import Callable

import numba
import numpy as np

from benchmarks.timing import seconds, spread
from coverlab_workers.arrays import Floats
from coverlab_workers.kernels.autoregression import aligned, least_squares
from coverlab_workers.kernels.filters import autoregress
from coverlab_workers.kernels.resampling import resample
from coverlab_workers.kernels.vectors import fused, of_width, total

_WIDTH, _STEPS = 16, 100_000
_load, _ = of_width(_WIDTH)


@numba.njit
def _chains(start: Floats, factor: float) -> float:
    a, b, c = _load(start, 0, 0), _load(start, 1, 0), _load(start, 2, 0)
    for _ in range(_STEPS):
        a, b, c = fused(a, factor, factor), fused(b, factor, factor), fused(c, factor, factor)
    return total(a + b + c)


def _share(job: Callable[[], object], operations: float) -> str:
    start = np.random.default_rng(0).normal(size=(3, _WIDTH))
    sides = {job: operations, lambda: _chains(start, 0.5): 2 * 3 * _WIDTH * _STEPS}
    rates = np.array(
        [[count / min(seconds(side) for _ in range(5)) for side, count in sides.items()] for _ in range(30)]
    )
    own, most = np.median(rates, axis=0) / 1e9
    share = spread(100 * np.divide(*rates.T))
    return f"{operations:,.0f} operations at {own:.1f} billion a second: {share}% of {most:.0f}"


def _tile(rows: int, lanes: int) -> Floats:
    """Laid out as a sieve's resamples are."""
    return np.random.default_rng(1).standard_normal(out=aligned(rows * lanes)).reshape(rows, lanes)


def _refits(n: int, p: int, seasonal_p: int, pad: int, rounds: int) -> str:
    """With no tolerance, so that the rounds are known."""
    x, found = _tile(n, lanes := 128), np.zeros((p + seasonal_p + 2, lanes))
    orders, rows = np.array([[p], [seasonal_p]], float), n + 2 * pad
    each = 0.0
    for order, stride, other, other_stride in [(p, 1, seasonal_p, 12), (seasonal_p, 12, p, 1)][: 1 + bool(seasonal_p)]:
        whiten = 2 * other * (rows - other * other_stride) * bool(seasonal_p)
        products = 2 * (order + 1) * (rows - p - 12 * seasonal_p) + 2 * order * (order + 1) * stride
        each += whiten + products + order**3 / 3 + 3 * order**2
    return _share(
        lambda: least_squares(x, True, pad, 12, orders, p, 0.0, rounds, found, 0), lanes * (2 * n + rounds * each)
    )


def peak() -> str:
    values, tile = np.random.default_rng(1).normal(size=96), _tile(125, 256)
    lines = {
        "Least squares, n = 233, orders 8 and 3, three rounds": _refits(233, 8, 3, 0, 3),
        "Yule-Walker, n = 100, order 4": _refits(100, 4, 0, 4, 1),
        "Building series of order 4": _share(lambda: autoregress(tile, np.full(4, 0.1), 1, 0), 8 * tile.size),
        # 9 for a word of SplitMix64, 7 to make two indices of it, and a look-up for each.
        "Drawing, in integer operations": _share(
            lambda: resample(values, np.uint64(1), 0, tile.ravel()), 9 * tile.size
        ),
    }
    return "\n".join(f"{name}: {said}." for name, said in lines.items())
