"""A prediction interval of your own. It may import whatever is installed."""

import numpy as np


def my_interval(
    series: np.ndarray, horizon: int, levels: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The last value, plus quantiles of the past changes over as many steps.

    Return the lower and the upper limits, each with a row for each step ahead and a column for each level. Take any
    random numbers from `rng`, so that a rerun gives the same result.
    """
    tails = (1 - levels) / 2
    changes = [series[step:] - series[:-step] for step in range(1, horizon + 1)]
    lower = np.array([np.quantile(each, tails) for each in changes])
    upper = np.array([np.quantile(each, 1 - tails) for each in changes])
    return series[-1] + lower, series[-1] + upper
