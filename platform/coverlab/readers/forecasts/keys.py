"""The labels of forecasts: their model, origin, time, horizon and series."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from coverlab.readers import years
from coverlab.readers.forecasts import names, times
from coverlab.readers.forecasts.date_parts import with_dates
from coverlab.readers.forecasts.model import count_distinct, group_codes
from coverlab.readers.forecasts.source import Source, labels, without_missing
from coverlab.readers.tables.table import matches, text
from coverlab_workers.arrays import Ints
from coverlab_workers.errors import listed, note

_AHEAD = r"^(?P<horizon>-?\d+) (?P<unit>wk|day|week)s? ahead (?P<target>.+)$"


class Timing(NamedTuple):
    """The names of the columns that have these roles, where there are such."""

    origin: str | None
    time: str | None
    horizon: str | None


def with_times(source: Source) -> tuple[Source, Timing]:
    """With its origins, times and horizons as dates or numbers, and without the rows that lack the first two."""
    empty = [name for name in source.frame if _is_empty(source, name)]
    if missed := [name for name in map(source.find, names.OF_ROLE) if name and name in empty]:
        note(f"these columns are empty, and are not used: {listed(missed, 6)}.")
    source = source.drop(empty)
    origin = source.find("origin")
    others = (origin, source.find("model"), source.find("as_of"))
    time = source.find_time([name for name in source.free if name not in others and not _is_of_origin(name)])
    source, time = with_dates(source, time)
    timed = [name for name in (time, origin) if name]
    form = source.options.dates or times.order_of([label for name in timed for label in source.distinct(name)])
    for name in timed:
        source = source.assign({name: source.times(name, form)})
        source = source.leave_out(source.frame[name].isna().to_numpy(), f"have no {name}")
    if time and origin:
        pair = source.frame[time], source.frame[origin]
        source = source.assign({time: times.like(*pair), origin: times.like(*reversed(pair))})
    elif time and (origin := _year_of_origin(source, time)):
        source = source.assign({origin: source.times(origin)})
    source, horizon = _with_horizons(source, origin, time)
    return source, Timing(origin, time, horizon)


def _is_empty(source: Source, name: str) -> bool:
    column = source.frame[name]
    if column.dtype != "category":
        return bool(column.isna().all())
    is_id = name in source.given("series") or names.find(f"{names.SERIES} {names.MODEL}", [name])
    return column.cat.categories.size < 3 and not (column if is_id else without_missing(column)).cat.categories.size


def _is_of_origin(name: str) -> bool:
    """A column such as forecast_month may be the month that is forecast, but a round's date is never its target."""
    return names.plain(name) == "round_id" or bool(names.find(names.ORIGIN, [name]))


def _year_of_origin(source: Source, time: str) -> str | None:
    """A column such as forecast_year is the origin only if another has the years that are forecast."""
    name = names.find("forecast_year origin_year issue_year reference_year", source.free)
    if not name or source.frame[time].cat.categories.dtype.kind != "i" or source.frame[name].hasnans:
        return None
    both = [*source.distinct(name), *source.distinct(time)]
    return name if years.all_likely(pd.to_numeric(both, errors="coerce")) else None


def _with_horizons(source: Source, origin: str | None, time: str | None) -> tuple[Source, str | None]:
    source = split_target(source)
    if not (horizon := source.find("horizon")):
        if not (origin and time):
            return source, None
        name = "steps_ahead" if "horizon" in source.frame else "horizon"
        return source.assign({name: times.horizons(source.frame[origin], source.frame[time])}), name
    column = without_missing(labels(source.frame[horizon]))
    if not column.hasnans and not pd.to_numeric(column.cat.categories, errors="coerce").hasnans:
        steps = pd.to_numeric(column.cat.categories)
        column = times.relabel(column, steps if (steps % 1).any() else steps.astype(np.int64))
    # What the user calls the horizon can be asked for by that word.
    also = {"horizon": column} if horizon in source.roles and "horizon" not in source.frame else {}
    return source.assign({horizon: column} | also), horizon


