"""The generator and the methods of an experiment. They may import whatever is installed."""

import numpy as np

import coverlab as cl


def gamma(rng: np.random.Generator, n: int, shape: float) -> np.ndarray:
    """A skewed sample with mean 1. The data may be any object. Take all random numbers from `rng`."""
    return rng.gamma(shape, 1 / shape, size=n)


def student(data: np.ndarray, n: int) -> dict[str, cl.Estimate]:
    """A method takes the data first, and then any factors that it needs. `se` and `df` give Student's limits."""
    return {"mean": cl.Estimate(data.mean(), se=data.std(ddof=1) / np.sqrt(n), df=n - 1)}


def bootstrap(data: np.ndarray, rng: np.random.Generator, levels: np.ndarray, resamples: int) -> dict[str, cl.Estimate]:
    """The percentile interval. A method that names `rng` or `levels` is passed them, and may give its own limits."""
    means = rng.choice(data, size=(resamples, data.size)).mean(axis=1)
    lower, upper = np.quantile(means, [(1 - levels) / 2, (1 + levels) / 2], method="weibull")
    return {"mean": cl.Estimate(data.mean(), se=means.std(ddof=1), lower=lower, upper=upper)}
