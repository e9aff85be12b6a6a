"""The attributes by which one variable names others. xarray moves them to `encoding` as it decodes them."""

import xarray as xr


def names(variable: xr.DataArray | xr.Variable, key: str) -> list[str]:
    """The words of `coordinates`, `bounds` or the like."""
    return str(variable.attrs.get(key) or variable.encoding.get(key) or "").split()


def text(variable: xr.DataArray | xr.Variable, key: str) -> str:
    """In lower case, and empty if it is not there. Some files capitalise the key."""
    return str(variable.attrs.get(key, variable.attrs.get(key.title(), ""))).strip().lower()


def packing(variable: xr.DataArray) -> dict[str, object]:
    """What `unpack` needs of a coordinate. Its valid range is left out, since it is often in the other convention."""
    return {str(key): value for key, value in variable.attrs.items() if not str(key).startswith("valid_")}
