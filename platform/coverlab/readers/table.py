"""Clean tables: one header row, ISO dates, and numbers with a decimal point.

Anything else is refused with its line, never guessed at.
"""

import csv
import io
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from coverlab.readers.files import read_text, require_size
from coverlab.readers.request import Request, require
from coverlab_workers import limits
from coverlab_workers.arrays import Floats, Ints
from coverlab_workers.errors import InputError, listed
from coverlab_workers.panel import Panel
from coverlab_workers.timeaxis import ISO_DATE, TimeAxis, regularise

_TIME_NAMES = ("time", "date", "datetime", "timestamp", "ds", "t", "year", "month", "period")
_MISSING = ["", "na", "nan", "n/a", "null", "none", "#n/a"]


def from_csv(path: Path) -> pd.DataFrame:
    """Every cell as text, indexed by line number."""
    text = read_text(path, limits.TABLE_BYTES)
    first = text.lstrip("\n").partition("\n")[0]
    reader = csv.reader(io.StringIO(text.rstrip("\n\x1a")), delimiter=max(",;\t", key=first.count), strict=True)
    header: list[str] = []
    rows, lines = [], []
    try:
        for row in reader:
            blank = not "".join(row).strip()
            if not header:
                header = [] if blank else [name.strip() for name in row]
            # In a table of one column an empty line is a missing value.
            elif not blank or len(header) == 1:
                if len(row) != len(header) and not blank:
                    raise InputError(
                        f"line {reader.line_num} has {len(row)} fields, and the header has {len(header)}. A table "
                        "needs one header row, with no title above it, and rows of equal length."
                    )
                rows.append([""] if blank else row)
                lines.append(reader.line_num)
    except csv.Error as error:
        raise InputError(f"line {reader.line_num} is not valid CSV: {error}.") from None
    if header and _is_number(pd.Series(header[-1:])).all() and header[0].lower() not in _TIME_NAMES:
        raise InputError(f"the first line, {first[:40]!r}, holds values. Add a header row, such as time,value.")
    frame = pd.DataFrame(rows, pd.Index(lines, name="line"), header, dtype=object)
    if header[:1] == [""] and _text(frame.iloc[:, 0]).str.fullmatch(ISO_DATE).any():  # an index, as pandas writes it
        frame.columns = ["time", *header[1:]]
    return frame


def from_parquet(path: Path) -> pd.DataFrame:
    require_size(path, path.stat().st_size, limits.TABLE_BYTES)
    try:
        frame = pd.read_parquet(path)
    except (OSError, ValueError) as error:
        raise InputError(f"this Parquet file is damaged or cut short ({error}).") from None
    return from_object(frame)


def from_object(values: Any) -> pd.DataFrame:
    """A named or dated index becomes a column."""
    if isinstance(values, tuple) and np.ndim(values) == 1:
        values = pd.Series(values)
    if isinstance(values, pd.Series):
        values = values.to_frame("value" if values.name is None else values.name)
    if not isinstance(values, pd.DataFrame):
        raise InputError(f"values must be a list of numbers, or a pandas or xarray object, not {values!r:.60}.")
    if values.index.inferred_type in ("datetime64", "datetime", "date", "period") and values.index.name is None:
        values = values.rename_axis("time")
    frame = values.reset_index(drop=not any(values.index.names) or values.index.name in values.columns)
    return frame.rename(columns=str).set_axis(pd.RangeIndex(1, len(frame) + 1, name="row"))


def panels(frame: pd.DataFrame, request: Request) -> dict[str, Panel]:
    if request.box or request.mean or request.fill:
        raise InputError("`box`, `reduce` and `fill` are for grids, and this is a table. Remove them.")
    if frame.empty:
        raise InputError("the table has no rows of data.")
    columns = [name for name in frame.columns if name]
    if (twice := pd.Index(columns).duplicated()).any():
        raise InputError(f"two columns are named {columns[twice.argmax()]!r}. Rename one.")
    time = require("column", request.time, columns) if request.time else _find_time(frame, columns, request)
    series = require("column", request.series, columns) if request.series else None
    others = [name for name in columns if name not in (time, series)]
    variables = [require("column of values", name, others) for name in request.variables or ()]
    variables = variables or [name for name in others if _is_number(frame[name]).any()]
    if not variables:
        raise InputError(f"no column holds numbers with a decimal point. The header names: {listed(columns, 20)}.")

    ids = _text(frame[series]) if series else pd.Series("", frame.index)
    if series and (ids == "").any():
        raise InputError(f"{_place(ids, ids == '')}: the series id is missing.")
    codes, names = pd.factorize(ids, sort=True)
    if time:
        axis, positions = regularise(_times(frame[time]))
    else:
        axis, positions = TimeAxis("number", 1, 1), ids.groupby(codes).cumcount().to_numpy()
    if time and (again := pd.DataFrame({"a": codes, "b": positions}).duplicated().to_numpy()).any():
        cure = "" if series else " If the table holds several series, name their column with `series`."
        raise InputError(
            f"{_place(frame[time], again)}: the time {axis.label(positions[again.argmax()])} appears twice.{cure}"
        )
    return {
        name: _panel(_numbers(frame[name]), codes, positions, list(names) if series else [name], axis)
        for name in variables
    }


