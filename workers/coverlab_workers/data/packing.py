"""From the numbers in a netCDF variable to its values, by the CF conventions."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from coverlab_workers.arrays import Floats

# What netCDF leaves where nothing was written. Bytes have too few values to spare one, so theirs may be real.
_UNWRITTEN = {"i2": -32767, "i4": -2147483647, "f4": 9.969209968386869e36, "f8": 9.969209968386869e36}
_UNWRITTEN |= {"u2": 2**16 - 1, "u4": 2**32 - 1, "i8": 2 - 2**63, "u8": 2**64 - 2, "i1": -127, "u1": 255}


def unwritten(dtype: DTypeLike, attributes: Mapping[Any, Any]) -> float | None:
    """Give the number that netCDF leaves where nothing was written, unless the attributes name another."""
    if "_FillValue" in attributes or "_Unsigned" in attributes:
        return None
    return _UNWRITTEN.get(np.dtype(dtype).str[1:])


def revision(dtype: DTypeLike, attributes: Mapping[Any, Any]) -> int:
    """Count the corrections to how such a variable is unpacked. Copies that were made before one may be wrong."""
    return int(unwritten(dtype, attributes) is not None and np.dtype(dtype).str[1:] in ("u2", "u4", "i8", "u8"))


def unpack(packed: NDArray[Any], attributes: Mapping[str, Any]) -> Floats:
    """Mask, and then scale. xarray ignores the valid range, which is all that marks some files' missing values."""
    codes = [attributes[key] for key in ("_FillValue", "missing_value") if key in attributes]
    if packed.dtype.itemsize > 1 and (default := unwritten(packed.dtype, attributes)) is not None:
        codes.append(default)
    missing = np.zeros(packed.shape, bool)
    for code in (code for each in codes for code in np.ravel(each).astype(float)):
        with np.errstate(over="ignore"):
            missing |= packed == (packed.dtype.type(code) if packed.dtype.kind == "f" else code)
    low, high = map(np.asarray, _valid_range(attributes))
    if str(attributes.get("_Unsigned")).lower() == "true" and packed.dtype.kind == "i":
        unsigned = packed.dtype.str.replace("i", "u")
        packed, low, high = (x.astype(unsigned) if x.dtype.kind == "i" else x for x in (packed, low, high))

    scale, offset = (decimal(attributes.get(*each)).item() for each in (("scale_factor", 1), ("add_offset", 0)))
    values = packed.astype(float)
    if (scale, offset) != (1, 0):
        values = values * scale + offset
        if packed.dtype.kind != "f" and scale:
            values = values.round(9 - math.floor(math.log10(abs(scale))))
    # A range is in packed units, unless it is of floats and those are integers. A range of integers on floats was
    # left behind when someone unpacked them.
    for bound, outside in ((low, np.less), (high, np.greater)):
        if bound.dtype.kind == "f" and packed.dtype.kind != "f":
            missing |= outside(values.astype(np.float32), bound.astype(np.float32))
        elif bound.dtype.kind == "f" or (bound.dtype.kind in "iu" and packed.dtype.kind != "f"):
            missing |= outside(packed, bound)
    values[missing] = np.nan
    return values


def _valid_range(attributes: Mapping[str, Any]) -> tuple[Any, Any]:
    both = np.ravel(attributes.get("valid_range", []))
    return tuple(both) if both.size == 2 else (attributes.get("valid_min"), attributes.get("valid_max"))


def decimal(numbers: Any) -> Floats:
    """A few numbers as they were meant: a single-precision 0.1 is 0.1, even if it has since been widened."""
    given = np.asarray(numbers).astype(float)
    single = given.astype(np.float32)
    return np.where(single == given, single.astype(str).astype(float), given)
