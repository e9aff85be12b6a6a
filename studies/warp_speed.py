"""The bootstrap-t interval for a mean, and a quick way to find its coverage."""

from typing import Any

import numpy as np

import coverlab as cl


def exponential(rng: np.random.Generator, n: int) -> np.ndarray:
    """A skewed sample with mean 1."""
    return rng.exponential(size=n)


def _standard_error(data: np.ndarray) -> Any:
    return data.std(ddof=1, axis=-1) / np.sqrt(data.shape[-1])


def _resampled_t(data: np.ndarray, rng: np.random.Generator, resamples: int) -> np.ndarray:
    drawn = rng.choice(data, size=(resamples, data.size))
    return (drawn.mean(axis=1) - data.mean()) / _standard_error(drawn)


def double_loop(data: np.ndarray, rng: np.random.Generator, levels: np.ndarray) -> cl.Estimate:
    """The interval itself, from 399 resamples."""
    low, high = np.quantile(_resampled_t(data, rng, 399), [(1 - levels) / 2, (1 + levels) / 2], method="weibull")
    se = _standard_error(data)
    return cl.Estimate(data.mean(), lower=data.mean() - high * se, upper=data.mean() - low * se)


def one_resample(data: np.ndarray, rng: np.random.Generator) -> dict[str, Any]:
    """The mean with its standard error, and the t statistic of a single resample."""
    return {"value": cl.Estimate(data.mean(), se=_standard_error(data)), "resampled_t": _resampled_t(data, rng, 1)}


def coverage(rows: Any) -> float:
    """The share of t statistics that lie within the quantiles of all the replicates' resampled ones."""
    level = rows.level.iloc[0]
    low, high = rows.resampled_t.quantile([(1 - level) / 2, (1 + level) / 2])
    return ((rows.estimate - rows.truth) / rows.se).between(low, high).mean()
