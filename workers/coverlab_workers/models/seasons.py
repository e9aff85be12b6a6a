"""Seasonal indices, and filling gaps with their help."""

import numpy as np

from coverlab_workers.arrays import Floats


def detrend(series: Floats, period: int, multiplicative: bool = False) -> Floats:
    """The series against its centred moving average over one cycle. NaN at either end, and near gaps."""
    weights = np.full(period + 1 - period % 2, 1 / period)
    weights[[0, -1]] /= 2 - period % 2
    trend = np.pad(np.convolve(series, weights, mode="valid"), weights.size // 2, constant_values=np.nan)
    return series / trend if multiplicative else series - trend


def by_season(values: Floats, period: int) -> Floats:
    """A row for each cycle, with NaN to complete the last. The first value is in the first season."""
    return np.append(values, np.full(-values.size % period, np.nan)).reshape(-1, period)


def indices(series: Floats, period: int, multiplicative: bool = False) -> Floats:
    """The mean of each season once detrended, made to average 1 or 0. One that is never seen is average."""
    table, neutral = by_season(detrend(series, period, multiplicative), period), float(multiplicative)
    counts = np.count_nonzero(~np.isnan(table), axis=0)
    means = np.where(counts > 0, np.nansum(table, axis=0) / np.maximum(counts, 1), neutral)
    return means / means.mean() if multiplicative else means - means.mean()


def shrink(values: Floats, period: int, caution: float) -> tuple[Floats, float]:
    """The mean of each season, with each harmonic shrunk by the share of it that chance would explain. NaN is a gap.

    Also the variance that chance leaves in such a mean. A `caution` of 0 takes out just what is expected of chance.
    """
    table = by_season(values, period)
    counts = np.count_nonzero(~np.isnan(table), axis=0)
    means = np.where(counts > 0, np.nansum(table, axis=0) / np.maximum(counts, 1), np.nanmean(values))
    within = np.nansum(np.square(table - means)) / max(counts.sum() - np.count_nonzero(counts), 1)
    chance = max(within * (1 / counts[counts > 0]).sum(), 1e-300)
    waves = np.fft.rfft(means)
    power = np.clip(np.abs(waves[1:]) ** 2, 1e-12 * chance, 1e12 * chance) / chance
    # Short waves are many, and seldom real. But a few odd seasons raise them all a little.
    alone = 1 - (1 + caution + (1 + caution) * np.log(np.arange(1, power.size + 1))) / power
    together = 1 - (1 + (1 + caution) / np.sqrt(power.size)) / power[1:].mean() if power.size > 2 else 0.0
    kept = np.maximum(alone, max(together, 0.0))
    waves[1:] *= kept
    return np.fft.irfft(waves, period), 2 * chance * kept.sum() / period**2


def bridge(series: Floats) -> Floats:
    """Fill the gaps by linear interpolation."""
    seen = np.flatnonzero(~np.isnan(series))
    return np.interp(np.arange(series.size), seen, series[seen])


def shrunk_indices(series: Floats, period: int) -> tuple[Floats, float]:
    """Shrunk seasonal indices, and their variance. A series of under two cycles gets none."""
    if period == 1 or series.size < 2 * period + 4:
        return np.zeros(1), 0.0
    indices, variance = shrink(detrend(series, period), period, caution=0.0)
    return indices - indices.mean(), variance


def fill(series: Floats, period: int) -> Floats:
    """Straight lines across the gaps, with the season on top."""
    gaps = np.isnan(series)
    if not gaps.any():
        return series
    filled = bridge(series)
    for _ in range(3):
        cycle = np.resize(shrunk_indices(filled, period)[0], series.size)
        filled = np.clip(bridge(series - cycle) + cycle, np.nanmin(series), np.nanmax(series))
    return np.where(gaps, filled, series)
