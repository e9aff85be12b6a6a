"""Two guards against the netCDF library: it is not safe in threads, and it reads a cut classic file as zeros."""

import math
import threading
from pathlib import Path
from typing import BinaryIO

from coverlab_workers.errors import InputError

LOCK = threading.RLock()
"""Held by whatever opens, reads, writes or closes a netCDF file. xarray's own lock leaves out the headers."""

CLASSIC = (b"CDF\x01", b"CDF\x02", b"CDF\x05")
_TYPE_BYTES = dict(enumerate((1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8), start=1))


def require_whole(path: Path) -> None:
    """Refuse a classic file (CDF-1, 2 or 5) that ends before its last value. HDF5 checks its own length."""
    size = path.stat().st_size
    with path.open("rb") as file:
        if (start := file.read(4)) not in CLASSIC:
            return
        try:
            needed = _Header(file, start[3], size).end_of_data()
        except (EOFError, LookupError):
            raise InputError("the file is cut short or damaged within its header. Copy it again.") from None
    if size < needed:
        raise InputError(f"the file is cut short: it has {size:,} of its {needed:,} bytes. Copy it again.")


class _Header:
    """Follows the grammar in the netCDF User's Guide, under "File Format Specifications"."""

    def __init__(self, file: BinaryIO, version: int, size: int) -> None:
        self._file, self._size = file, size
        self._count_bytes, self._offset_bytes = 8 if version == 5 else 4, 4 if version == 1 else 8

    def end_of_data(self) -> int:
        records = self._count()
        lengths = []
        for _ in self._list():
            self._skip(self._count())
            lengths.append(self._count())
        self._skip_attributes()
        ends, slabs = [0], []
        for _ in self._list():
            self._skip(self._count())
            shape = [lengths[self._count()] for _ in range(self._count())]
            self._skip_attributes()
            size = _TYPE_BYTES[self._number(4)] * math.prod(filter(None, shape))
            self._count()  # The stated size overflows for large variables.
            begin = self._number(self._offset_bytes)
            if 0 in shape:
                slabs.append((begin, size))
            else:
                ends.append(begin + size)
        # A file that was written as a stream does not say how many records it has.
        if 0 < records < 256**self._count_bytes - 1:
            record = slabs[0][1] if len(slabs) == 1 else sum(size + -size % 4 for _, size in slabs)
            ends += [begin + (records - 1) * record + size for begin, size in slabs]
        return max(ends)

    def _number(self, size: int) -> int:
        if len(content := self._file.read(size)) < size:
            raise EOFError
        return int.from_bytes(content)

    def _count(self) -> int:
        return self._number(self._count_bytes)

    def _list(self) -> range:
        self._number(4)
        if (count := self._count()) > self._size // 8:
            raise EOFError
        return range(count)

    def _skip(self, size: int) -> None:
        if size > self._size:
            raise EOFError
        self._file.seek(size + -size % 4, 1)

    def _skip_attributes(self) -> None:
        for _ in self._list():
            self._skip(self._count())
            self._skip(_TYPE_BYTES[self._number(4)] * self._count())
