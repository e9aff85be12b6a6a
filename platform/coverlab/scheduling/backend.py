"""A catalogue, a store and a cluster that work together. Each is opened, and imported, only when it is first needed."""

from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import sqlalchemy as sa

from coverlab.catalogue import ledger
from coverlab.catalogue.database import Database
from coverlab.catalogue.postgresql import PostgreSQL
from coverlab.catalogue.sqlite import SQLite
from coverlab.scheduling.fair_share import FairShare
from coverlab.settings import Settings
from coverlab_workers.errors import InputError

if TYPE_CHECKING:
    from coverlab.scheduling.cluster import Cluster
    from coverlab_workers.storage.store import Store


def open_database(location: Path | str) -> Database:
    return SQLite(location) if isinstance(location, Path) else PostgreSQL(location)


class Backend:
    def __init__(self, settings: Settings, workers: int | None) -> None:
        self.settings, self._workers, self.fair_share = settings, workers, FairShare()

    @cached_property
    def database(self) -> Database:
        return open_database(self.settings.catalogue)

    @cached_property
    def store(self) -> "Store":
        from coverlab_workers.storage.paths import StorePath
        from coverlab_workers.storage.store import Store

        return Store(StorePath(self.settings.store))

    @cached_property
    def cluster(self) -> "Cluster":
        from coverlab.scheduling.cluster import Cluster

        return Cluster(self.settings.scheduler, self._workers)

    def check_store(self) -> None:
        """Refuse any store but the one that the ledger describes, since its blocks would read as missing."""
        with self.database.reading() as connection:
            self._require(self.store.identity(), connection)

    def open_store(self) -> None:
        """Make the store unless it exists, and bind the catalogue to it."""
        self.check_store()
        identity = self.store.create()
        with self.database.writing() as connection:
            self._require(identity, connection)
            ledger.bind_store(connection, identity, str(self.store))

    def close(self) -> None:
        for opened in ("cluster", "database"):
            if opened in vars(self):
                getattr(self, opened).close()

    def _require(self, found: str | None, connection: sa.Connection) -> None:
        if (known := ledger.known_store(connection)) and known[0] != found:
            seen = "" if known[1] == str(self.store) else f", last seen at {known[1]}"
            raise InputError(
                f"the catalogue {self.database} has its replicates in a store{seen}, but {self.store} "
                f"{'is a different one' if found else 'is missing'}. Point COVERLAB_STORE at the right store, or "
                "start afresh with a new catalogue."
            )
