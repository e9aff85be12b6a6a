"""The Zarr array of one measure, which is chunked along its replicates alone.

These arrays are read and written here by Zarr's specification, and not through its library. That takes a millisecond
for each request, and a study of many small conditions makes little else.
"""

import json
import math
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from numcodecs import Zstd
from numpy.typing import NDArray

from coverlab_workers.errors import CoverlabError
from coverlab_workers.storage.paths import StorePath
from coverlab_workers.storage.rows import MISSING, STATUS, stored_type
from coverlab_workers.storage.zarr_metadata import DAMAGED

_ZSTD = Zstd(level=0, checksum=True)
_CODECS = [
    {"name": "bytes", "configuration": {"endian": "little"}},
    {"name": "zstd", "configuration": {"level": 0, "checksum": True}},
]
_STATUS_FLAGS = {"flag_values": [0, 1, 2], "flag_meanings": "missing scored failed"}


@dataclass(frozen=True)
class ChunkNames:
    """One of Zarr's ways to name the files of chunks."""

    encoding: str
    separator: str

    def of(self, chunk: int, dimensions: int) -> str:
        prefix = ["c"] if self.encoding == "default" else []
        return self.separator.join([*prefix, str(chunk), *["0"] * (dimensions - 1)])


# Two ways that need no folders: c.0.0 and 0.0.
PREFIXED = ChunkNames("default", ".")
BARE = ChunkNames("v2", ".")


@dataclass(frozen=True)
class MeasureArray:
    """The array `name` of the condition in `folder`. Each chunk has `chunk_rows` replicates."""

    folder: StorePath
    name: str
    shape: tuple[int, ...]
    dimensions: tuple[str, ...]
    chunk_rows: int
    chunk_names: ChunkNames

    @classmethod
    def open(cls, folder: StorePath, name: str) -> "MeasureArray | None":
        """Read its header. Gives None if that is lost or damaged."""
        try:
            header = json.loads((folder / f"{name}/zarr.json").read())
            keys = header["chunk_key_encoding"]
            return cls(
                folder,
                name,
                shape=tuple(header["shape"]),
                dimensions=tuple(header["dimension_names"]),
                chunk_rows=header["chunk_grid"]["configuration"]["chunk_shape"][0],
                chunk_names=ChunkNames(keys["name"], keys["configuration"]["separator"]),
            )
        except CoverlabError:
            raise
        except (*DAMAGED, LookupError, TypeError):
            return None

    @property
    def dtype(self) -> np.dtype[Any]:
        return stored_type(self.name)

    @property
    def attributes(self) -> dict[str, Any]:
        return dict(_STATUS_FLAGS) if self.name == STATUS else {}

    @property
    def row_size(self) -> int:
        """The number of values in one replicate."""
        return math.prod(self.shape[1:])

    def blank(self, rows: int) -> NDArray[Any]:
        """Make that many rows with no values."""
        return np.full((rows, *self.shape[1:]), MISSING if self.name == STATUS else np.nan, self.dtype)

    def read(self, start: int, stop: int) -> NDArray[Any]:
        """Read those rows. They are blank past the array's end, and where a chunk is absent or damaged."""
        values = self.blank(max(0, stop - start))
        stop = min(stop, self.shape[0])
        for first in range(start - start % self.chunk_rows, stop, self.chunk_rows):
            contents = self._read_chunk(first)
            with suppress(*DAMAGED):
                chunk = np.frombuffer(_ZSTD.decode(contents), self.dtype).reshape(self.chunk_rows, *self.shape[1:])
                low, high = max(start, first), min(stop, first + self.chunk_rows)
                values[low - start : high - start] = chunk[low - first : high - first]
        return values

    def write_chunk(self, first: int, values: NDArray[Any], *, durable: bool) -> None:
        """Write the chunk that begins with that row. As in Zarr's library, a blank chunk has no file."""
        chunk = self.blank(self.chunk_rows)
        is_blank = np.array_equal(values, chunk[: len(values)], equal_nan=True)
        if is_blank:
            self._chunk_path(first).remove()
        else:
            chunk[: len(values)] = values
            self._chunk_path(first).write(_ZSTD.encode(chunk), durable=durable)

    def write_header(self, *, durable: bool = False) -> None:
        names = self.chunk_names
        header = {
            "zarr_format": 3,
            "node_type": "array",
            "shape": self.shape,
            "data_type": self.dtype.name,
            "fill_value": MISSING if self.name == STATUS else "NaN",
            "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": [self.chunk_rows, *self.shape[1:]]}},
            "chunk_key_encoding": {"name": names.encoding, "configuration": {"separator": names.separator}},
            "codecs": _CODECS,
            "dimension_names": self.dimensions,
            "attributes": self.attributes,
        }
        (self.folder / f"{self.name}/zarr.json").write(json.dumps(header).encode(), durable=durable)

    def remove_other_chunks(self) -> None:
        """Remove the files that it had while its chunks had other names."""
        if self.chunk_names not in (PREFIXED, BARE):
            return
        folder = self.folder / self.name
        for file in set(folder.names()) - {"zarr.json"}:
            if file == "c" or file.startswith("c.") != (self.chunk_names == PREFIXED):
                (folder / file).remove()

    def _read_chunk(self, first: int) -> bytes:
        try:
            return self._chunk_path(first).read()
        except FileNotFoundError:
            return b""

    def _chunk_path(self, first: int) -> StorePath:
        return self.folder / f"{self.name}/{self.chunk_names.of(first // self.chunk_rows, len(self.shape))}"
