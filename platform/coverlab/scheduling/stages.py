"""A study's stages in the catalogue: entering each, taking them up again, and ending the study."""

from dataclasses import asdict
from functools import partial
from typing import Any

import sqlalchemy as sa

from coverlab.catalogue import ledger, leftovers, searches, studies, versions
from coverlab.catalogue.leases import Submission
from coverlab.catalogue.studies import ScenarioRow, StoredScenario
from coverlab.scheduling import errands
from coverlab.scheduling.holding import Hold
from coverlab.scheduling.job import Ending, Job
from coverlab.scheduling.schedule import Schedule
from coverlab.scheduling.work import Work
from coverlab.studies import recipes
from coverlab.studies.base import Scenario
from coverlab_workers.engine.conditions import GIVE_UP_AFTER
from coverlab_workers.errors import RunError
from coverlab_workers.storage import copies

# What a scenario and its row in the catalogue have in common.
_COPIED = ("replicates", "source", "n", "method", "source_params", "method_params", "varied")


def submit(job: Job, scenarios: list[Scenario]) -> tuple[Submission, Schedule]:
    """Enter a study with its first stage. A simulated one can be queued from a machine that does not see the store."""
    backend = job.backend
    with backend.database.reading() as connection:
        studies.require_owner(connection, job.name, job.run_options.owner, "Give yours another name. ")
    panels = {key: panel for scenario in scenarios for key, panel in scenario.panels().items()}
    if panels or not job.run_options.detached:
        backend.open_store()
    for panel in panels.values():
        backend.store.put_panel(panel)
    works = plan(job, scenarios)
    rows = [_row(job, work) for work in works]
    with backend.database.writing() as connection:
        submission = studies.register(connection, job.specification, job.run_options)
        searches.forget(connection, job.name)
        _enter(connection, submission, works, rows, 0)
    job.conditions.update((scenario.condition.key, scenario.condition) for scenario in scenarios)
    return submission, Schedule(job, works)


def plan(job: Job, scenarios: list[Scenario]) -> list[Work]:
    """Give the work of each scenario, from what the ledger has."""
    wanted = [(scenario.condition.key, scenario.replicates) for scenario in scenarios]

    def read(connection: sa.Connection) -> tuple[dict[str, ledger.StoredBlocks], list[ledger.StoredFailures]]:
        stored = ledger.stored_blocks_of(connection, (key for key, _ in wanted))
        return stored, ledger.stored_failures(connection, wanted, GIVE_UP_AFTER, job.outdated_failures)

    stored, failures = job.backend.database.retry("read", read)
    options = job.run_options
    works = []
    for scenario, failed in zip(scenarios, failures, strict=True):
        needed = partial(job.needed, scenario) if options.target_mcse else None
        works.append(Work(scenario, stored[scenario.condition.key], failed, needed, retry_failed=options.retry_failed))
    return works


def begin_next(hold: Hold) -> Schedule | None:
    """Enter the stage that follows those which are done. Gives None if there is none."""
    done = hold.transaction("read", lambda connection: studies.scenarios_of(connection, hold.job.name))
    scenarios = hold.job.next_stage(done)
    if not scenarios:
        return None
    if inquiry := hold.job.inquiry(scenarios):
        scenarios = inquiry.complete(errands.ask(hold, Schedule(hold.job, plan(hold.job, scenarios)), inquiry.call))
    return _begin(hold, scenarios, len(done))


def resume(hold: Hold) -> Schedule:
    """Take up a queued study where the catalogue says that it stands."""
    scenarios = hold.job.start_over()
    return unfinished(hold.job) if scenarios is None else _begin(hold, scenarios, 0)


