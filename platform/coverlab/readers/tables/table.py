"""A table whose header and rows have been found, and the tools that every later step uses on it."""

import re
import shlex
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from coverlab.readers.tables import words
from coverlab.readers.tables.words import fold
from coverlab_workers.arrays import Bools, Ints
from coverlab_workers.errors import InputError, choices, listed, note

# The name of the index of times that stood in the header, and so have no row.
HEADER = "header"
# The options that say where a table lies in its file, and how its text is cut.
FILE_OPTIONS = ("sheet", "header", "separator", "encoding")


@dataclass(frozen=True)
class Table:
    """`frame` is indexed by the line or row of the file. `codes` are what its own notes call missing.

    If the file has a series in each row, `frame` has a row for each value, and `series` is its column of their names.
    `idle_options` are those that mean nothing for its format. `unread` are the columns that were not needed.
    """

    frame: pd.DataFrame
    separator: str | None = None
    codes: tuple[float, ...] = ()
    guesses_codes: bool = False
    series: str | None = None
    idle_options: tuple[str, ...] = ()
    unread: tuple[str, ...] = ()


def option(key: str, *values: str) -> str:
    """How to give it to a command, and to a study."""
    written = values[0] if values[0].lstrip("-").replace(".", "", 1).isdigit() else f'"{values[0]}"'
    return f"{' or '.join(f'--{key} {shlex.quote(value)}' for value in values)} (in a study: {key} = {written})"


def place(column: pd.Series, bad: Any) -> str:
    """Where the first of some cells is."""
    if column.index.name == HEADER:
        return "in the header"
    return f"{column.index.name} {column.index[np.asarray(bad).argmax()]}, column {column.name!r}"


def lines(index: pd.Index) -> str:
    """Name some lines or rows of the file, as in "line 1 to 4, 9"."""
    numbers = np.unique(index)
    runs = np.split(numbers, np.flatnonzero(np.diff(numbers) > 1) + 1)
    spans = [f"{run[0]} to {run[-1]}" if run.size > 1 else str(run[0]) for run in runs]
    return f"{index.name} {listed(spans, 12)}"


def text(column: pd.Series) -> Any:
    """As an Arrow array of trimmed strings, empty where a value is absent."""
    if not isinstance(column.dtype, pd.ArrowDtype | pd.StringDtype) or column.dtype.kind not in "OU":
        column = column.astype(str).astype(object).where(column.notna(), None)
    cells = pa.array(column, pa.string())
    return pc.utf8_trim_whitespace(pc.fill_null(cells.combine_chunks() if hasattr(cells, "chunks") else cells, ""))


def western(cells: Any) -> Any:
    """The text of a column or an array, with ASCII digits and signs."""
    cells = text(cells) if isinstance(cells, pd.Series) else cells
    if pc.all(pc.string_is_ascii(cells)).as_py() is not False:
        return cells
    foreign = pc.match_substring_regex(cells, words.FOREIGN)
    plain = pa.array([words.western(each).strip() for each in cells.filter(foreign).to_pylist()], pa.string())
    return pc.replace_with_mask(cells, foreign, plain)


def matches(cells: Any, pattern: str) -> Bools:
    """Which cells are wholly of that pattern, in any case."""
    return pc.match_substring_regex(cells, f"^(?:{pattern})$", ignore_case=True).to_numpy(zero_copy_only=False)


def first(cells: Any, which: Bools) -> str:
    return str(cells[int(which.argmax())].as_py())[:60]


def such(cells: Any, which: Bools) -> str:
    """An example of some cells, and their number."""
    others = int(which.sum()) - 1
    return f"{first(cells, which)!r}" + f" and {others:,} more like it" * bool(others)


def evenly(size: int, most: int) -> Ints:
    """Up to `most` positions from all over something of that size."""
    return np.linspace(0, size - 1, min(size, most)).astype(int)


def sample(column: pd.Series, count: int = 2000) -> pd.Series:
    """Cells from all over it."""
    return column.iloc[evenly(len(column), count)]


def spread(cells: Any, count: int) -> Any:
    """Cells from all over an array."""
    return cells.take(evenly(len(cells), count))


def share(column: pd.Series, pattern: str) -> float:
    """How many of its cells that are not empty have that pattern, judged by a sample."""
    cells = western(sample(column))
    return float(matches(cells, pattern).sum() / max(1, (~matches(cells, "")).sum()))


def numbered(names: list[str]) -> list[str]:
    """With a number after each name that came before."""
    again = (pd.Series(names).groupby(names).cumcount() + 1).tolist()
    found = [name if k == 1 else f"{name} ({k})" for name, k in zip(names, again, strict=True)]
    if found != names:
        note(f"names that are repeated are numbered, as in {found[[k > 1 for k in again].index(True)]!r}.")
    return found


def find_all(names: str, present: Sequence[str]) -> list[str]:
    """One column, or several with commas."""
    found = [find("column", name.strip(), present) for name in ([names] if names in present else names.split(","))]
    if len(set(found)) < len(found):
        raise InputError(f"{names!r} names a column twice. Name each once.")
    return found


def find(what: str, name: str, present: Sequence[str]) -> str:
    """By its exact name; or else in any case; or else by a part that only one name has."""
    if name in present:
        return name
    wanted = fold(name)
    found = [each for each in present if fold(each) == wanted]
    if not found:
        found = [each for each in present if fold(each).startswith((f"{wanted} (", f"{wanted}(", f"{wanted} ["))]
        found = found or [each for each in present if len(wanted) > 2 and wanted in fold(each)]
        found = found or [each for each in present if wanted in re.split(r"[\s,;:/]+", fold(each))]
        if len(found) == 1:
            note(f"{name!r} is taken for the {what} {found[0]!r}.")
    if len(found) > 1:
        raise InputError(f"{name!r} could be any of: {listed(list(map(repr, found)), 8)}. Give more of the name.")
    if not found:
        raise InputError(f"there is no {what} {name!r}. {choices(name, present, most=40)}")
    return found[0]


def as_frame(values: Any) -> pd.DataFrame:
    """A named or dated index becomes a column."""
    if isinstance(values, tuple) and not any(isinstance(each, tuple) for each in values):
        try:
            values = pd.Series(values)
        except OverflowError:
            raise InputError("values has a number that is too large to compute with. Correct it.") from None
    if isinstance(values, pd.Series):
        values = values.to_frame("value" if values.name is None else values.name)
    if not isinstance(values, pd.DataFrame):
        raise InputError(f"values must be a list of numbers, or a pandas or xarray object, not {values!r:.60}.")
    if values.index.inferred_type in ("datetime64", "datetime", "date", "period") and values.index.name is None:
        values = values.rename_axis("time")
    frame = values.reset_index(drop=not any(values.index.names) or values.index.name in values.columns)
    return frame.rename(columns=str).set_axis(pd.RangeIndex(1, len(frame) + 1, name="row"))
