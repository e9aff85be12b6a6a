"""How one forecast fared against the futures of its draw."""

import numpy as np

from coverlab_workers.arrays import Floats
from coverlab_workers.methods.forecast import InvalidForecast

SCORES = ("coverage", "below", "above", "length", "interval_score")
# Its square must be finite too.
LARGEST = 1e150


def score(lower: Floats, upper: Floats, levels: Floats, futures: Floats) -> dict[str, Floats]:
    """Means over the futures (a column each), by horizon and level; NaN where the future is missing.

    A value on a limit is inside. The interval score is that of Gneiting and Raftery (2007).
    """
    count = futures.shape[1]
    below, above, missed_by = (np.empty(lower.shape) for _ in range(3))
    for j in range(levels.size):
        under, over = np.maximum(lower[:, j, None] - futures, 0), np.maximum(futures - upper[:, j, None], 0)
        below[:, j], above[:, j] = (under > 0).sum(axis=1), (over > 0).sum(axis=1)
        missed_by[:, j] = (under + over).sum(axis=1)
    length = upper - lower
    interval_score = length + 2 / (1 - levels) * missed_by / count
    if (interval_score > LARGEST).any():
        raise InvalidForecast(f"the interval score is above {LARGEST:g}, too large to summarise")
    scores = np.array([(count - below - above) / count, below / count, above / count, length, interval_score])
    scores[:, np.isnan(futures[:, 0])] = np.nan
    return dict(zip(SCORES, scores, strict=True))
