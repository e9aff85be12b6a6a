"""Putting a study in the queue, once it is known that the workers can get its code."""

import time
import warnings
from typing import Any

from coverlab.catalogue import queue, studies
from coverlab.catalogue.studies import Terms
from coverlab.scheduling import slurm, submission
from coverlab.scheduling.fitness import require_fit
from coverlab.scheduling.site import Site
from coverlab.studies import recipes
from coverlab.studies.base import Claim
from coverlab_workers.errors import InputError, Note, Outage, RunError

_ANSWER_SECONDS = 15


def enqueue(site: Site, specification: dict[str, Any], claims: list[Claim], terms: Terms) -> None:
    """The workers are asked through the scheduler, if one is set; or else by a service that is up."""
    conditions = [claim.condition for claim in claims if claim.condition.has_user_code]
    recipes.require_importable(conditions)
    scheduler, answered = site.settings.scheduler, not conditions
    if conditions and scheduler and not str(scheduler).startswith(slurm.SCHEME):
        try:
            answered = require_fit(site.cluster.connect(), None, conditions)
        except Outage:
            pass
        except RunError as error:
            raise InputError(str(error)) from None
    name = submission.submit(site, specification, claims, terms)[0].name
    if not answered and not _service_answers(site, name):
        needs = {reference: folder for each in conditions for reference, folder in recipes.whereabouts(each)}
        named = ", ".join(reference + (f" (from {folder})" if folder else "") for reference, folder in needs.items())
        warnings.warn(f"no worker could be asked yet. They must be able to import {named}.", Note, stacklevel=4)


def _service_answers(site: Site, name: str) -> bool:
    deadline = time.monotonic() + _ANSWER_SECONDS
    while time.monotonic() < deadline:
        with site.database.reading() as connection:
            status, checked = studies.status(connection, name), queue.checked(connection, name)
            if checked is not None:
                return checked
            if status["state"] == studies.FAILED:
                raise InputError(f"study {name} cannot run: {status['message']}")
            if status["state"] not in studies.UNFINISHED or not queue.services(connection):
                return False
        time.sleep(0.1)
    return False