def _panel(values: Floats, codes: Ints, positions: Ints, names: list[str], axis: TimeAxis) -> Panel:
    """Each series runs from its first value to its last."""
    kept = np.flatnonzero(~np.isnan(values))
    kept = kept[np.argsort(codes[kept], kind="stable")]
    series, total = {}, 0
    for name, rows in zip(names, np.split(kept, np.searchsorted(codes[kept], range(1, len(names)))), strict=True):
        first, last = (positions[rows].min(), positions[rows].max()) if rows.size else (0, -1)
        if (total := total + last + 1 - first) > limits.DATA_VALUES:
            raise InputError(f"with its gaps the table spans more than {limits.DATA_VALUES:,} values, the limit.")
        regular = np.full(last + 1 - first, np.nan)
        regular[positions[rows] - first] = values[rows]
        series[name] = (int(first), regular)
    return Panel.of(series, axis)


def _find_time(frame: pd.DataFrame, columns: list[str], request: Request) -> str | None:
    """By its content, or else its name. Without one, the rows are taken to be in order."""
    free = [name for name in columns if name != request.series and name not in (request.variables or ())]
    dated = [name for name in free if _text(frame[name].head(50)).str.fullmatch(ISO_DATE).any()]
    named = [name for name in dated or free if name.lower() in _TIME_NAMES]
    found = named or dated
    if len(found) > 1:
        raise InputError(f"the time could be in {listed(found, 20)}. Name one column with `time`.")
    if not found and (unread := [name for name in free if not _is_number(frame[name]).any()]):
        raise InputError(
            f"no column holds ISO dates, such as 2020-01-31, and {unread[0]!r} holds text. If it holds times, "
            "write them so; if series ids, name it with `series`; or else remove it."
        )
    return found[0] if found else None


def _times(column: pd.Series) -> pd.Index:
    if column.dtype.kind == "M" or isinstance(column.dtype, pd.PeriodDtype):
        return pd.Index(column)
    text = _text(column)
    if text.str.fullmatch(r"-?\d{1,15}(\.0*)?").all():
        numbers = pd.Index(text.astype(float).astype(np.int64))
        # Counted as plain numbers, December to January would be a gap.
        for pattern, form in ((r"(1[6-9]|2[01])\d{6}", "%Y%m%d"), (r"(1[6-9]|2[01])\d{4}", "%Y%m")):
            if text.str.fullmatch(pattern).all():
                dates = pd.to_datetime(text, format=form, errors="coerce")
                return numbers if dates.hasnans else pd.DatetimeIndex(dates)
        return numbers
    iso = text.where(text.str.fullmatch(ISO_DATE))
    dates = pd.to_datetime(iso, format="ISO8601", errors="coerce", utc=True)
    if dates.hasnans:
        bad = dates.isna() & ~text.str.fullmatch(r"-?\d+") if dates.isna().all() else dates.isna()
        bad = bad if bad.any() else dates.isna()
        raise InputError(
            f"{_place(column, bad)}: {text[bad].iloc[0]!r} is not a time. Write ISO dates (2020-01-31 or "
            "2020-01), or whole numbers."
        )
    if iso.str.fullmatch(r".{10}[T ]00:00(:00)?\D.*").all():  # local midnights are days, whatever the offset
        dates = pd.to_datetime(iso.str[:10], utc=True)
    return pd.DatetimeIndex(dates).tz_localize(None)


def _numbers(column: pd.Series) -> Floats:
    if column.dtype.kind in "fiub":
        values = column.to_numpy(dtype=float, na_value=np.nan)
        bad = np.isinf(values)
    else:
        text, good = _text(column), _is_number(column)
        values = np.array([float(cell) for cell in text.where(good, "nan")])
        bad = ~(np.isfinite(values) | text.str.lower().isin(_MISSING))
    if bad.any():
        raise InputError(
            f"{_place(column, bad)}: {_text(column)[bad].iloc[0]!r} is not a finite number. Write numbers with "
            "a decimal point, and leave missing ones empty."
        )
    return values


def _text(column: pd.Series) -> pd.Series:
    return column.astype(str).astype(object).where(column.notna(), "").str.strip()


def _is_number(column: pd.Series) -> pd.Series:
    if column.dtype.kind in "fiu":
        return column.notna()
    return _text(column).str.fullmatch(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")


def _place(column: pd.Series, bad: Any) -> str:
    return f"{column.index.name} {column.index[np.asarray(bad).argmax()]}, column {column.name!r}"
