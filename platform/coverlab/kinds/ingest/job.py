"""An ingestion as a study: read the new files, build the cube's next version, and switch to it."""

from contextlib import suppress
from functools import cached_property
from typing import Any

import sqlalchemy as sa

from coverlab.catalogue import ledger, studies
from coverlab.catalogue.result_rows import Update
from coverlab.catalogue.studies import Record, StoredScenario
from coverlab.kinds.ingest import cubes, gaps, unreadable
from coverlab.kinds.ingest.base import Ingestion, Read
from coverlab.kinds.ingest.grids import GridIngestion
from coverlab.kinds.ingest.isccp import IsccpIngestion
from coverlab.kinds.ingest.study import IngestStudy
from coverlab.readers import archive, grid_files
from coverlab.results.masked import Recorded
from coverlab.scheduling.job import Ending, Job
from coverlab.studies.base import Scenario
from coverlab.studies.data import Cubes
from coverlab_workers.data.stamps import Stamp
from coverlab_workers.engine.blocks import BlockResult
from coverlab_workers.errors import InputError, RunError, StoreError, listed
from coverlab_workers.kinds.ingest import Building
from coverlab_workers.storage.cubes import Cube
from coverlab_workers.storage.zarr_metadata import DAMAGED

_FORMATS: dict[str, Any] = {"isccp": IsccpIngestion, "grid": GridIngestion}


class IngestJob(Job):
    """Its keys depend on the files and the cube alone, so a rerun resumes."""

    _ingestion: Ingestion
    _reading: list[Scenario]

    def first_stage(self, request: IngestStudy, _: Cubes) -> list[Scenario]:
        self.backend.check_store()
        isccp = archive.find(request.paths)
        try:
            return self._plan(request, isccp)
        except InputError as error:
            faults = {} if isccp else unreadable.among(request.paths, error)
            self._record_unreadable(faults)
            if others := [path for path in faults if not unreadable.is_named(path, error)]:
                raise InputError(f"{error} These cannot be read either: {listed(others, 5)}.") from None
            raise

    def _plan(self, request: IngestStudy, isccp: list[archive.ArchiveFile]) -> list[Scenario]:
        if not (found := isccp or grid_files(request.paths, deep=True)):
            raise InputError(
                f"there is no netCDF, Zarr, GRIB or ISCCP file in {listed(list(request.paths), 3)}. An ISCCP file must "
                "keep its own name, such as ISCCP.D2.0.GLOBAL.1990.01.99.9999.GPC, which gives its date and version."
            )
        self.backend.open_store()
        ingestion = self._begin(form := "isccp" if isccp else "grid", "")
        ingestion.plan(request, found)
        self.specification["plan"] = {"format": form, "identity": ingestion.identity}
        return self.start_with(ingestion)

    def _record_unreadable(self, faults: dict[str, str]) -> None:
        if faults:
            with self.backend.database.writing() as connection:
                unreadable.record(connection, self.specification["cube"], faults)

    def start_with(self, ingestion: Ingestion) -> list[Scenario]:
        """Give the first stage of an ingestion that has been planned."""
        self._ingestion = ingestion
        self._reading = ingestion.read_stage()
        return self._reading

    def start_over(self) -> list[Scenario]:
        """Its pieces are scratch files, which a power cut may have damaged."""
        plan = self.specification["plan"]
        try:
            return self.start_with(self._begin(plan["format"], plan["identity"]))
        except DAMAGED:
            raise RunError("its plan is no longer in the store. Ingest the files again.") from None

    def _begin(self, form: str, identity: str) -> Any:
        name, afresh, store = self.specification["cube"], self.specification["replace"], self.backend.store
        with self.backend.database.reading() as connection:
            self._last = last = cubes.find(connection, name)
            rows = [] if afresh else cubes.files_of(connection, name)
        base = Cube(store.path / last.path) if last and not afresh else None
        rows = [row for row in rows if not unreadable.is_one(row)]
        rows = [row for row in rows if base or form == "isccp"]  # with no cube, these are ISCCP's files that failed
        return _FORMATS[form](store, name, last.version + 1 if last else 1, base, rows, identity)

    def files(self) -> dict[str, Stamp]:
        return self._ingestion.files()

    def receive(self, scenario: Scenario, result: BlockResult) -> list[Update]:
        for failure in result.failures:
            if isinstance(scenario.condition, Building):  # a tile is never left out
                raise RunError(f"a part of the cube cannot be built: {failure['message']}")
            try:
                self._ingestion.check(failure)
            except InputError as error:
                self._record_unreadable({path: str(error) for path in self.files() if unreadable.is_named(path, error)})
                raise
        return []

    def next_stage(self, done: list[StoredScenario]) -> list[Scenario]:
        building = self._building
        return [building[0]] if building and len(done) == len(self._reading) else []

    @cached_property
    def _building(self) -> tuple[Scenario, Record] | None:
        """The second stage and the cube's new version, from what the first stage has stored."""
        for scenario in self._reading:
            self._ingestion.take_in(self._read(scenario))
        return self._ingestion.build_stage()

    @property
    def _version(self) -> Record | None:
        return self._building[1] if self._building else None

    def _read(self, scenario: Scenario) -> Read:
        key, database = scenario.condition.key, self.backend.database
        blocks = database.retry("read", lambda connection: ledger.stored_blocks(connection, key))
        failures = database.retry("read", lambda connection: ledger.failures(connection, key, 0, scenario.replicates))
        recorded = Recorded(self.backend.store, self.name, key, scenario.replicates, blocks)
        return Read(scenario.condition, recorded.read(0, scenario.replicates), failures)

    def finish(self, connection: sa.Connection) -> Ending:
        name, base = self._ingestion.name, self._ingestion.base
        now = cubes.find(connection, name)
        if (now and now.version) != (self._last and self._last.version):
            raise RunError(f"another ingestion changed cube {name} in the meantime.")
        rows, message = self._ingestion.outcome()
        if self._version:
            missing = gaps.missing_times(Cube(self.backend.store.path / self._version["path"]), rows)
            cubes.switch(connection, name, self._version | {"gaps": gaps.count(missing)})
        # A cube that was to be replaced by files that all failed stays as it was, with its own files.
        if self._version or base or not self._last:
            earlier = [] if self.specification["replace"] else cubes.files_of(connection, name)
            cubes.set_files(connection, name, rows + unreadable.remaining(earlier, rows))
        return Ending(studies.DONE if self._version or base else studies.FAILED, message)

    def clean_up(self) -> None:
        """Remove the pieces and old versions. The previous version stays, for whoever is still reading it."""
        kept = {self._last and self._last.path, self._version and self._version["path"]}
        for kind in ("pieces", "cubes") if self._version else ("pieces",):
            for folder in cubes.folders(self.backend.store, kind, self._ingestion.name):
                if int(folder.name.split("-")[1]) <= self._ingestion.number and folder.name not in kept:
                    with suppress(StoreError):  # the next ingestion will try again
                        folder.remove()


class InputJob(IngestJob):
    """The ingestion that a study of large files runs for itself. Its cube has no name in the catalogue."""

    def _record_unreadable(self, faults: dict[str, str]) -> None:
        """It has no list of files."""

    def finish(self, connection: sa.Connection) -> Ending:
        return Ending(studies.DONE, self._ingestion.outcome()[1])

    def clean_up(self) -> None:
        self._ingestion.pieces.remove()
