"""From the rows of a table to its forecasts, counting and naming those that are repeated, crossed or incomplete."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from coverlab.readers.forecasts import keys, names
from coverlab.readers.forecasts.layout import LOWER_END, LOWER_LIMIT, SAMPLES, UPPER_END, UPPER_LIMIT, Layout
from coverlab.readers.forecasts.model import Forecasts, count_distinct, how_many, representatives
from coverlab.readers.forecasts.roles import advice
from coverlab.readers.forecasts.source import Source
from coverlab_workers import limits
from coverlab_workers.arrays import Floats, Ints
from coverlab_workers.errors import InputError, listed, note

# The quantiles that are taken from samples: those of the forecast hubs.
_OF_SAMPLES = np.round([0.01, 0.025, *np.arange(1, 20) / 20, 0.975, 0.99], 3)


def assemble(whole: Source, layout: Layout, level: float | None) -> Forecasts:
    """`level` is one more to take from samples."""
    idle = [name for name in whole.free if name not in layout.used and names.holds_values(name)]
    idle = [name for name in idle if whole.holds_numbers(name)]
    source, timing = keys.with_times(_with_forecasts(whole.drop([*layout.used, *idle]), layout))
    is_whole = len(source.frame) == len(whole.frame)
    rows = slice(None) if is_whole else whole.frame.index.get_indexer(source.frame.index)
    labels = keys.find_keys(source)
    slots, places = _slots(layout, rows, len(labels))
    ids, count, series = keys.identify(source, labels, timing, slots, places.size)
    if slots is None:
        slots = pd.Series(ids).groupby(ids).cumcount().to_numpy()
        places = np.arange(slots.max() + 1.0)
    if count * places.size > limits.FORECAST_VALUES:
        raise InputError(f"{count:,} forecasts with {places.size:,} different quantiles are too many. Split the table.")
    spare = [name for name in source.free if name not in (*series, *timing, source.find("model"))]
    if idle := idle + _other_models(source, layout, spare):
        note(f"these columns of numbers are not scored: {listed(idle, 30)}.")
    labels = labels.iloc[representatives(ids, count)].select_dtypes("category").reset_index(drop=True)
    blank = np.full(count, np.nan)
    found = Forecasts(labels, places, blank[None], blank, blank, series, *timing)
    if "model" not in found.keys:
        found.keys.insert(0, "model", pd.Categorical.from_codes(np.zeros(count, np.int8), ["forecast"]))
    if layout.observed:
        observed = _observed(found, whole.floats(layout.observed)[rows], ids)
        found = replace(found, observed=whole.without_codes(layout.observed, observed))
    found = _spread(found, layout, rows, ids, slots)
    return _from_samples(found, level) if layout.has_samples else _in_order(found)


def _with_forecasts(source: Source, layout: Layout) -> Source:
    columns = [column for block in layout.blocks.values() for column in block.values()]
    empty = np.isnan(columns[0] if layout.values is None else layout.values)
    for column in columns[1:] if empty.any() else ():
        empty &= np.isnan(column)
    if empty.all():
        raise InputError("no row holds a forecast.")
    source = source.leave_out(empty, "have no forecast")
    if layout.place is None:
        return source
    return source.leave_out(np.isnan(layout.place)[~empty], "have a value but no level (as point forecasts have)")


def _slots(layout: Layout, rows: Ints | slice, size: int) -> tuple[Ints | None, Floats]:
    """Each row's position among the distinct places, or None if forecasts number their samples apart; and those."""
    if layout.place is None:
        return np.zeros(size, np.int64), np.zeros(1)
    slots, places = pd.factorize(layout.place[rows], sort=True)
    merged, places = pd.factorize(places.round(9))
    return None if layout.has_samples and places.size**2 > size * 100 else merged[slots], places


