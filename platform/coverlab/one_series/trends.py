"""The trend of one series, by the steps of an analysis, with no cluster."""

import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from coverlab.one_series.reading import DatedSeries, FileSeries, read_one
from coverlab_workers.arrays import Floats
from coverlab_workers.data.grids import GREGORIAN, Times
from coverlab_workers.data.timeaxis import TimeAxis, regularise
from coverlab_workers.errors import InputError, SeriesError, SomeFailed, note
from coverlab_workers.methods.series import as_pandas, understand
from coverlab_workers.steps import Anomaly, Trend
from coverlab_workers.steps.base import NOWHERE, Tile
from coverlab_workers.steps.fitting import threshold
from coverlab_workers.steps.seasons import season_numbers, usual_division
from coverlab_workers.steps.terms import advice_on_anomalies, dates_or_numbers, shift_advice
from coverlab_workers.steps.trend import MEASURES
from coverlab_workers.steps.variables import Variable

_SEASONS = {
    "month": "calendar month",
    "season": "season",
    "day": "day of the year",
    "hour": "hour of the day",
    "day-hour": "hour of the year",
}


def trend(
    series: Any,
    level: float = 0.95,
    *,
    shifts: Sequence[Any] = (),
    interval: Literal["sieve", "effective-size", "least-squares"] = "sieve",
    resamples: int = 999,
    seed: int = 0,
) -> pd.DataFrame:
    """The linear trend of one series, with an interval that allows for autocorrelation.

    The result has one row, with the measures of `steps.Trend`. They are a decade if the series has dates or years, and
    otherwise a step. If the dates have seasons, the seasonal means are taken out first. Warnings say what was done.

    Parameters
    ----------
    series : list, ndarray, pandas.Series, xarray.DataArray or path
    level : float, default 0.95
    shifts : list, optional
        Times from which the level may differ, as in ["1998-06"]. The times of a plain list count from 1.
    interval : {"sieve", "effective-size", "least-squares"}
    resamples : int, default 999
    seed : int, default 0

    Examples
    --------
    >>> import warnings
    >>> import coverlab as cl
    >>> with warnings.catch_warnings(action="ignore"):
    ...     cl.trend([1, 3, 2, 5, 4, 6, 8, 7])["trend"].round(2).item()
    0.93
    """
    step = Trend(level=level, interval=interval, resamples=resamples, shifts=shifts)  # type: ignore[arg-type]
    if not isinstance(seed, int | np.integer) or seed < 0:
        raise InputError(f"seed: must be a whole number that is not negative, not {seed!r:.60}.")
    tile = _without_seasons(_as_tile(series, int(seed)))
    try:
        measures = step.apply(tile)[0]
    except SomeFailed as error:
        raise SeriesError(f"{str(error).replace('the cell', 'the series')}.") from None
    times = dates_or_numbers(tile.variable)
    note("the trend is the change a step." if times.axis.unit == "number" else "the trend is the change a decade.")
    count = int(np.count_nonzero(~np.isnan(tile.values)))
    on_terms = [*shift_advice(times, step.shifts), *advice_on_anomalies(tile.variable, step.shifts)]
    for advice in (*step.advice_on_length(count), *on_terms, *step.advice_on_interval()):
        note(advice)
    row = pd.DataFrame([measures], columns=list(MEASURES))
    p_values = row["p_value"].to_numpy()
    return row.assign(significant=(p_values <= threshold(p_values, level)).astype(int))


def _as_tile(series: Any, seed: int) -> Tile:
    """Give a series as an analysis would have it, so that both draw the same resamples."""
    if isinstance(series, str | os.PathLike):
        series = read_one(series, None, {})
    if isinstance(series, FileSeries):
        name, values = str(series.values.name), series.values.to_numpy(float)
        times = Times(series.axis, series.end - values.size, values.size, series.axis.calendar or GREGORIAN)
    else:
        name, values, times = _on_an_axis(as_pandas(series))
    if np.isinf(values).any() or np.isnan(values).all():
        raise SeriesError("a series must have finite numbers, with NaN for gaps.")
    return Tile(Variable(name, None, name, times), values[None], [], NOWHERE, seed)


def _on_an_axis(series: Any) -> tuple[str, Floats, Times]:
    """Give a series' name, its values at a regular step, and their times. Whole numbers may skip some, as dates may."""
    index = getattr(series, "index", None)
    if not isinstance(index, pd.Index) or not (index.dtype.kind in "iu" or hasattr(index, "calendar")):
        dated = DatedSeries.of(series, 1)
        if dated.times.dtype.kind == "i":
            if isinstance(index, pd.Index):
                note("the index has neither dates nor whole numbers, so the values are taken as evenly spaced.")
            return dated.name, dated.values, Times(TimeAxis("number", int(dated.times[0]), 1), 0, dated.values.size)
        return dated.name, dated.values, Times(regularise(dated.times)[0], 0, dated.values.size)
    numbers = understand(series.reset_index(drop=True), 1)[0]
    if index.has_duplicates or index.empty:
        raise SeriesError("a series must have one value for each of its times. Drop those that are repeated.")
    axis, positions = regularise(index)
    values = np.full(positions.max() + 1, np.nan)
    values[positions] = numbers
    name = "value" if series.name is None else str(series.name)
    return name, values, Times(axis, 0, values.size, getattr(index, "calendar", GREGORIAN))


def _without_seasons(tile: Tile) -> Tile:
    """Take out the means of the finest seasons that occur at least twice, and say so."""
    times = dates_or_numbers(tile.variable)
    if times.axis.unit == "number":
        return tile
    present = ~np.isnan(tile.values[0])
    has_annual_cycle = np.unique(times.fields[1][present]).size > 1
    usual = usual_division(times)
    for by in (usual, "hour") if usual == "day-hour" else (usual,):
        counts = np.unique(season_numbers(times, by)[present], return_counts=True)[1]
        if counts.size > 1 and np.median(counts) >= 2:
            step = Anomaly(by=by)  # type: ignore[arg-type]
            tile = replace(tile, variable=step.describe(tile.variable), values=step.apply(tile))
            note(f"the mean of each {_SEASONS[by]} is taken out first.")
            has_annual_cycle &= by == "hour"
            break
    if has_annual_cycle:
        note("the series has less than two years, so any annual cycle is still in it, and distorts the trend.")
    return tile
