"""Transactions on the catalogue, and keeping its schema current. The two kinds of database are subclasses."""

import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from typing import Any, Literal, TypeVar

import sqlalchemy as sa

from coverlab.catalogue import all_coverage, searches
from coverlab.kinds import KINDS
from coverlab_workers.errors import InputError, Outage

T = TypeVar("T")
Mode = Literal["read", "record", "write"]
Parameters = Mapping[str, Any] | Sequence[Any]

SCHEMA = "3"  # the latest migration
TIMEOUT = 60.0  # seconds to wait for a lock, or for a lost connection to come back
_FORBIDDEN = ("42501", "25006")  # a privilege is missing; the server or the role can only read
_MIGRATING = threading.Lock()  # Alembic keeps its context in globals


class CatalogueError(Outage):
    """The connection was lost, or the database cannot work just now."""

    def __init__(self, database: "Database", cause: object) -> None:
        self.cause = " ".join(str(cause).strip().partition("\n")[0].split()).rstrip(".")
        self.is_full = any(words in self.cause for words in ("disk is full", "disk I/O error", "No space left"))
        cure = " If its disk is full, `coverlab delete` and `coverlab gc` can still make room." if self.is_full else ""
        super().__init__(f"the catalogue {database} failed: {self.cause}.{cure}")


class QueryError(Exception):
    """A user's query was wrong. `subject` is the view or the column that is missing, or else the database's words."""

    def __init__(self, kind: Literal["write", "view", "column", "time", "other"], subject: str = "") -> None:
        self.kind, self.subject = kind, subject


class NoCatalogue(InputError):
    """There is none yet, and whoever asks may only read."""

    def __init__(self, where: object) -> None:
        super().__init__(f"the catalogue {where} does not exist yet.")
        self.where = str(where)


def cannot_open(where: object, cause: object) -> InputError:
    return InputError(f"the catalogue {where} cannot be opened: {cause}. Check COVERLAB_HOME and COVERLAB_CATALOGUE.")


class Database(ABC):
    """Readers and writers never wait for each other, except in a SQLite file on a network disk."""

    def __init__(self, engine: sa.Engine, read_only: bool) -> None:
        """One that is `read_only` is neither made nor migrated."""
        self._engine, self._read_only = engine, read_only
        try:
            self._open()
        except (CatalogueError, sa.exc.DatabaseError, InputError) as error:
            self.close()
            if isinstance(error, InputError):
                raise
            cause = error.cause if isinstance(error, CatalogueError) else CatalogueError(self, error.orig).cause
            raise cannot_open(self, cause) from None

    def reading(self) -> AbstractContextManager[sa.Connection]:
        """A consistent snapshot."""
        return self.transaction("read")

    def writing(self) -> AbstractContextManager[sa.Connection]:
        """Holds the write lock from its start, so that what it reads stays true."""
        return self.transaction("write")

    @contextmanager
    def transaction(self, mode: Mode) -> Iterator[sa.Connection]:
        """Transactions in the mode "record" may overlap each other, so they must lock the rows that they rely on."""
        if mode != "read":
            self.require_writable()
        try:
            with self._engine.begin() as connection:
                self._begin(connection, mode)
                yield connection
        except sa.exc.TimeoutError:
            raise CatalogueError(self, "all its connections are busy") from None
        except sa.exc.DBAPIError as error:
            if error.connection_invalidated or isinstance(error, sa.exc.OperationalError | sa.exc.InterfaceError):
                raise CatalogueError(self, error.orig) from None
            if getattr(error.orig, "sqlstate", None) in _FORBIDDEN:
                raise InputError(f"{CatalogueError(self, error.orig)} Connect as a role that may do this.") from None
            raise

    def retry(self, mode: Mode, work: Callable[[sa.Connection], T], stop: threading.Event | None = None) -> T:
        """A transaction that is tried again for a minute, or until `stop`. It must do no harm if it runs twice."""
        deadline, pause, stop = time.monotonic() + TIMEOUT, 0.1, stop or threading.Event()
        while True:
            try:
                with self.transaction(mode) as connection:
                    return work(connection)
            except CatalogueError:
                if time.monotonic() > deadline or stop.wait(pause):
                    raise
                pause = min(2 * pause, 2.0)

    def require_writable(self) -> None:  # noqa: B027
        """Raise the error that writing would, if that is known beforehand."""

    def give_up_reserve(self) -> None:  # noqa: B027
        """Free the space that it keeps so that a deletion can be recorded on a full disk, if it keeps any."""

    def close(self) -> None:
        self._engine.dispose()

    @abstractmethod
    def select(
        self, sql: str, parameters: Parameters, seconds: float | None, most: int | None = None
    ) -> tuple[list[str], list[Any]]:
        """The columns and at `most` so many rows of a user's query, which may only read. Raises `QueryError`."""

    @abstractmethod
    def _begin(self, connection: sa.Connection, mode: Mode) -> None: ...

    def _open(self) -> None:
        if not self._is_current():
            self._migrate()

    def _is_current(self) -> bool:
        with self.reading() as connection:
            return self._schema(connection) == SCHEMA and not _missing_parts(connection)

    def _migrate(self) -> None:
        """In one transaction, so that being killed leaves the catalogue as it was."""
        from alembic import command, config

        settings = config.Config()
        settings.set_main_option("script_location", "coverlab.catalogue:migrations")
        with _MIGRATING, self.writing() as connection:
            settings.attributes["connection"] = connection
            command.upgrade(settings, "head")
            for part in _missing_parts(connection):
                if isinstance(part, sa.Table):
                    part.create(connection)
                else:
                    connection.exec_driver_sql(part)

    def _schema(self, connection: sa.Connection) -> str | None:
        tables = sa.inspect(connection).get_table_names()
        if not tables:
            return None
        if not {"alembic_version", "_study"} <= set(tables):
            raise InputError(f"{self} is some other database. Give the catalogue an empty database of its own.")
        found = connection.scalar(sa.text("SELECT version_num FROM alembic_version"))
        if not found.isdigit() or int(found) > int(SCHEMA):
            raise InputError(f"the catalogue {self} was written by a newer coverlab. Upgrade coverlab.")
        return found


def _missing_parts(connection: sa.Connection) -> list[sa.Table | str]:
    """The kinds' tables that the catalogue lacks, and then the statements that make their missing views."""
    schema, kinds = sa.inspect(connection), [searches, *(kind.tables for kind in KINDS.values())]
    present = {*schema.get_table_names(), *schema.get_view_names()}
    tables = [table for kind in kinds for table in kind.metadata.sorted_tables if table.name not in present]
    views = {name: sql for kind in kinds for name, sql in kind.VIEWS.items()}
    views[all_coverage.NAME] = all_coverage.view(part for kind in kinds for part in getattr(kind, "COVERAGES", ()))
    return [*tables, *(f"CREATE VIEW {name} AS {sql}" for name, sql in views.items() if name not in present)]
