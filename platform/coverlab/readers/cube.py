"""Cubes, as grids for studies and as xarray objects."""

from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from coverlab.readers import masks
from coverlab.readers.panels import Grid
from coverlab.readers.request import Request
from coverlab_workers.arrays import Bools, Ints
from coverlab_workers.data.calendars import DAY
from coverlab_workers.data.geography import Cells, box_holds, in_box, show_box
from coverlab_workers.data.grids import CELL, Times
from coverlab_workers.data.rectangles import Axes
from coverlab_workers.data.timeaxis import TimeAxis, span
from coverlab_workers.errors import InputError, choices, listed, note
from coverlab_workers.isccp import grids as isccp_grids
from coverlab_workers.isccp.names import ALL_HOURS, HOURS
from coverlab_workers.isccp.vocabulary import resolve
from coverlab_workers.steps.means import WHOLE_AREAS
from coverlab_workers.storage.cubes import CELL_ARRAYS, GRID, Cube, CubeValues


def grids(cube: Cube, request: Request) -> dict[str, Grid]:
    if request.series or request.time:
        raise InputError("`series` and `time` are for files, and this is a cube. Remove them.")
    request.require_no_select("a cube. Choose with `variables` and `hours`")
    variables, name = _variables(cube, request.variables), cube.about["name"]
    # A mean of squares needs no guess at which are copies: each copy carries only its own share of the area.
    cells, which = _cells(cube, request.box, squares=request.mean and not request.fill and not request.for_cube)
    if request.mean and np.isnan(cells.areas).all():
        raise InputError(
            f"the cells of cube {name} have no areas to weight a mean by. Give a file of them with its data."
        )
    layers = _layers(cube, request.hours)
    _note_gaps(cube, layers)
    first = (times := layers.times).first
    start, stop = span(f"cube {name}", times.axis, first, first + times.length, request.since, request.until)
    starts = tuple((hour, own + (start - first) * layers.stride) for hour, own in layers.starts)
    axes = Axes.of_layout(cube.layout()) if request.for_cube or request.mask else None
    kept = _kept(cube, request.mask, cells, axes, which) if request.mask else None
    layout = _layout(cube, which) if request.for_cube else None
    times = replace(times, first=start, length=stop - start)
    found = {}
    for asked, own in variables.items():
        values = CubeValues(cube, own, which, starts, layers.stride, times.length)
        if request.mean and not request.for_cube and own in cube.about.get("averaged", ()):
            values = _with_shares(values, request)
        found[asked] = Grid(values, cells, times, cube.attributes(own), kept, layout, axes)
    return found


def _with_shares(values: CubeValues, request: Request) -> CubeValues:
    """Let a mean of means weigh each by the area that had values. Filling gaps gives all of it values."""
    shares = None if request.fill else values.cube.shares(values.name)
    if shares is None:
        note(WHOLE_AREAS)
        return values
    return replace(values, shares=replace(values, cube=shares))


def dataset(cube: Cube, request: Request, *, squares: bool) -> tuple[xr.Dataset, Cells, xr.Dataset | None]:
    """Lazy, by time and cell; and by hour, unless it is the mean of all hours. With it come its cells and layout."""
    variables = _variables(cube, request.variables)
    cells, which = _cells(cube, request.box, squares=squares)
    whole, layers = cube.dataset(), _layers(cube, request.hours)
    found = xr.Dataset({asked: whole[name] for asked, name in variables.items()})
    found = found.isel(cell=which, hour=np.unique([hour for hour, _ in layers.starts]))
    found = found.drop_vars(["west", "east", "square"], errors="ignore")
    if found["hour"].values.tolist() == [ALL_HOURS]:
        times = layers.positions(cube)
        found = found.squeeze("hour", drop=True).isel(time=np.unique(times[times >= 0]))
    places = zip(CELL_ARRAYS, (cells.latitudes, cells.longitudes, cells.areas), strict=False)
    found = found.assign_coords({name: ("cell", values, whole[name].attrs) for name, values in places})
    found["time"].attrs.pop("bounds", None)
    found = found.drop_encoding().assign_attrs({k: v for k, v in whole.attrs.items() if k != "coverlab"})
    return found, cells, _layout(cube, which)


def _variables(cube: Cube, asked: tuple[str, ...] | None) -> dict[str, str]:
    held, holder = cube.about["variables"], f"cube {cube.about['name']}"
    if cube.about["product"] != GRID:
        return {name: resolve(name, held, holder) for name in asked or held}
    for name in (name for name in asked or () if name not in held):
        raise InputError(f"{holder} has no variable {name!r}. {choices(name, held)}")
    return {name: name for name in asked or held}


