"""From an analysis to its scenarios: one for each variable of the result, and any for what those need stored first.

The planner makes the leaves, and lets each step plan itself.
"""

import math
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from coverlab.kinds.analysis import beside, series
from coverlab.kinds.analysis.arrays import RESERVED_NAMES
from coverlab.readers import grid as grid_reader
from coverlab.readers import target_grid
from coverlab.readers.panels import Grid, panels
from coverlab.studies.base import Scenario
from coverlab.studies.components import error_context
from coverlab.studies.data import Cubes, Data
from coverlab_workers.arrays import Ints
from coverlab_workers.data.geography import Cells
from coverlab_workers.data.grid_files import GridFile
from coverlab_workers.data.grids import layout_of
from coverlab_workers.data.rectangles import Axes, Rectangles, rectangles
from coverlab_workers.engine.summaries import Design
from coverlab_workers.errors import InputError, note, notes_on
from coverlab_workers.kinds.analysis import CellCondition
from coverlab_workers.steps import RegionalMean
from coverlab_workers.steps.base import Step
from coverlab_workers.steps.geometry import Geometry
from coverlab_workers.steps.nodes import RESULTS, VALUES_PER_TILE, Node
from coverlab_workers.steps.variables import Seasons, Variable
from coverlab_workers.storage.cubes import CubeValues
from coverlab_workers.storage.paths import StorePath

if TYPE_CHECKING:
    from coverlab.kinds.analysis.study import Analysis

# A block of means reads all their members, wherever those lie, so there are few such blocks.
_SPATIAL_BLOCKS = 8


