"""Ingested cubes, as series and as xarray objects."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from coverlab.readers.request import Request, note, require_within_limit
from coverlab_workers.arrays import Floats, Ints
from coverlab_workers.data.fields import Field
from coverlab_workers.data.geography import Cells, box_holds, in_box, show_box
from coverlab_workers.data.panel import Panel
from coverlab_workers.data.timeaxis import TimeAxis
from coverlab_workers.errors import InputError, listed
from coverlab_workers.isccp import grids
from coverlab_workers.isccp.names import ALL_HOURS, HOURS
from coverlab_workers.isccp.vocabulary import VARIABLES, resolve
from coverlab_workers.storage.cubes import Cube

if TYPE_CHECKING:
    import xarray as xr

_DAY = 86_400


def panels(cube: Cube, request: Request) -> dict[str, Panel]:
    if request.series or request.time:
        raise InputError("`series` and `time` are for files, and this is a cube. Remove them.")
    request.require_no_select("a cube. Choose with `variables` and `hours`")
    variables = _variables(cube, request.variables)
    # A mean of squares needs no guess at which are copies: each copy carries only its own share of the area.
    cells, which = _cells(cube, request.box, squares=request.mean and not request.fill)
    layout = _layout(cube, request.hours)
    _note_gaps(cube, layout)
    if request.fill or not request.mean:
        layers, length = layout.times.shape
        require_within_limit(len(variables) * len(cells) * length * (1 + layers * request.fill))
    found = {}
    for asked, name in variables.items():
        field = Field(_Values(cube, name, which, layout), cells)
        found[asked] = request.panel(asked, field, layout.axis, VARIABLES[name].units)
    return found


def dataset(cube: Cube, request: Request, *, squares: bool) -> tuple["xr.Dataset", Cells]:
    """Lazy, by time and cell; and by hour, unless it is the mean of all hours."""
    import xarray as xr

    variables = _variables(cube, request.variables)
    cells, which = _cells(cube, request.box, squares=squares)
    with cube.reading():
        whole = xr.open_zarr(cube.path.zarr(strict=True), consolidated=False, zarr_format=3)
    layout = _layout(cube, request.hours)
    found = xr.Dataset({asked: whole[name] for asked, name in variables.items()})
    found = found.isel(cell=which, hour=np.unique(layout.hours)).drop_vars(["west", "east", "square"])
    if found["hour"].values.tolist() == [ALL_HOURS]:
        found = found.squeeze("hour", drop=True).isel(time=np.unique(layout.times[layout.times >= 0]))
    places = {"latitude": cells.latitudes, "longitude": cells.longitudes, "area": cells.areas}
    found = found.assign_coords({name: ("cell", values, whole[name].attrs) for name, values in places.items()})
    found["time"].attrs.pop("bounds", None)
    return found.drop_encoding().assign_attrs({k: v for k, v in whole.attrs.items() if k != "coverlab"}), cells


def _variables(cube: Cube, asked: tuple[str, ...] | None) -> dict[str, str]:
    held = cube.about["variables"]
    return {name: resolve(name, held, f"cube {cube.about['name']}") for name in asked or held}


def _cells(cube: Cube, box: tuple[float, ...] | None, *, squares: bool) -> tuple[Cells, Ints]:
    """The cells in the box, and where the cube has each."""
    cells, which, own = cube.cells, np.arange(len(cube.cells)), cube.about["box"]
    if box and own:
        globe = grids.equal_area(grids.D2_STEP if cube.about["product"] == "d2" else grids.H_STEP)
        if (box_holds(globe, box) & ~box_holds(globe, own)).any():
            raise InputError(
                f"the box {show_box(box)} reaches outside {show_box(own)}, which is all that cube "
                f"{cube.about['name']} has. Use a smaller box, or ingest a wider one."
            )
    if cube.about["product"].startswith("basic") and not squares:
        cells, which = grids.originals(cells)
    inside = in_box(cells, box or own)
    return cells.take(inside), which[inside]


@dataclass(frozen=True)
class _Layout:
    """Where the cube has each layer: the position of its hour, and of each of its times; -1 for none."""

    axis: TimeAxis
    hours: Ints
    times: Ints


def _layout(cube: Cube, asked: tuple[int, ...] | None) -> _Layout:
    axis, length, name = cube.axis, cube.ingested.shape[1], cube.about["name"]
    if axis.unit != "month" and asked:
        # Every time is an observation, so the chosen hours are averaged by day.
        days = np.arange(axis.first // _DAY, (axis.first + (length - 1) * axis.step) // _DAY + 1)
        times = (days * _DAY + 3600 * np.array(asked)[:, None] - axis.first) // axis.step
        times[(times < 0) | (times >= length)] = -1
        return _Layout(TimeAxis("second", int(days[0]) * _DAY, _DAY), np.zeros(len(asked), np.int64), times)
    hourly = [hour for hour in cube.hours if hour in HOURS]
    if lacking := [hour for hour in asked or () if hour not in hourly]:
        has = f"only for {', '.join(map(str, hourly))} UTC" if hourly else "only for the mean of all hours"
        raise InputError(f"cube {name} has no files for {lacking[0]} UTC, {has}. Ingest those, or change `hours`.")
    hours = asked or ([ALL_HOURS] if ALL_HOURS in cube.hours else hourly)
    if not asked and ALL_HOURS not in hours and len(hours) < len(HOURS):
        note(f"cube {name} has no files for all hours, so these are used: {', '.join(map(str, hours))} UTC.")
    positions = np.array([cube.hours.index(hour) for hour in hours])
    return _Layout(axis, positions, np.tile(np.arange(length), (len(hours), 1)))


def _note_gaps(cube: Cube, layout: _Layout) -> None:
    name = cube.about["name"]
    if cube.about["synthetic"]:
        note(f"cube {name} holds synthetic values.")
    counts = (cube.ingested[layout.hours[:, None], layout.times] & (layout.times >= 0)).sum(axis=0)
    for cause, times in (
        ("has no file for", counts == 0),
        ("lacks some of the hours for", (counts > 0) & (counts < layout.hours.size)),
    ):
        if times.any():
            note(f"cube {name} {cause} {listed(layout.axis.labels(np.flatnonzero(times)), 6)}.")


class _Values:
    """One variable by cell, layer and time, read some cells at a time."""

    def __init__(self, cube: Cube, name: str, which: Ints, layout: _Layout) -> None:
        self._cube, self._name, self._which, self._layout = cube, name, which, layout
        self.shape = (which.size, *layout.times.shape)

    def __getitem__(self, span: slice) -> Floats:
        hours, layers = np.unique(self._layout.hours, return_inverse=True)
        stored = self._cube.read(self._name, hours, slice(None), self._which[span])
        values = stored.transpose(2, 0, 1)[:, layers[:, None], self._layout.times].astype(float, order="C")
        values[:, self._layout.times < 0] = np.nan
        # Single precision holds seven digits. Rounding to them gives 241.9 back, and not 241.899994.
        scale = 10 ** (6 - np.floor(np.log10(np.fmax(values, 1e-9))))
        return np.round(values * scale) / scale
