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
from coverlab_workers.steps.base import Step
from coverlab_workers.steps.nodes import Node
from coverlab_workers.steps.variables import Variable

WHOLE_AREAS = "these cells are means, and each weighs as much as if all its area had values."
# So many products stay in the processor's cache.
_VALUES_AT_ONCE = 50_000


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
    sums = Sums(*np.zeros((2, cells.size, node.variable.length)))
    for links in np.split(wanted, np.flatnonzero(np.diff(tiles)) + 1) if wanted.size else ():
        _add_tile(sums, node, cells, links, seed)
    return sums


def _add_tile(sums: Sums, node: Node, cells: Ints, links: Ints, seed: int) -> None:
    """Add to the sums of those cells what one tile gives them. `links` are its positions among the members."""
    geometry = node.geometry
    members = np.unique(geometry.members[links])
    values, *beside = (_read_members(node, source, links, seed) for source in node.inputs)
    present = ~np.isnan(values)
    has_values = np.asarray(present.any(axis=1))[np.searchsorted(members, geometry.members[links])]
    lacks_area = ~(geometry.weights[links] >= 0) & has_values
    if lacks_area.any():
        failed = geometry.targets[links[lacks_area]]
        raise SomeFailed(dict.fromkeys(failed.tolist(), "a cell with values has no area"))
    values = np.where(present, values, 0)
    shares = usual_where_unknown(beside[0]) if beside else None
    for batch in _batches(links, geometry.targets[links], max(1, _VALUES_AT_ONCE // node.variable.length)):
        rows = np.searchsorted(members, geometry.members[batch])
        weights = np.nan_to_num(geometry.weights[batch])[:, None]
        if shares is not None:
            weights = weights * shares[rows]
        targets, starts = np.unique(geometry.targets[batch], return_index=True)
        positions = np.searchsorted(cells, targets)
        sums.totals[positions] += np.add.reduceat(values[rows] * weights, starts)
        sums.areas[positions] += np.add.reduceat(present[rows] * weights, starts)


def _batches(links: Ints, targets: Ints, size: int) -> list[Ints]:
    """Order links by their targets, and divide them into batches of about that size, which have whole targets.

    A member may count in any number of means, so all the links of a tile might not fit in memory.
    """
    order = np.argsort(targets, kind="stable")
    starts = np.unique(targets[order], return_index=True)[1]
    return np.split(links[order], starts[np.flatnonzero(np.diff(starts // size)) + 1])


def _read_members(node: Node, source: Node, links: Ints, seed: int) -> Floats:
    """Read an input for the distinct members at those positions. A member that fails fails its mean."""
    geometry = node.geometry
    try:
        return source.read(np.unique(geometry.members[links]), seed)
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
