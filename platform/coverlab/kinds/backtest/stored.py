"""Matching a file of forecasts to the draws of a backtest."""

from typing import Any

import numpy as np
import pandas as pd

from coverlab.readers import forecasts
from coverlab.readers.forecasts import Forecasts, times
from coverlab.readers.request import TableOptions
from coverlab_workers.arrays import Ints
from coverlab_workers.data.panel import Panel
from coverlab_workers.data.timeaxis import TimeAxis
from coverlab_workers.errors import InputError, choices, listed, note
from coverlab_workers.kinds.sources import Observed
from coverlab_workers.methods.stored import Stored


def by_draw(
    method: Stored, panel: Panel, source: Observed, origins: int, horizons: tuple[int, ...], levels: tuple[float, ...]
) -> Panel:
    """A panel with a series for each draw: for each step the point, the lower limits and the upper ones."""
    options = TableOptions(where=method.where)
    found = forecasts.read(method.path, None, method.level, options, needs_truth=False, columns=method.columns)
    found = _of_model(found, method.model)
    found, series = _of_series(found, panel, source.variable)
    origin, target = _places(found, panel.axis)
    _require_same_values(found, panel, series, target)
    known = {each.level: each for each in found.intervals if each.side == "both"}
    if lacking := [level for level in levels if round(level, 9) not in known]:
        raise InputError(f"the file has no interval of level {lacking[0]:g}. {choices('', known)}")
    rows: list[Any] = [known[round(level, 9)][side] for side in (1, 2) for level in levels]

    horizon, count = horizons[-1], len(panel.names)
    latest = panel.firsts + source.origin(np.arange(count), horizon, panel)[1] - 1
    (back, between), step = np.divmod(latest[series] - origin, source.step), target - origin
    used = (between == 0) & (back >= 0) & (back < origins) & np.isin(step, horizons)
    if not used.any():
        own = np.unique(origin[series == series[0]])
        last = panel.axis.label(latest[series[0]])
        raise InputError(
            f"the file has no forecast from the study's origins, of which the last is {last}. "
            f"Its own are {own.size:,}, up to {panel.axis.label(own[-1])}, and reach {step.max()} steps ahead. Set "
            "`origins`, `step` and `horizons` to match, and end the data with `until` where its last forecast ends."
        )
    draws = (back * count + series)[used]
    if (again := pd.Series(draws * horizon + step[used]).duplicated().to_numpy()).any():
        named = found.name(np.flatnonzero(used)[again], 1)
        raise InputError(f"the file has several forecasts of one value, such as {named}. Choose one with `where`.")
    if (lacking_draws := origins * count - np.unique(draws).size) > 0:
        note(f"{method.name} has no forecast for {lacking_draws:,} of the {origins * count:,} draws, which will fail.")
    table = np.full((origins * count, horizon, 1 + len(rows)), np.nan)
    table[draws, step[used] - 1] = np.vstack([found.point, found.quantiles[rows]]).T[used]
    return Panel.of({str(draw): (0, row.ravel()) for draw, row in enumerate(table)}, TimeAxis("number", 0, 1))


def _of_model(found: Forecasts, model: str | None) -> Forecasts:
    models = found.keys["model"].unique().tolist()
    if (model is None and len(models) > 1) or model not in (None, *models):
        cause = f"has no model {model!r}" if model else "has several models, so name one with `model`"
        raise InputError(f"the file {cause}. {choices(model or '', models)}")
    return found.take((found.keys["model"] == (model or models[0])).to_numpy())


def _of_series(found: Forecasts, panel: Panel, variable: str) -> tuple[Forecasts, Ints]:
    """The forecasts of that variable, and the series of each."""
    for name in found.series:
        if variable in found.keys[name].cat.categories:
            found = found.take((found.keys[name] == variable).to_numpy())
    for name in found.series:
        series = np.append(pd.Index(panel.names).get_indexer(found.keys[name].cat.categories), -1)
        if (matched := (series := series[found.keys[name].array.codes]) >= 0).any():
            return found.take(matched), series[matched]
    if len(panel.names) > 1 or not len(found):
        raise InputError(f"no column of the file names the data's series, such as {listed(panel.names, 3)}. Add one.")
    return found, np.zeros(len(found), np.int64)


def _places(found: Forecasts, axis: TimeAxis) -> tuple[Ints, Ints]:
    """On the data's axis: the last time that each forecast knew, and the time that it is for."""
    places = {}
    for name in filter(None, (found.origin, found.time)):
        labels = found.keys[name].cat.categories
        if (labels.dtype.kind == "M") == (axis.unit == "number"):
            raise InputError(f"only one of the file's {name!r} and the data's times holds dates. Write both alike.")
        places[name] = times.on_axis(axis, labels)[found.keys[name].array.codes]
    if found.origin and found.time:
        return places[found.origin], places[found.time]
    if not (places and found.horizon and found.keys[found.horizon].cat.categories.dtype.kind == "i"):
        raise InputError("the file must have two of the columns `origin`, `time` and `horizon`. Add one.")
    (place,), steps = places.values(), times.ticks(found.keys[found.horizon])
    return (place, place + steps) if found.origin else (place - steps, place)


def _require_same_values(found: Forecasts, panel: Panel, series: Ints, target: Ints) -> None:
    """If the file has its own observed values, they show whether it is of these data, and in step with them."""
    at = target - panel.firsts[series]
    inside = np.flatnonzero((at >= 0) & (at < np.diff(panel.offsets)[series]) & ~np.isnan(found.observed))
    inside = inside[:: max(1, inside.size // 200)]
    ours = np.array([panel.values[start : start + 1][0] for start in (panel.offsets[series] + at)[inside].tolist()])
    if (differs := inside[~np.isclose(ours, found.observed[inside], 1e-3, 0) & ~np.isnan(ours)]).size:
        message = f"the file's observed values differ from the data's, as in {found.name(differs[:1])}."
        if 2 * differs.size > inside.size:
            raise InputError(f"{message} Check that both are of the same series, dates and units.")
        note(f"{message} Those of the data are used.")
