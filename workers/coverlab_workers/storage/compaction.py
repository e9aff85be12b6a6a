"""Moving a condition's blocks into a few large chunks of its Zarr arrays.

It may be killed at any moment. Chunks of a new size get names that the old ones cannot have, an array switches to them
when its metadata is replaced, and only then is anything deleted.
"""

import math
from collections import defaultdict
from collections.abc import Collection, Mapping
from typing import Any

import zarr

from coverlab_workers.errors import RunError
from coverlab_workers.storage.conditions import StoredCondition, array_header, block_name, key_encoding, read_page
from coverlab_workers.storage.rows import ConditionLayout
from coverlab_workers.storage.zarr_metadata import FLAT_KEYS, write_group

# In a page, which is one chunk of every array. Readers hold a page at a time.
PAGE_VALUES = 2_000_000

Ledger = Mapping[int, tuple[int, str]]
"""Each block's stop and checksum, by its start."""


def compact(
    stored: StoredCondition, condition: ConditionLayout, chunk: int, ledger: Ledger, unwanted: Collection[str] = ()
) -> None:
    """Take in the files of the ledger's blocks, and delete those, shorter ones and the `unwanted`.

    The files of other blocks stay, since another run may be about to record them.
    """
    stored.describe(condition, chunk)
    if stored.header().get("compact") and not stored.blocks.names():
        return
    with stored.lock("compaction"):
        present = set(stored.blocks.names())
        new = {start: entry for start, entry in ledger.items() if block_name(start, *entry) in present}
        unreadable = _rewrite(stored, condition, chunk, new)
        with stored.lock("layout"):
            if (header := stored.header()) and not header.get("compact"):
                write_group(stored.folder, {**header, "compact": True})
        taken = {block_name(start, *entry) for start, entry in new.items()}
        shorter = {name for name in present if _is_shorter(name, ledger)}
        stored.blocks.remove_files(sorted(taken | shorter | present.intersection(unwanted)))
    if unreadable:
        raise RunError("a block was damaged in the store after it had been written.")


def _is_shorter(name: str, ledger: Ledger) -> bool:
    start, stop, *_ = *name.split("-"), ""
    return start.isdigit() and stop.isdigit() and int(stop) < ledger.get(int(start), (0, ""))[0]


def _rewrite(stored: StoredCondition, condition: ConditionLayout, chunk: int, new: Ledger) -> int:
    """Returns how many of the new blocks could not be read."""
    old = {name: array for name, array in stored.arrays().items() if array is not None}
    held = max((array.shape[0] for array in old.values()), default=0)
    if not old or not (length := max([held, *(stop for stop, _ in new.values())])):
        return 0
    values = sum(math.prod(array.shape[1:]) for array in old.values())
    rows = min(length, chunk * max(1, PAGE_VALUES // (chunk * values)))
    headers = {name: array_header(name, condition, length, rows, _keys(array, rows)) for name, array in old.items()}
    moved = [name for name, array in old.items() if headers[name]["chunk_key_encoding"] != key_encoding(array)]
    # Rows that were already safe on the disk must not be lost to a power cut.
    paths = {name: zarr.storage.StorePath((stored.folder / name).zarr(write=True, durable=held > 0)) for name in old}
    arrays: dict[str, Any] = {name: zarr.Array.from_dict(paths[name], headers[name]) for name in old}
    by_page, unreadable = defaultdict(list), 0
    for start in new:
        by_page[start // rows * rows].append(start)
    for first in range(0, length, rows) if moved else sorted(by_page):
        page = read_page(stored.folder, old, first, last := min(first + rows, length))
        blocks = stored.folder.each(lambda start: stored.read_file(start, *new[start]), by_page[first])
        unreadable += sum(not block for block in blocks)
        for start, block in zip(by_page[first], blocks, strict=True):
            for name, into in page.items() if block else ():
                into[start - first : new[start][0] - first] = block.get(name, old[name].fill_value)
        stored.folder.each(lambda name: arrays[name].__setitem__(slice(first, last), page[name]), old)  # noqa: B023
    stored.folder.each(lambda name: stored.write_array_header(name, headers[name], durable=held > 0), old)
    # The metadata is read again, in case this process has stalled and lost its lock.
    for name, array in stored.arrays(old).items() if held else ():
        if array is not None and (keys := key_encoding(array)) in FLAT_KEYS:
            for file in (folder := stored.folder / name).names():
                if file == "c" or (file != "zarr.json" and file.startswith("c.") != (keys == FLAT_KEYS[0])):
                    (folder / file).remove()
    return unreadable


def _keys(array: Any, rows: int) -> Any:
    """Its chunks keep their names if they keep their size."""
    if (keys := key_encoding(array)) in FLAT_KEYS and array.chunks[0] == rows:
        return keys
    return FLAT_KEYS[keys == FLAT_KEYS[0]]
