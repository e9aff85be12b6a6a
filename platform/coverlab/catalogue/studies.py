"""Studies in the catalogue: their definitions, their state, and their results."""

from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

import sqlalchemy as sa

from coverlab.catalogue import leases
from coverlab.catalogue.database import CatalogueError, Database
from coverlab.catalogue.factors import with_factors
from coverlab.catalogue.leases import Clock, Submission
from coverlab.catalogue.tables import scenario, study
from coverlab_workers.engine.versions import of_coverlab
from coverlab_workers.errors import InputError, choices

QUEUED, RUNNING = UNFINISHED = ("queued", "running")
DONE, FAILED, CANCELLED, INTERRUPTED = "done", "failed", "cancelled", "interrupted"

STATUS = """name, kind, owner, state, message, priority, conditions, blocks_done, blocks_planned, replicates_done,
    replicates_planned, replicates_computed, failures, submitted, finished, seconds_left, host"""

Record = dict[str, Any]


@dataclass(frozen=True, kw_only=True)
class RunOptions:
    """How a study is to be run. One that is `detached` waits in the queue for a service."""

    owner: str
    priority: int = 0
    detached: bool = False
    block_size: int | None = None
    retry_failed: bool = False
    time_limit: float | None = None
    target_mcse: float | None = None
    keep_stored: bool = False
    edition: str | None = None
    # What a bundle needs of the submitting process.
    provenance: Record | None = None

    @property
    def group(self) -> tuple[str, int]:
        """Studies of one group divide one share of the workers."""
        return self.owner, self.priority


@dataclass(frozen=True)
class Taken:
    """A study whose lease this process has just taken."""

    submission: Submission
    specification: Record
    run_options: RunOptions


@dataclass(frozen=True)
class ScenarioRow:
    """A scenario's `id`, and how many replicates its results covered when it was entered."""

    id: int
    summarised: int


@dataclass(frozen=True)
class StoredScenario:
    """A scenario as the catalogue has it. These are the columns of `tables.scenario`, in their order."""

    id: int
    study: str
    condition: str
    position: int
    source: str
    method: str
    n: int | None
    source_params: Record
    method_params: Record
    varied: dict[str, Record]
    design: Record
    definition: Record
    finished: bool
    replicates: int
    summarised: int
    failures: int
    replicates_done: int
    replicates_planned: int
    blocks_done: int
    blocks_planned: int
    factors: Record


def require_owner(connection: sa.Connection, name: str, owner: str, cure: str = "") -> None:
    """This guards against accidents only, since anyone can give any owner's name."""
    if (found := connection.scalar(sa.select(study.c.owner).where(study.c.name == name))) not in (None, owner):
        raise InputError(
            f"study {name} belongs to {found}, and you are {owner}. {cure}To act as its owner, set COVERLAB_OWNER "
            f"or --owner to {found}."
        )


def register(connection: sa.Connection, specification: Record, run_options: RunOptions) -> Submission:
    """Store a study's specification and options, replacing any earlier ones under its name.

    Its versions stay until it ends. A new study begins with those of this process.
    """
    submission, options = Submission.new(specification["name"]), dict(vars(run_options))
    require_owner(connection, submission.name, run_options.owner, "Give yours another name. ")
    values = {
        **{name: options.pop(name) for name in ("owner", "priority", "detached")},
        **leases.holder(0 if run_options.detached else leases.SECONDS),
        "options": options,
        "kind": specification["kind"],
        "token": submission.token,
        "state": QUEUED if run_options.detached else RUNNING,
        "submitted": now(),
        "specification": specification,
        **dict.fromkeys(("computed", "setbacks"), 0),
        **dict.fromkeys(("message", "finished", "seconds_left", "checked")),
    }
    if not connection.execute(study.update().where(study.c.name == submission.name).values(values)).rowcount:
        connection.execute(study.insert().values(name=submission.name, versions=of_coverlab(), **values))
    return submission


def edition(connection: sa.Connection, name: str) -> str | None:
    """Give the edition that a study of that name was last submitted with."""
    return (connection.scalar(sa.select(study.c.options).where(study.c.name == name)) or {}).get("edition")


def provenance(connection: sa.Connection, name: str) -> Record | None:
    """Give what was kept for a bundle when the study was last submitted. Earlier releases kept nothing."""
    return connection.execute(sa.select(study.c.options).where(study.c.name == name)).scalar_one().get("provenance")


def set_scenarios(
    connection: sa.Connection, submission: Submission, rows: list[Record], earlier: list[StoredScenario], first: int
) -> list[ScenarioRow]:
    """Make these the study's scenarios from the position `first` on, in place of the `earlier` ones there.

    A scenario that only grows keeps its results until newer ones replace them, unless those counted its empty cells.
    """
    unused = {(old.condition, old.source, old.method): old for old in earlier}
    kept, added = [], []
    for position, new in enumerate(with_factors(rows), first):
        place = (new["condition"], new["source"], new["method"])
        old = unused.get(place)
        if old and old.replicates <= new["replicates"] and _scoring(vars(old)) == _scoring(new):
            kept.append({**new, "position": position, "which": unused.pop(place).id})
        else:
            added.append({**new, "position": position, "study": submission.name, "summarised": 0, "failures": 0})
    which = scenario.c.id == sa.bindparam("which")
    dropped = [{"which": old.id} for old in unused.values()]
    for change, values in (
        (scenario.delete().where(which), dropped),
        (scenario.update().where(which), kept),
        (scenario.insert(), added),
    ):
        if values:
            connection.execute(change, values)
    entered = sa.select(scenario.c.id, scenario.c.summarised).order_by(scenario.c.position)
    entered = entered.where(scenario.c.study == submission.name, scenario.c.position >= first)
    return [ScenarioRow(*row) for row in connection.execute(entered)]


