"""Joining what was observed, from tables of its own, to the forecasts."""

from dataclasses import replace

import numpy as np
import pandas as pd

from coverlab.readers.forecasts import matching, names, times
from coverlab.readers.forecasts.date_parts import with_dates
from coverlab.readers.forecasts.model import Forecasts, group_codes, how_many
from coverlab.readers.forecasts.roles import advice
from coverlab.readers.forecasts.source import Source, labels
from coverlab.readers.tables.table import option
from coverlab_workers.arrays import Bools, Floats
from coverlab_workers.data.timeaxis import regularise
from coverlab_workers.errors import InputError, listed, named, note


def attach(found: Forecasts, truths: list[Source], scenarios: list[str]) -> Forecasts:
    """Rows are matched by their time, and by each column that tells the series apart, except the `scenarios`."""
    observed, unmatched = np.full(len(found), np.nan), []
    for source in truths:
        with named(source.name):
            found, values, example = _observe(found, source, scenarios)
            if (differing := (values != observed) & ~np.isnan(values + observed)).any():
                raise InputError(f"another truth has another value for {found.name(differing, 1)}. Give only one.")
        if np.isnan(values).all():
            unmatched.append(f"{source.name}: none of its rows, such as ({example}), matches a forecast")
        observed = np.where(np.isnan(values), observed, values)
    if len(unmatched) == len(truths):
        raise InputError(
            f"{unmatched[0]}, such as {found.name(np.arange(1))}. Both must have the same times and ids. Name other "
            f"columns with {advice(time='COLUMN')}, or say how times are written, as with {option('dates', 'dmy')}."
        )
    for message in unmatched:
        note(f"{message}.")
    if (differing := (observed != found.observed) & ~np.isnan(observed + found.observed)).any():
        note(f"{how_many(differing, 'has', 'have')} another observed value beside them. That of the truth is used.")
    return replace(found, observed=np.where(np.isnan(observed), found.observed, observed))


def _observe(found: Forecasts, source: Source, scenarios: list[str]) -> tuple[Forecasts, Floats, str]:
    """The forecasts with their times, the value that this truth has for each, and one of its rows for a message."""
    source = _for_quantiles(source)
    time = _time_column(found, source)
    if not found.time or found.keys[found.time].cat.categories.dtype.kind == "M":
        source, time = with_dates(source, time)
    source = _lengthened(found, source, time)
    pairs = matching.series_columns(found, source, time, scenarios)
    found, source, by_time = _match_times(found, source, time)
    if not (pairs := pairs | by_time):
        raise InputError(f"it has no column that the forecasts have. Name one with {advice(series='COLUMN')}.")
    value = _value_column(source, list(pairs.values()))
    source = _latest(source, list(pairs.values()))
    values = source.without_codes(value, source.floats(value))
    if np.isnan(values).all():
        raise InputError(f"its column {value!r} has no numbers. Name another with {advice(observed='COLUMN')}.")
    observed, ambiguous = matching.look_up(found, source, pairs, values)
    if ambiguous.any():
        # What was observed may depend on more, as a change since the origin does.
        pairs = matching.shared_columns(found, source.drop([value])) | pairs
        observed, ambiguous = matching.look_up(found, source, pairs, values)
    if ambiguous.any():
        raise _several_values(found, source.drop([value, *pairs.values()]), ambiguous)
    example = ", ".join(f"{name} {source.frame[name].iloc[0]}" for name in pairs.values())
    return found, observed, example.replace(" 00:00:00", "")


def _for_quantiles(source: Source) -> Source:
    """A hub's oracle has rows for each type of output. For categories, its values are 0 and 1."""
    if not (kind := names.find("output_type", source.free)):
        return source
    if (categorical := source.frame[kind].isin(["pmf", "cdf"]).to_numpy()).all():
        raise InputError(f"it has only the {kind} pmf or cdf, which says nothing of quantiles. Give another truth.")
    return source.take(~categorical).drop(filter(None, [kind, names.find("output_type_id", source.free)]))


def _time_column(found: Forecasts, source: Source) -> str | None:
    if not source.given("time") and found.time in source.free:
        return found.time
    origin = source.find("origin")
    others = (origin, source.find("as_of"), *found.series)
    if time := source.find_time([name for name in source.free if name not in others]):
        return time
    # Some surveillance data call the date of an event its reference date.
    if origin in source.free and not source.find("horizon") and (found.time or found.horizon):
        note(f"the truth's {origin!r} is taken for the time at which each value was observed.")
        return origin
    return None


def _lengthened(found: Forecasts, source: Source, time: str | None) -> Source:
    """A table with a column for each series becomes one with a row for each value."""
    for name in found.series if time and not source.given("observed") else ():
        own = [column for column in source.free if column in found.keys[name].cat.categories]
        if own and (name not in source.frame or name in own):
            frame = pd.concat([source.drop(own).frame] * len(own))
            frame[name] = pd.Categorical(np.repeat(own, len(source.frame)))
            frame["observed"] = np.concatenate([source.floats(column) for column in own])
            return replace(source, frame=frame)
    return source


