"""From what a reader found to the series that a study wants."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from coverlab.readers.request import Request
from coverlab_workers import limits
from coverlab_workers.arrays import Bools
from coverlab_workers.data.fields import CellSeries, Field
from coverlab_workers.data.geography import Cells
from coverlab_workers.data.panel import Panel
from coverlab_workers.data.timeaxis import span
from coverlab_workers.errors import InputError, note

if TYPE_CHECKING:
    import xarray as xr

    from coverlab_workers.data.grids import Times
    from coverlab_workers.data.rectangles import Axes

# A grid of no more values is read where it is submitted, which is quicker than starting a worker.
SMALL = 3_000_000


@dataclass(frozen=True)
class Grid:
    """One variable of some grid files or of a cube. Its `values` are those of a field, and have not been read yet.

    A plain series has no `cells`. `kept` flags those that a mask leaves. `layout` is the grid as its files have it.
    `axes` are the rows and the columns of a regular grid, before any box was cut from it.
    """

    values: Any
    cells: Cells | None
    times: "Times"
    attributes: dict[str, str]
    kept: Bools | None = None
    layout: "xr.Dataset | None" = None
    axes: "Axes | None" = None

    @property
    def size(self) -> int:
        return int(np.prod(self.values.shape))


ByCell = Callable[[str, Grid], Any]
"""Gives a variable's values in a form that is quick to read by cell."""


def panels(found: dict[str, Any], request: Request, by_cell: ByCell | None) -> dict[str, Panel]:
    """`found` has panels, or grids. The series of small grids are read now, and those of others as they are used."""
    size = sum(each.size for each in found.values() if isinstance(each, Grid))
    if size > limits.DATA_VALUES and (request.fill or (request.single and not request.mean)):
        needs = "Filling gaps needs" if request.fill else "This needs"
        raise InputError(
            f"{needs} all the values in memory. There are {size:,}, and the limit is {limits.DATA_VALUES:,}. Give a "
            "smaller `box`, or fewer `variables`."
        )
    chosen = {
        name: _of_grid(name, each, request, by_cell, size) if isinstance(each, Grid) else _within(name, each, request)
        for name, each in found.items()
    }
    cut = [name for name, each in found.items() if isinstance(each, Panel) and each is not chosen[name]]
    if count := sum(_count(found[name]) - _count(chosen[name]) for name in cut):
        sides = [f"{side} {time}" for side, time in (("before", request.since), ("after", request.until)) if time]
        note(f"the values {' and '.join(sides)} are left out ({count:,} of them).")
    return chosen


def _count(panel: Panel) -> int:
    return int(np.count_nonzero(~np.isnan(panel.values)))


def _of_grid(name: str, grid: Grid, request: Request, by_cell: ByCell | None, size: int) -> Panel:
    axis, first, units, cells = grid.times.axis, grid.times.first, grid.attributes.get("units"), grid.cells
    if cells is None:
        return Panel.of({name: (first, grid.values[:][0, 0])}, axis, units=units)
    field = Field(grid.values, cells, grid.kept)
    if request.fill:
        field = Field(field[:], cells)
    elif by_cell and grid.size > SMALL and not request.mean:
        field = Field(by_cell(name, grid), cells, grid.kept)
    if request.mean:
        weighted = Field(field.values, replace(cells, areas=np.nan_to_num(cells.areas))) if request.fill else None
        return Panel.of({"mean": (first, field.mean())}, axis, None, weighted, units)
    if len(set(names := cells.names())) < len(cells):
        raise InputError(f"{name} has the same latitude and longitude twice. Drop the repeated one.")
    series = CellSeries(field)
    values = series[:] if size <= SMALL else series
    offsets, firsts = grid.times.length * np.arange(len(cells) + 1), np.full(len(cells), first)
    return Panel(names, values, offsets, firsts, axis, cells, field.canonical() if request.fill else None, units)


def _within(name: str, panel: Panel, request: Request) -> Panel:
    if request.since is None and request.until is None:
        return panel
    ends = panel.firsts + np.diff(panel.offsets)
    start, stop = span(name, panel.axis, 0, int(ends.max()), request.since, request.until)
    series = {}
    for label, first, end, offset in zip(panel.names, panel.firsts, ends, panel.offsets, strict=False):
        low = min(max(first, start), end)
        series[label] = (int(low), panel.values[offset + low - first : offset + max(min(end, stop), low) - first])
    return Panel.of(series, panel.axis, units=panel.units)
