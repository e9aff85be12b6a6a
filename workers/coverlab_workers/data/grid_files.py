"""Opening netCDF, Zarr and GRIB as lazy datasets, with their numbers and times as they are stored."""

import os
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import xarray as xr

from coverlab_workers.data import grib, netcdf
from coverlab_workers.data.stamps import Stamp, require_unchanged, stamp
from coverlab_workers.errors import InputError, listed, named

_RAW: dict[str, Any] = {"mask_and_scale": False, "decode_times": False, "decode_timedelta": False, "cache": False}


@dataclass(frozen=True)
class GridFile:
    """`format` is "netCDF", "GRIB" or "a Zarr group"."""

    path: str
    format: str
    stamp: Stamp

    @classmethod
    def of(cls, path: Path, kind: str) -> "GridFile":
        """The file as it is now."""
        return cls(os.path.abspath(path), kind, stamp(str(path)))

    @contextmanager
    def opened(self) -> Iterator[list[xr.Dataset]]:
        """GRIB may give several datasets. This holds `netcdf.LOCK`."""
        require_unchanged(self.path, self.stamp)
        with netcdf.LOCK, ExitStack() as stack:
            with self.reading(), warnings.catch_warnings(action="ignore"):
                datasets = _indexed(self) if self.format == "GRIB" else [stack.enter_context(_dataset(Path(self.path)))]
            yield datasets

    @contextmanager
    def reading(self) -> Iterator[None]:
        """Errors name the file, and a library's error says what the file was taken for."""
        with named(self.path):
            try:
                yield
            except InputError:
                raise
            except Exception as error:
                expected = isinstance(error, OSError | EOFError | ValueError | RuntimeError | KeyError)
                if not expected and not type(error).__module__.startswith("gribapi"):
                    raise
                cause = str(getattr(error, "strerror", None) or error).split(". ")[0].rstrip(".")
                raise InputError(
                    f"this cannot be read as {self.format}: {cause}. If it is damaged, copy it again."
                ) from None


@lru_cache(maxsize=4)
def _indexed(file: GridFile) -> list[xr.Dataset]:
    """Opening GRIB reads the whole file, so the datasets are kept. They hold no file open."""
    return grib.datasets(Path(file.path), _RAW)


def _dataset(path: Path) -> xr.Dataset:
    if not path.is_dir():
        netcdf.require_whole(path)
    options = {"engine": "zarr" if path.is_dir() else "netcdf4", **_RAW}
    if (root := xr.open_dataset(path, **options)).data_vars:
        return root
    root.close()
    return _only_group(path, options)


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
