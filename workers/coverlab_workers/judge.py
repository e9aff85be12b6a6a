"""The scores of forecasts, the limits of a share, and the verdict on it, as pure functions.

A share is judged against the level that it claims. It may be a coverage, or how often a test accepts a true null.
"""

from typing import Any, NamedTuple

import numpy as np

from coverlab_workers.arrays import Floats

KEEPS, SHORT, UNCLEAR = "keeps", "short", "unclear"
# The chance that any of the confidence intervals that are judged together misses.
RISK = 0.05
# By this part of themselves, the misses may differ from those claimed: 94% to 96% pass for 95%.
TOLERANCE = 0.2
# A share is absurdly low if the odds of a miss are this many times those claimed: 49% for 95%, and 17% for 80%.
ABSURD_ODDS = 20
# A share that is outside the tolerance, and this many standard errors below its level, is in doubt.
_DOUBT = 1.5


def distance_outside(lower: Any, upper: Any, observed: Any) -> Floats:
    """Give how far each value lies outside its interval. A value on a limit is inside."""
    return np.maximum(lower - observed, 0) + np.maximum(observed - upper, 0)


def interval_score(length: Any, distance: Any, level: Any, values: int = 1) -> Floats:
    """Give the score of Gneiting and Raftery (2007), as a mean over `values` whose distances outside sum to `distance`.

    >>> float(interval_score(length=2.0, distance=0.5, level=0.75))
    6.0
    """
    return length + 2 / (1 - level) * distance / values


def quantile_score(probability: Any, quantile: Floats, observed: Floats) -> Floats:
    """Give the pinball loss."""
    excess = quantile - observed
    return excess * ((excess > 0) - probability)


def weighted_interval_score(probabilities: Floats, quantiles: Floats, observed: Floats) -> Floats:
    """Give twice the mean quantile score of each forecast (Bracher and others 2021).

    `quantiles` has a row for each probability and a column for each forecast, with NaN for one that it lacks.
    """
    total = np.zeros(observed.size)
    counts = np.full(observed.size, probabilities.size)
    for probability, row in zip(probabilities, quantiles, strict=True):
        loss = quantile_score(probability, row, observed)
        if (absent := np.isnan(loss)).any():
            loss[absent] = 0
            counts -= absent
        total += loss
    return 2 * total / np.where(counts > 0, counts, np.nan)


def over_and_underprediction(probabilities: Floats, quantiles: Floats, observed: Floats) -> tuple[Floats, Floats]:
    """Give those two parts of the weighted interval score of symmetric quantiles. The rest of it is dispersion."""
    over, under = np.zeros((2, observed.size))
    for probability, row in zip(probabilities, quantiles, strict=True):
        weight = 1 if probability == 0.5 else 2
        if probability <= 0.5:
            over += weight * np.fmax(row - observed, 0)
        if probability >= 0.5:
            under += weight * np.fmax(observed - row, 0)
    counts = np.count_nonzero(~np.isnan(quantiles), axis=0)
    return over / counts, under / counts


def crps(samples: Floats, observed: Floats) -> Floats:
    """Give the continuous ranked probability score of samples that are in order down each column, with any NaN last."""
    counts = np.count_nonzero(~np.isnan(samples), axis=0)
    total = np.zeros(observed.size)
    for rank, row in enumerate(samples):
        total += np.nan_to_num(quantile_score((rank + 0.5) / counts, row, observed), posinf=np.inf)
    return 2 * total / counts


def share_limits(share: Any, trials: Any, tail: float) -> tuple[Floats, Floats]:
    """Give the limits of Clopper and Pearson, each of which is wrong with the chance `tail`. No trials give NaN."""
    from scipy.special import betaincinv  # workers only score, and start faster without it

    trials = np.where(trials > 0, trials, np.nan)
    hits = share * trials
    misses = (1 - share) * trials
    low = np.where(hits == 0, 0.0, betaincinv(hits, misses + 1, tail))
    high = np.where(misses == 0, 1.0, betaincinv(hits + 1, misses, 1 - tail))
    return low, high


def effective_trials(share: Any, error: Any, trials: Any, clusters: Any, tail: float) -> Floats:
    """Give how many independent trials a share is worth (Korn and Graubard 1998), or 0 if its error is unknown."""
    from scipy.special import ndtri, stdtrit

    with np.errstate(all="ignore"):
        by_error = np.minimum(trials, share * (1 - share) / np.square(error))
        # Where all the clusters agree, nothing shows how misses would gather, so each counts as one trial.
        effective = np.where(error > 1e-12, by_error, clusters)
        # Few clusters widen the limits, as they do Student's.
        effective = effective * (ndtri(tail) / stdtrit(clusters - 1, tail)) ** 2
    return np.where(np.isfinite(error) & np.isfinite(effective), effective, 0)