def _match_times(found: Forecasts, source: Source, time: str | None) -> tuple[Forecasts, Source, dict[str, str]]:
    """Both with their times, and for each column of the forecasts' times its name in the truth."""
    if time:
        source = source.assign({time: source.times(time)})
        undated = source.frame[time].isna().to_numpy()
        if not (found.time or found.horizon) and undated.any():  # a target such as a season's peak
            return found, source.take(undated), {}
        source = source.leave_out(undated, f"have no {time} in the truth")
        if ours := found.time or found.origin:
            source = source.assign({time: times.like(source.frame[time], found.keys[ours])})
            both = filter(None, (found.origin, found.time))
            found = found.with_keys(**{name: times.like(found.keys[name], source.frame[time]) for name in both})
        found = found if found.time else _with_times(found, source.frame[time])
        _note_finer_steps(found, source.frame[time])
        return found, source, {str(found.time): time}
    pairs = {ours: source.find(role) for ours, role in ((found.origin, "origin"), (found.horizon, "horizon")) if ours}
    if not all(pairs.values()) or (found.time and len(pairs) < 2):
        raise InputError(
            f"no column holds its times. The columns are: {listed(list(source.frame), 12)}. Name one with "
            f"{advice(time='COLUMN')}."
        )
    if found.origin and (origin := pairs[found.origin]):
        source = source.assign({origin: source.times(origin)})
    return found, source, {ours: str(theirs) for ours, theirs in pairs.items()}


def _with_times(found: Forecasts, known: pd.Series) -> Forecasts:
    if not (found.origin and found.horizon and found.keys[found.horizon].cat.categories.dtype.kind == "i"):
        raise InputError(
            "it has times, but the forecasts do not say what time they are for. Name that column of theirs with "
            f"{advice(time='COLUMN')}, or name their `origin` and `horizon`."
        )
    origins, steps = found.keys[found.origin], known.cat.categories
    if origins.cat.categories.dtype.kind != steps.dtype.kind:
        raise InputError(f"only one of {found.origin!r} and {known.name!r} holds dates. Write both alike.")
    places = times.positions(steps, origins.cat.categories)[origins.array.codes]
    targets = pd.Series(regularise(steps)[0].times(places + times.ticks(found.keys[found.horizon])))
    note(f"a horizon is taken to count the truth's steps, from the last that is not after the {found.origin}.")
    column = labels(targets) if targets.dtype.kind == "M" else targets.astype("category")
    return replace(found.with_keys(time=column), time="time")


def _note_finer_steps(found: Forecasts, known: pd.Series) -> None:
    """Forecasts of weekly sums would match a daily truth, on one day of each week."""
    ours, theirs = found.keys[found.time].cat.categories, known.cat.categories
    are_dates = ours.dtype.kind == theirs.dtype.kind == "M" and min(ours.size, theirs.size) > 1
    if are_dates and np.diff(ours).min() >= 2 * np.diff(theirs).min():
        note(
            "the truth has shorter steps than the forecasts. Each is scored against the one value at its own time, so "
            "if they are of sums or means, give a truth of those."
        )


def _value_column(source: Source, matched: list[str]) -> str:
    others = source.drop(matched)
    if name := others.find("observed") or names.find("value", others.free):
        return name
    numeric = [name for name in others.free if others.holds_numbers(name) and name != others.find("as_of")]
    numeric = [name for name in numeric if not names.find(names.PERIOD, [name])]
    if len(numeric) != 1:
        which = f"could be in {listed(numeric, 8)}" if numeric else "are in no column"
        cure = advice(observed=numeric[0] if numeric else "COLUMN")
        raise InputError(f"the observed values {which}. Name their column, as with {cure}.")
    note(f"the observed values are taken from the column {numeric[0]!r}.")
    return numeric[0]


def _latest(source: Source, matched: list[str]) -> Source:
    """The rows of the latest revision of each value. Other numbers, such as a rate, may be revised with it."""
    if not (as_of := source.find("as_of")):
        return source
    others = source.drop([as_of])
    columns = [name for name in others.frame if name in matched or not others.holds_numbers(name)]
    groups, count = group_codes([labels(others.frame[name]) for name in columns], len(source.frame))
    revisions, newest = source.times(as_of).array.codes, np.full(count, -1)
    np.maximum.at(newest, groups, revisions)
    if not (latest := revisions == newest[groups]).all():
        note(f"the truth has been revised, so each value is that of its latest {as_of}.")
    return others.take(latest)


def _several_values(found: Forecasts, others: Source, ambiguous: Bools) -> InputError:
    varying = {name: values for name in others.frame if len(values := others.distinct(name)) > 1}
    cure = "Keep one."
    if varying:
        name = min(varying, key=lambda name: len(varying[name]))
        cure = (
            f"Its rows differ in {listed(list(varying), 4)}. Choose some, as with --where '{name}={varying[name][0]}'; "
            f"or, if they are revisions, name their dates with {advice(as_of='COLUMN')}."
        )
    return InputError(f"it has several different values for {found.name(ambiguous, 1)}. {cure}")
