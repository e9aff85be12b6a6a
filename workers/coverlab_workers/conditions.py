"""What the engine needs from any kind of study."""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any

from numpy.typing import NDArray

if TYPE_CHECKING:
    from coverlab_workers.panel import Panels

Rows = dict[str, NDArray[Any]]
"""Consecutive replicates: an array for each measure, with the replicate as the first axis."""

STATUS = "status"
MISSING, SCORED, FAILED = 0, 1, 2
DETAIL = "detail_"

# A condition that `gives_up` stops if this many replicates, counted from the first, all fail.
TRIAL = 20


class Condition(ABC):
    """An endless numbered sequence of replicates, each a pure function of its number."""

    @property
    @abstractmethod
    def key(self) -> str:
        """A hash of all that decides its numbers."""

    @property
    @abstractmethod
    def gives_up(self) -> bool:
        """Whether its replicates are alike, so that the first few speak for the rest."""

    @abstractmethod
    def definition(self) -> dict[str, Any]:
        """JSON that describes it, and from which a replay builds it again."""

    @abstractmethod
    def measures(self) -> dict[str, tuple[str, ...]]:
        """What a replicate stores: names, and their dimensions."""

    @abstractmethod
    def coordinates(self) -> dict[str, list[Any]]:
        """The values along each of those dimensions."""

    @abstractmethod
    def evaluate(self, replicate: int, panels: "Panels") -> dict[str, Any]:
        """The measures, and any numbers named `DETAIL + name`. An exception fails this replicate alone."""

    def locate(self, replicate: int, panels: "Panels") -> dict[str, Any]:
        """Any of `series`, `latitude`, `longitude` and `origin`, for the record of a failure."""
        return {}

    def warm_up(self) -> None:  # noqa: B027
        """Compile its kernels."""

    def is_intact(self, replicate: int, found: dict[str, Any]) -> bool:
        """Whether what that replicate wrote beside its measures is still there. If not, it runs again."""
        return True
