"""Files and folders as one data frame, whose values are floats and whose other columns are categorical."""

import gzip
import os
import re
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pandas.api.types import union_categoricals

from coverlab.readers import tables
from coverlab.readers.files import expand, require_file
from coverlab.readers.forecasts import names, times
from coverlab.readers.request import TableOptions
from coverlab.readers.tables import numbers
from coverlab.readers.tables.table import Table, as_frame, find, numbered
from coverlab_workers.arrays import Floats
from coverlab_workers.errors import InputError, choices, listed, named, note

_SUFFIXES = (".csv", ".tsv", ".gz", ".parquet", ".pq")
# The row numbers that R and pandas write.
_COUNTER = re.compile(r"|X|index|Unnamed: 0|\.\.\.1|column 1|__index_level_0__")
_MISSING = ["", "NA", "NaN", "nan", "null", "NULL", "N/A"]


def label(given: Any, otherwise: str) -> str:
    return os.fspath(given) if isinstance(given, str | os.PathLike) else otherwise


def load(given: Any, options: TableOptions, *, is_truth: bool = False) -> pd.DataFrame:
    if not isinstance(given, str | os.PathLike):
        is_pandas = isinstance(given, pd.DataFrame | pd.Series)
        values = given.to_pandas() if not is_pandas and hasattr(given, "to_pandas") else given
        if not isinstance(values, pd.DataFrame | pd.Series):
            raise InputError(f"must be a path or a data frame, not {given!r:.60}.")
        is_plain = isinstance(values, pd.DataFrame) and isinstance(values.index, pd.RangeIndex)
        return _typed(Table(values if is_plain else as_frame(values)), options)
    found = expand(os.fspath(given))
    paths = [each for path in found for each in (_tables_in(path) if path.is_dir() else [path])]
    parts = []
    for path in paths:
        with named(path):
            parts.append(_typed(_table(path, options), options))
    if found == paths[:1]:
        return parts[0]
    root = Path(os.path.commonpath([path if path.is_dir() else path.parent for path in found]))
    return _joined(
        [part if is_truth else _with_place(part, x, root, paths) for part, x in zip(parts, paths, strict=True)], paths
    )


def _tables_in(folder: Path) -> list[Path]:
    """A hub's own folder holds more than its forecasts."""
    folder = next((each for name in ("model-output", "data-processed") if (each := folder / name).is_dir()), folder)
    files = [each for each in sorted(folder.rglob("*")) if each.is_file()]
    files = [each for each in files if not any(part[0] in "._" for part in each.relative_to(folder).parts)]
    if not (kept := [each for each in files if each.suffix.lower() in _SUFFIXES]):
        raise InputError(f"the folder {folder} has no CSV or Parquet file.")
    if others := [each.name for each in files if each.suffix.lower() not in (*_SUFFIXES, ".md", ".yml", ".yaml")]:
        note(f"only CSV and Parquet files are read from a folder. These are not: {listed(others, 5)}.")
    return kept


def _table(path: Path, options: TableOptions) -> Table:
    """Files of forecasts are long and written by programs, so Arrow reads the plain ones. Their rows are all data."""
    start, separator = require_file(path), ","
    try:
        found, separator = (_parquet(path), ",") if start.startswith(b"PAR1") else _plain_text(path, start, options)
    except (pa.ArrowException, OSError, EOFError, UnicodeError):
        found = None  # the reader of all tables will read it, or say what is wrong
    if found is None:
        return tables.load(path, start, options)
    frame = found.to_pandas(date_as_object=False, self_destruct=True, split_blocks=True)
    if not isinstance(frame.index, pd.RangeIndex):
        return Table(as_frame(frame))
    frame.index = pd.RangeIndex(1, len(frame) + 1, name="row")
    return Table(frame, separator)


def _parquet(path: Path) -> Any:
    from pyarrow import parquet

    return parquet.ParquetFile(path, read_dictionary=parquet.read_schema(path).names).read()


def _plain_text(path: Path, start: bytes, options: TableOptions) -> tuple[Any, str]:
    """The table and its separator. There is no table unless the file is UTF-8, and begins with its header."""
    from pyarrow import csv

    packed = start.startswith(b"\x1f\x8b")
    with gzip.open(path) if packed else path.open("rb") as file:
        line = file.readline(1_000_000).decode("utf-8-sig")
    separator = max(",;\t", key=line.count)
    header = [each.strip('" \r\n') for each in line.split(separator)]
    unusual = options.header is not None or options.separator or options.encoding or re.search(r"^#|\0|\r.*\w", line)
    if unusual or options.sheet or len(set(header)) < len(header) or not any(map(names.holds_values, header)):
        return None, separator
    # A statistical package names a model's point forecast by the model alone.
    models = {found.model for found in map(names.limit, header) if found and found.model}
    text = dict.fromkeys(header, pa.dictionary(pa.int32(), pa.string()))

    def read(types: dict[str, Any]) -> tuple[Any, str]:
        reading = csv.ReadOptions(column_names=header, skip_rows=1, block_size=1 << 22)
        converting = csv.ConvertOptions(column_types=types, null_values=_MISSING)
        with pa.input_stream(path, "gzip" if packed else None) as stream:
            return csv.read_csv(stream, reading, csv.ParseOptions(delimiter=separator), converting), separator

    if separator != ";" and not options.decimal and not options.missing:
        with suppress(pa.ArrowInvalid):  # the numbers are not plain
            return read(text | {name: pa.float64() for name in header if names.holds_values(name) or name in models})
    return read(text)


