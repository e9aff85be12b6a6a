"""What the engine needs from any kind of study."""

from abc import abstractmethod
from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING, Any, Self

from numpy.typing import NDArray

from coverlab_workers.arrays import Ints
from coverlab_workers.engine.summaries import Design, Totals
from coverlab_workers.spec import Component
from coverlab_workers.storage.rows import ConditionLayout, Rows
from coverlab_workers.usercode.component import UserCode

if TYPE_CHECKING:
    from coverlab_workers.data.panel import Panel
    from coverlab_workers.storage.paths import StorePath

Panels = Callable[[str], "Panel"]
"""Finds a panel by its key."""

# A condition that `gives_up` stops if this many replicates, counted from the first, all fail.
GIVE_UP_AFTER = 20


class Condition(ConditionLayout):
    """An endless numbered sequence of replicates, each a pure function of its number."""

    # What a warning does where users' code runs: "record" it, or count it as an "error".
    warnings: str = "record"

    @property
    def gives_up(self) -> bool:
        """Whether its replicates are so alike that, if the first few all fail, the rest would too."""
        return False

    @property
    def is_light(self) -> bool:
        """Whether a few of its replicates may run in the process that submits them, rather than wait for workers."""
        return False

    @abstractmethod
    def evaluate(self, replicate: int, panels: Panels) -> dict[str, Any]:
        """The measures, and any numbers named `DETAIL + name`. An exception fails this replicate alone."""

    def evaluate_together(self, replicates: Ints) -> Rows | None:
        """The same for many replicates at once, where that is quicker. It may raise `SomeFailed`."""
        return None

    def at(self, store: "StorePath") -> Self:
        """The same condition, reading its inputs from that store."""
        return self

    def inputs(self, replicate: int, panels: Panels) -> dict[str, NDArray[Any]]:
        """The series that the replicate was computed from, for a replay to show."""
        return {}

    def locate(self, replicate: int, panels: Panels) -> dict[str, Any]:
        """Where a failure happened: any of `series`, `latitude`, `longitude` and `origin`."""
        return {}

    @property
    def shared_key(self) -> str | None:
        """Conditions with the same one draw the same data, and so run side by side where they can."""
        return None

    def evaluate_beside(self, replicate: int, panels: Panels, shared: dict[str, Any]) -> dict[str, Any]:
        """As `evaluate`. `shared` is where those conditions keep this replicate's data; it is empty if alone."""
        return self.evaluate(replicate, panels)

    def totals(self, design: Design, first: int, rows: Rows) -> Totals:
        """What these replicates, numbered from `first`, add up to."""
        return design.totals(first, rows)

    def components(self) -> dict[str, Component]:
        """Its method and its process, by role."""
        return {}

    @property
    def has_user_code(self) -> bool:
        return any(isinstance(each, UserCode) for each in self.components().values())

    def load(self) -> None:
        """Import and compile, outside any time limit. Raises `RunError` if a user's code is missing or edited."""
        for each in self.components().values():
            if isinstance(each, UserCode):
                code = each.sealed().function
                code.contents()
                with suppress(Exception):  # each replicate will fail with that cause
                    code.open()
        self.warm_up()

    def warm_up(self) -> None:
        """Compile its kernels."""
        for each in self.components().values():
            each.warm_up()

    def is_intact(self, replicate: int, found: dict[str, Any]) -> bool:
        """Whether what that replicate wrote beside its measures is still there. If not, it runs again."""
        return True
