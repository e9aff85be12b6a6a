"""What the scheduler asks of a kind of study."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import sqlalchemy as sa

from coverlab.catalogue import ledger, studies
from coverlab.catalogue.studies import RunOptions, Update
from coverlab.kinds import KINDS
from coverlab.names import scenario_name
from coverlab.scheduling.backend import Backend
from coverlab.studies.base import Scenario
from coverlab.studies.data import Cubes
from coverlab_workers.arrays import Floats
from coverlab_workers.data.stamps import Stamp
from coverlab_workers.engine.summaries import Totals
from coverlab_workers.engine.tasks import BlockResult

FinalState = tuple[str, str | None]
"""A study's state and message."""


class Job:
    """One run of a study. It goes in stages, and each stage is a list of scenarios that may depend on those before."""

    def __init__(self, backend: Backend, specification: dict[str, Any], run_options: RunOptions) -> None:
        self.backend, self.specification, self.run_options = backend, specification, run_options
        self.name, self.kind = specification["name"], KINDS[specification["kind"]]
        # The keys of the user's modules and files in the store.
        self.sources: Mapping[str, str] = {}

    def first_stage(self, study: Any, cubes: Cubes, /) -> list[Scenario]:
        """Bad input ends here. A queued study has been through this before it reaches the service."""
        return study._scenarios(cubes)

    def stage_from_queue(self) -> list[Scenario] | None:
        """The first stage again, on a service. By default it is rebuilt from the scenarios in the catalogue."""
        return None

    def files(self) -> dict[str, Stamp]:
        """The user's files that the first stage reads."""
        return {}

    def next_stage(self) -> list[Scenario]:
        """Called when all blocks so far are recorded. With no scenarios, the run ends."""
        return []

    def receive(self, scenario: Scenario, result: BlockResult) -> list[Update]:
        """Take in a block, and give any rows that come from it alone."""
        return []

    def summarise(self, scenario: Scenario, totals: Totals, latest: Totals | None) -> list[Update]:
        """The rows for all of a scenario's blocks so far. If the stored rows lack only one block, that is `latest`."""
        return []

    def needed(self, scenario: Scenario, totals: Totals) -> float:
        """How many replicates would reach the study's `target_mcse`, to judge by these."""
        return scenario.replicates

    def finish(self, connection: sa.Connection) -> FinalState:
        """Called in the transaction that ends the study."""
        if only_failures := studies.only_failures(connection, self.name):
            scenario, first = only_failures[0], ledger.first_failure(connection, only_failures[0].condition)
            others = f" (and of {len(only_failures) - 1} more conditions)" if len(only_failures) > 1 else ""
            which = scenario_name(scenario.method, scenario.source, scenario.n)
            return studies.FAILED, f"every replicate of {which}{others} failed. {first.error}: {first.message}"
        return studies.DONE, None

    def clean_up(self) -> None:
        """Called once that transaction has been committed."""


def by_name(names: Iterable[str], values: Floats) -> dict[str, float | None]:
    """For a table's row, which has NULL for what is not finite."""
    return {name: x if math.isfinite(x) else None for name, x in zip(names, values.tolist(), strict=True)}
