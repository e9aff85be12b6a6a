"""Writing a study's bundle."""

import os
import tempfile
from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from coverlab.bundles import data, outputs, readme, trial
from coverlab.bundles import manifest as names
from coverlab.bundles.code import CodeLayout
from coverlab.bundles.contents import Contents
from coverlab.bundles.manifest import BundledCondition, Manifest
from coverlab.bundles.study_file import Entry, StudyFile
from coverlab.bundles.submitted import Submitted
from coverlab.catalogue.versions import merged
from coverlab.report import page
from coverlab.results.base import Results
from coverlab.results.files import atomic_write, require_suffix
from coverlab.results.text import write_csv
from coverlab.shell import toml_pairs
from coverlab_workers.engine.conditions import Condition
from coverlab_workers.errors import InputError, RunError, listed, note


def write(results: Results, path: Path, *, check: bool, submitted_here: Iterable[Condition]) -> None:
    """Write the bundle whole, or not at all. `submitted_here` are the study's conditions, if this process made them."""
    require_suffix(path, [".zip"])
    results.backend.check_store()
    study = Submitted.of(results)
    before = results.status()
    with tempfile.TemporaryDirectory() as scratch, atomic_write(path) as partial_file:
        writer = _Writer(study, Contents(Path(scratch)))
        manifest = writer.gather(path.name)
        if results.status() != before:
            raise RunError(f"study {study.name} was submitted again while its bundle was written. Try again.")
        writer.contents.pack(manifest, partial_file)
        if check:
            programs = {condition.program.key for condition in submitted_here if condition.program}
            is_ours = len(writer.studies) == 1 and study.program is not None and study.program.key in programs
            trial.run(study, manifest, partial_file, path, is_trusted=is_ours or writer.code.is_on_disk)
    if manifest.absent:
        note(
            f"too large for the bundle, and named there by checksum: {listed(list(manifest.absent), 5)}. Tell your "
            "readers where to get them."
        )


def results_table(results: Results) -> pd.DataFrame:
    """Give a study's results, or an overview of them if they are too many for a table."""
    try:
        return results.summary()
    except InputError:
        return results.for_terminal()[0]


class _Writer:
    def __init__(self, study: Submitted, contents: Contents) -> None:
        self.contents = contents
        self.studies = data.with_inputs(study)
        self.code = CodeLayout(self.studies, contents)
        self._study = study
        self._fingerprints: dict[str, list[str | None]] = {}

    def gather(self, archive: str) -> Manifest:
        """Write all the files, and list them."""
        study = self._study
        results = study.results
        inputs = [f"input-{number}.toml" for number in range(1, len(self.studies))]
        for name, source in zip([*inputs, names.STUDY], self.studies, strict=True):
            self._add_study(name, source)
        conditions = self._add_results()
        self._add_report()
        versions = merged(source.versions for source in self.studies)
        self.contents.add_bytes(names.REQUIREMENTS, readme.requirements(versions).encode())
        absent = self.contents.too_large()
        manifest = Manifest(
            format=1,
            name=study.name,
            kind=study.specification["kind"],
            streams=study.streams,
            versions=versions,
            directory=self.code.directory,
            inputs=inputs,
            fingerprints=self._fingerprints,
            conditions=conditions,
            cube={} if results.has_replicates else data.cube_checksums(data.cube_of(results)),
            files={},
            absent=self.contents.listed(absent),
        )
        present = sorted(self.contents.files.keys() - set(absent))
        self.contents.add_bytes(names.README, readme.readme(manifest, present, archive).encode())
        return manifest.model_copy(update={"files": self.contents.listed([names.README, *present])})

    def _add_study(self, name: str, study: Submitted) -> None:
        if not study.results.has_replicates:
            self._add_text(name, "\n".join(toml_pairs(data.ingestion(study, self.contents))) + "\n")
            return
        changes: dict[str, Any] = {"depends": self.code.depends[study.name]}
        if table := data.from_store(study, self.contents):
            changes["data"] = table
        place = partial(data.placed, study, self.contents)
        file = StudyFile(study, self.code.scripts.get(study.name, ""), self.code.directory, place)
        self._add_study_file(name, study, file, file.entries(), changes)

    def _add_study_file(
        self, name: str, study: Submitted, file: StudyFile, entries: dict[str, list[Entry]], changes: dict[str, Any]
    ) -> None:
        for entry in (entry for some in entries.values() for entry in some):
            _refuse_absolute_paths(study, [entry.table.get("arguments"), entry.levels])
        self._add_text(name, file.text(entries, changes))
        if study.streams == 1:
            self._fingerprints[name] = [entry.fingerprint for some in entries.values() for entry in some]

    def _add_results(self) -> list[BundledCondition]:
        results = self._study.results
        if not results.has_replicates:
            self._add_table(names.RESULTS, self._scrubbed_table(results_table(results)))
            return []
        self._add_table(names.RESULTS, results_table(results))
        if len(failures := results.failure_causes()):
            self._add_table(names.FAILURES, self._scrubbed_table(failures))
        return outputs.write(results, self._study.scenarios, self.contents.new(names.REPLICATES))

    def _add_report(self) -> None:
        whole = page.with_failures(self._study.results)
        study_file = self.contents.files[names.STUDY].read_text("utf-8") if whole.study_file else ""
        if failures := whole.failures:  # their commands name a home that no reader has
            columns = [column for column in failures.columns if column.name != "replay"]
            whole = replace(whole, failures=failures._replace(columns=columns))
        self._add_text(names.REPORT, self._scrubbed(page.render(replace(whole, study_file=study_file))))

    def _add_text(self, name: str, text: str) -> None:
        self.contents.add_bytes(name, text.encode())

    def _add_table(self, name: str, table: pd.DataFrame) -> None:
        with self.contents.new(name).open("w", encoding="utf-8", newline="") as file:
            write_csv(table, file)

    def _scrubbed(self, text: str) -> str:
        origin = self._study.provenance
        return self.contents.scrubbed(text, [origin.directory, *origin.folders])

    def _scrubbed_table(self, table: pd.DataFrame) -> pd.DataFrame:
        """Scrub the columns that may have paths. Each is scrubbed as one text, since that takes a while to begin."""
        table = table.copy()
        for name in {"path", "name", "message", "traceback", "cause"}.intersection(table.columns):
            texts = "\0\n".join(table[name].astype(object).fillna("").map(lambda text: text.replace("\0", "")))
            table[name] = self._scrubbed(texts).split("\0\n")
        return table


def _refuse_absolute_paths(study: Submitted, value: Any) -> None:
    """A path among a function's arguments cannot be changed, since the random numbers follow from those."""
    if isinstance(value, dict | list):
        for item in value.values() if isinstance(value, dict) else value:
            _refuse_absolute_paths(study, item)
    elif isinstance(value, str) and os.path.isabs(value) and os.path.dirname(value).strip(os.sep):
        raise InputError(
            f"study {study.name} passes your code the absolute path {value}, which a reader will not have. Pass a "
            "path from the working directory, name the file in `depends`, and run the study again."
        )
