"""Telling which layout a table of forecasts has, and reading those that have a row for each quantile or sample."""

import numpy as np
import pandas as pd

from coverlab.readers.forecasts import names, wide
from coverlab.readers.forecasts.layout import SAMPLES, Layout, fractions
from coverlab.readers.forecasts.model import group_codes
from coverlab.readers.forecasts.roles import advice
from coverlab.readers.forecasts.source import Source, labels, without_missing
from coverlab_workers.arrays import Bools, Floats
from coverlab_workers.errors import InputError, listed, note

_LONG_ROLES = ("quantile", "sample", "output_type")


def find_layout(source: Source, level: float | None, truths: list[Source]) -> tuple[Source, Layout]:
    """The rows that can be scored, and their layout."""
    limits, observed = wide.find_limits(source), source.find("observed")
    if _is_long(source, limits):
        source, layout = _long(source)
    elif limits:
        if not (observed or truths) and (observed := next((x for x in source.free if x.lower() == "value"), None)):
            note(f"the observed values are taken from the column {observed!r}.")
        layout = wide.read(source, limits, level, truths[0].observed_as if truths else source.observed_as)
    else:
        raise InputError(
            f"no column holds quantiles, limits or samples. The columns are: {listed(list(source.frame), 12)}. Name "
            f"limits with {advice(lower_95='COLUMN', upper_95='COLUMN')}. For a row to each quantile or sample, name "
            "the roles `predicted`, and `quantile` or `sample`."
        )
    if observed:
        layout.observed = observed
        layout.used.add(observed)
    for column, role in source.roles.items():
        is_of_layout = role in (*_LONG_ROLES, "level") or names.holds_values(role)
        if is_of_layout and column in source.frame and column not in layout.used:
            raise InputError(f"columns: {role}={column} has no use in forecasts of this layout. Remove it.")
    if level and not layout.has_samples and (layout.values is not None or all(x.number for x in limits.values())):
        note("the forecasts state their own levels, so the level that was given is not used.")
    return source, layout


def _is_long(source: Source, limits: dict[str, names.Limit]) -> bool:
    if any(source.given(role) for role in _LONG_ROLES):
        return True
    if any(column in source.roles for column in limits):
        return False
    if source.find("predicted") and source.find("quantile"):
        return True
    has_values = source.find("predicted") or names.find("unique_id", source.frame)
    has_intervals = sum(limit.side != "sample" for limit in limits.values()) > 1
    return bool(has_values and _sample_column(source) and not has_intervals)


def _sample_column(source: Source) -> str | None:
    """The ecological forecasting standard numbers its samples in `parameter`, beside a `family`."""
    return source.find("sample") or (names.find("family", source.free) and names.find("parameter", source.free))


def _long(source: Source) -> tuple[Source, Layout]:
    probability, sample = source.find("quantile"), _sample_column(source)
    if source.given("sample") and not source.given("quantile"):
        probability = None
    kind = source.find("output_type") or names.find("family", source.free)
    scored = _scored_type(source, kind, has_probabilities=bool(probability)) if kind else None
    layout = Layout(has_samples=scored == "sample" or not probability)
    if kind and scored:
        source = _of_type(source, kind, scored)
        layout.used.add(kind)
    if not (place := (sample or probability) if layout.has_samples else probability):
        raise InputError(f"no column says which quantile a row has. Name it with {advice(quantile='COLUMN')}.")
    layout.used.add(place)
    if layout.has_samples:
        # The scenario hubs number their samples in two columns of their own.
        runs = [name for name in ("run_grouping", "stochastic_run") if name in source.free]
        layout.place = _sample_numbers(source, [place, *runs])
        layout.used.update(runs)
    else:
        layout.place = fractions(source, place)
    if value := source.find("predicted"):
        layout.values = source.floats(value)
        layout.used.add(value)
    elif layout.has_samples and (models := _samples_by_model(source, place)):
        layout.blocks = {model: {SAMPLES: values} for model, values in models.items()}
        layout.used |= set(models)
    else:
        raise InputError(
            f"no column holds the predicted values. The columns are: {listed(list(source.frame), 12)}. Name one with "
            f"{advice(predicted='COLUMN')}."
        )
    return source, layout


def _sample_numbers(source: Source, columns: list[str]) -> Floats:
    """A number for each combination of those columns, or NaN where all are empty."""
    parts = [without_missing(labels(source.frame[name])) for name in columns]
    codes, _ = group_codes(parts, len(source.frame))
    return np.where(np.all([part.isna() for part in parts], axis=0), np.nan, codes)


def _samples_by_model(source: Source, place: str) -> dict[str, Floats]:
    """Nixtla's simulated paths have a column for each model."""
    if not names.find("unique_id", source.frame):
        return {}
    others = {place, *map(source.find, ("observed", "origin", "time", "horizon", "series"))}
    return {name: source.floats(name) for name in source.free if name not in others and source.holds_numbers(name)}


def _rows_of(column: pd.Series, output_type: str) -> Bools:
    spellings = ("sample", "ensemble") if output_type == "sample" else (output_type,)
    wanted = labels(column).cat.categories.astype(str).map(names.plain).isin(spellings)
    return np.append(wanted, False)[labels(column).array.codes]


def _scored_type(source: Source, kind: str, *, has_probabilities: bool) -> str | None:
    """Quantiles, if there are any, and otherwise samples. A column such as `type` may be about something else."""
    for output_type in ("quantile", "sample") if has_probabilities else ("sample",):
        if _rows_of(source.frame[kind], output_type).any():
            return output_type
    if names.plain(kind) == "type" and kind not in source.roles:
        return None
    if names.plain(kind) == "family" and not names.find("parameter", source.free):
        return None
    raise InputError(f"no row has the {kind} quantile or sample. They have: {listed(source.distinct(kind), 6)}.")


def _of_type(source: Source, kind: str, scored: str) -> Source:
    others = ~_rows_of(source.frame[kind], scored)
    counts = labels(source.frame[kind][others]).value_counts()
    which = listed([f"{count:,} of {name}" for name, count in counts.items()], 6) or "none"
    cure = f"To score the samples, give --where {kind}=sample." if "sample" in counts else ""
    return source.leave_out(others, f"are of other types than {scored} ({which})", cure)
