"""Recording an analysis's measures, and deciding over each whole map which trends are significant."""

import math
from collections import defaultdict
from typing import Any, cast

import numpy as np
import sqlalchemy as sa

from coverlab.catalogue import ledger, studies
from coverlab.catalogue.studies import Update
from coverlab.kinds.analysis import tables
from coverlab.scheduling.job import FinalState, Job
from coverlab.studies.base import Scenario
from coverlab_workers.engine.summaries import Totals
from coverlab_workers.engine.tasks import BlockResult
from coverlab_workers.experiments.outputs import target_of
from coverlab_workers.kinds.analysis import CellCondition
from coverlab_workers.steps.trend import MEASURES, threshold
from coverlab_workers.storage.cell_results import COUNT, VALUE
from coverlab_workers.storage.rows import STATUS


class AnalysisJob(Job):
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._p_values: defaultdict[str, list[Any]] = defaultdict(list)
        # By variable and key: whether it has had rows of values, and named numbers.
        self._forms: defaultdict[tuple[str, str], set[str]] = defaultdict(set)

    def receive(self, scenario: Scenario, result: BlockResult) -> list[Update]:
        condition = cast(CellCondition, scenario.condition)
        if not scenario.method_params["final"]:
            return []
        rows, variable = result.rows, condition.node.variable
        span = range(result.start, result.start + len(rows[STATUS]))
        numbers = {
            target_of(name): x
            for name, x in rows.items()
            if name not in (VALUE, COUNT, STATUS) and not np.isnan(x).all()
        }
        self._forms[scenario.source, condition.key] |= {"series"} if (rows[COUNT] > 0).any() else set()
        self._forms[scenario.source, condition.key] |= {"numbers"} if numbers else set()
        # Only the study's first scenario has `source_params`.
        lists_cells = scenario.source_params and (not variable.times or condition.has_user_code)
        cells = Update(tables.cell, _cells(condition, span) if lists_cells else [], span)
        if variable.labels == MEASURES:
            known = np.flatnonzero(rows[COUNT] > 0)
            self._p_values[condition.key].append(rows[VALUE][known, -1])
            found = list(zip((span.start + known).tolist(), *rows[VALUE][known].T.tolist(), strict=True))
            return [cells, Update(tables.trend, found, span), Update(tables.threshold, [])]
        if not variable.times:
            numbers = dict(zip(map(str, variable.labels), rows[VALUE].T, strict=True))
        found = [
            (position, name, 0 if variable.times else place, x)
            for place, (name, values) in enumerate(numbers.items())
            for position, x in zip(span, values.tolist(), strict=True)
            if not math.isnan(x)
        ]
        return [cells, Update(tables.value, sorted(found), span)]

    def summarise(self, scenario: Scenario, totals: Totals, latest: Totals | None) -> list[Update]:
        condition = cast(CellCondition, scenario.condition)
        if condition.node.variable.labels != MEASURES or totals.draws < scenario.replicates:
            return []
        level = condition.node.effects[0].level
        return [Update(tables.threshold, [(threshold(np.concatenate(self._p_values.pop(condition.key)), level),)])]

    def finish(self, connection: sa.Connection) -> FinalState:
        for source, _ in (key for key, forms in self._forms.items() if len(forms) > 1):
            return studies.FAILED, f"the last step gave series for some cells of {source}, and dicts for others."
        empty = {source: key for (source, key), forms in self._forms.items() if not forms}
        for source, key in empty.items():
            if ledger.count_failures(connection, key, 2**31 - 1):
                first = ledger.first_failure(connection, key)
                return studies.FAILED, f"every cell of {source} that has data failed. {first.error}: {first.message}"
        message = f"no cell has a result for {', '.join(empty)}. Check the data, `box`, `mask` and `complete`."
        has_any = len(empty) < sum(each.method_params["final"] for each in studies.scenarios_of(connection, self.name))
        return studies.DONE if has_any else studies.FAILED, message if empty else None


def _cells(condition: CellCondition, span: range) -> list[tuple[Any, ...]]:
    cells = condition.node.geometry.cells.take(np.array(span))
    lats, lons = (np.where(np.isnan(x), None, x).tolist() for x in (cells.latitudes, cells.longitudes))  # type: ignore[call-overload]
    return list(zip(span, cells.names(), lats, lons, strict=True))
