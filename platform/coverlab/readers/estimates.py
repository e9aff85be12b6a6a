"""Estimates that were made elsewhere: a table with a row for each replicate and method."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from coverlab.readers import long_tables
from coverlab.readers.request import TableOptions
from coverlab.readers.tables import numbers, words
from coverlab.readers.tables.table import Table, matches, place, text
from coverlab.readers.tables.words import fold
from coverlab_workers.arrays import Bools, Floats, Ints
from coverlab_workers.errors import InputError, choices, listed, note

OUTPUTS = ("estimate", "se", "df", "lower", "upper", "p_value")
NUMBERS = (*OUTPUTS, "truth", "null")
# A column with one of these names has that role, unless another is named for it.
_ALWAYS_BY_NAME = ("method", "replicate")
_ROWS_AT_ONCE = 500_000
_PLAIN_NUMBER = r"-?(0|[1-9]\d*)?([.,]\d+)?(e[-+]?\d+)?"
_WHOLE_NUMBER = r"0|-?[1-9]\d{0,17}"
_INFINITE = r"[-+−]?(inf(inity)?|∞)"


@dataclass(frozen=True)
class Labels:
    """A column of labels: its distinct `values`, and the number of each row's."""

    codes: Ints
    values: pd.Index


@dataclass(frozen=True)
class Estimates:
    """The columns that were asked for.

    Attributes
    ----------
    numbers, labels : dict
        By role. The labels are any of method, replicate, target and level.
    factors : dict
        By the name that was given for their column.
    index : pandas.Index
        The line or row of the file for each row.
    others : list of str
        The names of the other columns.
    """

    numbers: dict[str, Floats]
    labels: dict[str, Labels]
    factors: dict[str, Labels]
    index: pd.Index
    others: list[str]


@dataclass(frozen=True)
class Wanted:
    """The columns that the user has named: by role, and those of the factors.

    `takes_level` says that a column called level gives each row's nominal level.
    """

    named: Mapping[str, str]
    by: Sequence[str]
    takes_level: bool

    def roles(self, header: Sequence[str]) -> dict[str, str]:
        """Give the name for each role. If no output is named, every column that is called by a role has it."""
        has_outputs = any(role in self.named for role in OUTPUTS)
        by_name = [*_ALWAYS_BY_NAME, *(() if has_outputs else (*OUTPUTS, "target", "truth"))]
        by_name += ["level"] * self.takes_level
        used = {fold(name) for name in (*self.named.values(), *self.by)}
        present = {fold(name) for name in header}
        return {role: role for role in by_name if role in present and role not in used} | dict(self.named)

    def known_names(self, row: list[str]) -> int:
        names = {fold(name) for name in (*self.roles(row).values(), *self.by)}
        return sum(fold(cell) in names for cell in row)

    def arrow_types(self, header: list[str], *, plain_numbers: bool) -> dict[str, Any]:
        roles = self.roles(header)
        as_number = pa.float64() if plain_numbers else long_tables.TEXTS
        types = {fold(name): as_number if role in NUMBERS else long_tables.LABELS for role, name in roles.items()}
        types |= {fold(name): long_tables.TEXTS for role, name in roles.items() if role == "replicate"}
        types = dict.fromkeys(map(fold, self.by), long_tables.LABELS) | types
        return {name: types[fold(name)] for name in header if fold(name) in types}

    def time_column(self, header: list[str]) -> str | None:
        return None


def read(source: Any, wanted: Wanted, options: TableOptions) -> Estimates:
    """Read a file, or take a data frame. Raises `InputError` for a missing column or an impossible value."""
    table = replace(_table(source, wanted, options), guesses_codes=False)
    frame = table.frame
    header = [*frame.columns, *table.unread]
    columns = {role: _column(role, name, header) for role, name in wanted.roles(header).items()}
    factor_columns = {name: _column("by", name, header) for name in wanted.by}
    by = list(factor_columns.values())
    _check_roles(columns, by, header)
    used = dict.fromkeys([*columns.values(), *by])
    frame = _without_empty_rows(pd.DataFrame({name: frame[name] for name in used}, copy=False))
    if frame.empty:
        raise InputError("the table has no rows of data.")
    others = [name for name in header if name and name not in (*columns.values(), *by)]
    if unused := [name for name in others if name in OUTPUTS and name not in columns]:
        note(f"not used, since no argument names them: the columns {listed(unused, 6)}.")

    values = {role: _numbers(table, frame[name], options) for role, name in columns.items() if role in NUMBERS}
    _check_values(values, {role: frame[columns[role]] for role in values})
    labels = {role: _labels(table, frame[name], role, options) for role, name in columns.items() if role not in NUMBERS}
    factors = {name: _labels(table, frame[column], "by", options) for name, column in factor_columns.items()}
    return Estimates(values, labels, factors, frame.index, others)


def _table(source: Any, wanted: Wanted, options: TableOptions) -> Table:
    if isinstance(source, str | os.PathLike):
        table = long_tables.read(Path(source).expanduser(), options, wanted)
        if table.separator and table.frame.index.name == "row":  # counted from the first under the header
            table.frame.index.name = "data row"
        return table
    frame = source.to_pandas() if hasattr(source, "to_pandas") else source
    if not isinstance(frame, pd.DataFrame):
        raise InputError(f"give a data frame or the path of a file, not a {type(source).__name__}.")
    return Table(long_tables.numbered_rows(frame).rename(columns=str))


def _column(role: str, name: str, header: list[str]) -> str:
    """Find a column by its name, in any case."""
    alike = [other for other in header if other == name] or [other for other in header if fold(other) == fold(name)]
    if not alike:
        raise InputError(f"{role}: there is no column {name!r}. {choices(name, filter(None, header), most=40)}")
    if len(alike) > 1:
        raise InputError(f"{role}: {len(alike)} columns are called {name!r}. Rename all but one.")
    return alike[0]


