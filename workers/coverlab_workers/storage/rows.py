"""What the store holds of a condition."""

import hashlib
from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Rows = dict[str, NDArray[Any]]
"""Consecutive replicates: an array for each measure, with the replicate as the first axis."""

STATUS = "status"
MISSING, SCORED, FAILED = range(3)
DETAIL = "detail_"
# Release 0.1.0 did not store these scores. Its replicates are reused without them, so a condition may have both sorts.
LATER_SCORES = ("bias", "mae", "mse", "mase", "log_score", "episode")


class LedgerEntry(NamedTuple):
    """The ledger's entry for a block: where its rows end, and their checksum."""

    stop: int
    checksum: str


def stored_type(name: str) -> np.dtype[Any]:
    return np.dtype("i1" if name == STATUS else "<f8")


def checksum(rows: Rows) -> str:
    """Arrays that are all NaN here are left out: another block may have added them to the condition."""
    total = hashlib.sha256()
    for name, values in sorted(rows.items()):
        if not (missing := np.isnan(values)).all():
            total.update(name.encode() + np.where(missing, np.nan, values).tobytes())
    return total.hexdigest()[:32]


class ConditionLayout(ABC):
    """What the store needs to know of a condition."""

    @property
    @abstractmethod
    def key(self) -> str:
        """A hash of all that decides its numbers."""

    @abstractmethod
    def definition(self) -> dict[str, Any]:
        """JSON that describes it, and from which a replay builds it again."""

    @abstractmethod
    def measures(self) -> dict[str, tuple[str, ...]]:
        """What a replicate stores: names, and their dimensions."""

    @abstractmethod
    def coordinates(self) -> dict[str, list[Any]]:
        """The values along each of those dimensions."""

    def shapes(self) -> dict[str, tuple[int, ...]]:
        """Of each measure, in one replicate."""
        sizes = {name: len(values) for name, values in self.coordinates().items()}
        return {name: tuple(sizes[each] for each in axes) for name, axes in self.measures().items()}