def _cells(cube: Cube, box: tuple[float, ...] | None, *, squares: bool) -> tuple[Cells, Ints]:
    """The cells in the box, and where the cube has each."""
    cells, which, own, product = cube.cells, np.arange(len(cube.cells)), cube.about["box"], cube.about["product"]
    if box and own:
        globe = isccp_grids.equal_area(isccp_grids.D2_STEP if product == "d2" else isccp_grids.H_STEP)
        if (box_holds(globe, box) & ~box_holds(globe, own)).any():
            raise InputError(
                f"the box {show_box(box)} reaches outside {show_box(own)}, which is all that cube "
                f"{cube.about['name']} has. Use a smaller box, or ingest a wider one."
            )
    if product.startswith("basic") and not squares:
        cells, which = isccp_grids.originals(cells)
    inside = in_box(cells, box or own)
    return cells.take(inside), which[inside]


def _layout(cube: Cube, which: Ints) -> xr.Dataset | None:
    """The cube's layout, for the rows and columns that have those cells."""
    if (layout := cube.layout()) is None:
        return None
    numbers = np.full(len(cube.cells) + 1, -1)
    numbers[which] = np.arange(which.size)
    cell = layout[CELL].copy(data=numbers[layout[CELL].values])
    used = {name: (cell >= 0).any([x for x in cell.dims if x != name]).values for name in cell.dims}
    return layout.assign({CELL: cell}).isel(used)


def _kept(cube: Cube, mask: str, cells: Cells, axes: Axes | None, which: Ints) -> Bools:
    if np.isnan(cells.longitudes).any():
        raise InputError(
            "mask: the cells are means over longitude already. Give the mask to the analysis that made them."
        )
    fields = {name: each[which] for name, each in cube.fixed().items()}
    if mask in cube.about["variables"] and mask not in fields:
        values, width = CubeValues(cube, mask, which, ((0, 0),), 1, cube.times.length), cube.chunk_width()
        tiles = (values[start : start + width] for start in range(0, which.size, width))
        least, most = np.hstack([[end.reduce(tile, axis=(1, 2)) for end in (np.fmin, np.fmax)] for tile in tiles])
        if np.array_equal(least, most, equal_nan=True):
            fields[mask] = xr.Variable("cell", least, cube.attributes(mask))
    return masks.kept(mask, cells, axes, fields)


@dataclass(frozen=True)
class _Layers:
    """Each layer is the position of an hour in the cube, and of its first time. It takes every `stride`-th time."""

    times: Times
    starts: tuple[tuple[int, int], ...]
    stride: int = 1

    def positions(self, cube: Cube) -> Ints:
        """Where the cube has each layer's times, or -1."""
        found = np.array([first for _, first in self.starts])[:, None] + self.stride * np.arange(self.times.length)
        return np.where((found >= 0) & (found < cube.times.length), found, -1)


def _layers(cube: Cube, asked: tuple[int, ...] | None) -> _Layers:
    axis, length, name = cube.axis, cube.times.length, cube.about["name"]
    if asked and cube.about["product"] == GRID:
        raise InputError(f"`hours` chooses among ISCCP's files, and cube {name} was not made of those. Remove it.")
    if axis.unit != "month" and asked:
        # Every time is an observation, so the chosen hours are averaged by day.
        first, last = axis.first // DAY, (axis.first + (length - 1) * axis.step) // DAY
        starts = tuple((0, (first * DAY + 3600 * hour - axis.first) // axis.step) for hour in asked)
        return _Layers(Times(TimeAxis("second", first * DAY, DAY), 0, last + 1 - first), starts, DAY // axis.step)
    hourly = [hour for hour in cube.hours if hour in HOURS]
    if lacking := [hour for hour in asked or () if hour not in hourly]:
        has = f"only for {', '.join(map(str, hourly))} UTC" if hourly else "only for the mean of all hours"
        raise InputError(f"cube {name} has no files for {lacking[0]} UTC, {has}. Ingest those, or change `hours`.")
    hours = asked or ([ALL_HOURS] if ALL_HOURS in cube.hours else hourly)
    if not asked and ALL_HOURS not in hours and len(hours) < len(HOURS):
        note(f"cube {name} has no files for all hours, so these are used: {', '.join(map(str, hours))} UTC.")
    return _Layers(cube.times, tuple((cube.hours.index(hour), 0) for hour in hours))


def _note_gaps(cube: Cube, layers: _Layers) -> None:
    name, hours, positions = cube.about["name"], np.array(layers.starts)[:, :1], layers.positions(cube)
    if cube.about["synthetic"]:
        note(f"cube {name} holds synthetic values.")
    counts = (cube.ingested[hours, positions] & (positions >= 0)).sum(axis=0)
    for cause, times in (
        ("has no file for", counts == 0),
        ("lacks some of the hours for", (counts > 0) & (counts < hours.size)),
    ):
        if times.any():
            labels = layers.times.axis.labels(layers.times.first + np.flatnonzero(times))
            note(f"cube {name} {cause} {listed(labels, 6)}.")
