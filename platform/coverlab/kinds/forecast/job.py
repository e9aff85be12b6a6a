"""Recording forecasts. They have no scores to sum up, so each block brings its own rows."""

from typing import Any

import numpy as np

from coverlab.catalogue.result_rows import Update
from coverlab.kinds.forecast.tables import forecast
from coverlab.scheduling.job import Job
from coverlab.studies.base import Scenario
from coverlab_workers.engine.blocks import BlockResult
from coverlab_workers.storage.rows import DETAIL, SCORED, STATUS


class ForecastJob(Job):
    def receive(self, scenario: Scenario, result: BlockResult) -> list[Update]:
        """Replicate r is series r."""
        panel, rows, coordinates = scenario.panel, result.rows, scenario.condition.coordinates()
        assert panel is not None
        scored = np.flatnonzero(rows[STATUS] == SCORED)
        span = result.summed
        found = []
        if not scored.size:
            return [Update(forecast, [], span)]
        point, lower, upper = (_with_nulls(rows[name][scored]) for name in ("point", "lower", "upper"))
        chance = _with_nulls(rows["probability"][scored] if "probability" in rows else np.nan * rows["point"][scored])
        times: dict[int, list[str]] = {}
        for i, row in enumerate(scored.tolist()):
            position = span[row]
            last = int(panel.firsts[position] + panel.offsets[position + 1] - panel.offsets[position] - 1)
            if last not in times:
                times[last] = panel.axis.labels(last + np.array(coordinates["horizon"]))
            filled = int(rows[DETAIL + "filled"][row]) if panel.field else 0
            series = {"position": position, **panel.describe(position), "filled": filled}
            for h, horizon in enumerate(coordinates["horizon"]):
                step = {"horizon": horizon, "time": times[last][h], "point": point[i][h], "probability": chance[i][h]}
                for j, level in enumerate(coordinates["level"]):
                    found.append({**series, **step, "level": level, "lower": lower[i][h][j], "upper": upper[i][h][j]})
        return [Update(forecast, found, span)]


def _with_nulls(values: Any) -> Any:
    """Nested lists, with None for what is not finite."""
    return np.where(np.isfinite(values), values, np.array(None)).tolist()
