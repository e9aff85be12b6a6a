"""What the engine needs from any kind of study."""

import pickle
from abc import abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, Self

from numpy.typing import NDArray

from coverlab_workers.arrays import Ints
from coverlab_workers.engine.sharing import Shared
from coverlab_workers.engine.summaries import Design, Totals
from coverlab_workers.errors import InputError
from coverlab_workers.spec import Component
from coverlab_workers.storage.rows import ConditionLayout, Rows
from coverlab_workers.usercode.component import UserCode
from coverlab_workers.usercode.opening import opened_here
from coverlab_workers.usercode.program import Program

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
        """Compute the measures, and any numbers named `DETAIL + name`. An exception fails this replicate alone."""

    def evaluate_together(self, replicates: Ints) -> Rows | None:
        """Do the same for many replicates at once, where that is quicker. It may raise `SomeFailed`."""
        return None

    def at(self, store: "StorePath") -> Self:
        """Give the same condition, reading its inputs from that store."""
        return self

    def inputs(self, replicate: int, panels: Panels) -> dict[str, NDArray[Any]]:
        """Give the series that the replicate was computed from, for a replay to show."""
        return {}

    def data(self, replicate: int, panels: Panels) -> Any:
        """Make the data that the method is given."""
        raise InputError("this kind of study has no data for each replicate. Use `dataset` or `replay`.")

    def locate(self, replicate: int, panels: Panels) -> dict[str, Any]:
        """Say where a failure happened: any of `series`, `latitude`, `longitude` and `origin`."""
        return {}

    @property
    def shared_key(self) -> str | None:
        """Conditions with the same one draw the same data, and so run side by side where they can."""
        return None

    def evaluate_beside(self, replicate: int, panels: Panels, shared: Shared) -> dict[str, Any]:
        """Do as `evaluate` does. `shared` is where those conditions keep this replicate's data."""
        return self.evaluate(replicate, panels)

    def totals(self, design: Design, first: int, rows: Rows) -> Totals:
        """Add up these replicates, which are numbered from `first`."""
        return design.totals(first, rows)

    def components(self) -> dict[str, Component]:
        """Give its method and its process, by role."""
        return {}

    def user_code(self) -> dict[str, UserCode]:
        """Give those of its components that are the user's, by role."""
        return {role: component for role, component in self.components().items() if isinstance(component, UserCode)}

    @property
    def has_user_code(self) -> bool:
        return bool(self.user_code())

    @property
    def program(self) -> Program | None:
        """The program that its sealed code is part of."""
        return next((component.function.program for component in self.user_code().values()), None)

    def held(self) -> dict[str, Any]:
        """Give the user's objects that last from one replicate to the next, by the names that a message would use."""
        return {name: value for code in self.user_code().values() for name, value in code._held().items()}

    def load(self) -> None:
        """Find its code and compile, outside any time limit. Raises `RunError` if the code is missing or edited."""
        for component in self.user_code().values():
            component._target()
        self.warm_up()

    def warm_up(self) -> None:
        """Compile its kernels."""
        for each in self.components().values():
            each.warm_up()

    def is_intact(self, replicate: int, found: dict[str, Any]) -> bool:
        """Tell whether what that replicate wrote beside its measures is still there. If not, it runs again."""
        return True


@contextmanager
def in_this_process(condition: Condition, program: Program | None) -> Iterator[Condition]:
    """Give the condition with a fresh copy of that program's code. Running it leaves this process as it was."""
    if program is None:
        yield condition
        return
    with opened_here(program):
        yield pickle.loads(pickle.dumps(condition))  # a copy, which has not yet looked up its functions
