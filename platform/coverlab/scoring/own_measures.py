"""The user's own measures: functions of the rows of one condition and target, with bootstrap errors."""

import math
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from coverlab.catalogue.studies import StoredScenario
from coverlab.kinds.experiment.pairs import RELATIVE_PRECISION, Difference
from coverlab.results.base import KEYS
from coverlab.results.masked import Replicates
from coverlab_workers.arrays import Bools, Ints
from coverlab_workers.errors import InputError
from coverlab_workers.experiments.scores import MEASURES, Measure, Output, Scoring

Function = Callable[[pd.DataFrame], Any]
# The error of a standard error from this many is about 5% of itself.
RESAMPLES = 200
_OUTPUTS = ("estimate", "se", "df", "lower", "upper", "p_value", "truth")
_TAKEN = (*MEASURES, RELATIVE_PRECISION, *KEYS, "time", "replicates", "failures", "warned", "verdict", "null")


def checked(measures: Any) -> dict[str, Function]:
    """Raise `InputError` unless it is a dict of functions, by names that are free."""
    if measures is None:
        return {}
    if not isinstance(measures, Mapping):
        raise InputError('measures must be a dict of functions by name, as in {"median": my_median}.')
    for name, function in measures.items():
        if not isinstance(name, str) or not name.strip() or not callable(function):
            raise InputError(f"measures: {name!r:.60} must be a name, with a function of the rows for its value.")
        if name in _TAKEN or name.endswith(("_mcse", "_replicates", "_holds")):
            raise InputError(f"measures: coverlab has its own use for the name {name!r}. Choose another.")
    return dict(measures)


class _NotApplicable(Exception):
    """A measure has asked for a column that this target lacks."""


@dataclass(frozen=True)
class ConditionRows:
    """All the replicates of one condition, in memory. `targets` are those of the whole study."""

    scenario: StoredScenario
    replicates: Replicates
    targets: Collection[str]

    @cached_property
    def outputs(self) -> dict[str, Output]:
        rows = self.replicates.read(0, self.replicates.replicates) if self.replicates.arrays else {}
        return Scoring.of(self.scenario.definition).outputs(rows)

    def frame(self, target: str, level: float, kept: Ints) -> pd.DataFrame:
        """Give the rows that a measure gets. A column that would be empty is left out."""
        output = self.outputs[target]
        column = self.scenario.definition["levels"].index(level)
        values = {name: getattr(output, name)[kept] for name in _OUTPUTS}
        values |= {name: values[name][:, column] for name in ("lower", "upper")}
        labels = {"source": self.scenario.source, "method": self.scenario.method, "target": target, "level": level}
        standard = {"replicate", *labels, *values}
        for name, other in self.outputs.items():
            values[f"target_{name}" if name in standard else name] = other.estimate[kept]
        labels |= {name: value for name, value in self.scenario.factors.items() if name not in standard | values.keys()}
        constants = {name: _constant(value, kept.size) for name, value in labels.items()}
        filled = {name: numbers for name, numbers in values.items() if not np.isnan(numbers).all()}
        return pd.DataFrame({"replicate": kept, **filled, **constants}, copy=False)

    def call(self, name: str, function: Function, rows: pd.DataFrame, where: str = "") -> float:
        """Raises `_NotApplicable` if it fails for lack of a column that other conditions or targets may have."""
        columns = set(rows.columns)
        place = f"{self.scenario.method} on {self.scenario.source}, target {rows['target'].iloc[0]!r}{where}"
        try:
            value = function(rows)
        except Exception as error:
            lacking = [column for column in (*_OUTPUTS, *self.targets) if column not in columns]
            if isinstance(error, AttributeError | KeyError | NameError) and any(repr(x) in str(error) for x in lacking):
                raise _NotApplicable(f"{type(error).__name__}: {error}") from error
            raise InputError(f"the measure {name!r} failed for {place}. {type(error).__name__}: {error}") from error
        value = np.asarray(value).item() if getattr(value, "size", 0) == 1 else value
        if not isinstance(value, Real):
            raise InputError(
                f"the measure {name!r} must return a number, but gave a {type(value).__name__} for {place}."
            )
        return float(value)


