"""Locks by which the writers of one part of the store wait for each other."""

import random
import time
import uuid
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from typing import Any

from filelock import FileLock

from coverlab_workers.hashing import digest
from coverlab_workers.storage.paths import StorePath

# A lock is held for a few requests. One that stays this long has lost its holder.
LOCK_SECONDS = 30.0


def lock(folder: StorePath, kind: str, subject: str) -> AbstractContextManager[Any]:
    """On a disk, lock files are never deleted, so the subjects share 256 files for each kind of lock."""
    path = folder / f"{kind}-{digest(subject)[: 2 if folder.on_disk else None]}"
    return _file_lock(path) if folder.on_disk else _object_lock(path)


@contextmanager
def _file_lock(path: StorePath) -> Iterator[None]:
    """The system frees the lock if its holder dies."""
    lock = FileLock(path.full_path)
    with path.guard():
        lock.acquire()
    try:
        yield
    finally:
        lock.release()


@contextmanager
def _object_lock(path: StorePath) -> Iterator[None]:
    """Whoever creates the file has the lock. S3 does that atomically."""
    token, holder, since = uuid.uuid4().hex.encode(), b"", time.monotonic()
    with path.guard():
        # Read back, since a request that was repeated may find its own file.
        while (found := _try_to_create(path, token)) != token:
            if found != holder:
                holder, since = found, time.monotonic()
            elif time.monotonic() - since > LOCK_SECONDS:
                _unlink(path)
                since = time.monotonic()
            time.sleep(random.uniform(0.02, 0.2))
    taken = time.monotonic()
    try:
        yield
    finally:
        with suppress(FileNotFoundError), path.guard():
            if time.monotonic() - taken < LOCK_SECONDS / 2 or path.read() == token:
                _unlink(path)


def _try_to_create(path: StorePath, token: bytes) -> bytes:
    """Returns the token of whoever now holds the lock."""
    try:
        path.file_system.pipe_file(path.full_path, token, mode="create")
    except OSError as error:
        # S3 gives a conflict where two such requests cross.
        if not isinstance(error, FileExistsError) and "conflict" not in str(error).lower():
            raise
        with suppress(FileNotFoundError):
            return path.read()
        return b""
    return token


def _unlink(path: StorePath) -> None:
    with suppress(FileNotFoundError):
        path.file_system.rm_file(path.full_path)