def _without_empty_rows(frame: pd.DataFrame) -> pd.DataFrame:
    """A spreadsheet saves rows that were once in use as bare separators."""
    rows = np.arange(len(frame))
    for name in sorted(frame, key=lambda name: frame[name].dtype.kind != "f"):  # numbers are quickest to rule rows out
        cells = frame[name].iloc[rows]
        rows = rows[cells.isna().to_numpy() if cells.dtype.kind in "fiub" else matches(text(cells), "")]
    return frame.drop(frame.index[rows]) if rows.size else frame


def _check_roles(columns: dict[str, str], by: list[str], header: list[str]) -> None:
    if not columns.keys() & {"estimate", "lower", "upper", "p_value"}:
        raise InputError(f"name the column of the estimates with `estimate`. {choices('', filter(None, header), 40)}")
    for role, partner in (("se", "estimate"), ("df", "se"), ("lower", "upper"), ("upper", "lower")):
        if role in columns and partner not in columns:
            raise InputError(f"`{role}` needs `{partner}`. Name its column too.")
    taken: dict[str, str] = dict.fromkeys(by, "by")
    for role, name in columns.items():
        if role not in ("truth", "null") and taken.setdefault(name, role) != role:
            raise InputError(f"the column {name!r} is given for both `{taken[name]}` and `{role}`. Choose one.")


def _numbers(table: Table, column: pd.Series, options: TableOptions) -> Floats:
    """Unlike the values of a series, these may be infinite."""
    if column.dtype.kind in "fiub":
        values = column.to_numpy(float, na_value=np.nan)
        codes = numbers.given_codes(options)
        return np.where(np.isin(values, codes), np.nan, values) if codes else values
    parts = (column.iloc[first : first + _ROWS_AT_ONCE] for first in range(0, len(column), _ROWS_AT_ONCE))
    return np.concatenate([_from_text(table, part, options) for part in parts])


def _from_text(table: Table, column: pd.Series, options: TableOptions) -> Floats:
    cells = text(column)
    is_infinite = matches(cells, _INFINITE)
    if not is_infinite.any():
        return numbers.parse(table, column, options)
    values = np.where(matches(cells, "[-−].*"), -np.inf, np.inf)
    values[~is_infinite] = numbers.parse(table, column[~is_infinite], options)
    return values


def _check_values(values: dict[str, Floats], columns: dict[str, pd.Series]) -> None:
    def refuse(role: str, is_bad: Bools, fault: str) -> None:
        if is_bad.any():
            raise InputError(
                f"{place(columns[role], is_bad)}: {values[role][is_bad.argmax()]:g} {fault}. Correct it; or, if it "
                "marks a failure, give it as `missing`."
            )

    if "se" in values:
        refuse("se", values["se"] < 0, "is negative, and so no standard error")
    if "df" in values:
        refuse("df", values["df"] <= 0, "is no number of degrees of freedom")
    if "p_value" in values:
        refuse("p_value", (values["p_value"] < 0) | (values["p_value"] > 1 + 1e-12), "is no p-value")
    if "lower" in values:
        refuse("lower", values["lower"] > values["upper"], "is above its upper limit")
    for role in values.keys() & {"truth", "null"}:
        refuse(role, np.isinf(values[role]), "is not a finite number")


def _labels(table: Table, column: pd.Series, role: str, options: TableOptions) -> Labels:
    """Number the labels. Numbers go by their size, and texts as they come. Only a factor may be empty."""
    codes, distinct = _factorized(column, sort=getattr(column.dtype, "ordered", False))
    values = pd.Series(distinct, name=column.name)
    if values.dtype.kind not in "fiub":
        values = _typed(table, values, options, as_text=role in ("method", "target"))
    if role != "by" and values.isna().any():
        raise InputError(f"{place(column, values.isna().to_numpy()[codes])} is empty. Every row needs its {role}.")
    merged, index = _factorized(values, sort=values.dtype.kind in "fiu")
    if role != "replicate":
        _note_misspellings(str(column.name), [label for label in index if isinstance(label, str)])
    return Labels(merged[codes], pd.Index(index))


def _note_misspellings(column: str, labels: list[str]) -> None:
    first_spellings: dict[str, str] = {}
    for label in labels:
        if (first := first_spellings.setdefault(fold(label), label)) != label:
            note(f"the column {column!r} has both {first!r} and {label!r}, which are scored apart.")
            return


def _factorized(values: pd.Series, *, sort: bool) -> tuple[Ints, Any]:
    """By default pandas would make room for as many distinct values as there are rows."""
    codes, distinct = pd.factorize(values, sort=sort, use_na_sentinel=False, size_hint=1000)
    return codes.astype(np.int32), distinct


def _typed(table: Table, values: pd.Series, options: TableOptions, *, as_text: bool) -> pd.Series:
    """Give the distinct cells of a column as numbers if they all are, and otherwise as trimmed text."""
    cells = text(values)
    if not as_text and matches(cells, _WHOLE_NUMBER).all():
        return pd.Series(cells.cast(pa.int64()).to_numpy())
    is_absent = matches(cells, f"|{words.MISSING}")
    if not as_text and not is_absent.all() and (matches(cells, _PLAIN_NUMBER) | is_absent).all():
        try:
            return pd.Series(numbers.parse(table, values, options))
        except InputError:  # as for "1,000", which is still a label
            pass
    return pd.Series(pd.arrays.ArrowExtensionArray(cells)).mask(matches(cells, ""))