def split_target(source: Source) -> Source:
    """The first hubs have the horizon in the target, as in "2 wk ahead inc death"."""
    if source.find("horizon") or "target" not in source.frame:
        return source
    target = labels(source.frame["target"])
    parts = target.cat.categories.astype(str).str.extract(_AHEAD)
    if parts.isna().any(axis=None):
        return source
    # A day's deaths are not a week's.
    has_two_units = parts.groupby("target")["unit"].transform("nunique") > 1
    parts["target"] = parts["target"].mask(has_two_units, parts["unit"] + " " + parts["target"])
    return source.assign(
        {name: times.relabel(target, pd.Index(parts[name].to_numpy())) for name in ("horizon", "target")}
    )


def find_keys(source: Source) -> pd.DataFrame:
    """The columns as labels, with that of the models as `model`. Floats with fractions are left as they are."""
    found = {}
    for name, column in source.frame.items():
        holds_ids = column.dtype != "category" and (_is_series(source, name) or not has_fractions(column))
        found[name] = (labels(column) if holds_ids else column).array
    if model := source.find("model"):
        column = labels(pd.Series(found.pop(model)))
        if column.hasnans:
            note(f"{column.isna().sum():,} of the rows name no model, and are taken to be of one called 'unnamed'.")
            column = labels(column.astype(object).fillna("unnamed"))
        models = column.cat.categories.astype(str)
        if (alike := models[models.map(names.plain).duplicated(keep=False)]).size:
            note(f"these are taken for different models, though their names are alike: {listed(list(alike), 6)}.")
    found = ({"model": column.array} if model else {}) | found
    return pd.DataFrame(found, pd.RangeIndex(len(source.frame)), copy=False)


def has_fractions(column: pd.Series) -> bool:
    """Whether it holds numbers that are not whole, which are seldom labels."""
    if column.dtype != "category":
        return bool((column.iloc[:10_000] % 1 > 0).any())
    some = text(column.cat.categories[:2000].to_series())
    return bool(matches(some, r"-?[\d., ]*[.,]\d*[1-9]\d*(e[-+]?\d+)?").any())


def _is_series(source: Source, name: str) -> bool:
    if name in source.roles:
        return source.roles[name] in ("series", "scenario")
    return names.find(names.SERIES, [name]) is not None


def identify(
    source: Source, keys: pd.DataFrame, timing: Timing, slots: Ints | None, width: int
) -> tuple[Ints, int, tuple[str, ...]]:
    """Each row's forecast, how many there are, and the columns that tell their series apart.

    A column that has no known role counts only if rows would otherwise repeat. So a label that merely goes with a
    model, or with a row, splits no forecast. `slots` has each row's quantile or sample, of which there are `width`.
    """
    series = [name for name in keys if name != "model" and name not in timing and _is_series(source, name)]
    known = [name for name in ("model", *series, *timing) if name in keys]
    ids, count = group_codes([keys[name] for name in known], len(keys))
    for name in series:
        if keys[name].hasnans:
            note(f"{name} is empty in {keys[name].isna().sum():,} of the rows, which are taken to have the same one.")

    def cells(ids: Ints) -> int:
        return len(keys) if slots is None else count_distinct(ids * width + slots)

    filled = count if width == 1 and slots is not None else cells(ids)
    if filled == len(keys) and slots is not None:
        return ids, count, tuple(series)
    others = {name: labels(keys[name]) for name in keys.columns.drop(known)}
    is_measure = {name: has_fractions(column) for name, column in others.items()}
    for name in sorted(others, key=lambda name: (is_measure[name], others[name].cat.categories.size)):
        # One that is new in nearly every row is a number or a counter, unless it is a wide table's id.
        recurs = 2 * others[name].cat.categories.size <= len(keys)
        if (filled < len(keys) or slots is None) and (recurs or (width == 1 and not is_measure[name])):
            finer, more = group_codes([*(keys[each] for each in known), others[name]], len(keys))
            if more > count and (slots is None or cells(finer) > filled):
                ids, count, filled = finer, more, cells(finer)
                keys[name] = others[name]
                known.append(name)
                series.append(name)
    if filled < len(keys) and slots is not None and not (timing.origin or timing.time):
        # With no times, nothing says that two rows are of one forecast. The k-th of each kind go together.
        keys["row"] = pd.Categorical(pd.Series(ids).groupby(ids * width + slots).cumcount() + 1)
        series.append("row")
        ids, count = group_codes([keys[each] for each in (*known, "row")], len(keys))
    return ids, count, tuple(series)
