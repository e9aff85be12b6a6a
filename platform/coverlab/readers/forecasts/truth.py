"""Joining what was observed, from a table of its own, to the forecasts."""

from dataclasses import replace

import numpy as np
import pandas as pd

from coverlab.readers.forecasts import frames, names, times
from coverlab.readers.forecasts.model import Forecasts, group_codes, representatives
from coverlab.readers.request import TableOptions
from coverlab.readers.tables.times import holds_dates
from coverlab_workers.data.timeaxis import regularise
from coverlab_workers.errors import InputError, listed, note


def attach(found: Forecasts, frame: pd.DataFrame, options: TableOptions) -> Forecasts:
    """Rows are matched by their time, and by each column that tells the series apart."""
    frame = _latest(_for_quantiles(frame), options.dates)
    dated = (x for x in frame if frame[x].dtype == "category" and holds_dates(frame[x].cat.categories.to_series()))
    time = found.time if found.time in frame else names.find(names.TIME, frame) or next(dated, None)
    frame = _lengthened(found, frame, time, options)
    pairs = _matching_columns(found, frame)
    if time:
        frame = frame[frame[time].notna()]
        frame[time] = times.as_times(frames.labels(frame[time]).cat.remove_unused_categories(), options.dates)
        found = found if found.time else _with_times(found, frame[time])
        pairs[str(found.time)] = time
    elif found.origin and found.horizon and {found.origin, found.horizon} <= set(frame):
        pairs |= {found.origin: found.origin, found.horizon: found.horizon}
    elif found.time or found.origin or not pairs:
        raise InputError(f"no column holds its times. The columns are: {listed(list(frame), 12)}. Name one `date`.")
    values = frames.observations(frame, _value_column(frame.drop(columns=list(pairs.values()))), options)
    if np.isinf(values).any():
        raise InputError("an observed value is infinite. Correct it.")

    both = [
        _stacked(found.keys[ours], frames.labels(frame[theirs]) if theirs != time else frame[theirs])
        for ours, theirs in pairs.items()
    ]
    codes, count = group_codes(both, len(found) + len(frame))
    wanted, given, known = codes[: len(found)], codes[len(found) :], ~np.isnan(values)
    table = np.full(count, np.nan)
    table[given[known]] = values[known]
    if (twice := np.isin(wanted, given[known & (table[given] != values)])).any():
        others = [name for name in frame if name not in pairs.values() and frame[name].dtype == "category"]
        cure = f"Keep one value of {listed(others, 4)}, or give the forecasts that column." if others else "Keep one."
        raise InputError(f"it has several different values for {found.name(twice, 1)}. {cure}")
    if np.isnan(observed := table[wanted]).all():
        example = ", ".join(f"{name} {frame[name].iloc[0]}" for name in pairs.values())
        raise InputError(
            f"none of its rows, such as ({example}), matches a forecast, such as {found.name(np.arange(1))}. Write the "
            "times and the ids alike in both. Ids are text, so 01 is not 1."
        )
    if (differing := (observed != found.observed) & ~np.isnan(observed + found.observed)).any():
        note(f"{differing.sum():,} forecasts have another observed value of their own. That of the truth is used.")
    return replace(found, observed=np.where(np.isnan(observed), found.observed, observed))


def _for_quantiles(frame: pd.DataFrame) -> pd.DataFrame:
    """A hub's oracle has rows for each type of output."""
    if "output_type" not in frame:
        return frame
    kept = frame["output_type"].isin(["quantile", "sample", "mean", "median"])
    return frame[kept].drop(columns=["output_type", "output_type_id"], errors="ignore")


def _latest(frame: pd.DataFrame, form: str | None) -> pd.DataFrame:
    if "as_of" not in frame:
        return frame
    dates, others = times.as_times(frames.labels(frame["as_of"]), form), frame.drop(columns="as_of")
    labels = [column for name, column in others.items() if not names.holds_values(name) and column.dtype == "category"]
    order = np.argsort(dates.array.codes, kind="stable")
    codes, count = group_codes([each.iloc[order] for each in labels], len(frame))
    if count < len(frame):
        note("the truth has been revised, so each value is that of its latest as_of.")
    return others.iloc[order[representatives(codes, count)]]


