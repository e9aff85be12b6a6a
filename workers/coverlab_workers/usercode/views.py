"""The user's arrays that share memory. A copy of each would not see what is written to the others."""

from collections import defaultdict
from collections.abc import Iterable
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


def shared_views(walks: Iterable[Walk]) -> dict[int, View]:
    """Find, by their ids, the views that have an element in common with another array of those walks."""
    families: defaultdict[int, dict[int, View]] = defaultdict(dict)
    for walk in walks:
        if "pandas" in walk.libraries:  # its tables may share memory only until one of them is written to
            continue
        for part in (part for parts in walk.parts.values() for part in parts):
            if view := _as_view(part):
                families[id(view.base)][id(part)] = view
    shared = [family for family in families.values() if len(family) > 1 and _overlap(list(family.values()))]
    return {key: view for family in shared for key, view in family.items() if key != id(view.base)}


def _as_view(value: object) -> View | None:
    """Describe an array of numbers. One that owns its memory is a view of itself."""
    if type(value) is not np.ndarray or value.dtype.kind not in "biufc" or not value.size:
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