def _other_models(source: Source, layout: Layout, spare: list[str]) -> list[str]:
    """The columns of a wide table that may be the point forecasts of models without limits."""
    if not layout.blocks:
        return []
    numeric = [name for name in spare if source.holds_numbers(name)]
    return [name for name in numeric if any(layout.blocks) or keys.has_fractions(source.frame[name])]


def _observed(found: Forecasts, by_row: Floats, ids: Ints) -> Floats:
    observed, known = np.full(len(found), np.nan), ~np.isnan(by_row)
    ids, by_row = (ids, by_row) if known.all() else (ids[known], by_row[known])
    observed[ids] = by_row
    if (differing := np.unique(ids[observed[ids] != by_row])).size:
        raise InputError(
            f"the rows of one forecast have different observed values, in {found.name(differing)}. If they are of "
            f"different series, add a column that tells them apart, or name one with {advice(series='COLUMN')}."
        )
    return observed


def _spread(found: Forecasts, layout: Layout, rows: Ints | slice, ids: Ints, slots: Ints) -> Forecasts:
    """With a row for each quantile or sample, and for a wide table with each model's forecasts in turn."""
    places, count = found.probabilities, len(found)
    cells = slots * count + ids
    has_repeats = cells.size > count and count_distinct(cells) < cells.size
    differs = np.zeros(count, bool)

    def table(column: Floats) -> Floats:
        values = np.full(places.size * count, np.nan)
        values[cells] = column = column[rows]
        if has_repeats:
            differs[ids[(values[cells] != column) & ~np.isnan(column)]] = True
        return values.reshape(-1, count)

    if layout.values is not None:
        result = replace(found, quantiles=table(layout.values))
    else:
        result = _from_blocks(found, layout, table)
    if has_repeats:
        repeated = np.unique(ids[pd.Series(cells).duplicated().to_numpy()])
        how = f"{differs.sum():,} of them with other values, of which the last are used" if differs.any() else "alike"
        named = found.name(np.flatnonzero(differs) if differs.any() else repeated)
        note(f"{how_many(repeated, 'is', 'are')} repeated, {how}. Each counts once: {named}.")
    return result


def _from_blocks(found: Forecasts, layout: Layout, table: Callable[[Floats], Floats]) -> Forecasts:
    """`table` spreads a column into a row for each place and a column for each forecast."""
    places, models = found.probabilities, list(layout.blocks)
    by_place = {LOWER_END: (1 - places) / 2, UPPER_END: (1 + places) / 2, LOWER_LIMIT: 1 - places}
    by_place |= {UPPER_LIMIT: places, SAMPLES: places}
    at = {
        key: [key] if layout.place is None else by_place[key].round(9)
        for block in layout.blocks.values()
        for key in block
    }
    medians = {} if layout.has_samples else layout.medians
    probabilities = np.unique(np.concatenate([*at.values(), [0.5] * bool(medians)]))
    quantiles = np.full((probabilities.size, len(models), len(found)), np.nan)
    points = np.full((len(models), len(found)), np.nan)
    for number, model in enumerate(models):
        own = quantiles[:, number]
        for key, column in layout.blocks[model].items():
            own[np.searchsorted(probabilities, at[key])] = table(column)
        if model in medians:
            middle = own[np.searchsorted(probabilities, 0.5)]
            # A median without limits is a point forecast.
            wanted = np.isnan(middle) & ~np.isnan(own).all(axis=0)
            middle[wanted] = np.fmax.reduce(table(medians[model]))[wanted]
        if model in layout.points:
            points[number] = np.fmax.reduce(table(layout.points[model]))
    joined = quantiles.reshape(probabilities.size, -1)
    return replace(_for_models(found, models), probabilities=probabilities, quantiles=joined, point=points.ravel())


