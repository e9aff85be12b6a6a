"""Users' files and objects, as panels of series."""

from pathlib import Path
from typing import Any

import pandas as pd

from coverlab.readers import tables
from coverlab.readers.files import expand, named, require_file
from coverlab.readers.request import Request, note
from coverlab_workers.data import netcdf
from coverlab_workers.data.panel import Panel
from coverlab_workers.errors import InputError, listed

_SUFFIXES = {".nc": "netCDF", ".nc4": "netCDF"}
_SUFFIXES |= dict.fromkeys((".grib", ".grib1", ".grib2", ".grb", ".grb1", ".grb2"), "GRIB")
_COMPRESSIONS = {b"\x1f\x8b": "gzip", b"BZh": "bzip2", b"PK\x03\x04": "zip"}


def read(request: Request, *, paths: tuple[str, ...], example: str | None, values: Any) -> dict[str, Panel]:
    """A panel for each variable, from whichever of the three is given."""
    if paths:
        files = [each for location in paths for path in expand(location) for each in _files_in(path)]
        return _read_files(files, request)
    if example is not None:
        values = _elnino()
    if hasattr(values, "dims"):
        from coverlab.readers import grid

        return grid.panels(values, request)
    request.require_no_select("a table. Choose its rows with `where`")
    return tables.read_object(values, request)


def _files_in(path: Path) -> list[Path]:
    """A folder stands for its files named as netCDF, or else for all its grid files. Any other is taken for Zarr."""
    files = sorted(each for each in path.glob("[!.]*") if each.is_file())
    chosen = [each for each in files if _SUFFIXES.get(each.suffix.lower()) == "netCDF"]
    if chosen and (others := [each.name for each in files if _SUFFIXES.get(each.suffix.lower()) == "GRIB"]):
        note(f"left out of {path}, as not netCDF: {listed(others, 3)}. Name them in the paths.")
    return chosen or [each for each in files if _grid_format(each)] or [path]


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


def _read_files(paths: list[Path], request: Request) -> dict[str, Panel]:
    # Other programs leave an index beside each GRIB file, which a pattern takes in.
    paths = [path for path in dict.fromkeys(paths) if path.suffix != ".idx"] or paths
    grids = {path: kind for path in paths if (kind := _grid_format(path))}
    with named(paths[0] if len(paths) == 1 else paths[0].parent):
        if len(grids) == len(paths):
            from coverlab.readers import grid

            return grid.read(grids, request)
        if len(paths) > 1:
            odd = next(path for path in paths if path not in grids)
            raise InputError(f"only netCDF and GRIB files can be read several at once, and {odd} is neither.")
        request.require_no_select("a table. Choose its rows with `where`")
        return tables.read_file(paths[0], require_file(paths[0]), request)


def _elnino() -> pd.Series:
    from statsmodels.datasets import elnino

    years = elnino.load_pandas().data.set_index("YEAR")
    times = pd.date_range(f"{years.index[0]:.0f}-01", periods=years.size, freq="MS")
    return pd.Series(years.to_numpy().ravel(), times, name="temperature")
