"""Tables as text. Numbers keep every digit in CSV and JSON, and users' text stays text."""

import json
import math
from typing import Any, TextIO

import numpy as np
import pandas as pd


def write_csv(frame: pd.DataFrame, file: TextIO, *, header: bool = True) -> None:
    safe = _with_iso_times(frame)
    for position, dtype in enumerate(frame.dtypes):
        if dtype.kind == "O":
            safe.isetitem(position, pd.Series([_escaped(x) for x in frame.iloc[:, position]], frame.index, object))
    safe.to_csv(file, index=False, header=header and list(map(_escaped, frame.columns)), lineterminator="\n")


def _with_iso_times(frame: pd.DataFrame) -> pd.DataFrame:
    """Copy a frame, with its times as text. A column of midnights becomes one of dates."""
    copy = frame.copy()
    for position, dtype in enumerate(frame.dtypes):
        if dtype.kind == "M":
            times = frame.iloc[:, position].dt.tz_localize(None)
            written = np.datetime_as_string(times.to_numpy(), "D" if times.dt.normalize().equals(times) else "s")
            copy.isetitem(position, pd.Series(written, frame.index, object).where(times.notna()))
    return copy


def _escaped(value: Any) -> Any:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    return f"'{value}" if isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r")) else value


def write_json(frame: pd.DataFrame, file: TextIO) -> None:
    rows = (dict(zip(frame.columns, row, strict=True)) for row in _cells(frame))
    finite = ({key: None if x in (math.inf, -math.inf) else x for key, x in row.items()} for row in rows)
    file.write("[" + ",\n ".join(json.dumps(row, default=str) for row in finite) + "]\n")


def write_table(frame: pd.DataFrame, file: TextIO) -> None:
    """Write aligned columns, which are never cut to the terminal's width."""
    rows = _cells(frame)
    columns = []
    for position, name in enumerate(frame.columns):
        values = [row[position] for row in rows]
        style = _number_style([abs(x) for x in values if isinstance(x, float) and x and math.isfinite(x)])
        shown = [printable(str(name))]
        shown += ["" if x is None else format(x, style) if isinstance(x, float) else printable(str(x)) for x in values]
        align = str.ljust if any(isinstance(x, str | tuple) for x in values) else str.rjust
        width = max(map(len, shown))
        columns.append([align(cell, width) for cell in shown])
    for line in zip(*columns, strict=True):
        file.write("  ".join(line).rstrip() + "\n")


def _number_style(sizes: list[float]) -> str:
    """Choose a column's decimals: the fewest that show it exactly, or else four."""
    if sizes and not (min(sizes) >= 1e-4 and max(sizes) < 1e12):
        return ".4g"
    return f".{next((places for places in range(4) if all(round(x, places) == x for x in sizes)), 4)}f"


def _cells(frame: pd.DataFrame) -> list[list[Any]]:
    plain = _with_iso_times(frame).astype(object).where(frame.notna(), None).to_numpy().tolist()
    return [[x.item() if hasattr(x, "item") else x for x in row] for row in plain]


def printable(text: str) -> str:
    return text if text.isprintable() else "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)
