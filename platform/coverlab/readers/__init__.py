"""Users' files and objects, as panels of series."""

from pathlib import Path
from typing import Any

import pandas as pd

from coverlab.readers import table
from coverlab.readers.files import require_file
from coverlab.readers.request import Request
from coverlab_workers.errors import InputError
from coverlab_workers.panel import Panel

__all__ = ["Request", "read"]

_NETCDF = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")


def read(request: Request, *, path: str | None, example: str | None, values: Any) -> dict[str, Panel]:
    """A panel for each variable, from whichever of the three is given."""
    if path is not None:
        return _read_file(path, request)
    if example is not None:
        values = _elnino()
    if hasattr(values, "dims"):
        from coverlab.readers import grid

        return grid.panels(values, request)
    return table.panels(table.from_object(values), request)


def _read_file(location: str, request: Request) -> dict[str, Panel]:
    if "://" in location:
        raise InputError("`path` must be a local file or folder, not a URL. Download the data first.")
    path = Path(location).expanduser()
    start = b"" if path.is_dir() else require_file(path)
    try:
        if path.is_dir() or start.startswith(_NETCDF) or path.suffix.lower() in (".nc", ".nc4"):
            from coverlab.readers import grid

            return grid.read(path, request)
        return table.panels(table.from_parquet(path) if start.startswith(b"PAR1") else table.from_csv(path), request)
    except InputError as error:
        raise InputError(str(error) if str(path) in str(error) else f"{path}: {error}") from None


def _elnino() -> pd.Series:
    from statsmodels.datasets import elnino

    years = elnino.load_pandas().data.set_index("YEAR")
    times = pd.date_range(f"{years.index[0]:.0f}-01", periods=years.size, freq="MS")
    return pd.Series(years.to_numpy().ravel(), times, name="temperature")
