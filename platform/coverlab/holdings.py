"""What a study holds beside its replicates and the rows of its scenarios, for those who verify, copy or delete it."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import sqlalchemy as sa

from coverlab.catalogue import studies
from coverlab.kinds import kind_named
from coverlab.scheduling.backend import Backend

if TYPE_CHECKING:
    from coverlab_workers.storage.paths import StorePath
    from coverlab_workers.storage.store import Store


class DamagedPart(NamedTuple):
    what: str
    path: str


@dataclass(frozen=True)
class Holdings:
    """Most kinds of study hold nothing more. One that does derives its own."""

    name: str
    backend: Backend

    @staticmethod
    def of(connection: sa.Connection, name: str, backend: Backend) -> "Holdings":
        return kind_named(studies.status(connection, name)["kind"]).holdings(name, backend)

    def folders(self) -> "list[StorePath]":
        """List the study's own folders in the store, which are deleted with it."""
        return []

    def needed(self, connection: sa.Connection) -> set[str]:
        """Name those of them that it still needs."""
        return set()

    def damaged(self) -> list[DamagedPart]:
        """Check those folders."""
        return []

    def require_replaceable(self, source: sa.Connection, target: sa.Connection) -> None:
        """Refuse a copy by which the target's study of this name would lose something."""

    def copy_files(self, source: sa.Connection, target: "Store") -> None:
        """Copy the folders that it needs to another store."""

    def copy_rows(self, source: sa.Connection, target: sa.Connection) -> None:
        """Copy its own rows to another catalogue."""

    def delete_rows(self, connection: sa.Connection) -> None:
        """Delete its own rows."""
