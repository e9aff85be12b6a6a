"""Recording a backtest's scores, over all series and for each."""

from coverlab.catalogue.result_rows import Update
from coverlab.kinds.backtest.tables import series_result
from coverlab.kinds.coverage.job import scored_rows
from coverlab.kinds.coverage.tables import SCORES
from coverlab.scheduling.job import Job, by_name
from coverlab.studies.base import Scenario
from coverlab_workers.engine.summaries import Totals


class BacktestJob(Job):
    def summarise(self, scenario: Scenario, totals: Totals, latest: Totals | None) -> list[Update]:
        if not (scenario.panel and totals.by_series and totals.outcomes):
            raise AssertionError("a backtest is summed up by series")
        changed = ((latest and latest.by_series) or totals.by_series).groups
        positions = changed[~scenario.panel.empty[changed]]
        sums, outcomes = totals.by_series.select(positions), totals.outcomes.select(positions).counts.tolist()
        means = sums.means()
        rows = [
            {
                "position": position,
                **scenario.panel.describe(position),
                "level": level,
                "replicates": outcomes[i][0],
                "failures": outcomes[i][1],
                "observations": int(sums.counts[i, j, scenario.design.counted].max()),
                **{name: x for name, x in by_name(scenario.design.scores, means[i, j]).items() if name in SCORES},
            }
            for i, position in enumerate(positions.tolist())
            for j, level in enumerate(scenario.condition.coordinates()["level"])
        ]
        return [*scored_rows(scenario, totals), Update(series_result, rows, positions.tolist())]
