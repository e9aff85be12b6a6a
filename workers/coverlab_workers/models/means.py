"""The columns of a regression mean: a polynomial trend, seasonal dummies, harmonics and regressors."""

from collections.abc import Mapping, Sequence

import numpy as np

from coverlab_workers.arrays import Bools, Floats
from coverlab_workers.errors import SeriesError

_MOST_VALUES = 50_000_000


def columns(
    length: int, degree: int, cycles: Sequence[float], regressors: Mapping[str, Floats], seasons: int = 1
) -> dict[str, Floats]:
    """For the times t = 1 to `length`. `degree` is -1 for no constant. All `seasons` but the last get a dummy."""
    if (count := degree + seasons + 2 * len(cycles)) * length > _MOST_VALUES:
        raise SeriesError(f"{count:,} terms on {length:,} values are too many. Use a few harmonics, or fewer values")
    times = np.arange(1.0, length + 1)
    found = {{0: "constant", 1: "trend"}.get(power, f"trend^{power}"): times**power for power in range(degree + 1)}
    found |= {f"season{season}": (times % seasons == season) * 1.0 for season in range(1, seasons)}
    for cycle in cycles:
        found[f"cos({cycle:.6g})"] = np.cos(2 * np.pi * times / cycle)
        if cycle != 2:  # where the sine is always zero
            found[f"sin({cycle:.6g})"] = np.sin(2 * np.pi * times / cycle)
    if clash := found.keys() & regressors.keys():
        raise SeriesError(f"a regressor is named {min(clash)!r}, as a term of the mean is. Rename it")
    return {**found, **regressors}


def design(named: Mapping[str, Floats], seen: Bools, length: int) -> Floats:
    """The columns side by side. They must be known wherever the series is, and at every time ahead."""
    if not named:
        return np.empty((length, 0))
    n, needed = seen.size, np.append(seen, np.ones(length - seen.size, bool))
    for name, values in named.items():
        if (lacking := np.flatnonzero(needed & ~np.isfinite(values))).size:
            ahead = lacking[0] >= n
            where = f"the forecast period, from horizon {lacking[0] - n + 1}" if ahead else f"value {lacking[0] + 1}"
            cure = "Give its values that far, or lower the horizon" if ahead else "Fill it, or blank the series there"
            raise SeriesError(f"the regressor {name!r} is missing for {where}. {cure}")
    matrix = np.column_stack(list(named.values()))
    observed = matrix[:n][seen]
    new = np.abs(np.diag(np.linalg.qr(observed, mode="r"))) > 1e-8 * np.linalg.norm(observed, axis=0)
    if not new.all():
        raise SeriesError(
            f"the mean cannot be estimated: where the series is observed, {list(named)[new.argmin()]!r} is zero, or a "
            "sum of the terms before it. Drop it"
        )
    return matrix
