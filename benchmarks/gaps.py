"""The error of gap filling on real clouds, by cross-validation, beside that of the monthly climatology."""

import os
from pathlib import Path

import numpy as np

import coverlab as cl
from coverlab_workers.data.kriging import GapFiller
from coverlab_workers.isccp import grids

_FOLDS = 10


def cross_validate(path: Path, variable: str, pattern: str) -> tuple[float, float]:
    """The root mean squared errors of kriging and of the climatology, when each fold is hidden from both in turn.

    Squares that are copies of one equal-area cell count once, or a hidden value would have its twin beside it.
    """
    panel = cl.Data(path=path, variables=variable)._panels()[variable]
    cells, which = grids.originals(panel.cells, grids.D2_STEP)
    whole = panel.values.reshape(len(panel.names), -1)[which]
    rng = np.random.default_rng(1)
    if pattern == "single values":
        folds = rng.integers(_FOLDS, size=whole.shape)
    elif pattern == "whole months":
        folds = np.tile(rng.permutation(whole.shape[1]) % _FOLDS, (len(cells), 1))
    else:
        patches = np.unique(
            np.column_stack([cells.latitudes // 10, cells.longitudes // 10]), axis=0, return_inverse=True
        )[1]
        folds = rng.integers(_FOLDS, size=(patches.max() + 1, whole.shape[1]))[patches.ravel()]
    errors = np.full((2, *whole.shape), np.nan)
    for fold in range(_FOLDS):
        hidden = folds == fold
        seen = np.where(hidden, np.nan, whole)
        filler = GapFiller(seen, cells, 12, 6)
        years = np.ma.masked_invalid(seen.reshape(len(cells), -1, 12))
        climate = np.tile(years.mean(axis=1).filled(np.nan), years.shape[1])
        errors[:, hidden] = (np.array([list(map(filler.series, range(len(cells)))), climate]) - whole)[:, hidden]
    both = errors[:, ~np.isnan(errors).any(axis=0)]
    return tuple(np.sqrt(np.square(both).mean(axis=1)).tolist())


def kriging() -> str:
    if not (folder := os.environ.get("COVERLAB_TEST_DATA")):
        return "Gap filling: skipped. Set COVERLAB_TEST_DATA (see tests/reference/README.md)."
    lines = ["Gap filling on the Data Expo grid. Root mean squared error, in percent of cloud:"]
    for pattern in ("single values", "patches of 10 degrees", "whole months"):
        for variable in ("cloudlow", "cloudmid", "cloudhigh"):
            kriged, usual = cross_validate(Path(folder, "isccp/dataexpo2006_nasa.nc"), variable, pattern)
            lines.append(f"  {pattern}, {variable}: kriging {kriged:.2f}, climatology {usual:.2f}")
    return "\n".join(lines)
