"""A study's map, and what it found in the cell or the series that is chosen."""

import json
import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from flask import request

from coverlab.report import gallery
from coverlab.report.base import Report
from coverlab.report.chart import Chart, Figure, NothingToDraw
from coverlab.report.explorers import Explorer, Menu
from coverlab.report.listings import Listing
from coverlab.report.places import cell_at
from coverlab.report.style import INK, Mark
from coverlab_workers.data.geography import Cells
from coverlab_workers.errors import InputError, Outage, RunError

# Past this many, a series is typed by its name.
_MOST_IN_A_MENU = 2000
# In inches: the width of a map's picture, the height that a map should keep within, and the room around it.
_WIDTHS, _HEIGHT, _BESIDE, _ABOVE_AND_BELOW = (3.2, 5.2), 3.6, 0.55, 1.3
_PIXELS_AN_INCH = 130
_GONE = (
    "These are the stored numbers. The series is gone, since the data that the study read have been replaced, deleted "
    "or damaged. Run the study again to see it."
)


@dataclass
class View:
    """What the page shows of an explorer.

    Attributes
    ----------
    frame : str
        Tells the script where on the `picture` each place lies.
    refusal : str
        Why nothing was chosen, though something was asked for.
    lack : str
        Why the chosen `cell` has no chart.
    """

    menus: dict[str, Menu]
    picture: str = ""
    width: int = 0
    frame: str = ""
    caption: str = ""
    legend: Sequence[Mark] = ()
    has_places: bool = False
    latitude: str = ""
    longitude: str = ""
    refusal: str = ""
    cell: str = ""
    lack: str = ""
    exhibits: list[gallery.PageFigure] = field(default_factory=list)
    listing: Listing | None = None


class NoSuchSeries(Exception):
    """The request names a place or a series that the study lacks."""


def explorer_of(report: Report) -> Explorer:
    if not report.explorer:
        raise NothingToDraw(f"study {report.results.name} has no cells or series.")
    return report.explorer(report, request.args)


def view(report: Report) -> View | None:
    """None unless the study has a map, or several series."""
    try:
        explorer = explorer_of(report)
    except NothingToDraw:
        return None
    if len(explorer.names) == len(explorer.menus["variable"].options) == 1:
        return None
    shown = View(dict(explorer.menus), has_places=explorer.places is not None)
    try:
        index = chosen(explorer)
    except NoSuchSeries as error:
        index = None
        shown.refusal = str(error)
    if index is not None:
        _add_series(shown, explorer, index)
    if cells := explorer.places:
        _add_map(shown, explorer, cells, index)
    else:
        names = explorer.names if len(explorer.names) <= _MOST_IN_A_MENU else []
        if index is None and names:
            names = ["", *names]
        shown.menus["series"] = Menu({name: name or "choose one" for name in names}, shown.cell)
    return shown


def chosen(explorer: Explorer) -> int | None:
    """Give the position of the cell or the series that the request asks for. With no map, there always is one."""
    if not (cells := explorer.places):
        name = request.args.get("series") or explorer.names[0]
        if name not in explorer.names and len(explorer.names) > 1:
            raise NoSuchSeries(f"{explorer.source} has no series {name!r}.")
        return explorer.names.index(name) if name in explorer.names else 0
    if "outside" in request.args:
        raise NoSuchSeries("Outside the grid: that part of the picture is not the map.")
    if not (request.args.get("latitude") or request.args.get("longitude")):
        return None
    latitude, longitude = (request.args.get(name, math.nan, float) for name in ("latitude", "longitude"))
    if math.isnan(latitude + longitude):
        raise NoSuchSeries("Give both a latitude and a longitude, in degrees north and east.")
    if (index := cell_at(cells, latitude, longitude)) is None:
        raise NoSuchSeries(f"Outside the grid: it has no cell at latitude {latitude:g}, longitude {longitude:g}.")
    return index


def _add_series(shown: View, explorer: Explorer, index: int) -> None:
    name = shown.cell = explorer.names[index]
    if (columns := explorer.results(index)) and columns[0].values:
        shown.listing = Listing("cell", name, "", columns)
    try:
        chart = explorer.chart(index)
    except NothingToDraw as error:
        shown.lack = f"Nothing can be drawn: {error}" if shown.listing else f"{name} has no result."
    except (Outage, InputError) as error:
        shown.lack = f"The series cannot be read just now: {error}"
    except RunError:
        shown.lack = _GONE
    else:
        shown.exhibits = gallery.exhibits([("", "", lambda: chart)], hint="")


def _add_map(shown: View, explorer: Explorer, cells: Cells, index: int | None) -> None:
    if index is None:
        shown.latitude, shown.longitude = (request.args.get(name, "") for name in ("latitude", "longitude"))
    else:
        shown.latitude = f"{cells.latitudes[index]:.8g}"
        shown.longitude = f"{cells.longitudes[index]:.8g}"
    try:
        chart = explorer.map()
    except NothingToDraw as error:
        shown.caption = f"There is no such map: {error}"
        return
    figure = _fitted(chart)
    axes = figure.axes[0]
    west, east = axes.get_xlim()
    if index is not None:
        place = west + (cells.longitudes[index] - west) % 360, cells.latitudes[index]
        for colour, width in (("white", 4), (INK, 1.5)):
            axes.plot(*place, "o", markersize=14, markerfacecolor="none", color=colour, markeredgewidth=width)
    part = figure.get_tightbbox().padded(0.04)
    inches = axes.get_position().get_points() * figure.get_size_inches()
    (left, bottom), (right, top) = (inches - part.min) / part.size
    shown.picture = gallery.picture(figure, part)
    shown.width = round(_PIXELS_AN_INCH * part.width)
    shown.caption = explorer.caption
    shown.legend = chart.legend
    shown.frame = json.dumps({"x": [left, right, west, east], "y": [1 - bottom, 1 - top, *axes.get_ylim()]})


def _fitted(chart: Chart) -> Figure:
    """Draw a map in a picture of its own shape, so that it has the whole width of a small screen."""
    panel = chart.panels[0]
    axes = chart.tile(panel, _WIDTHS[1]).axes[0]
    aspect = axes.get_aspect()
    shape = 0.5 if aspect == "auto" else aspect * axes.get_data_ratio()
    width = float(np.clip(_HEIGHT / shape + _BESIDE, *_WIDTHS))
    return Chart([panel], height=1.15 * (width - _BESIDE) * shape + _ABOVE_AND_BELOW).tile(panel, width)
