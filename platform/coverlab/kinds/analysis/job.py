"""Recording an analysis's measures, and deciding over each whole map which estimates are significant."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
import sqlalchemy as sa

from coverlab.catalogue import ledger, studies
from coverlab.catalogue.result_rows import Update
from coverlab.catalogue.studies import StoredScenario
from coverlab.kinds.analysis import tables
from coverlab.scheduling.job import Ending, Job
from coverlab.studies.base import Scenario
from coverlab_workers.arrays import Floats
from coverlab_workers.engine.blocks import BlockResult
from coverlab_workers.engine.summaries import Totals
from coverlab_workers.experiments.outputs import target_of
from coverlab_workers.kinds.analysis import CellCondition
from coverlab_workers.steps.fitting import threshold
from coverlab_workers.steps.trend import MEASURES
from coverlab_workers.storage.cell_results import COUNT, VALUE
from coverlab_workers.storage.rows import STATUS


@dataclass(frozen=True)
class _NamedNumbers:
    """The rows of a block's numbers. They are made as they are written, since all at once could take 100 MB.

    The view lists the numbers of a cell `in_order`, or else by name.
    """

    span: range
    numbers: dict[str, Floats]
    in_order: bool

    def __iter__(self) -> Iterator[tuple[int, str, int, float]]:
        places = {name: place * self.in_order for place, name in enumerate(self.numbers)}
        names = sorted(places)  # the order of the table's key
        for position, values in zip(self.span, np.array([self.numbers[name] for name in names]).T, strict=False):
            for name, value in zip(names, values.tolist(), strict=True):
                if not math.isnan(value):
                    yield position, name, places[name], value


class AnalysisJob(Job):
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        # By cell and effect, for the scenarios that are not finished, whose blocks this job is given.
        self._p_values: defaultdict[str, list[Floats]] = defaultdict(list)

    def receive(self, scenario: Scenario, result: BlockResult) -> list[Update]:
        condition = cast(CellCondition, scenario.condition)
        if not scenario.method_params["final"]:
            return []
        rows, variable = result.rows, condition.node.variable
        span = result.summed
        numbers = {
            target_of(name): x
            for name, x in rows.items()
            if name not in (VALUE, COUNT, STATUS) and not np.isnan(x).all()
        }
        form = Update(tables.form, [(span.start, int((rows[COUNT] > 0).any()), int(bool(numbers)))], span)
        # Only the study's first scenario has `source_params`.
        lists_cells = scenario.source_params and (not variable.times or condition.has_user_code)
        cells = Update(tables.cell, _cells(condition, span) if lists_cells else [], span)
        effects = condition.node.effects
        if effects:
            columns = [variable.labels.index(effect.p_value) for effect in effects]
            self._p_values[condition.key].append(rows[VALUE][:, columns])
        if variable.labels == MEASURES and effects:
            known = np.flatnonzero(rows[COUNT] > 0)
            trends = list(zip((span.start + known).tolist(), *rows[VALUE][known].T.tolist(), strict=True))
            return [form, cells, Update(tables.trend, trends, span), Update(tables.threshold, [])]
        if not variable.times:
            numbers = dict(zip(map(str, variable.labels), rows[VALUE].T, strict=True))
        undecided = Update(tables.effect, [(effect.significant, effect.p_value, None) for effect in effects])
        return [
            form,
            cells,
            Update(tables.value, _NamedNumbers(span, numbers, in_order=not variable.times), span),
            undecided,
        ]

    def summarise(self, scenario: Scenario, totals: Totals, latest: Totals | None) -> list[Update]:
        condition = cast(CellCondition, scenario.condition)
        if condition.key not in self._p_values or totals.draws < scenario.replicates:
            return []
        p_values = np.concatenate(self._p_values.pop(condition.key))
        thresholds = {
            effect: threshold(column, effect.level)
            for effect, column in zip(condition.node.effects, p_values.T, strict=True)
        }
        if condition.node.variable.labels == MEASURES:
            return [Update(tables.threshold, [tuple(thresholds.values())])]
        rows = [(effect.significant, effect.p_value, largest) for effect, largest in thresholds.items()]
        return [Update(tables.effect, rows)]

    def finish(self, connection: sa.Connection) -> Ending:
        final = [row for row in studies.scenarios_of(connection, self.name) if row.method_params["final"]]
        empty = []
        for scenario in final:
            has_series, has_numbers = _forms(connection, scenario)
            if has_series and has_numbers:
                message = f"the last step gave series for some cells of {scenario.source}, and dicts for others."
                return Ending(studies.FAILED, message)
            if has_series == has_numbers == 0:
                empty.append(scenario)
        for scenario in empty:
            if ledger.count_failures(connection, scenario.condition, scenario.replicates):
                first = ledger.first_failure(connection, scenario.condition)
                message = f"every cell of {scenario.source} that has data failed. {first.error}: {first.message}"
                return Ending(studies.FAILED, message)
        if not empty:
            return Ending(studies.DONE)
        sources = ", ".join(scenario.source for scenario in empty)
        message = f"no cell has a result for {sources}. Check the data, `box`, `mask` and `complete`."
        return Ending(studies.DONE if len(empty) < len(final) else studies.FAILED, message)


def _forms(connection: sa.Connection, scenario: StoredScenario) -> Sequence[int | None]:
    """Say whether any cell has a series, and whether any has numbers. An older catalogue may not know."""
    form = tables.form.c
    flags = sa.select(sa.func.max(form.has_series), sa.func.max(form.has_numbers))
    return connection.execute(flags.where(form.scenario == scenario.id)).one()


def _cells(condition: CellCondition, span: range) -> list[tuple[Any, ...]]:
    cells = condition.node.geometry.cells.take(np.array(span))
    lats, lons = (np.where(np.isnan(x), None, x).tolist() for x in (cells.latitudes, cells.longitudes))  # type: ignore[call-overload]
    return list(zip(span, cells.names(), lats, lons, strict=True))
