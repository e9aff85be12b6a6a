"""Finding and removing what no study uses, and compacting what stays."""

import os
import time
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import partial

import pandas as pd

from coverlab.catalogue import ledger, leftovers, maintenance, studies
from coverlab.kinds.ingest import cubes
from coverlab.maintenance import deletion
from coverlab.maintenance.layouts import StoredLayout
from coverlab.scheduling.backend import Backend
from coverlab_workers.errors import InputError, RunError, StoreError, note
from coverlab_workers.storage.compaction import compact
from coverlab_workers.storage.conditions import block_name

_KINDS = {"conditions": "condition", "data": "data", "cubes": "cube", "pieces": "pieces"}
# A half-written file that is older than this has lost its writer.
_PARTIAL_SECONDS = 3600

Garbage = tuple[str, str, int, float]


def collect(backend: Backend, *, dry_run: bool) -> pd.DataFrame:
    store = backend.store
    with backend.database.reading() as connection:
        if not ledger.bound_store(connection) and not store.identity():
            return _table([])
    if not backend.is_bound_to_store():
        raise InputError(
            f"the catalogue {backend.database} has never used the store {store}, so all of it would look unused. "
            "Check COVERLAB_HOME, COVERLAB_CATALOGUE and COVERLAB_STORE."
        )
    studies.mark_abandoned(backend.database)
    sizes = {folder: _sizes(backend, folder) for folder in sorted(_unused(backend))}
    if not dry_run:
        remove = partial(deletion.remove, backend, sizes)
        removed = deletion.despite_full_disk(backend, remove, partial(_remove_files, backend, sizes))
        sizes = {folder: sizes[folder] for folder in removed}
    found = [
        (_KINDS[folder.partition("/")[0]], folder, len(each), sum(each) / 1e6) for folder, each in sizes.items() if each
    ]
    for tidy in (_tidy_conditions, _partial_files, _unmade_cubes):
        found += tidy(backend, dry_run=dry_run)
    return _table(found)


def _remove_files(backend: Backend, folders: Iterable[str]) -> None:
    """Nobody can have submitted them again, as the catalogue cannot be written."""
    for folder in folders:
        for part in deletion.parts(backend, folder):
            part.remove()


def _unused(backend: Backend) -> set[str]:
    """The store is listed before the catalogue is read, so that nothing newer can look unused."""
    top = backend.store.path
    listed = {
        f"{'conditions' if group == 'blocks' else group}/{name}"
        for group in (*_KINDS, "blocks")
        for name in (top / group).names()
        if "zarr.json" not in name
    }
    with backend.database.reading() as connection:
        known = deletion.condition_folders(connection, used=False) | leftovers.of_all_but(connection, ())
        used = deletion.condition_folders(connection, used=True) | deletion.in_use(connection, backend)
        is_uploading = leftovers.is_uploading(connection)
    if backend.store.is_shared() and listed - known - used:
        note("another catalogue has used this store too, so whatever this one does not know stays.")
        listed = set()
    if is_uploading and (listed | known) - used:
        note("a study is being submitted or copied just now, so nothing is taken for unused. Try again later.")
        return set()
    return (listed | known) - used


def _sizes(backend: Backend, folder: str) -> list[int]:
    return [size for part in deletion.parts(backend, folder) for size in part.files().values()]


def _tidy_conditions(backend: Backend, *, dry_run: bool) -> Iterator[Garbage]:
    """Compact those of stopped studies and of older versions, and remove the blocks that were never recorded."""
    with backend.database.reading() as connection:
        keys = sorted(maintenance.conditions(connection, used=True))
    for key in keys:
        stored = backend.store.condition(key)
        files, header = stored.blocks.files(), stored.header()
        if not files and (not header or header.get("compact")):
            continue
        with backend.database.reading() as connection:
            if maintenance.is_being_run(connection, key) or leftovers.is_uploading(connection):
                continue
            recorded = ledger.stored_blocks(connection, key)
        wanted = {block_name(start, *entry) for start, entry in recorded.blocks.items()}
        if stray := sorted(files.keys() - wanted):
            yield "blocks", stored.blocks.name, len(stray), sum(map(files.__getitem__, stray)) / 1e6
        if dry_run:
            continue
        with backend.database.transaction("record") as connection:  # in which no study can start
            if not maintenance.is_being_run(connection, key) and ledger.stored_blocks(connection, key) == recorded:
                stored.blocks.remove_files(stray)
        try:
            if recorded.chunk:
                compact(stored, StoredLayout(stored), recorded.chunk, recorded.blocks)
        except StoreError:
            raise
        except RunError:
            note(f"{stored.folder} is damaged, and was not compacted. Run `coverlab verify`.")


def _partial_files(backend: Backend, *, dry_run: bool) -> Iterator[Garbage]:
    top, stale = backend.store.path, {}
    for name, size in top.files().items() if top.on_disk else ():
        with suppress(FileNotFoundError):
            if name.endswith(".partial") and time.time() - os.stat((top / name).full_path).st_mtime > _PARTIAL_SECONDS:
                stale[name] = size
    if not dry_run:
        top.remove_files(list(stale))
    yield from (("partial file", name, 1, size / 1e6) for name, size in stale.items())


def _unmade_cubes(backend: Backend, *, dry_run: bool) -> Iterator[Garbage]:
    with backend.database.reading() if dry_run else backend.database.writing() as connection:
        names = cubes.without_study(connection)
        if not dry_run:
            for name in names:
                cubes.drop(connection, name)
    yield from (("list of failed files", cubes.PREFIX + name, 0, 0.0) for name in names)


def _table(rows: list[Garbage]) -> pd.DataFrame:
    return pd.DataFrame(rows, columns=["what", "path", "files", "megabytes"]).astype({"files": int, "megabytes": float})
