"""Checking the store against the catalogue, and marking what must be run again."""

from collections import defaultdict
from collections.abc import Iterator

import pandas as pd

from coverlab.catalogue import ledger, maintenance, studies
from coverlab.holdings import Holdings
from coverlab.maintenance.layouts import StoredLayout
from coverlab.scheduling.backend import Backend
from coverlab.studies import recipes
from coverlab_workers.errors import InputError, RunError, StoreError
from coverlab_workers.storage import copies
from coverlab_workers.storage.zarr_metadata import attributes

Damage = tuple[str, str, int | None, int | None, str]
_COLUMNS = ["what", "key", "start", "stop", "studies"]


def verify(backend: Backend, name: str | None) -> pd.DataFrame:
    """A store that is out of reach is an error, and marks nothing."""
    backend.check_store()
    with backend.database.reading() as connection:
        if name:
            studies.require_study(connection, name)
        keys, names = maintenance.stored_conditions(connection, name), [name] if name else studies.names(connection)
        holdings = [Holdings.of(connection, each, backend) for each in names]
    found = [damage for key in keys for damage in _damaged_blocks(backend, key)] + list(_damaged_data(backend, name))
    found += [(part.what, part.path, None, None, held.name) for held in holdings for part in held.damaged()]
    store, is_old = backend.store, attributes(backend.store.path).get("coverlab_format") == 1
    lost = [each for each in store.lost_headers() if not (is_old and each == "blocks")] if keys else []
    lost += [""] if keys and not store.identity() else []
    found += [("metadata", f"{folder}/zarr.json".lstrip("/"), None, None, ", ".join(names)) for folder in lost]
    return pd.DataFrame(found, columns=_COLUMNS).astype({"start": "Int64", "stop": "Int64"})


def _damaged_blocks(backend: Backend, key: str) -> Iterator[Damage]:
    # The ledger first: a run that goes on meanwhile only adds rows to what that lists.
    with backend.database.reading() as connection:
        blocks = ledger.stored_blocks(connection, key).blocks
        users = maintenance.users(connection, key)
    stored = backend.store.condition(key)
    try:
        StoredLayout(stored)
    except StoreError:
        raise
    except RunError:
        yield "metadata", key, None, None, ", ".join(users)
        if any(array is None for array in stored.arrays().values()) or (stored.folder.names() and not stored.header()):
            return  # its blocks cannot be read until that is mended, and may well be sound
    for start, (stop, expected) in blocks.items():
        if not stored.read(start, stop, expected):
            try:
                with backend.database.writing() as connection:
                    if not ledger.mark_damaged(connection, key, start, expected):
                        continue
                    names = maintenance.reopen(connection, key, start, (stop - start) * (expected != ledger.DAMAGED))
            except InputError:  # the home is read-only
                names = users
            yield "block", key, start, stop, ", ".join(names)


def _damaged_data(backend: Backend, name: str | None) -> Iterator[Damage]:
    readers: defaultdict[str, set[str]] = defaultdict(set)
    with backend.database.reading() as connection:
        for row in maintenance.scenarios_with_data(connection):
            for key in recipes.data_keys(row.definition):
                readers[key].add(row.study)
    for key, names in readers.items():
        if (name is None or name in names) and not copies.is_intact(backend.store.data(key)):
            yield "data", key, None, None, ", ".join(sorted(names))
