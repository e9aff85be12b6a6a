"""Searches on exact curves, with no cluster: replicates are drawn from the measure's known law."""

import math
from functools import cache

import numpy as np
from scipy import optimize, special, stats

from coverlab.searches.crossing import Crossing
from coverlab.searches.extreme import Extreme
from coverlab.searches.space import Space
from coverlab.searches.strategy import Visit


def shares(curve):
    """Each replicate is 1 with the chance that the curve gives."""

    def draw(rng, point, count):
        hits = rng.binomial(count, curve(*point))
        return np.array([hits, hits], float)

    return draw


def means(curve, sd):
    """Each replicate is normal around the curve."""

    def draw(rng, point, count):
        spread = sd(*point)
        mean = rng.normal(curve(*point), spread / math.sqrt(count))
        return np.array([count * mean, count * mean**2 + spread**2 * rng.chisquare(count - 1)])

    return draw


def simulate(strategy, draw, seed):
    """Run all the rounds, and give the visits. `draw` gives the sum of some replicates and that of their squares."""
    rng = np.random.default_rng(seed)
    visits, sums = {}, {}
    while requests := strategy.next_round(list(visits.values())):
        for request in requests:
            key = request.point, request.is_fresh
            count = request.replicates
            more = draw(rng, request.point, count - (visits[key].tried if key in visits else 0))
            if more is None:
                visits[key] = Visit(request, count, 0)
                continue
            total, squares = sums[key] = sums.get(key, 0) + more
            variance = max(squares / count - (total / count) ** 2, 0)
            visits[key] = Visit(request, count, count, total / count, math.sqrt(variance / count))
    return list(visits.values())


def answers(strategy, draw, runs):
    return [strategy.answer(simulate(strategy, draw, seed)) for seed in range(runs)]


def crossing(ends, goal, budget=20_000, *, is_share=True, **options):
    return Crossing(space=Space.of({"n": ends}), budget=budget, goal=goal, trials=1 if is_share else None, **options)


def extreme(over, budget, *, is_lowest=True, **options):
    return Extreme(space=Space.of(over), budget=budget, is_lowest=is_lowest, **options)


def t_power(effect):
    """The power of Student's two-sided test at 5%, by the size of each group."""

    @cache
    def power(n):
        critical, shift = stats.t.isf(0.025, 2 * n - 2), effect * math.sqrt(n / 2)
        if shift > 12:
            return 1.0
        return min(1.0, stats.nct.sf(critical, 2 * n - 2, shift) + stats.nct.sf(critical, 2 * n - 2, -shift))

    return power


@cache
def mean_sd(n):
    """The mean of the standard deviation of n standard normal values."""
    return math.sqrt(2 / (n - 1)) * math.exp(special.gammaln(n / 2) - special.gammaln((n - 1) / 2))


@cache
def t_length(n):
    """The mean length of Student's 95% interval for a mean."""
    return 2 * special.stdtrit(n - 1, 0.975) * mean_sd(n) / math.sqrt(n)


def t_length_sd(n):
    return t_length(n) * math.sqrt(1 / mean_sd(n) ** 2 - 1)


def root_and_limit(curve, goal, ends, sd, budget):
    """Where a curve crosses the goal, and the least root mean squared error that a search can have."""
    root = optimize.brentq(lambda x: curve(x) - goal, *ends)
    step = 1e-4 * max(abs(root), 1e-2)
    slope = (curve(root + step) - curve(root - step)) / (2 * step)
    return root, sd(root) / math.sqrt(budget) / abs(slope)


def binomial_coverage(name, n=40):
    """The exact coverage of Wald's or Wilson's 95% interval, by p."""
    z, successes = special.ndtri(0.975), np.arange(n + 1)
    share, ways = successes / n, special.comb(n, successes)

    def coverage(p):
        variance = share * (1 - share) if name == "wald" else p * (1 - p)
        covers = np.abs(share - p) <= z * np.sqrt(variance / n)
        return float((ways * p**successes * (1 - p) ** (n - successes))[covers].sum())

    return coverage
