"""A scenario's arrays, masked by the ledger and checked against it."""

import bisect
import math
from functools import lru_cache
from typing import Any

import numpy as np

from coverlab.catalogue import ledger
from coverlab.results.base import Results
from coverlab_workers.errors import RunError
from coverlab_workers.storage.compaction import PAGE_VALUES
from coverlab_workers.storage.rows import STATUS, Rows
from coverlab_workers.storage.store import Store


class Recorded:
    """A scenario's rows, a page at a time. Those that the ledger lacks are missing, whatever is on disk."""

    def __init__(self, store: Store, scenario: Any, stored_blocks: ledger.StoredBlocks) -> None:
        self._store, self._key, self._study = store, scenario.condition, scenario.study
        self._blocks, self.replicates = stored_blocks.blocks, scenario.replicates
        self._starts = [start for start, _ in stored_blocks.spans(scenario.replicates)]
        self.arrays = store.condition(self._key).arrays() if self._starts else {}
        if self._starts and (STATUS not in self.arrays or any(each is None for each in self.arrays.values())):
            raise self._damaged()
        values, chunk = sum(math.prod(each.shape[1:]) for each in self.arrays.values()), stored_blocks.chunk or 1
        self.page_size = chunk * max(1, PAGE_VALUES // max(1, chunk * values))

    def read_page(self, first: int) -> Rows:
        stored, last = self._store.condition(self._key), min(first + self.page_size, self.replicates)
        page = {
            name: np.full((last - first, *each.shape[1:]), each.fill_value, each.dtype.name)
            for name, each in self.arrays.items()
        }
        for start in self._starts[bisect.bisect_left(self._starts, first) : bisect.bisect_left(self._starts, last)]:
            if not (rows := stored.read(start, *self._blocks[start])):
                raise self._damaged()
            for name in rows.keys() & page.keys():
                page[name][start - first : self._blocks[start][0] - first] = rows[name][: last - start]
        return page

    def _damaged(self) -> RunError:
        return RunError(
            f"the store is damaged, and has lost replicates of study {self._study}. Run it again to restore them, or "
            "copy it from a backup. `coverlab verify` lists all that is damaged."
        )


# The arrays of a page are mostly read in turn.
page = lru_cache(maxsize=2)(Recorded.read_page)


class Masked:
    """One of those arrays, which takes a slice of its rows."""

    def __init__(self, source: Recorded, name: str) -> None:
        self.source, self._name, self.array = source, name, source.arrays[name]
        self.shape, self.ndim = (source.replicates, *self.array.shape[1:]), self.array.ndim
        self.dtype = np.dtype(self.array.dtype.name)

    def __getitem__(self, rows: slice) -> Any:
        (first, last, _), size = rows.indices(self.shape[0]), self.source.page_size
        parts = [np.empty((0, *self.shape[1:]), self.dtype)]
        for start in range(first // size * size, last, size):
            parts.append(page(self.source, start)[self._name][max(0, first - start) : last - start].copy())
        return np.concatenate(parts)


def recorded(
    results: Results, scenario: Any, names: list[str] | None = None
) -> tuple[dict[str, Masked], ledger.StoredBlocks]:
    """All its arrays, or those of the names that it has."""
    with results.database.reading() as connection:
        stored_blocks = ledger.stored_blocks(connection, scenario.condition)
    source = Recorded(results.store, scenario, stored_blocks)
    return {name: Masked(source, name) for name in names or source.arrays if name in source.arrays}, stored_blocks