def unfinished(job: Job) -> Schedule:
    """Build again the scenarios that are not finished. No user's code is imported here."""
    backend = job.backend
    rows = backend.database.retry("read", lambda connection: studies.scenarios_of(connection, job.name))
    rows = [row for row in rows if not row.finished]
    for key in {key for row in rows for key in recipes.data_keys(row.definition)}:
        if not copies.is_intact(backend.store.data(key)):
            raise RunError("the store's copy of its data or its code is damaged. Submit the study again to restore it.")
    works = plan(job, [rebuild(job, row) for row in rows])
    for work, row in zip(works, rows, strict=True):
        work.row = ScenarioRow(row.id, row.summarised)
    return Schedule(job, works)


def finish(hold: Hold, connection: sa.Connection) -> Ending:
    """End a study whose stages are all done."""
    hold.require_held(connection)
    ending = hold.job.finish(connection)
    end(connection, hold.submission, ending.state, ending.message)
    return ending


def end(connection: sa.Connection, submission: Submission, state: str, message: str | None) -> None:
    """Give a study its last state, unless it has ended already or is no longer this submission's."""
    if studies.finish(connection, submission.current, state, message):
        versions.gather(connection, submission.name)


def _begin(hold: Hold, scenarios: list[Scenario], position: int) -> Schedule:
    works = plan(hold.job, scenarios)
    rows = [_row(hold.job, work) for work in works]

    def write(connection: sa.Connection) -> None:
        hold.require_held(connection)
        _enter(connection, hold.submission, works, rows, position)

    hold.transaction("write", write)
    hold.job.conditions.update((scenario.condition.key, scenario.condition) for scenario in scenarios)
    return Schedule(hold.job, works)


def _enter(
    connection: sa.Connection, submission: Submission, works: list[Work], rows: list[dict[str, Any]], position: int
) -> None:
    """Make these the study's scenarios from that position on. Any that stands before it grows in its place."""
    keys = [row["condition"] for row in rows]
    ledger.add_conditions(connection, keys)
    stored = studies.scenarios_of(connection, submission.name)
    earlier = stored[position:]
    leftovers.add(connection, submission.name, recipes.folders(earlier) - {f"conditions/{key}" for key in keys})
    before = {(old.condition, old.source, old.method): old for old in stored[:position]}
    olds = [before.get((row["condition"], row["source"], row["method"])) for row in rows]
    studies.change_scenarios(connection, {old.id: row for old, row in zip(olds, rows, strict=True) if old})
    added = [row for old, row in zip(olds, rows, strict=True) if not old]
    entered = iter(studies.set_scenarios(connection, submission, added, earlier, position))
    for work, old in zip(works, olds, strict=True):
        work.row = ScenarioRow(old.id, old.summarised) if old else next(entered)
        if work.failures.count and work.scenario.design.empty:  # an older catalogue has empty cells among its failures
            ledger.forget_failures(connection, work.scenario.condition.key, work.is_empty_cell)


def _row(job: Job, work: Work) -> dict[str, Any]:
    scenario = work.scenario
    visit = {"visit": scenario.visit} if scenario.visit else {}
    return {
        "condition": scenario.condition.key,
        "definition": recipes.recipe(scenario.condition, job.sources) | visit,
        "design": asdict(scenario.design),
        "finished": work.is_finished,
        **{name: getattr(scenario, name) for name in _COPIED},
        **work.counts(),
    }


def rebuild(job: Job, row: StoredScenario) -> Scenario:
    """Make a scenario from its row. Its code comes from the store, unless this job has entered it."""
    store = job.backend.store
    condition = job.conditions.get(row.condition)
    condition = condition or recipes.condition(job.kind.study, row.definition, store.path).at(store.path)
    if condition.key != row.condition:
        raise RunError(
            f"{row.method} on {row.source} was queued by a coverlab that computes it differently. Install the "
            "service's version, and submit the study again."
        )
    panel = next((store.panel(key) for key in recipes.panel_keys(row.definition)), None)
    copied = {name: getattr(row, name) for name in _COPIED}
    return Scenario(
        condition, design=recipes.design(row.design), panel=panel, visit=row.definition.get("visit"), **copied
    )
