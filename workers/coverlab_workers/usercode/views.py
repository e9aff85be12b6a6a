"""The user's arrays that share memory. A copy of each would not see what is written to the others."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from coverlab_workers.usercode.walk import Walk


class View(NamedTuple):
    """The arguments from which `np.ndarray` makes an array again, in the memory of its `base`."""

    shape: tuple[int, ...]
    dtype: str
    base: np.ndarray
    offset: int
    strides: tuple[int, ...]


def shared_views(walks: Sequence[Walk]) -> dict[int, View]:
    """Find, by their ids, the views that have an element in common with another array of those walks."""
    families = _families(_arrays(walks, in_tables=False))
    writable = _families(writable_arrays(walks))
    for base, tabled in _families(_arrays(walks, in_tables=True)).items():
        # With copy on write, a table may part from other tables and from read-only arrays. So it stays a copy there.
        if len(tabled) == 1 and base in writable:
            families[base] |= tabled
    shared = [family for family in families.values() if len(family) > 1 and _overlap(list(family.values()))]
    return {key: view for family in shared for key, view in family.items() if key != id(view.base)}


def writable_arrays(walks: Iterable[Walk]) -> list[np.ndarray]:
    """List the arrays outside tables through which the user could change a table."""
    return [array for array in _arrays(walks, in_tables=False) if array.flags.writeable]


def _arrays(walks: Iterable[Walk], *, in_tables: bool) -> list[np.ndarray]:
    """List the arrays of the values that hold pandas' objects, or those of the other values."""
    chosen = [walk for walk in walks if ("pandas" in walk.libraries) == in_tables]
    return [part for walk in chosen for parts in walk.parts.values() for part in parts if type(part) is np.ndarray]


def _families(members: list[np.ndarray]) -> defaultdict[int, dict[int, View]]:
    """Group arrays by the id of their base."""
    families: defaultdict[int, dict[int, View]] = defaultdict(dict)
    for array in members:
        if view := _as_view(array):
            families[id(view.base)][id(array)] = view
    return families


def _as_view(value: np.ndarray) -> View | None:
    """Describe an array of numbers. One that owns its memory is a view of itself."""
    if value.dtype.kind not in "biufc" or not value.size:
        return None
    base = value.base if type(value.base) is np.ndarray else value
    if not base.flags.forc:
        return None
    return View(value.shape, value.dtype.str, base, value.ctypes.data - base.ctypes.data, value.strides)


def _overlap(views: list[View]) -> bool:
    """Tell whether any two have an element in common, by marking the first byte of each element."""
    marks = np.zeros(views[0].base.nbytes, bool)
    for view in views:
        own = np.ndarray(view.shape, bool, marks, view.offset, view.strides)
        if own.any():
            return True
        own[...] = True
    return False
