"""Putting a study's scenarios in the catalogue, and getting them back as work."""

from dataclasses import asdict
from typing import Any

import sqlalchemy as sa

from coverlab.catalogue import ledger, leftovers, studies
from coverlab.catalogue.leases import Submission
from coverlab.scheduling.job import Job
from coverlab.scheduling.work import Work
from coverlab.studies import recipes
from coverlab.studies.base import Scenario
from coverlab_workers.engine.summaries import Design
from coverlab_workers.errors import RunError
from coverlab_workers.storage import copies

_COPIED = ("replicates", "source", "n", "method", "source_params", "method_params", "varied")


def submit(job: Job, scenarios: list[Scenario]) -> tuple[Submission, list[Work]]:
    """A simulated study can join the queue from a machine that does not see the store."""
    backend, specification, run_options = job.backend, job.specification, job.run_options
    with backend.database.reading() as connection:
        studies.require_owner(connection, specification["name"], run_options.owner, "Give yours another name. ")
    panels = {key: panel for scenario in scenarios for key, panel in scenario.panels().items()}
    if panels or not run_options.detached:
        backend.open_store()
    for panel in panels.values():
        backend.store.put_panel(panel)
    works = plan(job, scenarios)
    rows = list(map(_row, works))
    with backend.database.writing() as connection:
        submission = studies.register(connection, specification, run_options)
        _enter(connection, submission, rows, works, 0)
    return submission, works


def plan(job: Job, scenarios: list[Scenario]) -> list[Work]:
    return job.backend.database.retry("read", lambda at: [Work(scenario, at, job) for scenario in scenarios])


def extend(connection: sa.Connection, submission: Submission, works: list[Work], first: int) -> bool:
    """Add a stage to a study that has `first` scenarios, and say whether the study is still ours."""
    if held := studies.state_of(connection, submission) == studies.RUNNING:
        _enter(connection, submission, list(map(_row, works)), works, first)
    return held


def _enter(
    connection: sa.Connection, submission: Submission, rows: list[dict[str, Any]], works: list[Work], first: int
) -> None:
    ledger.add_conditions(connection, (row["condition"] for row in rows))
    earlier = recipes.folders(studies.scenarios_of(connection, submission.name)[first:])
    leftovers.add(connection, submission.name, earlier - {f"conditions/{row['condition']}" for row in rows})
    for work, entered in zip(works, studies.set_scenarios(connection, submission, rows, first), strict=True):
        work.scenario_id, work.published = entered
        if work.failed and work.scenario.design.empty:  # an older catalogue has empty cells among its failures
            ledger.forget_failures(connection, work.scenario.condition.key, work.is_empty_cell)


def _row(work: Work) -> dict[str, Any]:
    scenario = work.scenario
    return {
        "condition": scenario.condition.key,
        "definition": recipes.recipe(scenario.condition, work.job.sources),
        "design": asdict(scenario.design),
        "finished": work.finished,
        **{name: getattr(scenario, name) for name in _COPIED},
        **work.progress(),
    }


def restore(job: Job) -> list[Work]:
    """What a queued study has left to do. No user's code is imported here."""
    backend = job.backend
    rows = backend.database.retry("read", lambda at: studies.scenarios_of(at, job.name))
    rows = [row for row in rows if not row.finished]
    for key in {key for row in rows for key in recipes.data_keys(row.definition)}:
        if not copies.is_intact(backend.store.data(key)):
            raise RunError("the store's copy of its data or its code is damaged. Submit the study again to restore it.")
    scenarios = []
    for row in rows:
        condition = recipes.condition(job.kind.study, row.definition, backend.store.path).at(backend.store.path)
        if condition.key != row.condition:
            raise RunError(
                f"{row.method} on {row.source} was queued by a coverlab that computes it differently. Install the "
                "service's version, and submit the study again."
            )
        design = Design(**row.design | {key: tuple(row.design[key]) for key in ("scores", "horizons")})
        panel = next((backend.store.panel(key) for key in recipes.panel_keys(row.definition)), None)
        copied = {name: getattr(row, name) for name in _COPIED}
        scenarios.append(Scenario(condition, design=design, panel=panel, **copied))
    works = plan(job, scenarios)
    for work, row in zip(works, rows, strict=True):
        work.scenario_id, work.published = row.id, row.summarised
    return works
