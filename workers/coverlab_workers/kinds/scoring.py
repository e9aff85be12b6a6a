"""How one forecast fared against the futures of its draw."""

import numpy as np

from coverlab_workers.arrays import Floats, Ints
from coverlab_workers.judge import interval_score
from coverlab_workers.kernels.scores import misses
from coverlab_workers.methods.forecast import InvalidForecast

SCORES = ("coverage", "below", "above", "length", "interval_score", "path_coverage")
EPISODE_SCORES = ("episode_coverage", "calm_coverage", "hit_rate", "false_alarm_rate", "warning_time", "brier")
# The scores of these two sorts have no level. `episode` is 1 where the first future is above the threshold.
POINT_SCORES = ("bias", "mae", "mse", "mase")
PROBABILITY_SCORES = ("log_score", "episode")
# A sample that has no value above the threshold gives a probability of 0, whose log score could be infinite.
LEAST_PROBABILITY = 1e-6
# The largest score that can be summarised, since its square must be finite too.
LARGEST = 1e150


def score(lower: Floats, upper: Floats, levels: Floats, futures: Floats) -> dict[str, Floats]:
    """Means over the futures (a column each), by horizon and level; NaN where the future is missing.

    A value on a limit is inside. Path coverage is of all the rows up to each, together.
    """
    scores, distances = misses(*(np.array(each, float, order="C") for each in (lower, upper, futures)))
    # The rows are in the order of `SCORES`. The kernel leaves the interval score, which is the length plus a penalty.
    scores[4] = interval_score(scores[3], np.add.reduce(distances, axis=2), levels, futures.shape[1])
    if np.fmax.reduce(scores[4], axis=None) > LARGEST:
        raise InvalidForecast(f"the interval score is above {LARGEST:g}, too large to summarise")
    return dict(zip(SCORES, scores, strict=True))


def score_point(point: Floats, futures: Floats, scale: float) -> dict[str, Floats]:
    """By horizon, where an error is the forecast less the future. NaN where it is unknown, or too large."""
    if np.isnan(point).all():
        return {}
    with np.errstate(all="ignore"):
        errors = point[:, None] - futures
        bias, mae, mse = (each.mean(axis=1) for each in (errors, np.abs(errors), np.square(errors)))
        scores = np.array([bias, mae, mse, mae / scale])
    return dict(zip(POINT_SCORES, np.where(np.abs(scores) < LARGEST, scores, np.nan), strict=True))


def score_probability(probability: Floats, futures: Floats, threshold: float, levels: int) -> dict[str, Floats]:
    """By horizon. The Brier score is repeated for each level."""
    above = np.where(np.isnan(futures), np.nan, futures > threshold)
    brier = np.square(probability[:, None] - above).mean(axis=1, keepdims=True).repeat(levels, axis=1)
    share, kept = above.mean(axis=1), np.clip(probability, LEAST_PROBABILITY, 1 - LEAST_PROBABILITY)
    return {"brier": brier, "log_score": -share * np.log(kept) - (1 - share) * np.log1p(-kept), "episode": above[:, 0]}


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
    return found
