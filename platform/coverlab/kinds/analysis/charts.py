"""The maps, zonal means and regional series of an analysis."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm, Normalize

from coverlab.kinds.analysis.arrays import Stored
from coverlab.report import maps as drawing
from coverlab.report import style
from coverlab.report.chart import Chart, NothingToDraw, Panel
from coverlab.report.style import BLUE, GREY, INK, RED, Mark
from coverlab.results.maps import on_grid
from coverlab_workers.arrays import Floats, Ints
from coverlab_workers.data.fields import ratio
from coverlab_workers.data.geography import Cells
from coverlab_workers.errors import InputError, SomeFailed
from coverlab_workers.steps import Trend, ZonalMean
from coverlab_workers.steps.nodes import Node
from coverlab_workers.steps.trend import decades

_MAX_PANELS, _DOTS_ACROSS = 6, 45


class _Field(NamedTuple):
    """One value for each cell. It is `signed` if zero is its natural middle."""

    title: str
    label: str
    values: Floats
    signed: bool
    stored: Stored


def maps(variables: list[Stored]) -> Chart:
    cells = variables[0].node.geometry.cells
    if len(cells) < 2 or np.isnan(cells.longitudes).any():
        raise NothingToDraw("the result has no cells to map.")
    fields = _fields(variables)
    legend = [drawing.NO_RESULT]
    legend += [Mark("significant", INK, "o")] if isinstance(variables[0].node.step, Trend) else []
    height = drawing.height(pd.DataFrame({"latitude": cells.latitudes, "longitude": cells.longitudes}))
    panels, wide = [Panel(each.title, partial(_map, each, cells)) for each in fields], len(fields) <= 3
    return Chart(panels, legend, min(1.6 * height, 4.2) + 0.6 if wide else height + 0.6, wide)


def zonal_means(variables: list[Stored]) -> Chart:
    cells = variables[0].node.geometry.cells
    if not np.ptp(cells.latitudes) > 0 or np.isnan(cells.areas).all():
        raise NothingToDraw("the result has no zones.")
    zones = np.arange(len(cells)), cells.latitudes
    if not np.isnan(cells.longitudes).any():
        try:
            groups = ZonalMean().groups(cells)
        except InputError:
            groups = ZonalMean(degrees=max(0.001, float(np.ptp(cells.latitudes)) / 30)).groups(cells)
        zones = groups.targets, groups.latitudes
    return Chart([Panel(each.title, partial(_zonal, each, cells, *zones)) for each in _fields(variables)])


def regional_series(variables: list[Stored], seed: int) -> Chart:
    panels = []
    for each in variables:
        node, read = _last_series(each, seed)
        if not np.isnan(node.geometry.cells.areas).all():
            is_fitted = isinstance(each.node.step, Trend) and node is each.node.inputs[0]
            panels.append(Panel(node.variable.long_name, partial(_series, node, _area_mean(node, read), is_fitted)))
    if not panels:
        raise NothingToDraw("the cells have no areas.")
    is_trend = isinstance(variables[0].node.step, Trend)
    return Chart(
        panels,
        [Mark("regional mean", BLUE), Mark("its least-squares line", RED)] if is_trend else [],
        2.2,
        len(panels) <= 3,
    )


def cell_series(stored: Stored, cell: int, seed: int) -> Chart:
    node, read = _last_series(stored, seed)
    if (
        len(node.geometry.cells) != len(stored.node.geometry.cells)
        or np.isnan(values := read(np.array([cell]))[0]).all()
    ):
        raise NothingToDraw("the cell has no series.")
    is_fitted = isinstance(stored.node.step, Trend) and node is stored.node.inputs[0]
    slopes = [stored.maps[name][cell] for name in ("trend", "lower", "upper")] if is_fitted else []

    def draw(axes: Axes) -> None:
        _series(node, values, False, axes)
        x, known = np.asarray(axes.lines[0].get_xdata(), float), ~np.isnan(values)
        for slope, dashes in zip(slopes, ("-", "--", "--"), strict=False):
            axes.plot(x, values[known].mean() + slope / 10 * (x - x[known].mean()), color=RED, linestyle=dashes)

    legend = [Mark("trend", RED), Mark("limits of its slope", RED, "", "--")] if slopes else []
    return Chart([Panel(node.variable.long_name, draw)], legend, 2.4, wide=True)


def _last_series(stored: Stored, seed: int) -> tuple[Node, Callable[[Ints], Floats]]:
    """The result, or else the last series on the way to it that needs none of the user's code; and its reader."""
    node = stored.node
    if not (stored.numbers or stored.variable.dimension == "measure"):
        return node, stored.rows
    while node.users_step or node.variable.times is None:
        node = node.inputs[0]
    return node, partial(_without_failures, node, seed)