class Planner:
    """Plans one study. It is the `Planning` that its steps are given."""

    def __init__(self, study: "Analysis", cubes: Cubes) -> None:
        self._study = study
        self._cubes = cubes
        self._steps: dict[str, Step] = {"data, reduce": RegionalMean()} if study.data.reduce == "mean" else {}
        self._steps |= {f"step {number} ({step.name})": step for number, step in enumerate(study.steps, start=1)}
        self._geometries: dict[StorePath, Geometry] = {}
        # The axes of the data's grids. Their layouts have only the rows and the columns in the box.
        self._axes: dict[StorePath, Axes | None] = {}
        # By their folders, the scenarios whose results others read.
        self._intermediates: dict[str, Scenario] = {}
        self._names_so_far: list[str] = []

    def scenarios(self) -> list[Scenario]:
        """Plan the study. The scenarios of the result come first, and the very first says where the data came from."""
        with error_context("data"):
            grids = self._grids()
            nodes = self._leaves(self._study.data, grids)
        provenance = _provenance(self._study.data, grids)
        for name, data in (self._study.data.beside or {}).items():
            with error_context(f"data, beside, {name}"):
                nodes |= self._beside(name, data, nodes, provenance)
        for place, step in self._steps.items():
            with error_context(place):
                nodes = self._plan(step, nodes)
            self._names_so_far.append(step.name)
        for node in nodes.values():
            self._require_free_name(node)
        label = ", ".join(self._names_so_far)
        first, *others = (self._scenario(node, label, final=True) for node in nodes.values())
        return [replace(first, source_params=provenance), *others, *self._intermediates.values()]

    def stored(self, node: Node, purpose: str = "") -> Node:
        if node.path and not node.reading:
            return node
        scenario = self._scenario(node, self._label(node, purpose), final=False)
        folder = RESULTS + scenario.condition.key
        self._intermediates.setdefault(folder, scenario)
        return Node(node.variable, node.grid, path=StorePath(node.grid.root, folder), origin=node)

    def cells(self, node: Node) -> Cells:
        return (self._geometries.get(node.grid) or node.geometry).cells

    def rectangles(self, node: Node) -> Rectangles | None:
        geometry = self._geometries[node.grid]
        return rectangles(geometry.cells, self._axes.get(node.grid) or Axes.of_layout(geometry.layout))

    def like(self, path: str) -> Geometry:
        with error_context("like"):
            return target_grid.read(path)

    def regions(self, path: str, names: str | None, node: Node) -> dict[str, Ints]:
        from coverlab.readers import regions

        with error_context("regions"):
            return regions.members(path, names, self.cells(node))

    def grid(self, geometry: Geometry) -> StorePath:
        folder = self._cubes.bundle(*geometry.bundle())
        self._geometries[folder] = geometry
        return folder

    def table(self, keys: dict[str, Any], node: Node) -> list[Node]:
        return series.beside(keys, node)

    def _plan(self, step: Step, nodes: dict[str, Node]) -> dict[str, Node]:
        for node in nodes.values():  # a step that cannot run says so before it reads or advises anything
            step.describe(node.variable)
        planned = step.plan(nodes, self)
        for advice in dict.fromkeys(advice for node in nodes.values() for advice in step.advice(node)):
            note(advice)
        return planned

    def _grids(self) -> dict[str, Grid]:
        """Read the headers of the data."""
        data = self._study.data
        needs_areas = any(step.needs_areas for step in self._steps.values())
        request = replace(data._request(), mean=needs_areas, for_cube=True)
        grids = series.as_grids(data._read(request, self._cubes), request)
        return grids if data.cube else grid_reader.together(grids)

    def _leaves(self, data: Data, grids: dict[str, Grid], *part: str) -> dict[str, Node]:
        """Give a leaf for each variable. Files are first made into a cube, which `part` tells from the study's own."""
        first = next(iter(grids.values()))
        folder = self.grid(_geometry(first, first.values.which if data.cube else np.arange(first.values.shape[0])))
        self._axes[folder] = first.axes
        if data.cube:
            return {name: _leaf_of_cube(name, grid, folder) for name, grid in grids.items()}
        path = self._cubes.of(grids, *part)
        return {
            name: Node(
                _variable(name, grid), folder, path=path, reading={"name": name, "layers": [[0, 0]], "stride": 1}
            )
            for name, grid in grids.items()
        }

    def _beside(self, name: str, data: Data, nodes: dict[str, Node], provenance: dict[str, Any]) -> dict[str, Node]:
        """Give the nodes of the other data of that name, and add to the provenance where those came from."""
        ours = next(iter(nodes.values()))
        request = replace(data._request(), for_cube=data.reduce == "cells")
        with notes_on(name):
            variables = data._read(request, self._cubes)
        grids = {key: grid for key, grid in variables.items() if isinstance(grid, Grid) and grid.cells}
        if grids:
            origin = provenance.setdefault("beside", {})[name] = _provenance(data, grids)
            provenance["synthetic"] = provenance["synthetic"] or origin["synthetic"]
        if not grids or request.mean:
            columns = panels(variables, request, None)
            leaves = {key: beside.series_leaf(name, key, panel, ours) for key, panel in columns.items()}
        else:
            grids = variables if data.cube else grid_reader.together(variables)
            span = beside.needed_times(ours.variable, name, next(iter(grids.values())).times)
            if not data.cube:
                grids = {key: beside.cut(grid, span) for key, grid in grids.items()}
            leaves = self._leaves(data, grids, name)
        placed = beside.placed(name, leaves, ours, self._geometries[ours.grid], self)
        taken = [key for key in placed if key in nodes]
        if taken:
            raise InputError(f"the data have a variable {taken[0]} already. Give {name} another name.")
        return placed

    def _require_free_name(self, node: Node) -> None:
        layout = self._geometries[node.grid].layout
        name = node.variable.name
        if name in {*layout.variables, *layout.dims, node.variable.dimension, *RESERVED_NAMES}:
            raise InputError(
                f"the variable {name} has the name of a coordinate of the result. Rename it, or leave it out."
            )

    def _label(self, node: Node, purpose: str) -> str:
        """Give an intermediate result a label that no other of its variable has."""
        steps = self._names_so_far
        label = f"{purpose} for step {len(steps) + 1}" if purpose else f"{', '.join(steps)} (intermediate)"
        labels = [other.method for other in self._intermediates.values() if other.source == node.variable.name]
        alike = sum(other == label or other.startswith(f"{label}, part") for other in labels)
        return f"{label}, part {alike + 1}" if alike else label

    def _scenario(self, node: Node, label: str, *, final: bool) -> Scenario:
        folders = [source.path.name for source in node.walk() if source.path]
        needed = [self._intermediates[folder] for folder in folders if folder in self._intermediates]
        depth = max((scenario.design.depth + 1 for scenario in needed), default=0)
        count = len(self.cells(node))
        chunk = None
        if node.mixes_cells:
            chunk = min(math.ceil(count / _SPATIAL_BLOCKS), max(1, VALUES_PER_TILE // node.variable.length))
        condition = CellCondition(node, self._study.seed, self._study.warnings)
        settings = {"type": "steps", "final": final}
        return Scenario(
            condition, count, Design(depth=depth), node.variable.name, None, label, method_params=settings, chunk=chunk
        )


def _provenance(data: Data, grids: dict[str, Grid]) -> dict[str, Any]:
    """Say where some data came from, and how they were read."""
    first = next(iter(grids.values()))
    assert first.cells is not None
    reading = {"reader": grid_reader.READER, "area_unit": first.cells.area_unit}
    if data.cube:
        about = first.values.cube.about
        return {"cube": data.cube, "product": about.get("product"), "synthetic": about.get("synthetic"), **reading}
    origins = [part.origin for grid in grids.values() for part in grid.values.parts]
    files = {origin for origin in origins if isinstance(origin, GridFile)}
    stamps = sorted([file.path, *file.stamp] for file in files)
    return {"files": stamps, "synthetic": data.example == "synthetic-clouds", **reading}


def _geometry(grid: Grid, members: Any) -> Geometry:
    """Give the geometry of the data, whose cells a cube has at those positions. A masked cell has no area."""
    assert grid.cells is not None
    layout = layout_of(grid.cells) if grid.layout is None else grid.layout
    kept = np.ones(members.size, bool) if grid.kept is None else grid.kept
    cells = replace(grid.cells, areas=np.where(kept, grid.cells.areas, 0))
    return Geometry(cells, layout, np.where(kept, members, -1))


def _variable(name: str, grid: Grid) -> Variable:
    return Variable(name, grid.attributes.get("units"), grid.attributes.get("long_name", name), grid.times)


def _leaf_of_cube(name: str, grid: Grid, folder: StorePath) -> Node:
    """Give the leaf of a variable of a cube. If that is the result of an analysis, it keeps what is known of it."""
    values: CubeValues = grid.values
    reading: dict[str, Any] = {"name": values.name, "layers": list(map(list, values.layers)), "stride": values.stride}
    reading |= values.cube.reference(values.name)
    path = reading.pop("path")
    origin = reading.pop("origin", None)
    variable = _variable(name, grid)
    if origin:
        earlier = origin.variable
        removed = earlier.removed and _within(earlier.removed, values)
        variable = replace(
            variable, removed=removed, averaged=earlier.averaged, unlabelled_name=earlier.unlabelled_name
        )
    return Node(variable, folder, path=path, reading=reading, origin=origin)


def _within(seasons: Seasons, values: CubeValues) -> Seasons:
    """Cut the baseline of an earlier analysis to the span that is read. What lies outside that is not known."""
    first = values.layers[0][1]
    return Seasons(seasons.by, max(seasons.start - first, 0), max(min(seasons.stop - first, values.length), 0))
