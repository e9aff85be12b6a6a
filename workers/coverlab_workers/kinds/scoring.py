"""How one forecast fared against the futures of its draw."""

import numpy as np

from coverlab_workers.arrays import Floats, Ints
from coverlab_workers.kernels.scores import misses
from coverlab_workers.methods.forecast import InvalidForecast

SCORES = ("coverage", "below", "above", "length", "interval_score", "path_coverage")
EPISODE_SCORES = ("episode_coverage", "calm_coverage", "hit_rate", "false_alarm_rate", "warning_time", "brier")
# The largest score that can be summarised, since its square must be finite too.
LARGEST = 1e150


def score(lower: Floats, upper: Floats, levels: Floats, futures: Floats) -> dict[str, Floats]:
    """Means over the futures (a column each), by horizon and level; NaN where the future is missing.

    A value on a limit is inside. The interval score is that of Gneiting and Raftery (2007). Path coverage is of
    all the rows up to each, together.
    """
    scores, distances = misses(*(np.array(each, float, order="C") for each in (lower, upper, futures)))
    scores[4] = scores[3] + 2 / (1 - levels) * np.add.reduce(distances, axis=2) / futures.shape[1]
    if np.fmax.reduce(scores[4], axis=None) > LARGEST:
        raise InvalidForecast(f"the interval score is above {LARGEST:g}, too large to summarise")
    return dict(zip(SCORES, scores, strict=True))


def score_episodes(
    forecast: dict[str, Floats], steps: Ints, last: float, futures: Floats, threshold: float
) -> dict[str, Floats]:
    """An episode is a value above the threshold, and an alarm an upper limit above it. `futures` has every step.

    A score that holds only in an episode, or only outside one, is NaN unless the first future is such a case. So each
    draw counts as often as it leads to that case, and a plain mean over draws is the conditional one.
    """
    lower, upper, values = forecast["lower"][..., None], forecast["upper"][..., None], futures[steps, None]
    inside, alarm = (values >= lower) & (values <= upper), 1.0 * (upper[..., 0] > threshold)
    found = {}
    for case, share, rate in ((values > threshold, "episode", "hit"), (values <= threshold, "calm", "false_alarm")):
        covered = (inside & case).sum(axis=2) / np.maximum(case.sum(axis=2), 1)
        found[f"{share}_coverage"], found[f"{rate}_rate"] = np.where(case[..., 0], [covered, alarm], np.nan)
    # Each of the h steps before an onset is such a draw, so h times the chance of an alarm is the time that it is on.
    coming = (last <= threshold) & np.logical_or.accumulate(futures[:, 0] > threshold)[steps, None]
    found["warning_time"] = np.where(coming, (steps[:, None] + 1) * np.maximum.accumulate(alarm), np.nan)
    brier = np.square(forecast["probability"][:, None] - (values[:, 0] > threshold)).mean(axis=1, keepdims=True)
    return found | {"brier": np.where(np.isnan(values[..., 0]), np.nan, brier + 0 * alarm)}
