"""Missing values of a grid that its attributes do not declare."""

import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from coverlab_workers.arrays import Floats
from coverlab_workers.errors import InputError

_CODE = re.compile(r"-99(\.9+)?|-?9{3,}(\.9+)?|-?3276[78]|-?(1|9\.9+\d*)e\+[23]\d")
_BYTES_APART = 32


def mask(name: str, values: Floats, given: tuple[Any, ...] | None) -> None:
    """Put NaN in place of the codes that the key `missing` gives. Without that key, an evident code is refused."""
    if given is None:
        _refuse_codes(name, values)
    for code in (each for each in given or () if each != "none"):
        try:
            values[np.isclose(values, float(code), rtol=1e-7, atol=0)] = np.nan  # they may be in single precision
        except ValueError:
            raise InputError(f'missing: the codes of a grid are numbers or "none", not {code!r}.') from None


def _refuse_codes(name: str, values: Floats) -> None:
    for end in (np.fmin, np.fmax):
        extreme = end.reduce(values, axis=None, initial=np.nan)
        if not _CODE.fullmatch(code := f"{extreme:.7g}"):
            continue
        nearest = end.reduce(values, axis=None, initial=np.nan, where=values != extreme)
        # Where there is nothing else, 999 may well be a pressure.
        if abs(nearest - extreme) > abs(extreme) / 2 or (np.isnan(nearest) and not 0 < extreme < 1000):
            raise _undeclared(name, code)


def refuse_unwritten_bytes(name: str, packed: NDArray[Any], values: Floats, default: float | None) -> None:
    """Refuse netCDF's default fill value for bytes, if it lies far from the other values. Near them it is real."""
    if default is None:
        return
    present = ~np.isnan(values)
    suspect = present & (packed == default)
    if suspect.any() and (np.abs(packed[present & ~suspect].astype(float) - default) > _BYTES_APART).all():
        raise _undeclared(name, f"{values[suspect][0]:.9g}")


def _undeclared(name: str, code: str) -> InputError:
    return InputError(
        f"{name} has the value {code}, which looks like a code for missing values, and the file does not declare it. "
        f'If it is one, give --missing {code} (in a study: missing = "{code}"). To keep it, give --missing none.'
    )
