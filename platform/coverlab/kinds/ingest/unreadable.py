"""The netCDF, Zarr and GRIB files that could not be read. Each ends its ingestion, and stays on the cube's list."""

import os
from contextlib import suppress

import sqlalchemy as sa

from coverlab.catalogue.studies import Record
from coverlab.kinds.ingest import cubes
from coverlab.kinds.ingest.cube_files import FAILED
from coverlab.readers import grid_files, offered_files
from coverlab_workers.data.grid_files import GridFile
from coverlab_workers.data.stamps import stamp
from coverlab_workers.errors import InputError
from coverlab_workers.storage.cubes import GRID


def among(paths: tuple[str, ...], error: InputError) -> dict[str, str]:
    """Give the fault of each file that does not open, or that the error which ended the ingestion is about."""
    faults = {}
    with suppress(InputError):  # a path that leads nowhere is no file
        for path in offered_files(paths):
            whole = os.path.abspath(path)
            try:
                for kind in grid_files((whole,)).values():
                    with GridFile.of(path, kind).opened():
                        if str(error).startswith(f"{whole}: "):
                            faults[whole] = str(error)
            except InputError as own:
                faults[whole] = str(own)
    return faults


def is_named(path: str, error: InputError) -> bool:
    return f"{path}: " in str(error)


def record(connection: sa.Connection, cube: str, faults: dict[str, str]) -> None:
    """Put those files on the cube's list, in place of their earlier failures."""
    kept = [row for row in cubes.files_of(connection, cube) if not (is_one(row) and row["path"] in faults)]
    cubes.set_files(connection, cube, kept + [_row(path, fault) for path, fault in faults.items()])


def is_one(row: Record) -> bool:
    return row["product"] == GRID and row["state"] == FAILED


def remaining(earlier: list[Record], held: list[Record]) -> list[Record]:
    """Give the earlier failures, except where the cube now holds a file of that name."""
    names = {row["name"] for row in held}
    return [row for row in earlier if is_one(row) and row["name"] not in names]


def _row(path: str, fault: str) -> Record:
    size, modified = stamp(path)
    row: Record = {"path": path, "name": os.path.basename(path), "size": size, "modified": modified}
    row |= {"product": GRID, "version": "", "state": FAILED, "message": fault.removeprefix(f"{path}: ")}
    return row | {"contents": {}, "held": [], "synthetic": False} | dict.fromkeys(("checksum", "month", "day", "hour"))
