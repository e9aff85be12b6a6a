"""A catalogue, a store and a cluster that work together. Each is opened, and imported, only when it is first needed."""

import threading
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import sqlalchemy as sa

from coverlab.catalogue import ledger, leftovers, maintenance
from coverlab.catalogue.database import Database
from coverlab.catalogue.postgresql import PostgreSQL
from coverlab.catalogue.sqlite import SQLite
from coverlab.scheduling.fair_share import FairShare
from coverlab.settings import Settings
from coverlab_workers.errors import CoverlabError, InputError, StoreError

if TYPE_CHECKING:
    from coverlab.scheduling.cluster import Cluster
    from coverlab_workers.storage.store import Store


def open_database(location: Path | str, read_only: bool = False) -> Database:
    return SQLite(location, read_only) if isinstance(location, Path) else PostgreSQL(location, read_only)


class Backend:
    def __init__(self, settings: Settings, workers: int | None, *, read_only: bool = False) -> None:
        self.settings = settings
        self._workers = workers
        self.fair_share = FairShare()
        self._upload = threading.local()
        self._read_only = read_only

    @cached_property
    def database(self) -> Database:
        return open_database(self.settings.catalogue, self._read_only)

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
            self._require(self._identity(connection), connection)

    def is_bound_to_store(self) -> bool:
        with self.database.reading() as connection:
            return (known := ledger.bound_store(connection)) is not None and known[0] == self._identity(connection)

    def reaches_store(self) -> bool:
        """Tell whether this process sees the catalogue's store; or, if that has none yet, may choose it."""
        with suppress(InputError, StoreError), self.database.reading() as connection:
            found = self._identity(connection)
            if known := ledger.bound_store(connection):
                return known[0] == found
            is_meant = self.settings.names_store or isinstance(self.settings.catalogue, Path)
            return is_meant and (not self.store.path.on_disk or Path(self.settings.store).parent.is_dir())
        return False

    def open_store(self) -> None:
        """Make the store unless it exists, mend its top folders, and bind the catalogue to it."""
        with self.database.reading() as connection:
            self._require(found := self._identity(connection), connection)
            is_new_here = found != (ledger.bound_store(connection) or [None])[0]
            is_foreign = is_new_here and bool(self._stored_keys() - maintenance.conditions(connection, used=True))
        self.database.require_writable()
        identity = self.store.create(found)
        if is_foreign:
            self.store.mark_shared()
        with self.database.writing() as connection:
            self._require(identity, connection)
            ledger.bind_store(connection, identity, str(self.store))
            if (token := self.upload_token) and not self._upload.begun:
                leftovers.begin_upload(connection, token)
                self._upload.begun = True

    def mend_store(self) -> str | None:
        """Restore the identity of a store that has lost it, and return it. None if the store is missing."""
        with self.database.reading() as connection:
            identity = self._identity(connection)
        return identity and self.store.create(identity)

    @property
    def upload_token(self) -> str | None:
        return getattr(self._upload, "token", None)

    @contextmanager
    def uploading(self) -> Iterator[None]:
        """Once this thread has opened the store, nobody removes data from it until the context ends."""
        self._upload.token = (token := uuid.uuid4().hex)
        self._upload.begun = False
        try:
            yield
        finally:
            self._upload.token = None
            if self._upload.begun:
                with suppress(CoverlabError), self.database.writing() as connection:  # it also ends with the process
                    leftovers.end_upload(connection, token)

    def close(self) -> None:
        for opened in ("cluster", "database"):
            if opened in vars(self):
                getattr(self, opened).close()

    def _identity(self, connection: sa.Connection) -> str | None:
        """Find the store's identity. A store that has lost its own is known by its place or by its conditions."""
        if (found := self.store.identity()) or not (known := ledger.bound_store(connection)):
            return found
        in_place = known[1] == str(self.store) and "conditions" in self.store.path.names()
        return known[0] if in_place or self._stored_keys() & maintenance.conditions(connection, used=True) else None

    def _stored_keys(self) -> set[str]:
        return {name for name in (self.store.path / "conditions").names() if "zarr.json" not in name}

    def _require(self, found: str | None, connection: sa.Connection) -> None:
        if (known := ledger.known_store(connection)) and known[0] != found:
            seen = "" if known[1] == str(self.store) else f", last seen at {known[1]}"
            raise InputError(
                f"the catalogue {self.database} has its replicates in a store{seen}, but {self.store} "
                f"{'is a different one' if found else 'is missing'}. Point COVERLAB_STORE at the right store, or "
                "start afresh with a new catalogue."
            )
