"""Conformal limits for forecasts that have limits already (Romano, Patterson and Candès 2019)."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from coverlab.audits import scores
from coverlab.audits.standard_errors import split
from coverlab.readers.forecasts import Forecasts
from coverlab.readers.forecasts.model import Interval, limits
from coverlab_workers.arrays import Floats, Ints
from coverlab_workers.errors import InputError, note

# New limits rest on the latest errors: this many, or all those of this many dates if that is more.
_ERRORS, _DATES = 1000, 50


def recalibrate(found: Forecasts, by: Sequence[str]) -> Forecasts:
    """Each limit moves by a multiple of its distance from the centre, so series of any scale can share their errors.

    Those of one model, horizon and group are pooled. A limit is NaN until enough of them are known.
    """
    start, target, is_assumed = found.clock
    if start is None or target is None:
        raise InputError("the forecasts have no times, so nothing says which errors were known. Add a column `time`.")
    if is_assumed:
        note("the forecasts have no origin or horizon, so each is taken to have been made one step before its time.")
    arms = [_arms(found, interval) for interval in found.intervals]
    excess = np.array([_excess(found, *each) for each in zip(found.intervals, arms, strict=True)])
    levels, stretch = np.array([each.level for each in found.intervals]), np.full(excess.shape, np.nan)
    for group in split(found, list(dict.fromkeys(["model", *by, *filter(None, [found.horizon])])))[1]:
        rows = np.arange(len(found))[group] if isinstance(group, slice) else group
        _fill(stretch, rows, excess, levels, start, target, ~np.isnan(found.observed[rows]))
    quantiles = np.full(found.quantiles.shape, np.nan)
    for interval, sides, own in zip(found.intervals, arms, stretch, strict=True):
        for row, arm in zip(interval[1:], sides, strict=True):
            if row is not None:
                quantiles[row] = np.fmax(quantiles[row], found.quantiles[row] + own * arm)
    # Each level is stretched by itself, so a wider one might end up inside a narrower.
    for side, outermost in ((found.probabilities < 0.5, np.fmin), (found.probabilities > 0.5, np.fmax)):
        rows = np.flatnonzero(side)[:: -1 if outermost is np.fmin else 1]
        quantiles[rows] = np.where(np.isnan(quantiles[rows]), np.nan, outermost.accumulate(quantiles[rows]))
    return replace(found, quantiles=quantiles, samples=None)


def _arms(found: Forecasts, interval: Interval) -> list[Floats]:
    """How far each limit lies from the centre, with its sign."""
    lower, upper = limits(found.quantiles, interval)
    if interval.side == "both":
        centre = np.where((lower < found.point) & (found.point < upper), found.point, (lower + upper) / 2)
        return [lower - centre, upper - centre]
    limit, sign = (lower, -1) if interval.side == "lower" else (upper, 1)
    # A value at risk is measured from 0. A limit that has no centre at all moves in the units of its series.
    arms = [each for each in (sign * (limit - found.point), sign * limit) if np.fmin.reduce(each) > 0]
    return [sign * (arms[0] if arms else np.ones(limit.size))] * 2


def _excess(found: Forecasts, interval: Interval, arms: list[Floats]) -> Floats:
    """By how many arms the limits would have had to move out to hold the value."""
    with np.errstate(all="ignore"):
        beyond = [
            (found.observed - found.quantiles[x]) / arm
            for x, arm in zip(interval[1:], arms, strict=True)
            if x is not None
        ]
        excess = np.max(beyond, axis=0)
    if interval.side != "both":
        return excess
    # An interval of no length holds the value however it is stretched, or never does.
    holds = np.where(found.observed == limits(found.quantiles, interval)[0], -1.0, np.inf)
    return np.where((arms[1] == 0) & ~np.isnan(found.observed), holds, excess)


def _fill(
    stretch: Floats, rows: Ints, excess: Floats, levels: Floats, start: Ints, target: Ints, scored: np.ndarray
) -> None:
    """Set the `stretch` of those rows, for each level, to the conformal quantile of the `excess` known by then."""
    past = rows[scored][np.argsort(target[rows[scored]], kind="stable")]
    errors, dates = excess[:, past], np.unique(target[past], return_index=True)[1]
    known = np.searchsorted(target[past], start[rows], side="right")
    order, each = np.argsort(known, kind="stable"), np.arange(levels.size)
    for part in np.split(order, np.flatnonzero(np.diff(known[order])) + 1):
        if end := known[part[0]]:
            enough = max(_ERRORS, int(20 / (1 - levels.max())))
            first = min(max(end - enough, 0), dates[max(np.searchsorted(dates, end) - _DATES, 0)])
            ordered = np.sort(errors[:, first:end])
            counts = np.count_nonzero(~np.isnan(ordered), axis=1)
            ranks = np.ceil((counts + 1) * levels - 1e-9).astype(int)
            found = ordered[each, np.minimum(ranks, end - first) - 1]
            stretch[:, rows[part]] = np.where((ranks <= counts) & np.isfinite(found), found, np.nan)[:, None]


def limits_table(old: Forecasts, new: Forecasts) -> pd.DataFrame:
    """A row for each forecast and interval that it had."""
    parts = []
    for interval in old.intervals:
        rows = np.flatnonzero(~np.isnan(old.quantiles[[x for x in interval[1:] if x is not None]]).any(axis=0))
        lower, upper = (np.broadcast_to(each, len(new))[rows] for each in limits(new.quantiles, interval))
        lower, upper = np.where(np.isnan(lower) | np.isnan(upper), np.nan, [lower, upper])
        parts.append(
            old.keys.iloc[rows].assign(level=interval.level, lower=lower, upper=upper, observed=old.observed[rows])
        )
    table = pd.concat(parts).sort_index(kind="stable").reset_index(drop=True)
    return table.drop(
        columns=[
            side for side in ("lower", "upper") if not np.isfinite(table[side]).any() and np.isinf(table[side]).any()
        ]
    )


def effect(old: Forecasts, new: Forecasts, by: Sequence[str]) -> pd.DataFrame:
    """Before and after, on the forecasts that have both new limits and a truth."""
    kept = ~np.isnan(old.observed) & ~np.isnan(new.quantiles).all(axis=0)
    if not kept.any():
        raise InputError(
            "too few errors were known at any origin. A level of 0.95 needs 19 for each model and horizon."
        )
    before = replace(old, quantiles=np.where(np.isnan(new.quantiles), np.nan, old.quantiles), samples=None)
    before, after = (scores.summarise(each.take(kept), by) for each in (before, new))
    table = after[["model", *by, "level", "side", "forecasts"]]
    for name in ("coverage", "length", "interval_score"):
        table = table.assign(**{f"{name}_before": before[name], name: after[name]})
    table.insert(table.columns.get_loc("coverage") + 1, "coverage_mcse", after["coverage_mcse"])
    return table.assign(widening=after["length"] / before["length"])
