"""The catalogue as a SQLite file, in write-ahead mode."""

import math
import sqlite3
import time
from contextlib import closing
from pathlib import Path
from typing import Any

import sqlalchemy as sa

from coverlab.catalogue.database import TIMEOUT, CatalogueError, Database, Mode, Parameters, QueryError, cannot_open

_READS = {sqlite3.SQLITE_SELECT, sqlite3.SQLITE_READ, sqlite3.SQLITE_FUNCTION, sqlite3.SQLITE_RECURSIVE}


class SQLite(Database):
    def __init__(self, path: Path) -> None:
        self._path = path
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise cannot_open(path, error.strerror) from None
        url = sa.URL.create("sqlite", database=str(path))
        engine = sa.create_engine(url, connect_args={"timeout": TIMEOUT, "isolation_level": None}, max_overflow=-1)
        sa.event.listen(engine, "connect", lambda connection, _: connection.execute("PRAGMA foreign_keys = ON"))
        super().__init__(engine)

    def __str__(self) -> str:
        return str(self._path)

    def select(self, sql: str, parameters: Parameters, seconds: float | None) -> tuple[list[str], list[Any]]:
        """A read-only file still lets ATTACH and VACUUM INTO create others, so each action is vetted too."""
        deadline = time.monotonic() + (seconds or math.inf)
        with closing(sqlite3.connect(f"{self._path.as_uri()}?mode=ro", uri=True, timeout=TIMEOUT)) as connection:
            connection.set_authorizer(_authorise)
            connection.set_progress_handler(lambda: time.monotonic() > deadline, 100_000)
            try:
                cursor = connection.execute(sql, parameters)
                return [column[0] for column in cursor.description or ()], cursor.fetchall()
            except (sqlite3.Error, ValueError) as error:
                cause = str(error)
        if cause == "interrupted":  # by the handler; or by Ctrl-C, which the handler gives a chance
            raise QueryError("time") if time.monotonic() > deadline else KeyboardInterrupt
        if any(word in cause for word in ("authoriz", "readonly", "cannot modify", "may not be")):
            raise QueryError("write")
        kind, _, name = cause.partition(": ")
        if kind in ("no such table", "no such column"):
            raise QueryError("view" if kind.endswith("table") else "column", name)
        raise QueryError("other", cause)

    def _begin(self, connection: sa.Connection, mode: Mode) -> None:
        connection.exec_driver_sql("BEGIN" if mode == "read" else "BEGIN IMMEDIATE")

    def _prepare(self) -> None:
        # SQLite does not wait for its lock here, so two first users of a catalogue can collide.
        deadline = time.monotonic() + TIMEOUT
        while True:
            try:
                with self._engine.connect() as connection:
                    connection.exec_driver_sql("PRAGMA journal_mode = WAL")
                return
            except sa.exc.OperationalError as error:
                if "locked" not in str(error) or time.monotonic() > deadline:
                    raise CatalogueError(self, error.orig) from None
                time.sleep(0.02)


def _authorise(action: int, subject: str | None, *_: str | None) -> int:
    describes = action == sqlite3.SQLITE_PRAGMA and subject == "table_info"
    # SQLite asks for this to set up json_each and its kin; a real update of it fails on the read-only file.
    virtual = action == sqlite3.SQLITE_UPDATE and subject == "sqlite_master"
    return sqlite3.SQLITE_OK if action in _READS or describes or virtual else sqlite3.SQLITE_DENY