def change_scenarios(connection: sa.Connection, rows: dict[int, Record]) -> None:
    """Give new values to the scenarios with those ids. They keep their results until newer ones replace them."""
    if rows:
        change = scenario.update().where(scenario.c.id == sa.bindparam("which"))
        connection.execute(change, [{**row, "which": which} for which, row in rows.items()])


def _scoring(row: Record) -> tuple[Any, ...]:
    """Give what decides a scenario's results, and is no part of its condition's key."""
    return row["design"].get("empty", 0), row["definition"].get("truth"), row["definition"].get("null")


def state_of(connection: sa.Connection, submission: Submission) -> str | None:
    """None once the study has been taken over, submitted again or deleted."""
    return connection.scalar(sa.select(study.c.state).where(submission.current))


def renew(connection: sa.Connection, submission: Submission, seconds: float) -> None:
    held = submission.current & (study.c.state == RUNNING)
    connection.execute(study.update().where(held).values(lease=Clock() + seconds))


def status(connection: sa.Connection, name: str) -> Record:
    row = connection.execute(sa.text(f"SELECT {STATUS} FROM studies WHERE name = :name"), {"name": name}).first()
    if row is None:
        raise InputError(f"study {name} has been deleted.")
    return dict(row._mapping)


def specification(connection: sa.Connection, name: str) -> Record:
    return connection.execute(sa.select(study.c.specification).where(study.c.name == name)).scalar_one()


def computed(connection: sa.Connection, name: str) -> int:
    return connection.scalar(sa.select(study.c.computed).where(study.c.name == name)) or 0


def set_progress(connection: sa.Connection, submission: Submission, computed: int, seconds_left: float | None) -> bool:
    """Note the progress, and say whether this submission may still write."""
    left = sa.case((study.c.state == RUNNING, sa.cast(seconds_left, sa.Double)))
    idle = study.c.computed >= computed  # blocks that were only read do not show that a setback is over
    kept = {"setbacks": sa.case((idle, study.c.setbacks), else_=0), "message": sa.case((idle, study.c.message))}
    values = {"computed": computed, "seconds_left": left, **kept}
    change = study.update().where(submission.current).values(values)
    return bool(connection.execute(change).rowcount)


def finish(connection: sa.Connection, which: sa.ColumnElement[bool], state: str, message: str | None = None) -> bool:
    """End a study that is running or queued, and say whether it was."""
    change = study.update().where(which, study.c.state.in_(UNFINISHED))
    change = change.values(state=state, message=message, finished=now(), seconds_left=None)
    return bool(connection.execute(change).rowcount)


def cancel(connection: sa.Connection, name: str) -> bool:
    return finish(connection, study.c.name == name, CANCELLED)


def mark_abandoned(database: Database) -> None:
    """Release the studies whose process on this machine was killed before it could record that."""
    with database.reading() as connection:
        running = sa.select(*study.c["name", "token", "detached", "machine", "pid"]).where(study.c.state == RUNNING)
        dead = [row for row in connection.execute(running.where(study.c.lease > 0)) if leases.is_dead(row)]
    for row in dead:
        # Whoever cannot write just now leaves it to the lease.
        with suppress(InputError, CatalogueError), database.writing() as connection:
            held = Submission(row.name, row.token).current
            if row.detached:
                connection.execute(study.update().where(held).values(lease=0))
            else:
                finish(connection, held, INTERRUPTED, "its process was killed")


def names(connection: sa.Connection) -> list[str]:
    return list(connection.scalars(sa.select(study.c.name).order_by(study.c.name)))


def require_study(connection: sa.Connection, name: str) -> None:
    if name not in (known := names(connection)):
        cure = choices(name, known) if known else "It has none yet: run one, or check COVERLAB_HOME."
        raise InputError(f"the catalogue has no study {name!r}. {cure}")


def scenarios_of(connection: sa.Connection, name: str) -> list[StoredScenario]:
    return _scenarios(connection, scenario.c.study == name)


def only_failures(connection: sa.Connection, name: str) -> list[StoredScenario]:
    """Give the scenarios that have only failures."""
    failed = (scenario.c.study == name) & (scenario.c.failures > 0) & (scenario.c.failures == scenario.c.summarised)
    return _scenarios(connection, failed)


def _scenarios(connection: sa.Connection, which: sa.ColumnElement[bool]) -> list[StoredScenario]:
    rows = connection.execute(scenario.select().where(which).order_by(scenario.c.position))
    return [StoredScenario(*row) for row in rows]


def now() -> str:
    return datetime.now(UTC).isoformat(timespec="seconds")
