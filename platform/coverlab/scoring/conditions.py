"""A table of estimates as the conditions of an experiment, whose replicates read as stored ones do."""

import itertools
import math
from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from coverlab.names import UNNAMED_SOURCE, label_suffix, tidy
from coverlab.readers.estimates import OUTPUTS, Estimates, Labels
from coverlab.results.columns import exact
from coverlab_workers.arrays import Bools, Floats, Ints
from coverlab_workers.errors import InputError, listed, note
from coverlab_workers.experiments.outputs import FIELDS, LARGEST, UNNAMED, InvalidOutput, array_names, missing_name
from coverlab_workers.storage.rows import FAILED, SCORED, STATUS, Rows

_SINGLE_METHOD = "method"


@dataclass(frozen=True)
class _Column:
    """One target of a condition, at one level. It has these `parts` at the `positions` among the replicates."""

    target: str
    positions: Ints
    parts: dict[str, Floats]


@dataclass(frozen=True)
class TableRows:
    """One method's replicates in one setting. Those that the table lacks have failed."""

    replicates: int
    columns: list[_Column]

    @cached_property
    def arrays(self) -> list[str]:
        names = (name for column in self.columns for name in (missing_name(column.target), *column.parts))
        return [STATUS, *dict.fromkeys(names)]

    @property
    def row_size(self) -> int:
        return len(self.arrays)

    def read(self, first: int, last: int) -> Rows:
        rows = {name: np.full(last - first, np.nan) for name in self.arrays}
        rows[STATUS] = np.full(last - first, FAILED, np.int8)
        for column in self.columns:
            wanted = slice(*np.searchsorted(column.positions, [first, last]))
            positions = column.positions[wanted] - first
            rows[STATUS][positions] = SCORED
            for name, values in column.parts.items():
                rows[name][positions] = values[wanted]
        return rows

    def failures(self) -> int:
        """Count the replicates that have no output at all."""
        has_output = np.zeros(self.replicates, bool)
        for column in self.columns:
            has_output[column.positions] = True
        return int(np.count_nonzero(~has_output))


@dataclass(frozen=True)
class Setting:
    """The rows that have the same `factors`. `null` is by target, if a column gives it."""

    label: str
    factors: dict[str, Any]
    methods: dict[str, TableRows]
    null: dict[str, float] | None


def settings(estimates: Estimates, levels: list[float]) -> list[Setting]:
    """Split the table by its factors and methods. This empties `estimates.numbers`, to save memory."""
    table = _SortedTable(estimates, levels)
    starts = np.flatnonzero(np.diff(table.setting_of_group, prepend=-1)).tolist()
    made = [table.setting(range(*ends)) for ends in itertools.pairwise([*starts, table.setting_of_group.size])]
    if table.absent:
        counts = listed([f"{count:,} of {method}" for method, count in table.absent.items()], 6)
        note(f"some replicates have a row for one method and none for another. Those count as failed: {counts}.")
    return made


