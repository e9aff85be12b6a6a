"""Changes to the catalogue that no run makes: reopening damaged studies, deleting studies, and copying them."""

from typing import Any

import sqlalchemy as sa

from coverlab.catalogue import ledger, studies
from coverlab.catalogue.leases import Submission
from coverlab.catalogue.tables import block, condition, failure, scenario, study, warning
from coverlab.kinds import KINDS

_IN_A_STUDY = sa.exists().where(scenario.c.condition == condition.c.key)
_ROWS_AT_ONCE = 5000


def stored_conditions(connection: sa.Connection, name: str | None) -> list[str]:
    """The keys of a study's conditions that have blocks, or of all."""
    keys = sa.select(condition.c.key).where(condition.c.chunk.is_not(None)).order_by(condition.c.key)
    return list(connection.scalars(keys.where(_IN_A_STUDY.where(scenario.c.study == name)) if name else keys))


def scenarios_with_data(connection: sa.Connection) -> list[sa.Row[Any]]:
    """The `study` and the `definition` of each scenario on real data."""
    real: Any = scenario.c.definition["source", "data"].as_string().is_not(None)
    real |= scenario.c.definition["inputs"].as_string().is_not(None)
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
        again = {"state": studies.QUEUED, "token": Submission.new(row.study).token, "lease": 0, "finished": None}
        wanted = study.c.state.in_((studies.DONE, *studies.UNFINISHED))
        connection.execute(this.where(study.c.detached, wanted).values(again))
        connection.execute(this.where(study.c.state == studies.DONE).values(state=studies.INTERRUPTED))
    return sorted({row.study for row in rows})


def drop_study(connection: sa.Connection, name: str) -> tuple[int, int]:
    """Delete a study and the blocks of its unshared conditions. Returns the counts of unshared and shared ones."""
    keys = sorted(set(connection.scalars(sa.select(scenario.c.condition).where(scenario.c.study == name))))
    connection.execute(scenario.delete().where(scenario.c.study == name))
    connection.execute(study.delete().where(study.c.name == name))
    freed = 0
    for first in range(0, len(keys), 500):
        unshared = sa.select(condition.c.key).where(condition.c.key.in_(keys[first : first + 500]), ~_IN_A_STUDY)
        for table in (failure, warning, block):
            connection.execute(table.delete().where(table.c.condition.in_(unshared)))
        freed += connection.execute(condition.update().where(condition.c.key.in_(unshared)).values(chunk=None)).rowcount
    return freed, len(keys) - freed


def unused_conditions(connection: sa.Connection, key: str | None = None) -> list[str]:
    """The conditions that have neither a scenario nor a block, so that their files can go. `key` asks about one."""
    keys = sa.select(condition.c.key).where(condition.c.chunk.is_(None), ~_IN_A_STUDY)
    return list(connection.scalars(keys.where(condition.c.key == key) if key else keys))


def drop_condition(connection: sa.Connection, key: str) -> None:
    connection.execute(condition.delete().where(condition.c.key == key))


def copy_study(source: sa.Connection, target: sa.Connection, name: str) -> None:
    """Copy a study's rows, replacing any study of that name. An unfinished study arrives as interrupted."""
    row = dict(source.execute(study.select().where(study.c.name == name)).mappings().one())
    row["token"] = Submission.new(name).token
    if row["state"] in studies.UNFINISHED:
        row |= {"state": studies.INTERRUPTED, "message": "it was copied before it had finished", "seconds_left": None}
    target.execute(scenario.delete().where(scenario.c.study == name))
    target.execute(study.delete().where(study.c.name == name))
    target.execute(study.insert(), row)
    scenarios = [dict(each._mapping) for each in studies.scenarios_of(source, name)]
    old = [each.pop("id") for each in scenarios]
    ledger.add_conditions(target, (each["condition"] for each in scenarios))
    if scenarios:
        target.execute(scenario.insert(), scenarios)
    entered = target.scalars(sa.select(scenario.c.id).where(scenario.c.study == name).order_by(scenario.c.position))
    new = dict(zip(old, entered, strict=True))
    tables = [table for kind in KINDS.values() for table in kind.tables.metadata.sorted_tables if "scenario" in table.c]
    for table in tables:
        theirs = table.select().where(table.c.scenario.in_(sa.select(scenario.c.id).where(scenario.c.study == name)))
        for rows in source.execute(theirs.execution_options(yield_per=_ROWS_AT_ONCE)).mappings().partitions():
            target.execute(table.insert(), [{**each, "scenario": new[each["scenario"]]} for each in rows])
