"""Series that are often zero, such as rare counts, sales and rain: how likely a value is, and how large.

Small counts get a negative binomial law. Otherwise the two parts are forecast apart (Teunter, Syntetos and Babai 2011).
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from coverlab_workers.arrays import Floats
from coverlab_workers.kernels.filters import autoregress
from coverlab_workers.models import seasons

# Each candidate forecast gives a share to a moving average with some weight, and the rest to the mean so far.
_WEIGHTS, _SHARES = (0.02, 0.06, 0.2, 0.6), np.array([0.3, 0.6, 0.95])
_PRIOR_OF_CONSTANT = 0.75
_POWERS = np.arange(0.5, 2.1, 0.25)
_SHAPES = np.append(np.geomspace(0.05, 20, 18), 1e6)


def is_intermittent(series: Floats, period: int) -> bool:
    """Whether it has lately been zero a fifth of the time. A single negative code may lie below the zeros.

    Zeros that a season explains, as the night does those of sunshine, are better left to the seasonal models.
    """
    values = series[~np.isnan(series)]
    has_floor = values.min() >= 0 or (np.ptp(values[values < 0]) == 0 and -20 * values.min() <= values.max())
    if not has_floor or np.mean(values[-max(50, 3 * period) :] == 0) < 0.2:
        return False
    if period == 1 or ((values % 1 == 0).all() and values.mean() < 3):
        return True
    roots = np.sqrt(np.maximum(series, 0))
    return bool(seasons.shrink(roots, period, caution=2.0)[0].var() < 0.25 * np.nanvar(roots))


@dataclass(frozen=True)
class Intermittent:
    """By step, the `chance` of a positive value and its mean `size`. `ratios` are past sizes over their forecasts.

    `floor` has the values that are not positive, and `least` is the least size that there can be.
    """

    chance: Floats
    size: Floats
    ratios: Floats
    floor: Floats
    least: float

    @property
    def point(self) -> Floats:
        return self.chance * self.size

    def quantiles(self, probabilities: Floats) -> Floats:
        chance, m = self.chance[:, None], self.ratios.size
        # The k-th of m ratios stands at k / (m + 1), and an exponential tail lies past the last.
        ranks = (1 - np.minimum((1 - probabilities) / chance, 1)) * (m + 1)
        top = self.ratios[-max(3, round(m**0.5)) :]
        tail = max(top.mean() - top[0], 1 / (m + 2)) * np.maximum(-np.log(m + 1 - ranks), 0)
        sizes = self.size[:, None] * (np.interp(ranks, np.arange(1, m + 1), self.ratios) + tail)
        low = np.quantile(self.floor, np.minimum(probabilities / (1 - chance), 1), method="inverted_cdf")
        return np.where(ranks > 0, np.maximum(sizes, self.least), low)


@dataclass(frozen=True)
class Counts:
    """A negative binomial law for each step, with the mean `point`. A large `shape` makes it Poisson's."""

    point: Floats
    shape: float

    def quantiles(self, probabilities: Floats) -> Floats:
        from scipy.special import betainc

        most = int(30 * (self.point.max() + 1) * (1 + 1 / self.shape))
        below = betainc(self.shape, np.arange(1, most), self.shape / (self.shape + self.point[:, None]))
        return np.array([np.searchsorted(row, probabilities) for row in below], float)


def fit(series: Floats, period: int, horizon: int) -> Counts | Intermittent:
    """NaN is a gap."""
    return _counts(series, period, horizon) or _two_parts(series, period, horizon)


def _counts(series: Floats, period: int, horizon: int) -> Counts | None:
    """None unless the values are small counts, with about as many zeros as that law expects."""
    from scipy.special import gammaln

    x = series[seen := ~np.isnan(series)]
    if (x % 1).any() or x.min() < 0 or x.max() > 100 or np.mean(x == 1) < 0.1 * np.mean(x > 0):
        return None
    means = _track(series, period, horizon, "counts")
    past, shapes = means[: series.size][seen], _SHAPES[:, None]
    zeros = -shapes * np.log1p(past / shapes)
    fits = (gammaln(x + shapes) - gammaln(shapes) + zeros - x * np.log1p(shapes / past)).sum(axis=1)
    best = int(np.argmax(fits + (_SHAPES[-1] == _SHAPES)))  # Poisson's law has one parameter less
    chances = np.exp(zeros[best])
    if abs(np.count_nonzero(x == 0) - chances.sum()) > 0.5 + np.sqrt(chances @ (1 - chances)):
        return None
    return Counts(means[series.size :], _SHAPES[best])


