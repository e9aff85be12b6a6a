"""The scores of each forecast, and their means by group."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from coverlab.audits.standard_errors import Clusters, split
from coverlab.readers.forecasts import Forecasts
from coverlab.readers.forecasts.model import limits
from coverlab_workers import judge
from coverlab_workers.arrays import Floats

COLUMNS = ["level", "side", "forecasts", "coverage", "coverage_mcse", "below", "above", "length", "interval_score"]
PARTS = ["dispersion", "overprediction", "underprediction"]
# The columns that only the verdicts need.
HIDDEN = ["clusters", "trials", "fewest", "basis"]
# With this many misses to expect even if all the series moved as one, their bursts cannot have gone unseen.
_MANY_MISSES = 20


def summarise(found: Forecasts, by: Sequence[str]) -> pd.DataFrame:
    """A row for each model, group and interval that it has."""
    labels, groups = split(found, ["model", *by])
    rows, which = [], []
    for number, group in enumerate(groups):
        own = _summarise(found, group)
        rows += own
        which += [number] * len(own)
    extra = ["crps"] * (found.samples is not None)
    table = pd.DataFrame(rows, columns=[*COLUMNS, *HIDDEN, "wis", "wis_mcse", *PARTS, *extra])
    return pd.concat([plain(labels.iloc[which]), table], axis=1)


def plain(labels: pd.DataFrame) -> pd.DataFrame:
    """With ordinary columns in place of categorical ones."""
    return pd.DataFrame({name: np.asarray(column) for name, column in labels.items()}, pd.RangeIndex(len(labels)))


def _summarise(found: Forecasts, group: np.ndarray | slice) -> list[tuple[object, ...]]:
    quantiles, observed, clusters = found.quantiles[:, group], found.observed[group], Clusters(found, group)
    absent, p = np.isnan(quantiles), found.probabilities
    whole = not absent.any()
    rows = []
    overall = clusters.mean(judge.weighted_interval_score(p, quantiles, observed))
    parts = [np.nan] * 3
    if np.allclose(p, 1 - p[::-1]) and (whole or (absent == absent[::-1]).all()):
        over, under = (each.mean() for each in judge.over_and_underprediction(p, quantiles, observed))
        parts = [overall.value - over - under, over, under]
    shared = [overall.value, overall.error, *parts]
    shared += [] if found.samples is None else [judge.crps(found.samples[:, group], observed).mean()]

    for interval in found.intervals:
        sides = [row for row in interval[1:] if row is not None]
        known = None if whole else ~absent[sides].any(axis=0)
        if known is not None and len(sides) == 1 and (partner := np.isclose(p, 1 - p[sides[0]])).any():
            known &= absent[partner][0]
        if known is not None and not known.any():
            continue
        kept = slice(None) if known is None else known
        lower, upper = limits(quantiles, interval)
        below, above = observed < lower, observed > upper
        coverage, length, score = clusters.mean(~(below | above), known), np.nan, np.nan
        if len(sides) == 2:
            length = (upper - lower)[kept].mean()
            distance = judge.distance_outside(lower, upper, observed)[kept].mean()
            score = float(judge.interval_score(length, distance, interval.level))
        shares = [np.count_nonzero(each[kept]) / coverage.size for each in (below, above)]
        trials: float = coverage.size
        if coverage.value > interval.level and coverage.fewest * (1 - interval.level) < _MANY_MISSES:
            trials = _trials_if_calibrated(clusters, interval.level, lower - observed, observed - upper, known)
        hidden = coverage.clusters, trials, coverage.fewest, clusters.basis
        rows.append(
            (
                interval.level,
                interval.side,
                coverage.size,
                coverage.value,
                coverage.error,
                *shares,
                length,
                score,
                *hidden,
                *shared,
            )
        )
    return rows


def _trials_if_calibrated(clusters: Clusters, level: float, below: Floats, above: Floats, known: Any) -> float:
    """How many independent trials the forecasts are worth, judged by those that came nearest to missing.

    Misses come in bursts. A record that was spared a burst shows both high coverage and a small error, and would pass
    for proof.
    """
    with np.errstate(all="ignore"):
        margins = np.nan_to_num(np.maximum(below, above) / np.where(np.isfinite(length := -below - above), length, 1))
    would_hold = clusters.mean(margins <= np.quantile(margins if known is None else margins[known], level), known)
    return min(would_hold.size, level * (1 - level) / would_hold.error**2) if would_hold.error > 0 else would_hold.size


def by_quantile(found: Forecasts, by: Sequence[str]) -> pd.DataFrame:
    """For each model, group and quantile: its pinball loss, and the shares of values below it and equal to it."""
    labels, groups = split(found, ["model", *by])
    rows, which = [], []
    for number, group in enumerate(groups):
        for probability, row in zip(found.probabilities, found.quantiles[:, group], strict=True):
            if (known := ~np.isnan(row)).any():
                row, observed = row[known], found.observed[group][known]
                shares = np.mean(observed < row), np.mean(observed == row)
                rows.append((probability, row.size, *shares, judge.quantile_score(probability, row, observed).mean()))
                which.append(number)
    table = pd.DataFrame(rows, columns=["quantile", "forecasts", "below", "equal", "pinball"])
    return pd.concat([plain(labels.iloc[which]), table], axis=1)


def pit_histogram(found: Forecasts) -> tuple[Floats, Floats]:
    """The edges of the bins, which are quantiles that all the forecasts have, and the density in each.

    A value that equals some quantiles is spread over the bins that touch them (Czado, Gneiting and Held 2009).
    """
    rows = np.flatnonzero(~np.isnan(found.quantiles).any(axis=1))
    tenths = rows[np.isin(found.probabilities[rows].round(9), np.arange(1, 10) / 10)]
    rows = tenths if tenths.size == 9 else rows
    edges, quantiles = np.concatenate([[0], found.probabilities[rows], [1]]), found.quantiles[rows]
    low, high = edges[(quantiles < found.observed).sum(axis=0)], edges[(quantiles <= found.observed).sum(axis=0) + 1]
    below = [np.clip((edge - low) / (high - low), 0, 1).mean() for edge in edges]
    return edges, np.diff(below) / np.diff(edges)
