"""The times that a cube lacks, for each of its variables or hours."""

import numpy as np

from coverlab.catalogue.studies import Record
from coverlab_workers.arrays import Bools
from coverlab_workers.isccp.names import ALL_HOURS
from coverlab_workers.storage.cubes import GRID, Cube

_ALL = "all hours"


def missing_times(cube: Cube, files: list[Record]) -> dict[str, Bools]:
    """Flag the times that no file has: for each variable, or for each hour if the files are ISCCP's."""
    if cube.about["product"] != GRID:
        hours = [_ALL if hour == ALL_HOURS else f"{hour:02} UTC" for hour in cube.hours]
        return dict(zip(hours, ~cube.ingested, strict=True))
    missing = {name: np.ones(cube.times.length, bool) for name in cube.about["variables"]}
    for file in files:
        for name, held in file["contents"].items():
            missing[name][held.get("positions", [])] = False
    return missing


def count(missing: dict[str, Bools]) -> int:
    """Count the times at which a study misses any variable or hour. It takes ISCCP's files of all hours, if any."""
    used = [missing[_ALL]] if _ALL in missing else list(missing.values())
    return int(np.any(used, axis=0).sum())


def spans(cube: Cube, is_missing: Bools) -> list[str]:
    """Name each run of missing times."""
    positions = np.flatnonzero(is_missing)
    runs = np.split(positions, np.flatnonzero(np.diff(positions) > 1) + 1)
    return [" to ".join(dict.fromkeys(cube.times.label(int(end)) for end in run[[0, -1]])) for run in runs if run.size]
