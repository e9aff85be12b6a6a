"""Statistics of each cell over time."""

import re
from typing import Annotated

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field

from coverlab_workers.arrays import Floats
from coverlab_workers.data.fields import ratio
from coverlab_workers.errors import InputError
from coverlab_workers.spec import as_tuple, distinct
from coverlab_workers.steps.base import CellStep, Step, Tile
from coverlab_workers.steps.variables import Variable

_PERCENTS = {"min": 0.0, "median": 50.0, "max": 100.0}


def _check_name(name: str) -> str:
    if name not in ("mean", "sd", *_PERCENTS) and not re.fullmatch(r"p(100|[0-9]{1,2}(\.[0-9]{1,6})?)", name):
        raise InputError(
            f"{name!r:.60} is not known. The choices are: mean, sd, min, median, max, and percentiles from p0 to p100, "
            "such as p95 or p2.5."
        )
    return name


Names = Annotated[
    tuple[Annotated[str, AfterValidator(_check_name)], ...],
    Field(min_length=1, max_length=200),
    BeforeValidator(as_tuple),
    AfterValidator(distinct),
]


class Statistics(CellStep):
    """A map of each statistic over time, from the values that are present. All time steps count equally.

    Parameters
    ----------
    of : str or list of str, default ["mean", "sd", "min", "max", "p95"]
        Any of "mean", "sd", "min", "median", "max", and percentiles such as "p2.5". The standard deviation divides by
        the number of values, as in xarray and CDO's timstd. Percentiles are interpolated linearly, as in NumPy.

    Examples
    --------
    >>> import coverlab as cl
    >>> step = cl.steps.Statistics(of=["mean", "sd", "p95"])
    """

    type = "statistics"

    of: Names = ("mean", "sd", "min", "max", "p95")

    def describe(self, given: Variable) -> Variable:
        given.require_times()
        return given.as_measures(self.of)

    def apply(self, tile: Tile) -> Floats:
        ordered = np.sort(np.ascontiguousarray(tile.values), axis=1)  # the gaps go last
        return np.column_stack([_statistic(ordered, name) for name in self.of])

    def for_shares(self) -> Step:
        return Statistics(of=("mean",))


def _statistic(ordered: Floats, name: str) -> Floats:
    """Compute a statistic of each sorted row."""
    if name == "mean":
        return _means(ordered)
    if name == "sd":
        return np.sqrt(_means((ordered - _means(ordered)[:, None]) ** 2))
    return _percentiles(ordered, _PERCENTS[name] if name in _PERCENTS else float(name[1:]))


def _means(values: Floats) -> Floats:
    return ratio(np.nansum(values, axis=1), (~np.isnan(values)).sum(axis=1))


def _percentiles(ordered: Floats, percent: float) -> Floats:
    """Interpolate in each sorted row. `np.nanpercentile` would loop over the rows in Python."""
    rows = np.arange(len(ordered))
    last = np.maximum((~np.isnan(ordered)).sum(axis=1) - 1, 0)
    place = last * percent / 100
    below = ordered[rows, np.floor(place).astype(np.int64)]
    above = ordered[rows, np.ceil(place).astype(np.int64)]
    return below + (above - below) * (place % 1)
