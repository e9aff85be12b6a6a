"""An analysis's part of the report."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from coverlab.kinds.analysis import charts
from coverlab.kinds.analysis.arrays import Stored
from coverlab.kinds.analysis.results import AnalysisResults
from coverlab.report import design, gallery
from coverlab.report.answer import Statement, counted
from coverlab.report.base import Report
from coverlab.report.chart import Chart
from coverlab.report.listings import Listing, listing
from coverlab.report.style import percent
from coverlab.report.verdicts import UNCLEAR
from coverlab.results import rounding
from coverlab_workers.data.geography import Cells
from coverlab_workers.errors import InputError
from coverlab_workers.steps import Trend

_LISTED = 12


class AnalysisReport(Report):
    results: AnalysisResults
    design_basis, has_filters = "", False

    def statements(self) -> Iterator[Statement]:
        variables = self.results.variables
        if self.results.is_synthetic:
            yield Statement(UNCLEAR, "Synthetic", "The data are synthetic, so this says nothing of the real climate.")
        if not isinstance(step := variables[0].node.step, Trend):
            times, cells = variables[0].times, counted(variables[0].scenario.replicates, "cell")
            span = f", with {counted(times.length, 'time')} from {times.label(0)} to {times.label(-1)}" if times else ""
            steps = variables[0].scenario.method
            yield Statement(
                "note", "Result", f"The steps ({steps}) gave {counted(len(variables), 'variable')} in {cells}{span}."
            )
            return
        for each in variables[:_LISTED]:
            yield Statement("note", each.variable.name, _trends(each, step))
        if len(variables) > _LISTED:
            yield Statement("note", "More", f"The table below has all {len(variables):,} variables.")
        if step.interval == "least-squares":
            text = "Least-squares intervals ignore autocorrelation, so they are likely to be too short."
            yield Statement(UNCLEAR, "Caution", text)
        if advice := step.advice(variables[0].node.inputs[0].variable):
            yield Statement(UNCLEAR, "Caution", advice[0].upper() + advice[1:])
        if self.results.scenarios()[0].source_params.get("product", "grid") != "grid":
            text = "Changes of satellite put false trends into ISCCP's record, and no interval allows for those."
            yield Statement(UNCLEAR, "Caution", text)

    def charts(self) -> gallery.Charts:
        variables = self.results.variables
        shown = variables[: self.most]
        omitted = f" These are the first {len(shown)} of {len(variables):,} variables." * (len(shown) < len(variables))
        is_trend = isinstance(variables[0].node.step, Trend)
        marks = "Dots mark the trends that are significant. On a fine grid they stand for every few cells."
        yield "Trends" if is_trend else "Maps", (marks if is_trend else "") + omitted, partial(charts.maps, shown)
        caption = "The mean trend of each zone's cells." if is_trend else "Weighted by area."
        yield "Zonal means", caption + omitted, partial(charts.zonal_means, shown)
        caption = "The area-weighted mean of the cells that are present at each time"
        caption += ", before the trends were fitted." if is_trend else "."
        yield (
            "Regional series",
            caption + omitted,
            partial(charts.regional_series, shown, self.record["specification"]["seed"]),
        )

    def map(self, measure: str | None, where: dict[str, Any]) -> Chart:
        if measure not in (None, "trend") or where.keys() - {"source"}:
            raise InputError("the maps of an analysis are chosen only by `source`, the name of a variable.")
        named = {each.variable.name: each for each in self.results.variables}
        return charts.maps([named[x] for x in self.results.among("source", where.get("source", [*named]), [*named])])

    def grids(self) -> dict[str, Cells]:
        return {each.variable.name: each.node.geometry.cells for each in self.results.variables}

    def cell(self, source: str, index: int, name: str) -> tuple[Chart, pd.DataFrame]:
        stored = next(each for each in self.results.variables if each.variable.name == source)
        rows = pd.DataFrame([{measure: values[index] for measure, values in stored.maps.items()}]).dropna(how="all")
        return charts.cell_series(stored, index, self.record["specification"]["seed"]), rows

    def listings(self) -> Iterator[Listing]:
        yield listing("variables", "Variables", self.results.overview())

    def design(self) -> dict[str, list[str]]:
        return {"Data": [design.given_data(self)], "Steps": design.described(self, "steps")}


def _trends(stored: Stored, step: Trend) -> str:
    maps, variable = stored.maps, stored.variable
    if not (known := ~np.isnan(maps["trend"])).any():
        return "No cell has a trend."
    times = stored.node.inputs[0].variable.calendar_times()
    units, span = f"{variable.units or ''} a decade".strip(), f"From {times.label(0)} to {times.label(-1)}"
    precision = np.median((maps["upper"] - maps["lower"])[known]) / 40
    trend, lower, upper = (maps[name][known] for name in ("trend", "lower", "upper"))
    low, median, high = (rounding.rounded(x, precision) for x in np.quantile(trend, [0, 0.5, 1]))
    if known.sum() == 1:
        limits = " to ".join(rounding.rounded(x.item(), precision) for x in (lower, upper))
        return f"{span} the trend is {median} {units}. Its {percent(step.level)} interval is {limits}."
    cells = counted(int(known.sum()), "cell")
    text = f"{span} the trends of {cells} run from {low} to {high} {units}, with a median of {median}."
    if not stored.scenario.finished:
        return text
    chosen = trend[maps["significant"][known] == 1]
    found = (
        f"{chosen.size:,} of them {'is' if chosen.size == 1 else 'are'} significant"
        if chosen.size
        else "none is significant"
    )
    signs = f": {(chosen > 0).sum():,} upward and {(chosen < 0).sum():,} downward" if chosen.size else ""
    return f"{text} At a false discovery rate of {percent(1 - step.level)}, {found}{signs}."
