"""Recording the scores of intervals and regions, and stopping once the coverage is precise enough."""

import math
from typing import Any

import numpy as np
import sqlalchemy as sa

from coverlab.catalogue import studies, tables
from coverlab.catalogue.result_rows import Update
from coverlab.kinds.coverage.searches import CoverageSearches
from coverlab.kinds.coverage.tables import episode_result, interval_result, region_result
from coverlab.scheduling.job import Ending, by_name
from coverlab.studies.base import Scenario
from coverlab_workers.engine.summaries import Totals
from coverlab_workers.storage.rows import LATER_SCORES

# With fewer replicates, the standard deviation of so skewed a share is itself too uncertain.
MIN_REPLICATES = 200


def scored_rows(scenario: Scenario, totals: Totals) -> list[Update]:
    scores, request = scenario.design.scores, scenario.condition.definition()
    counts, means, errors = scenario.design.estimates(totals)
    main = Update(region_result if "area" in scores else interval_result, [])
    episodes = Update(episode_result, [])
    for h, j in np.ndindex(counts.shape[:-1]):
        count = dict(zip(scores, counts[h, j].tolist(), strict=True))
        found: dict[str, Any] = {"horizon": request["horizons"][h], "level": request["levels"][j]}
        found |= by_name(scores, means[h, j]) | by_name([f"{name}_mcse" for name in scores], errors[h, j])
        found["replicates"] = count["coverage"] or count.get("brier", 0)
        for name in LATER_SCORES:
            if count.get(name) != found["replicates"]:  # a mean of only some would not be of the same draws
                found[name] = found[f"{name}_mcse"] = None
        found["rmse"], found["rmse_mcse"] = _root(found["mse"], found["mse_mcse"])
        main.rows.append(_row(main.table, found))
        if "threshold" in request:
            found |= _episode_counts(count, found) | {"threshold": request["threshold"]}
            episodes.rows.append(_row(episode_result, found))
    return [main, episodes] if episodes.rows else [main]


def _row(table: sa.Table, found: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in found.items() if name in table.c}


def _root(mean: float | None, error: float | None) -> tuple[float | None, float | None]:
    """The standard error is by the delta method."""
    if not mean:
        return mean, error
    return math.sqrt(mean), error and error / 2 / math.sqrt(mean)


def _episode_counts(count: dict[str, int], found: dict[str, Any]) -> dict[str, int | None]:
    if count["brier"] and not count["coverage"]:  # without limits there are no alarms
        episodes = round(count["episode"] * found["episode"])
        return {"episodes": episodes, "calm": count["episode"] - episodes, "hits": None, "false_alarms": None}
    counts: dict[str, int | None] = {}
    for cases, alarms, rate in (("episodes", "hits", "hit_rate"), ("calm", "false_alarms", "false_alarm_rate")):
        counts |= {cases: count[rate], alarms: round(count[rate] * (found[rate] or 0))}
    return counts


def replicates_needed(scenario: Scenario, totals: Totals, target: float) -> float:
    """How many replicates would give the coverage that standard error at every horizon and level."""
    coverage = scenario.design.scores.index("coverage")
    counts, _, errors = (each[..., coverage] for each in scenario.design.estimates(totals))
    if (scored := int(counts.min())) < 2:
        return math.inf
    definition = scenario.condition.definition()
    levels = np.array(definition["levels"])
    # With few futures, misses may not have shown yet. So the variance is at least that of sampling the futures.
    variance = np.maximum(np.square(errors) * counts, levels * (1 - levels) / definition["source"]["futures"])
    return max(MIN_REPLICATES, float(variance.max()) / target**2) * totals.draws / scored


def cap_reached(count: int, target: float) -> str:
    which = f"{count:,} conditions" if count > 1 else "a condition"
    return f"{which} reached the cap before a standard error of {target:g}. Raise `replicates`."


class CoverageJob(CoverageSearches):
    def summarise(self, scenario: Scenario, totals: Totals, latest: Totals | None) -> list[Update]:
        return scored_rows(scenario, totals)

    def needed(self, scenario: Scenario, totals: Totals) -> float:
        return replicates_needed(scenario, totals, self.specification["target_mcse"])

    def finish(self, connection: sa.Connection) -> Ending:
        ending = super().finish(connection)
        target = self.run_options.target_mcse
        if not target or ending.state != studies.DONE:
            return ending
        count = sum(self._imprecise(connection, table, target) for table in (interval_result, region_result))
        return Ending(studies.DONE, cap_reached(count, target)) if count else ending

    def _imprecise(self, connection: sa.Connection, table: sa.Table, target: float) -> int:
        """A method that gives no limits has no coverage to be precise about."""
        above = table.c.coverage.is_not(None) & (sa.func.coalesce(table.c.coverage_mcse, 1.0) > target)
        counted = sa.select(sa.func.count(tables.scenario.c.id.distinct())).join(table)
        return connection.scalar(counted.where(tables.scenario.c.study == self.name, above)) or 0