def _lengthened(found: Forecasts, frame: pd.DataFrame, time: str | None, options: TableOptions) -> pd.DataFrame:
    """A table with a column for each series becomes one with a row for each value."""
    for name in found.series if time else ():
        if name not in frame and (own := [x for x in frame if x in set(found.keys[name].cat.categories)]):
            values = np.concatenate([frames.observations(frame, each, options) for each in own])
            stacked = {time: pd.concat([frame[time]] * len(own), ignore_index=True), "observed": values}
            return pd.DataFrame(stacked | {name: pd.Categorical(np.repeat(own, len(frame)))})
    return frame


def _matching_columns(found: Forecasts, frame: pd.DataFrame) -> dict[str, str]:
    """For each column of the forecasts that the truth has too, its name there."""
    spelt, pairs = {names.plain(name): name for name in frame}, dict[str, str]()
    ours = [name for name in found.keys if name not in ("model", found.origin, found.time, found.horizon)]
    for name in ours:
        # A label such as a place's name adds nothing, and might be spelt otherwise.
        if names.plain(name) in spelt and (
            name in found.series or found.keys[name].nunique() == 1 < frame[spelt[names.plain(name)]].nunique()
        ):
            pairs[name] = spelt[names.plain(name)]
    for name in (each for each in found.series if each not in pairs and each != "row"):
        labels = set(found.keys[name].cat.categories)
        free = [x for x in frame if x not in pairs.values() and not names.holds_values(x)]
        alike = [x for x in free if 2 * len(labels & set(frames.labels(frame[x]).cat.categories)) > len(labels)]
        if len(alike) == 1:
            note(f"the forecasts' {name!r} is matched with the truth's {alike[0]!r}.")
            pairs[name] = alike[0]
        elif len(labels) > 1 and "scenario" not in name:
            raise InputError(
                f"it has no column {name!r}, so it cannot say which of {listed(sorted(labels), 3)} a value is of. Add "
                f"that column, or audit one at a time with --where '{name}={min(labels)}'."
            )
    return pairs


def _value_column(frame: pd.DataFrame) -> str:
    if name := names.find(f"{names.OBSERVED} value", frame):
        return name
    numeric = [name for name in frame if np.isfinite(frames.floats(frame[name], strict=False)).mean() > 0.5]
    if len(numeric) != 1:
        which = f"could be in {listed(numeric, 8)}" if numeric else "are in no column"
        raise InputError(f"the observed values {which}. Name their column `observed`.")
    note(f"the observed values are taken from the column {numeric[0]!r}.")
    return numeric[0]


def _with_times(found: Forecasts, known: pd.Series) -> Forecasts:
    if not (found.origin and found.horizon and found.keys[found.horizon].cat.categories.dtype.kind == "i"):
        raise InputError("the forecasts do not say what time they are for. Give them a column `target_end_date`.")
    axis, origins = regularise(known.cat.categories)[0], found.keys[found.origin]
    places = times.positions(known.cat.categories, origins.cat.categories)[origins.array.codes]
    targets = axis.times(places + times.ticks(found.keys[found.horizon]))
    note(f"a horizon is taken to count the truth's steps, from the last that is not after the {found.origin}.")
    return replace(found, keys=found.keys.assign(time=times.as_times(frames.labels(pd.Series(targets)))), time="time")


def _stacked(ours: pd.Series, theirs: pd.Series) -> pd.Series:
    """The two columns end to end, in the first one's categories. A label that it lacks gets a code of its own."""
    own, other = ours.cat.categories, theirs.cat.categories
    if own.dtype.kind == other.dtype.kind == "M":
        # A month may be dated by its first day or by its last.
        if all(x.to_period("M").is_unique and (x.is_month_start.all() or x.is_month_end.all()) for x in (own, other)):
            own, other = own.to_period("M"), other.to_period("M")
    else:
        own, other = own.astype(str), other.astype(str)
    moved = np.append(np.where((at := own.get_indexer(other)) < 0, own.size, at), -1)[theirs.array.codes]
    return pd.Series(pd.Categorical.from_codes(np.append(ours.array.codes, moved), range(own.size + 1)))
