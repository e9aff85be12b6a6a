"""Places that a grid repeats: a map's closing column, or an ocean model's halo and north fold."""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from coverlab.readers.request import note
from coverlab_workers.arrays import Floats, Ints
from coverlab_workers.data.geography import Cells
from coverlab_workers.errors import InputError

# In degrees: a little more than the spacing of single-precision numbers near 360.
_ROUNDING = 4e-5


def unwrap_longitudes(longitudes: Floats) -> Floats:
    """A longitude that equals another plus a multiple of 360, to single precision, is replaced by that one."""
    known = np.unique(longitudes[np.isfinite(longitudes)])
    back = longitudes - 360 * np.floor((longitudes - known[0] + 1e-4) / 360)
    nearest = known[np.searchsorted((known[1:] + known[:-1]) / 2, back)]
    return np.where(np.abs(nearest - back) < 1e-4, nearest, longitudes)


def _location_ids(cells: Cells, values: Floats) -> Ints:
    """A number for each place. Copies whose coordinates were rounded apart are known by having the same values."""
    keys = cells.latitudes.round(6) + 1j * (unwrap_longitudes(cells.longitudes).round(6) % 360).round(6)
    keys, firsts, inverse = np.unique(keys, return_index=True, return_inverse=True)
    numbers = np.arange(keys.size)
    pairs = KDTree(np.column_stack([keys.real, keys.imag]) % 360, boxsize=360).query_pairs(_ROUNDING, np.inf)
    # On a grid of a few metres every cell has such neighbours, and they are no copies.
    for one, other in sorted(pairs) if len(pairs) < keys.size / 2 else ():
        if np.array_equal(values[firsts[one]], values[firsts[other]], equal_nan=True):
            numbers[other] = numbers[one]
    return numbers[inverse]


def merge(name: str, cells: Cells, values: Floats) -> tuple[Cells, Floats]:
    """Each place once. `values` is by cell and time. A copy may be masked or all zeros, but may not differ."""
    order = np.argsort(cells.longitudes, kind="stable")
    _, firsts, inverse = np.unique(_location_ids(cells, values)[order], return_index=True, return_inverse=True)
    if firsts.size == len(cells):
        return cells, values
    kept, originals = np.sort(order[firsts]), order[firsts][inverse]
    copies, originals = order[order != originals], originals[order != originals]
    areas, differ = cells.areas.copy(), []
    np.fmax.at(areas, originals, cells.areas[copies])
    noise = 1e-6 * np.fmax.reduce(np.abs(values[copies]), axis=None, initial=0)
    for copy, original in zip(copies.tolist(), originals.tolist(), strict=True):
        filled = [each for each in (copy, original) if np.nan_to_num(values[each]).any()]
        if len(filled) == 1:  # NEMO leaves zeros in its halo
            values[original] = values[filled[0]]
            continue
        if (np.abs(values[copy] - values[original]) > noise).any():
            differ.append(original)
        np.copyto(values[original], values[copy], where=np.isnan(values[original]))
    message = f"{copies.size:,} of the {len(cells):,} cells of {name} repeat the place of another"
    if differ:
        message += f", and at {cells.take(np.array(differ[:1])).names()[0]} their values differ"
        # Interpolation gives a map's closing column values of its own, and its first column stands for both.
        if not np.allclose(cells.longitudes[copies], cells.longitudes.min() + 360, rtol=0, atol=1e-4):
            raise InputError(f"{message}. Cut the wrong ones from the data, or give a `box` that leaves them out.")
    ending = "The last column is dropped." if differ else "Each place is counted once."
    note(f"{message}. {ending}")
    return replace(cells, areas=areas).take(kept), values[kept]
