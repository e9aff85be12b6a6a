"""Forecasts in the one form that all layouts are brought to."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from coverlab.readers.forecasts import names, times
from coverlab_workers.arrays import Bools, Floats, Ints
from coverlab_workers.errors import listed, note


class Interval(NamedTuple):
    """`lower` and `upper` are rows of the quantiles. A one-sided interval lacks one of them."""

    level: float
    lower: int | None
    upper: int | None

    @property
    def side(self) -> str:
        return "upper" if self.lower is None else "lower" if self.upper is None else "both"


@dataclass(frozen=True, eq=False)
class Forecasts:
    """`keys` has a row for each forecast. Its columns are categorical, and include `model`.

    `quantiles` has a row for each of the `probabilities`, and a column for each forecast, with NaN for one that it
    lacks. `samples` are likewise, in order, if the quantiles were taken from samples. `series` are the columns that
    tell apart what is forecast. `origin`, `time` and `horizon` are names of columns too, where there are such.
    """

    keys: pd.DataFrame
    probabilities: Floats
    quantiles: Floats
    observed: Floats
    point: Floats
    series: tuple[str, ...]
    origin: str | None
    time: str | None
    horizon: str | None
    samples: Floats | None = None

    def __len__(self) -> int:
        return len(self.keys)

    def take(self, which: Bools | Ints) -> "Forecasts":
        arrays = {name: getattr(self, name) for name in ("quantiles", "observed", "point", "samples")}
        kept = {name: values[..., which] for name, values in arrays.items() if values is not None}
        return replace(self, keys=self.keys.iloc[which].reset_index(drop=True), **kept)

    def only(self, interval: Interval) -> "Forecasts":
        """Those that have that interval, with its limits alone."""
        rows = [row for row in interval[1:] if row is not None]
        found = replace(self, probabilities=self.probabilities[rows], quantiles=self.quantiles[rows], samples=None)
        return found.take(np.flatnonzero(~np.isnan(found.quantiles).any(axis=0)))

    def with_keys(self, **columns: Any) -> "Forecasts":
        return replace(self, keys=self.keys.assign(**columns))

    @cached_property
    def intervals(self) -> list[Interval]:
        """Quantiles pair up about the median, and one without a partner is a one-sided limit."""
        rows = {round(float(p), 9): row for row, p in enumerate(self.probabilities)}
        found = []
        for p, row in rows.items():
            other = rows.get(round(1 - p, 9))
            if other is not None and p < 0.5:
                found.append(Interval(round(1 - 2 * p, 9), row, other))
            # One model may have a lone limit where another has both.
            if p != 0.5 and (
                other is None or np.mean(np.isnan(self.quantiles[other]) > np.isnan(self.quantiles[row])) > 0.1
            ):
                found.append(Interval(round(1 - p, 9), row, None) if p < 0.5 else Interval(p, None, row))
        return sorted(found, key=lambda each: (each.side != "both", each.level))

    @cached_property
    def clock(self) -> times.Clock:
        return times.clock(self.keys, self.origin, self.time, self.horizon)

    def groups(self, columns: Sequence[str]) -> tuple[Ints, pd.DataFrame]:
        """Each forecast's group, and the groups' values in their natural order."""
        codes, count = group_codes([self.keys[name] for name in columns], len(self))
        return codes, self.keys[list(columns)].iloc[representatives(codes, count)].reset_index(drop=True)

    def name(self, which: Bools | Ints, most: int = 3) -> str:
        """Some of these forecasts, for a message."""
        columns = ["model", *self.series, *filter(None, [self.origin, self.time or self.horizon])]
        rows = self.keys[list(dict.fromkeys(columns))].iloc[which]
        some = [
            ", ".join(f"{key} {x}" for key, x in row.items() if pd.notna(x)) for _, row in rows.head(most).iterrows()
        ]
        return listed([f"({each.replace(' 00:00:00', '')})" for each in some] + [""] * (len(rows) - most), most)

    def note_lost(self, unscored: Bools, lacking: str) -> None:
        """Name each model and target that has no forecasts but these, and say what they lack."""
        for kind, name in (("models", "model"), ("targets", names.find(names.TARGET, self.series))):
            if name and (
                lost := set(self.keys[name][unscored].dropna().unique()) - set(self.keys[name][~unscored].unique())
            ):
                note(f"these {kind} have no {lacking}, and are not scored: {', '.join(map(repr, sorted(lost)))}.")


def how_many(which: Bools | Ints, one: str, several: str) -> str:
    """Such as "1 forecast has", or "2 forecasts have"."""
    count = int(which.sum()) if which.dtype == bool else which.size
    return f"1 forecast {one}" if count == 1 else f"{count:,} forecasts {several}"


def limits(quantiles: Floats, interval: Interval) -> tuple[Any, Any]:
    lower = -np.inf if interval.lower is None else quantiles[interval.lower]
    return lower, np.inf if interval.upper is None else quantiles[interval.upper]


def group_codes(columns: Sequence[pd.Series], size: int) -> tuple[Ints, int]:
    """Numbers from 0 for the combinations that these categorical columns have, in their order; and how many."""
    codes, count = np.zeros(size, np.int64), 1
    for column in columns:
        if count * (width := len(column.cat.categories) + 1) > 2**62:
            codes, count = _compact(codes, count)
        codes *= width
        codes += column.array.codes
        codes += 1
        count *= width
    return _compact(codes, count)


def _compact(codes: Ints, count: int) -> tuple[Ints, int]:
    if count > 8 * codes.size + 1000:
        codes, distinct = pd.factorize(codes, sort=True)
        return codes, distinct.size
    used = np.zeros(count, bool)
    used[codes] = True
    return (used.cumsum() - 1)[codes], int(used.sum())


def representatives(codes: Ints, count: int) -> Ints:
    """The last position of each code."""
    positions = np.zeros(count, np.int64)
    positions[codes] = np.arange(codes.size)
    return positions


def count_distinct(codes: Ints) -> int:
    return int(np.count_nonzero(np.bincount(codes)) if codes.max() < 4 * codes.size else pd.unique(codes).size)
