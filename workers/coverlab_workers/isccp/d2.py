"""D2 files, native and HDF4, as counts: a row of 130 bytes for each of the 6,596 cells (Rossow et al. 1996)."""

import re
import subprocess
import sys
import tempfile
from functools import cache
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from coverlab_workers.errors import InputError
from coverlab_workers.isccp import hdf4
from coverlab_workers.isccp.d2_tables import TABLES
from coverlab_workers.isccp.grids import D2_STEP, zones_and_indices
from coverlab_workers.isccp.names import ALL_HOURS, SLOTS, Name, date_mismatch
from coverlab_workers.isccp.vocabulary import VARIABLES

Counts = NDArray[np.uint8]

CELLS, BYTES, RECORDS = 6596, 130, 67
SIZE = RECORDS * 100 * BYTES
MISSING = 255
HDF4 = b"\x0e\x03\x13\x01"
_HDF_SECONDS = 300
_HDF_ID = re.compile(rb"ISCCP-D2 +Year +(\d+) +Month +(\d+)")


def read(content: bytes, name: Name) -> dict[int, Counts]:
    """The counts by hour."""
    return (_hdf if content.startswith(HDF4) else _native)(content, name)


def _native(content: bytes, name: Name) -> dict[int, Counts]:
    """Each record is a prefix and 99 cells; the last has spare room."""
    if len(content) != SIZE:
        cause = "is cut short" if len(content) < SIZE else "is too long, as after a transfer in text mode"
        raise InputError(f"it {cause}: it has {len(content):,} bytes, and a D2 file has {SIZE:,}. Copy it again.")
    records = np.frombuffer(content, np.uint8).reshape(RECORDS, 100, BYTES)
    number, _, year, month, _, hour = records[:, 0, :6].T.astype(int)
    if (odd := number != np.arange(1, RECORDS + 1)).any():
        raise InputError(f"record {odd.argmax() + 1} is not a D2 record: the file is damaged. Copy it again.")
    hour = np.where(hour == MISSING, ALL_HOURS, hour)
    # How years from 2000 were written is not known: 0 and 100 both pass.
    if (odd := (year % 100 != name.year % 100) | (month != name.month) | (hour != name.hour)).any():
        i = odd.argmax()
        raise date_mismatch(_date(year[i], month[i], hour[i]), _date(name.year, name.month, name.hour))
    return {name.hour: _check_order(records[:, 1:].reshape(-1, BYTES)[:CELLS])}


def _hdf(content: bytes, name: Name) -> dict[int, Counts]:
    """The arrays have no useful names, but their order is 0 to 21 UTC, then the mean."""
    if find_spec("pyhdf") is None:
        raise InputError("it is HDF4, which needs pyhdf on every worker. Install it: pip install pyhdf")
    if (found := _HDF_ID.search(content)) and (int(found[1]) % 100, int(found[2])) != (name.year % 100, name.month):
        raise date_mismatch(_date(int(found[1]), int(found[2])), _date(name.year, name.month))
    # The library reads only from disk, and these are the bytes that were checksummed and unpacked.
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "d2.hdf")).write_bytes(content)
        command = [sys.executable, "-P", hdf4.__file__, str(path), str(CELLS), str(BYTES)]
        done = subprocess.run(command, capture_output=True, timeout=_HDF_SECONDS)
    if done.returncode:
        cause = done.stderr.decode(errors="replace").strip().rpartition("\n")[2] or "the library crashed"
        raise InputError(f"this HDF4 file is damaged or cut short ({cause}). Copy it again.")
    arrays = np.frombuffer(done.stdout, np.uint8).reshape(-1, CELLS, BYTES)
    if len(arrays) != len(SLOTS):
        raise InputError(
            f"it has {len(arrays)} arrays of {CELLS} x {BYTES} bytes, and a D2 file has {len(SLOTS)}. Copy it again."
        )
    return {hour: _check_order(array) for hour, array in zip(SLOTS, arrays, strict=True)}


def select(counts: Counts, variables: tuple[str, ...]) -> Counts:
    """A row for each variable. An empty cell keeps only the four bytes of its position."""
    numbers = np.array([VARIABLES[name].byte for name in variables])
    chosen = counts.T[numbers - 1]
    chosen[np.ix_(numbers > 4, counts[:, 4] == MISSING)] = MISSING
    return chosen


def decode(counts: Counts, variable: str) -> NDArray[np.float32]:
    return TABLES[VARIABLES[variable].table].astype(np.float32).take(counts)


@cache
def _cell_positions() -> Counts:
    return (np.array(zones_and_indices(D2_STEP)) + 1).astype(np.uint8)


def _check_order(counts: Counts) -> Counts:
    """Each cell begins with its own zone and index, which shows a shift or a stretch of zeros."""
    positions = counts[:, :2].T.copy()
    if (odd := (positions != _cell_positions()) & (positions != MISSING)).any():
        raise InputError(f"cell {odd.any(axis=0).argmax() + 1} is out of place: the file is damaged. Copy it again.")
    return counts


def _date(year: int, month: int, hour: int | None = None) -> str:
    when = "" if hour is None else ", all hours" if hour == ALL_HOURS else f", {hour:02} UTC"
    return f"year {year % 100:02}, month {month:02}{when}"
