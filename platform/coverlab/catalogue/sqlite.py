"""The catalogue as a SQLite file. One that cannot be written here is read through a temporary copy."""

import math
import os
import shutil
import sqlite3
import tempfile
import threading
import time
import weakref
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any

import sqlalchemy as sa

from coverlab.catalogue.database import (
    TIMEOUT,
    CatalogueError,
    Database,
    Mode,
    NoCatalogue,
    Parameters,
    QueryError,
    cannot_open,
)
from coverlab_workers.errors import CoverlabError, InputError, note
from coverlab_workers.storage.disks import GROUP_CURE, NO_LOCKS, make_folder, network_type, share

_READS = {sqlite3.SQLITE_SELECT, sqlite3.SQLITE_READ, sqlite3.SQLITE_FUNCTION, sqlite3.SQLITE_RECURSIVE}
# Of one value, in a query whose rows are limited too.
_MOST_BYTES = 10_000_000
_RESERVE_BYTES = 500_000
_SWITCH_SECONDS = 5.0
_MOVE = "Put the catalogue on a local disk or on PostgreSQL (COVERLAB_CATALOGUE); `coverlab copy` moves your studies."


class SQLite(Database):
    def __init__(self, path: Path, read_only: bool = False) -> None:
        self._path = self._file = path
        self._reserve = Path(f"{path}-reserve")
        # Made by whoever knows that other machines open the file. The one that exports the disk sees a local one.
        self._network_mark = Path(f"{path}-network")
        self._renewing = threading.RLock()
        self._network = network_type(path)
        self._refusal: CoverlabError | None = None  # why it cannot be written
        self._copied_at: dict[Path, tuple[int, int]] = {}
        self._remove_copy: Callable[[], object] = lambda: None
        super().__init__(_engine(path), read_only)

    def require_writable(self) -> None:
        if isinstance(self._refusal, CatalogueError):  # the disk was full, and may have room now
            self._open()
        if self._refusal:
            raise self._refusal

    def give_up_reserve(self) -> None:
        with suppress(OSError):
            self._reserve.unlink()

    def share_between_machines(self) -> None:
        """Give up the write-ahead log before another machine opens the file, though this one sees a local disk."""
        if self._network_mark.exists():
            return
        try:
            self._set_journal("DELETE", _SWITCH_SECONDS)
        except CatalogueError:
            note(
                f"another process has the catalogue {self} open, so it keeps its write-ahead log, which machines "
                "cannot share. Unless the jobs run on this machine, end that process (coverlab ui, say), and submit "
                "again."
            )
        else:
            self._network_mark.touch()

    @contextmanager
    def transaction(self, mode: Mode) -> Iterator[sa.Connection]:
        self._renew_copy()
        with super().transaction(mode) as connection:
            yield connection

    def __str__(self) -> str:
        return str(self._path)

    def select(
        self, sql: str, parameters: Parameters, seconds: float | None, most: int | None = None
    ) -> tuple[list[str], list[Any]]:
        """A read-only file still lets ATTACH and VACUUM INTO create others, so each action is vetted too."""
        self._renew_copy()
        deadline = time.monotonic() + (seconds or math.inf)
        with closing(sqlite3.connect(f"{self._file.as_uri()}?mode=ro", uri=True, timeout=TIMEOUT)) as connection:
            if most:
                connection.setlimit(sqlite3.SQLITE_LIMIT_LENGTH, _MOST_BYTES)
            connection.set_authorizer(_authorise)
            connection.set_progress_handler(lambda: time.monotonic() > deadline, 100_000)
            try:
                cursor = connection.execute(sql, parameters)
                rows = cursor.fetchmany(most) if most else cursor.fetchall()
                return [column[0] for column in cursor.description or ()], rows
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

    def _open(self) -> None:
        self._use(self._path, "ro" if self._read_only else "rwc")
        if not (refusal := self._why_not_writable()):
            try:
                self._open_for_writing()
            except CatalogueError as error:
                if not error.is_full:
                    raise
                refusal = error
        if refusal:
            if not os.path.isfile(self._path) or not self._path.stat().st_size:
                raise refusal
            self._open_for_reading(in_place=not isinstance(refusal, CatalogueError))
        self._refusal = refusal

    def _why_not_writable(self) -> CoverlabError | None:
        if self._read_only:
            return NoCatalogue(self)
        try:
            make_folder(self._path.parent)
        except OSError as error:
            raise cannot_open(self, error.strerror) from None
        if not all(os.access(each, os.W_OK) for each in (self._path.parent, self._path) if os.path.exists(each)):
            return InputError(
                f"the catalogue {self} is read-only for you. You can query it, and `coverlab copy` it to a home of "
                f"your own. {GROUP_CURE}"
            )
        if (self._network and not self._network[1]) or not _can_lock(self._path.parent):
            disk = f"a {self._network[0]} disk" if self._network else "a disk"
            return InputError(
                f"the catalogue {self} is on {disk} whose locks do not reach other machines, so two of them could "
                f"corrupt it. {_MOVE}"
            )
        return None

    def _open_for_writing(self) -> None:
        is_new = not self._path.exists()
        if is_new:  # SQLite gives its other files the same permissions
            with suppress(OSError):
                self._path.touch()
            share(self._path)
        is_current = self._is_current()
        # A write-ahead log needs memory that all its users share, which machines on a network do not.
        if self._network and not self._network_mark.exists():
            with suppress(OSError):
                self._network_mark.touch()
        self._set_journal("DELETE" if self._network or self._network_mark.exists() else "WAL")
        if not is_current:
            self._migrate()
        for ending in ("-wal", "-shm"):
            share(Path(f"{self._path}{ending}"))
        self._keep_reserve()

    def _keep_reserve(self) -> None:
        """Take up some space, if there is plenty. The bytes are random, since some disks compress files."""
        with suppress(OSError):
            if not self._reserve.exists() and shutil.disk_usage(self._path.parent).free > 10 * _RESERVE_BYTES:
                self._reserve.write_bytes(os.urandom(_RESERVE_BYTES))
                share(self._reserve)

    def _open_for_reading(self, *, in_place: bool) -> None:
        """In place if it is in use and current, so that its progress shows. Otherwise SQLite would need to write."""
        log = Path(f"{self._path}-wal")
        is_shared = self._network[1] if self._network else self._network_mark.exists()  # with locks, and no log
        if in_place and (not self._network if log.exists() else is_shared):
            self._use(self._path, "ro")
            with suppress(CatalogueError):
                if self._is_current():
                    return
        self._use(self._copied())
        self._refusal = None
        super()._open()

    def _renew_copy(self) -> None:
        with self._renewing:
            if self._refusal and self._file != self._path and self._stamps() != self._copied_at:
                self._open()

    def _stamps(self) -> dict[Path, tuple[int, int]]:
        found = {}
        for file in (Path(f"{self._path}{ending}") for ending in ("", "-wal", "-journal")):
            with suppress(FileNotFoundError):
                found[file] = (about := file.stat()).st_size, about.st_mtime_ns
        return found

    def _copied(self) -> Path:
        cause: object = "it keeps changing"
        for place in (None, "/dev/shm") * 3:  # the usual place may be on the disk that is full
            try:
                self._remove_copy()
                folder, self._copied_at = tempfile.mkdtemp(prefix="coverlab-", dir=place), self._stamps()
                self._remove_copy = weakref.finalize(self, shutil.rmtree, folder, ignore_errors=True)
                for file in self._copied_at:
                    shutil.copyfile(file, Path(folder, file.name))
                if self._stamps() == self._copied_at:
                    return Path(folder, self._path.name)
            except OSError as error:
                cause = cause if place else error.strerror
        raise cannot_open(self, f"it can be read only through a temporary copy (see TMPDIR), which failed: {cause}")

    def _use(self, file: Path, mode: str = "rwc") -> None:
        self._engine.dispose()
        self._engine, self._file, self._refusal = _engine(file, mode), file, None

    def _set_journal(self, mode: str, seconds: float = TIMEOUT) -> None:
        # SQLite does not wait for its lock here, so two first users of a catalogue can collide.
        deadline = time.monotonic() + seconds
        while True:
            try:
                with self._engine.connect() as connection:
                    connection.exec_driver_sql(f"PRAGMA journal_mode = {mode}")
                return
            except sa.exc.OperationalError as error:
                if "locked" not in str(error) or time.monotonic() > deadline:
                    raise CatalogueError(self, error.orig) from None
                self._engine.dispose()  # an idle connection would keep anyone from giving up the log
                time.sleep(0.02)


