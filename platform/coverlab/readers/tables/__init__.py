"""Users' tables, as they come.

    text or workbook -> cells -> layout -> frame -> wide -> times, numbers -> series

What is assumed is said in a `Note`. What could be read in two ways is refused, with the option that settles it.
"""

import contextlib
import re
import tempfile
import warnings
import zipfile
import zlib
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from coverlab.readers.files import possible_encodings, read_text, require_file, require_size
from coverlab.readers.request import Request, TableOptions
from coverlab.readers.tables import agencies, cells, layout, numbers, parquet, series, variables, wide
from coverlab.readers.tables.table import FILE_OPTIONS, Table, as_frame, find, option
from coverlab.readers.tables.times import find_times
from coverlab_workers import limits
from coverlab_workers.data.panel import Panel
from coverlab_workers.errors import InputError, Note, listed, note

_NO_TABLE = re.compile(r"readme|metadata|metadaten|licen[sc]e|\.(pdf|html?|md|xml|json|docx?)$", re.IGNORECASE)


def _workbook(path: Path, options: TableOptions) -> Table:
    table = layout.table(cells.from_workbook(path, options.sheet), options.header)
    return replace(table, idle_options=("separator", "encoding"))


def _text(path: Path, options: TableOptions) -> Table:
    if options.sheet is not None:
        raise InputError("`sheet` is for workbooks, and this is text. Remove it.")
    text = read_text(path, limits.TABLE_BYTES, options.encoding)
    if table := agencies.read(text):
        return replace(table, idle_options=("header", "separator"))
    return layout.table(cells.from_text(text, options.separator), options.header)


def _zip(path: Path, options: TableOptions) -> Table:
    """A workbook, or else an archive with a table in it. `sheet` chooses among several."""
    try:
        with zipfile.ZipFile(path) as archive, tempfile.TemporaryDirectory() as folder:
            names = [name for name in archive.namelist() if not re.search(r"/$|^__MACOSX/|(^|/)\.", name)]
            if {"[Content_Types].xml", "mimetype"} & set(names) or any(name.startswith("xl/") for name in names):
                return _workbook(path, options)
            tables = [name for name in names if not _NO_TABLE.search(name)] or names
            if len(tables) > 1 and options.sheet is not None:
                tables, options = [find("file", str(options.sheet), names)], options.model_copy(update={"sheet": None})
            if len(tables) != 1:
                cure = f"Name one with {option('sheet', tables[0])}." if tables else "Copy it again."
                raise InputError(f"the archive holds {len(tables)} files: {listed(tables, 20)}. {cure}")
            require_size(path, archive.getinfo(tables[0]).file_size, limits.TABLE_BYTES)
            (inner := Path(folder, path.name)).write_bytes(archive.read(tables[0]))
            note(f"{tables[0]!r} is read from the archive.")
            start = require_file(inner)
            if start.startswith((b"CDF", b"\x89HDF", b"GRIB")):
                raise InputError(f"{tables[0]!r} is a grid. Unpack it, and give its own path.")
            return _workbook(inner, options) if start.startswith(b"PK") else load(inner, start, options)
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:
        raise InputError(f"this archive or workbook is damaged, or cannot be unpacked here ({error}).") from None


# By the first bytes of the file.
FORMATS: dict[bytes, Callable[[Path, TableOptions], Table]] = {
    b"PAR1": parquet.read,
    b"PK\x03\x04": _zip,
    b"\xd0\xcf\x11\xe0": _workbook,
    b"": _text,
}


def read_file(path: Path, start: bytes, request: Request) -> dict[str, Panel]:
    """`start` is the file's first bytes."""
    try:
        return _panels(load(path, start, request.table), request)
    except InputError as error:
        if request.table.encoding or str(error).isascii() or not (encoding := _working_encoding(path, start, request)):
            raise
        raise InputError(
            f"its text seems to be in another encoding than was guessed. Give {option('encoding', encoding)}."
        ) from None


def _working_encoding(path: Path, start: bytes, request: Request) -> str | None:
    """Find a code page in which the table can be read, if it is in one."""
    for encoding in possible_encodings(path):
        options = request.table.model_copy(update={"encoding": encoding})
        with warnings.catch_warnings(action="ignore", category=Note), contextlib.suppress(InputError):
            _panels(load(path, start, options), replace(request, table=options))
            return encoding
    return None


def read_rows(path: Path, start: bytes, columns: list[str], time: str | None, options: TableOptions) -> pd.DataFrame:
    """Those columns in order of time, for a table that is no regular series."""
    table = load(path, start, options)
    _refuse_idle_options(table, options)
    table = replace(table, frame=series.select(table.frame, options.where))
    one_series = np.zeros(len(table.frame), np.int64)
    if not (times := find_times(table.frame, Request(time=time, table=options, bounded=True), one_series, spare=False)):
        raise InputError("no column holds times. Name one with `time`.")
    names = {name: find("column", name, list(table.frame)) for name in columns}
    variables.note_columns(table.frame.columns.drop([*times.columns, *names.values()]), "they were not asked for")
    found = {key: numbers.parse(table, table.frame[name], options) for key, name in names.items()}
    index = times.index.tz_convert(None) if getattr(times.index, "tz", None) else times.index
    return pd.DataFrame(found, index).sort_index(kind="stable")


def load(path: Path, start: bytes, options: TableOptions) -> Table:
    return next(read for first, read in FORMATS.items() if start.startswith(first))(path, options)


def read_object(values: Any, request: Request) -> dict[str, Panel]:
    return _panels(Table(as_frame(values), idle_options=FILE_OPTIONS), request)


def _refuse_idle_options(table: Table, options: TableOptions) -> None:
    for key in table.idle_options:
        if getattr(options, key) is not None:
            raise InputError(f"`{key}` has no meaning for a table in this format. Remove it.")


def _panels(table: Table, request: Request) -> dict[str, Panel]:
    _refuse_idle_options(table, request.table)
    if request.box or request.mean or request.fill:
        raise InputError(
            "means over cells, `box`, `reduce` and `fill` are for grids, and this is a table. Remove them."
        )
    if table.frame.empty:
        raise InputError("the table has no rows of data.")
    return series.panels(table if table.series else wide.lengthen(table, request), request)