class _SortedTable:
    """The rows in the order of their setting, method, target, level and replicate.

    A *group* is the rows that differ only in their replicate.
    """

    def __init__(self, estimates: Estimates, levels: list[float]) -> None:
        self._estimates = estimates
        self._levels = levels
        self._labels: set[str] = set()
        self.absent = Counter[str]()
        size = len(estimates.index)
        setting = _combined(np.zeros(size, np.int64), list(estimates.factors.values()))
        roles = [estimates.labels[role] for role in ("method", "target", "level") if role in estimates.labels]
        group = _combined(setting, roles)
        replicate = estimates.labels["replicate"].codes if "replicate" in estimates.labels else _in_turn(group)
        order = np.argsort(group * (int(replicate.max()) + 1) + replicate, kind="stable")
        self._replicate = replicate[order]
        self._bounds = np.append(0, np.bincount(group).cumsum())
        self._first_rows = order[self._bounds[:-1]]
        self.setting_of_group = setting[self._first_rows]
        self._refuse_repeats(order)
        self._numbers = {role: _taken(estimates.numbers.pop(role), order) for role in list(estimates.numbers)}

    def setting(self, groups: range) -> Setting:
        """Make the setting of those groups."""
        rows = slice(self._bounds[groups.start], self._bounds[groups.stop])
        replicates = np.unique(self._replicate[rows])
        factors = {
            name: _value(labels, self._first_rows[groups[0]]) for name, labels in self._estimates.factors.items()
        }
        label = UNNAMED_SOURCE + label_suffix(factors)
        label = UNNAMED_SOURCE + label_suffix(factors, exact=True) if label in self._labels else label
        self._labels.add(label)
        methods = {}
        for method, its_groups in itertools.groupby(groups, lambda group: self._label(group, "method", _SINGLE_METHOD)):
            own = list(its_groups)
            self._count_absent(method, own, replicates.size, label)
            methods[method] = TableRows(replicates.size, [self._column(group, replicates) for group in own])
        return Setting(label, factors, methods, self._null(groups, label))

    def _rows(self, group: int) -> slice:
        return slice(self._bounds[group], self._bounds[group + 1])

    def _label(self, group: int, role: str, default: str) -> str:
        labels = self._estimates.labels.get(role)
        return exact(_value(labels, self._first_rows[group])) if labels else default

    def _column(self, group: int, replicates: Ints) -> _Column:
        rows = self._rows(group)
        target = self._label(group, "target", UNNAMED)
        values = {role: numbers[rows] for role, numbers in self._numbers.items()}
        parts = _parts_given(values)
        is_usable = _is_usable(parts, rows.stop - rows.start)
        kept = slice(None) if is_usable.all() else is_usable
        parts |= {"truth": values["truth"]} if "truth" in values else {}
        names = self._array_names(group, target)
        positions = np.searchsorted(replicates, self._replicate[rows][kept])
        return _Column(target, positions, {names[role]: part[kept] for role, part in parts.items()})

    def _array_names(self, group: int, target: str) -> dict[str, str]:
        """Name the array of each role."""
        try:
            names = array_names(target, len(self._levels))
        except InvalidOutput as error:
            raise InputError(f"target: {error}.") from None
        labels = self._estimates.labels.get("level")
        level = len(FIELDS) + (int(labels.codes[self._first_rows[group]]) if labels else 0)
        limits = {"lower": names[level], "upper": names[level + len(self._levels)]}
        return dict(zip(FIELDS, names, strict=False)) | limits

    def _null(self, groups: range, label: str) -> dict[str, float] | None:
        if "null" not in self._numbers:
            return None
        nulls: dict[str, float] = {}
        for group in groups:
            values = self._numbers["null"][self._rows(group)]
            target = self._label(group, "target", UNNAMED)
            for value in np.unique(values[~np.isnan(values)])[:2].tolist():
                if nulls.setdefault(target, value) != value:
                    raise InputError(
                        f"null: {label} has both {nulls[target]:g} and {value:g}. Name that column in `by`."
                    )
        return nulls

    def _count_absent(self, method: str, groups: list[int], replicates: int, label: str) -> None:
        absent = replicates - int(np.diff(self._bounds[groups[0] : groups[-1] + 2]).max())
        if absent and "replicate" not in self._estimates.labels:
            raise InputError(
                f"the methods have different numbers of rows in {label}, so their replicates cannot be matched. Name "
                f"the column that numbers them with `replicate`.{self._other_columns()}"
            )
        if absent:
            self.absent[method] += absent

    def _refuse_repeats(self, order: Ints) -> None:
        is_repeat = self._replicate[1:] == self._replicate[:-1]
        is_repeat[self._bounds[1:-1] - 1] = False
        if not is_repeat.any():
            return
        first, second = order[is_repeat.argmax() :][:2]
        estimates = self._estimates
        named = {**estimates.labels, **estimates.factors}
        which = ", ".join(f"{name} {exact(tidy(_value(labels, first)))}" for name, labels in named.items())
        raise InputError(
            f"a replicate is repeated: {estimates.index.name}s {estimates.index[first]} and {estimates.index[second]} "
            f"both have {which}. Remove one; or, if another column tells them apart, name it in `by`, `method` or "
            f"`target`.{self._other_columns()}"
        )

    def _other_columns(self) -> str:
        others = self._estimates.others
        return f" The other columns are: {listed(others, 20)}." if others else ""


def _taken(values: Floats, order: Ints) -> Floats:
    """Copy a column in that order. Arrow would keep the memory of those that were copied before."""
    pa.default_memory_pool().release_unused()
    return values[order]


def _combined(codes: Ints, columns: list[Labels]) -> Ints:
    """Number the combinations that occur, in their order."""
    for labels in columns:
        codes = pd.factorize(codes * len(labels.values) + labels.codes, sort=True, size_hint=1000)[0]
    return codes


def _in_turn(group: Ints) -> Ints:
    """Number the rows of each group as they come."""
    note("no column numbers the replicates, so each method's rows are matched in their order. Or give `replicate`.")
    return pd.Series(group).groupby(group).cumcount().to_numpy()


def _value(labels: Labels, row: int) -> Any:
    """Give a row's label as a plain value. A whole number is an int."""
    value = labels.values[labels.codes[row]]
    value = value.item() if isinstance(value, np.generic) else value
    if pd.isna(value):
        return None
    is_whole = isinstance(value, float) and math.isfinite(value) and value.is_integer() and abs(value) < 2**53
    return int(value) if is_whole else value


def _parts_given(values: dict[str, Floats]) -> dict[str, Floats]:
    """Keep the parts that a method gives in any replicate, with those that they need."""
    given = {role for role in OUTPUTS if role in values and not np.isnan(values[role]).all()}
    given -= set() if "se" in given else {"df"}
    given |= {"estimate"} if "se" in given else set()
    given |= {"lower", "upper"} if given & {"lower", "upper"} else set()
    return {role: values[role] for role in OUTPUTS if role in given}


def _is_usable(parts: dict[str, Floats], count: int) -> Bools:
    """Tell in which rows every part is a number. Only limits and degrees of freedom may be infinite."""
    is_usable = np.full(count, bool(parts))
    for role, values in parts.items():
        is_usable &= np.abs(values) <= (LARGEST if role in ("estimate", "se") else np.inf)
    if "lower" in parts:
        is_usable &= (parts["lower"] < np.inf) & (parts["upper"] > -np.inf)
    return is_usable
