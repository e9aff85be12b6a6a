"""A scenario's arrays, masked by the ledger."""

from typing import Any

import numpy as np

from coverlab.catalogue import ledger
from coverlab.results.base import Results
from coverlab_workers.errors import RunError
from coverlab_workers.storage.zarr_metadata import DAMAGED


class Masked:
    """A Zarr array as one scenario sees it: rows that the ledger lacks are missing, whatever is on disk."""

    def __init__(self, array: Any, spans: list[tuple[int, int]], replicates: int) -> None:
        self.array, self._spans = array, spans
        self.shape, self.dtype, self.ndim = (replicates, *array.shape[1:]), np.dtype(array.dtype.name), array.ndim

    def __getitem__(self, index: tuple[slice, ...]) -> Any:
        first, last, _ = index[0].indices(self.shape[0])
        values = np.full((max(0, last - first), *self.shape[1:]), self.array.fill_value, self.dtype)
        for start, stop in self._spans:
            start, stop = max(start, first), min(stop, last)
            if start < stop:
                try:
                    values[start - first : stop - first] = self.array[start:stop]
                except DAMAGED as error:
                    raise RunError(
                        f"the store is damaged ({error}). `coverlab verify` marks what to run again."
                    ) from None
        return values[:, *index[1:]]


def recorded(
    results: Results, scenario: Any, names: list[str] | None = None
) -> tuple[dict[str, Masked], ledger.StoredBlocks]:
    with results.database.reading() as connection:
        stored_blocks = ledger.stored_blocks(connection, scenario.condition)
    spans = stored_blocks.spans(scenario.replicates)
    try:
        arrays = results.store.arrays(scenario.condition, names) if spans else {}
    except DAMAGED:
        arrays = {}
    if spans and not arrays:
        raise RunError(f"the store has lost replicates of study {results.name}. Run it again to restore them.")
    return {name: Masked(array, spans, scenario.replicates) for name, array in arrays.items()}, stored_blocks
