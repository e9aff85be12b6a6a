"""Real data as the engine holds them."""

import hashlib
from collections.abc import Callable
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

import numpy as np

from coverlab_workers.arrays import Floats, Ints
from coverlab_workers.streams import digest
from coverlab_workers.timeaxis import TimeAxis


@dataclass(frozen=True, eq=False)
class Panel:
    """The series of one variable, end to end, with NaN for gaps.

    Series i is `values[offsets[i]:offsets[i + 1]]`, and begins at position `firsts[i]` of `axis`. `values`
    is an array, or anything that gives one for a slice. `places` has each cell's latitude and longitude.
    """

    names: list[str]
    values: Any
    offsets: Ints
    firsts: Ints
    axis: TimeAxis
    places: Floats | None = None

    @classmethod
    def of(cls, series: dict[str, tuple[int, Floats]], axis: TimeAxis, places: Floats | None = None) -> "Panel":
        """From the first position and the values of each named series."""
        firsts, parts = zip(*series.values(), strict=True)
        values = np.concatenate(parts, dtype=float)
        values[np.isnan(values)] = np.nan  # NaN has many bit patterns, and the hash should see one
        offsets = np.cumsum([0, *(part.size for part in parts)])
        return cls(list(series), values, offsets, np.array(firsts), axis, places)

    @cached_property
    def key(self) -> str:
        """A hash of the content, whatever file it came from."""
        content = hashlib.sha256(self.values)
        for part in (self.offsets, self.firsts, self.places):
            content.update(b"" if part is None else part.tobytes())
        return digest([self.names, asdict(self.axis), content.hexdigest()])

    def describe(self, index: int) -> dict[str, Any]:
        latitude, longitude = (None, None) if self.places is None else self.places[index].tolist()
        return {"series": self.names[index], "latitude": latitude, "longitude": longitude}


Panels = Callable[[str], Panel]
"""Finds a panel by its key."""
