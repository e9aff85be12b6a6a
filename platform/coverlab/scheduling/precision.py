"""Stopping a condition once its coverage is precise enough.

It is judged only at fixed counts, on all the replicates up to there, so neither workers nor blocks can move the stop.
"""

import itertools
import math

import numpy as np

from coverlab.studies.base import Claim
from coverlab_workers.tally import Tally

# With fewer, the standard deviation of so skewed a share is itself too uncertain.
FLOOR = 200
_STEPS = (200, 250, 300, 400, 500, 600, 800, 1000, 1250, 1500)


def next_count(after: int) -> int:
    return next(count for power in itertools.count() for step in _STEPS if (count := step * 10**power) > after)


def needed(claim: Claim, tally: Tally, target: float) -> float:
    """How many draws would reach the target at every horizon and level, to judge by these."""
    counts, _, errors = (each[..., claim.design.scores.index("coverage")] for each in claim.design.estimates(tally))
    if (scored := int(counts.min())) < 2:
        return math.inf
    definition = claim.condition.definition()
    levels = np.array(definition["levels"])
    # With few futures, misses may not have shown yet. No spread is believed that is below what sampling them gives.
    variance = np.maximum(np.square(errors) * counts, levels * (1 - levels) / definition["source"]["futures"])
    return max(FLOOR, float(variance.max()) / target**2) * tally.draws / scored
