"""What the service's batch jobs are doing or waiting for, as seen from outside them.

No process of ours outlives the jobs, so whoever looks also ends a chain that has died, or that nothing needs.
"""

import socket
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from coverlab.catalogue import queue, service_jobs
from coverlab.catalogue.database import CatalogueError, Database
from coverlab.catalogue.service_jobs import Chain, ServiceJob
from coverlab.scheduling.batch import chain
from coverlab.scheduling.batch.system import State, login
from coverlab_workers.errors import InputError


@dataclass(frozen=True)
class Review:
    """It `is_held_up` if the service or its workers lack jobs that they have asked for."""

    text: str
    is_held_up: bool = False


def review(database: Database) -> Review | None:
    """Say how the batch jobs of the service and of its workers stand, if there is anything to say."""
    with database.reading() as connection:
        jobs = service_jobs.listed(connection)
        has_work = queue.has_work(connection)
        services = queue.services(connection)
    if not jobs:
        waits = [f"The service runs on {service.host}. {service.waiting}" for service in services if service.waiting]
        return Review(" ".join(waits), is_held_up=True) if waits else None
    states = chain.states_of(database, jobs)
    alive = chain.alive_among(jobs, states)
    if not alive:
        return _end_dead(database, jobs)
    job = alive[0]
    if service := next(filter(job.runs, services), None):
        text = f"The service runs on {service.host} as {_name(job)}, with the log {_log(job)}. {service.waiting or ''}"
        return Review(text.rstrip(), is_held_up=bool(service.waiting))
    if not has_work:
        _end_unneeded(database, jobs)
        return None
    if states is None:
        return Review(f"The service is to run as {_name(job)}, which cannot be asked from here just now.")
    return _of_coming_job(job, states.get(job.id or "", State(is_waiting=True)))


def _of_coming_job(job: ServiceJob, state: State) -> Review:
    if not state.is_waiting:
        return Review(f"The service is starting as {_name(job)}, with the log {_log(job)}.")
    sentences = [f"The service waits as {_name(job)}."]
    if state.reason:
        sentences.append(chain.system_for(job).why(state))
    if state.hopeless_after is not None:
        sentences.append("If that lasts, submit again with a corrected address.")
    sentences.append(f"Its log will be {_log(job)}.")
    return Review(" ".join(sentences), is_held_up=True)


def _name(job: ServiceJob) -> str:
    title = chain.system_for(job).title
    return f"job {job.id} of {title}" if job.id else f"a job of {title}"


def _log(job: ServiceJob) -> Path:
    return chain.system_for(job).log(Path(job.chain.folder), job.id or "*")


def _end_unneeded(database: Database, jobs: list[ServiceJob]) -> None:
    """Cancel a chain that still waits, though its studies have been cancelled."""
    if not _is_ours(jobs[0].chain):
        return
    with suppress(InputError, CatalogueError):  # whoever cannot write leaves it to the jobs
        with database.writing() as connection:
            ended = service_jobs.end_if_idle(connection)
        chain.cancel(ended)


def _end_dead(database: Database, jobs: list[ServiceJob]) -> Review | None:
    """Give up the studies of a chain whose jobs have all gone with no word, as when Python cannot start there."""
    started = [job for job in jobs if _log(job).exists()]
    last = (started or jobs)[-1]
    cause = f"has no job left in {chain.system_for(last).title}: {chain.last_words(last)}. {chain.SUBMIT_AGAIN}"
    # Another cluster may share this catalogue, and its batch system would not know the jobs.
    if _is_ours(jobs[0].chain) or jobs[-1] in started:
        with suppress(InputError, CatalogueError), database.writing() as connection:
            if service_jobs.listed(connection) != jobs:  # it has moved on since
                return None
            service_jobs.give_up(connection, f"the service {cause}")
        chain.clean_up_after(jobs)
    with database.reading() as connection:
        return Review(f"The service {cause}", is_held_up=True) if queue.has_work(connection) else None


def _is_ours(begun: Chain) -> bool:
    """Tell whether this user began it on this machine, so that the batch system's answers are about its jobs."""
    return (begun.login, begun.host) == (login(), socket.gethostname())
