"""The service as a chain of batch jobs, each of which starts when the one before has ended, for whatever cause.

The catalogue lists the chain. A job that does not find itself there ends at once, so none need be cancelled for sure.
"""

import socket
import time
from dataclasses import replace
from pathlib import Path

from coverlab.catalogue import queue, service_jobs, studies
from coverlab.catalogue.database import Database
from coverlab.catalogue.service_jobs import Chain, ServiceJob
from coverlab.catalogue.sqlite import SQLite
from coverlab.scheduling.backend import Backend
from coverlab.scheduling.batch import SYSTEMS, system_of
from coverlab.scheduling.batch.system import RUNNING, BatchSystem, Refusal, State, login
from coverlab.scheduling.batch.workspace import Workspace
from coverlab.settings import Settings
from coverlab_workers.errors import InputError, RunError, note, redact

SUBMIT_AGAIN = "Finished blocks are kept: submit it again with --serve to resume."
_MODULE = "coverlab.scheduling.batch.service_job"
# A job of few workers gets this much more than one of them, for the service itself.
_SERVICE_BYTES = 10**9


def prepare(backend: Backend) -> Chain:
    """Give the chain that this backend's scheduler asks for. Raises `InputError` if it could not run."""
    from coverlab.scheduling.batch import scripts
    from coverlab.scheduling.batch.jobs import Jobs

    address = backend.settings.scheduler
    if not (system := system_of(address)):
        schemes = ", ".join(f"{scheme}://" for scheme in SYSTEMS)
        raise InputError(
            f"--serve runs the service as a batch job, so the scheduler must begin with one of {schemes}. For "
            'example: --scheduler "slurm://short?interface=ib0&workers=64&cores=16". With any other scheduler, leave '
            "out --serve, and start `coverlab serve`."
        )
    Jobs.of(address)
    system.require_commands()
    folder = scripts.folder_setting(system, "log-directory") or backend.settings.home / "logs"
    backend.open_store()
    if isinstance(backend.database, SQLite):
        backend.database.share_between_machines()
    return Chain(address, str(folder), login(), socket.gethostname())


def ensure(backend: Backend, wanted: Chain, study: str) -> None:
    """Make sure that a chain will serve a study that is in the queue. It is the one that is there, if any is."""
    database = backend.database
    jobs = _listed(database)
    states = states_of(database, jobs)
    alive = alive_among(jobs, states)
    if alive and alive[0].chain.address != wanted.address:
        state = (states or {}).get(alive[0].id or "", RUNNING)
        if state.hopeless_after is None:
            note(_kept_address(alive))
        else:
            cancel(alive)
            alive = []
    _forget(database, [job for job in jobs if job not in alive])
    try:
        extend(backend, wanted)
    except Refusal as refusal:
        if _listed(database):
            note(f"{refusal}. So the service has fewer successors in the batch queue than it would have.")
            return
        with database.writing() as connection:
            queue.fail_if_queued(connection, study, f"{refusal}.")
        raise InputError(f"{refusal}. Correct the scheduler's address, and submit the study again.") from None
    status = database.retry("read", lambda connection: studies.status(connection, study))
    if status["state"] == studies.FAILED:  # as when the last chain has given up just now
        raise RunError(f"study {study}: {status['message']}")


def extend(backend: Backend, wanted: Chain) -> None:
    """Submit jobs until the chain is whole. If there is none, `wanted` begins. Raises `Refusal`."""
    from coverlab.scheduling.batch.jobs import Jobs

    database = backend.database
    while True:
        with database.writing() as connection:
            jobs = service_jobs.listed(connection)
            last = jobs[-1] if jobs else None
            chain = last.chain if last else wanted
            is_turn = not last or last.id is not None
            is_whole = len(jobs) >= Jobs.of(chain.address).chain_length or chain.login != wanted.login
            if (is_turn and is_whole) or not queue.has_work(connection):
                return
            token = service_jobs.reserve(connection, chain) if is_turn else None
        if token:
            _submit(backend, chain, token, last.id if last else None)
        else:  # another process is submitting one
            time.sleep(0.2)


