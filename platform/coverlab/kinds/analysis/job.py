"""Recording an analysis's measures, and deciding over each whole map which trends are significant."""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, cast

import numpy as np
import sqlalchemy as sa

from coverlab.catalogue import ledger, studies
from coverlab.catalogue.result_rows import Update
from coverlab.catalogue.studies import StoredScenario
from coverlab.kinds.analysis import tables
from coverlab.scheduling.job import Ending, Job
from coverlab.studies.base import Scenario
from coverlab_workers.engine.blocks import BlockResult
from coverlab_workers.engine.summaries import Totals
from coverlab_workers.experiments.outputs import target_of
from coverlab_workers.kinds.analysis import CellCondition
from coverlab_workers.steps.trend import MEASURES, threshold
from coverlab_workers.storage.cell_results import COUNT, VALUE
from coverlab_workers.storage.rows import STATUS


class AnalysisJob(Job):
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        # Of the scenarios that are not finished, whose blocks this job is given.
        self._p_values: defaultdict[str, list[Any]] = defaultdict(list)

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
        if variable.labels == MEASURES:
            known = np.flatnonzero(rows[COUNT] > 0)
            self._p_values[condition.key].append(rows[VALUE][known, -1])
            found = list(zip((span.start + known).tolist(), *rows[VALUE][known].T.tolist(), strict=True))
            return [form, cells, Update(tables.trend, found, span), Update(tables.threshold, [])]
        if not variable.times:
            numbers = dict(zip(map(str, variable.labels), rows[VALUE].T, strict=True))
        found = [
            (position, name, 0 if variable.times else place, x)
            for place, (name, values) in enumerate(numbers.items())
            for position, x in zip(span, values.tolist(), strict=True)
            if not math.isnan(x)
        ]
        return [form, cells, Update(tables.value, sorted(found), span)]

    def summarise(self, scenario: Scenario, totals: Totals, latest: Totals | None) -> list[Update]:
        condition = cast(CellCondition, scenario.condition)
        if condition.node.variable.labels != MEASURES or totals.draws < scenario.replicates:
            return []
        level = condition.node.effects[0].level
        return [Update(tables.threshold, [(threshold(np.concatenate(self._p_values.pop(condition.key)), level),)])]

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