def _for_models(found: Forecasts, models: list[str]) -> Forecasts:
    """A copy of its forecasts for each model that the names of the columns hold."""
    if models == [""]:
        return found
    given = found.keys["model"]
    labels = [x if old == "forecast" and x else f"{old} {x}".strip() for x in models for old in given.cat.categories]
    codes = {name: np.tile(column.array.codes, len(models)) for name, column in found.keys.items()}
    keys = {x: pd.Categorical.from_codes(codes[x], dtype=found.keys[x].dtype, validate=False) for x in found.keys}
    shifts = np.arange(len(models), dtype=np.int32).repeat(len(found)) * len(given.cat.categories)
    keys["model"] = pd.Categorical.from_codes(codes["model"] + shifts, labels, validate=False)
    return replace(found, keys=pd.DataFrame(keys, copy=False), observed=np.tile(found.observed, len(models)))


def _from_samples(found: Forecasts, level: float | None) -> Forecasts:
    """The k-th of m samples stands at k / (m + 1), so that an interval holds its level however few they are."""
    samples = np.sort(found.quantiles, axis=0)
    counts, columns = np.count_nonzero(~np.isnan(samples), axis=0), np.arange(len(found))
    probabilities = np.union1d(_OF_SAMPLES, np.round([(1 - level) / 2, (1 + level) / 2], 9) if level else [])
    quantiles = np.empty((probabilities.size, len(found)))
    for row, p in zip(quantiles, probabilities, strict=True):
        rank = np.round(p * (counts + 1) - 1, 9)
        low, high = (samples[np.clip(x(rank).astype(int), 0, counts - 1), columns] for x in (np.floor, np.ceil))
        row[:] = np.where((rank >= 0) & (rank <= counts - 1), low + rank % 1 * (high - low), np.nan)
    if (few := np.isnan(quantiles[0])).any():
        note(f"{how_many(few, 'has', 'have')} too few samples for the widest intervals: 98% needs 99, and 95% 39.")
    return _in_order(replace(found, probabilities=probabilities, quantiles=quantiles, samples=samples))


def _in_order(found: Forecasts) -> Forecasts:
    inner = (found.probabilities > 0) & (found.probabilities < 1)
    if not inner.all():
        note("the quantiles at 0 and 1 limit no interval of a level below 1, and are left out.")
        found = replace(found, probabilities=found.probabilities[inner], quantiles=found.quantiles[inner])
    quantiles = found.quantiles
    highest, crossed = np.full(len(found), np.nan), np.zeros(len(found), bool)
    for row in quantiles:
        crossed |= row < highest
        np.fmax(highest, row, out=highest)
    if crossed.any():
        note(f"{how_many(crossed, 'has', 'have')} crossed quantiles, which are put in order: {found.name(crossed)}.")
        some = quantiles[:, crossed].T.copy()
        some[~np.isnan(some)] = (ordered := np.sort(some, axis=1))[~np.isnan(ordered)]
        quantiles[:, crossed] = some.T
    if (empty := np.isnan(highest)).any():
        note(f"{how_many(empty, 'has', 'have')} no values, and so no score: {found.name(empty)}.")
        found.note_lost(empty, "values")
        found = found.take(~empty)
    if (infinite := np.flatnonzero(np.isinf(found.quantiles).any(axis=0))).size:
        note(f"{how_many(infinite, 'has', 'have')} an infinite limit, and so no finite score: {found.name(infinite)}.")
    counts = np.count_nonzero(~np.isnan(found.quantiles), axis=0)
    if found.samples is None and (fewer := counts < counts.max()).any():
        note(
            f"{how_many(fewer, 'has', 'have')} fewer quantiles than others: {found.name(fewer)}. A weighted interval "
            "score depends on which there are, so models are compared on those that both have."
        )
    if not found.intervals:
        raise InputError(
            f"the quantiles make no interval: they are {listed([f'{p:g}' for p in found.probabilities], 5)}."
        )
    if 0.5 in found.probabilities:
        medians = found.quantiles[np.searchsorted(found.probabilities, 0.5)]
        found = replace(found, point=np.where(np.isnan(medians), found.point, medians))
    return found