def _typed(table: Table, options: TableOptions) -> pd.DataFrame:
    if table.frame.empty:
        raise InputError("the table has no rows of data.")
    found = {}
    for name, (_, column) in zip(numbered(list(map(str, table.frame))), table.frame.items(), strict=True):
        if _COUNTER.fullmatch(name) and numbers.holds_numbers(column.iloc[:2000]):
            continue
        if column.dtype.kind == "f" and not isinstance(column.dtype, pd.ArrowDtype):
            values = column.to_numpy(float, na_value=np.nan)
            found[name] = _without_codes(values, options) if names.holds_values(name) else values
        elif names.holds_values(name) and (numbers.holds_numbers(column) or column.isna().all()):
            found[name] = numbers.parse(table, column.astype(object) if column.dtype == "category" else column, options)
        else:
            found[name] = labels(column).array
    frame = pd.DataFrame(found, copy=False)
    # Only semicolons hint that a point may group thousands.
    frame.attrs = {"dates": options.dates, "separator": ";" if table.separator == ";" else ","}
    return frame


def _without_codes(values: Floats, options: TableOptions) -> Floats:
    return np.where(np.isin(values, numbers.given_codes(options)), np.nan, values) if options.missing else values


def labels(column: pd.Series) -> pd.Series:
    """As categories: of dates if it has that type, and otherwise of text, in which the number 2.0 is "2"."""
    if column.dtype != "category":
        codes, distinct = pd.factorize(column)
        column = pd.Series(
            pd.Categorical.from_codes(codes, pd.Index(distinct), validate=False), column.index, name=column.name
        )
    known = column.cat.categories
    if isinstance(known, pd.PeriodIndex) or known.inferred_type in ("date", "datetime", "datetime64"):
        moments = known.to_timestamp() if isinstance(known, pd.PeriodIndex) else pd.to_datetime(known, utc=True)
        return times.as_times(times.relabel(column, moments))
    if known.dtype.kind == "f":
        known = pd.Index(
            [repr(float(f"{x:.7g}") if known.dtype == "float32" else x).removesuffix(".0") for x in known.tolist()]
        )
    written = known.astype(str).astype(object).str.strip()
    return times.relabel(column, written.where(written != ""))


def floats(column: pd.Series, *, strict: bool = True) -> Floats:
    """The numbers in any column. Other text is refused, or else is NaN."""
    if column.dtype != "category":
        return column.to_numpy(float)
    written = column.cat.categories.astype(str).str.replace(r"^(-?\d+),(\d+)$", r"\1.\2", regex=True)
    values = pd.to_numeric(written.str.removesuffix("%"), errors="coerce").to_numpy(float)
    if strict and (odd := written[np.isnan(values) & ~written.isin(_MISSING)]).size:
        raise InputError(f"column {column.name!r}: {odd[0]!r} is not a number. Correct it.")
    return np.append(values, np.nan)[column.array.codes]


def observations(frame: pd.DataFrame, name: str, options: TableOptions) -> Floats:
    """The numbers in a column of the truth, whose name need not say that it holds any."""
    if (column := frame[name]).dtype != "category":
        return _without_codes(column.to_numpy(float), options)
    written = pd.Series(column.cat.categories.astype(str), name=name).rename_axis("value")
    values = numbers.parse(Table(frame, frame.attrs.get("separator")), written, options)
    return np.append(values, np.nan)[column.array.codes]


def _with_place(frame: pd.DataFrame, path: Path, root: Path, paths: list[Path]) -> pd.DataFrame:
    """With the columns that its folders' names hold. Hubs name a folder or a file for its model."""
    folders = path.relative_to(root).parts[:-1]
    given = dict(part.split("=", 1) for part in folders if "=" in part)
    if not names.find(names.MODEL, [*frame, *given]):
        stem = path.name.removesuffix(".gz").rpartition(".")[0]
        dated = re.fullmatch(r"\d{4}-\d\d-\d\d[-_](.+)", stem)
        if dated or (folders and not given and not re.fullmatch(r"[\d_-]+", folders[-1])):
            given["model"] = dated[1] if dated else folders[-1]
        elif (
            not given
            and not re.search(r"^part\b|^[\d_-]+$|\d{4}", stem)
            and not any(found and found.model for found in map(names.limit, frame))
        ):
            given["model"] = stem
            if path == paths[0]:
                note(f"no column names the model, so each file is taken for one, as in {stem!r}.")
    ones = np.zeros(len(frame), np.int8)
    return frame.assign(
        **{name: pd.Categorical.from_codes(ones, [x]) for name, x in given.items() if name not in frame}
    )


def _joined(parts: list[pd.DataFrame], paths: list[Path]) -> pd.DataFrame:
    found = {}
    for name in dict.fromkeys(name for part in parts for name in part):
        if lacking := [path.name for part, path in zip(parts, paths, strict=True) if name not in part]:
            note(f"the column {name!r} is taken to be empty in the files that lack it: {listed(lacking, 3)}.")
        pieces = [part[name] if name in part else pd.Series(np.nan, part.index) for part in parts]
        if all(each.dtype != "category" for each in pieces):
            found[name] = np.concatenate(pieces)
        else:
            written = [
                x.cat.rename_categories(x.cat.categories.astype(str).astype(object)) for x in map(labels, pieces)
            ]
            found[name] = union_categoricals(written, sort_categories=True)
    frame = pd.DataFrame(found, copy=False)
    frame.attrs = parts[0].attrs
    return frame


def select(frame: pd.DataFrame, where: Mapping[str, Any] | None) -> pd.DataFrame:
    for key, value in (where or {}).items():
        column = labels(frame[find("column", key, list(frame))])
        known = column.cat.categories.astype(str)
        if not (kept := np.isin(column.array.codes, np.flatnonzero(known == str(value)))).any():
            raise InputError(f"no row has {key} = {value!r}. {choices(value, known)}")
        frame = frame[kept].reset_index(drop=True)
    return frame
