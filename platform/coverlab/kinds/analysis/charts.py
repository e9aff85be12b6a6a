"""The maps and zonal means of an analysis."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm, Normalize

from coverlab.kinds.analysis.fields import Field, fields, tiles
from coverlab.kinds.analysis.stored import Stored
from coverlab.report import maps as drawing
from coverlab.report import style
from coverlab.report.chart import Chart, NothingToDraw, Panel
from coverlab.report.colours import Colours
from coverlab.report.style import BLUE, GREY, INK, Mark
from coverlab.results.maps import on_grid
from coverlab_workers.arrays import Floats
from coverlab_workers.data.fields import ratio, usual_where_unknown
from coverlab_workers.data.geography import Cells
from coverlab_workers.errors import InputError
from coverlab_workers.steps import ZonalMean
from coverlab_workers.steps.means import shares_of
from coverlab_workers.steps.nodes import Node

MAX_PANELS = 12
# Maps that are higher than this, in inches, stand side by side.
_SQUARISH = 2.9


def maps(
    variables: list[Stored], names: tuple[str, ...] = (), seasons: tuple[Any, ...] = (), colours: Colours | None = None
) -> Chart:
    """Map those measures or seasons of each variable. By default they are its estimates and its other numbers."""
    cells = variables[0].node.geometry.cells
    if len(cells) < 2 or np.isnan(cells.longitudes).any():
        raise NothingToDraw("the result has no cells to map.")
    shown, omitted = fields(variables, names, seasons, MAX_PANELS)
    height = drawing.height(pd.DataFrame({"latitude": cells.latitudes, "longitude": cells.longitudes}))
    panels = []
    for field in shown:
        look = (colours or Colours()).over(_look([other for other in shown if other.scale == field.scale]))
        panels.append(Panel(field.title, partial(_map, field, cells, look)))
    legend = [drawing.NO_RESULT]
    levels = [field.effect.level for field in shown if field.effect]
    if levels:
        legend.append(Mark(f"significant at a false discovery rate of {style.percent(1 - levels[0])}", INK, "o"))
    wide = len(panels) <= 3 and height < _SQUARISH
    return Chart(panels, legend, min(1.6 * height, 4.2) + 0.6 if wide else height + 0.6, wide, omitted)


def zonal_means(variables: list[Stored]) -> Chart:
    cells = variables[0].node.geometry.cells
    if not np.ptp(cells.latitudes) > 0 or np.isnan(cells.areas).all():
        raise NothingToDraw("the result has no zones.")
    zones, latitudes = np.arange(len(cells)), cells.latitudes
    if not np.isnan(cells.longitudes).any():
        try:
            groups = ZonalMean().groups(cells)
        except InputError:
            groups = ZonalMean(degrees=max(0.001, float(np.ptp(cells.latitudes)) / 30)).groups(cells)
        zones, latitudes = groups.targets, groups.latitudes
    shown, omitted = fields(variables, (), (), MAX_PANELS)
    panels = []
    for field in shown:
        areas = np.nan_to_num(cells.areas) * _usual_shares(field.stored.node) * ~np.isnan(field.values)
        means = ratio(np.bincount(zones, areas * np.nan_to_num(field.values)), np.bincount(zones, areas))
        panels.append(Panel(field.title, partial(_zonal, field, cells, means, latitudes)))
    return Chart(panels, omitted=omitted)


def _usual_shares(node: Node) -> Floats | float:
    """Give the part of each cell's area that had values, on average over the times at which any had."""
    shares = shares_of(node)
    if shares is None:
        return 1.0
    return np.concatenate([usual_where_unknown(shares.read_or_empty(cells, 0)).mean(axis=1) for cells in tiles(shares)])


def _look(alike: list[Field]) -> dict[str, Any]:
    """Give some fields one scale of colours, which leaves out only the most extreme cells of each."""
    if any(field.is_signed for field in alike):
        sizes = [np.abs(field.values) for field in alike]
        reach = max(np.nanquantile(size, 0.98) for size in sizes) or max(map(np.nanmax, sizes)) or 1
        return {"cmap": "RdBu_r", "norm": CenteredNorm(0, reach)}
    ends = np.array([np.nanquantile(field.values, [0.01, 0.99]) for field in alike])
    if ends.min() == ends.max():
        ends = np.array([np.nanquantile(field.values, [0, 1]) for field in alike])
    return {"cmap": "viridis", "norm": Normalize(ends.min(), ends.max())}


def _map(field: Field, cells: Cells, look: dict[str, Any], axes: Axes) -> None:
    marked = field.stored.maps[field.effect.significant] if field.effect else np.zeros(len(cells))
    grid = on_grid(xr.Dataset({"value": ("cell", field.values), "marked": ("cell", marked)}), "cell", cells)
    key = partial(drawing.colour_bar, style.text(field.label, 48, 2), pd.Series(field.values), None)
    drawing.draw(grid["value"], look, key, axes)
    drawing.stipple(grid["marked"] == 1, axes)


def _zonal(field: Field, cells: Cells, means: Floats, latitudes: Floats, axes: Axes) -> None:
    if field.effect and np.isnan(cells.longitudes).any():  # the cells are the zones, so these have limits
        lower, upper = (field.stored.maps[name] for name in (field.effect.lower, field.effect.upper))
        axes.fill_betweenx(latitudes, lower, upper, color=BLUE, alpha=0.2, linewidth=0)
    if field.is_signed:
        axes.axvline(0, color=GREY, linewidth=0.8)
    axes.plot(means, latitudes, color=BLUE, marker="o" if latitudes.size < 30 else "", markersize=2.5)
    axes.set(xlabel=style.text(field.label, 48, 2), ylabel="latitude")
