"""A table of forecasts or of their truth, and what its columns hold."""

import unicodedata
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from coverlab.readers.forecasts import names, times
from coverlab.readers.forecasts.model import representatives
from coverlab.readers.forecasts.roles import OBSERVED, is_other_name
from coverlab.readers.request import TableOptions
from coverlab.readers.tables import numbers, words
from coverlab.readers.tables.table import Table, find, matches, text
from coverlab.readers.tables.times import holds_dates
from coverlab_workers.arrays import Bools, Floats, Ints
from coverlab_workers.errors import InputError, choices, listed, note


@dataclass(frozen=True, eq=False)
class Source:
    """The columns of `frame` are floats or categorical. Its index counts the rows that were read, from 0.

    `places` has the name of each file, and the lines or rows that it gave. `roles` are those that the user gave, by
    column.
    """

    name: str
    frame: pd.DataFrame
    options: TableOptions
    places: tuple[tuple[str, pd.Index], ...]
    separator: str | None
    guesses_codes: bool
    roles: dict[str, str] = field(default_factory=dict)

    def assign(self, columns: Mapping[str, Any]) -> "Source":
        return replace(self, frame=pd.DataFrame({**self.frame, **columns}, self.frame.index, copy=False))

    def drop(self, columns: Iterable[str]) -> "Source":
        unwanted = set(columns)
        kept = {name: column for name, column in self.frame.items() if name not in unwanted}
        return replace(self, frame=pd.DataFrame(kept, self.frame.index, copy=False))

    def with_roles(self, roles: dict[str, str]) -> "Source":
        """A column that is given another name has both. One that loses its name to another is numbered."""
        frame = self.frame
        for name in ("model", *filter(is_other_name, roles.values())):
            is_taken = roles.get(name) != name and (name in roles or name in roles.values())
            if name in frame and is_taken:
                frame = frame.rename(columns={name: f"{name} (2)"})
                roles = {f"{name} (2)" if column == name else column: role for column, role in roles.items()}
        copies = {role: frame[column] for column, role in roles.items() if is_other_name(role)}
        series = {name: "series" for name in copies if name not in names.DATE_PARTS}
        return replace(self, frame=frame, roles=roles | series).assign(copies)

    def given(self, role: str) -> list[str]:
        """The columns that the user gave that role."""
        wanted = OBSERVED if role == "observed" else (role,)
        return [column for column, its_role in self.roles.items() if its_role in wanted and column in self.frame]

    @property
    def free(self) -> list[str]:
        """The columns that the user gave no role."""
        return [column for column in self.frame if column not in self.roles]

    def find(self, role: str) -> str | None:
        """The column that was given that role, or else the one that is named for it."""
        return next(iter(self.given(role)), None) or names.find(names.OF_ROLE[role], self.free)

    @property
    def observed_as(self) -> str | None:
        """The word for what was observed, such as "loss": the role of its column, or else that column's name."""
        column = self.find("observed")
        return self.roles.get(column, column) if column else None

    def find_time(self, candidates: list[str]) -> str | None:
        """The column of times. One such as "month" is that only where no other holds dates."""
        if given := self.given("time"):
            return given[0]
        named = names.find(names.TIME, candidates)
        if named and (self._holds_dates(named) or not names.find(names.PERIOD, [named])):
            return named
        dated = [name for name in candidates if self._holds_dates(name) and times.are_read(_written(self.frame[name]))]
        if dated[1:]:
            note(f"the times are taken from the column {dated[0]!r}, and not from {listed(dated[1:], 4)}.")
        return dated[0] if dated else named

    def _holds_dates(self, name: str) -> bool:
        column = self.frame[name]
        return column.dtype == "category" and holds_dates(_written(column))

    def take(self, rows: Bools) -> "Source":
        if rows.all():
            return self
        kept = replace(self, frame=self.frame[rows])
        labelled = {name: column for name, column in kept.frame.items() if column.dtype == "category"}
        return kept.assign({name: _without_unused(column) for name, column in labelled.items()})

    def select(self, key: str, value: Any) -> "Source":
        """The rows that have that value in a column, which may be called by its role."""
        name = self.column_for(key) or find("column", key, list(self.frame))
        column = labels(self.frame[name])
        known = column.cat.categories.astype(str)
        if not (kept := np.isin(column.array.codes, np.flatnonzero(known == str(value)))).any():
            raise InputError(f"no row has {key} = {value!r}. {choices(value, known)}")
        return self.take(kept)

    def column_for(self, key: str) -> str | None:
        """By the role that it was given, by its name, or by the role that its name stands for."""
        same = key if key in self.frame else names.find(names.plain(key), self.frame)
        return next(iter(self.given(key)), None) or same or (self.find(key) if key in names.OF_ROLE else None)

    def leave_out(self, rows: Bools, why: str, cure: str = "") -> "Source":
        """Without those rows. A note counts them, and names each model and target of which nothing is left."""
        if not rows.any():
            return self
        kept, count = self.take(~rows), int(rows.sum())
        places = self._places(self.frame.index[rows][:1].to_numpy())
        said = f"the rows that {why} are left out: {count:,}, starting with {places.name} {places[0]}."
        for what, name in (("model", self.find("model")), ("target", names.find(names.TARGET, self.frame))):
            if name and (gone := sorted(set(self.distinct(name)) - set(kept.distinct(name)))):
                said += f" Nothing is left of the {what}{'s' * bool(gone[1:])} {', '.join(map(repr, gone))}."
        note(f"{said} {cure}".rstrip())
        if kept.frame.empty:
            raise InputError(f"no row is left to score without those that {why}.")
        return kept

    def distinct(self, name: str) -> list[str]:
        return list(labels(self.frame[name]).cat.categories.astype(str))

    def holds_numbers(self, name: str) -> bool:
        column = self.frame[name]
        return numbers.holds_numbers(_written(column) if column.dtype == "category" else column)

    def floats(self, name: str) -> Floats:
        """The numbers in a column, whose name need not say that it holds any."""
        column = self.frame[name]
        if column.dtype != "category":
            return column.to_numpy(float)
        values = parse_numbers(Table(self.frame, self.separator), self._located(column), self.options)
        return np.append(values, np.nan)[column.array.codes]

    def without_codes(self, name: str, observed: Floats) -> Floats:
        """With NaN for the codes of missing values, which are known as in any table."""
        if np.isinf(observed).any():
            raise InputError(f"an observed value in {name!r} is infinite. Correct it.")
        table = Table(self.frame, self.separator, guesses_codes=self.guesses_codes)
        return numbers.parse(table, pd.Series(observed, name=name), self.options)

    def times(self, name: str, form: str | None = None) -> pd.Series:
        """The column as one of dates or of numbers. A cell such as NA or Total is empty."""
        column = without_missing(labels(self.frame[name]), f"{words.MISSING}|{words.SUMMARY}")
        return times.relabel(column, times.parse(self._located(column), form or self.options.dates))

    def _located(self, column: pd.Series) -> pd.Series:
        """The categories, each indexed by a place that has it, so that a message can point there."""
        known = column.cat.categories
        backwards = representatives(column.array.codes[::-1], known.size + 1)[:-1]
        return pd.Series(known, self._places(column.index[len(column) - 1 - backwards].to_numpy()), name=column.name)

    def _places(self, rows: Ints) -> pd.Index:
        """Where those rows are in their files."""
        if len(self.places) == 1:
            return self.places[0][1][rows]
        starts = np.cumsum([0, *(len(lines) for _, lines in self.places)])
        found = []
        for row, number in zip(rows, np.searchsorted(starts, rows, side="right") - 1, strict=True):
            path, lines = self.places[number]
            found.append(f"{lines[row - starts[number]]} of {Path(path).name}")
        return pd.Index(found, name=self.places[0][1].name)


