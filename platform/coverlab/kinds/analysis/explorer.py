"""Exploring an analysis: the map of any term, measure or season, and the numbers and the series of one cell."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from coverlab.kinds.analysis import charts, measures, series_charts
from coverlab.kinds.analysis.fields import fields
from coverlab.report.chart import Chart
from coverlab.report.explorers import Explorer
from coverlab.results.columns import Column, columns
from coverlab_workers.steps.variables import Effect

if TYPE_CHECKING:
    from coverlab.kinds.analysis.report import AnalysisReport

_MEAN = "all"
_NO_LIMITS = {"lower": np.nan, "upper": np.nan}
_MOST_SEASONS = 400


class AnalysisExplorer(Explorer):
    report: "AnalysisReport"

    def __init__(self, report: "AnalysisReport", asked: Mapping[str, str]) -> None:
        super().__init__(report, asked)
        named = {stored.variable.name: stored for stored in report.results.variables if stored.scenario.summarised}
        self.source = self.choose("variable", {name: name for name in named})
        stored = self._stored = named[self.source]
        self.cells = stored.node.geometry.cells
        self.names = self.cells.names()
        self._measures: tuple[str, ...] = ()
        self._seasons: tuple[Any, ...] = ()
        if stored.has_maps:
            estimates = [effect.estimate for effect in stored.effects]
            others = [name for effect in stored.effects for name in (effect.lower, effect.upper, effect.p_value)]
            offered = [*estimates, *stored.plain_measures, *others]
            if not self.places:  # the choice then only says which term's series to draw
                offered = estimates or offered[:1]
            self._measures = (self.choose("measure", {name: measures.describe(stored, name).noun for name in offered}),)
        elif self.places and 1 < len(labels := stored.variable.labels) <= _MOST_SEASONS:
            is_by_season = stored.variable.dimension == "season"
            options = ({} if is_by_season else {_MEAN: "mean of all"}) | {label: str(label) for label in labels}
            season = self.choose("season", options)
            self._seasons = () if season == _MEAN else (season,)

    def map(self) -> Chart:
        return charts.maps([self._stored], self._measures, self._seasons)

    def values(self) -> pd.DataFrame:
        assert self.cells is not None
        (field,), _ = fields([self._stored], self._measures, self._seasons, 1)
        places = {"series": self.names, "latitude": self.cells.latitudes, "longitude": self.cells.longitudes}
        frame = pd.DataFrame({"source": self.source, **places, field.label: field.values})
        if field.effect:
            frame["significant"] = pd.array(self._stored.maps[field.effect.significant], "Int64")
        return frame

    def results(self, index: int) -> list[Column]:
        """Give a row for each term, and then one for each other measure."""
        stored = self._stored
        if not stored.has_maps:
            return []
        rows = [self._term(effect, index) for effect in stored.effects]
        for name in stored.plain_measures:
            units = measures.describe(stored, name).in_words or None
            rows.append({"measure": name, "point": stored.maps[name][index], **_NO_LIMITS, "units": units})
        frame = pd.DataFrame(rows).dropna(subset="point")
        head = "estimate" if stored.effects else "value"
        if len(rows) == 1:
            head = rows[0]["measure"]
            frame = frame.drop(columns="measure")
        # A column of that name is rounded as its limits are.
        return [replace(column, title=head) if column.name == "point" else column for column in columns(frame)]

    def chart(self, index: int) -> Chart:
        return series_charts.cell_series(self._stored, index, self.report.seed, self._effect)

    def series(self, index: int) -> pd.DataFrame:
        return series_charts.cell_table(self._stored, index, self.report.seed)

    @property
    def _effect(self) -> Effect | None:
        """The effect that the chosen measure belongs to."""
        return measures.describe(self._stored, self._measures[0]).effect if self._measures else None

    def _term(self, effect: Effect, index: int) -> dict[str, Any]:
        estimate, lower, upper, p_value, significant = (self._stored.maps[name][index] for name in effect.measures)
        return {
            "measure": effect.estimate,
            "point": estimate,
            "lower": lower,
            "upper": upper,
            "units": measures.units_in_words(self._stored, effect) or None,
            "level": effect.level,
            "p_value": p_value,
            "significant (FDR)": None if np.isnan(significant) else "yes" if significant else "no",
        }
