"""Users' tables, as they come.

    text or workbook -> cells -> layout -> frame -> wide -> times, numbers -> series

What is assumed is said in a `Note`. What could be read in two ways is refused, with the option that settles it.
"""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from coverlab.readers.files import read_text
from coverlab.readers.request import Request, TableOptions
from coverlab.readers.tables import cells, layout, numbers, parquet, series, wide
from coverlab.readers.tables.table import Table, as_frame, find
from coverlab.readers.tables.times import find_times
from coverlab_workers import limits
from coverlab_workers.errors import InputError
from coverlab_workers.panel import Panel


def _workbook(path: Path, options: TableOptions) -> Table:
    return layout.table(cells.from_workbook(path, options.sheet), options.header)


def _text(path: Path, options: TableOptions) -> Table:
    if options.sheet is not None:
        raise InputError("`sheet` is for workbooks, and this is text. Remove it.")
    text = read_text(path, limits.TABLE_BYTES, options.encoding)
    return layout.table(cells.from_text(text, options.separator), options.header)


# By the first bytes of the file.
FORMATS: dict[bytes, Callable[[Path, TableOptions], Table]] = {
    b"PAR1": parquet.read,
    b"PK\x03\x04": _workbook,
    b"\xd0\xcf\x11\xe0": _workbook,
    b"": _text,
}


def read_file(path: Path, start: bytes, request: Request) -> dict[str, Panel]:
    """`start` is the file's first bytes."""
    return _panels(_load(path, start, request.table), request)


def read_rows(path: Path, start: bytes, columns: list[str], time: str | None, options: TableOptions) -> pd.DataFrame:
    """Those columns in order of time, for a table that is no regular series."""
    table = _load(path, start, options)
    table = replace(table, frame=series.select(table.frame, options.where))
    if not (times := find_times(table.frame, time, np.zeros(len(table.frame), np.int64), options.dates)):
        raise InputError("no column holds times. Name one with `time`.")
    found = {name: numbers.parse(table, find("column", name, list(table.frame)), options) for name in columns}
    index = times.index.tz_convert(None) if getattr(times.index, "tz", None) else times.index
    return pd.DataFrame(found, index).sort_index(kind="stable")


def _load(path: Path, start: bytes, options: TableOptions) -> Table:
    return next(read for first, read in FORMATS.items() if start.startswith(first))(path, options)


def read_object(values: Any, request: Request) -> dict[str, Panel]:
    return _panels(Table(as_frame(values)), request)


def _panels(table: Table, request: Request) -> dict[str, Panel]:
    if request.box or request.mean or request.fill:
        raise InputError("`box`, `reduce` and `fill` are for grids, and this is a table. Remove them.")
    if table.frame.empty:
        raise InputError("the table has no rows of data.")
    return series.panels(wide.lengthen(table, request), request)