def _two_parts(series: Floats, period: int, horizon: int) -> Intermittent:
    n, positive = series.size, series > 0
    chance = _track(np.where(np.isnan(series), np.nan, positive), period, horizon, "events")
    sizes = series[positive]
    if sizes.size < 8 or np.ptp(sizes) == 0:
        size = np.full(n + horizon, sizes.mean() if sizes.size else 1.0)
    else:
        size = _track(np.where(positive, series, np.nan), period, horizon, "sizes")
    ratios = np.sort(sizes / size[:n][positive]) if sizes.size else np.ones(1)
    least = 1.0 if (sizes % 1 == 0).all() else float(sizes.min())
    return Intermittent(chance[n:], size[n:], ratios, series[series <= 0], least)


def _track(values: Floats, period: int, horizon: int, what: Literal["events", "counts", "sizes"]) -> Floats:
    """The expected value at each time and over the horizon.

    The candidates are weighted by the likelihood of their one-step forecasts: Bernoulli's, Poisson's or a gamma law's.
    """
    n, seen = values.size, ~np.isnan(values)
    x, count = np.nan_to_num(values), np.count_nonzero(seen)
    mean = x.sum() / count if x.any() else 0.5 / (count + 1)
    season = np.ones(n + horizon)
    if period > 1 and n >= 2 * period and x.any():
        # Roots show the shape of the season with least noise. The likelihood then chooses its depth.
        factors = seasons.shrink(np.sqrt(values / mean), period, caution=2.0)[0].clip(0.02)
        season = np.resize(factors / factors.mean(), n + horizon)
        if np.ptp(factors) > 0.01:
            powers = season[:n][seen] ** _POWERS[:, None]
            fits = np.log(powers / powers.sum(axis=1, keepdims=True)) @ x[seen]
            season **= _POWERS[fits.argmax()]
            season /= season[:n][seen].mean()
    exposure = seen * season[:n]

    def ratio(decay: float, prior: float) -> Floats:
        """The discounted total over the discounted exposure, before each time and after the last."""
        sums = np.vstack([[0.0, 0.0], np.column_stack([x, exposure])])
        autoregress(sums, np.array([decay]), 1, 0)
        return (sums[:, 0] + prior * mean) / (sums[:, 1] + prior)

    overall = ratio(1.0, 5.0)
    candidates, fading = [overall], [np.zeros(horizon)]
    for weight in _WEIGHTS:
        candidates += list(overall + _SHARES[:, None] * (ratio(1 - weight, 0.2) - overall))
        # The smaller its share, the sooner a moving average says nothing.
        fading += list((1 - weight * (1 - _SHARES[:, None])) ** np.arange(horizon))
    levels = np.array(candidates)
    ahead = overall[-1] + (levels[:, -1:] - overall[-1]) * np.array(fading)
    means = np.hstack([levels[:, :-1], ahead]) * season
    if what == "events":
        means = np.clip(means, 0.1 / count, 1 - 0.1 / count)
        fits = np.log(np.where(x > 0, means[:, :n], 1 - means[:, :n]))[:, seen].sum(axis=1)
    elif what == "counts":
        past = (means := np.maximum(means, 0.1 / count))[:, :n][:, seen]
        dispersion = max(1.0, np.min(np.square(x[seen] - past).sum(axis=1) / past.sum(axis=1)))
        fits = (x[seen] * np.log(past) - past).sum(axis=1) / dispersion
    else:
        relative = (x / means[:, :n])[:, seen]
        fits = -count / 2 * np.log(np.maximum((relative - 1 - np.log(relative)).mean(axis=1), 1e-12))
    fits[0] += np.log(_PRIOR_OF_CONSTANT / (1 - _PRIOR_OF_CONSTANT) * (fits.size - 1))
    weights = np.exp(fits - fits.max())
    return weights @ means / weights.sum()
