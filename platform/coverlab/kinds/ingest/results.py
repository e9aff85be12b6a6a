"""An ingestion's result is its cube, and the list of the files that were offered to it."""

import pandas as pd
import sqlalchemy as sa

from coverlab.catalogue import studies
from coverlab.catalogue.query import query
from coverlab.kinds.ingest import cubes
from coverlab.results.base import Results
from coverlab_workers.errors import InputError, RunError, StoreError
from coverlab_workers.storage import copies
from coverlab_workers.storage.cubes import Cube
from coverlab_workers.storage.paths import StorePath
from coverlab_workers.storage.store import Store


class IngestResults(Results):
    advice, has_replicates, has_scores = "Read the views cubes and files.", False, False

    def summary(self) -> pd.DataFrame:
        return query(self.database, "SELECT * FROM files WHERE cube = ?", [self._cube]).drop(columns="cube")

    def rows(self) -> pd.DataFrame:
        return pd.DataFrame()

    def folders(self) -> list[StorePath]:
        return [folder for part in ("cubes", "pieces") for folder in cubes.folders(self.store, part, self._cube)]

    def needed(self, connection: sa.Connection) -> set[str]:
        """An ingestion that is not done keeps all, to resume. So do the last two versions, for those who read them."""
        every, cube = {each.name for each in self.folders()}, cubes.find(connection, self._cube)
        if not cube or studies.status(connection, self.name)["state"] != studies.DONE:
            return every | set(studies.specification(connection, self.name).get("builds", ()))
        return {
            name for name in every if name.startswith("cubes/") and cube.version - int(name.split("-")[1]) in (0, 1)
        }

    def damaged(self) -> list[tuple[str, str]]:
        with self.database.reading() as connection:
            if not (cube := cubes.find(connection, self._cube)):
                return []
        try:
            Cube(self.store.path / cube.path).check()
        except StoreError:
            raise
        except RunError:
            return [("cube", cube.path)]
        return []

    def require_replaceable(self, source: sa.Connection, target: sa.Connection) -> None:
        ours, theirs = (cubes.files_of(each, self._cube) for each in (source, target))
        if {row["checksum"] for row in theirs if row["state"] == "ingested"} - {row["checksum"] for row in ours}:
            raise InputError(
                f"the destination's cube of {self.name} has files that this one lacks. Name the other studies alone, "
                "or delete that one first."
            )

    def copy_files(self, source: sa.Connection, target: Store) -> None:
        if cube := cubes.find(source, self._cube):
            copies.copy(self.store.path / cube.path, new := target.path / cube.path)
            Cube(new).check()

    def copy_rows(self, source: sa.Connection, target: sa.Connection) -> None:
        cubes.set_files(target, self._cube, cubes.files_of(source, self._cube))
        if cube := cubes.find(source, self._cube):
            cubes.switch(target, self._cube, dict(cube._mapping))

    def delete_rows(self, connection: sa.Connection) -> None:
        cubes.drop(connection, self._cube)

    @property
    def _cube(self) -> str:
        return self.name.removeprefix(cubes.PREFIX)
