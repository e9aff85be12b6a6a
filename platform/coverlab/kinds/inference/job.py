"""Recording the scores of tests and estimators: a row for each level and measure."""

import numpy as np

from coverlab.catalogue.result_rows import Update
from coverlab.kinds.inference.tables import inference_result
from coverlab.scheduling.job import Job, by_name
from coverlab.studies.base import Scenario
from coverlab_workers.engine.summaries import Totals
from coverlab_workers.errors import InputError
from coverlab_workers.inference.user import BARE_ESTIMATE


class InferenceJob(Job):
    def summarise(self, scenario: Scenario, totals: Totals, latest: Totals | None) -> list[Update]:
        scores, request, rows = scenario.design.scores, scenario.condition.definition(), []
        if request["truth"] is not None and request["method"]["type"] == "python" and _has_p_values(scenario, totals):
            # Release 0.1.0 stored such numbers as p-values, under the key that the same function has today.
            raise InputError(f"{scenario.name}: {BARE_ESTIMATE}.")
        for level, counts, means, errors in zip(request["levels"], *scenario.design.estimates(totals), strict=True):
            # A condition with only failures still gets a row, in which they show.
            for k in np.flatnonzero(counts).tolist() or [int(request["truth"] is not None)]:
                row = {"level": level, "measure": scores[k], "replicates": int(counts[k]), "truth": request["truth"]}
                rows.append(row | by_name(("estimate", "mcse"), np.array([means[k], errors[k]])))
        return [Update(inference_result, rows)]


def _has_p_values(scenario: Scenario, totals: Totals) -> bool:
    """And no estimates."""
    tests, estimates = scenario.design.estimates(totals)[0][0, :2]
    return bool(tests and not estimates)
