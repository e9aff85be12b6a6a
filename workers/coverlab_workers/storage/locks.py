"""Locks by which the writers of one part of the store wait for each other."""

import os
import random
import re
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path

from coverlab_workers.errors import InputError, StoreError
from coverlab_workers.hashing import digest
from coverlab_workers.storage.disks import NO_LOCKS, make_folder, network_type, share
from coverlab_workers.storage.paths import StorePath

# Where the system has no locks, a holder keeps changing its file. One that stays the same this long is dead.
LOCK_SECONDS = 30.0


@contextmanager
def lock(folder: StorePath, kind: str, subject: str) -> Iterator[None]:
    """The files that the system locks are never deleted, so the subjects share 256 of them for each kind of lock."""
    name = f"{kind}-{digest(subject)}"
    with ExitStack() as held:
        if not _has_system_locks(folder) or not _system_lock(folder / name[: len(kind) + 3], held):
            held.enter_context(_lock_by_creating(folder / name))
        yield


@cache
def _has_system_locks(folder: StorePath) -> bool:
    if not folder.on_disk or os.name != "posix":
        return False
    return (network := network_type(Path(folder.root))) is None or network[1]


def _system_lock(path: StorePath, held: ExitStack) -> bool:
    """Returns whether the disk supports it. The system frees the lock if its holder dies."""
    import fcntl

    with path.guard():
        make_folder((file := Path(path.full_path)).parent)
        descriptor = held.enter_context(file.open("ab"))
        share(file)
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX)
        except OSError as error:
            if error.errno not in NO_LOCKS:
                raise
            return False
    return True


@contextmanager
def _lock_by_creating(path: StorePath) -> Iterator[None]:
    """Whoever creates the file has the lock."""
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
    over = threading.Event()

    def heartbeat() -> None:
        while not over.wait(LOCK_SECONDS / 6):
            with suppress(FileNotFoundError, StoreError):
                if path.read().startswith(token):
                    path.write(token, uuid.uuid4().hex.encode())

    (beating := threading.Thread(target=heartbeat, daemon=True)).start()
    try:
        yield
    finally:
        over.set()
        beating.join()
        with suppress(FileNotFoundError), path.guard():
            if path.read().startswith(token):
                _unlink(path)


def _try_to_create(path: StorePath, token: bytes) -> bytes:
    """Returns the token of whoever now holds the lock."""
    try:
        if path.on_disk:
            make_folder(Path(path.full_path).parent)
            with open(path.full_path, "xb") as file:
                file.write(token)
            share(Path(path.full_path))
        else:
            path.file_system.pipe_file(path.full_path, token, mode="create")
    except OSError as error:
        said = re.sub("[ -]", "", f"{error} {error.__cause__}".lower())
        # Providers word it differently, and S3 gives a conflict where two such requests cross.
        is_taken = isinstance(error, FileExistsError) or "preconditionfailed" in said or "conflict" in said
        if not is_taken and not path.on_disk and re.search("notimplemented|ifnonematch", said):
            raise InputError(
                f"the provider of {StorePath(path.root)} does not support conditional writes (If-None-Match), which "
                "keep two workers from writing the same file. Upgrade it, or put the store on a shared disk or with "
                "another provider."
            ) from None
        if not is_taken:
            raise
        with suppress(FileNotFoundError):
            return path.read()
        return b""
    return token


def _unlink(path: StorePath) -> None:
    with suppress(FileNotFoundError):
        path.file_system.rm_file(path.full_path)
