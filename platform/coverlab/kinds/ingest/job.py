"""An ingestion as the dispatcher runs it: read the new files, build the cube's next version, and switch to it."""

from contextlib import suppress
from typing import Any

import sqlalchemy as sa

from coverlab.catalogue import studies
from coverlab.catalogue.studies import Record, Update
from coverlab.kinds.ingest import cubes
from coverlab.kinds.ingest.base import Ingestion
from coverlab.kinds.ingest.grids import GridIngestion
from coverlab.kinds.ingest.isccp import IsccpIngestion
from coverlab.kinds.ingest.study import IngestStudy
from coverlab.readers import archive, grid_files
from coverlab.scheduling.job import FinalState, Job
from coverlab.studies.base import Scenario
from coverlab.studies.data import Cubes
from coverlab_workers.data.stamps import Stamp
from coverlab_workers.engine.tasks import BlockResult
from coverlab_workers.errors import InputError, RunError, StoreError, listed
from coverlab_workers.kinds.ingest import Building
from coverlab_workers.storage.cubes import Cube
from coverlab_workers.storage.zarr_metadata import DAMAGED

_FORMATS: dict[str, Any] = {"isccp": IsccpIngestion, "grid": GridIngestion}


class IngestJob(Job):
    """Its keys depend on the files and the cube alone, so a rerun resumes."""

    _ingestion: Ingestion
    _version: Record | None = None

    def first_stage(self, request: IngestStudy, _: Cubes) -> list[Scenario]:
        self.backend.check_store()
        isccp = archive.find(request.paths)
        if not (found := isccp or grid_files(request.paths, deep=True)):
            raise InputError(
                f"there is no netCDF, Zarr, GRIB or ISCCP file in {listed(list(request.paths), 3)}. An ISCCP file must "
                "keep its own name, such as ISCCP.D2.0.GLOBAL.1990.01.99.9999.GPC, which gives its date and version."
            )
        self.backend.open_store()
        ingestion = self._begin(form := "isccp" if isccp else "grid", "")
        ingestion.plan(request, found)
        self.specification["plan"] = {"format": form, "identity": ingestion.identity}
        return ingestion.read_stage()

    def stage_from_queue(self) -> list[Scenario]:
        plan = self.specification["plan"]
        try:
            return self._begin(plan["format"], plan["identity"]).read_stage()
        except DAMAGED:
            raise RunError("its plan is no longer in the store. Ingest the files again.") from None

    def _begin(self, form: str, identity: str) -> Any:
        name, afresh, store = self.specification["cube"], self.specification["replace"], self.backend.store
        with self.backend.database.reading() as connection:
            self._last = last = cubes.find(connection, name)
            rows = [] if afresh else cubes.files_of(connection, name)
        base = Cube(store.path / last.path) if last and not afresh else None
        rows = [row for row in rows if base or form == "isccp"]  # with no cube, these are ISCCP's files that failed
        self._ingestion = _FORMATS[form](store, name, last.version + 1 if last else 1, base, rows, identity)
        return self._ingestion

    def files(self) -> dict[str, Stamp]:
        return self._ingestion.files()

    def receive(self, scenario: Scenario, result: BlockResult) -> list[Update]:
        if not isinstance(scenario.condition, Building):
            self._ingestion.receive(scenario, result)
        elif result.failures:  # a tile is never left out
            raise RunError(f"a part of the cube cannot be built: {result.failures[0]['message']}")
        return []

    def next_stage(self) -> list[Scenario]:
        if self._version or not (stage := self._ingestion.build_stage()):
            return []
        scenario, self._version = stage
        return [scenario]

    def finish(self, connection: sa.Connection) -> FinalState:
        name, base = self._ingestion.name, self._ingestion.base
        now = cubes.find(connection, name)
        if (now and now.version) != (self._last and self._last.version):
            raise RunError(f"another ingestion changed cube {name} in the meantime.")
        rows, message = self._ingestion.outcome()
        if self._version:
            cubes.switch(connection, name, self._version)
        # A cube that was to be replaced by files that all failed stays as it was, with its own files.
        if self._version or base or not self._last:
            cubes.set_files(connection, name, rows)
        return studies.DONE if self._version or base else studies.FAILED, message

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

    def start_with(self, ingestion: Ingestion) -> list[Scenario]:
        self._ingestion = ingestion
        return ingestion.read_stage()

    def finish(self, connection: sa.Connection) -> FinalState:
        return studies.DONE, self._ingestion.outcome()[1]

    def clean_up(self) -> None:
        self._ingestion.pieces.remove()
