"""Changes to the catalogue that no run makes: reopening damaged studies, deleting studies, and copying them."""

from collections.abc import Collection
from typing import Any

import sqlalchemy as sa

from coverlab.catalogue import leases, ledger, searches, studies
from coverlab.catalogue.leases import Submission
from coverlab.catalogue.tables import block, condition, failure, scenario, study, warning
from coverlab.kinds import KINDS

_IN_A_STUDY = sa.exists().where(scenario.c.condition == condition.c.key)
_ROWS_AT_ONCE = 5000
STALE = (
    "another study has retried failed replicates that this one shares, so its figures are out of date. Run it again."
)
_OUTDATED = f"{STALE} The next run of any study will also try to update them."
_IS_OUTDATED = (study.c.state == studies.INTERRUPTED) & study.c.message.is_not_distinct_from(_OUTDATED)


def stored_conditions(connection: sa.Connection, name: str | None) -> list[str]:
    """The keys of a study's conditions that have blocks, or of all."""
    keys = sa.select(condition.c.key).where(condition.c.chunk.is_not(None)).order_by(condition.c.key)
    return list(connection.scalars(keys.where(_IN_A_STUDY.where(scenario.c.study == name)) if name else keys))


def scenarios_with_data(connection: sa.Connection) -> list[sa.Row[Any]]:
    """The `study` and the `definition` of each scenario that has data or code in the store."""
    real: Any = scenario.c.definition["source", "data"].as_string().is_not(None)
    real |= scenario.c.definition["inputs"].as_string().is_not(None)
    real |= scenario.c.definition["sources"].as_string().is_not(None)
    return list(connection.execute(sa.select(*scenario.c["study", "definition"]).where(real)))


def reopen(connection: sa.Connection, key: str, start: int, marked: int) -> list[str]:
    """Reopen and name the studies that need a damaged block, of which `marked` replicates were intact until now."""
    affected = (scenario.c.condition == key) & (scenario.c.replicates > start)
    rows = connection.execute(sa.select(*scenario.c["id", "study", "replicates"]).where(affected)).all()
    for row in rows if marked else ():  # a study that came from the queue goes back to it
        lost, done = min(marked, row.replicates - start), scenario.c.replicates_done
        less = {"replicates_done": sa.case((done > lost, done - lost), else_=0)}
        less["blocks_done"] = sa.case((scenario.c.blocks_done > 0, scenario.c.blocks_done - 1), else_=0)
        connection.execute(scenario.update().where(scenario.c.id == row.id).values(finished=False, **less))
        this = study.update().where(study.c.name == row.study).values(message="some of its blocks are damaged")
        again = {"state": studies.QUEUED, "token": leases.new_token(), "lease": 0, "finished": None}
        wanted = study.c.state.in_((studies.DONE, *studies.UNFINISHED))
        connection.execute(this.where(study.c.detached, wanted).values(again))
        connection.execute(this.where(study.c.state == studies.DONE).values(state=studies.INTERRUPTED))
    return sorted({row.study for row in rows})


def outdate(connection: sa.Connection, key: str, replicate: int, by: str) -> None:
    """Mark the results of the other studies that include a replicate whose outcome the study `by` has changed."""
    affected = (scenario.c.condition == key) & (scenario.c.replicates > replicate) & (scenario.c.study != by)
    if not (names := connection.scalars(sa.select(scenario.c.study).where(affected, scenario.c.summarised > 0)).all()):
        return
    connection.execute(scenario.update().where(affected).values(finished=False))
    these, state = study.update().where(study.c.name.in_(names)), study.c.state
    again = {"state": studies.QUEUED, "token": leases.new_token(), "lease": 0}
    connection.execute(these.where(study.c.detached, state == studies.RUNNING).values(again))
    connection.execute(
        these.where(state.in_((studies.CANCELLED, studies.INTERRUPTED)), ~_IS_OUTDATED).values(message=STALE)
    )
    connection.execute(
        these.where(state.in_((studies.DONE, studies.FAILED))).values(state=studies.INTERRUPTED, message=_OUTDATED)
    )


def outdate_if_stale(connection: sa.Connection, name: str) -> None:
    """Mark a study that has just ended, if another retried its failures while it ran."""
    among = (failure.c.condition == scenario.c.condition) & (failure.c.replicate < scenario.c.replicates)
    recorded = sa.select(sa.func.count()).where(among).correlate(scenario).scalar_subquery()
    stale = scenario.update().where(scenario.c.study == name, scenario.c.failures > recorded)
    if connection.execute(stale.values(finished=False)).rowcount:
        connection.execute(
            study.update().where(study.c.name == name).values(state=studies.INTERRUPTED, message=_OUTDATED)
        )


