"""Checking the store against the catalogue, and marking what must be run again."""

from collections import defaultdict
from collections.abc import Iterator

import pandas as pd

from coverlab.catalogue import cubes, ledger, studies, upkeep
from coverlab.names import INGESTION
from coverlab.scheduling.site import Site
from coverlab.studies import recipes
from coverlab_workers import stored_panels
from coverlab_workers.errors import RunError, StoreError
from coverlab_workers.isccp.cube import Cube
from coverlab_workers.nodes import DAMAGED
from coverlab_workers.store import checksum

Damage = tuple[str, str, int | None, int | None, str]
_COLUMNS = ["what", "key", "start", "stop", "studies"]


def verify(site: Site, name: str | None) -> pd.DataFrame:
    """A store that is out of reach is an error, and marks nothing."""
    site.check_store()
    with site.database.reading() as connection:
        if name:
            studies.require_study(connection, name)
        keys = upkeep.stocked_conditions(connection, name)
    found = [damage for key in keys for damage in _blocks(site, key)] + [*_data(site, name), *_cubes(site, name)]
    return pd.DataFrame(found, columns=_COLUMNS).astype({"start": "Int64", "stop": "Int64"})


def _blocks(site: Site, key: str) -> Iterator[Damage]:
    # The ledger first: a run that goes on meanwhile only adds rows to what that lists.
    with site.database.reading() as connection:
        blocks = ledger.stock(connection, key).blocks
    try:
        arrays = site.store.arrays(key)
    except DAMAGED:
        arrays = {}

    def is_sound(start: int) -> bool:
        stop, expected = blocks[start]
        try:
            return checksum({name: array[start:stop] for name, array in arrays.items()}) == expected
        except DAMAGED:
            return False

    for start, sound in zip(blocks, site.store.place.each(is_sound, blocks), strict=True):
        if not sound:
            stop, expected = blocks[start]
            with site.database.writing() as connection:
                if not ledger.mark_damaged(connection, key, start, expected):
                    continue
                names = upkeep.reopen(connection, key, start, (stop - start) * (expected != ledger.DAMAGED))
            yield "block", key, start, stop, ", ".join(names)


def _data(site: Site, name: str | None) -> Iterator[Damage]:
    readers: defaultdict[str, set[str]] = defaultdict(set)
    with site.database.reading() as connection:
        for row in upkeep.readers_of_data(connection):
            for key in recipes.panel_keys(row.definition):
                readers[key].add(row.study)
    for key, names in readers.items():
        if (name is None or name in names) and stored_panels.whole(site.store.data(key), key) is None:
            yield "data", key, None, None, ", ".join(sorted(names))


def _cubes(site: Site, name: str | None) -> Iterator[Damage]:
    with site.database.reading() as connection:
        rows = [row for row in cubes.every(connection) if name in (None, INGESTION + row.name)]
    for row in rows:
        try:
            Cube(site.store.place / row.path).check()
        except StoreError:
            raise
        except RunError:
            yield "cube", row.path, None, None, INGESTION + row.name
