"""Weighting several models by how well each would have forecast the past, and describing the errors of the result."""

from dataclasses import dataclass

import numpy as np

from coverlab_workers.arrays import Bools, Floats
from coverlab_workers.methods.auto.calibration import CONSTANTS, Combination
from coverlab_workers.methods.auto.members import Member
from coverlab_workers.models.shocks import seasonal_scales

# How many past errors must be expected outside a 95% interval for their own shape to weigh as much as the fitted one.
_MISSES = 10


@dataclass(frozen=True)
class Fitted:
    """The models of one series, and what else bears on their errors.

    `adjusted` is the series without its cycles, and `seen` tells its observed values from filled ones. `period` is
    that of its longest cycle. `index_variance` is of the error in its seasonal indices, and `cycle_cost` is the share
    of the noise that a fixed pattern has absorbed. `inner` is the period of its shorter cycle, if it has two.
    """

    members: dict[str, Member]
    adjusted: Floats
    seen: Bools
    period: int
    inner: int
    index_variance: float
    cycle_cost: float
    is_positive: bool
    was_cleaned: bool


def combine(fitted: Fitted, constants: dict[str, float] = CONSTANTS["weights"]) -> Combination:
    members, seen = fitted.members.values(), fitted.seen
    points, errors = np.array([each.point for each in members]), np.array([each.error for each in members])
    count, horizon = min(each.residuals.size for each in members), points.shape[1]
    steps = max(1, min(horizon, count // 2, 200))
    # A filled value, and the one after it, are too easy to forecast.
    usable = (seen & np.append(True, seen[:-1]))[-count:]
    too_few = usable.sum() < min(8, count / 2)
    usable = np.ones(count, bool) if too_few else usable
    past = np.array([each.past_errors(count, steps) for each in members])
    past[:, :, ~usable] = np.nan
    past[:, :, np.flatnonzero(usable)[-1]] = np.nan_to_num(past[:, :, np.flatnonzero(usable)[-1]])
    squares = np.maximum(np.nanmean(past**2, axis=2), 1e-300)
    if not seen.all():
        overall = [np.mean(each.residuals[-count:] ** 2) for each in members]
        errors *= np.sqrt(1 / seen.mean() if too_few else squares[:, :1] / np.array(overall)[:, None])

    merits = _merits(fitted, squares, usable.sum() / steps)
    weights = np.exp(sum(constants.get(name, 0.0) * sign for name, sign in merits.items()))
    weights /= weights.sum()
    point, own, combined = weights @ points, weights @ errors, np.tensordot(weights, past, 1)
    disagreement = weights @ np.square(points - point) / own**2

    # Each shock has the size of its season, and its share of an error is how much the variance grew by that step.
    # On real series a few years overstate how sizes differ, so the difference counts more as the years add up.
    period, shares = fitted.period, np.maximum(np.diff(own**2, prepend=0), 0)
    scales = seasonal_scales(combined[0], period, horizon) ** (count / (count + 4 * period))
    by_season = np.sqrt(np.convolve(shares, scales[count:] ** 2)[:horizon] / shares.cumsum())
    lagged = np.lib.stride_tricks.sliding_window_view(np.append(np.ones(steps - 1), scales[:count] ** 2), count)[::-1]
    standard = combined / np.sqrt((lagged * shares[:steps, None]).cumsum(axis=0))

    ahead = np.arange(1, horizon + 1)
    step, n = np.minimum(ahead, steps) - 1, seen.sum()
    known = ~np.isnan(standard)
    filled, ages = np.nan_to_num(standard), known[0, ::-1].cumsum()[::-1]
    sizes = np.sqrt(np.maximum(np.square(filled).sum(axis=1) / known.sum(axis=1), 1e-12))
    filled /= sizes[:, None]

    def lately(values: Floats, memory: float) -> Floats:
        recency = np.exp(-ages / memory)
        return values @ recency / np.maximum(known @ recency, 1e-300)

    def recent_size(memory: float) -> Floats:
        return np.log(np.clip(lately(filled**2, memory), 0.05, 20)) / 2

    # The errors that had the same horizon, and about the same time of the day or of the year.
    cycle = fitted.inner if fitted.inner > 7 else period
    apart = np.abs((np.arange(count, 0, -1) + (ahead[:, None] - 1) + cycle // 2) % cycle - cycle // 2)
    alike = (apart <= cycle // 16) & known[step]
    total, number = (filled[step] ** 2 * alike).sum(axis=1) + 1e-3, alike.sum(axis=1) + 1e-3
    in_season, cycles = np.log(total / number).clip(-3, 3) / 2, number / (1 + cycle // 16 * 2)
    shocks = filled[0, known[0]]
    independent = known.sum(axis=1)[step] / ahead
    some, many = independent / (independent + 4), independent / (independent + 30)
    # 0 for noise about a level, and nearly 1 for a series that wanders far more than it moves in a step.
    times = np.arange(seen.size) - (seen.size - 1) / 2
    spreads = np.std([fitted.adjusted, fitted.adjusted - times * (times @ fitted.adjusted) / (times @ times)], axis=1)
    wandering, off_line = np.maximum(1 - own[0] / np.maximum(spreads, own[0]), 0)
    trending, size = wandering**3, np.log(sizes)[step].clip(-2, 1)
    growth = np.log(own / own[0]).clip(0, 3)
    # Errors overlap as far as they add up earlier shocks.
    misses = 0.05 * known.sum(axis=1)[step] / (1 + step * (1 - np.exp(-2 * growth))) * (ahead <= steps)
    trust = misses / (misses + _MISSES)
    # What is usual in other series counts for less, the more of its own past there is.
    fading = 300 / (n + 300)
    even = {
        "one": 1.0,
        "short": 10 / (n + 10),
        "wandering": wandering * fading,
        "trending": trending * fading,
        "wandering_short": wandering * 10 / (n + 10),
        "wandering_far": wandering * np.log1p(3 * ahead / n).clip(0, 2),
        "wandering_without_season": wandering * (period == 1) * fading,
        "off_line": off_line * fading,
        "off_line_near": off_line / ahead * fading,
        "growth_if_short": growth * 10 / (n + 10),
        "growth": growth * fading,
        "disagreement": np.log1p(2 * disagreement).clip(0, 3),
        "season_error": np.log1p(fitted.index_variance / own**2).clip(0, 2),
        "season": np.log(by_season) * fading,
        "size_in_season": in_season * cycles / (cycles + 10),
        "size_in_season_if_long": in_season * cycles**2 / (cycles**2 + 30**2),
        "own_shape": trust,
        "cleaned": wandering * fitted.was_cleaned,
        "past_size": size * some,
        "past_size_if_long": size * many,
        "latest_size": recent_size(6)[0] * wandering / np.sqrt(ahead),
        "recent_size": recent_size(max(6, n / 6))[0],
        "recent_size_ahead": recent_size(max(6, n / 6, 2 * steps))[step] * some,
        "heavy_tails": min(-np.log(max(np.abs(shocks).mean(), 1e-6) / 0.8), 1.0) * (1 - trust),
    }
    course = np.tanh((point - point[0]) / own) if period == 1 else 0.0
    odd = {
        "positive": wandering * fitted.is_positive,
        "positive_trending": trending * fitted.is_positive,
        "course": course * wandering,
        "bias": np.tanh(lately(filled, 10 * n))[step] * some,
        "recent_bias": np.tanh(lately(filled, max(4, n / 10))[0]) * wandering,
        "skew": np.tanh(np.mean(np.clip(shocks - shocks.mean(), -4, 4) ** 3) / 2) * n / (n + 30) * own[0] / own,
    }
    signs = [{name: np.broadcast_to(value, horizon) for name, value in each.items()} for each in (even, odd)]
    named = dict(zip(fitted.members, weights.tolist(), strict=True))
    # What a pattern absorbed is missing from the past errors, and comes back as its own error.
    error = own * by_season * np.sqrt((1 + fitted.cycle_cost) / (1 - fitted.cycle_cost))
    return Combination(point, error, signs[0], signs[1], standard / sizes[:, None], trust, named, merits)


def _merits(fitted: Fitted, squares: Floats, horizons: float) -> dict[str, Floats]:
    """The signs in which the logarithms of the weights are linear. The past holds that many `horizons`."""
    members = fitted.members
    loss = np.log(squares).mean(axis=1) + [each.parameters / each.residuals.size for each in members.values()]
    loss = np.minimum(loss - loss.min(), 10)
    merits = {"fit": -loss, "fit_if_long": -loss * min(np.sqrt(horizons / 5), 8)}
    wandering = 1 - np.sqrt(squares[:, 0].min() / max(fitted.adjusted.var(), squares[:, 0].min()))
    kinds = {
        "": 1.0,
        "_if_seasonal": fitted.period > 1,
        "_if_trending": wandering**3,
        "_if_short": 20 / (fitted.seen.sum() + 20),
    }
    for name, own in zip(members, np.eye(len(members)), strict=True):
        merits |= {name + kind: own * size for kind, size in kinds.items()}
    return merits