class Judgement(NamedTuple):
    """What is known of each share.

    Attributes
    ----------
    low, high
        Its confidence limits, or NaN if nothing shows its error.
    verdict
        `KEEPS`, `SHORT` or `UNCLEAR`.
    doubtful
        Whether the verdict is unclear, though the share looks too low.
    wide
        Whether the share is shown to be above its level by more than the tolerance.
    """

    low: Any
    high: Any
    verdict: Any
    doubtful: Any
    wide: Any


def judge(
    share: Any, error: Any, level: Any, *, trials: Any, clusters: Any, count: int, fewest: Any = 0, groups: int = 1
) -> Judgement:
    """Judge shares against their levels. The arguments may be numbers or arrays.

    Parameters
    ----------
    share, error, level
        Each share, its standard error or NaN, and what it claims to be.
    trials, clusters
        How many values it is a share of, and in how many independent clusters those come.
    count
        How many shares the whole study has. The limits hold for all of them together (Bonferroni).
    fewest
        A number of independent trials that it is known to be worth, whatever its error.
    groups
        Into how many groups the study was cut. Among many, one is more easily absurd by chance.

    Examples
    --------
    >>> shares, errors = np.array([0.95, 0.93, 0.0]), np.array([0.002, 0.02, np.nan])
    >>> judge(shares, errors, 0.95, trials=20_000, clusters=50, count=3).verdict.tolist()
    ['keeps', 'unclear', 'short']
    """
    tail = RISK / 2 / count
    share = np.clip(share, 0, 1)
    low, high = share_limits(share, np.fmax(effective_trials(share, error, trials, clusters, tail), fewest), tail)
    allowed = TOLERANCE * (1 - level)
    is_outside = share < level - allowed

    # Values that may all move as one prove nothing. Past these odds, that is no longer taken for an excuse.
    is_absurd = (1 - share) * level >= ABSURD_ODDS * groups * (1 - level) * share
    high_if_independent = share_limits(share, trials, tail)[1]
    is_short = is_outside & ((high < level) | (is_absurd & (high_if_independent < level)))
    verdict = np.select([low >= level - allowed, is_short], [KEEPS, SHORT], UNCLEAR)

    noise = np.fmax(error, np.sqrt(level * (1 - level) / np.maximum(trials, 1)))
    doubtful = (verdict == UNCLEAR) & is_outside & (share < level - _DOUBT * noise)
    return Judgement(low, high, verdict, doubtful, wide=low > level + allowed)


def in_words(judgement: Any, level: float) -> str:
    """Say what is known of one coverage. `judgement` is anything with the attributes of a `Judgement`.

    >>> in_words(Judgement(0.879, 0.972, UNCLEAR, doubtful=False, wide=False), 0.95)
    'Consistent with 95%, but the true coverage could be as low as 88%.'
    """
    claim = f"{100 * level:g}%"
    # A bound is rounded outwards, so that it stays true.
    decimals = 1 if level <= 0.99 else 3
    steps = 10 ** (decimals + 2)
    at_least = f"the true coverage is at least {np.floor(judgement.low * steps) / steps:.{decimals}%}"
    at_most = f"the true coverage is at most {np.ceil(judgement.high * steps) / steps:.{decimals}%}"
    if judgement.wide:
        return f"They are wider than they need be: {at_least}."
    if judgement.verdict == KEEPS:
        return f"They keep their level: {at_least}."
    if judgement.verdict == SHORT and judgement.high < level:
        return f"They cover too little: {at_most}."
    if judgement.verdict == SHORT:
        return f"They cover too little: that is too far below {claim} to put down to values that move together."
    if judgement.doubtful:
        return "They look too narrow, but there are too few independent values to be sure."
    if np.isnan(judgement.low):
        return f"There are too few independent values to tell whether the true coverage is {claim}."
    lowest = f"the true coverage could be as low as {judgement.low:.{decimals if judgement.low > level - 0.03 else 0}%}"
    if judgement.high < level:
        return f"Below {claim}, if only by a little: {lowest}."
    return f"Consistent with {claim}, but {lowest}."
