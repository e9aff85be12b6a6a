"""What it means for replicates, and for tables of results, to agree."""

import itertools
import re
import tempfile
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from coverlab.bundles.manifest import RESULTS, BundledCondition, Labels, labels_of
from coverlab.bundles.outputs import Batch, column_name
from coverlab.names import tidy
from coverlab.results.text import write_csv
from coverlab_workers.storage.rows import FAILED, LATER_SCORES, SCORED, STATUS, Rows

# What differs by less is put down to rounding: this share of the value, or a far smaller one of its usual size.
ROUNDING = 1e-8
_OF_USUAL_SIZE = 1e-12
_RUN_TIME = re.compile(r"time|second|elapsed|duration|(?<![a-z])(secs?|ms|cpu|wall)(?![a-z])", re.IGNORECASE)
# Warnings are not kept with the replicates, and a library's next release may give others.
_NOT_FROM_REPLICATES = ("warned",)
_LATER_MEASURES = ("failure_rate", "rmse", "relative_bias")
_FAILURE = "its failure"
_ROWS_AT_ONCE = 50_000


@dataclass(frozen=True)
class Difference:
    """The first difference in one output of a condition, in words."""

    labels: Labels
    output: str
    text: str

    @property
    def may_be_run_time(self) -> bool:
        return self.output != _FAILURE and bool(_RUN_TIME.search(column_name(self.output)))


@dataclass
class Tally:
    """Counts of what has been compared, by the name of the output where that matters.

    Attributes
    ----------
    replicates, failures : int
        Those compared, and those of them that failed both times.
    left_out : int
        Those that had failed through a fault of the author's machine.
    numbers, rounded : dict
        The numbers that were compared, and those of them that differ by rounding alone.
    """

    replicates: int = 0
    failures: int = 0
    left_out: int = 0
    numbers: dict[str, int] = field(default_factory=dict)
    rounded: dict[str, int] = field(default_factory=dict)
    differences: dict[tuple[Labels, str], Difference] = field(default_factory=dict)

    def add(self, condition: BundledCondition, then: Batch, now: Batch) -> None:
        """Compare the replicates of `now` with the first of those of `then`."""
        count = len(now)
        compared = ~np.array(then.machine_dependent[:count], bool)
        self.replicates += int(compared.sum())
        self.left_out += int((~compared).sum())
        before, after = (_outcomes(batch)[:count] for batch in (then, now))
        if (rows := np.flatnonzero(compared & (before != after))).size:
            row = rows[0]
            self._differ(condition, _FAILURE, now.first + row, f"it {before[row]} then, and {after[row]} now")
        self.failures += int((compared & (before == after) & (now.rows[STATUS] == FAILED)).sum())
        scored = np.flatnonzero((then.rows[STATUS][:count] == SCORED) & (now.rows[STATUS] == SCORED))
        for name in sorted((then.rows.keys() | now.rows.keys()) - {STATUS}) if scored.size else ():
            old, new = (_values(batch.rows, name, scored) for batch in (then, now))
            if 1 not in (old.shape[1], new.shape[1]) and old.shape != new.shape:
                self._differ(condition, name, now.first + scored[0], f"{column_name(name)} has another shape")
            else:
                self._add_output(condition, name, now.first + scored, *np.broadcast_arrays(old, new))

    def _add_output(self, condition: BundledCondition, name: str, replicates: Any, old: Any, new: Any) -> None:
        if name in LATER_SCORES:  # the first release did not store them
            new = np.where(np.isnan(old).all(axis=1, keepdims=True), np.nan, new)
        agrees = are_close(old, new)
        is_number = ~(np.isnan(old) & np.isnan(new))
        self.numbers[name] = self.numbers.get(name, 0) + int(is_number.sum())
        self.rounded[name] = self.rounded.get(name, 0) + int((agrees & is_number & (old != new)).sum())
        if not agrees.all():
            row, column = np.argwhere(~agrees)[0]
            change = f"{column_name(name)} was {old[row, column]:.12g}, and is now {new[row, column]:.12g}"
            self._differ(condition, name, replicates[row], change)

    def _differ(self, condition: BundledCondition, output: str, replicate: int, change: str) -> None:
        labels = labels_of(condition)
        text = f"In replicate {replicate} of {condition.name}, {change}."
        self.differences.setdefault((labels, output), Difference(labels, output, text))


