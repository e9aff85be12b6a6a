"""A scenario's arrays, masked by the ledger and checked against it."""

import bisect
from collections.abc import Collection, Iterator, Sequence
from functools import lru_cache
from typing import Any, Protocol

import numpy as np

from coverlab.catalogue import ledger
from coverlab.catalogue.studies import StoredScenario
from coverlab.results.base import Results
from coverlab_workers.errors import RunError
from coverlab_workers.storage.compaction import page_rows
from coverlab_workers.storage.rows import STATUS, Rows
from coverlab_workers.storage.store import Store

_VALUES_PER_BATCH = 250_000


class Replicates(Protocol):
    """A number of `replicates`, with `row_size` values each in the `arrays` of those names."""

    @property
    def replicates(self) -> int: ...

    @property
    def arrays(self) -> Collection[str]: ...

    @property
    def row_size(self) -> int: ...

    def read(self, first: int, last: int) -> Rows:
        """Read those rows of all its arrays."""


class Recorded:
    """A study's first `replicates` of the condition `key`. Those that the ledger lacks are missing, whatever is stored.

    Attributes
    ----------
    arrays : dict
        Its measures, or none if the ledger has no block.
    page_size : int
        The replicates that are read and checked together.
    """

    def __init__(self, store: Store, study: str, key: str, replicates: int, stored: ledger.StoredBlocks) -> None:
        self.replicates = replicates
        self.blocks = stored.blocks
        self._store = store
        self._study = study
        self._key = key
        self._starts = [start for start, _ in stored.spans(replicates)]
        arrays = store.condition(key).arrays() if self._starts else {}
        self.arrays = {name: array for name, array in arrays.items() if array}
        if self._starts and (STATUS not in self.arrays or len(self.arrays) < len(arrays)):
            raise self._damaged()
        self.row_size = sum(array.row_size for array in self.arrays.values())
        self.page_size = page_rows(stored.chunk or 1, self.row_size)

    def read(self, first: int, last: int, names: Sequence[str] | None = None) -> Rows:
        """Read those rows of all its arrays, or of those named."""
        size = self.page_size
        parts = {name: [self.arrays[name].blank(0)] for name in names or self.arrays}
        for start in range(first // size * size, last, size):
            rows = page(self, start)
            for name, some in parts.items():
                some.append(rows[name][max(0, first - start) : last - start])
        return {name: np.concatenate(some) for name, some in parts.items()}

    def read_page(self, first: int) -> Rows:
        stored = self._store.condition(self._key)
        last = min(first + self.page_size, self.replicates)
        page = {name: array.blank(last - first) for name, array in self.arrays.items()}
        for start in self._starts[bisect.bisect_left(self._starts, first) : bisect.bisect_left(self._starts, last)]:
            entry = self.blocks[start]
            rows = stored.read(start, *entry)
            if not rows:
                raise self._damaged()
            for name in rows.keys() & page.keys():
                page[name][start - first : entry.stop - first] = rows[name][: last - start]
        return page

    def _damaged(self) -> RunError:
        return RunError(
            f"the store is damaged, and has lost replicates of study {self._study}. Run it again to restore them, or "
            "copy it from a backup. `coverlab verify` lists all that is damaged."
        )


@lru_cache(maxsize=2)
def page(source: Recorded, first: int) -> Rows:
    """Read a page, and keep it, since its arrays are mostly read in turn. The caller must not change it."""
    return source.read_page(first)


class Masked:
    """One of those arrays, which takes a slice of its rows."""

    def __init__(self, source: Recorded, name: str) -> None:
        self.source = source
        self.array = source.arrays[name]
        self.shape = (source.replicates, *self.array.shape[1:])
        self.ndim = len(self.shape)
        self.dtype = self.array.dtype

    def __getitem__(self, rows: slice) -> Any:
        first, last, _ = rows.indices(self.shape[0])
        return self.source.read(first, last, [self.array.name])[self.array.name]


def of_scenarios(results: Results, scenarios: Sequence[StoredScenario]) -> Iterator[Recorded]:
    """Open each scenario in turn, as the ledger has them all at this moment."""
    with results.database.reading() as connection:
        stored = ledger.stored_blocks_of(connection, (scenario.condition for scenario in scenarios))
    for scenario in scenarios:
        key = scenario.condition
        yield Recorded(results.store, scenario.study, key, scenario.replicates, stored[key])


def recorded(
    results: Results, scenario: StoredScenario, names: list[str] | None = None
) -> tuple[dict[str, Masked], Recorded]:
    """Open all its arrays, or those of the names that it has."""
    (source,) = of_scenarios(results, [scenario])
    return {name: Masked(source, name) for name in names or source.arrays if name in source.arrays}, source


def batches(*sources: Replicates, values: int = _VALUES_PER_BATCH) -> Iterator[tuple[int, list[Rows]]]:
    """Read the replicates that they all have, about so many values at a time, with the first one's number."""
    if not all(source.arrays for source in sources):
        return
    count = min(source.replicates for source in sources)  # they may have stopped at a precision
    size = np.clip(values // max(source.row_size for source in sources), 1, _VALUES_PER_BATCH).item()
    for first in range(0, count, size):
        yield first, [source.read(first, min(first + size, count)) for source in sources]
