"""Users' files and objects, as panels of series."""

from pathlib import Path
from typing import Any

import pandas as pd

from coverlab.readers import tables
from coverlab.readers.files import expand, named, require_file
from coverlab.readers.request import Request
from coverlab_workers.errors import InputError
from coverlab_workers.panel import Panel

__all__ = ["Request", "read"]

_NETCDF = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")
_NETCDF_ENDINGS = (".nc", ".nc4")


def read(request: Request, *, paths: tuple[str, ...], example: str | None, values: Any) -> dict[str, Panel]:
    """A panel for each variable, from whichever of the three is given."""
    if paths:
        return _read_files([each for location in paths for path in expand(location) for each in _inside(path)], request)
    if example is not None:
        values = _elnino()
    if hasattr(values, "dims"):
        from coverlab.readers import grid

        request.require_no_table()
        return grid.panels(values, request)
    return tables.read_object(values, request)


def _inside(path: Path) -> list[Path]:
    """A folder of netCDF files stands for them. Any other is taken for Zarr."""
    files = sorted(each for each in path.glob("[!.]*") if each.suffix.lower() in _NETCDF_ENDINGS and each.is_file())
    return files or [path]


def _read_files(paths: list[Path], request: Request) -> dict[str, Panel]:
    paths = list(dict.fromkeys(paths))
    starts = {path: b"" if path.is_dir() else require_file(path) for path in paths}
    grids = [p for p in paths if p.is_dir() or starts[p].startswith(_NETCDF) or p.suffix.lower() in _NETCDF_ENDINGS]
    with named(paths[0] if len(paths) == 1 else paths[0].parent):
        if grids == paths:
            from coverlab.readers import grid

            request.require_no_table()
            return grid.read(paths, request)
        if len(paths) > 1:
            odd = next(path for path in paths if path not in grids)
            raise InputError(f"only netCDF files can be read several at once, and {odd} is not one.")
        return tables.read_file(paths[0], starts[paths[0]], request)


def _elnino() -> pd.Series:
    from statsmodels.datasets import elnino

    years = elnino.load_pandas().data.set_index("YEAR")
    times = pd.date_range(f"{years.index[0]:.0f}-01", periods=years.size, freq="MS")
    return pd.Series(years.to_numpy().ravel(), times, name="temperature")