def are_close(old: Any, new: Any) -> Any:
    """Tell which values agree. Each column's usual size is taken from the new ones, which nobody can have edited."""
    sizes = np.sort(np.abs(np.nan_to_num(new, posinf=0, neginf=0)), axis=0)
    usual = sizes[len(sizes) // 2]
    with np.errstate(all="ignore"):
        is_near = np.abs(old - new) <= ROUNDING * np.abs(new) + _OF_USUAL_SIZE * usual
    return (old == new) | (np.isnan(old) & np.isnan(new)) | (is_near & np.isfinite(new))


def has_value(rows: Rows) -> Any:
    """Tell which replicates have something to compare. A cell with no data has only zeros and gaps."""
    count = len(rows[STATUS])
    values = [array.reshape(count, -1) for name, array in rows.items() if name != STATUS]
    table = np.hstack([np.empty((count, 0)), *values])
    is_blank = np.isnan(table).any(axis=1) & ~np.nan_to_num(table).any(axis=1)
    return (rows[STATUS] == SCORED) & ~is_blank


def table_difference(bundled: Path, table: pd.DataFrame) -> str | None:
    """Put the first difference between the bundle's results and these in words."""
    with tempfile.TemporaryFile("w+", encoding="utf-8", newline="") as written:
        options: dict[str, Any] = {"dtype": str, "keep_default_na": False, "chunksize": _ROWS_AT_ONCE}
        try:
            write_csv(_without_later_measures(table, bundled), written)
            written.seek(0)
            with pd.read_csv(bundled, **options) as before, pd.read_csv(written, **options) as after:
                pairs = itertools.zip_longest(before, after, fillvalue=pd.DataFrame())
                return next(filter(None, itertools.starmap(_rows_difference, pairs)), None)
        except ValueError as error:
            return f"{RESULTS} cannot be read: {error}"


def _without_later_measures(table: pd.DataFrame, bundled: Path) -> pd.DataFrame:
    """Results that an earlier release summed up lack some measures. They show it by having no failure rate."""
    if "measure" not in table or "failure_rate" not in set(table["measure"]):
        return table
    if "failure_rate" in set(pd.read_csv(bundled, usecols=["measure"])["measure"]):
        return table
    return table[~table["measure"].isin(_LATER_MEASURES)]


def _rows_difference(old: pd.DataFrame, new: pd.DataFrame) -> str | None:
    if len(old) != len(new):
        return f"{RESULTS} has {'more' if len(old) > len(new) else 'fewer'} rows than the bundle's replicates give."
    if odd := old.columns.symmetric_difference(new.columns).tolist():
        return f"{RESULTS} and the results here differ in their columns: {', '.join(odd)}."
    for name in old.columns.difference(_NOT_FROM_REPLICATES, sort=False) if len(old) else ():
        if name in ("source", "method"):
            old[name], new[name] = old[name].map(tidy), new[name].map(tidy)
        before, after = (pd.to_numeric(frame[name], errors="coerce").to_numpy(float) for frame in (old, new))
        agrees = (old[name].to_numpy() == new[name].to_numpy()) | (are_close(before, after) & ~np.isnan(after))
        if not agrees.all():
            row = int(np.argmin(agrees))
            was, now = (frame[name].iloc[row] or "empty" for frame in (old, new))
            return f"In row {new.index[row] + 1} of {RESULTS}, {name} is {was}, but the bundle's replicates give {now}."
    return None


def _values(rows: Rows, name: str, chosen: Any) -> Any:
    return rows[name][chosen].reshape(chosen.size, -1) if name in rows else np.full((chosen.size, 1), np.nan)


def _outcomes(batch: Batch) -> Any:
    """Say how each replicate ended. An error counts by its type, since a library may reword its messages."""
    words = {SCORED: "succeeded", FAILED: "failed"}
    outcomes = [
        f"failed with {error}" if error else words.get(status, "was not computed")
        for status, error in zip(batch.rows[STATUS].tolist(), batch.errors, strict=True)
    ]
    return np.array(outcomes, object)
