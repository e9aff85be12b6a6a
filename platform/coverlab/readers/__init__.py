"""Users' files and objects, as panels of series or as grids."""

from pathlib import Path
from typing import Any

from coverlab.readers import tables
from coverlab.readers.examples import EXAMPLES
from coverlab.readers.files import expand, require_file
from coverlab.readers.request import Request
from coverlab_workers.data import netcdf
from coverlab_workers.errors import InputError, listed, named, note

_SUFFIXES = {".nc": "netCDF", ".nc4": "netCDF"}
_SUFFIXES |= dict.fromkeys((".grib", ".grib1", ".grib2", ".grb", ".grb1", ".grb2"), "GRIB")
_COMPRESSIONS = {b"\x1f\x8b": "gzip", b"BZh": "bzip2", b"PK\x03\x04": "zip"}


def read(request: Request, *, paths: tuple[str, ...], example: str | None, values: Any) -> dict[str, Any]:
    """A `Panel` for each variable of a table, or a `Grid` for each of a grid, from whichever of the three is given."""
    values = values if example is None else EXAMPLES[example]()
    if hasattr(values, "dims") or (paths and (files := grid_files(paths))):
        from coverlab.readers import grid

        return grid.in_files(files, request).grids() if paths else grid.in_memory(values, request).grids()
    request.require_no_select("a table. Choose its rows with `where`")
    request.require_no_mask()
    if not paths:
        return tables.read_object(values, request)
    with named(path := _files(paths)[0]):
        return tables.read_file(path, require_file(path), request)


def grid_files(paths: tuple[str, ...], *, deep: bool = False) -> dict[Path, str]:
    """Each file with its format; or none, if the paths are of one table. `deep` looks into folders within folders."""
    files = offered_files(paths) if deep else _files(paths)
    grids = {path: kind for path in files if (kind := _grid_format(path))}
    if len(files) > max(len(grids), 1):
        odd = next(path for path in files if path not in grids)
        raise InputError(f"only netCDF and GRIB files can be read several at once, and {odd} is neither.")
    return grids


def offered_files(paths: tuple[str, ...]) -> list[Path]:
    """List the files that those paths stand for, with those in folders within folders."""
    return [each for path in _files(paths) for each in _files_below(path)]


def _files(paths: tuple[str, ...]) -> list[Path]:
    files = dict.fromkeys(each for location in paths for path in expand(location) for each in _files_in(path))
    # Other programs leave an index beside each GRIB file, which a pattern takes in.
    return [path for path in files if path.suffix != ".idx"] or list(files)


def _files_in(path: Path) -> list[Path]:
    """A folder stands for its files named as netCDF, or else for all its grid files. Any other is taken for Zarr."""
    files = sorted(each for each in path.glob("[!.]*") if each.is_file())
    chosen = [each for each in files if _SUFFIXES.get(each.suffix.lower()) == "netCDF"]
    if chosen and (others := [each.name for each in files if _SUFFIXES.get(each.suffix.lower()) == "GRIB"]):
        note(f"left out of {path}, as not netCDF: {listed(others, 3)}. Name them in the paths.")
    return chosen or [each for each in files if _grid_format(each)] or [path]


def _files_below(path: Path) -> list[Path]:
    if not path.is_dir() or any((path / name).exists() for name in ("zarr.json", ".zgroup")):
        return [path]
    folders = sorted(each for each in path.glob("[!.]*") if each.is_dir() and not each.is_symlink())
    return [file for folder in folders for each in _files_in(folder) for file in _files_below(each)]


def _grid_format(path: Path) -> str | None:
    if path.is_dir():
        return "a Zarr group"
    start = require_file(path)
    if start.startswith(b"GRIB") and start[7:] in (b"\x01", b"\x02"):
        return "GRIB"
    if start.startswith((*netcdf.CLASSIC, b"\x89HDF")):
        return "netCDF"
    compression = next((name for mark, name in _COMPRESSIONS.items() if start.startswith(mark)), None)
    if compression and _SUFFIXES.keys() & {each.lower() for each in path.suffixes}:
        raise InputError(f"{path} is compressed with {compression}, and a grid must be a plain file. Unpack it first.")
    return _SUFFIXES.get(path.suffix.lower())
