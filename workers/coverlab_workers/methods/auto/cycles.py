"""Finding the cycles of a series, beyond the seasonal indices of a period that it is known to have."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from coverlab_workers.arrays import Floats

YEAR = 365.25
# The steps in a year, a week or a day, at the usual frequencies.
USUAL = (4, 5, 7, 12, 24, 48, YEAR / 7, 168, 360, YEAR)


@dataclass(frozen=True)
class Cycle:
    """`pattern` spans whole cycles, and ends where the series does.

    `chance` is the probability that noise alone would show as clear a cycle. `cost` is the share of the noise's
    variance that the pattern has taken for its own.
    """

    length: float
    pattern: Floats
    chance: float
    cost: float

    def over(self, n: int, horizon: int) -> Floats:
        return self.pattern[np.arange(-n, horizon) % self.pattern.size]


def longer_than(period: int) -> tuple[float, ...]:
    """The cycles that the calendar may add: a year to a week of days, and a working or whole week to a day."""
    if period in (5, 6, 7):
        return (YEAR * period / 7,)
    return () if period in (1, 4, 12, 52) or period > 1440 else (5 * period, 6 * period, 7 * period)


def clearest(series: Floats, lengths: Sequence[float], chance: float, inner: int = 1) -> Cycle | None:
    """Of the cycles that are less likely than that to be noise. The harmonics of the period `inner` are left alone."""
    fitted = [fit(series, length, inner) for length in lengths if series.size >= round(2 * length)]
    return min((each for each in fitted if each.chance < chance), key=lambda each: each.chance, default=None)


def fit(series: Floats, length: float, inner: int = 1) -> Cycle:
    """Over k cycles, every k-th Fourier frequency is a harmonic. Those between show the noise that is near it."""
    from scipy.special import gammaincc

    cycles, width = int((series.size + 0.5) / length), round(length)
    n = min(round(cycles * length), series.size)
    values = series[-n:]
    slope = (values[-width:].mean() - values[:width].mean()) / (n - width)
    waves = np.fft.rfft(values - slope * np.arange(n))
    waves[0], frequencies = 0, np.arange(waves.size)
    is_noise = frequencies % cycles > 0
    harmonics = frequencies[cycles::cycles]
    if inner > 1 and length % inner == 0:
        harmonics = harmonics[harmonics * inner % n > 0]

    # Dividing by the spectrum of an autoregression makes the noise nearly level.
    cosines, power = np.cos(2 * np.pi * frequencies / n), np.abs(waves) ** 2
    power += 1e-20 * power.mean() + 1e-300
    ar = min(power[is_noise] @ cosines[is_noise] / power[is_noise].sum() + 2 / is_noise.sum(), 1.0)
    # Noise that is much slower than the cycle is left out, as the models will follow it.
    noise = power[is_noise & (2 * frequencies >= cycles)].sum()
    flattening = 1 - 2 * max(ar, 0) * cosines + max(ar, 0) ** 2
    power *= flattening
    reach = np.maximum(max(cycles, 12), harmonics // 8)
    first, last = np.maximum(harmonics - reach, 0), np.minimum(harmonics + reach + 1, waves.size)
    totals, counts = (np.append(0, np.cumsum(each)) for each in (power * is_noise, is_noise))
    counts = counts[last] - counts[first]
    ratios = power[harmonics] * counts / np.maximum(totals[last] - totals[first], 1e-300)

    # Under chance each of these is a standard exponential. The cycle may lie in the first few harmonics, or in all.
    surprises = counts * np.log1p(ratios / counts)
    ranks = np.arange(1, ratios.size + 1)
    # A ratio shares its noise with its neighbours, so their sum varies more than that of independent ones.
    shared = 1 + np.minimum(ranks, counts / (cycles - 1)) / counts
    chances = gammaincc(ranks / shared, surprises.cumsum() / shared) * (1 + math.log(ratios.size))
    # So that cycles too clear for floating point can still be ranked.
    chance = max(float(chances.min()), 1e-300 / surprises.sum().clip(1))

    alone = 1 - (1 + np.log(ranks)) / ratios
    capped = np.minimum(ratios[1:], 10)
    together = 1 - (1 + 2 / math.sqrt(ratios.size)) / capped.mean() if ratios.size > 2 else 0.0
    kept = np.zeros(waves.size)
    kept[harmonics] = np.maximum(alone, max(together, 0.0))
    cost = min((kept[harmonics] * power[harmonics] / ratios / flattening[harmonics]).sum() / noise, 1 / (cycles + 1))
    return Cycle(length, np.fft.irfft(waves * kept, n), chance, cost)