def _engine(file: Path, mode: str = "rwc") -> sa.Engine:
    def connect() -> sqlite3.Connection:
        options: Any = {"timeout": TIMEOUT, "isolation_level": None, "check_same_thread": False}
        connection = sqlite3.connect(f"{file.as_uri()}?mode={mode}", uri=True, **options)
        connection.execute("PRAGMA foreign_keys = ON")
        return connection

    return sa.create_engine(sa.URL.create("sqlite", database=str(file)), creator=connect, max_overflow=-1)


def _can_lock(folder: Path) -> bool:
    """False only if the disk says that it has no locks, as Lustre does when it is mounted without `flock`."""
    try:
        import fcntl

        with tempfile.TemporaryFile(dir=folder) as file:
            fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except (OSError, ImportError) as error:
        return getattr(error, "errno", None) not in NO_LOCKS
    return True


def _authorise(action: int, subject: str | None, *_: str | None) -> int:
    describes = action == sqlite3.SQLITE_PRAGMA and subject == "table_info"
    # SQLite asks for this to set up json_each and its kin; a real update of it fails on the read-only file.
    virtual = action == sqlite3.SQLITE_UPDATE and subject == "sqlite_master"
    return sqlite3.SQLITE_OK if action in _READS or describes or virtual else sqlite3.SQLITE_DENY