class OwnMeasures:
    """Computes the user's measures wherever they apply.

    Attributes
    ----------
    unapplied : dict
        For each measure that has given no number yet, why not.
    """

    def __init__(self, functions: dict[str, Function], seed: int) -> None:
        self._functions = functions
        self._seed = seed
        self._leveled: set[str] = set()
        self.unapplied = dict.fromkeys(functions, "it is NaN everywhere")

    def __bool__(self) -> bool:
        return bool(self._functions)

    def of(self, condition: ConditionRows) -> Iterator[Measure]:
        """Give each measure for each target and level."""
        for target, output in condition.outputs.items():
            for name in self._functions:
                yield from self._at_each_level(name, target, output.is_given, [condition])

    def differences(self, first: ConditionRows, second: ConditionRows) -> Iterator[Difference]:
        """Give the first method less the second, on the replicates and the resamples that they share."""
        for target in first.outputs.keys() & second.outputs.keys():
            masks = [condition.outputs[target].is_given for condition in (first, second)]
            count = min(map(len, masks))
            for name in self._functions:
                rows = self._at_each_level(name, target, masks[0][:count] & masks[1][:count], [first, second])
                yield from (Difference(*row[:6]) for row in self.without_idle_levels(list(rows)))

    def without_idle_levels(self, rows: list[Measure]) -> list[Measure]:
        """Give a measure once, with no level, unless it has differed by level anywhere."""
        plain = [row if row.measure in self._leveled else row._replace(level=None) for row in rows]
        return list({row[:3]: row for row in plain}.values())

    def _at_each_level(self, name: str, target: str, is_kept: Bools, conditions: list[ConditionRows]) -> list[Measure]:
        """Give a measure of one condition, or the difference between two."""
        kept = np.flatnonzero(is_kept)
        rows: list[Measure] = []
        for level in conditions[0].scenario.definition["levels"] if kept.size else ():
            frames = [condition.frame(target, level, kept) for condition in conditions]
            try:
                value = self._statistic(name, conditions, frames, np.arange(kept.size))
            except _NotApplicable as lack:
                if name in self.unapplied:
                    self.unapplied[name] = f"no target has all the columns that it uses. {lack}"
                return []
            if rows and value == rows[0].estimate and name not in self._leveled:
                rows.append(rows[0]._replace(level=level))
            elif math.isfinite(value):
                self._leveled |= {name} if rows else set()
                rows.append(Measure(target, name, level, value, self._error(name, conditions, frames), kept.size))
                self.unapplied.pop(name, None)
        return rows

    def _error(self, name: str, conditions: list[ConditionRows], frames: list[pd.DataFrame]) -> float:
        """Give the bootstrap standard error. It is NaN if a resample has no finite value."""
        count = len(frames[0])
        rng = np.random.default_rng(self._seed)
        values = [
            self._statistic(name, conditions, frames, rng.integers(count, size=count), ", on a bootstrap resample")
            for _ in range(RESAMPLES if count > 1 else 0)
        ]
        return float(np.std(values, ddof=1)) if values and np.isfinite(values).all() else math.nan

    def _statistic(
        self, name: str, conditions: list[ConditionRows], frames: list[pd.DataFrame], chosen: Ints, where: str = ""
    ) -> float:
        """Each call gets rows of its own, which it may change."""
        values = []
        for condition, frame in zip(conditions, frames, strict=True):
            rows = frame.take(chosen)
            rows.index = pd.RangeIndex(chosen.size)
            values.append(condition.call(name, self._functions[name], rows, where))
        return values[0] - sum(values[1:])


def _constant(value: Any, count: int) -> Any:
    """Give a column with one value, which is cheap to resample."""
    if isinstance(value, int | float):
        return np.full(count, value)
    category = tuple(value) if isinstance(value, list) else str(value)
    return pd.Categorical.from_codes(np.zeros(count, np.int8), pd.Index([category], tupleize_cols=False))
