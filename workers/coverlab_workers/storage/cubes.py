"""One version of a cube: a CF-labelled Zarr group with an array for each variable, by hour, time and cell.

A chunk has all the times of some neighbouring cells, so a cell's series is one read.
"""

import itertools
import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
import zarr
from zarr.codecs import BloscCodec, Crc32cCodec

from coverlab_workers.arrays import Bools, Floats, Ints
from coverlab_workers.data import grids
from coverlab_workers.data.fields import layer_mean
from coverlab_workers.data.geography import Cells
from coverlab_workers.data.grids import Times
from coverlab_workers.data.timeaxis import TimeAxis
from coverlab_workers.errors import RunError
from coverlab_workers.isccp.vocabulary import VARIABLES
from coverlab_workers.storage import bundles
from coverlab_workers.storage.paths import StorePath
from coverlab_workers.storage.zarr_metadata import DAMAGED, attributes, open_array, write_group

# The product of a cube that is not of ISCCP files.
GRID = "grid"
_VALUES_PER_CHUNK = 600_000
_CODECS = (BloscCodec(cname="lz4", clevel=5, shuffle="shuffle"), Crc32cCodec())
CELL_ARRAYS: dict[str, dict[str, Any]] = {
    **grids.COORDINATES,
    "area": {"standard_name": "cell_area", "units": "km2"},
    "west": {"long_name": "west edge of the cell's squares on the regular grid", "units": "degree"},
    "east": {"long_name": "east edge of the cell's squares on the regular grid", "units": "degree"},
    "square": {"long_name": "side of those squares", "units": "degree"},
}
_OWN_NAMES = (*CELL_ARRAYS, "time", "time_bounds", "hour", "ingested", "cell", "edge", "layout", "fixed", "zarr.json")


