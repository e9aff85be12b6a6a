"""Noticing that a series ends in fast growth or decay, as an epidemic does. The models expect either to slow down."""

import math
from dataclasses import dataclass

import numpy as np

from coverlab_workers.arrays import Floats

# The end is judged in windows of these many values, or weeks of a daily series.
_WINDOWS = (5, 8, 12, 20)
# In a window it must double or halve, along a curve that explains this share of the variance of its logarithms.
_FACTOR, _STEADY = 2.0, 0.9
# The change must be this many standard deviations of a random walk with the noise of the latest values.
_FAR, _LATEST = 1.25, 24
# It is seasonal if, in each of this many earlier cycles, no value differed by more than this share of the change.
_CYCLES, _ALIKE = 3, 0.65


@dataclass(frozen=True)
class Growth:
    """A curve through the last `steps` of a series, which is multiplied by `factor` there, and ends at `level`."""

    steps: int
    factor: float
    level: float

    def continued(self, ahead: Floats) -> Floats:
        """Give its values that many steps ahead, if it keeps its pace."""
        return self.level * np.exp(np.minimum(math.log(self.factor) * ahead / self.steps, 50))


def at_end(series: Floats, periods: tuple[int, ...]) -> Growth | None:
    """Find steady, fast change at the end of a series with no gaps, unless a cycle of those periods explains it."""
    # Days are judged one by one, and then by the week, which hides their own pattern.
    for length in (1, 7) if 7 in periods else (1,):
        count = min(series.size // length, _LATEST)
        means = _means(series, count, length)
        for window in (size for size in _WINDOWS if size + 3 <= count and means.min() >= 0):
            change = _fast_change(means, window)
            cycles = (period for period in periods if period > length)
            if change and not any(_is_seasonal(series, window, length, period, change) for period in cycles):
                steps = length * (window - 1)
                # A week's mean belongs to its middle.
                return Growth(
                    steps, means[-1] / means[-window], means[-1] * math.exp(change * (length - 1) / 2 / steps)
                )
    return None


def _means(series: Floats, count: int, length: int) -> Floats:
    """Average its last `count` blocks of that length."""
    return series[series.size - count * length :].reshape(count, length).mean(axis=1)


def _fast_change(values: Floats, window: int) -> float | None:
    """Give the change in the logarithm over the last window, if it is large, steady and still going on."""
    if values[-window:].min() <= 0:
        return None
    logs = np.log(values[values > 0])
    change = logs[-1] - logs[-window]
    if abs(change) < math.log(_FACTOR):
        return None
    path = (logs[-window:] - logs[-window]) / change
    is_going_on = path[:-1].max() < 1 and path[window // 2] < 0.7
    is_steady = np.diff(path).max() < 0.6 and np.corrcoef(path, np.arange(window))[0, 1] ** 2 > _STEADY
    noise = np.abs(np.diff(logs, 2)).mean() / 1.13
    return change if is_going_on and is_steady and abs(change) > _FAR * noise * math.sqrt(window - 1) else None


def _is_seasonal(series: Floats, window: int, length: int, period: int, change: float) -> bool:
    """Tell whether the window had about the same values in each of the last cycles."""
    latest = _means(series, window, length)
    ends = range(series.size - period, window * length - 1, -period)[:_CYCLES]
    earlier = np.array([_means(series[:end], window, length) for end in ends])
    return bool(ends) and bool(np.abs(earlier - latest).max() < _ALIKE * np.ptp(latest))


def warning(growth: Growth, ahead: Floats, lower: Floats, upper: Floats) -> str | None:
    """Say so if the series would leave its limits, by keeping its pace. They are for those steps `ahead`."""
    path, is_rising = growth.continued(ahead), growth.factor > 1
    outside = path > upper if is_rising else path < lower
    if not outside.any():
        return None
    step = int(outside.argmax()) + 1
    if is_rising:
        change, side = f"growing fast: it rose {growth.factor:.1f}-fold", "upper"
    else:
        change, side = f"falling fast: it lost {1 - growth.factor:.0%}", "lower"
    return (
        f"The series is {change} in the last {growth.steps} steps. At that pace it passes the {side} limit at step "
        f"{step}. The models expect it to slow down, so do not trust the {side} limits."
    )
