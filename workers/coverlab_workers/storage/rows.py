"""What the store holds of a condition."""

from abc import ABC, abstractmethod
from typing import Any

from numpy.typing import NDArray

Rows = dict[str, NDArray[Any]]
"""Consecutive replicates: an array for each measure, with the replicate as the first axis."""

STATUS = "status"
MISSING, SCORED, FAILED = 0, 1, 2
DETAIL = "detail_"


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