@dataclass(frozen=True)
class Cube:
    """`about` has the `name`, `product`, `variables`, `box` and `synthetic`.

    A cube of other grids than ISCCP's also has its `calendar` and `area_unit`, and the `attributes` and `dtypes` of its
    variables.
    """

    path: StorePath

    def create(
        self, about: dict[str, Any], cells: Cells, axis: TimeAxis, hours: list[int], ingested: Bools, first: int = 0
    ) -> None:
        """Write all but the values, unless the cube exists. The header is written last, and marks it as complete.

        `ingested` is by hour and time. The times begin at the position `first` of the axis.
        """
        if attributes(self.path):
            return
        self.path.remove()
        self._add_times(times := _times(axis, first, ingested.shape[1], about))
        self._add("hour", np.array(hours), ("hour",), {"long_name": "UTC hour of a monthly mean; -1 for all hours"})
        flags = {"flag_values": [0, 1], "flag_meanings": "no_file ingested"}
        self._add("ingested", ingested.astype(np.int8), ("hour", "time"), flags)
        places = dict(zip(CELL_ARRAYS, cells.table().T, strict=False))
        for name, values in places.items():
            is_relative = name == "area" and about["product"] == GRID
            self._add(name, values, ("cell",), {"long_name": "area, in any unit"} if is_relative else CELL_ARRAYS[name])
        for name in about["variables"]:
            zarr.create_array(
                (self.path / _array_name(name, about)).zarr(write=True),
                shape=(len(hours), times.length, len(cells)),
                chunks=(1, times.length, chunk_width(len(cells), times.length)),
                dtype=about.get("dtypes", {}).get(name, "f4"),
                fill_value=np.nan,
                compressors=_CODECS,
                dimension_names=("hour", "time", "cell"),
                attributes={**_attributes(name, about), "coordinates": " ".join(places), "cell_measures": "area: area"},
            )
        source = f"{'synthetic values in the format of ' if about['synthetic'] else ''}ISCCP {about['product']}"
        header = {"Conventions": "CF-1.10", "title": about["name"]} | (
            {} if about["product"] == GRID else {"source": source}
        )
        write_group(self.path, {**header, "coverlab": {**about, "axis": axis.to_json(), "first": first}})

    def reference(self, name: str) -> dict[str, Any]:
        """The `path` of a variable's values, and whatever else tells them from any others that may lie there."""
        return {"path": self.path}

    def shares(self, name: str) -> Any:
        """If its cells are means: the part of each one's area that had values, which can be read as a cube can."""
        return None

    @cached_property
    def about(self) -> dict[str, Any]:
        with self.reading():
            return dict(self._group.attrs["coverlab"])

    @cached_property
    def axis(self) -> TimeAxis:
        return TimeAxis.from_json(self.about["axis"])

    @cached_property
    def times(self) -> Times:
        return _times(self.axis, self.about.get("first", 0), self.ingested.shape[1], self.about)

    @cached_property
    def hours(self) -> list[int]:
        return self._read("hour").tolist()

    @cached_property
    def ingested(self) -> Bools:
        return self._read("ingested") == 1

    @cached_property
    def cells(self) -> Cells:
        names = list(CELL_ARRAYS)[: 3 if self.about["product"] == GRID else None]
        cells = Cells.of(np.column_stack([self._read(name) for name in names]))
        return replace(cells, area_unit=self.about.get("area_unit") if self.about["product"] == GRID else 1e6)

    def attributes(self, name: str) -> dict[str, str]:
        """A variable's `units` and `long_name`, where it has them."""
        return _attributes(name, self.about)

    def layout(self) -> xr.Dataset | None:
        """The grid as its files have it. ISCCP's cells are laid out by their squares."""
        return self._added("layout") if self.about["product"] == GRID else None

    def fixed(self) -> dict[str, xr.Variable]:
        """The fields that have no time, such as the land fraction, by cell."""
        if not attributes(self.path / "fixed"):
            return {}
        return dict(self._added("fixed").variables)  # type: ignore[arg-type]

    def add(self, name: str, dataset: xr.Dataset) -> None:
        """Give it its "layout" or its "fixed" fields."""
        header, arrays = grids.pack(dataset)
        bundles.put(self.path / name, {"layout": header}, arrays)

    def _added(self, name: str) -> xr.Dataset:
        with self.reading():
            header, arrays = bundles.read(self.path / name)
        return grids.unpack(header["layout"], arrays)

    def chunk_width(self) -> int:
        with self.reading():
            return self._array(self.about["variables"][0]).chunks[-1]

    def read(self, name: str, hour: int, cells: slice | Ints) -> Any:
        """A variable by time and cell. `hour` is a position among `hours`."""
        with self.reading():
            return self._array(name).oindex[hour, :, as_slice(cells)]

    def dataset(self) -> xr.Dataset:
        """All of it, lazily."""
        with self.reading():
            whole = xr.open_zarr(self.path.zarr(strict=True), consolidated=False, zarr_format=3)
        return whole.rename(
            {_array_name(x, self.about): x for x in self.about["variables"] if x not in whole.variables}
        )

    def check(self) -> None:
        """Read every chunk, each of which has its CRC. Raises `RunError` if any is damaged."""
        self._read("time"), self.ingested, self.layout(), self.fixed()
        with self.reading():
            if "bounds" in self._group["time"].attrs:
                self._read("time_bounds")
            if (self.path / "fixed").names():
                bundles.read(self.path / "fixed")
        width = self.chunk_width()
        for name, hour in itertools.product(self.about["variables"], range(len(self.hours))):
            for first in range(0, len(self.cells), 8 * width):
                self.read(name, hour, slice(first, first + 8 * width))

    def write(self, name: str, hour: int, cells: slice, values: Any) -> None:
        array = open_array(self.path / _array_name(name, self.about), write=True)
        config: Any = {"write_empty_chunks": True}
        zarr.Array(zarr.AsyncArray(array.metadata, array.store_path, config))[hour, :, cells] = values

    @contextmanager
    def reading(self) -> Iterator[None]:
        try:
            yield
        except (*DAMAGED, KeyError) as error:
            if not self.path.names():
                raise RunError(
                    f"the cube at {self.path} has been deleted, or replaced twice. Run the study again."
                ) from error
            cure = "Ingest all its files again, with --replace."
            cure = cure if self.path.name.startswith("cubes/") else "Run the study again to restore it."
            raise RunError(f"the cube at {self.path} is damaged ({error}). {cure}") from error

    @cached_property
    def _group(self) -> Any:
        """A cube has all its chunks, so a lost one is an error."""
        return zarr.open_group(self.path.zarr(strict=True), mode="r", zarr_format=3, use_consolidated=False)

    @cached_property
    def _arrays(self) -> dict[str, Any]:
        return {}

    def _array(self, name: str) -> Any:
        if name not in self._arrays:
            self._arrays[name] = self._group[_array_name(name, self.about)]
        return self._arrays[name]

    def _read(self, name: str) -> Any:
        with self.reading():
            return self._group[name][...]

    def _add_times(self, times: Times) -> None:
        if times.axis.unit == "number":
            self._add("time", times.dates(), ("time",), {})
            return
        edges = np.column_stack([times.seconds(), times.seconds(ends=True)])
        unit, edges = ("seconds", edges) if (edges % 3600).any() else ("hours", edges // 3600)
        labels = {"standard_name": "time", "units": f"{unit} since 1970-01-01", "calendar": times.calendar}
        bounds = {"bounds": "time_bounds"} if times.axis.unit == "month" and times.are_periods else {}
        self._add("time", edges[:, 0], ("time",), labels | bounds)
        if bounds:
            self._add("time_bounds", edges, ("time", "edge"), {})

    def _add(self, name: str, values: Any, dimensions: tuple[str, ...], attributes: dict[str, Any]) -> None:
        zarr.create_array(
            (self.path / name).zarr(write=True),
            data=np.ascontiguousarray(values),
            chunks=values.shape,
            compressors=_CODECS,
            dimension_names=dimensions,
            attributes=attributes,
            config={"write_empty_chunks": True},
        )


@dataclass(frozen=True, eq=False)
class CubeValues:
    """One variable of a cube by cell, layer and time, as the `values` of a field.

    `which` has the cube's position of each cell, or -1 for one that is masked. A layer is the position of an hour, and
    that of its first time. It then takes every `stride`-th time, and is missing where the cube has none. If the cells
    are means, `shares` has the part of each one's area that had values.
    """

    cube: Cube
    name: str
    which: Ints
    layers: tuple[tuple[int, int], ...]
    stride: int
    length: int
    shares: "CubeValues | None" = None

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.which.size, len(self.layers), self.length

    def __getitem__(self, span: slice) -> Floats:
        values = self._stored(self.which[span])
        if self.cube.about["product"] == GRID:
            return values
        # Single precision holds seven digits. Rounding to them gives 241.9 back, and not 241.899994.
        scale = 10 ** (6 - np.floor(np.log10(np.fmax(values, 1e-9))))
        return np.round(values * scale) / scale

    def series(self, cells: Ints) -> Floats:
        """The mean of the layers, with the values as they are stored."""
        values = self._stored(self.which[cells])
        return values[:, 0] if len(self.layers) == 1 else layer_mean(values)

    def _stored(self, which: Ints) -> Floats:
        values = np.full((which.size, *self.shape[1:]), np.nan)
        if not (kept := np.flatnonzero(which >= 0)).size:
            return values
        hours = {hour: self.cube.read(self.name, hour, which[kept]) for hour in {hour for hour, _ in self.layers}}
        for layer, (hour, first) in enumerate(self.layers):
            skipped = -min(first // self.stride, 0)
            found = hours[hour][first + skipped * self.stride :: self.stride][: self.length - skipped]
            values[as_slice(kept), layer, skipped : skipped + len(found)] = found.T
        return values


def chunk_width(cells: int, length: int) -> int:
    """The cells in a chunk of a cube of that size."""
    return math.ceil(cells / math.ceil(cells * length / _VALUES_PER_CHUNK))


def as_slice(positions: Any) -> Any:
    """Consecutive positions as a slice, which is far quicker."""
    is_run = isinstance(positions, np.ndarray) and positions.size and (np.diff(positions) == 1).all()
    return slice(int(positions[0]), int(positions[-1]) + 1) if is_run else positions


def _times(axis: TimeAxis, first: int, length: int, about: dict[str, Any]) -> Times:
    return Times(axis, first, length, about.get("calendar", grids.GREGORIAN), about.get("are_periods", True))


def _attributes(name: str, about: dict[str, Any]) -> dict[str, str]:
    if about["product"] == GRID:
        return about["attributes"][name]
    return {"long_name": VARIABLES[name].description, "units": VARIABLES[name].units}


def _array_name(name: str, about: dict[str, Any]) -> str:
    """Its own name, if that is safe as a folder's on any system."""
    others = [each.lower() for each in (*_OWN_NAMES, *about["variables"]) if each != name or each in _OWN_NAMES]
    is_safe = re.fullmatch(r"[a-zA-Z][\w.]{0,99}", name, re.ASCII) and name.lower() not in others
    return name if is_safe else f"variable-{about['variables'].index(name)}"
