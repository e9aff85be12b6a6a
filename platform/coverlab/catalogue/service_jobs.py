"""The batch jobs that run the service, or wait to, in the order in which they follow each other."""

import os
from dataclasses import asdict, dataclass, replace
from typing import Any

import sqlalchemy as sa

from coverlab.catalogue import leases, queue
from coverlab.catalogue.leases import Clock
from coverlab.catalogue.tables import service_job

# Submitting a job takes at most a minute. If one has no id after two, its submitter has died, and it does not count.
_IS_ABANDONED = service_job.c.id.is_(None) & (service_job.c.reserved < Clock() - 120)


@dataclass(frozen=True)
class Chain:
    """What all the jobs share: the scheduler's `address`, the `folder` of their logs, and who began them, and where."""

    address: str
    folder: str
    login: str
    host: str


@dataclass(frozen=True)
class ServiceJob:
    """Its `id` is the batch system's, and None while it is being submitted. The rest is set when it begins to run.

    Attributes
    ----------
    progress : str or None
        How far the queue's studies were then.
    fruitless : int
        How many jobs just before it had made no progress.
    """

    token: str
    chain: Chain
    id: str | None
    machine: str | None
    pid: int | None
    progress: str | None
    fruitless: int

    def runs(self, service: sa.Row[Any]) -> bool:
        """Tell whether that service is this job's."""
        return (service.machine, service.pid) == (self.machine, self.pid)


@dataclass(frozen=True)
class Turn:
    """A job that has begun to run, and those that it has replaced."""

    job: ServiceJob
    predecessors: list[ServiceJob]


def listed(connection: sa.Connection) -> list[ServiceJob]:
    rows = connection.execute(service_job.select().where(~_IS_ABANDONED).order_by(service_job.c.position))
    return [
        ServiceJob(row.token, Chain(**row.chain), row.id, row.machine, row.pid, row.progress, row.fruitless)
        for row in rows
    ]


def reserve(connection: sa.Connection, chain: Chain) -> str:
    """Add a job that is about to be submitted, and return its token."""
    connection.execute(service_job.delete().where(_IS_ABANDONED))
    token = leases.new_token()
    position = (connection.scalar(sa.select(sa.func.max(service_job.c.position))) or 0) + 1
    values = {"token": token, "position": position, "chain": asdict(chain), "reserved": Clock(), "fruitless": 0}
    connection.execute(service_job.insert().values(values))
    return token


def settle(connection: sa.Connection, token: str, job_id: str | None) -> bool:
    """Record a job's id, or remove it if it got none. Returns whether it was still listed."""
    change = service_job.update().values(id=job_id) if job_id else service_job.delete()
    return bool(connection.execute(change.where(service_job.c.token == token)).rowcount)


def begin(connection: sa.Connection, token: str) -> Turn | None:
    """Make this process that job, in place of all before it. Gives None if the job is not listed."""
    jobs = listed(connection)
    tokens = [job.token for job in jobs]
    if token not in tokens:
        return None
    *predecessors, job = jobs[: tokens.index(token) + 1]
    # It has run before itself, if the batch system has started it again after the loss of a node.
    have_run = [earlier for earlier in (*predecessors, job) if earlier.progress]
    _release(connection, job)
    remove(connection, predecessors)
    progress = queue.progress(connection)
    fruitless = have_run[-1].fruitless + 1 if have_run and have_run[-1].progress == progress else 0
    values: dict[str, Any] = {"machine": leases.machine(), "pid": os.getpid(), "progress": progress}
    values["fruitless"] = fruitless
    connection.execute(service_job.update().where(service_job.c.token == token).values(values))
    return Turn(replace(job, **values), predecessors)


def remove(connection: sa.Connection, jobs: list[ServiceJob]) -> None:
    """Remove jobs that are over. Any service may then take their studies, with no wait for the leases."""
    for job in jobs:
        _release(connection, job)
    connection.execute(service_job.delete().where(service_job.c.token.in_([job.token for job in jobs])))


def end_if_idle(connection: sa.Connection) -> list[ServiceJob]:
    """Remove all the jobs if the queue is empty, and return them."""
    jobs = [] if queue.has_work(connection) else listed(connection)
    remove(connection, jobs)
    return jobs


def give_up(connection: sa.Connection, message: str) -> None:
    """Remove all the jobs. The queue's studies fail with that message, unless some other service is up."""
    remove(connection, listed(connection))
    if not queue.services(connection):
        queue.fail_all(connection, message)


def _release(connection: sa.Connection, job: ServiceJob) -> None:
    if job.machine and job.pid:
        queue.dismiss_service(connection, job.machine, job.pid)
