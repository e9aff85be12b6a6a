"""The series of an analysis over time: that of the whole region, and that of one cell."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from coverlab.kinds.analysis.fields import tiles
from coverlab.kinds.analysis.stored import Stored
from coverlab.report import style
from coverlab.report.chart import Chart, NothingToDraw, Panel
from coverlab.report.style import BLUE, RED, Mark
from coverlab_workers.arrays import Floats, Ints
from coverlab_workers.data.fields import ratio, usual_where_unknown
from coverlab_workers.errors import SomeFailed
from coverlab_workers.steps import Trend
from coverlab_workers.steps.means import shares_of
from coverlab_workers.steps.nodes import Node
from coverlab_workers.steps.terms import decades, level_means, shift_starts
from coverlab_workers.steps.variables import MEASURE, Effect

_MOST_REGIONS = 12


@dataclass(frozen=True)
class _Series:
    """The series that stand for a result, with the function that reads some cells of them.

    `slope` is the trend that was fitted to these very series, if there is one, beside `shifts` at those positions.
    `caption` says what they are.
    """

    node: Node
    read: Callable[[Ints], Floats]
    slope: Effect | None = None
    caption: str = ""
    shifts: tuple[int, ...] = ()


def regional_series(variables: list[Stored], seed: int) -> Chart:
    if np.isnan(variables[0].node.geometry.cells.areas).all():
        raise NothingToDraw("the cells have no areas.")
    if variables[0].node.geometry.cells.labels:
        return _by_region(variables, seed)
    every = [_series_of(stored, seed) for stored in variables]
    panels = [Panel(series.node.variable.long_name, partial(_regional, series, _area_mean(series))) for series in every]
    is_fitted = any(series.slope for series in every)
    noun = "series" if variables[0].is_one_series else "regional mean"
    legend = [Mark(noun, BLUE), Mark("its least-squares line", RED)] if is_fitted else []
    captions = dict.fromkeys(series.caption for series in every)
    return Chart(panels, legend, 2.2, len(panels) <= 3, " ".join(captions))


def _by_region(variables: list[Stored], seed: int) -> Chart:
    """Draw the series of each region. Regions may overlap, so they have no mean."""
    names = variables[0].node.geometry.cells.names()
    every = [(series, cell) for series in (_series_of(x, seed) for x in variables) for cell in range(len(names))]
    panels = []
    for series, cell in every[:_MOST_REGIONS]:
        values = series.read(np.array([cell]))[0]
        if not np.isnan(values).all():
            panels.append(Panel(f"{names[cell]}: {series.node.variable.name}", partial(_regional, series, values)))
    if not panels:
        raise NothingToDraw("the first regions have no values.")
    first = every[0][0]
    legend = [Mark("regional mean", BLUE), Mark("its least-squares line", RED)] if first.slope else []
    omitted = f" This shows {len(panels)} of {len(every):,} series." * (len(panels) < len(every))
    return Chart(panels, legend, 2.2, len(panels) <= 3, first.caption + omitted)


def cell_series(stored: Stored, cell: int, seed: int, chosen: Effect | None) -> Chart:
    """Draw a cell's series, with any trend. If the `chosen` effect is a slope on another series, that follows it."""
    series = _series_of(stored, seed)
    values = series.read(np.array([cell]))[0]
    if np.isnan(values).all():
        raise NothingToDraw("the cell has no series.")
    slopes, legend = [], []
    if effect := series.slope:
        slopes = [stored.maps[name][cell] for name in (effect.estimate, effect.lower, effect.upper)]
        legend = [Mark(effect.noun, RED), Mark("limits of its slope", RED, "", "--")]

    def draw(axes: Axes) -> None:
        years = _draw(series.node, values, axes)
        for slope, dashes in zip(slopes, ("-", "--", "--"), strict=False):
            line = slope / 10 * years + level_means(values - slope / 10 * years, series.shifts)
            axes.plot(years, line, color=RED, linestyle=dashes)

    panels = [Panel(series.node.variable.long_name, draw)]
    if chosen and chosen in (regressors := _regressors(stored, cell, seed)):
        node, regressor = regressors[chosen]
        panels.append(Panel(f"The term {chosen.estimate}, as it was fitted", partial(_draw, node, regressor)))
    return Chart(panels, legend, 2.4, wide=True, omitted=series.caption)


