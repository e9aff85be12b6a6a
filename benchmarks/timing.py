"""Ratios within one run. The sides take turns, so that a busy machine slows them alike."""

import time
from collections.abc import Callable, Sequence

import numpy as np


def seconds(function: Callable[[], object]) -> float:
    began = time.perf_counter()
    function()
    return time.perf_counter() - began


def spread(values: Sequence[float] | np.ndarray) -> str:
    """The median, with the first and last deciles; or with the range, of under ten."""
    low, middle, high = np.percentile(values, [10, 50, 90] if len(values) >= 10 else [0, 50, 100])
    digits = 0 if middle >= 30 else 1 if middle >= 3 else 2
    return f"{middle:,.{digits}f} ({low:,.{digits}f} to {high:,.{digits}f})"


def race(ours: Callable[[], object], theirs: Callable[[], object], rounds: int, share: int = 1) -> str:
    """Ours does the job `share` times. In a round each side has the best of three tries, or of two if it is slow."""

    def best(side: Callable[[], object]) -> float:
        first = seconds(side)
        return min(first, *(seconds(side) for _ in range(1 if first > 1 else 2)))

    times = np.array([[best(ours) / share, best(theirs)] for _ in range(rounds)])
    ours_ms, theirs_ms = 1000 * np.median(times, axis=0)
    return f"{spread(times[:, 1] / times[:, 0])} times as fast: {ours_ms:.3g} ms against {theirs_ms:,.1f} ms"
