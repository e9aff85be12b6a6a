"""Tables and single series in an analysis: as its data, or as series that stand beside its data."""

import os
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from coverlab.readers.panels import Grid, panels
from coverlab.readers.request import Request
from coverlab.studies.data import Data
from coverlab_workers.arrays import Floats
from coverlab_workers.data.grids import CELL, Times
from coverlab_workers.data.panel import Panel
from coverlab_workers.data.tiles import FileValues, Part, Places
from coverlab_workers.errors import InputError, note, notes_on
from coverlab_workers.steps.base import NOWHERE
from coverlab_workers.steps.indices import OtherTimeStep
from coverlab_workers.steps.nodes import Node, as_constant
from coverlab_workers.steps.terms import dates_or_numbers
from coverlab_workers.steps.variables import Variable


def as_grids(read: dict[str, Any], request: Request) -> dict[str, Grid]:
    """Make each series of a table, or of a file that has no places, a grid of one cell. Grids stay as they are."""
    if any(isinstance(grid, Grid) and grid.cells for grid in read.values()):
        return read
    if request.mean:
        raise InputError("means over cells are for grids, and these series have no places. Remove that step or key.")
    grids = {}
    for name, source in read.items():
        if isinstance(source, Grid):
            grids[name] = source
            continue
        panel = panels({name: source}, request, None)[name]
        for position, label in enumerate(panel.names):
            whole_name = name if len(panel.names) == 1 else label if len(read) == 1 else f"{name} {label}"
            grids[whole_name] = _grid_of(whole_name, panel, position)
    return {name: replace(grid, cells=NOWHERE, layout=xr.Dataset({CELL: 0})) for name, grid in grids.items()}


def beside(keys: dict[str, Any], node: Node) -> list[Node]:
    """Read a table with those keys of `Data`, and give a leaf for each of its series at the times of a node."""
    times = node.variable.require_times()
    file = os.path.basename(keys["path"])
    leaves = []
    for name, panel in _read_naming(keys, file).items():
        if len(panel.names) > 1 or panel.cells:
            raise InputError(
                f'{name} in {file} must be one series. For the mean of a grid, add options = {{ reduce = "mean" }}.'
            )
        values = _at_times(panel, dates_or_numbers(node.variable), f"{name} in {file}")
        leaves.append(Node(Variable(name, None, name, times), node.grid, constant=as_constant(values)))
    return leaves


def _read_naming(keys: dict[str, Any], file: str) -> dict[str, Panel]:
    with notes_on(file):
        return Data(**keys)._panels()


def _grid_of(name: str, panel: Panel, position: int) -> Grid:
    """Give one series of a panel as a variable of a file would be given."""
    values = np.asarray(panel.values[panel.offsets[position] : panel.offsets[position + 1]])
    records = np.arange(values.size)
    part = Part(
        origin=xr.Dataset({name: (f"time of {name}", values)}),
        dataset=0,
        name=name,
        time=f"time of {name}",
        select={},
        reductions={},
        missing=(),  # the table's reader has dealt with its codes
        chunks={},
        places=Places({}, np.zeros((1, 1), np.int64)),
        records=records,
        targets=records,
    )
    times = Times(panel.axis, int(panel.firsts[position]), values.size)
    attributes = {"units": panel.units} if panel.units else {}
    return Grid(FileValues([part], (1, 1, values.size), "f8"), None, times, attributes)


def _at_times(panel: Panel, times: Times, name: str) -> Floats:
    """Give the values of a panel's one series at those times, with NaN where it has none."""
    span = Times(panel.axis, int(panel.firsts[0]), int(panel.offsets[1]))
    axis = dates_or_numbers(Variable(name, None, name, span)).axis
    is_yearly = axis.unit == times.axis.unit == "month" and axis.step == times.axis.step == 12
    if is_yearly and axis.first % 12 != times.axis.first % 12:
        axis = replace(axis, first=axis.first // 12 * 12 + times.axis.first % 12)
        note(f"{name} is dated in another month than the data, so the two are matched by the years of their dates.")
    panel = replace(panel, axis=axis)
    wanted = Panel([], None, np.zeros(1, np.int64), np.zeros(1, np.int64), times.axis)
    if not panel.fits_beside(wanted):
        raise OtherTimeStep(
            f"{name} has another time step or calendar than the data have at this step. Its times begin "
            f"{_first_two(span)}, and theirs {_first_two(times)}. Aggregate the data first; or the table, with `every` "
            "in `options`."
        )
    return panel.beside(wanted, 0, times.first, times.first + times.length)


def _first_two(times: Times) -> str:
    return " and ".join(times.axis.labels(times.first + np.arange(2)))