def cell_table(stored: Stored, cell: int, seed: int) -> pd.DataFrame:
    """Give a cell's series, and any that it was regressed on. Each head has the units."""
    series = _series_of(stored, seed)
    variable = series.node.variable
    times = variable.times
    labels = times.axis.labels(times.first + np.arange(times.length)) if times else list(variable.labels)
    columns = [(variable.name, series.node, series.read(np.array([cell]))[0])]
    columns += [(effect.estimate, *regressor) for effect, regressor in _regressors(stored, cell, seed).items()]
    frame = pd.DataFrame({variable.dimension: labels})
    for name, node, values in columns:
        frame[f"{name} ({node.attributes.units})" if node.attributes.units else name] = values
    return frame


def _regressors(stored: Stored, cell: int, seed: int) -> dict[Effect, tuple[Node, Floats]]:
    """Give the series of each term that is one, and that can be read without running the user's code."""
    found = {}
    for effect in stored.effects:
        node = stored.node.inputs[effect.per_input] if effect.per_input else None
        if node and not node.users_step:
            with suppress(SomeFailed):
                found[effect] = node, node.read_beside(stored.node.inputs[0], np.array([cell]), seed)[0]
    return found


def _series_of(stored: Stored, seed: int) -> _Series:
    """Find the result, or else the last series on the way to it that can be read without running the user's code."""
    if not stored.has_maps:
        return _Series(stored.node, stored.rows)
    given = node = stored.node.inputs[0]
    if given.variable.dimension == MEASURE:
        raise NothingToDraw("the last step was given statistics, and no series.")
    while node.users_step:
        node = node.inputs[0]
    read = partial(node.read_or_empty, seed=seed)
    if node is not given:
        caption = (
            "This is the series before the python step. The results come from that step's output, which is not kept."
        )
        return _Series(node, read, caption=caption)
    caption = "This is the series that the last step was given."
    step = stored.node.step
    if not isinstance(step, Trend):
        return _Series(node, read, caption=caption)
    shifts = shift_starts(node.variable.calendar_times(), step.shifts)
    return _Series(node, read, stored.effects[0], caption, tuple(shifts.values()))


def _area_mean(series: _Series) -> Floats:
    node = series.node
    shares = shares_of(node)
    total, weight = np.zeros((2, node.variable.length))
    for cells in tiles(node):
        values = series.read(cells)
        areas = np.nan_to_num(node.geometry.cells.areas[cells, None]) * ~np.isnan(values)
        if shares:
            areas *= usual_where_unknown(shares.read_or_empty(cells, 0))
        total += (areas * np.nan_to_num(values)).sum(axis=0)
        weight += areas.sum(axis=0)
    return ratio(total, weight)


def _regional(series: _Series, values: Floats, axes: Axes) -> None:
    years = _draw(series.node, values, axes)
    if series.slope and (~np.isnan(values)).sum() > 1 + len(series.shifts):
        within = years - level_means(np.where(np.isnan(values), np.nan, years), series.shifts)
        slope = np.nansum(within * values) / np.nansum(np.where(np.isnan(values), 0, within**2))
        axes.plot(years, slope * years + level_means(values - slope * years, series.shifts), color=RED)


def _draw(node: Node, values: Floats, axes: Axes) -> Any:
    """Draw one series, and give the place of each value along the axis. That is in years if it has dates."""
    variable, times = node.variable, node.variable.times
    places: Any = np.arange(values.size)
    if times is None:
        ticks = places[:: -(-places.size // (12 if variable.dimension == "month" else 5))]
        axes.set_xticks(ticks, [str(variable.labels[tick]) for tick in ticks])
    elif times.axis.unit == "number":
        places = times.dates()
    else:
        years, months, days, _ = times.fields
        places = years[0] + (months[0] - 1 + (days[0] - 1) / 31) / 12 + 10 * decades(times)
        if np.ptp(places) < 3:
            ticks = np.linspace(0, places.size - 1, 3).astype(int)
            axes.set_xticks(places[ticks], [times.label(tick)[:10] for tick in ticks])
        else:
            axes.xaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True))
    axes.plot(places, values, color=BLUE, marker="o" if values.size < 30 else "", markersize=2.5)
    axes.set(xlabel=variable.dimension.replace("_", " and "), ylabel=style.text(node.attributes.units or "", 30, 1))
    return places
