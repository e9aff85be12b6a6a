"""Places that a grid repeats: a map's closing column, or an ocean model's halo and north fold."""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache

import numpy as np
from scipy.spatial import KDTree

from coverlab.readers.cf_space import Coordinates
from coverlab_workers.arrays import Floats, Ints
from coverlab_workers.data.geography import Cells
from coverlab_workers.errors import InputError, note

# In degrees: a little more than the spacing of single-precision numbers near 360.
_ROUNDING = 4e-5


def unwrap_longitudes(longitudes: Floats) -> Floats:
    """A longitude that equals another plus a multiple of 360, to single precision, is replaced by that one."""
    known = np.unique(longitudes[np.isfinite(longitudes)])
    back = longitudes - 360 * np.floor((longitudes - known[0] + 1e-4) / 360)
    nearest = known[np.searchsorted((known[1:] + known[:-1]) / 2, back)]
    return np.where(np.abs(nearest - back) < 1e-4, nearest, longitudes)


@lru_cache(maxsize=2)
def _locations(cells: Cells) -> tuple[Ints, Ints, list[tuple[int, int]]] | None:
    """Each cell's place, each place's first cell, and the pairs of places that all but meet. None if all are apart."""
    keys = cells.latitudes.round(6) + 1j * (unwrap_longitudes(cells.longitudes).round(6) % 360).round(6)
    keys, firsts, inverse = np.unique(keys, return_index=True, return_inverse=True)
    tree = KDTree(np.column_stack([keys.real, keys.imag]) % 360, 64, balanced_tree=False, boxsize=360)
    pairs = tree.query_pairs(_ROUNDING, np.inf)
    # On a grid of a few metres every cell has such neighbours, and they are no copies.
    near = sorted(pairs) if len(pairs) < keys.size / 2 else []
    return (inverse, firsts, near) if near or keys.size < len(cells) else None


def may_repeat(grid: Coordinates) -> bool:
    """A regular grid can only repeat a row or a column, which is quick to rule out."""
    if not grid.is_regular or not np.isfinite([*(lats := grid.latitudes[:, 0]), *(lons := grid.longitudes[0])]).all():
        return True
    around = np.sort(lons % 360)
    return bool((np.diff(np.sort(lats)) < 1e-3).any() or (np.diff(around, append=around[0] + 360) < 1e-3).any())


def merge(name: str, cells: Cells, read: Callable[[Ints], Floats]) -> tuple[Cells, Ints] | None:
    """Each place once, or None if none is repeated. A copy may be masked or all zeros, but may not differ.

    With the cells comes a column for each: the cell to read it from, and then any that fill its gaps, or -1.
    """
    if (locations := _locations(cells)) is None:
        return None
    inverse, firsts, near = locations
    numbers = np.arange(firsts.size)
    involved = np.flatnonzero((np.bincount(inverse) > 1)[inverse] | np.isin(inverse, near))
    values = dict(zip(involved.tolist(), read(involved), strict=True))
    for one, other in near:  # copies whose coordinates were rounded apart are known by having the same values
        if np.array_equal(values[firsts[one]], values[firsts[other]], equal_nan=True):
            numbers[other] = numbers[one]
    order = np.argsort(cells.longitudes, kind="stable")
    _, firsts, inverse = np.unique(numbers[inverse][order], return_index=True, return_inverse=True)
    if firsts.size == len(cells):
        return None
    kept, originals = np.sort(order[firsts]), order[firsts][inverse]
    copies, originals = order[order != originals], originals[order != originals]
    areas, differ, sources = cells.areas.copy(), [], dict[int, list[int]]()
    np.fmax.at(areas, originals, cells.areas[copies])
    noise = 1e-6 * max(np.fmax.reduce(np.abs(values[copy]), initial=0) for copy in copies.tolist())
    for copy, original in zip(copies.tolist(), originals.tolist(), strict=True):
        filled = [each for each in (copy, original) if np.nan_to_num(values[each]).any()]
        if filled == [copy]:  # NEMO leaves zeros in its halo
            values[original], sources[original] = values[copy], [copy]
        elif filled != [original]:
            if (np.abs(values[copy] - values[original]) > noise).any():
                differ.append(original)
            if (gaps := np.isnan(values[original]) & ~np.isnan(values[copy])).any():
                values[original] = np.where(gaps, values[copy], values[original])
                sources.setdefault(original, [original]).append(copy)
    message = f"{copies.size:,} of the {len(cells):,} cells of {name} repeat the place of another"
    if differ:
        message += f", and at {cells.take(np.array(differ[:1])).names()[0]} their values differ"
        # Interpolation gives a map's closing column values of its own, and its first column stands for both.
        if not np.allclose(cells.longitudes[copies], cells.longitudes.min() + 360, rtol=0, atol=1e-4):
            raise InputError(f"{message}. Cut the wrong ones from the data, or give a `box` that leaves them out.")
    ending = "The last column is dropped." if differ else "Each place is counted once."
    note(f"{message}. {ending}")
    columns = np.full((max(map(len, sources.values()), default=1), kept.size), -1)
    columns[0] = kept
    for original, each in sources.items():
        columns[: len(each), np.searchsorted(kept, original)] = each
    return replace(cells, areas=areas).take(kept), columns
