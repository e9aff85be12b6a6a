"""The queue: studies that wait for a service, and the services that are up."""

from typing import Any

import sqlalchemy as sa

from coverlab.catalogue import leases, studies
from coverlab.catalogue.leases import Clock, Submission
from coverlab.catalogue.studies import RunOptions, Taken
from coverlab.catalogue.tables import scenario, service, setting, study
from coverlab.kinds import KINDS
from coverlab_workers.hashing import digest

_LONGEST_PAUSE = 60
# Of one owner and priority, in one service.
STUDIES_AT_ONCE = 4
# With a service's token, the name of the setting that counts its workers.
_WORKERS = "workers of "

_UNFINISHED = study.c.detached & study.c.state.in_(studies.UNFINISHED)
# A queued study's lease is the end of its pause.
_FREE = _UNFINISHED & (study.c.lease <= Clock())


def waiting(connection: sa.Connection) -> list[sa.Row[Any]]:
    """The studies of known kinds that a service may take, oldest first, each with its replicates `left`."""
    # An ingestion with no new files has no scenarios.
    left = sa.select(sa.func.coalesce(sa.func.sum(scenario.c.replicates_planned - scenario.c.replicates_done), 0))
    left = left.where(scenario.c.study == study.c.name)
    columns = (study.c.name, study.c.token, study.c.owner, study.c.priority, left.scalar_subquery().label("left"))
    free = sa.select(*columns).where(_FREE, study.c.kind.in_(KINDS))
    return list(connection.execute(free.order_by(study.c.submitted, study.c.name)))


def has_work(connection: sa.Connection) -> bool:
    """Tell whether any study of a known kind is in the queue, or being run from it."""
    return bool(connection.scalar(sa.select(study.select().where(_UNFINISHED, study.c.kind.in_(KINDS)).exists())))


def progress(connection: sa.Connection) -> str:
    """Give a hash that changes whenever a study enters or leaves the queue, or one of them gets further."""
    finished = sa.func.count(sa.case((scenario.c.finished, 1)))
    columns = (study.c.name, study.c.submitted, study.c.computed)
    counts = sa.select(*columns, finished, sa.func.count(scenario.c.id), sa.func.sum(scenario.c.replicates_done))
    counts = counts.select_from(study.outerjoin(scenario)).where(_UNFINISHED).group_by(*columns)
    return digest([list(map(str, row)) for row in connection.execute(counts.order_by(study.c.name))])


def fail_all(connection: sa.Connection, message: str) -> None:
    """End the queue's studies, since no service will run them."""
    studies.finish(connection, _UNFINISHED & study.c.kind.in_(KINDS), studies.FAILED, message)


def fail_if_queued(connection: sa.Connection, name: str, message: str) -> None:
    studies.finish(connection, (study.c.name == name) & (study.c.state == studies.QUEUED), studies.FAILED, message)


def take(connection: sa.Connection, seen: Submission, seconds: float) -> Taken | None:
    """Take the lease on a study, unless someone was quicker."""
    ours = Submission.new(seen.name)
    values = {"token": ours.token, "state": studies.RUNNING, **leases.holder(seconds)}
    if not connection.execute(study.update().where(seen.current, _FREE).values(values)).rowcount:
        return None
    row = connection.execute(study.select().where(ours.current)).one()
    run_options = RunOptions(owner=row.owner, priority=row.priority, detached=True, **row.options)
    return Taken(ours, row.specification, run_options)


def release(connection: sa.Connection, submission: Submission, cause: str | None) -> None:
    """Put a study back. If a `cause` keeps stopping it before any block, it waits twice as long each time."""
    held = submission.current & (study.c.state == studies.RUNNING)
    setbacks = connection.scalar(sa.select(study.c.setbacks).where(held)) or 0
    values = {"state": studies.QUEUED, "seconds_left": None, "token": leases.new_token()}
    pause = min(2.0 ** min(setbacks, 10), _LONGEST_PAUSE) if cause else 0.0
    message = cause and f"it will be tried again: {cause}"
    change = study.update().where(held).values(values)
    connection.execute(change.values(lease=Clock() + pause, setbacks=setbacks + bool(cause), message=message))


def record_worker_check(connection: sa.Connection, submission: Submission, answered: bool) -> None:
    connection.execute(study.update().where(submission.current).values(checked=answered))


def checked(connection: sa.Connection, name: str) -> bool | None:
    """Whether any worker has said that it can run the study; None until a service has asked."""
    return connection.scalar(sa.select(study.c.checked).where(study.c.name == name))


def renew_service(
    connection: sa.Connection, token: str, seconds: float, workers: int | None = None, waiting: str | None = None
) -> None:
    """Record that a service is up for the next `seconds`, and what its batch jobs wait for. With 0, remove it."""
    connection.execute(service.delete().where((service.c.token == token) | (service.c.lease < Clock())))
    others = sa.select(_WORKERS + service.c.token)
    connection.execute(setting.delete().where(setting.c.name.startswith(_WORKERS), setting.c.name.not_in(others)))
    if seconds:
        connection.execute(service.insert().values(token=token, waiting=waiting, **leases.holder(seconds)))
        if workers is not None:
            connection.execute(setting.insert().values(name=_WORKERS + token, value=str(workers)))


def dismiss_service(connection: sa.Connection, machine: str, pid: int) -> None:
    """Remove the service of a process that is known to be over, and put its studies back."""
    connection.execute(service.delete().where(service.c.machine == machine, service.c.pid == pid))
    is_its = _UNFINISHED & (study.c.state == studies.RUNNING) & (study.c.machine == machine) & (study.c.pid == pid)
    for row in connection.execute(sa.select(study.c.name, study.c.token).where(is_its)).all():
        release(connection, Submission(row.name, row.token), None)


def services(connection: sa.Connection) -> list[sa.Row[Any]]:
    leased = connection.execute(service.select().where(service.c.lease > Clock()))
    return [row for row in leased if not leases.is_dead(row)]


def workers_by_service(connection: sa.Connection) -> list[tuple[str, int | None]]:
    """The host of each service that is up, and how many workers it last counted."""
    counts = {row.name: int(row.value) for row in connection.execute(setting.select()) if row.name.startswith(_WORKERS)}
    return [(row.host, counts.get(_WORKERS + row.token)) for row in services(connection)]
