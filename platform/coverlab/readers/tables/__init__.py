"""Users' tables, as they come.

    text or workbook -> cells -> layout -> frame -> wide -> times, numbers -> series

What is assumed is said in a `Note`. What could be read in two ways is refused, with the option that settles it.
"""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from coverlab.readers.files import read_text, require_size
from coverlab.readers.request import Request, TableOptions
from coverlab.readers.tables import cells, layout, numbers, series, wide
from coverlab.readers.tables.table import Table, find
from coverlab.readers.tables.times import find_times
from coverlab_workers import limits
from coverlab_workers.errors import InputError
from coverlab_workers.panel import Panel

_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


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
    if start.startswith(b"PAR1"):
        return Table(_from_parquet(path), guesses_codes=True)
    if start.startswith(_WORKBOOKS):
        found = cells.from_workbook(path, options.sheet)
    elif options.sheet is not None:
        raise InputError("`sheet` is for workbooks, and this is text. Remove it.")
    else:
        found = cells.from_text(read_text(path, limits.TABLE_BYTES, options.encoding), options.separator)
    return layout.table(found, options.header)


def read_object(values: Any, request: Request) -> dict[str, Panel]:
    return _panels(Table(_frame(values)), request)


def _panels(table: Table, request: Request) -> dict[str, Panel]:
    if request.box or request.mean or request.fill:
        raise InputError("`box`, `reduce` and `fill` are for grids, and this is a table. Remove them.")
    if table.frame.empty:
        raise InputError("the table has no rows of data.")
    return series.panels(wide.lengthen(table, request), request)


def _from_parquet(path: Path) -> pd.DataFrame:
    from pyarrow import parquet

    require_size(path, path.stat().st_size, limits.TABLE_BYTES)
    try:
        about = parquet.read_metadata(path)
        cells.require_room(about.num_rows, about.num_rows * about.num_columns)
        return _frame(pd.read_parquet(path))
    except InputError:
        raise
    except (OSError, ValueError) as error:
        raise InputError(f"this Parquet file is damaged or cut short ({error}).") from None


def _frame(values: Any) -> pd.DataFrame:
    """A named or dated index becomes a column."""
    if isinstance(values, tuple) and not any(isinstance(each, tuple) for each in values):
        values = pd.Series(values)
    if isinstance(values, pd.Series):
        values = values.to_frame("value" if values.name is None else values.name)
    if not isinstance(values, pd.DataFrame):
        raise InputError(f"values must be a list of numbers, or a pandas or xarray object, not {values!r:.60}.")
    if values.index.inferred_type in ("datetime64", "datetime", "date", "period") and values.index.name is None:
        values = values.rename_axis("time")
    frame = values.reset_index(drop=not any(values.index.names) or values.index.name in values.columns)
    return frame.rename(columns=str).set_axis(pd.RangeIndex(1, len(frame) + 1, name="row"))
