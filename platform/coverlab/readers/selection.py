"""The key `select`: one value of each further dimension of a grid, or all its values combined."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import xarray as xr

from coverlab.readers.cf_attributes import names, packing
from coverlab_workers.data.packing import decimal, unpack
from coverlab_workers.errors import InputError, listed

# In the order in which they are applied.
REDUCTIONS = ("first-valid", "sum", "mean")


def labels(dataset: xr.Dataset, dimension: str) -> list[Any]:
    """The values of its coordinate, or of the one variable of text along it, or else the positions from 0."""
    coordinate = dataset[dimension]
    texts = [name for name, each in dataset.variables.items() if each.dims == (dimension,) and each.dtype.kind in "SUO"]
    if dimension not in dataset.variables and len(texts) == 1:
        coordinate = dataset[texts[0]]
    values = np.ravel(coordinate.values)
    if values.dtype.kind == "m":
        values = values / np.timedelta64(1, "h")
    found: list[Any]
    if values.dtype.kind in "fiu":
        found = [int(x) if x.is_integer() else x for x in decimal(unpack(values, packing(coordinate))).tolist()]
    else:
        found = [(x.decode(errors="replace") if isinstance(x, bytes) else str(x)).strip("\0 ") for x in values]
    return found if len(set(found)) == len(found) else list(range(len(found)))


def resolve(
    dataset: xr.Dataset, variable: xr.DataArray, select: Mapping[str, Any]
) -> tuple[dict[str, int], dict[str, str]]:
    """The position to take along some of the variable's dimensions, and the way to combine each of the others."""
    own = names(variable, "coordinates") or variable.coords
    scalars = [name for name in own if name in dataset.variables and not dataset.variables[name].dims]
    positions, reductions = {}, {}
    for dimension, wanted in select.items():
        if dimension in variable.dims:
            present = labels(dataset, dimension)
            if wanted in REDUCTIONS and wanted not in present:
                reductions[dimension] = wanted
            else:
                positions[dimension] = _position(dataset, dimension, present, wanted)
        elif wanted not in REDUCTIONS and dimension in scalars:  # the file has one level, which must be this one
            _position(dataset, dimension, labels(dataset, dimension), wanted)
    return positions, dict(sorted(reductions.items(), key=lambda how: REDUCTIONS.index(how[1])))


def _position(dataset: xr.Dataset, dimension: str, present: list[Any], wanted: Any) -> int:
    if wanted in present:
        return present.index(wanted)
    with suppress(ValueError):  # a command takes the label 0001 for a number, and a level may have lost digits
        distances = np.abs(np.array(present, float) - float(wanted))
        # Whole numbers, such as the ids of stations, must match exactly.
        exact = float(wanted).is_integer() and not any(isinstance(each, float) for each in present)
        if distances.min() <= (0 if exact else 1e-6 * abs(float(wanted))):
            return int(distances.argmin())
    raise InputError(
        f"select: {dimension} has no value {wanted!r}. {describe(dataset, dimension)} Give one of them, or "
        '"sum", "mean" or "first-valid".'
    )


def describe(dataset: xr.Dataset, dimension: str) -> str:
    units = dataset[dimension].attrs.get("units", "1")
    unit = "" if str(units) in ("", "1") else f", in {units},"
    return f"The values of {dimension}{unit} are: {listed(list(map(str, labels(dataset, dimension))), 40)}."


def suggestion(dataset: xr.Dataset, dimension: str) -> Any:
    """ERA5's versions each hold a part of the record, so no single one will do."""
    return "first-valid" if dimension.lower() == "expver" else labels(dataset, dimension)[0]
