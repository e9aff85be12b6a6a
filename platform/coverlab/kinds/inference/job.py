"""Recording the scores of tests and estimators: a row for each level and measure."""

import numpy as np

from coverlab.catalogue.studies import Update
from coverlab.kinds.inference.tables import inference_result
from coverlab.scheduling.job import Job, by_name
from coverlab.studies.base import Scenario
from coverlab_workers.engine.summaries import Totals


class InferenceJob(Job):
    def summarise(self, scenario: Scenario, totals: Totals, latest: Totals | None) -> list[Update]:
        scores, request, rows = scenario.design.scores, scenario.condition.definition(), []
        for level, counts, means, errors in zip(request["levels"], *scenario.design.estimates(totals), strict=True):
            # A condition with only failures still gets a row, in which they show.
            for k in np.flatnonzero(counts).tolist() or [int(request["truth"] is not None)]:
                row = {"level": level, "measure": scores[k], "replicates": int(counts[k]), "truth": request["truth"]}
                rows.append(row | by_name(("estimate", "mcse"), np.array([means[k], errors[k]])))
        return [Update(inference_result, rows)]
