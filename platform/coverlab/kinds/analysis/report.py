"""An analysis's part of the report."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from coverlab.kinds.analysis import charts, series_charts
from coverlab.kinds.analysis.results import AnalysisResults
from coverlab.kinds.analysis.stored import Stored
from coverlab.report import design, gallery
from coverlab.report.answer import Statement, counted
from coverlab.report.base import Report
from coverlab.report.chart import Chart
from coverlab.report.listings import Listing, listing
from coverlab.report.style import percent
from coverlab.results import rounding
from coverlab_workers.data.geography import Cells
from coverlab_workers.errors import InputError
from coverlab_workers.judge import UNCLEAR
from coverlab_workers.steps.variables import Effect

_LISTED = 12


class AnalysisReport(Report):
    results: AnalysisResults
    design_basis, has_filters = "", False

    def statements(self) -> Iterator[Statement]:
        variables = self.results.variables
        if self.results.is_synthetic:
            yield Statement(UNCLEAR, "Synthetic", "The data are synthetic, so this says nothing of the real climate.")
        if not variables[0].effects:
            yield Statement("note", "Result", _shape(variables))
            return
        for stored in variables[:_LISTED]:
            for effect in stored.effects:
                yield Statement("note", stored.variable.name, _findings(stored, effect))
        if len(variables) > _LISTED:
            yield Statement("note", "More", f"The table below has all {len(variables):,} variables.")
        node = variables[0].node
        assert node.step is not None
        for caution in (*node.step.cautions(), *node.step.advice(node.inputs[0])):
            yield Statement(UNCLEAR, "Caution", caution[0].upper() + caution[1:])
        if self.results.scenarios()[0].source_params.get("product", "grid") != "grid":
            text = "Changes of satellite put false trends into ISCCP's record, and no interval allows for those."
            yield Statement(UNCLEAR, "Caution", text)

    def charts(self) -> gallery.Charts:
        variables = self.results.variables
        shown = variables[: self.most]
        omitted = f" These are the first {len(shown)} of {len(variables):,} variables." * (len(shown) < len(variables))
        title, marks, zones = "Maps", "", "Weighted by area."
        if effects := variables[0].effects:
            noun = effects[0].noun if len(effects) == 1 else "estimate"
            title = f"{noun.capitalize()}s"
            marks = f"Dots mark the {noun}s that are significant. On a fine grid they stand for every few cells."
            zones = f"The mean {noun} of each zone's cells."
        yield title, marks + omitted, partial(charts.maps, shown)
        yield "Zonal means", zones + omitted, partial(charts.zonal_means, shown)
        caption = "The mean of the area that has values at each time."
        yield "Regional series", caption + omitted, partial(series_charts.regional_series, shown, self._seed)

    def map(self, measure: str | None, where: dict[str, Any]) -> Chart:
        estimates = [effect.estimate for effect in self.results.variables[0].effects]
        if measure not in (None, "trend", *estimates) or where.keys() - {"source"}:
            raise InputError("the maps of an analysis are chosen only by `source`, the name of a variable.")
        named = {stored.variable.name: stored for stored in self.results.variables}
        sources = self.results.among("source", where.get("source", [*named]), [*named])
        return charts.maps([named[source] for source in sources])

    def grids(self) -> dict[str, Cells]:
        return {each.variable.name: each.node.geometry.cells for each in self.results.variables}

    def cell(self, source: str, index: int, name: str) -> tuple[Chart, pd.DataFrame]:
        stored = next(each for each in self.results.variables if each.variable.name == source)
        rows = pd.DataFrame([{measure: values[index] for measure, values in stored.maps.items()}]).dropna(how="all")
        return series_charts.cell_series(stored, index, self._seed), rows

    def listings(self) -> Iterator[Listing]:
        yield listing("variables", "Variables", self.results.overview())
        first = self.results.variables[0]
        if first.node.geometry.cells.labels and first.has_maps and len(rows := self.results.summary()):
            wide = rows.pivot_table("value", ["source", "series"], "measure", sort=False)
            yield listing("regions", "Regions", wide.reset_index().rename(columns={"series": "region"}))

    def design(self) -> dict[str, list[str]]:
        return {"Data": [design.given_data(self)], "Steps": design.described(self, "steps")}

    @property
    def _seed(self) -> int:
        return self.record["specification"]["seed"]


def _shape(variables: list[Stored]) -> str:
    """Say what the steps gave, where they estimate nothing."""
    first = variables[0]
    text = f"The steps ({first.scenario.method}) gave {counted(len(variables), 'variable')}"
    text += f" in {counted(first.scenario.replicates, 'cell')}"
    if times := first.times:
        text += f", with {counted(times.length, 'time')} from {times.label(0)} to {times.label(-1)}"
    return f"{text}."


def _findings(stored: Stored, effect: Effect) -> str:
    """Say what an effect is in the one cell, or over all of them."""
    maps = stored.maps
    known = ~np.isnan(maps[effect.estimate])
    if not known.any():
        return f"No cell has a {effect.noun}."
    estimates, lower, upper = (maps[name][known] for name in (effect.estimate, effect.lower, effect.upper))
    times = stored.node.inputs[0].variable.calendar_times()
    span = f"From {times.label(0)} to {times.label(-1)}"
    units = charts.units_in_words(stored, effect)
    precision = np.median(upper - lower) / 40
    low, median, high = (rounding.rounded(value, precision) for value in np.quantile(estimates, [0, 0.5, 1]))
    if estimates.size == 1:
        limits = " to ".join(rounding.rounded(limit.item(), precision) for limit in (lower, upper))
        size = f"{median} {units}".strip()
        return f"{span} the {effect.noun} is {size}. Its {percent(effect.level)} interval is {limits}."
    sizes = f"{low} to {high} {units}".strip()
    text = (
        f"{span} the {effect.noun}s of {counted(estimates.size, 'cell')} run from {sizes}, with a median of {median}."
    )
    if not stored.scenario.finished:
        return text
    chosen = estimates[maps[effect.significant][known] == 1]
    verdict = "none is significant"
    if chosen.size:
        verdict = f"{chosen.size:,} of them {'is' if chosen.size == 1 else 'are'} significant"
        verdict += f": {(chosen > 0).sum():,} upward and {(chosen < 0).sum():,} downward"
    return f"{text} At a false discovery rate of {percent(1 - effect.level)}, {verdict}."
