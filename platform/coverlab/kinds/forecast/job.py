"""Recording forecasts. They have no scores to sum up, so each block brings its own rows."""

import numpy as np

from coverlab.catalogue.studies import Update
from coverlab.kinds.forecast.tables import forecast
from coverlab.scheduling.job import Job, by_name
from coverlab.studies.base import Scenario
from coverlab_workers.engine.tasks import BlockResult
from coverlab_workers.storage.rows import DETAIL, SCORED, STATUS


class ForecastJob(Job):
    def receive(self, scenario: Scenario, result: BlockResult) -> list[Update]:
        """Replicate r is series r."""
        panel, rows, coordinates = scenario.panel, result.rows, scenario.condition.coordinates()
        assert panel is not None
        found = []
        times: dict[int, list[str]] = {}
        for row in np.flatnonzero(rows[STATUS] == SCORED).tolist():
            position = result.start + row
            last = int(panel.firsts[position] + panel.offsets[position + 1] - panel.offsets[position] - 1)
            if last not in times:
                times[last] = panel.axis.labels(last + np.array(coordinates["horizon"]))
            filled = int(rows[DETAIL + "filled"][row]) if panel.field else 0
            series = {"position": position, **panel.describe(position), "filled": filled}
            limits = np.stack([rows["lower"][row], rows["upper"][row]], axis=-1)
            point = rows["point"][row]
            centres = np.column_stack([point, rows["probability"][row] if "probability" in rows else np.nan * point])
            for h, horizon in enumerate(coordinates["horizon"]):
                step = {"horizon": horizon, "time": times[last][h], **by_name(("point", "probability"), centres[h])}
                for j, level in enumerate(coordinates["level"]):
                    found.append({**series, **step, "level": level, **by_name(("lower", "upper"), limits[h, j])})
        return [Update(forecast, found, range(result.start, result.recorded.stop))]
