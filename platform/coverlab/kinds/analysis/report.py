"""An analysis's part of the report."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from coverlab.kinds.analysis import charts, measures, series_charts
from coverlab.kinds.analysis.explorer import AnalysisExplorer
from coverlab.kinds.analysis.results import AnalysisResults
from coverlab.kinds.analysis.stored import Stored
from coverlab.report import design, gallery
from coverlab.report.answer import Statement
from coverlab.report.base import Report
from coverlab.report.chart import Chart
from coverlab.report.colours import Colours
from coverlab.report.listings import Listing, listing
from coverlab.report.style import percent
from coverlab.results import rounding
from coverlab_workers.errors import InputError, counted
from coverlab_workers.judge import UNCLEAR
from coverlab_workers.steps import Difference, Trend
from coverlab_workers.steps.variables import Effect

_LISTED = 12
# Every term has a map, so a regression on many terms shows fewer variables.
_MOST_MAPS = 24


class AnalysisReport(Report):
    results: AnalysisResults
    design_basis, has_filters = "", False
    explorer = AnalysisExplorer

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
        for caution in variables[0].cautions:
            yield Statement(UNCLEAR, "Caution", caution)
        if self.results.scenarios()[0].source_params.get("product", "grid") != "grid":
            text = (
                "Changes of satellite put false trends into ISCCP's record, and no interval allows for those, unless "
                "their dates are given as shifts."
            )
            yield Statement(UNCLEAR, "Caution", text)

    def charts(self) -> gallery.Charts:
        variables = self.results.variables
        effects = variables[0].effects
        shown = variables[: min(self.most, max(1, _MOST_MAPS // max(1, len(effects))))]
        omitted = f" These are the first {len(shown)} of {len(variables):,} variables." * (len(shown) < len(variables))
        for effect in effects:
            title = _plural(effect)
            caption = f"Dots mark the {title} that are significant.{omitted}"
            yield title[0].upper() + title[1:], caption, partial(charts.maps, shown, (effect.estimate,))
        others = tuple(variables[0].plain_measures) if effects else ()
        if others or not effects:
            yield "Other measures" if effects else "Maps", omitted, partial(charts.maps, shown, others)
        zones = "Each zone's mean over its cells, weighted by area."
        yield "Zonal means", zones + omitted, partial(charts.zonal_means, shown)
        title, caption = "Regional series", "The mean of the area that has values at each time."
        if variables[0].is_one_series:
            title, caption = "Series", ""
        yield title, caption + omitted, partial(series_charts.regional_series, shown, self.seed)

    def map(self, measure: Any, where: dict[str, Any], colours: Colours | None = None) -> Chart:
        unknown = where.keys() - {"source", "season"}
        if unknown:
            raise InputError(
                f"the maps of an analysis have no {min(unknown)!r}. They are chosen by `measure`, `season` and "
                "`source`, the name of a variable."
            )
        named = {stored.variable.name: stored for stored in self.results.variables}
        sources = self.results.among("source", where.get("source", [*named]), [*named])
        first = named[sources[0]]
        if measure == "trend" and not first.effects and measure not in first.maps:  # earlier releases ignored it
            measure = None
        return charts.maps(
            [named[source] for source in sources], _listed(measure), _listed(where.get("season")), colours
        )

    def listings(self) -> Iterator[Listing]:
        yield listing("variables", "Variables", self.results.overview())
        first = self.results.variables[0]
        if first.node.geometry.cells.labels and first.has_maps and len(rows := self.results.summary()):
            wide = rows.pivot_table("value", ["source", "series"], "measure", sort=False)
            yield listing("regions", "Regions", wide.reset_index().rename(columns={"series": "region"}))

    def design(self) -> dict[str, list[str]]:
        return {"Data": [design.given_data(self)], "Steps": design.described(self, "steps")}

    @property
    def seed(self) -> int:
        return self.record["specification"]["seed"]


def _listed(given: Any) -> tuple[Any, ...]:
    """Let one value stand for a list of one, and None for no list."""
    if given is None:
        return ()
    return tuple(given) if isinstance(given, list | tuple | range | np.ndarray) else (given,)


def _plural(effect: Effect) -> str:
    """Give such words as "trends" or "slopes on nino"."""
    first, space, rest = effect.noun.partition(" ")
    return f"{first}s{space}{rest}"


def _shape(variables: list[Stored]) -> str:
    """Say what the steps gave, where they estimate nothing."""
    first = variables[0]
    text = f"The steps ({first.scenario.method}) gave {counted(len(variables), 'variable')}"
    text += f" in {counted(first.scenario.replicates, 'cell')}"
    if times := first.times:
        text += f", with {counted(times.length, 'time')} from {times.label(0)} to {times.label(-1)}"
    return f"{text}."


def _span(stored: Stored) -> str:
    """Begin a sentence with the times that were fitted."""
    step, given = stored.node.step, stored.node.inputs[0].variable
    if isinstance(step, Difference):
        return f"For {step.period(given)},"
    times = given.calendar_times()
    span = f"From {times.label(0)} to {times.label(-1)}"
    if isinstance(step, Trend) and step.shifts:
        return f"{span}, allowing for {counted(len(step.shifts), 'shift')} in level,"
    return span


def _findings(stored: Stored, effect: Effect) -> str:
    """Say what an effect is in the one cell, or over all of them."""
    maps = stored.maps
    known = ~np.isnan(maps[effect.estimate])
    if not known.any():
        return f"No cell has a {effect.noun}."
    estimates, lower, upper = (maps[name][known] for name in (effect.estimate, effect.lower, effect.upper))
    span = _span(stored)
    units = measures.units_in_words(stored, effect)
    precision = np.median(upper - lower) / 40
    low, median, high = (rounding.rounded(value, precision) for value in np.quantile(estimates, [0, 0.5, 1]))
    if estimates.size == 1:
        limits = " to ".join(rounding.rounded(limit.item(), precision) for limit in (lower, upper))
        size = f"{median} {units}".strip()
        return f"{span} the {effect.noun} is {size}. Its {percent(effect.level)} interval is {limits}."
    sizes = f"{low} to {high} {units}".strip()
    cells = f"{'in' if ' ' in effect.noun else 'of'} {counted(estimates.size, 'cell')}"
    text = f"{span} the {_plural(effect)} {cells} run from {sizes}, with a median of {median}."
    if not stored.scenario.finished:
        return text
    chosen = estimates[maps[effect.significant][known] == 1]
    verdict = "none is significant"
    if chosen.size:
        verdict = f"{chosen.size:,} of them {'is' if chosen.size == 1 else 'are'} significant"
        above, below = ("positive", "negative") if effect.per_input else ("upward", "downward")
        verdict += f": {(chosen > 0).sum():,} {above} and {(chosen < 0).sum():,} {below}"
    return f"{text} At a false discovery rate of {percent(1 - effect.level)}, {verdict}."
