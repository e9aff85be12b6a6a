"""The fresh home in which a bundle runs."""

from collections.abc import Iterator, Mapping
from contextlib import chdir, contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from coverlab.bundles import manifest as names
from coverlab.bundles import outputs
from coverlab.bundles.manifest import BundledCondition, Labels, labels_of
from coverlab.bundles.outputs import Batch
from coverlab.catalogue import ledger
from coverlab.client import Client
from coverlab.reproduction.unpacking import Unpacked
from coverlab.results.base import Results
from coverlab.run import Run
from coverlab.scheduling import expansion
from coverlab.scheduling.job import Job
from coverlab.scheduling.searching import SearchingJob
from coverlab.searches.strategy import Request
from coverlab.studies.base import Scenario, Study
from coverlab.studies.files import load_study
from coverlab_workers.errors import InputError, RunError, listed
from coverlab_workers.storage.rows import FAILED, STATUS, LedgerEntry
from coverlab_workers.usercode.component import UserCode

_INGESTION_KEYS = {"name", "paths", "variables", "box", "select", "time", "missing"}


class Home:
    """Runs the studies of a bundle with a `client` whose catalogue and store are empty."""

    def __init__(self, client: Client, bundle: Unpacked) -> None:
        self._client = client
        self._bundle = bundle
        self._manifest = bundle.manifest

    def run(self, file: str) -> Results:
        """Run one of the bundle's study files as it is."""
        if not self._bundle.is_ingestion(file):
            with self._expanded(file) as (job, scenarios):
                started = self._client._start(job, scenarios)
            return _ended(started)
        tables = {key: value for key, value in self._bundle.tables[file].items() if key != "kind"}
        if tables.keys() - _INGESTION_KEYS or not tables.keys() >= {"name", "paths"}:
            raise InputError(f"{file}: an ingestion has the keys {', '.join(sorted(_INGESTION_KEYS))}.")
        with chdir(self._bundle.folder):
            return self._client.ingest(**tables).wait()._results

    @contextmanager
    def computed(self, counts: Mapping[Labels, int]) -> Iterator[Results]:
        """Compute that many replicates of those conditions, however the study chose them. Then forget them again."""
        whole = {labels_of(condition): condition.replicates for condition in self._manifest.conditions}
        with self._expanded(names.STUDY, target_mcse=None) as (job, scenarios):
            scenarios = self._bundled(job, scenarios)
            # The steps of an analysis read all the cells of those before them.
            last = max(scenario.design.depth for scenario in scenarios)
            wanted = [
                replace(scenario, replicates=(counts if scenario.design.depth == last else whole)[labels_of(scenario)])
                for scenario in scenarios
                if scenario.design.depth < last or labels_of(scenario) in counts
            ]
            started = self._client._start(job, wanted)
        yield _ended(started)
        self._client.delete(started.name)

    def from_bundled_replicates(self) -> Results:
        """Put the bundle's replicates in the store, and run the study on them. It then has nothing to compute."""
        with self._expanded(names.STUDY) as (job, scenarios):
            by_labels = {labels_of(scenario): scenario for scenario in self._bundled(job, scenarios)}
            job.backend.open_store()
            with job.backend.database.writing() as connection:
                keys = [scenario.condition.key for scenario in by_labels.values()]
                stored = ledger.stored_blocks_of(connection, keys)
                ledger.add_conditions(connection, keys)
            for condition, batch in outputs.read(self._bundle.folder / names.REPLICATES, self._manifest.conditions):
                scenario = by_labels[labels_of(condition)]
                if not stored[scenario.condition.key].blocks:  # or a study that makes its data has computed it
                    _store(job, scenario, condition, batch)
            if not job.specification.get("search"):
                return _ended(self._client._start(job, scenarios))
        return self.run(names.STUDY)

    def _bundled(self, job: Job, scenarios: list[Scenario]) -> list[Scenario]:
        """Give the scenarios that the bundle has. Raises `RunError` if it has others than its study file makes."""
        if isinstance(job, SearchingJob) and job.search:
            requests = [
                (visited.number, Request(visited.point, condition.replicates, 0, visited.is_fresh))
                for condition in self._manifest.conditions
                if (visited := condition.visited)
            ]
            scenarios = job.without_search(scenarios, requests)
        bundled = {labels_of(condition): condition.name for condition in self._manifest.conditions}
        made = {labels_of(scenario): scenario.name for scenario in scenarios}
        if lacking := [name for labels, name in bundled.items() if labels not in made]:
            raise RunError(f"{names.STUDY} does not make the bundle's condition {listed(lacking, 3)}.")
        others = [name for labels, name in made.items() if labels not in bundled]
        if others:
            raise RunError(f"the bundle has no replicates of {listed(others, 3)}, which {names.STUDY} makes.")
        return scenarios

    @contextmanager
    def _expanded(self, file: str, **options: Any) -> Iterator[tuple[Job, list[Scenario]]]:
        client = self._client
        folder = self._bundle.folder
        with chdir(folder / self._manifest.directory):
            sealed = load_study(folder / file).sealed()
            if file in self._manifest.fingerprints:
                sealed = _with_fingerprints(sealed, self._manifest.fingerprints[file])
            with client._backend.uploading(), client._inputs(sealed.name, client._start) as inputs:
                job, scenarios = expansion.first_stage(client._backend, sealed, inputs, options | {"keep_stored": True})
                inputs.complete()
                yield job, scenarios


def _with_fingerprints(sealed: Study, fingerprints: list[str | None]) -> Study:
    """Give a study of the first streams the fingerprints, and so the random numbers, that it had when it ran."""
    remaining = iter(fingerprints)

    def pinned(_: str, component: Any) -> Any:
        fingerprint = next(remaining, None)
        if not (fingerprint and isinstance(component, UserCode)):
            return component
        return component.model_copy(update={"function": replace(component.function, fingerprint=fingerprint)})

    return sealed._with_each(pinned)


def _ended(run: Run) -> Results:
    """Wait for a study. If a condition has only failures, those are its results."""
    try:
        run.wait()
    except RunError:
        if run._runner is None or run._runner.outcome.error or run.status()["state"] != "failed":
            raise
    return run._results


def _store(job: Job, scenario: Scenario, condition: BundledCondition, batch: Batch) -> None:
    key = scenario.condition.key
    chunk = min(outputs.batch_size(condition), condition.replicates)
    checksum = job.backend.store.condition(key).write(scenario.condition, chunk, batch.first, batch.rows)
    unknown = dict.fromkeys(("series", "origin", "latitude", "longitude")) | {"message": "", "traceback": ""}
    failures = [
        {"replicate": batch.first + row, "error": batch.errors[row], "machine_dependent": False, **unknown}
        for row in np.flatnonzero(batch.rows[STATUS] == FAILED).tolist()
        if batch.errors[row]
    ]
    stop = batch.first + len(batch)
    computed = list(range(batch.first, stop))
    block = ledger.NewBlock(key, chunk, batch.first, LedgerEntry(stop, checksum), 0.0, computed, failures, [])
    with job.backend.database.writing() as connection:
        ledger.record(connection, [block])
