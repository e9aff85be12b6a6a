"""Opening netCDF, Zarr and GRIB as lazy datasets, with their numbers and times as they are stored."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import xarray as xr

from coverlab.readers import grib
from coverlab.readers.files import named
from coverlab_workers.data import netcdf
from coverlab_workers.errors import InputError, listed

_RAW: dict[str, Any] = {"mask_and_scale": False, "decode_times": False, "decode_timedelta": False, "cache": False}


@contextmanager
def reading(path: Path, kind: str) -> Iterator[None]:
    """Errors name the file, and a library's error says what the file was taken for."""
    with named(path):
        try:
            yield
        except InputError:
            raise
        except Exception as error:
            expected = isinstance(error, OSError | EOFError | ValueError | RuntimeError | KeyError)
            if not expected and not type(error).__module__.startswith("gribapi"):
                raise
            cause = str(getattr(error, "strerror", None) or error).split(". ")[0].rstrip(".")
            raise InputError(f"this cannot be read as {kind}: {cause}. If it is damaged, copy it again.") from None


def datasets(path: Path, kind: str) -> list[xr.Dataset]:
    """The caller holds `netcdf.LOCK` until it has closed them."""
    with warnings.catch_warnings(action="ignore"):
        if kind == "GRIB":
            return grib.datasets(path, _RAW)
        if not path.is_dir():
            netcdf.require_whole(path)
        options = {"engine": "zarr" if path.is_dir() else "netcdf4", **_RAW}
        if (root := xr.open_dataset(path, **options)).data_vars:
            return [root]
        root.close()
        return [_only_group(path, options)]


def _only_group(path: Path, options: dict[str, Any]) -> xr.Dataset:
    """Satellite products keep their grid in a group, and perhaps its coordinates above that."""
    tree = xr.open_datatree(path, **options)
    groups = {node.path: node for node in tree.subtree if node.data_vars}
    if len(groups) > 1:
        tree.close()
        raise InputError(
            f"its variables are in several groups: {listed(list(groups), 8)}. Save one as a file of its own, or give "
            "xarray.open_dataset(path, group=...) as `values`."
        )
    dataset = next(iter(groups.values()), tree).to_dataset()
    dataset.set_close(tree.close)
    return dataset