def outdated(connection: sa.Connection) -> list[str]:
    return list(connection.scalars(sa.select(study.c.name).where(_IS_OUTDATED)))


def take_outdated(connection: sa.Connection, name: str) -> studies.Taken | None:
    """Take the lease on such a study, unless someone was quicker."""
    ours = Submission.new(name)
    values = {"token": ours.token, "state": studies.RUNNING, **leases.holder(leases.SECONDS)}
    if not connection.execute(study.update().where(study.c.name == name, _IS_OUTDATED).values(values)).rowcount:
        return None
    row = connection.execute(study.select().where(ours.current)).one()
    run_options = studies.RunOptions(owner=row.owner, **row.options | {"retry_failed": False})
    return studies.Taken(ours, row.specification, run_options)


def drop_study(connection: sa.Connection, name: str) -> None:
    connection.execute(scenario.delete().where(scenario.c.study == name))
    connection.execute(study.delete().where(study.c.name == name))


def conditions(connection: sa.Connection, *, used: bool, but_for: str | None = None) -> set[str]:
    """The keys of those that a study has, or that none has. The study `but_for` does not count."""
    in_use = _IN_A_STUDY.where(scenario.c.study != but_for) if but_for else _IN_A_STUDY
    return set(connection.scalars(sa.select(condition.c.key).where(in_use if used else ~in_use)))


def forget_blocks(connection: sa.Connection, keys: Collection[str]) -> None:
    """Of those conditions that no study has."""
    ordered = sorted(keys)
    for first in range(0, len(ordered), 500):
        unshared = sa.select(condition.c.key).where(condition.c.key.in_(ordered[first : first + 500]), ~_IN_A_STUDY)
        for table in (failure, warning, block):
            connection.execute(table.delete().where(table.c.condition.in_(unshared)))
        connection.execute(condition.update().where(condition.c.key.in_(unshared)).values(chunk=None, versions=None))


def is_unused(connection: sa.Connection, key: str) -> bool:
    """Whether a condition has neither a scenario nor a block, so that its files can go."""
    return not connection.scalar(
        sa.select(sa.func.count()).where(condition.c.key == key, condition.c.chunk.is_not(None) | _IN_A_STUDY)
    )


def users(connection: sa.Connection, key: str) -> list[str]:
    """The studies that have a condition."""
    return sorted(set(connection.scalars(sa.select(scenario.c.study).where(scenario.c.condition == key))))


def is_being_run(connection: sa.Connection, key: str) -> bool:
    running = (study.c.state == studies.RUNNING) & study.c.name.in_(users(connection, key))
    return bool(connection.scalar(sa.select(sa.func.count()).where(running)))


def last_change(connection: sa.Connection) -> set[tuple[str, str]]:
    """It differs once any study has been submitted, copied or ended."""
    return {(token, state) for token, state in connection.execute(sa.select(study.c.token, study.c.state))}


def drop_condition(connection: sa.Connection, key: str) -> None:
    connection.execute(condition.delete().where(condition.c.key == key))


def copy_study(source: sa.Connection, target: sa.Connection, name: str) -> None:
    """Copy a study's rows, replacing any study of that name. An unfinished study arrives as interrupted."""
    row = dict(source.execute(study.select().where(study.c.name == name)).mappings().one())
    row["token"] = leases.new_token()
    if row["state"] in studies.UNFINISHED:
        row |= {"state": studies.INTERRUPTED, "message": "it was copied before it had finished", "seconds_left": None}
    drop_study(target, name)
    target.execute(study.insert(), row)
    scenarios = [dict(vars(each)) for each in studies.scenarios_of(source, name)]
    old = [each.pop("id") for each in scenarios]
    ledger.add_conditions(target, (each["condition"] for each in scenarios))
    if scenarios:
        target.execute(scenario.insert(), scenarios)
    entered = target.scalars(sa.select(scenario.c.id).where(scenario.c.study == name).order_by(scenario.c.position))
    new = dict(zip(old, entered, strict=True))
    tables = [table for kind in KINDS.values() for table in kind.tables.metadata.sorted_tables if "scenario" in table.c]
    for table in (*tables, searches.result):
        theirs = table.select().where(table.c.scenario.in_(sa.select(scenario.c.id).where(scenario.c.study == name)))
        for rows in source.execute(theirs.execution_options(yield_per=_ROWS_AT_ONCE)).mappings().partitions():
            target.execute(table.insert(), [{**each, "scenario": new[each["scenario"]]} for each in rows])
