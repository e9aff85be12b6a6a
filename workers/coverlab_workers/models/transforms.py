"""Changes of scale: standard units, and the Box-Cox family, in which power 0 is the logarithm."""

import numpy as np

from coverlab_workers.arrays import Floats
from coverlab_workers.errors import SeriesError


def divisors(deviations: Floats, x: Floats) -> Floats:
    """What standardises each column of `x`: its standard deviation, or infinity if it varies by rounding alone."""
    return np.where(deviations > 1e-13 * np.abs(x).max(axis=0), deviations, np.inf)


def box_cox(series: Floats, power: float) -> Floats:
    require_positive(series)
    return np.log(series) if power == 0 else np.expm1(power * np.log(series)) / power


def undo_box_cox(values: Floats, power: float) -> Floats:
    """Back to the original scale. Past the end of the transform's range lies 0, or infinity if power < 0."""
    with np.errstate(divide="ignore", over="ignore"):
        return np.exp(values if power == 0 else np.log1p(np.maximum(power * values, -1.0)) / power)


def choose_power(series: Floats, period: int) -> float:
    """The power in [0, 1] that makes the spread most alike from cycle to cycle (Guerrero 1993).

    Negative powers are left out because they can put an upper limit at infinity.
    """
    require_positive(series)
    width = max(period, 2)
    cycles = series[series.size % width :].reshape(-1, width)
    cycles = cycles[~np.isnan(cycles).any(axis=1)]
    if len(cycles) < 2:
        raise SeriesError(
            f"the series is too short to choose a Box-Cox power: it has {series.size} values and needs "
            f"two whole cycles of {width}. Give `power`, or more data"
        )
    spread = cycles.std(axis=1, ddof=1)
    if not spread.any():
        return 1.0
    powers = np.arange(101) / 100
    ratios = spread / cycles.mean(axis=1) ** (1 - powers[:, None])
    return float(powers[np.argmin(ratios.std(axis=1) / ratios.mean(axis=1))])


def require_positive(series: Floats) -> None:
    if (series <= 0).any():
        bad = np.flatnonzero(series <= 0)
        raise SeriesError(
            f"a log or Box-Cox transform needs positive values, but {bad.size} of {series.size} are not "
            f"(value {bad[0] + 1} is {series[bad[0]]:g}). Drop the transform, or shift the series"
        )
