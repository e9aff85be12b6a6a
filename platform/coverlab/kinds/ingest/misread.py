"""Finding the files of a cube that an earlier release read otherwise than this one does.

A file's row says which reader ingested it. The header of one that has an older reader is read again, and compared.
"""

import warnings
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from coverlab.catalogue.studies import Record
from coverlab.readers import grid, grid_files
from coverlab.readers.request import Request, TableOptions
from coverlab_workers.arrays import Floats
from coverlab_workers.data.stamps import stamp
from coverlab_workers.data.timeaxis import to_seconds
from coverlab_workers.errors import InputError, Note, listed, note
from coverlab_workers.storage.cubes import GRID, Cube


@dataclass
class Findings:
    """The paths of a cube's older files that were `misread`, with how; that are `sound`; and that are `gone`."""

    misread: dict[str, str] = field(default_factory=dict)
    sound: set[str] = field(default_factory=set)
    gone: set[str] = field(default_factory=set)


def request_for(options: dict[str, Any], variables: tuple[str, ...] | None) -> Request:
    """Give the request that reads files with a cube's options."""
    box = options["box"] and tuple(options["box"])
    table = TableOptions(missing=options["missing"])
    return Request(variables, options["time"], box=box, table=table, select=options["select"], for_cube=True)


def as_numbers(times: pd.Index) -> list[int]:
    """Give times as a file's row has them: as whole numbers, or as seconds since 1970."""
    if isinstance(times, xr.CFTimeIndex):
        return to_seconds(times.to_numpy(), times.calendar).tolist()
    numbers = times.to_numpy() if times.dtype.kind in "iu" else times.to_numpy("datetime64[s]")
    return numbers.astype(np.int64).tolist()


def with_reader(row: Record) -> Record:
    """Mark a file's row as read by today's reader."""
    return row | {"contents": {name: held | {"reader": grid.READER} for name, held in row["contents"].items()}}


def require_sound(cube: Cube, rows: list[Record]) -> None:
    """Refuse a cube whose files were misread, and warn of those that can no longer be checked."""
    findings = examine(cube, rows)
    refuse(cube, findings.misread)
    if findings.gone:
        note(
            f"cube {cube.about['name']} was made by an earlier release, which misread some kinds of times, areas and "
            "missing values. Files that have since been moved or changed cannot be checked for that: "
            f"{_names(findings.gone)}. To be sure, ingest the cube's files again with --replace."
        )


def refuse(cube: Cube, misread: dict[str, str]) -> None:
    if misread:
        raise InputError(
            f"cube {cube.about['name']} was made by an earlier release, which {next(iter(misread.values()))} of "
            f"{_names(set(misread))}. To correct it, ingest again every file that it was made of."
        )


def examine(cube: Cube, rows: list[Record]) -> Findings:
    """Compare what a cube has of its older files with what they give today."""
    findings = Findings()
    older = [row for row in rows if cube.about["product"] == GRID and row != with_reader(row)]
    for row in older:
        try:
            fault = _fault(cube, row)
        except (InputError, OSError):
            findings.gone.add(row["path"])
            continue
        if fault:
            findings.misread[row["path"]] = fault
        else:
            findings.sound.add(row["path"])
    return findings


def _fault(cube: Cube, row: Record) -> str | None:
    """Say what was wrong in the reading of one file. Raises `InputError` if it is not there as it was."""
    if stamp(row["path"]) != (row["size"], row["modified"]):
        raise InputError("it has changed")
    request = request_for(cube.about["options"], tuple(row["contents"]))
    with warnings.catch_warnings(action="ignore", category=Note):
        found = grid.in_files(grid_files((row["path"],)), request)
    for name, parts in found.variables.items():
        if [time for part in parts for time in as_numbers(part.times)] != row["contents"][name]["times"]:
            return "misread the times"
        if parts[0].part.revision:
            return "did not look for unwritten values among the integers"
        if parts[0].cells and _has_other_areas(cube, parts[0].cells.areas):
            return "misread the areas"
    return None


def _has_other_areas(cube: Cube, areas: Floats) -> bool:
    """Tell whether a cube's areas are neither those of a file of its values, nor those of a field that came with it."""
    stored = cube.cells.areas
    if np.isnan(stored).all() or stored.shape != areas.shape:
        return False
    if not (stored > 0).any():
        return True
    sources = [areas, *(each.values for each in cube.fixed().values())]
    return not np.isnan(areas).all() and not any(_in_proportion(stored, source) for source in sources)


def _in_proportion(one: Floats, other: Floats) -> bool:
    one, other = np.nan_to_num(one), np.nan_to_num(other)
    return bool(other.any()) and np.allclose(one * other.sum(), other * one.sum(), rtol=0.01, atol=0)


def _names(paths: set[str]) -> str:
    return listed(sorted(Path(path).name for path in paths), 3)
