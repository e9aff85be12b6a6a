"""From a study to its job and first scenarios, under the streams and the edition that its own code has in this home."""

import uuid
from dataclasses import replace
from typing import Any

from coverlab.catalogue import ledger, studies
from coverlab.kinds import KINDS
from coverlab.scheduling.backend import Backend
from coverlab.scheduling.job import Job
from coverlab.studies import provenance
from coverlab.studies.base import Scenario, Study
from coverlab.studies.code import under_terms
from coverlab.studies.data import Cubes
from coverlab_workers.errors import note
from coverlab_workers.usercode.modules import refuse_while_importing
from coverlab_workers.usercode.program import Program


def expand(
    backend: Backend, study: Study, cubes: Cubes, options: dict[str, Any], *, afresh: bool
) -> tuple[Job, list[Scenario]]:
    """Expand a study. It keeps its edition unless it is computed `afresh`, and the first streams if it has them."""
    refuse_while_importing()
    sealed = study.sealed()
    job, scenarios = _first_stage(backend, study, sealed, cubes, options)
    if not (program := sealed._program()):
        if afresh:
            note(f"study {study.name} has no code of your own, so nothing that is stored is computed afresh.")
        return job, scenarios
    streams = program.terms.streams
    is_free = "streams" not in study.model_fields_set and not program.terms.common
    with backend.database.reading() as connection:
        edition = studies.edition(connection, study.name)
        has_first = is_free and ledger.has_any(connection, _first_keys(sealed, program, scenarios, edition))
    if has_first:
        streams = 1
        note(
            f"study {study.name} has conditions here under streams = 1, so all of it uses those. With them, an edit to "
            "your code changes its random numbers. To keep them, give the study streams = 1. To compute it anew, with "
            "data that depend only on the seed and the factors, give it streams = 2."
        )
    if afresh:
        edition = uuid.uuid4().hex
    if not (has_first or edition):
        return job, scenarios
    sealed = sealed._under_terms(program, streams, edition)
    return _first_stage(backend, study, sealed, cubes, options | {"edition": edition})


def _first_stage(
    backend: Backend, given: Study, sealed: Study, cubes: Cubes, options: dict[str, Any]
) -> tuple[Job, list[Scenario]]:
    job, scenarios = first_stage(backend, sealed, cubes, options)
    job.run_options = replace(job.run_options, provenance=provenance.record(given, sealed, job.specification))
    return job, scenarios


def first_stage(backend: Backend, sealed: Study, cubes: Cubes, options: dict[str, Any]) -> tuple[Job, list[Scenario]]:
    """Make the job of a sealed study, and its first scenarios."""
    specification = sealed.specification()
    own_options: dict[str, Any] = {key: specification.get(key) for key in ("time_limit", "target_mcse")}
    run_options = studies.RunOptions(owner=backend.settings.owner, **own_options | options)
    job = KINDS[sealed.kind].job(backend, specification, run_options)
    return job, job.first_stage(sealed, cubes)


def _first_keys(study: Study, program: Program, scenarios: list[Scenario], edition: str | None) -> list[str]:
    """Give the keys that the conditions with the user's code would have under the first streams."""
    convert = under_terms(program, 1, edition)
    keys = []
    for condition in (scenario.condition for scenario in scenarios if scenario.condition.has_user_code):
        components = {role: convert(component) for role, component in condition.components().items()}
        keys.append(study._rebuild(condition.definition(), components).key)
    return keys
