"""Series from tables that stand beside every cell, such as an index of El Niño."""

import os
from dataclasses import replace
from itertools import takewhile
from pathlib import PurePath
from typing import Annotated

import numpy as np
from pydantic import BeforeValidator, Field, JsonValue
from scipy import special

from coverlab_workers import limits
from coverlab_workers.arrays import Floats
from coverlab_workers.data.grids import Times
from coverlab_workers.errors import InputError, listed, note
from coverlab_workers.spec import Spec, Text, path_as_text
from coverlab_workers.steps.aggregate import Aggregate
from coverlab_workers.steps.base import Planning, Tile
from coverlab_workers.steps.nodes import Node, as_constant
from coverlab_workers.steps.seasons import season_numbers, seasonal_means, usual_division
from coverlab_workers.steps.variables import Seasons, Variable

# A series has a seasonal cycle if its seasons would differ so much by chance less often than this.
_SEASONAL_P_VALUE = 0.001


class OtherTimeStep(InputError):
    """A table's series does not have the time step of the data."""


class Index(Spec):
    """A term of a regression that is one series of a table. `Regression` describes its keys."""

    path: Annotated[str, BeforeValidator(path_as_text)]
    name: Text | None = None
    variable: str | None = None
    units: Text | None = None
    options: dict[str, JsonValue] | None = None
    anomaly: bool = False
    aggregate: bool = False
    lag: Annotated[int, Field(ge=-limits.HORIZON, le=limits.HORIZON)] = 0

    @property
    def term(self) -> str:
        """Its name in the results."""
        return self.name or self.variable or PurePath(self.path).name.partition(".")[0] or "index"

    def leaf(self, data: Node, planning: Planning) -> Node:
        """Read it, and give its values at the times of the data."""
        aggregations = _aggregations(data)
        source = aggregations[0].inputs[0] if aggregations and self.aggregate else data
        try:
            values = self._read(source, planning)
        except InputError as error:
            cure = " To aggregate it as the data were, give it aggregate = true."
            can_follow = isinstance(error, OtherTimeStep) and bool(aggregations) and not self.aggregate
            raise InputError(f"the index {self.term}: {error}{cure * can_follow}") from None
        for node in aggregations if self.aggregate else ():
            assert isinstance(node.step, Aggregate)
            values = node.step.apply(Tile.of_series(node.inputs[0].variable, values))[0]
        variable = Variable(self.term, self.units, self.term, data.variable.times)
        series = Node(variable, data.grid, constant=as_constant(values))
        return as_anomalies(series, data) if self.anomaly else series

    def _read(self, data: Node, planning: Planning) -> Floats:
        times = data.variable.require_times()
        lagged = replace(times, first=times.first - self.lag)
        keys = {**(self.options or {}), "path": self.path, "variables": self.variable}
        columns = planning.table(keys, replace(data, variable=replace(data.variable, times=lagged)))
        if len(columns) > 1:
            names = listed([column.variable.name for column in columns], 8)
            raise InputError(f"{os.path.basename(self.path)} has several series: {names}. Choose one with `variable`.")
        values = np.array(columns[0].constant, float)
        self._check_cover(values, times, lagged)
        return values

    def _check_cover(self, values: Floats, times: Times, lagged: Times) -> None:
        """Refuse an index that stops short of the record by more than its lag. Other missing values become gaps."""
        known = np.flatnonzero(~np.isnan(values))
        needed = f"{lagged.label(0)} to {lagged.label(-1)}" + (f", at a lag of {self.lag}" if self.lag else "")
        if not known.size:
            raise InputError(f"it does not cover the record: it has no value from {needed}. Check its dates.")
        if known[0] > max(self.lag, 0) or times.length - 1 - known[-1] > max(-self.lag, 0):
            raise InputError(
                f"it does not cover the record. It is needed from {needed}, and of that it has only "
                f"{lagged.label(known[0])} to {lagged.label(known[-1])}. Give a longer index, or cut the data with "
                f'since = "{times.label(known[0])}" and until = "{times.label(known[-1])}".'
            )
        if np.ptp(values[known]) == 0:
            raise InputError(f"it does not vary from {needed}. Leave it out.")
        if known.size < values.size:
            count = values.size - known.size
            note(f"the index {self.term} is missing for {count:,} of the {values.size:,} times, which are left out.")


def _aggregations(data: Node) -> list[Node]:
    """List the nodes of this study that aggregated the data, from the earliest."""
    own = takewhile(lambda node: node.reading is None, data.history())
    return [node for node in own if isinstance(node.step, Aggregate)][::-1]


def keeps_a_lost_cycle(series: Node, data: Node, *, in_changes: bool = False) -> bool:
    """Tell whether a series has a seasonal cycle, where the data have lost theirs.

    Its changes from time to time can show a cycle that slow swings hide, as El Niño's do in a short record.
    """
    if data.variable.removed is None and not data.lacks_annual_cycle:
        return False
    values = np.array(series.constant, float)
    if in_changes:
        values = np.diff(values, prepend=np.nan)
    return _has_cycle(values, data.variable.calendar_times(), _seasons_of(data).by)


def as_anomalies(series: Node, data: Node) -> Node:
    """Take a series' seasonal means out of it, by the seasons and the baseline of the data."""
    times = data.variable.calendar_times()
    seasons = _seasons_of(data)
    values = np.array(series.constant, float)
    means = seasonal_means(values[None], times, seasons)[0]
    overall = seasonal_means(values[None], times, Seasons(seasons.by, 0, times.length))[0]
    means = np.where(np.isnan(means), overall, means)  # the series may begin after the baseline
    anomalies = values - means[season_numbers(times, seasons.by)]
    if np.nanstd(anomalies) < 1e-9 * np.nanstd(values):
        raise InputError(f"{series.variable.name} is only a seasonal cycle, so its anomalies are zero. Leave it out.")
    return replace(series, constant=as_constant(anomalies))


def _seasons_of(data: Node) -> Seasons:
    times = data.variable.calendar_times()
    return data.variable.removed or Seasons(usual_division(times), 0, times.length)


def _has_cycle(values: Floats, times: Times, by: str) -> bool:
    """Tell whether seasons differ, by an F test that allows for a linear trend.

    A few years of days are too few to show it day by day, so months and hours are tried too.
    """
    known = np.flatnonzero(~np.isnan(values))
    if known.size < 2:
        return False
    line = np.polynomial.Polynomial.fit(known, values[known], 1)
    residuals = values[known] - line(known)
    total = (residuals**2).sum()
    if total <= 1e-18 * np.nansum(values**2):
        return False
    for division in {"day": ("day", "month"), "day-hour": ("day-hour", "month", "hour")}.get(by, (by,)):
        numbers = np.unique(season_numbers(times, division)[known], return_inverse=True)[1]
        counts = np.bincount(numbers)
        means = np.bincount(numbers, residuals) / counts
        unexplained = min(((residuals - means[numbers]) ** 2).sum() / total, 1)
        freedom = known.size - counts.size - 1
        if counts.size > 1 and freedom > 0:
            p_value = special.betainc(freedom / 2, (counts.size - 1) / 2, unexplained)
            if p_value < _SEASONAL_P_VALUE:
                return True
    return False
