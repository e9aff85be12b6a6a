"""Moving a condition's blocks into a few large chunks of its Zarr arrays.

It may be killed at any moment. Chunks of a new size get names that the old ones cannot have, an array switches to them
when its metadata is replaced, and only then is anything deleted.
"""

from collections import defaultdict
from collections.abc import Collection, Mapping
from dataclasses import replace

from coverlab_workers.errors import RunError
from coverlab_workers.storage.conditions import StoredCondition, block_name
from coverlab_workers.storage.measures import BARE, PREFIXED, MeasureArray
from coverlab_workers.storage.rows import ConditionLayout, LedgerEntry, Rows
from coverlab_workers.storage.zarr_metadata import write_group

# In a page, which is one chunk of every array. Readers hold a page at a time.
PAGE_VALUES = 2_000_000

Ledger = Mapping[int, LedgerEntry]
"""The entries of a condition's blocks, by their starts."""


def page_rows(chunk: int, row_size: int) -> int:
    """Give the replicates in a full page, which is of whole blocks."""
    return chunk * max(1, PAGE_VALUES // max(1, chunk * row_size))


def compact(
    stored: StoredCondition, condition: ConditionLayout, chunk: int, ledger: Ledger, unwanted: Collection[str] = ()
) -> None:
    """Take in the files of the ledger's blocks, and delete those, shorter ones and the `unwanted`.

    The files of other blocks stay, since another run may be about to record them.
    """
    if not stored.is_described:
        stored.describe(condition, chunk)
    if stored.header().get("compact") and not stored.blocks.names():
        return
    with stored.lock("compaction"):
        present = set(stored.blocks.names())
        new = {start: entry for start, entry in ledger.items() if block_name(start, *entry) in present}
        unreadable = _rewrite(stored, chunk, new)
        with stored.lock("layout"):
            header = stored.header()
            if header and not header.get("compact"):
                write_group(stored.folder, {**header, "compact": True})
        taken = {block_name(start, *entry) for start, entry in new.items()}
        shorter = {name for name in present if _is_shorter(name, ledger)}
        stored.blocks.remove_files(sorted(taken | shorter | present.intersection(unwanted)))
    if unreadable:
        raise RunError("a block was damaged in the store after it had been written.")


def _is_shorter(name: str, ledger: Ledger) -> bool:
    start, stop, *_ = *name.split("-"), ""
    entry = ledger.get(int(start)) if start.isdigit() else None
    return entry is not None and stop.isdigit() and int(stop) < entry.stop


def _rewrite(stored: StoredCondition, chunk: int, new: Ledger) -> int:
    """Write the new blocks into the arrays. Returns how many of them could not be read."""
    old = stored.intact_arrays()
    held = max((array.shape[0] for array in old.values()), default=0)
    length = max([held, *(entry.stop for entry in new.values())])
    if not (old and length):
        return 0
    rows = min(length, page_rows(chunk, sum(array.row_size for array in old.values())))
    arrays = [_resized(array, length, rows) for array in old.values()]
    is_renamed = any(array.chunk_names != old[array.name].chunk_names for array in arrays)
    # Rows that were already safe on the disk must not be lost to a power cut.
    durable = held > 0
    by_page: defaultdict[int, dict[int, LedgerEntry]] = defaultdict(dict)
    for start, entry in new.items():
        by_page[start // rows * rows][start] = entry
    unreadable = 0
    for first in range(0, length, rows) if is_renamed else sorted(by_page):
        page = stored.read_page(old, first, min(first + rows, length))
        unreadable += _take_in(stored, old, page, first, by_page[first])
        _write_page(stored, arrays, page, first, durable=durable)
    stored.folder.each(lambda array: array.write_header(durable=durable), arrays)
    if held:
        # The metadata is read again, in case this process has stalled and lost its lock.
        for array in stored.intact_arrays(old).values():
            array.remove_other_chunks()
    return unreadable


def _resized(array: MeasureArray, length: int, rows: int) -> MeasureArray:
    """Give an array that length, in chunks of that many rows. They keep their names only if they keep their size."""
    names = array.chunk_names
    if names not in (PREFIXED, BARE) or array.chunk_rows != rows:
        names = BARE if names == PREFIXED else PREFIXED
    return replace(array, shape=(length, *array.shape[1:]), chunk_rows=rows, chunk_names=names)


def _take_in(stored: StoredCondition, arrays: Mapping[str, MeasureArray], page: Rows, first: int, new: Ledger) -> int:
    """Copy blocks into the page that begins with the row `first`. Returns how many could not be read."""
    blocks = stored.folder.each(lambda start: stored.read_file(start, *new[start]), new)
    for (start, entry), block in zip(new.items(), blocks, strict=True):
        if block:
            for name, values in page.items():
                values[start - first : entry.stop - first] = block[name] if name in block else arrays[name].blank(1)
    return blocks.count({})


def _write_page(stored: StoredCondition, arrays: list[MeasureArray], page: Rows, first: int, *, durable: bool) -> None:
    stored.folder.each(lambda array: array.write_chunk(first, page[array.name], durable=durable), arrays)
