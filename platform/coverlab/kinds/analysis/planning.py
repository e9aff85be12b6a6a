"""From an analysis to its scenarios: one for each variable of the result, and any for what those need stored first."""

import math
import os
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from coverlab.kinds.analysis.arrays import AREA
from coverlab.readers import grid as grid_reader
from coverlab.readers.panels import Grid
from coverlab.studies.base import Scenario
from coverlab.studies.components import error_context
from coverlab.studies.data import Cubes, Data
from coverlab_workers.data.geography import Cells
from coverlab_workers.data.grid_files import GridFile
from coverlab_workers.data.grids import layout_of
from coverlab_workers.data.panel import Panel
from coverlab_workers.engine.summaries import Design
from coverlab_workers.errors import InputError, choices, note
from coverlab_workers.kinds.analysis import CellCondition
from coverlab_workers.steps import Anomaly, Python, RegionalMean, RegressOut, Sum
from coverlab_workers.steps.base import Step, Variable
from coverlab_workers.steps.nodes import VALUES_PER_TILE, Geometry, Node
from coverlab_workers.steps.spatial import SpatialStep
from coverlab_workers.storage.cubes import CubeValues
from coverlab_workers.storage.paths import StorePath

if TYPE_CHECKING:
    from coverlab.kinds.analysis.study import Analysis

# A block of means reads all their members, wherever those lie, so there are few such blocks.
_SPATIAL_BLOCKS = 8


