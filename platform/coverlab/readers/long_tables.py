"""One file of forecasts or estimates as a table.

Every row under the header is data, however little it is like the others: a hub has the location US after 56. A file
whose header is not evident, by its names or as the only row of words, is left to the reader of all tables.
"""

import csv
import gzip
import re
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, Protocol

import numpy as np
import pandas as pd
import pyarrow as pa

from coverlab.readers import tables
from coverlab.readers.files import read_text, require_file
from coverlab.readers.request import TableOptions
from coverlab.readers.tables import cells, words
from coverlab.readers.tables.cells import DATE, EMPTY, NUMBER, TEXT, Cells
from coverlab.readers.tables.table import Table, as_frame, text
from coverlab_workers import limits
from coverlab_workers.arrays import Ints
from coverlab_workers.errors import InputError, listed, note

_MISSING = ["", "NA", "NaN", "nan", "null", "NULL", "N/A", "#N/A", "<NA>", "."]
# Titles and footers take no more rows than this.
_MARGIN = 50
LABELS = pa.dictionary(pa.int32(), pa.string())
TEXTS = pa.string()


class Expected(Protocol):
    """What a reader knows of the columns that it is looking for."""

    def known_names(self, row: list[str]) -> int:
        """Count the cells that name such a column. It is 0 unless the row could be the header."""

    def arrow_types(self, header: list[str], *, plain_numbers: bool) -> dict[str, Any]:
        """Give the columns to read, with their types in Arrow."""

    def time_column(self, header: list[str]) -> str | None:
        """Find the column of times, if there is one."""


def read(path: Path, options: TableOptions, expected: Expected) -> Table:
    start = require_file(path)
    if options.sheet is not None and not has_sheets(path):
        raise InputError("`sheet` is for workbooks, and this is none. Remove it.")
    if start.startswith((b"PAR1", b"ARROW1")):
        return _columnar(path, start, expected)
    if start.startswith(b"PK") and path.suffix.lower() == ".zip":
        return tables.load(path, start, options)
    if has_sheets(path):
        table = _under_header(cells.from_workbook(path, options.sheet), options, expected)
    elif not (table := _plain_text(path, start, options, expected)):
        content = read_text(path, limits.TABLE_BYTES, options.encoding)
        table = _under_header(cells.from_text(content, options.separator), options, expected)
    return _without_asides(table, expected) if table else tables.load(path, start, options)


def has_sheets(path: Path) -> bool:
    """Whether it is a workbook or an archive."""
    return require_file(path).startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0"))


def _columnar(path: Path, start: bytes, expected: Expected) -> Table:
    from pyarrow import feather, parquet

    try:
        if start.startswith(b"ARROW1"):
            return _from_arrow(feather.read_table(path), ",", [])
        header = parquet.read_schema(path).names
        types = expected.arrow_types(header, plain_numbers=False)
        labels = [name for name, kind in types.items() if kind == LABELS]
        return _from_arrow(parquet.ParquetFile(path, read_dictionary=labels).read(list(types)), ",", header)
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"this file is damaged or cut short ({error}). Copy it again.") from None


def _from_arrow(table: Any, separator: str, header: list[str]) -> Table:
    unread = tuple(name for name in header if name and name not in table.column_names)
    # Text that is no label stays in Arrow, where it takes a fraction of the memory.
    as_arrow = {TEXTS: pd.ArrowDtype(TEXTS)} if header else {}
    frame = table.to_pandas(date_as_object=False, self_destruct=True, split_blocks=True, types_mapper=as_arrow.get)
    return Table(numbered_rows(frame), separator, guesses_codes=True, unread=unread)


def numbered_rows(values: pd.DataFrame | pd.Series) -> pd.DataFrame:
    """With its index as columns, unless that only counts the rows."""
    if (
        values.index.inferred_type == "string"
        and not values.index.name
        and "index" not in getattr(values, "columns", ())
    ):
        values = values.rename_axis("index")
    if isinstance(values, pd.Series) or not isinstance(values.index, pd.RangeIndex) or values.index.name:
        return as_frame(values)
    frame = values.copy(deep=False)
    frame.index = pd.RangeIndex(1, len(frame) + 1, name="row")
    return frame


def _plain_text(path: Path, start: bytes, options: TableOptions, expected: Expected) -> Table | None:
    """These files are long, so Arrow reads those that are UTF-8, begin with their header and are not ragged."""
    if options.header is not None or options.separator or options.encoding:
        return None
    compression = "gzip" if start.startswith(b"\x1f\x8b") else None
    with suppress(pa.ArrowException, OSError, EOFError, UnicodeError, csv.Error):
        with gzip.open(path) if compression else path.open("rb") as file:
            line = file.readline(1_000_000).decode("utf-8-sig")
        separator = max(",;\t", key=line.count)
        header = _tidy(next(csv.reader([line], delimiter=separator), []))
        is_whole = all(header[1:]) and len(set(header)) == len(header) > 1
        if re.search(r'^#|\0|\r.*\w|[,;] +"', line) or not is_whole or not expected.known_names(header):
            return None
        if separator != ";" and not options.decimal and not options.missing:
            with suppress(pa.ArrowInvalid):  # the numbers are not plain
                types = expected.arrow_types(header, plain_numbers=True)
                return _arrow_csv(path, compression, separator, header, types)
        return _arrow_csv(path, compression, separator, header, expected.arrow_types(header, plain_numbers=False))
    return None


