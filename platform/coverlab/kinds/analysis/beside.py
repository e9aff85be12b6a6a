"""The key `beside`: putting other data on the cells and the times of a study's own."""

from dataclasses import replace

import numpy as np
import pandas as pd

from coverlab.readers.panels import Grid
from coverlab_workers.arrays import Ints
from coverlab_workers.data.grids import GREGORIAN, Times
from coverlab_workers.data.overlaps import Overlaps, overlaps
from coverlab_workers.data.panel import Panel
from coverlab_workers.data.tiles import FileValues
from coverlab_workers.errors import InputError, note
from coverlab_workers.steps import Regrid
from coverlab_workers.steps.base import Planning
from coverlab_workers.steps.beside import Beside, matching
from coverlab_workers.steps.geometry import Geometry
from coverlab_workers.steps.nodes import Node, as_constant
from coverlab_workers.steps.regrid import NO_RECTANGLES
from coverlab_workers.steps.variables import Variable

# It averages the other cells over each of ours. Its own argument plays no part, since it is given its weights.
_MEAN = Regrid(like="the data")


def needed_times(ours: Variable, name: str, times: Times) -> slice:
    """Give the run of some other times that holds all those we have, and note any of ours that they lack."""
    positions = matching(ours, Variable(name, None, name, times))
    known = positions[positions >= 0]
    wanted = ours.require_times()
    spans = f"{name} runs from {_span(times)}, and the data from {_span(wanted)}"
    if not known.size:
        raise InputError(f"{spans}, so they have no time in common. Check the files, and how they date their periods.")
    if known.size < wanted.length:
        note(f"{spans}. It is missing at {wanted.length - known.size:,} of their {wanted.length:,} times.")
    return slice(int(known.min()), int(known.max()) + 1)


def cut(grid: Grid, span: slice) -> Grid:
    """Cut a variable of some files to a run of its times, so that no others are read."""
    parts = []
    for part in grid.values.parts:
        inside = (part.targets >= span.start) & (part.targets < span.stop)
        if inside.any():
            parts.append(replace(part, records=part.records[inside], targets=part.targets[inside] - span.start))
    times = _within(grid.times, span)
    values = FileValues(parts, (grid.values.shape[0], 1, times.length), grid.values.dtype)
    return replace(grid, values=values, times=times)


def series_leaf(name: str, column: str, panel: Panel, ours: Node) -> Node:
    """Give the leaf of one series of the data of that name, such as an index, at the times that are needed."""
    if len(panel.names) > 1:
        raise InputError(f"{column} has {len(panel.names):,} series, which have no places. Choose one with `where`.")
    values = panel.values[:]
    times = Times(panel.axis, int(panel.firsts[0]), values.size, panel.axis.calendar or GREGORIAN)
    span = needed_times(ours.variable, name, times)
    variable = Variable(column, panel.units, column, _within(times, span))
    return Node(variable, ours.grid, constant=as_constant(values[span]))


def placed(name: str, leaves: dict[str, Node], ours: Node, geometry: Geometry, planning: Planning) -> dict[str, Node]:
    """Put the variables of the data of that name on our cells, which have that geometry, and at our times."""
    kept = np.flatnonzero(geometry.members >= 0)
    shared = _shared(next(iter(leaves.values())), ours, kept, planning)
    count = np.unique(shared.targets).size
    if not count:
        raise InputError("its grid does not overlap that of the data. Check the files, and each `box`.")
    if count < kept.size:
        note(f"{name} reaches only {count:,} of the {kept.size:,} cells of the data, and is missing in the others.")
    # A weight is a part of one of our cells. Rounding makes a whole one exactly 1, which keeps its values as they are.
    cells = replace(geometry.cells, areas=np.ones(len(geometry.cells)))
    grid = planning.grid(Geometry(cells, geometry.layout, shared.sources, shared.targets, shared.of_target.round(13)))
    step = Beside(times=ours.variable.require_times().to_json())
    nodes = {}
    for leaf in leaves.values():
        mean = _MEAN.mean(leaf, grid, planning)
        variable = replace(
            step.describe(mean.variable),
            name=f"{name}_{leaf.variable.name}",
            long_name=f"{leaf.variable.long_name} ({name})",
            unlabelled_name=leaf.variable.unlabelled_name and f"{leaf.variable.unlabelled_name} ({name})",
        )
        nodes[variable.name] = Node(variable, ours.grid, step, (mean,))
    return nodes


def _shared(theirs: Node, ours: Node, kept: Ints, planning: Planning) -> Overlaps:
    """Find what their cells share with those of ours that are kept. One series serves every cell."""
    if theirs.constant:
        return _whole(np.zeros_like(kept), kept)
    source, target = planning.rectangles(theirs), planning.rectangles(ours)
    if source and target:
        shared = overlaps(source, target.take(kept))
        return replace(shared, targets=kept[shared.targets])
    places = pd.Index(planning.cells(theirs).names())
    sources = places.get_indexer(planning.cells(ours).take(kept).names()) if places.is_unique else np.array([-1])
    if (sources < 0).any():
        which = "the cells of the data" if source else "its cells"
        raise InputError(
            f"the two grids differ, and {which} are {NO_RECTANGLES}. Put those on a regular grid first, with `coarsen` "
            "in an analysis of its own, and name that analysis as the `cube`."
        )
    order = np.argsort(sources, kind="stable")
    return _whole(sources[order], kept[order])


def _whole(sources: Ints, targets: Ints) -> Overlaps:
    return Overlaps(sources, targets, np.ones(sources.size), np.ones(sources.size))


def _within(times: Times, span: slice) -> Times:
    return replace(times, first=times.first + span.start, length=span.stop - span.start)


def _span(times: Times) -> str:
    return f"{times.label(0)} to {times.label(-1)}"
