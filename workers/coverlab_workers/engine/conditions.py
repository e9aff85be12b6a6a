"""What the engine needs from any kind of study."""

import traceback
import warnings
from abc import abstractmethod
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

from numpy.typing import NDArray

from coverlab_workers.errors import RunError
from coverlab_workers.storage.rows import ConditionLayout

if TYPE_CHECKING:
    from coverlab_workers.data.panel import Panel

Panels = Callable[[str], "Panel"]
"""Finds a panel by its key."""

# A condition that `gives_up` stops if this many replicates, counted from the first, all fail.
GIVE_UP_AFTER = 20


class Condition(ConditionLayout):
    """An endless numbered sequence of replicates, each a pure function of its number."""

    @property
    def gives_up(self) -> bool:
        """Whether its replicates are so alike that, if the first few all fail, the rest would too."""
        return False

    @abstractmethod
    def evaluate(self, replicate: int, panels: Panels) -> dict[str, Any]:
        """The measures, and any numbers named `DETAIL + name`. An exception fails this replicate alone."""

    def inputs(self, replicate: int, panels: Panels) -> dict[str, NDArray[Any]]:
        """The series that the replicate was computed from, for a replay to show."""
        return {}

    def locate(self, replicate: int, panels: Panels) -> dict[str, Any]:
        """Where a failure happened: any of `series`, `latitude`, `longitude` and `origin`."""
        return {}

    @property
    def has_user_code(self) -> bool:
        return False

    def load(self) -> None:
        """Import and compile, outside any time limit. Raises `RunError` if a user's code is missing or edited."""

    def warm_up(self) -> None:
        """Compile its kernels."""

    def is_intact(self, replicate: int, found: dict[str, Any]) -> bool:
        """Whether what that replicate wrote beside its measures is still there. If not, it runs again."""
        return True


class Outcome(NamedTuple):
    """A replicate's measures, or else the record of its failure."""

    found: dict[str, Any] | None
    failure: dict[str, Any] | None = None

    @classmethod
    def failed(cls, error: str, message: str, stack: str, *, machine_dependent: bool) -> "Outcome":
        failure = {"error": error, "message": message, "traceback": stack, "machine_dependent": machine_dependent}
        return cls(None, failure)


def attempt(condition: Condition, replicate: int, panels: Panels) -> Outcome:
    try:
        with warnings.catch_warnings(action="ignore"):
            return Outcome(condition.evaluate(replicate, panels))
    except RunError:
        raise  # the store's fault, not the replicate's
    except (Exception, SystemExit) as error:
        summary = traceback.TracebackException.from_exception(error, limit=-12)
        message, stack = _storable(str(summary)[:2000]), _storable("".join(summary.format())[-8000:])
        return Outcome.failed(type(error).__name__, message, stack, machine_dependent=isinstance(error, MemoryError))


def _storable(text: str) -> str:
    return text.encode(errors="backslashreplace").decode().replace("\0", "\\0")
