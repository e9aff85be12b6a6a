"""An ingestion holds its cube, the pieces that it has read, and the rows of its files."""

import sqlalchemy as sa

from coverlab.catalogue import studies
from coverlab.holdings import DamagedPart, Holdings
from coverlab.kinds.ingest import cubes
from coverlab_workers.errors import InputError, RunError, StoreError
from coverlab_workers.storage import copies
from coverlab_workers.storage.cubes import Cube
from coverlab_workers.storage.paths import StorePath
from coverlab_workers.storage.store import Store


class IngestHoldings(Holdings):
    def folders(self) -> list[StorePath]:
        return [
            folder for part in ("cubes", "pieces") for folder in cubes.folders(self.backend.store, part, self._cube)
        ]

    def needed(self, connection: sa.Connection) -> set[str]:
        """An ingestion that is not done keeps all, to resume. So do the last two versions, for those who read them."""
        every = {folder.name for folder in self.folders()}
        cube = cubes.find(connection, self._cube)
        if not cube or studies.status(connection, self.name)["state"] != studies.DONE:
            return every | set(studies.specification(connection, self.name).get("builds", ()))
        return {
            name for name in every if name.startswith("cubes/") and cube.version - int(name.split("-")[1]) in (0, 1)
        }

    def damaged(self) -> list[DamagedPart]:
        with self.backend.database.reading() as connection:
            if not (cube := cubes.find(connection, self._cube)):
                return []
        try:
            Cube(self.backend.store.path / cube.path).check()
        except StoreError:
            raise
        except RunError:
            return [DamagedPart("cube", cube.path)]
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
            copies.copy(self.backend.store.path / cube.path, new := target.path / cube.path)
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
