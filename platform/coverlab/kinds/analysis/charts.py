"""The maps and zonal means of an analysis."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm, Normalize

from coverlab.kinds.analysis.stored import Stored
from coverlab.report import maps as drawing
from coverlab.report import style
from coverlab.report.chart import Chart, NothingToDraw, Panel
from coverlab.report.style import BLUE, GREY, INK, Mark
from coverlab.results.maps import on_grid
from coverlab_workers.arrays import Floats, Ints
from coverlab_workers.data.fields import ratio, usual_where_unknown
from coverlab_workers.data.geography import Cells
from coverlab_workers.errors import InputError
from coverlab_workers.steps import ZonalMean
from coverlab_workers.steps.means import shares_of
from coverlab_workers.steps.nodes import Node
from coverlab_workers.steps.variables import Effect

_MAX_PANELS, _DOTS_ACROSS = 6, 45


class _Field(NamedTuple):
    """One value for each cell. It is `signed` if zero is its natural middle, and may be the estimate of an `effect`."""

    title: str
    label: str
    values: Floats
    signed: bool
    stored: Stored
    effect: Effect | None = None


def maps(variables: list[Stored]) -> Chart:
    cells = variables[0].node.geometry.cells
    if len(cells) < 2 or np.isnan(cells.longitudes).any():
        raise NothingToDraw("the result has no cells to map.")
    panels = [Panel(field.title, partial(_map, field, cells)) for field in _fields(variables)]
    legend = [drawing.NO_RESULT]
    if variables[0].effects:
        legend.append(Mark("significant", INK, "o"))
    height = drawing.height(pd.DataFrame({"latitude": cells.latitudes, "longitude": cells.longitudes}))
    wide = len(panels) <= 3
    return Chart(panels, legend, min(1.6 * height, 4.2) + 0.6 if wide else height + 0.6, wide)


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
    panels = []
    for field in _fields(variables):
        areas = np.nan_to_num(cells.areas) * _usual_shares(field.stored.node) * ~np.isnan(field.values)
        means = ratio(np.bincount(zones, areas * np.nan_to_num(field.values)), np.bincount(zones, areas))
        panels.append(Panel(field.title, partial(_zonal, field, cells, means, latitudes)))
    return Chart(panels)


def units_in_words(stored: Stored, effect: Effect | None = None) -> str:
    """Give the units of a variable or of its effect, as they are written after a number."""
    units = stored.node.attributes.units or ""
    if units == "1":
        units = ""
    elif units[:1].isdigit():
        units = f"× {units}"
    return f"{units} a decade".strip() if effect and effect.is_slope else units


def tiles(node: Node) -> list[Ints]:
    """Divide a node's cells into those that are read at once."""
    count = len(node.geometry.cells)
    return np.split(np.arange(count), range(node.width, count, node.width))


def _usual_shares(node: Node) -> Floats | float:
    """Give the part of each cell's area that had values, on average over the times at which any had."""
    shares = shares_of(node)
    if shares is None:
        return 1.0
    return np.concatenate([usual_where_unknown(shares.read_or_empty(cells, 0)).mean(axis=1) for cells in tiles(shares)])


def _fields(variables: list[Stored]) -> list[_Field]:
    fields = [field for stored in variables for field in _fields_of(stored) if not np.isnan(field.values).all()]
    if not fields:
        raise NothingToDraw("no cell has a result.")
    return fields[:_MAX_PANELS]


def _fields_of(stored: Stored) -> Iterator[_Field]:
    name = stored.variable.name
    if not stored.has_maps:
        yield _field_of_series(stored)
    for effect in stored.effects:
        title = name if len(stored.effects) == 1 else f"{name}: {effect.estimate}"
        units = units_in_words(stored, effect)
        label = f"{effect.noun} ({units})" if units else effect.noun
        yield _Field(title, label, stored.maps[effect.estimate], True, stored, effect)
    for measure in stored.plain_measures:
        values = np.where(np.isfinite(stored.maps[measure]), stored.maps[measure], np.nan)
        yield _Field(f"{name}: {measure}", measure, values, bool((values < 0).any() and (values > 0).any()), stored)


def _field_of_series(stored: Stored) -> _Field:
    """Give the mean over time. Anomalies and residuals have a mean of about zero, so their latest values are given."""
    variable = stored.variable
    units = units_in_words(stored)
    rows = map(stored.rows, tiles(stored.node))
    is_centred = bool(variable.removed) or variable.long_name.startswith("residual")
    if is_centred and stored.times:
        latest = np.concatenate([tile[:, -1].copy() for tile in rows])
        return _Field(f"{variable.name}, {stored.times.label(-1)}", units, latest, True, stored)
    means = np.concatenate([ratio(np.nansum(tile, axis=1), (~np.isnan(tile)).sum(axis=1)) for tile in rows])
    return _Field(f"{variable.name}, mean over the {variable.dimension}s", units, means, False, stored)


def _map(field: _Field, cells: Cells, axes: Axes) -> None:
    chosen = field.stored.maps[field.effect.significant] if field.effect else np.zeros(len(cells))
    grid = on_grid(xr.Dataset({"value": ("cell", field.values), "chosen": ("cell", chosen)}), "cell", cells)
    if field.signed:
        reach = np.nanquantile(np.abs(field.values), 0.98) or np.nanmax(np.abs(field.values)) or 1
        look = {"cmap": "RdBu_r", "norm": CenteredNorm(0, reach)}
    else:
        look = {"cmap": "viridis", "norm": Normalize(*np.nanquantile(field.values, [0.01, 0.99]))}
    key = partial(drawing.colour_bar, style.text(field.label, 40, 1), pd.Series(field.values), None)
    drawing.draw(grid["value"], look, key, axes)
    step = -(-max(grid["chosen"].shape) // (_DOTS_ACROSS if grid["chosen"].ndim == 2 else _DOTS_ACROSS**2))
    some = grid["chosen"].isel(dict.fromkeys(grid["chosen"].dims, slice(step // 2, None, step)))
    marked, lats, lons = (each.values for each in xr.broadcast(some == 1, some["latitude"], some["longitude"]))
    size = np.clip(40 * axes.figure.get_figwidth() / some.size**0.5, 5, 18)  # type: ignore[union-attr]
    axes.scatter(lons[marked], lats[marked], size, INK, edgecolors="white", linewidths=0.3, rasterized=True, zorder=3)


def _zonal(field: _Field, cells: Cells, means: Floats, latitudes: Floats, axes: Axes) -> None:
    if field.effect and np.isnan(cells.longitudes).any():  # the cells are the zones, so these have limits
        lower, upper = (field.stored.maps[name] for name in (field.effect.lower, field.effect.upper))
        axes.fill_betweenx(latitudes, lower, upper, color=BLUE, alpha=0.2, linewidth=0)
    if field.signed:
        axes.axvline(0, color=GREY, linewidth=0.8)
    axes.plot(means, latitudes, color=BLUE, marker="o" if latitudes.size < 30 else "", markersize=2.5)
    axes.set(xlabel=style.text(field.label, 40, 1), ylabel="latitude")
