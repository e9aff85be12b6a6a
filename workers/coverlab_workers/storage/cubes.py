"""One version of a cube: a CF-labelled Zarr group with an array for each variable, by hour, time and cell.

A chunk has all the times of some neighbouring cells, so a cell's series is one read.
"""

import itertools
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import zarr
from zarr.codecs import BloscCodec, Crc32cCodec

from coverlab_workers.arrays import Bools
from coverlab_workers.data.geography import Cells
from coverlab_workers.data.timeaxis import TimeAxis
from coverlab_workers.errors import RunError
from coverlab_workers.isccp.vocabulary import VARIABLES
from coverlab_workers.storage.paths import StorePath
from coverlab_workers.storage.zarr_metadata import DAMAGED, attributes, open_array, write_group

_VALUES_PER_CHUNK = 600_000
_CODECS = (BloscCodec(cname="lz4", clevel=5, shuffle="shuffle"), Crc32cCodec())
_TIME = {"units": "hours since 1970-01-01", "calendar": "standard"}
_CELL_ARRAYS: dict[str, dict[str, Any]] = {
    "latitude": {"standard_name": "latitude", "units": "degrees_north"},
    "longitude": {"standard_name": "longitude", "units": "degrees_east"},
    "area": {"standard_name": "cell_area", "units": "km2"},
    "west": {"long_name": "west edge of the cell's squares on the regular grid", "units": "degree"},
    "east": {"long_name": "east edge of the cell's squares on the regular grid", "units": "degree"},
    "square": {"long_name": "side of those squares", "units": "degree"},
}


@dataclass(frozen=True)
class Cube:
    path: StorePath

    def create(self, about: dict[str, Any], cells: Cells, axis: TimeAxis, hours: list[int], ingested: Bools) -> None:
        """Write all but the values, unless the cube exists. The header is written last, and marks it as complete.

        `about` has the `name`, `product`, `variables`, `box` and `synthetic`. `ingested` is by hour and time.
        """
        if attributes(self.path):
            return
        self.path.remove()
        length = ingested.shape[1]
        edges = axis.times(np.arange(length + 1)).astype("datetime64[h]").astype(np.int64)
        bounds = {"bounds": "time_bounds"} if axis.unit == "month" else {}
        self._add("time", edges[:-1], ("time",), {"standard_name": "time", **_TIME, **bounds})
        if bounds:
            self._add("time_bounds", np.column_stack([edges[:-1], edges[1:]]), ("time", "edge"), {})
        self._add("hour", np.array(hours), ("hour",), {"long_name": "UTC hour of a monthly mean; -1 for all hours"})
        flags = {"flag_values": [0, 1], "flag_meanings": "no_file ingested"}
        self._add("ingested", ingested.astype(np.int8), ("hour", "time"), flags)
        for (name, labels), values in zip(_CELL_ARRAYS.items(), cells.table().T, strict=True):
            self._add(name, values, ("cell",), labels)
        chunks = -(-len(cells) * length // _VALUES_PER_CHUNK)
        for name in about["variables"]:
            zarr.create_array(
                (self.path / name).zarr(write=True),
                shape=(len(hours), length, len(cells)),
                chunks=(1, length, -(-len(cells) // chunks)),
                dtype="f4",
                fill_value=np.nan,
                compressors=_CODECS,
                dimension_names=("hour", "time", "cell"),
                attributes={
                    "long_name": VARIABLES[name].description,
                    "units": VARIABLES[name].units,
                    "coordinates": " ".join(_CELL_ARRAYS),
                    "cell_measures": "area: area",
                },
            )
        source = f"{'synthetic values in the format of ' if about['synthetic'] else ''}ISCCP {about['product']}"
        header = {"Conventions": "CF-1.10", "title": about["name"], "source": source}
        write_group(self.path, {**header, "coverlab": {**about, "axis": axis.to_json()}})

    @cached_property
    def about(self) -> dict[str, Any]:
        with self.reading():
            return dict(self._group.attrs["coverlab"])

    @cached_property
    def axis(self) -> TimeAxis:
        return TimeAxis.from_json(self.about["axis"])

    @cached_property
    def hours(self) -> list[int]:
        return self.read("hour").tolist()

    @cached_property
    def ingested(self) -> Bools:
        return self.read("ingested") == 1

    @cached_property
    def cells(self) -> Cells:
        return Cells.of(np.column_stack([self.read(name) for name in _CELL_ARRAYS]))

    def chunk_width(self) -> int:
        with self.reading():
            return self._group[self.about["variables"][0]].chunks[-1]

    def read(self, name: str, *index: Any) -> Any:
        """Each part of the index is a number, a slice, or an array of positions."""
        with self.reading():
            return self._group[name].oindex[index or ...]

    def check(self) -> None:
        """Read every chunk, each of which has its CRC. Raises `RunError` if any is damaged."""
        for name in ("time", "hour", "ingested", *_CELL_ARRAYS):
            self.read(name)
        width = self.chunk_width()
        for name, hour in itertools.product(self.about["variables"], range(len(self.hours))):
            for first in range(0, len(self.cells), 8 * width):
                self.read(name, hour, slice(None), slice(first, first + 8 * width))

    def write(self, name: str, index: tuple[Any, ...], values: Any) -> None:
        array = open_array(self.path / name, write=True)
        zarr.Array(zarr.AsyncArray(array.metadata, array.store_path, {"write_empty_chunks": True}))[index] = values

    @contextmanager
    def reading(self) -> Iterator[None]:
        try:
            yield
        except (*DAMAGED, KeyError) as error:
            raise RunError(
                f"the cube at {self.path} is damaged ({error}). Ingest all its files again, with --replace."
            ) from error

    @cached_property
    def _group(self) -> Any:
        """A cube has all its chunks, so a lost one is an error."""
        return zarr.open_group(self.path.zarr(strict=True), mode="r", zarr_format=3, use_consolidated=False)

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
