"""GRIB files as the datasets that netCDF files would give, through cfgrib."""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from coverlab_workers.data.calendars import DAY
from coverlab_workers.errors import InputError

_HOUR = 3600


def datasets(path: Path, decoding: dict[str, Any]) -> list[xr.Dataset]:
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
        options: dict[str, Any] = {"indexpath": f"{folder}/{{short_hash}}", "errors": "raise", "squeeze": False}
        options["read_keys"] = ["startStep", "endStep"]
        opened = cfgrib.open_datasets(str(path), options, **decoding)
        cubes = [each[[name]] for each in opened for name in each.data_vars]
    fields = [next(iter(cube.data_vars.values())) for cube in cubes]
    with path.open("rb") as file:
        messages = eccodes.codes_count_in_file(file)
    if messages > sum(field.size // field.attrs["GRIB_numberOfPoints"] for field in fields):
        raise InputError(
            "some of its messages have the same parameter, level, member and time, so one would hide another. "
            "Split the file by what tells them apart, as with grib_copy."
        )
    for correct in (_with_rotated_axes, _in_rows, _with_means_dated):
        cubes = [correct(cube, field) for cube, field in zip(cubes, fields, strict=True)]
    return [cube.rename({field.name: _name(field, fields)}) for cube, field in zip(cubes, fields, strict=True)]


def _name(field: xr.DataArray, fields: list[xr.DataArray]) -> str:
    """Hypercubes of one parameter are told apart, as t_surface and t_isobaricInhPa. An analysis joins its forecasts."""
    parts = [str(field.name)]
    for key in ("GRIB_typeOfLevel", "GRIB_stepType", "GRIB_gridType", "GRIB_dataType"):
        values = {other.attrs.get(key) for other in fields if other.name == field.name}
        if len(values) > 1 and values != {"an", "fc"}:
            parts.append(str(field.attrs.get(key)))
    return "_".join(parts)


def _with_rotated_axes(cube: xr.Dataset, field: xr.DataArray) -> xr.Dataset:
    attributes = field.attrs
    if attributes["GRIB_gridType"] != "rotated_ll" or attributes.get("GRIB_jPointsAreConsecutive"):
        return cube
    first, last = (attributes[f"GRIB_latitudeOf{end}GridPointInDegrees"] for end in ("First", "Last"))
    columns = np.arange(cube.sizes["x"]) / cube.sizes["x"]  # only their even spacing matters
    return cube.assign_coords(rlat=("y", np.linspace(first, last, cube.sizes["y"])), rlon=("x", columns))


def _in_rows(cube: xr.Dataset, field: xr.DataArray) -> xr.Dataset:
    """cfgrib lays out a regular grid by rows, even if its messages run down the columns."""
    if not field.attrs.get("GRIB_jPointsAreConsecutive") or field.dims[-2:] != ("latitude", "longitude"):
        return cube
    *others, rows, columns = field.shape
    return cube.assign({field.name: field.copy(data=field.values.reshape(*others, columns, rows).swapaxes(-1, -2))})


def _with_means_dated(cube: xr.Dataset, field: xr.DataArray) -> xr.Dataset:
    """A mean over a day or more is valid at its end, and is moved to its start, or to the middle of its month."""
    start, end = (field.attrs.get(f"GRIB_{each}Step") for each in ("start", "end"))
    if field.attrs.get("GRIB_stepType") != "avg" or not isinstance(start, int) or not isinstance(end, int):
        return cube
    if (length := _HOUR * (end - start)) < DAY:
        return cube
    valid = cube.variables["valid_time"]
    shift = 15 * DAY if 28 <= length / DAY <= 31 else length
    return cube.assign_coords(valid_time=valid.copy(data=valid.values - shift))
