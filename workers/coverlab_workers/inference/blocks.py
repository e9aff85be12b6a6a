"""Resampling blocks of a series, and how long they should be."""

import math

import numpy as np

from coverlab_workers.arrays import Floats, Ints


def block_length(series: Floats, *, stationary: bool) -> float:
    """The best length for the variance of the mean (Politis and White 2004; Patton, Politis and White 2009)."""
    n, centred = series.size, series - series.mean()
    run = max(5, int(math.log10(n)))
    most = min(math.ceil(math.sqrt(n)) + run, n - 1)
    covariances = np.array([centred[lag:] @ centred[: n - lag] for lag in range(most + 1)]) / n
    # The correlations are followed to twice the lag from which a run of them is negligible.
    small = np.abs(covariances / covariances[0]) < 2 * math.sqrt(math.log10(n) / n)
    reach = min(2 * next((lag for lag in range(1, most - run + 1) if small[lag : lag + run].all()), most), most)
    lags = np.arange(1, reach + 1)
    tapered = 2 * np.minimum(1, 2 * (1 - lags / reach)) * covariances[1 : reach + 1]
    long_run = max(abs(covariances[0] + tapered.sum()), 1e-12 * covariances[0])
    best = (2 * n * (lags @ tapered / long_run) ** 2 / (2 if stationary else 4 / 3)) ** (1 / 3)
    return float(min(best, math.ceil(min(3 * math.sqrt(n), n / 3))))


def moving(n: int, length: int, count: int, rng: np.random.Generator) -> Ints:
    """The indices of `count` resamples, a row each (Künsch 1989). Blocks of 1 give the independent bootstrap."""
    starts = rng.integers(n - length + 1, size=(count, -(-n // length), 1))
    return (starts + np.arange(length)).reshape(count, -1)[:, :n]


def stationary(n: int, length: float, count: int, rng: np.random.Generator) -> Ints:
    """Blocks are geometric with that mean, and wrap round (Politis and Romano 1994)."""
    times = np.arange(n)
    begun = np.maximum.accumulate(np.where(rng.random((count, n)) < 1 / length, times, 0), axis=1)
    return (np.take_along_axis(rng.integers(n, size=(count, n)), begun, axis=1) + times - begun) % n


def circular(n: int, length: int, count: int, rng: np.random.Generator) -> Ints:
    """Blocks of a fixed length that wrap round (Politis and Romano 1992)."""
    starts = rng.integers(n, size=(count, -(-n // length), 1))
    return (starts + np.arange(length)).reshape(count, -1)[:, :n] % n


def standard_errors(rows: Floats, lags: int) -> Floats:
    """Of each row's mean: Bartlett's estimate, after an AR(1) is taken out (Andrews and Monahan 1992)."""
    n, centred = rows.shape[1], rows - rows.mean(axis=1, keepdims=True)
    before, after = centred[:, :-1], centred[:, 1:]
    slope = np.clip(np.vecdot(before, after) / (np.vecdot(before, before) + 1e-300), -0.97, 0.97)
    white = after - slope[:, None] * before
    total = np.vecdot(white, white)
    for lag in range(1, lags + 1):
        total += 2 * (1 - lag / (lags + 1)) * np.vecdot(white[:, lag:], white[:, :-lag])
    return np.sqrt(np.maximum(total, 0) / (n * (n - 1))) / (1 - slope)
