"""A study's stored forecasts, set against the series that they were made from."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from coverlab.report import series
from coverlab.report.base import Report
from coverlab.report.chart import Chart, NothingToDraw, Panel
from coverlab.report.style import GREY, text
from coverlab.results.masked import recorded
from coverlab_workers.errors import InputError
from coverlab_workers.kinds.sources import Observed
from coverlab_workers.methods.forecast import Forecast

_EPISODE_MARGIN, _MAX_ORIGINS = 48, 50_000


class SeriesForecasts:
    """One method's forecasts of one series. By default that is the first which it scored."""

    def __init__(self, report: Report, row: Any, name: str | None, arrays: list[str] | None = None) -> None:
        self.scenario, self.panel = report.scenario(row), report.panel(row["source"])
        names = self.panel.names
        if name is None:
            listed = report.by_series.dropna(subset=report.by_series.filter(["length", "coverage"]).columns, how="all")
            name = listed.loc[listed["source"] == row["source"], "series"].iloc[0]
        self.index = names.index(report.results.among("series", name, names)[0])
        self.title = f"\n{name}" if len(names) > 1 else ""
        self.label = text(row["source"], 26, 1) + (f" ({text(self.panel.units, 14, 1)})" if self.panel.units else "")
        self.horizons, self.levels = (np.array(self.scenario.definition[key]) for key in ("horizons", "levels"))
        self.arrays = recorded(report.results, self.scenario, arrays or ["point", "lower", "upper"])[0]
        self.origins = self.scenario.replicates // len(names)
        self.values = self.panel.values[int(self.panel.offsets[self.index]) : int(self.panel.offsets[self.index + 1])]

    def known(self, back: Any) -> Any:
        """How many values the forecast from that many origins back had seen."""
        source = Observed(**self.scenario.definition["source"])
        return source.origin(back * len(self.panel.names) + self.index, self.horizons[-1], self.panel)[1]

    def targets(self, horizon: int) -> tuple[Any, Any]:
        """From the latest origin back: the place in the series that was forecast, and the value there."""
        places = self.known(np.arange(min(self.origins, _MAX_ORIGINS))) + horizon - 1
        return places, np.where(places >= 0, self.values[np.maximum(places, 0)], np.nan)

    def stored(self, name: str, first: int, last: int) -> Any:
        """The rows of that array, from `first` to `last` origins back."""
        count = len(self.panel.names)
        return self.arrays[name][first * count + self.index : last * count + self.index + 1][::count]

    def times(self, places: Any) -> pd.Index:
        """A calendar that Matplotlib lacks is counted in steps."""
        axis = self.panel.axis
        return pd.Index(places + 1 if axis.calendar else axis.times(self.panel.firsts[self.index] + places))

    def observed(self, start: int, stop: int) -> pd.Series:
        places = np.arange(max(start, 0), min(stop, self.values.size))
        return pd.Series(self.values[places], self.times(places))


def real_facets(report: Report, measure: str, where: dict[str, Any], keys: list[str]) -> Any:
    """The panels of a study of real series: by source, method and `keys`."""
    if not report.has_real_data:
        raise NothingToDraw(f"study {report.results.name} is simulated, so it has no real series to draw.")
    return report.facets(report.select(measure, where), ["source", "method", *keys])


def fans(report: Report, name: str | None, back: int, where: dict[str, Any]) -> Chart:
    held_out = "coverage" in report.scores
    (parts, omitted), panels = real_facets(report, "length" if held_out else "lower", where, []), []
    for title, part in parts:
        track, levels = SeriesForecasts(report, part.iloc[0], name), np.unique(part["level"])
        if type(back) is not int or not 0 <= back < track.origins:
            raise InputError(f"origin: count back from the latest, from 0 to {track.origins - 1}, not {back!r}.")
        steps = np.unique(part["horizon"])
        rows, columns = np.isin(track.horizons, steps), np.isin(track.levels, levels)
        point, lower, upper = (track.stored(key, back, back)[0][rows] for key in ("point", "lower", "upper"))
        if np.isnan(lower).all():
            continue
        known = int(track.known(back))
        ahead = track.times(known + steps - 1)
        forecast = Forecast(point=point, lower=lower[:, columns], upper=upper[:, columns], levels=levels, times=ahead)
        past, values = track.observed(known - 1000, known), track.values[known + steps - 1] if held_out else None
        look = (report.marks[part["method"].iloc[0]].colour, track.label, steps[-1] == steps.size)
        panels.append(Panel(title + track.title, partial(series.draw_fan, past, forecast, values, *look)))
    if not panels:
        raise NothingToDraw("no forecast of that series from that origin is stored. Choose another.")
    colour = look[0] if len(panels) == 1 else GREY
    return Chart(panels, series.fan_legend(levels.tolist(), colour, held_out), wide=len(panels) == 1, omitted=omitted)


def episode(report: Report, name: str | None, where: dict[str, Any]) -> Chart:
    """Around the highest value that was forecast."""
    (parts, omitted), panels = real_facets(report, "hits", where, ["horizon", "level"]), []
    for title, part in parts:
        row = part.iloc[0]
        track = SeriesForecasts(report, row, name)
        targets, values = track.targets(row["horizon"])
        if not (values > row["threshold"]).any():
            continue
        step, peak = track.scenario.definition["source"]["step"], targets[np.nanargmax(values)]
        reach = max(_EPISODE_MARGIN, 3 * step)
        near = np.flatnonzero((np.abs(targets - peak) <= reach) & (targets >= 0))
        at = (track.horizons == row["horizon"], track.levels == row["level"])
        lower, upper = (track.stored(key, near[0], near[-1])[:, at[0], at[1]] for key in ("lower", "upper"))
        times, past = track.times(targets[near]), track.observed(peak - reach, peak + reach + 1)
        limits = Forecast(point=lower, lower=lower, upper=upper, levels=track.levels[at[1]], times=times)
        look = (report.marks[row["method"]].colour, track.label, step == 1 < near.size)
        panels.append(Panel(title + track.title, partial(series.draw_episode, past, limits, row["threshold"], *look)))
    if not panels:
        raise NothingToDraw("no value that was forecast lies above the threshold. Choose another series.")
    legend = series.episode_legend([row["level"]], look[0] if len(panels) == 1 else GREY)
    return Chart(panels, legend, 2.8, wide=len(panels) == 1, omitted=omitted)