def parse_numbers(table: Table, column: pd.Series, options: TableOptions) -> Floats:
    """As in any table, but a limit may be infinite, and no number is taken for a code unless `missing` names it."""
    if column.dtype == float and not options.missing:
        return column.to_numpy()
    if column.dtype.kind in "fiu":
        column = pd.Series(column.to_numpy(float, na_value=np.nan), column.index, name=column.name)
        infinite, negative = np.isinf(column.to_numpy()), column.to_numpy() < 0
    else:
        cells = pc.replace_substring_regex(text(column), "[\xa0\u202f\u2009]", " ")
        column = pd.Series(pd.arrays.ArrowExtensionArray(cells), column.index, name=column.name)
        infinite, negative = matches(cells, "[-+]?inf(inity)?"), matches(cells, "-.*")
    values = numbers.parse(replace(table, guesses_codes=False), column.mask(infinite), options)
    return np.where(infinite, np.where(negative, -np.inf, np.inf), values)


def labels(column: pd.Series) -> pd.Series:
    """As categories: of dates if it has that type, and otherwise of text, in which the number 2.0 is "2"."""
    if column.dtype == "category":
        column = _without_unused(column)
    else:
        codes, distinct = pd.factorize(column)
        categorical = pd.Categorical.from_codes(codes, pd.Index(distinct), validate=False)
        column = pd.Series(categorical, column.index, name=column.name)
    known = column.cat.categories
    if isinstance(known, pd.PeriodIndex) or known.inferred_type in ("date", "datetime", "datetime64"):
        moments = known.to_timestamp() if isinstance(known, pd.PeriodIndex) else pd.to_datetime(known, utc=True)
        return times.relabel(column, times.in_seconds(moments))
    if known.dtype.kind == "f":
        known = pd.Index(
            [repr(float(f"{x:.7g}") if known.dtype == "float32" else x).removesuffix(".0") for x in known.tolist()]
        )
    written = [unicodedata.normalize("NFC", str(label)).replace("\xa0", " ").strip() for label in known.tolist()]
    return times.relabel(column, pd.Index([label or None for label in written], object))


def without_missing(column: pd.Series, pattern: str = words.MISSING) -> pd.Series:
    """Empty where it has a mark such as NA. That is no rule for ids, among which NA may be Namibia."""
    known = column.cat.categories
    return times.relabel(column, known.where(~matches(text(known.to_series()), pattern))) if known.size else column


def _written(column: pd.Series) -> pd.Series:
    """Some of its categories, without the marks of missing values."""
    some = column.cat.categories[:2000].to_series()
    return some[~matches(text(some), words.MISSING)]


def _without_unused(column: pd.Series) -> pd.Series:
    known = column.cat.categories
    used = np.zeros(known.size + 1, bool)
    used[column.array.codes] = True
    return column if used[:-1].all() else column.cat.remove_categories(known[~used[:-1]])
