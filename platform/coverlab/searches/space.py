"""The ranges of a search's factors, and the unit cube in which it works."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from coverlab_workers.arrays import Floats

Point = tuple[float, ...]
"""A value for each factor. Those of whole factors are of type `int`."""

# A positive range is searched by ratios if its upper end is this many times its lower one.
_RATIO_OF_WHOLE, _RATIO_OF_OTHERS = 10, 100
# Values are rounded to this many digits of the range, so that their labels are short and exact.
_DIGITS = 5


@dataclass(frozen=True)
class Factor:
    """A factor's range. A value's *place* is from 0 at `low` to 1 at `high`."""

    name: str
    low: float
    high: float

    @property
    def is_whole(self) -> bool:
        return isinstance(self.low, int) and isinstance(self.high, int)

    @property
    def is_logarithmic(self) -> bool:
        ratio = _RATIO_OF_WHOLE if self.is_whole else _RATIO_OF_OTHERS
        return self.low > 0 and self.high >= ratio * self.low and math.isfinite(self.high / self.low)

    def place(self, value: float) -> float:
        if self.is_logarithmic:
            return math.log(value / self.low) / math.log(self.high / self.low)
        return (value - self.low) / (self.high - self.low)

    def value(self, place: float) -> float:
        """Give the value at a place, not rounded."""
        if place <= 0 or place >= 1:
            return float(self.low if place <= 0 else self.high)
        if self.is_logarithmic:
            return float(self.low * (self.high / self.low) ** place)
        return float(self.low + place * (self.high - self.low))

    def nearest(self, place: float) -> float:
        """Give the nearest value that can be visited."""
        value = self.value(place)
        if self.is_whole:
            return round(value)
        if value in (self.low, self.high):
            return value
        size = value if self.is_logarithmic else self.high - self.low
        rounded = round(value, _DIGITS - 1 - math.floor(math.log10(size))) + 0.0
        return float(min(max(rounded, self.low), self.high))

    def shown(self, value: float) -> str:
        return f"{round(value):,}" if self.is_whole else f"{value:.12g}"


@dataclass(frozen=True)
class Space:
    factors: tuple[Factor, ...]

    @classmethod
    def of(cls, over: Mapping[str, Sequence[float]]) -> Self:
        return cls(tuple(Factor(name, *ends) for name, ends in over.items()))

    def places(self, points: Iterable[Point]) -> Floats:
        """Give a row for each point, and a column for each factor."""
        rows = [[factor.place(value) for factor, value in zip(self.factors, point, strict=True)] for point in points]
        return np.array(rows, float).reshape(-1, len(self.factors))

    def nearest(self, place: Iterable[float]) -> Point:
        return tuple(factor.nearest(float(part)) for factor, part in zip(self.factors, place, strict=True))

    def named(self, point: Point) -> dict[str, float]:
        return {factor.name: value for factor, value in zip(self.factors, point, strict=True)}

    def shown(self, point: Point) -> str:
        """Put a point in words, as in "ar = 0.9, ma = -0.4"."""
        pairs = zip(self.factors, point, strict=True)
        return ", ".join(f"{factor.name} = {factor.shown(value)}" for factor, value in pairs)
