"""A claim's arrays, masked by the ledger."""

from typing import Any

import numpy as np

from coverlab.catalogue import ledger
from coverlab.results.stored import Stored
from coverlab_workers.errors import RunError
from coverlab_workers.nodes import DAMAGED


class Masked:
    """A Zarr array as one claim sees it: rows that the ledger lacks are missing, whatever is on disk."""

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


def recorded(stored: Stored, claim: Any, names: list[str] | None = None) -> tuple[dict[str, Masked], ledger.Stock]:
    with stored.database.reading() as connection:
        stock = ledger.stock(connection, claim.condition)
    spans = stock.spans(claim.replicates)
    try:
        arrays = stored.store.arrays(claim.condition, names) if spans else {}
    except DAMAGED:
        arrays = {}
    if spans and not arrays:
        raise RunError(f"the store has lost replicates of study {stored.name}. Run it again to restore them.")
    return {name: Masked(array, spans, claim.replicates) for name, array in arrays.items()}, stock
