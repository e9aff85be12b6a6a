"""The charts of a report, as pictures that a page can hold."""

import base64
import io
import itertools
from collections.abc import Callable, Iterable
from functools import partial
from typing import NamedTuple

import matplotlib as mpl
from matplotlib.transforms import Bbox

from coverlab.report import comparisons, curves, fan_charts, maps, regions, reliability, zip_plots
from coverlab.report.base import Report
from coverlab.report.chart import NARROW, WIDE, Chart, Figure, NothingToDraw, Panel
from coverlab.report.style import Mark
from coverlab.results.columns import heading
from coverlab_workers.errors import CoverlabError

_MIN_NESTED_LOOP_SETTINGS = 6
BEST_CAPTION = (
    "By the least interval score. Where a cell has few values, its winner is largely chance. "
    "A cell has none where the best tie, or where a method failed."
)
_HOW_TO_GET = "The functions of coverlab.figures draw any other that you select by keyword."
Charts = Iterable[tuple[str, str, Callable[[], Chart]]]
"""Titles and captions, each with the function that draws the chart or raises `NothingToDraw`."""


class Tile(NamedTuple):
    """A wide panel has a second picture, for narrow screens."""

    title: str
    picture: str
    narrow: str | None


class PageFigure(NamedTuple):
    """If its tiles are lined up in so many `columns`, None stands for an empty place."""

    title: str
    caption: str
    tiles: list[Tile | None]
    legend: list[Mark]
    columns: int | None = None


def exhibits(charts: Charts, hint: str = _HOW_TO_GET) -> list[PageFigure]:
    """Draw the charts. The `hint` follows what any says it has left out."""
    found = []
    for title, caption, make in charts:
        try:
            chart = make()
        except NothingToDraw:
            continue
        except CoverlabError as error:  # such as a store out of reach
            found.append(PageFigure(title, f"This could not be drawn: {error}", [], []))
            continue
        panels = itertools.chain(*chart.grid()) if chart.cells else chart.panels
        tiles = [_tile(chart, panel) if panel else None for panel in panels]
        said = " ".join(filter(None, [caption, chart.omitted, chart.omitted and hint]))
        found.append(PageFigure(title, said, tiles, list(chart.legend), len(chart.grid()[0]) if chart.cells else None))
    return found


def _tile(chart: Chart, panel: Panel) -> Tile:
    narrow = picture(chart.tile(panel, NARROW))
    pictures = (picture(chart.tile(panel, WIDE)), narrow) if chart.wide else (narrow, None)
    return Tile(panel.title.replace("\n", ", "), *pictures)


def picture(figure: Figure, part: Bbox | None = None) -> str:
    """Give a figure, or that part of it in inches, as the source of an image."""
    with mpl.rc_context({"svg.fonttype": "none"}):
        figure.savefig(content := io.BytesIO(), format="svg", bbox_inches=part)
    return f"data:image/svg+xml;base64,{base64.b64encode(content.getvalue()).decode()}"


def episodes(report: Report) -> Charts:
    overview = partial(comparisons.overview, report, "episode_coverage", {})
    yield "Coverage in episodes", "Of the values above the threshold.", overview
    yield "An episode", "The highest value that was forecast.", partial(fan_charts.episode, report, None, {})
    caption = "Forecasts are grouped by their probability of an episode. A larger mark has more of them."
    yield "Reliability", caption, partial(reliability.diagram, report, {})


def all_maps(report: Report) -> Charts:
    for measure, title in report.maps.items():
        yield title, BEST_CAPTION if measure == "best" else "", partial(maps.maps, report, measure, {})


def fans(report: Report) -> Charts:
    yield "Forecasts", "The first series, from its latest origin.", partial(fan_charts.fans, report, None, 0, {})
    caption = "Around the highest value of the first series. A dotted line joins a region's centre to its value."
    yield "Regions", caption, partial(regions.along_episode, report, None, {})


def of_methods(report: Report, paired: tuple[str, ...] = ("coverage", "interval_score")) -> Charts:
    yield "Misses below and above", "Any thin bars are 2 MCSE.", partial(comparisons.misses, report, {})
    caption = "The best lies lowest on the dashed line."
    yield f"{report.size.capitalize()} against coverage", caption, partial(comparisons.length, report, {})
    rivals = [label for label, kind in report.types.items() if kind != "oracle"]
    if len(rivals) > 1:
        for measure in (*paired, "area"):
            make = partial(comparisons.differences, report, rivals[0], rivals[1], measure, {})
            title = f"Paired differences in {heading(measure)}"
            yield title, "The first two methods, on the same draws.", make
    yield "Zip plots", "Each line is one interval.", partial(zip_plots.zip_plot, report, {})


def shares(report: Report, measure: str, name: str, *, nested_loop: bool = True) -> Charts:
    scores = report.scores
    if measure not in scores:
        return
    yield f"{name} by method", "A point is one setting.", partial(comparisons.overview, report, measure, {})
    for by in ("n", "horizon", "level"):
        if by in scores and scores[by].nunique() > 1:
            title = f"{name} against the nominal level" if by == "level" else f"{name} by {by}"
            yield title, "", partial(curves.lines, report, measure, by, {})
    for by in curves.parameters(report)[:2]:
        yield f"{name} by {by}", "", partial(curves.lines, report, measure, by, {})
    yield from loops(report, measure, name) if nested_loop else ()


def loops(report: Report, measure: str, name: str) -> Charts:
    if len(report.scores.filter(["source", "n", "horizon"]).drop_duplicates()) >= _MIN_NESTED_LOOP_SETTINGS:
        caption = "The grey steps show the factors (Rücker and Schwarzer 2014)."
        yield f"{name} in a nested loop", caption, partial(curves.nested_loop, report, measure, {})
