"""From the rows of a table to its forecasts, counting and naming those that are repeated, crossed or incomplete."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from coverlab.readers.forecasts import frames, names, times
from coverlab.readers.forecasts.columns import Layout
from coverlab.readers.forecasts.model import Forecasts, count_distinct, group_codes, how_many, representatives
from coverlab.readers.tables.times import holds_dates
from coverlab_workers import limits
from coverlab_workers.arrays import Bools, Floats, Ints
from coverlab_workers.errors import InputError, listed, note

# The quantiles that are taken from samples: those of the forecast hubs.
_OF_SAMPLES = np.round([0.01, 0.025, *np.arange(1, 20) / 20, 0.975, 0.99], 3)
_AHEAD = re.compile(r"(-?\d+) (?:wk|day|week)s? ahead (.+)")


def assemble(frame: pd.DataFrame, layout: Layout, level: float | None) -> Forecasts:
    """`level` is one more to take from samples."""
    rows = _rows_with_forecasts(layout)
    keys, roles = _keys(frame.drop(columns=list(layout.used)), rows)
    slots: Ints | None
    if layout.place is None:
        slots, places = np.zeros(len(keys), np.int64), np.zeros(1)
    else:
        slots, places = pd.factorize(layout.place[rows], sort=True)
        merged, places = pd.factorize(places.round(9))
        slots = merged[slots]
    if layout.has_samples and layout.place is not None and places.size**2 > len(keys) * 100:
        slots = None  # each forecast numbers its samples apart
    ids, count, series = _identify(keys, roles, slots, places.size)
    if slots is None:
        slots = pd.Series(ids).groupby(ids).cumcount().to_numpy()
        places = np.arange(slots.max() + 1.0)
    if count * places.size > limits.FORECAST_VALUES:
        raise InputError(f"{count:,} forecasts with {places.size:,} different quantiles are too many. Split the table.")
    last = representatives(ids, count)
    blank = np.full(count, np.nan)
    found = Forecasts(keys.iloc[last].reset_index(drop=True), places, blank[None], blank, blank, series, *roles)
    if "model" not in found.keys:
        found.keys.insert(0, "model", pd.Categorical.from_codes(np.zeros(count, np.int8), ["forecast"]))
    found = replace(found, observed=_observed(found, layout.observed[rows], ids))
    found = _spread(found, layout, rows, ids, slots)
    return _from_samples(found, level) if layout.has_samples else _in_order(found)


def _rows_with_forecasts(layout: Layout) -> Bools | slice:
    columns = (
        [layout.values] if layout.values is not None else [x for each in layout.blocks.values() for x in each.values()]
    )
    empty = np.isnan(columns[0])
    for column in columns[1:] if empty.any() else ():
        empty &= np.isnan(column)
    unplaced = np.zeros(empty.size, bool) if layout.place is None else np.isnan(layout.place) & ~empty
    other = np.zeros(empty.size, bool) if layout.kept is None else ~layout.kept
    for which, what in ((empty, "no forecast"), (unplaced, "a value but no level, as a point forecast has")):
        if (left := np.flatnonzero(which & ~other)).size:
            note(f"{left.size:,} of the rows have {what}, and are left out. The first is row {left[0] + 1:,}.")
    if (dropped := empty | unplaced | other).all():
        raise InputError("no row holds a forecast.")
    return ~dropped if dropped.any() else slice(None)


def _keys(frame: pd.DataFrame, rows: Bools | slice) -> tuple[pd.DataFrame, tuple[str | None, str | None, str | None]]:
    """The columns that can be labels; and the names of the origin, the time and the horizon."""
    found = {}
    for name, column in frame.items():
        column = column if isinstance(rows, slice) else column[rows].reset_index(drop=True)
        if column.dtype == "category":
            found[name] = column if isinstance(rows, slice) else column.cat.remove_unused_categories()
        elif not (column.iloc[:10_000] % 1 > 0).any():  # other numbers are inputs or scores
            found[name] = frames.labels(column)
    found = {name: column for name, column in found.items() if len(column.cat.categories)}
    if model := names.find(names.MODEL, found):
        column = found.pop(model)
        found = {"model": column.cat.add_categories("unnamed").fillna("unnamed") if column.hasnans else column} | found
        models = found["model"].cat.categories
        if (alike := models[models.str.normalize("NFKC").map(names.plain).duplicated(keep=False)]).size:
            note(f"these are taken for different models, though their names are alike: {listed(list(alike), 6)}.")
    origin, time, horizon = (names.find(each, found) for each in (names.ORIGIN, names.TIME, names.HORIZON))
    dated = (
        name for name, x in found.items() if name not in ("model", origin) and holds_dates(x.cat.categories.to_series())
    )
    # A column such as "month" is the time only where no other holds dates.
    time = next(dated, time) if not time or names.find("month week day year period", [time]) else time
    for name in filter(None, (origin, time)):
        if found[name].hasnans:
            raise InputError(
                f"{name} is empty in {found[name].isna().sum():,} of the rows that have a forecast. Fill it in."
            )
        found[name] = times.as_times(found[name], frame.attrs.get("dates"))
    if not horizon and "target" in found and all(ahead := list(map(_AHEAD.fullmatch, found["target"].cat.categories))):
        horizon, target = "horizon", found["target"]
        for name, part in ((horizon, 1), ("target", 2)):
            found[name] = times.relabel(target, pd.Index([each[part] for each in ahead if each]))
    if horizon:
        steps = pd.to_numeric(found[horizon].cat.categories, errors="coerce")
        if not (steps.hasnans or found[horizon].hasnans):
            found[horizon] = times.relabel(found[horizon], steps if (steps % 1).any() else steps.astype(np.int64))
    elif origin and time:
        found[horizon := "horizon"] = times.horizons(found[origin], found[time])
    size = len(frame) if isinstance(rows, slice) else int(rows.sum())
    return pd.DataFrame(found, pd.RangeIndex(size), copy=False), (origin, time, horizon)


def _identify(
    keys: pd.DataFrame, roles: tuple[str | None, ...], slots: Ints | None, width: int
) -> tuple[Ints, int, tuple[str, ...]]:
    """Each row's forecast, how many there are, and the columns that tell their series apart.

    A column that has no known role counts only if rows would otherwise repeat. So a label that merely goes with a
    model, or with a row, splits no forecast.
    """
    series = [name for name in keys if names.find(names.SERIES, [name])]
    known = [name for name in ("model", *series, *roles) if name in keys]
    ids, count = group_codes([keys[name] for name in known], len(keys))

    def cells(ids: Ints) -> int:
        return len(keys) if slots is None else count_distinct(ids * width + slots)

    filled = count if width == 1 and slots is not None else cells(ids)
    for name in sorted(keys.columns.drop(known), key=lambda name: len(keys[name].cat.categories)):
        # One that is new in nearly every row of a long table is a number, or a counter.
        if (filled < len(keys) or slots is None) and (width == 1 or 2 * len(keys[name].cat.categories) <= len(keys)):
            finer, more = group_codes([keys[each] for each in (*known, name)], len(keys))
            if more > count and (slots is None or cells(finer) > filled):
                ids, count, filled = finer, more, cells(finer)
                known.append(name)
                series.append(name)
    if filled < len(keys) and slots is not None and not any(roles[:2]):
        # With no times, nothing says that two rows are of one forecast. The k-th of each kind go together.
        keys["row"] = pd.Categorical(pd.Series(ids).groupby(ids * width + slots).cumcount() + 1)
        series.append("row")
        ids, count = group_codes([keys[each] for each in (*known, "row")], len(keys))
    return ids, count, tuple(series)


def _observed(found: Forecasts, by_row: Floats, ids: Ints) -> Floats:
    observed, known = np.full(len(found), np.nan), ~np.isnan(by_row)
    ids, by_row = (ids, by_row) if known.all() else (ids[known], by_row[known])
    observed[ids] = by_row
    if (differing := np.unique(ids[observed[ids] != by_row])).size:
        raise InputError(
            f"the rows of one forecast have different observed values, in {found.name(differing)}. If they are of "
            "different series, add a column that tells them apart."
        )
    if np.isinf(observed).any():
        raise InputError(f"an observed value is infinite, in {found.name(np.isinf(observed))}. Correct it.")
    return observed


def _spread(found: Forecasts, layout: Layout, rows: Bools | slice, ids: Ints, slots: Ints) -> Forecasts:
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
        by_level = {-1: (1 - places) / 2, 1: (1 + places) / 2, -2: 1 - places, 2: places}
        models = list(layout.blocks)
        at = {
            key: [key] if layout.place is None else by_level[int(key)].round(9)
            for x in layout.blocks.values()
            for key in x
        }
        probabilities = np.unique(np.concatenate(list(at.values())))
        quantiles, point = (
            np.full((probabilities.size, len(models), count), np.nan),
            np.full((len(models), count), np.nan),
        )
        for k, model in enumerate(models):
            for key, column in layout.blocks[model].items():
                quantiles[np.searchsorted(probabilities, at[key]), k] = table(column)
            if model in layout.points:
                point[k, ids] = layout.points[model][rows]
        result = replace(_for_models(found, models), probabilities=probabilities, point=point.ravel())
        result = replace(result, quantiles=quantiles.reshape(probabilities.size, -1))
    if has_repeats:
        repeated = np.unique(ids[pd.Series(cells).duplicated().to_numpy()])
        how = f"{differs.sum():,} of them with other values, of which the last are used" if differs.any() else "alike"
        named = found.name(np.flatnonzero(differs) if differs.any() else repeated)
        note(f"{how_many(repeated, 'is', 'are')} repeated, {how}. Each counts once: {named}.")
    return result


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
        note(f"{how_many(few, 'has', 'have')} too few samples for the widest intervals. A 95% one needs 39.")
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
        found = found.take(~empty)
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
        found = replace(found, point=found.quantiles[np.searchsorted(found.probabilities, 0.5)])
    return found
