"""Connections to the catalogue, and keeping its schema current."""

import sqlite3
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import sqlalchemy as sa

from coverlab_workers.errors import InputError

SCHEMA = "1"  # the latest migration
_PATIENCE = 60.0
_MIGRATING = threading.Lock()  # Alembic keeps its context in globals


class Database:
    """A SQLite file in write-ahead mode, where readers and the one writer never wait for each other."""

    def __init__(self, path: Path) -> None:
        self.path = path
        url = sa.URL.create("sqlite", database=str(path))
        self._engine = sa.create_engine(url, connect_args={"timeout": _PATIENCE, "isolation_level": None})
        sa.event.listen(self._engine, "connect", _configure)
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            self._migrate()
        except (OSError, sa.exc.DatabaseError) as error:
            self.close()
            cause = getattr(error, "orig", None) or getattr(error, "strerror", error)
            raise InputError(
                f"the catalogue {path} cannot be opened: {cause}. Check COVERLAB_HOME and COVERLAB_CATALOGUE."
            ) from None

    @contextmanager
    def reading(self) -> Iterator[sa.Connection]:
        """A consistent snapshot."""
        with self._engine.begin() as connection:
            connection.exec_driver_sql("BEGIN")
            yield connection

    @contextmanager
    def writing(self) -> Iterator[sa.Connection]:
        """A transaction that holds the write lock from its start, so that what it reads stays true."""
        with self._engine.begin() as connection:
            connection.exec_driver_sql("BEGIN IMMEDIATE")
            yield connection

    def close(self) -> None:
        self._engine.dispose()

    def _migrate(self) -> None:
        with self.reading() as connection:
            if self._schema(connection) == SCHEMA:
                return
        from alembic import command, config

        self._use_write_ahead_log()
        settings = config.Config()
        settings.set_main_option("script_location", "coverlab.catalogue:migrations")
        with _MIGRATING, self.writing() as connection:
            settings.attributes["connection"] = connection
            command.upgrade(settings, "head")

    def _schema(self, connection: sa.Connection) -> str | None:
        tables = sa.inspect(connection).get_table_names()
        if not tables:
            return None
        if not {"alembic_version", "_study"} <= set(tables):
            raise InputError(f"{self.path} is some other database. Give the catalogue a file of its own.")
        found = connection.scalar(sa.text("SELECT version_num FROM alembic_version"))
        if not found.isdigit() or int(found) > int(SCHEMA):
            raise InputError(f"the catalogue {self.path} was written by a newer coverlab. Upgrade coverlab.")
        return found

    def _use_write_ahead_log(self) -> None:
        # SQLite does not wait for its lock here, so two first users of a catalogue can collide.
        deadline = time.monotonic() + _PATIENCE
        while True:
            try:
                with self._engine.connect() as connection:
                    connection.exec_driver_sql("PRAGMA journal_mode = WAL")
                return
            except sa.exc.OperationalError as error:
                if "locked" not in str(error) or time.monotonic() > deadline:
                    raise
                time.sleep(0.02)


def _configure(connection: sqlite3.Connection, _: Any) -> None:
    connection.execute("PRAGMA foreign_keys = ON")