def _fields(variables: list[Stored]) -> list[_Field]:
    fields = [each for stored in variables for each in _fields_of(stored) if not np.isnan(each.values).all()]
    if not fields:
        raise NothingToDraw("no cell has a result.")
    return fields[:_MAX_PANELS]


def _fields_of(stored: Stored) -> Iterator[_Field]:
    name, units, maps = stored.variable.name, stored.variable.units or "", stored.maps
    if stored.numbers:
        for measure, values in maps.items():
            finite = np.where(np.isfinite(values), values, np.nan)
            yield _Field(f"{name}: {measure}", measure, finite, bool((finite < 0).any() and (finite > 0).any()), stored)
    elif maps:
        yield _Field(name, f"trend ({units + ' ' * bool(units)}a decade)", maps["trend"], True, stored)
    else:
        # Anomalies and residuals have a mean of about zero, so their latest values say more.
        is_centred = bool(stored.variable.removed) or stored.variable.long_name.startswith("residual")
        tiles = map(stored.rows, _tiles(stored.node))
        if is_centred and (times := stored.times):
            yield _Field(
                f"{name}, {times.label(-1)}", units, np.concatenate([x[:, -1].copy() for x in tiles]), True, stored
            )
        else:
            means = np.concatenate([ratio(np.nansum(x, axis=1), (~np.isnan(x)).sum(axis=1)) for x in tiles])
            yield _Field(f"{name}, mean over the {stored.variable.dimension}s", units, means, False, stored)


def _tiles(node: Node) -> list[Ints]:
    return np.split(np.arange(count := len(node.geometry.cells)), range(node.width, count, node.width))


def _without_failures(node: Node, seed: int, cells: Ints) -> Floats:
    values, kept = np.full((cells.size, node.variable.length), np.nan), np.ones(cells.size, bool)
    while kept.any():
        try:
            values[kept] = node.read(cells[kept], seed)
            break
        except SomeFailed as error:
            kept &= ~np.isin(cells, list(error.causes))
    return values


def _area_mean(node: Node, read: Callable[[Ints], Floats]) -> Floats:
    total, weight = np.zeros((2, node.variable.length))
    for cells in _tiles(node):
        values, areas = read(cells), np.nan_to_num(node.geometry.cells.areas[cells])
        total, weight = total + areas @ np.nan_to_num(values), weight + areas @ ~np.isnan(values)
    return ratio(total, weight)


def _map(field: _Field, cells: Cells, axes: Axes) -> None:
    significant = field.stored.maps.get("significant") if not field.stored.numbers else None
    chosen = np.zeros(len(cells)) if significant is None else significant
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


def _zonal(field: _Field, cells: Cells, zones: Ints, latitudes: Floats, axes: Axes) -> None:
    areas = np.nan_to_num(cells.areas) * ~np.isnan(field.values)
    means = ratio(np.bincount(zones, areas * np.nan_to_num(field.values)), np.bincount(zones, areas))
    if np.isnan(cells.longitudes).any() and not field.stored.numbers and (maps := field.stored.maps):
        axes.fill_betweenx(latitudes, maps["lower"], maps["upper"], color=BLUE, alpha=0.2, linewidth=0)
    if field.signed:
        axes.axvline(0, color=GREY, linewidth=0.8)
    axes.plot(means, latitudes, color=BLUE, marker="o" if latitudes.size < 30 else "", markersize=2.5)
    axes.set(xlabel=style.text(field.label, 40, 1), ylabel="latitude")


def _series(node: Node, values: Floats, is_fitted: bool, axes: Axes) -> None:
    variable, times = node.variable, node.variable.times
    x: Any = np.arange(values.size)
    if times is None:
        ticks = x[:: -(-x.size // (12 if variable.dimension == "month" else 5))]
        axes.set_xticks(ticks, [str(variable.labels[i]) for i in ticks])
    elif times.axis.unit == "number":
        x = times.dates()
    else:
        years, months, days, _ = times.fields
        x = years[0] + (months[0] - 1 + (days[0] - 1) / 31) / 12 + 10 * decades(times)
        if np.ptp(x) < 3:
            ticks = np.linspace(0, x.size - 1, 3).astype(int)
            axes.set_xticks(x[ticks], [times.label(i)[:10] for i in ticks])
    axes.plot(x, values, color=BLUE, marker="o" if values.size < 30 else "", markersize=2.5)
    if is_fitted and (known := ~np.isnan(values)).sum() > 1:
        axes.plot(x, np.polynomial.Polynomial.fit(x[known], values[known], 1)(x), color=RED)
    axes.set(xlabel=variable.dimension.replace("_", " and "), ylabel=style.text(variable.units or "", 30, 1))
