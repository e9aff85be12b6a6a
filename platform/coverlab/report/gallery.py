"""The charts of a report, as pictures that a page can hold."""

import base64
import io
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import matplotlib as mpl

from coverlab.report import contrasts, curves, maps, origins, zips
from coverlab.report.chart import NARROW, WIDE, Chart, Figure, NothingToDraw
from coverlab.report.findings import Findings
from coverlab.report.style import Mark
from coverlab_workers.errors import CoverlabError

_FEWEST_FOR_A_LOOP = 6
_CHANCE = "By the least interval score. Where a cell has few values, its winner is largely chance."
Wanted = Iterator[tuple[str, str, Callable[[], Chart]]]


class Tile(NamedTuple):
    """A wide panel has a second picture, for narrow screens."""

    title: str
    picture: str
    narrow: str | None


class Exhibit(NamedTuple):
    title: str
    caption: str
    tiles: list[Tile]
    legend: list[Mark]


def exhibits(findings: Findings) -> list[Exhibit]:
    found = []
    for title, caption, make in _wanted(findings) if findings.kind != "ingest" else ():
        try:
            chart = make()
        except NothingToDraw:
            continue
        except CoverlabError as error:  # such as a store out of reach
            found.append(Exhibit(title, f"This could not be drawn: {error}", [], []))
            continue
        tiles = []
        for panel in chart.panels:
            narrow = _picture(chart.tile(panel, NARROW))
            pictures = (_picture(chart.tile(panel, WIDE)), narrow) if chart.wide else (narrow, None)
            tiles.append(Tile(panel.title.replace("\n", ", "), *pictures))
        found.append(Exhibit(title, f"{caption} {chart.omitted}".strip(), tiles, list(chart.legend)))
    return found


def _picture(figure: Figure) -> str:
    with mpl.rc_context({"svg.fonttype": "none"}):
        figure.savefig(content := io.BytesIO(), format="svg")
    return f"data:image/svg+xml;base64,{base64.b64encode(content.getvalue()).decode()}"


def _wanted(findings: Findings) -> Wanted:
    yield from _shares(findings, "coverage", "Coverage")
    yield from _shares(findings, "rejection_rate", "Rejections")
    yield (
        "Coverage in episodes",
        "Of the values above the threshold.",
        partial(contrasts.overview, findings, "episode_coverage", {}),
    )
    yield "An episode", "The highest value that was forecast.", partial(origins.episode, findings, None, {})
    for measure, title in maps.TITLES.get(findings.kind, {}).items():
        yield title, _CHANCE if measure == "best" else "", partial(maps.maps, findings, measure, {})
    yield "Misses below and above", "Any thin bars are 2 MCSE.", partial(contrasts.misses, findings, {})
    yield "Length against coverage", "The best lies lowest on the dashed line.", partial(contrasts.length, findings, {})
    rivals = [label for label, kind in findings.types.items() if kind != "oracle"]
    if len(rivals) > 1:
        for measure in ("coverage", "interval_score"):
            title, make = f"Paired differences in {measure.replace('_', ' ')}", contrasts.differences
            yield (
                title,
                "The first two methods, on the same draws.",
                partial(make, findings, rivals[0], rivals[1], measure, {}),
            )
    yield "Zip plots", "Each line is one interval.", partial(zips.zip_plot, findings, {})
    yield "Forecasts", "The first series, from its latest origin.", partial(origins.fans, findings, None, 0, {})


def _shares(findings: Findings, measure: str, name: str) -> Wanted:
    scores = findings.scores
    if measure not in scores:
        return
    yield f"{name} by method", "A point is one setting.", partial(contrasts.overview, findings, measure, {})
    for by in ("n", "horizon", "level"):
        if by in scores and scores[by].nunique() > 1:
            title = f"{name} against the nominal level" if by == "level" else f"{name} by {by}"
            yield title, "", partial(curves.lines, findings, measure, by, {})
    for by in curves.parameters(findings)[:2]:
        yield f"{name} by {by}", "", partial(curves.lines, findings, measure, by, {})
    if (
        len(scores.filter(["source", "n", "horizon"]).drop_duplicates()) >= _FEWEST_FOR_A_LOOP
        and findings.kind != "backtest"
    ):
        caption = "The grey steps show the factors (Rücker and Schwarzer 2014)."
        yield f"{name} in a nested loop", caption, partial(curves.nested_loop, findings, measure, {})
