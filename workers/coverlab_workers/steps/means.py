"""Means over cells, weighted by the area that has values.

A cell that is itself a mean may have had values in only a part of its area. That part is its *share*, which can change
with time. A mean of such cells has a second input, which gives their shares.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from coverlab_workers.arrays import Floats, Ints
from coverlab_workers.data.fields import ratio, usual_where_unknown
from coverlab_workers.errors import SomeFailed
from coverlab_workers.steps.base import Step, by_group
from coverlab_workers.steps.nodes import Node
from coverlab_workers.steps.variables import Variable

WHOLE_AREAS = "these cells are means, and each weighs as much as if all its area had values."


@dataclass(frozen=True)
class Sums:
    """By cell and time: the `areas` that have values, and the `totals` of those values times their areas."""

    totals: Floats
    areas: Floats


def weighted_sums(node: Node, cells: Ints, seed: int) -> Sums:
    """Add up the members of those cells. That is done in fixed tiles, so that no bit depends on the other cells."""
    geometry = node.geometry
    wanted = np.flatnonzero(np.isin(geometry.targets, cells))
    tiles = geometry.members[wanted] // node.inputs[0].width
    totals, areas = np.zeros((2, node.variable.length, cells.size))
    for links in np.split(wanted, np.flatnonzero(np.diff(tiles)) + 1):
        values, *shares = (_read_members(node, source, links, seed) for source in node.inputs)
        present = ~np.isnan(values)
        weights = geometry.weights[links]
        lacks_area = ~(weights >= 0) & present.any(axis=0)
        if lacks_area.any():
            failed = geometry.targets[links[lacks_area]]
            raise SomeFailed(dict.fromkeys(failed.tolist(), "a cell with values has no area"))
        weights = np.nan_to_num(weights)
        if shares:
            weights = weights * usual_where_unknown(shares[0].T).T
        targets, groups = np.unique(geometry.targets[links], return_inverse=True)
        columns = np.searchsorted(cells, targets)
        totals[:, columns] += by_group(np.where(present, values, 0) * weights, groups, targets.size, "sum")
        areas[:, columns] += by_group(present * weights, groups, targets.size, "sum")
    return Sums(np.ascontiguousarray(totals.T), np.ascontiguousarray(areas.T))


def _read_members(node: Node, source: Node, links: Ints, seed: int) -> Floats:
    """Read an input by time and member, for those positions among the members. A member that fails fails its mean."""
    geometry = node.geometry
    members, rows = np.unique(geometry.members[links], return_inverse=True)
    try:
        return source.read(members, seed)[rows].T
    except SomeFailed as error:
        failed = links[np.isin(geometry.members[links], list(error.causes))]
        names = source.geometry.cells.take(geometry.members[failed]).names()
        cause = "failed in an earlier step. To leave it out of the mean, let that step give NaN there"
        targets = geometry.targets[failed].tolist()
        raise SomeFailed(
            {target: f"the cell {name} {cause}" for target, name in zip(targets, names, strict=True)}
        ) from None


class Share(Step):
    """The share of each mean's area that has values, or NaN where none has. It takes the inputs of that mean."""

    type = "share"
    mixes_cells = True

    def describe(self, given: Variable) -> Variable:
        return replace(given, units="1", long_name="share of the area with values", removed=None, unlabelled_name=None)

    def compute(self, node: Node, cells: Ints, seed: int) -> Floats:
        shares = ratio(weighted_sums(node, cells, seed).areas, node.geometry.cells.areas[cells, None])
        return np.where(shares > 0, shares, np.nan)


def shares_of(node: Node, store: Callable[[Node], Node] | None = None) -> Node | None:
    """Give the node of the shares of a node's cells; or None if those are no means, or if their origin is not known.

    Workers read only what is stored. So for them `store` must turn a node into a leaf, as a planner does.
    """
    if node.before is None:
        return None
    if node.step and node.step.mixes_cells:
        source, *beside = node.inputs
        own = source.then(Share(), *beside, grid=node.grid)
        return store(own) if store else own
    earlier = shares_of(node.before, store)
    if earlier is None:
        return None
    if node.reading:  # some of the cells and times of another analysis
        whole = store(earlier) if store else earlier
        return replace(node, variable=Share().describe(node.variable), path=whole.path, origin=whole)
    step = node.step and node.step.for_shares()
    return earlier.then(step) if step else earlier
