"""What the scheduler asks of a kind of study."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, ClassVar

import sqlalchemy as sa

from coverlab.catalogue import ledger, studies
from coverlab.catalogue.result_rows import Update
from coverlab.catalogue.studies import RunOptions, StoredScenario
from coverlab.kinds import KINDS
from coverlab.names import scenario_name
from coverlab.scheduling.backend import Backend
from coverlab.studies.base import Scenario
from coverlab.studies.data import Cubes
from coverlab_workers.arrays import Floats
from coverlab_workers.data.stamps import Stamp
from coverlab_workers.engine.blocks import BlockResult
from coverlab_workers.engine.conditions import Condition
from coverlab_workers.engine.summaries import Totals
from coverlab_workers.engine.worker_checks import Environment
from coverlab_workers.errors import StoreError


@dataclass(frozen=True)
class Ending:
    """The state in which a study ends, and what its owner should be told."""

    state: str
    message: str | None = None


@dataclass(frozen=True)
class Inquiry:
    """A `call` that runs code of the study's program in a sandbox. Its result lets `complete` give the scenarios."""

    call: partial[Any]
    complete: Callable[[Any], list[Scenario]]


class Job:
    """One run of a study. It goes in stages, and each stage is a list of scenarios that may depend on those before.

    Another process may take the study over at any moment, with a new job. That job is given every block of the
    scenarios that are not finished, and none of the others. So it must get all else from the catalogue and the store.

    Attributes
    ----------
    sources : dict
        The keys of the user's modules and files in the store.
    conditions : dict
        Those that this process has entered, by their keys. They have the user's code as it was submitted.
    rechecked : set
        The functions whose stored replicates this run has computed again.
    """

    # For each type of error, the SQL patterns of the messages with which replicates failed before a correction.
    outdated_failures: ClassVar[Mapping[str, tuple[str, ...]]] = {}

    def __init__(self, backend: Backend, specification: dict[str, Any], run_options: RunOptions) -> None:
        self.backend = backend
        self.specification = specification
        self.run_options = run_options
        self.name: str = specification["name"]
        self.kind = KINDS[specification["kind"]]
        self.sources: Mapping[str, str] = {}
        self.conditions: dict[str, Condition] = {}
        self.rechecked: set[object] = set()

    @cached_property
    def environment(self) -> Environment:
        """The code and the store that its tasks must find."""
        store = self.backend.store
        identity = store.identity() or self.backend.mend_store()
        if not identity:
            raise StoreError(f"the store {store} is missing.")
        return Environment(store, identity)

    def first_stage(self, study: Any, cubes: Cubes, /) -> list[Scenario]:
        """Make the first scenarios. Bad input ends here, before a study reaches the queue."""
        return study._scenarios(cubes)

    def next_stage(self, done: list[StoredScenario]) -> list[Scenario]:
        """Make the scenarios that follow those which are `done`, from their results alone. With none, the run ends.

        One that has the condition and the labels of an earlier one gives that one more replicates.
        """
        return []

    def inquiry(self, scenarios: list[Scenario]) -> Inquiry | None:
        """Say what the user's code must compute before these scenarios of a later stage are complete."""
        return None

    def later_code(self) -> list[Condition]:
        """Give conditions with any code of the user's that later stages need, and the first does not."""
        return []

    def start_over(self) -> list[Scenario] | None:
        """Give the first stage again, if a service must check it anew. Otherwise it runs what is unfinished."""
        return None

    def files(self) -> dict[str, Stamp]:
        """Give the user's files that the first stage reads."""
        return {}

    def receive(self, scenario: Scenario, result: BlockResult) -> list[Update]:
        """Give the rows that come from one block alone."""
        return []

    def summarise(self, scenario: Scenario, totals: Totals, latest: Totals | None) -> list[Update]:
        """Give the rows for all of a scenario's blocks so far. If known, `latest` is what the stored rows lack."""
        return []

    def needed(self, scenario: Scenario, totals: Totals) -> float:
        """Say how many replicates would reach the study's `target_mcse`, to judge by these."""
        return scenario.replicates

    def finish(self, connection: sa.Connection) -> Ending:
        """Say how the study has ended, in the transaction that ends it."""
        only_failures = self._fatal(connection, studies.only_failures(connection, self.name))
        if not only_failures:
            return Ending(studies.DONE)
        scenario = only_failures[0]
        first = ledger.first_failure(connection, scenario.condition)
        others = f" (and of {len(only_failures) - 1} more conditions)" if len(only_failures) > 1 else ""
        which = scenario_name(scenario.method, scenario.source, scenario.n)
        return Ending(studies.FAILED, f"every replicate of {which}{others} failed. {first.error}: {first.message}")

    def _fatal(self, connection: sa.Connection, only_failures: list[StoredScenario]) -> list[StoredScenario]:
        """Say which of the scenarios that have only failures make the study fail."""
        return only_failures

    def clean_up(self) -> None:
        """Remove its scratch files, once that transaction has been committed."""


def finite(value: float) -> float | None:
    """Give a value for a table's row, which has NULL for what is not finite."""
    return value if math.isfinite(value) else None


def by_name(names: Iterable[str], values: Floats) -> dict[str, float | None]:
    return dict(zip(names, map(finite, values.tolist()), strict=True))
