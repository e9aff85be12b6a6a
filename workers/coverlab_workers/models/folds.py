"""Holding cases out in contiguous folds, since a case shares its shocks with its neighbours in time."""

import numpy as np

from coverlab_workers.arrays import Bools, Floats

_FOLDS = 5


def folds(times: Floats, apart: int) -> list[tuple[Bools, Bools]]:
    """For each fold: the cases to fit on, and those to predict. Those within `apart` steps of the fold are neither."""
    apart, found = min(apart, times.size // 10), []
    for part in np.array_split(times, _FOLDS):
        fitted = (times < part[0] - apart) | (times > part[-1] + apart)
        found.append((fitted, (times >= part[0]) & (times <= part[-1])))
    return found
