"""Putting a study in the queue, once it is known that the workers can get its code and its files."""

import time
import warnings
from contextlib import closing, suppress
from dataclasses import replace
from pathlib import Path

from coverlab.catalogue import leases, queue, studies
from coverlab.scheduling import batch, queued_code, stages
from coverlab.scheduling.backend import Backend
from coverlab.scheduling.dispatch import dispatch
from coverlab.scheduling.holding import Hold, Stopped
from coverlab.scheduling.job import Job
from coverlab.scheduling.places import Here
from coverlab.scheduling.worker_checks import check_workers
from coverlab.studies.base import Scenario
from coverlab_workers.data.stamps import Stamp, are_unchanged
from coverlab_workers.errors import CoverlabError, InputError, Note, Outage, RunError
from coverlab_workers.storage.sources import StoredParcel
from coverlab_workers.usercode.program import Parcel

_ANSWER_SECONDS = 15


def enqueue(job: Job, scenarios: list[Scenario]) -> None:
    """Queue a study. Its workers are asked through the scheduler, if one is set, or else by a service that is up."""
    backend = job.backend
    conditions = [scenario.condition for scenario in scenarios if scenario.condition.has_user_code]
    program = conditions[0].program if conditions else None
    parcel = queued_code.parcel_to_store(program, conditions + job.later_code()) if program else Parcel((), {})
    has_contents = any(parcel.texts) or bool(parcel.files or parcel.transcript)
    if has_contents and backend.reaches_store():
        backend.open_store()
        job.sources = StoredParcel.put(backend.store.path, parcel).keys
    elif parcel.files:
        raise InputError("the files in `depends` go into the store, which is not in reach. Set COVERLAB_STORE to it.")
    elif parcel.transcript:
        raise InputError("a script's code goes into the store, which is not in reach. Set COVERLAB_STORE to it.")
    answered = not conditions
    if conditions and _has_standing_cluster(backend):
        try:
            answered = check_workers(backend.cluster.connect(), None, job, conditions)
        except Outage:
            pass
        except RunError as error:
            raise InputError(str(error)) from None
    if (files := job.files()) and not _are_seen(backend, files):
        _read_here(job, scenarios)
    stages.submit(job, scenarios)
    answered = answered or _service_answers(backend, job.name)
    if conditions and not job.sources:
        named = ", ".join(queued_code.references(conditions))
        if has_contents:
            cause = "the catalogue's store is not in reach (see COVERLAB_STORE), so your code was not put there"
            warnings.warn(f"{cause}. The workers must be able to import {named}, unedited.", Note, stacklevel=4)
        elif not answered:
            warnings.warn(f"no worker could be asked yet. They must be able to import {named}.", Note, stacklevel=4)


def _has_standing_cluster(backend: Backend) -> bool:
    """Tell whether its workers are there before a service starts, unlike local ones and batch jobs."""
    scheduler = backend.settings.scheduler
    return bool(scheduler) and not batch.system_of(scheduler)


def _are_seen(backend: Backend, files: dict[str, Stamp]) -> bool:
    """Tell whether the workers see the files, or else the service. That is assumed only if it is on this machine."""
    if _has_standing_cluster(backend):
        with suppress(Outage, OSError):
            answers = backend.cluster.connect().run(are_unchanged, files, on_error="return").values()
            return bool(answers) and all(each is True for each in answers)
        return False
    with backend.database.reading() as connection:
        machines = {each.machine for each in queue.services(connection)}
    return machines == {leases.machine()} or (not machines and isinstance(backend.settings.catalogue, Path))


def _read_here(job: Job, scenarios: list[Scenario]) -> None:
    """Stream the files into the store. The service then finds that stage finished."""
    queued = job.run_options
    job.run_options = replace(queued, detached=False)
    submission, schedule = stages.submit(job, scenarios)
    state = studies.INTERRUPTED
    message = None
    try:
        with Hold(job, submission) as hold, closing(Here()) as here:
            dispatch(hold, schedule, here)
    except Stopped:
        raise RunError(f"study {job.name} was cancelled or submitted again while its files were read.") from None
    except CoverlabError as error:
        state = studies.FAILED
        message = str(error)
        raise
    finally:
        with suppress(Outage), job.backend.database.writing() as connection:
            stages.end(connection, submission, state, message)
    job.run_options = replace(queued, retry_failed=False)


def _service_answers(backend: Backend, name: str) -> bool:
    deadline = time.monotonic() + _ANSWER_SECONDS
    while time.monotonic() < deadline:
        with backend.database.reading() as connection:
            status = studies.status(connection, name)
            checked = queue.checked(connection, name)
            if checked is not None:
                return checked
            if status["state"] == studies.FAILED:
                raise InputError(f"study {name} cannot run: {status['message']}")
            if status["state"] not in studies.UNFINISHED or not queue.services(connection):
                return False
        time.sleep(0.1)
    return False
