"""Opening netCDF, Zarr and GRIB as lazy datasets, with their numbers and times as they are stored."""

import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from coverlab.readers.files import named
from coverlab_workers import netcdf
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
            foreseen = isinstance(error, OSError | EOFError | ValueError | RuntimeError | KeyError)
            if not foreseen and not type(error).__module__.startswith("gribapi"):
                raise
            cause = str(getattr(error, "strerror", None) or error).split(". ")[0].rstrip(".")
            raise InputError(f"this cannot be read as {kind}: {cause}. If it is damaged, copy it again.") from None


def datasets(path: Path, kind: str) -> list[xr.Dataset]:
    """The caller holds `netcdf.LOCK` until it has closed them."""
    with warnings.catch_warnings(action="ignore"):
        if kind == "GRIB":
            return _grib(path)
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


def _grib(path: Path) -> list[xr.Dataset]:
    """A dataset for each hypercube: the messages of one parameter that share a kind of level, step and grid."""
    try:
        import cfgrib
        import eccodes
    except (ImportError, RuntimeError):
        raise InputError(
            "GRIB needs cfgrib and ecCodes. Install coverlab's extra grib: pip install '.[grib]'"
        ) from None
    # cfgrib would keep its index beside the file, and would skip a damaged message.
    with tempfile.TemporaryDirectory() as folder:
        options = {"indexpath": f"{folder}/{{short_hash}}", "errors": "raise", "squeeze": False}
        cubes = [each[[name]] for each in cfgrib.open_datasets(str(path), options, **_RAW) for name in each.data_vars]
    fields = [next(iter(cube.data_vars.values())) for cube in cubes]
    with path.open("rb") as file:
        messages = eccodes.codes_count_in_file(file)
    if messages > sum(field.size // field.attrs["GRIB_numberOfPoints"] for field in fields):
        raise InputError(
            "some of its messages have the same parameter, level, member and time, so one would hide another. "
            "Split the file by what tells them apart, as with grib_copy."
        )
    return [
        _with_rotated_axes(cube, field.attrs).rename({field.name: _name(field, fields)})
        for cube, field in zip(cubes, fields, strict=True)
    ]


def _name(field: xr.DataArray, fields: list[xr.DataArray]) -> str:
    """Hypercubes of one parameter are told apart, as t_surface and t_isobaricInhPa. An analysis joins its forecasts."""
    parts = [str(field.name)]
    for key in ("GRIB_typeOfLevel", "GRIB_stepType", "GRIB_gridType", "GRIB_dataType"):
        values = {other.attrs.get(key) for other in fields if other.name == field.name}
        if len(values) > 1 and values != {"an", "fc"}:
            parts.append(str(field.attrs.get(key)))
    return "_".join(parts)


def _with_rotated_axes(cube: xr.Dataset, attributes: dict[Any, Any]) -> xr.Dataset:
    if attributes["GRIB_gridType"] != "rotated_ll" or attributes.get("GRIB_jPointsAreConsecutive"):
        return cube
    first, last = (attributes[f"GRIB_latitudeOf{end}GridPointInDegrees"] for end in ("First", "Last"))
    columns = np.arange(cube.sizes["x"]) / cube.sizes["x"]  # only their even spacing matters
    return cube.assign_coords(rlat=("y", np.linspace(first, last, cube.sizes["y"])), rlon=("x", columns))
