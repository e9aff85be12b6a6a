"""A user's choice of colours for a map."""

from dataclasses import dataclass
from typing import Any, Self

import matplotlib as mpl
import numpy as np
from matplotlib.colors import CenteredNorm, Colormap, Normalize, TwoSlopeNorm

from coverlab_workers.errors import InputError, choices


@dataclass(frozen=True)
class Colours:
    """The values at the two ends of a map's scale, and its colours. Either may be left to the map."""

    limits: tuple[float, float] | None = None
    cmap: Colormap | None = None

    @classmethod
    def of(cls, limits: Any, cmap: Any) -> Self:
        """Check the arguments of `figures.map`."""
        if not (cmap is None or isinstance(cmap, Colormap)):
            if not isinstance(cmap, str) or cmap not in mpl.colormaps:
                raise InputError(f"cmap: Matplotlib has no colour map {cmap!r:.60}. {choices(cmap, mpl.colormaps, 8)}")
            cmap = mpl.colormaps[cmap]
        return cls(None if limits is None else _as_limits(limits), cmap)

    def over(self, look: dict[str, Any]) -> dict[str, Any]:
        """Put this choice in place of a map's own `cmap` and `norm`. A scale that has a middle keeps it, if it can."""
        cmap, norm = look["cmap"], look["norm"]
        if self.limits and isinstance(norm, CenteredNorm) and not self.cmap:
            low, high = self.limits
            if low < norm.vcenter < high:
                return {"cmap": cmap, "norm": TwoSlopeNorm(norm.vcenter, low, high)}
            cmap = "viridis"
        return {"cmap": self.cmap or cmap, "norm": Normalize(*self.limits) if self.limits else norm}


def _as_limits(given: Any) -> tuple[float, float]:
    wrong = InputError(
        f"limits: give the lowest value of the scale and then the highest, as (-2, 2); not {given!r:.60}."
    )
    try:
        ends = np.array(given, float)
    except (TypeError, ValueError):
        raise wrong from None
    if ends.shape != (2,) or not np.isfinite(ends).all() or ends[0] >= ends[1]:
        raise wrong
    return float(ends[0]), float(ends[1])