class Planner:
    def __init__(self, study: "Analysis", cubes: Cubes) -> None:
        self._study, self._cubes = study, cubes
        self._steps: list[Step] = [*([RegionalMean()] if study.data.reduce == "mean" else []), *study.steps]
        self._geometries: dict[StorePath, Geometry] = {}
        self._earlier: dict[str, Scenario] = {}
        self._done: list[str] = []

    def scenarios(self) -> list[Scenario]:
        """Those of the result come first. The very first records where the data came from."""
        with error_context("data"):
            nodes, provenance = self._leaves()
        for number, step in enumerate(self._steps, start=1 - (len(self._steps) - len(self._study.steps))):
            with error_context(f"step {number} ({step.name})" if number else "data, reduce"):
                nodes = self._apply(step, nodes)
            self._done.append(step.name)
        for name, node in nodes.items():
            layout = self._geometries[node.grid].layout
            if name in {*layout.variables, *layout.dims, node.variable.dimension, "time_bounds", "edge", AREA}:
                raise InputError(
                    f"the variable {name} has the name of a coordinate of the result. Rename it, or leave it out."
                )
        first, *others = (self._scenario(node, ", ".join(self._done), final=True) for node in nodes.values())
        return [replace(first, source_params=provenance), *others, *self._earlier.values()]

    def _leaves(self) -> tuple[dict[str, Node], dict[str, Any]]:
        data = self._study.data
        needs_areas = any(isinstance(each, SpatialStep) or getattr(each, "box", None) for each in self._steps)
        grids: Any = data._read(replace(data._request(), mean=needs_areas, for_cube=True), self._cubes)
        if not all(isinstance(each, Grid) for each in grids.values()):
            raise InputError(
                "an analysis needs a grid, and this is a table. Give netCDF, Zarr or GRIB files, or a cube."
            )
        if data.cube is None:
            grids = grid_reader.together(grids)
            path, first = self._cubes.of(grids), next(iter(grids.values()))
            members = np.arange(len(first.cells))
            origins = {x.origin for grid in grids.values() for x in grid.values.parts if isinstance(x.origin, GridFile)}
            provenance: dict[str, Any] = {"files": sorted([file.path, *file.stamp] for file in origins)}
            provenance["synthetic"] = data.example is not None
        else:
            cube, members = (first := next(iter(grids.values()))).values.cube, first.values.which
            provenance = {"cube": data.cube, **{key: cube.about.get(key) for key in ("product", "synthetic")}}
        layout = layout_of(first.cells) if first.layout is None else first.layout
        kept = np.ones(members.size, bool) if first.kept is None else first.kept
        cells = replace(first.cells, areas=np.where(kept, first.cells.areas, 0))
        grid = self._store(Geometry(cells, layout, np.where(kept, members, -1)))
        nodes = {}
        for name, each in grids.items():
            variable = Variable(name, each.attributes.get("units"), each.attributes.get("long_name", name), each.times)
            reading: dict[str, Any] = {"name": name, "layers": [[0, 0]], "stride": 1}
            if isinstance(values := each.values, CubeValues):
                reading = {"name": values.name, "layers": list(map(list, values.layers)), "stride": values.stride}
                path = (reading := reading | values.cube.reference(values.name)).pop("path")
                removed = _still_removed(reading.pop("removed", None), values)
                variable = replace(variable, removed=removed, averaged=bool(values.cube.about.get("averaged")))
            nodes[name] = Node(variable, grid, path=path, reading=reading)
        return nodes, provenance

    def _apply(self, step: Step, nodes: dict[str, Node]) -> dict[str, Node]:
        example = next(iter(nodes.values()))
        step.describe(example.variable)
        if advice := step.advice(example.variable):
            note(advice)
        if isinstance(step, Sum):
            return self._sum(step, nodes)
        if isinstance(step, SpatialStep):
            grid = self._grouped(step, example)
            return {name: self._then(step, self._without_users_code(node), grid=grid) for name, node in nodes.items()}
        if isinstance(step, Python):  # it runs a cell at a time, which must be quick to read
            return {
                name: self._then(step, self._stored(x) if x.is_spatial or x.users_step else x)
                for name, x in nodes.items()
            }
        if not isinstance(step, RegressOut):
            return {name: self._then(step, node) for name, node in nodes.items()}
        table = _table(step, example) if step.path else []
        if not step.box:
            return {name: self._then(step, node, *table) for name, node in nodes.items()}
        grid, found = self._grouped(mean := RegionalMean(box=step.box), example), {}
        for name, node in nodes.items():
            scores = self._then(Anomaly(standardise=True), node := self._without_users_code(node))
            found[name] = self._then(
                step, node, *table, self._stored(self._then(mean, scores, grid=grid), "index for ")
            )
        return found

    def _sum(self, step: Sum, nodes: dict[str, Node]) -> dict[str, Node]:
        for name in (name for name in step.variables if name not in nodes):
            raise InputError(f"there is no variable {name!r}. {choices(name, nodes)}")
        kept = {name: node for name, node in nodes.items() if step.keep or name not in step.variables}
        first = nodes[step.variables[0]]
        if step.into in kept:
            raise InputError(f"the name {step.into!r} is taken. Give the sum another with `into`.")
        if first.variable.dimension == "measure":
            raise InputError("the limits and p-values of trends cannot be added. Move this step before the trend.")
        if len(units := {str(nodes[name].variable.units): name for name in step.variables}) > 1:
            raise InputError(
                f"they differ in their units: {', '.join(f'{x} is in {unit}' for unit, x in units.items())}."
            )
        variable = replace(first.variable, name=step.into, long_name=f"sum of {', '.join(step.variables)}")
        inputs = tuple(self._without_users_code(nodes[name]) for name in step.variables)
        return kept | {step.into: Node(variable, first.grid, step, inputs)}

    def _grouped(self, step: SpatialStep, node: Node) -> StorePath:
        groups = step.groups(self._geometries[node.grid].cells)
        cells = Cells(
            groups.latitudes,
            groups.longitudes,
            np.bincount(groups.targets, np.nan_to_num(groups.weights)).astype(float),
        )
        return self._store(Geometry(cells, groups.layout, groups.members, groups.targets, groups.weights))

    def _then(self, step: Step, node: Node, *beside: Node, grid: StorePath | None = None) -> Node:
        return Node(step.describe(node.variable), grid or node.grid, step, (node, *beside))

    def _without_users_code(self, node: Node) -> Node:
        """For a step that reads whole tiles, which a function for one cell cannot give."""
        return self._stored(node) if node.users_step else node

    def _stored(self, node: Node, what: str = "") -> Node:
        """A leaf that reads what a scenario of its own has computed."""
        label = f"{what}step {len(self._done) + 1}" if what else f"{', '.join(self._done)} (intermediate)"
        scenario = self._scenario(node, label, final=False)
        self._earlier.setdefault(name := f"conditions/{scenario.condition.key}", scenario)
        return Node(node.variable, node.grid, path=StorePath(node.grid.root, name))

    def _scenario(self, node: Node, label: str, *, final: bool) -> Scenario:
        count, needs = len(self._geometries[node.grid].cells), (each.path.name for each in node.walk() if each.path)
        depth = max((self._earlier[name].design.depth + 1 for name in needs if name in self._earlier), default=0)
        most = max(1, VALUES_PER_TILE // node.variable.length)
        chunk = min(math.ceil(count / _SPATIAL_BLOCKS), most) if node.is_spatial else None
        condition = CellCondition(node, self._study.seed, self._study.warnings)
        design, settings = Design(depth=depth), {"type": "steps", "final": final}
        return Scenario(condition, count, design, node.variable.name, None, label, method_params=settings, chunk=chunk)

    def _store(self, geometry: Geometry) -> StorePath:
        self._geometries[folder := self._cubes.bundle(*geometry.bundle())] = geometry
        return folder


def _still_removed(removed: Any, values: CubeValues) -> tuple[str, int, int] | None:
    """An earlier analysis's seasonal means, for the span that is read. What lies outside it is not known."""
    if removed is None:
        return None
    by, start, stop = removed
    return by, max(start - values.layers[0][1], 0), max(min(stop - values.layers[0][1], values.length), 0)


def _table(step: RegressOut, node: Node) -> list[Node]:
    """The table's series at the node's times."""
    times, found = node.variable.times, []
    assert times is not None
    keys: dict[str, Any] = {**(step.options or {}), "path": step.path, "variables": step.variables}
    panels = Data(**keys)._panels()
    wanted = Panel([], None, np.zeros(1, np.int64), np.zeros(1, np.int64), times.axis)
    for name, panel in panels.items():
        if not panel.fits_beside(wanted):
            raise InputError(
                f"{name} in {os.path.basename(step.path or '')} must be one series, with the time step and the "
                "calendar that the data have at this step. Aggregate the data first; or the table, with `every` in "
                "`options`."
            )
        values = panel.beside(wanted, 0, times.first, times.first + times.length)
        if np.unique(known := values[~np.isnan(values)]).size < 2:
            raise InputError(
                f"{name} does not vary from {times.label(0)} to {times.label(-1)}. Leave it out of `variables`."
            )
        if known.size < values.size:
            note(f"{name} is missing at {values.size - known.size:,} of the {values.size:,} times, which become gaps.")
        constant = tuple(None if math.isnan(x) else x for x in values.tolist())
        found.append(Node(Variable(name, None, name, times), node.grid, constant=constant))
    return found