def _arrow_csv(path: Path, compression: str | None, separator: str, header: list[str], types: dict[str, Any]) -> Table:
    from pyarrow import csv

    reading = csv.ReadOptions(column_names=header, skip_rows=1, block_size=1 << 22)
    converting = csv.ConvertOptions(column_types=types, include_columns=list(types), null_values=_MISSING)
    with pa.input_stream(path, compression) as stream:
        table = csv.read_csv(stream, reading, csv.ParseOptions(delimiter=separator), converting)
    # Numbers are joined a column at a time, since Arrow would otherwise hold two copies of them all.
    for position, (name, kind) in enumerate(types.items()):
        if kind == pa.float64():
            table = table.set_column(position, name, pa.array(table[name].to_numpy()))
            pa.default_memory_pool().release_unused()
    return _from_arrow(table, separator, header)


def _tidy(header: list[str]) -> list[str]:
    return [" ".join(name.split()) for name in header]


def _header_row(found: Cells, rows: Ints, line: int | None, expected: Expected) -> int | None:
    """The one that names most roles; or else the only one that has a word for each of three or more columns."""
    filled = found.counts - found.count(EMPTY)
    wide = rows[2 * filled[rows] > np.median(filled[rows])][:_MARGIN]
    # The header may have numbers, such as 0.05, but no row above it has as many.
    numeric = 3 * found.count(NUMBER, DATE)[wide] >= filled[wide]
    candidates = wide[: numeric.argmax() + 1] if numeric.any() else wide
    if line is not None:
        candidates = rows[found.lines[rows] == line]
    scores = [expected.known_names(_tidy(found.row(row))) for row in candidates]
    if any(scores):
        return int(candidates[np.argmax(scores)])
    worded = candidates[found.count(TEXT)[candidates] >= max(3, np.median(filled[rows]))]
    return int(worded[0]) if worded.size == 1 else None


def _under_header(found: Cells, options: TableOptions, expected: Expected) -> Table | None:
    """The table, if the file has such a header and no row is wider."""
    filled = found.counts - found.count(EMPTY)
    rows = np.flatnonzero(filled)
    if found.source is not None or not rows.size:
        return None
    if (top := _header_row(found, rows, options.header, expected)) is None:
        return None
    header, body = _tidy(found.row(top)), rows[rows > top]
    if any(any(found.row(row)[len(header) :]) for row in body[found.counts[body] > len(header)]):
        return None
    index = pd.Index(found.lines[body], name="line" if found.separator else "row")
    comments = [line for line in found.comments if line > found.lines[top]]
    _note_asides(index.name, [*found.lines[rows[rows < top]], *comments])
    named = max(place for place, name in enumerate(header, start=1) if name)
    if (short := index[(found.counts[body] < named) & (filled[body] > 1)]).size:
        note(f"the last columns are taken to be empty in {index.name} {listed(list(map(str, short)), 6)}.")
    columns = [pd.arrays.ArrowExtensionArray(found.take(found.where(body, place))) for place in range(len(header))]
    frame = pd.DataFrame(dict(enumerate(columns)), index).set_axis(header, axis=1)
    return Table(frame, found.separator, guesses_codes=True)


def _without_asides(table: Table, expected: Expected) -> Table:
    """Without repeated headers, a row of units, a last row of totals, and footers."""
    frame = table.frame
    aside = np.zeros(len(frame), bool)
    if all(dtype.kind != "f" for dtype in frame.dtypes):
        aside = np.all([(column == name).to_numpy(bool) for name, column in frame.iloc[:, :3].items()], axis=0)
    ends = np.unique(np.r_[: min(2, len(frame)), max(0, len(frame) - _MARGIN) : len(frame)])
    written = text(pd.Series(frame.iloc[ends].to_numpy(object).T.ravel(), dtype=object))
    kinds = cells.kinds_of(written).reshape(frame.shape[1], ends.size)
    has_numbers = np.isin(kinds, (NUMBER, DATE)).any(axis=0)
    if not has_numbers.any():
        return table
    first, last = np.flatnonzero(has_numbers)[[0, -1]]
    margins = np.r_[:first, last + 1 : ends.size]
    aside[ends[margins]] |= (kinds[:, margins] == TEXT).any(axis=0)
    if re.fullmatch(words.SUMMARY, written[int(last)].as_py().lower()) and DATE not in kinds[:, last]:
        aside[ends[last]] = not _is_series(frame, ends[last], expected)
    _note_asides(frame.index.name, list(frame.index[aside]))
    return replace(table, frame=frame[~aside]) if aside.any() else table


def _is_series(frame: pd.DataFrame, row: int, expected: Expected) -> bool:
    """A series may be called Total too, but then other rows have its name or its time."""
    time = expected.time_column(list(frame))
    places = [0, *([list(frame).index(time)] if time else [])]
    return any((frame.iloc[:, place] == frame.iloc[row, place]).sum() > 1 for place in places)


def _note_asides(unit: str, numbers: list[int]) -> None:
    if numbers:
        note(f"not taken for data: {unit} {listed(list(map(str, numbers)), 6)}.")
