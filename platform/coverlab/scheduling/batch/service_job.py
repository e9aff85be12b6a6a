"""What one of the service's batch jobs runs: python -m ... CATALOGUE STORE TOKEN BEGAN"""

import logging
import signal
import sys
import time
from contextlib import closing, suppress
from pathlib import Path

from coverlab.catalogue import leases, service_jobs
from coverlab.catalogue.database import TIMEOUT, Database
from coverlab.catalogue.service_jobs import ServiceJob
from coverlab.scheduling.backend import Backend
from coverlab.scheduling.batch import chain
from coverlab.scheduling.batch.jobs import Jobs
from coverlab.scheduling.batch.system import Refusal
from coverlab.scheduling.batch.workspace import Workspace
from coverlab.scheduling.cluster import Cluster
from coverlab.scheduling.service import Service
from coverlab.settings import Settings
from coverlab_workers.errors import CoverlabError, InputError, Outage

_MAX_FRUITLESS_JOBS = 3
# It hands over this long before its wall time, or a quarter of that before if that is less.
_MARGIN_SECONDS = 120
# A script that submits one study after another should not need a new job for each.
_LINGER_SECONDS = 5.0
_CHECK_SECONDS = 1.0
_log = logging.getLogger("coverlab")


def serve(backend: Backend, token: str, began: float) -> None:
    """Serve the queue until it is empty, or the job's wall time is near. The job `began` at that time."""
    database = _await_catalogue(backend)
    turn = database.retry("write", lambda connection: service_jobs.begin(connection, token))
    if turn is None:
        _log.info("this job is no longer needed")
        return
    job = turn.job
    jobs = Jobs.of(job.chain.address)
    chain.clean_up_after([*turn.predecessors, job])
    if job.fruitless >= _MAX_FRUITLESS_JOBS:
        last = chain.last_words(turn.predecessors[-1] if turn.predecessors else job)
        _give_up(
            backend, job, f"the service gave up, since {job.fruitless} jobs in a row made no progress. Last, {last}."
        )
        return
    _extend(backend, job)
    backend.cluster = Cluster(job.chain.address, None, in_job=Workspace(Path(job.chain.folder), token))
    deadline = began + jobs.seconds - min(jobs.seconds // 4, _MARGIN_SECONDS)
    with Service(backend, leases.SECONDS) as service:
        is_out_of_time = _serve_until(deadline, service, backend, job)
    if is_out_of_time:
        _hand_over(backend, job)


def _serve_until(deadline: float, service: Service, backend: Backend, job: ServiceJob) -> bool:
    """Serve, and return whether it was the deadline that ended that."""
    last_busy = time.monotonic()
    while time.time() < deadline:
        service.serve_for(_CHECK_SECONDS)
        if service.is_busy:
            last_busy = time.monotonic()
        with suppress(Outage):
            if not _is_listed(backend, job):
                _log.info("another job has taken over")
                return False
            if time.monotonic() - last_busy > _LINGER_SECONDS and _end_if_idle(backend, job):
                return False
    return not _end_if_idle(backend, job)


def _is_listed(backend: Backend, job: ServiceJob) -> bool:
    with backend.database.reading() as connection:
        return any(listed.token == job.token for listed in service_jobs.listed(connection))


def _end_if_idle(backend: Backend, job: ServiceJob) -> bool:
    """End the chain if the queue is empty. Whoever submits a study after this transaction begins a new chain."""
    with backend.database.writing() as connection:
        ended = service_jobs.end_if_idle(connection)
    if ended:
        _log.info("the queue is empty, so the service ends")
        chain.cancel([other for other in ended if other.token != job.token])
    return bool(ended)


def _extend(backend: Backend, job: ServiceJob) -> Refusal | None:
    """Replace the successors that have been used or cancelled. Returns the refusal, if this node may not."""
    chain.prune(backend.database, job.token)
    try:
        chain.extend(backend, job.chain)
    except Refusal as refusal:
        _log.info("no successor could be added from here: %s", refusal)
        return refusal
    return None


def _hand_over(backend: Backend, job: ServiceJob) -> None:
    refusal = _extend(backend, job)
    cause = f"the service's last job has reached its wall time, and {refusal or 'its address has successors=0'}."
    cure = "Ask for a longer `walltime`, or more `successors`."
    if not _give_up(backend, job, f"{cause} {cure}", only_if_last=True):
        _log.info("the wall time is near, so the next job takes over")


def _give_up(backend: Backend, job: ServiceJob, cause: str, *, only_if_last: bool = False) -> bool:
    with backend.database.writing() as connection:
        others = [other for other in service_jobs.listed(connection) if other.token != job.token]
        if only_if_last and others:
            return False
        service_jobs.give_up(connection, f"{cause} {chain.SUBMIT_AGAIN}")
    _log.error("%s", cause)
    chain.cancel(others)
    return True


def _await_catalogue(backend: Backend) -> Database:
    """Open the catalogue. A server gets a minute to come back, or a brief outage would use up every successor."""
    location = backend.settings.catalogue
    if isinstance(location, Path) and not location.exists():
        raise InputError(
            f"this node does not see the catalogue {location}. Put it on a disk that the nodes share, or on PostgreSQL "
            "(COVERLAB_CATALOGUE)."
        )
    deadline = time.monotonic() + (0 if isinstance(location, Path) else TIMEOUT)
    while time.monotonic() < deadline:
        with suppress(InputError):
            return backend.database
        time.sleep(_CHECK_SECONDS)
    return backend.database


def main(catalogue: str, store: str, token: str, began: str) -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(logging.Formatter("%(asctime)s %(message)s", "%Y-%m-%d %H:%M:%S"))
    _log.addHandler(handler)
    _log.setLevel(logging.INFO)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        settings = Settings.resolve(None, catalogue, store, None, None)
        with closing(Backend(settings, None)) as backend:
            serve(backend, token, float(began))
    except KeyboardInterrupt:
        _log.info("the job was stopped. Unfinished studies are back in the queue.")
    except CoverlabError as error:
        sys.exit(f"error: {error}")


if __name__ == "__main__":
    main(*sys.argv[1:])
