"""A study's map, and what it found in the cell that is chosen there."""

import json
from contextlib import suppress
from typing import Any

import numpy as np
from flask import request

from coverlab.report import gallery
from coverlab.report.base import Report
from coverlab.report.chart import WIDE, Chart, NothingToDraw
from coverlab.report.listings import listing
from coverlab.report.style import INK
from coverlab_workers.data.geography import Cells
from coverlab_workers.errors import CoverlabError


def explorer(report: Report) -> dict[str, Any] | None:
    """None unless the study has a map. `frame` tells a script where on the picture each place lies."""
    try:
        grids = report.grids()
        source = asked if (asked := request.args.get("variable", "")) in grids else next(iter(grids), "")
        for measure in (list[str | None](report.maps) or [None]) if grids else []:
            with suppress(NothingToDraw):
                return _explorer(report, grids, source, report.map(measure, {"source": source}))
    except CoverlabError as error:
        return {"error": f"The map cannot be drawn just now: {error}"}
    return None


def _explorer(report: Report, grids: dict[str, Cells], source: str, chart: Chart) -> dict[str, Any]:
    cells = grids[source]
    figure = Chart(chart.panels, height=4.2).tile(chart.panels[0], WIDE * 0.8)
    axes, found = figure.axes[0], {"sources": list(grids), "source": source}
    (west, east), (south, north) = axes.get_xlim(), axes.get_ylim()
    if (cell := _chosen(cells)) is not None:
        latitude, longitude = cells.latitudes[cell], west + (cells.longitudes[cell] - west) % 360
        for colour, width in (("white", 4), (INK, 1.5)):
            axes.plot(
                longitude, latitude, "o", markersize=14, markerfacecolor="none", color=colour, markeredgewidth=width
            )
        found |= _of_cell(report, source, cell, cells.take(np.array([cell])).names()[0])
        found |= {"latitude": f"{latitude:g}", "longitude": f"{cells.longitudes[cell]:g}"}
    found["picture"] = gallery.picture(figure)
    left, bottom, right, top = axes.get_position().extents  # only now, as drawing applies the map's aspect
    return found | {"frame": json.dumps({"x": [left, right, west, east], "y": [1 - bottom, 1 - top, south, north]})}


def _chosen(cells: Cells) -> int | None:
    """The one nearest to the place that the request gives."""
    place = np.radians([request.args.get(name, np.nan, float) for name in ("latitude", "longitude")])
    if not np.isfinite(place).all():
        return None
    latitudes, apart = np.radians(cells.latitudes), np.radians(cells.longitudes) - place[1]
    return int(np.argmax(np.sin(latitudes) * np.sin(place[0]) + np.cos(latitudes) * np.cos(place[0]) * np.cos(apart)))


def _of_cell(report: Report, source: str, cell: int, name: str) -> dict[str, Any]:
    try:
        chart, rows = report.cell(source, cell, name)
    except NothingToDraw:
        return {"cell": name, "exhibits": [], "listing": None}
    exhibits = gallery.exhibits([(f"{source} at {name}", "", lambda: chart)])
    rows = rows.drop(columns=["source", "series", "latitude", "longitude"], errors="ignore")
    return {"cell": name, "exhibits": exhibits, "listing": listing("cell", name, rows) if len(rows) else None}