def prune(database: Database, own_token: str) -> None:
    """Forget the successors that have been cancelled."""
    jobs = _listed(database)
    alive = alive_among(jobs, states_of(database, jobs))
    _forget(database, [job for job in jobs if job not in alive and job.token != own_token])


def cancel(jobs: list[ServiceJob]) -> None:
    """Cancel jobs from the last to the first, since each would start when the one before has gone."""
    for job in reversed(jobs):
        if job.id:
            system_for(job).cancel([job.id])


def clean_up_after(ended: list[ServiceJob]) -> None:
    """Cancel the workers' jobs, and delete the keys, that those jobs have left if they were killed."""
    for job in ended:
        Workspace(Path(job.chain.folder), job.token).clear(system_for(job))


def last_words(job: ServiceJob) -> str:
    return f"job {job.id} ended{system_for(job).last_words(Path(job.chain.folder), job.id or '')}"


def system_for(job: ServiceJob) -> BatchSystem:
    system = system_of(job.chain.address)
    assert system is not None
    return system


def states_of(database: Database, jobs: list[ServiceJob]) -> dict[str, State] | None:
    """Ask the batch system for the jobs that have not ended. None if it does not answer, or may be hiding them."""
    if not (ids := [job.id for job in jobs if job.id]):
        return {}
    if jobs[0].chain.login != login():
        with database.reading() as connection:
            if any(job.runs(service) for job in jobs for service in queue.services(connection)):
                return None
    return system_for(jobs[0]).look(jobs[0].chain.login, ids)


def alive_among(jobs: list[ServiceJob], states: dict[str, State] | None) -> list[ServiceJob]:
    """Give the jobs that are not known to have ended, by what `states_of` has found."""
    return [job for job in jobs if states is None or job.id is None or job.id in states]


def _submit(backend: Backend, chain: Chain, token: str, after: str | None) -> None:
    """Submit the job that has been reserved under that token."""
    from coverlab.scheduling.batch import scripts
    from coverlab.scheduling.batch.jobs import Jobs

    jobs = Jobs.of(chain.address)
    request = jobs.request(Path(chain.folder))
    request = replace(request, memory=max(request.memory, jobs.bytes + _SERVICE_BYTES), after=after)
    job = None
    try:
        request.folder.mkdir(parents=True, exist_ok=True)
        catalogue, variables = _catalogue_for_job(backend.settings)
        script = scripts.of_service(jobs.system, request, _MODULE, [catalogue, backend.settings.store, token])
        job = jobs.system.submit(script, variables)
    finally:
        is_listed = backend.database.retry("write", lambda connection: service_jobs.settle(connection, token, job))
    if not is_listed:  # the chain has ended meanwhile
        jobs.system.cancel([job])


def _catalogue_for_job(settings: Settings) -> tuple[str, dict[str, str]]:
    """Give the job's argument and its variables. Other users see its arguments, so a password is not among those."""
    location = str(settings.catalogue)
    if isinstance(settings.catalogue, Path) or redact(location) == location:
        return location, {}
    return "", {"COVERLAB_CATALOGUE": location}


def _listed(database: Database) -> list[ServiceJob]:
    return database.retry("read", service_jobs.listed)


def _forget(database: Database, ended: list[ServiceJob]) -> None:
    if not ended:
        return
    with database.writing() as connection:
        service_jobs.remove(connection, ended)
    clean_up_after(ended)


def _kept_address(jobs: list[ServiceJob]) -> str:
    ids = " ".join(job.id for job in reversed(jobs) if job.id)
    return (
        f"the service that is there has the address {jobs[0].chain.address}, and keeps it. To use yours, cancel its "
        f"jobs with `{system_for(jobs[0]).cancel_command} {ids}`, and submit again."
    )
