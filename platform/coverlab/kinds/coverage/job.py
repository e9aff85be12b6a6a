"""Recording the scores of intervals, and stopping once the coverage is precise enough."""

import math

import numpy as np
import sqlalchemy as sa

from coverlab.catalogue import studies, tables
from coverlab.catalogue.studies import Update
from coverlab.kinds.coverage.tables import episode_result, interval_result
from coverlab.scheduling.job import FinalState, Job, by_name
from coverlab.studies.base import Scenario
from coverlab_workers.engine.summaries import Totals
from coverlab_workers.kinds.scoring import EPISODE_SCORES

# With fewer replicates, the standard deviation of so skewed a share is itself too uncertain.
_MIN_REPLICATES = 200


def interval_scores(scenario: Scenario, totals: Totals) -> list[Update]:
    scores, request = scenario.design.scores, scenario.condition.definition()
    counts, means, errors = scenario.design.estimates(totals)
    results, episodes = Update(interval_result, []), Update(episode_result, [])
    for h, j in np.ndindex(counts.shape[:-1]):
        count = dict(zip(scores, counts[h, j].tolist(), strict=True))
        found = by_name(scores, means[h, j]) | by_name([f"{name}_mcse" for name in scores], errors[h, j])
        in_episodes = {name: found.pop(name) for name in list(found) if name.removesuffix("_mcse") in EPISODE_SCORES}
        row = {"horizon": request["horizons"][h], "level": request["levels"][j]}
        results.rows.append(row | found | {"replicates": count["coverage"]})
        if in_episodes:
            for cases, alarms, rate in (("episodes", "hits", "hit_rate"), ("calm", "false_alarms", "false_alarm_rate")):
                row |= {cases: count[rate], alarms: round(count[rate] * (in_episodes[rate] or 0))}
            episodes.rows.append(row | in_episodes | {"threshold": request["threshold"]})
    return [results, episodes] if episodes.rows else [results]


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
    return max(_MIN_REPLICATES, float(variance.max()) / target**2) * totals.draws / scored


class CoverageJob(Job):
    def summarise(self, scenario: Scenario, totals: Totals, latest: Totals | None) -> list[Update]:
        return interval_scores(scenario, totals)

    def needed(self, scenario: Scenario, totals: Totals) -> float:
        return replicates_needed(scenario, totals, self.specification["target_mcse"])

    def finish(self, connection: sa.Connection) -> FinalState:
        state, target = super().finish(connection), self.run_options.target_mcse
        if target and state[0] == studies.DONE:
            imprecise = sa.select(sa.func.count(tables.scenario.c.id.distinct())).join(interval_result)
            above = sa.func.coalesce(interval_result.c.coverage_mcse, 1.0) > target
            if count := connection.scalar(imprecise.where(tables.scenario.c.study == self.name, above)):
                which = f"{count:,} conditions" if count > 1 else "a condition"
                message = f"{which} reached the cap before a standard error of {target:g}. Raise `replicates`."
                return studies.DONE, message
        return state
